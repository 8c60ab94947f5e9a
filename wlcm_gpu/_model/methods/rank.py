"""SCK's rank, which is K₀ = rank(Θ) in Lemma 1 of the paper.

If K₀ is below K, as for classes that are low, middle and high on all items, the later columns of U
are noise. They weigh as much as the first, so K-means on all K columns splits the noise. What a
partition explains tells the two apart: its sum of squares between classes, in UΣ.
"""

import contextlib
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Host
from ..._core.checks import check_count
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._core.tuning import tuned
from ..._kernels import mixture, products
from ..._kernels.features import Square, Value
from ..._solvers.covering import even_sample
from ..._solvers.kmeans import Clustering, TooFewRowsError, kmeans
from ..._solvers.lloyd import Pace, lloyd
from ..._solvers.restarts import Effort
from ..._solvers.seeding import plus_plus
from ..._solvers.svd import Spectrum

Rank: TypeAlias = int | Literal["auto"] | None

# A lower rank is clearly better if it explains this many times what all K columns do. The paper's
# simulations and surveys reach 1.01 at most.
_MORE_EXPLAINED = 1.5
# Far classes can explain so much that no partition explains half as much again, though two near
# ones were joined. So it is also enough to leave this many times less unexplained; or the second,
# if the singular values past that rank are within `_FLAT` of the next one, as those of noise are.
_LESS_LEFT, _LESS_LEFT_BESIDE_NOISE, _FLAT = 3, 1.25, 1.07
_NOISELESS = 1e-4  # of the variation: what is left below this is rounding
_LENIENCE = 0.87  # on those ratios, where a sample estimates them
_ONE_BY_ONE, _GROWTH = 8, 1.5  # ranks that are all tried, and the steps between later ones
_SAME = 1.02  # times what the best rank leaves: a lower one that leaves no more is taken


def check_rank(rank: Rank, k: int) -> Rank:
    """The argument of `sck`."""
    if isinstance(rank, str) and rank != "auto":
        raise InputError(f"rank is {rank!r}; pass 'auto', None or a whole number.")
    if rank is None or isinstance(rank, str):
        return rank
    if check_count("rank", rank) > k:
        raise InputError(f"rank is {rank}, but {k} classes have a rank of at most {k}.")
    return int(rank)


class _Variation(NamedTuple):
    """Sums of squares in UΣ, for each subject."""

    between: Host
    within: Host

    @staticmethod
    def of(rows: Rows, labels: Rows, k: int, values: Host) -> "_Variation":
        """For rows of U, and the singular values (B, r)."""
        features = Value(), Square()
        sums = rows.widened().scan(mixture.sums_by_class, features, labels.blockwise, k, width=k)
        sizes = sums.sizes[:, 0]
        means, squares = np.moveaxis(sums.totals[:, 0], 2, 0) / np.fmax(sizes, 1e-300)[..., None]
        shares = sizes / sizes.sum(axis=1, keepdims=True)
        within = np.vecdot(shares, np.vecdot(squares - means**2, values[:, None] ** 2))
        return _Variation(_between(means, shares, values), within)

    def is_clearly_beaten_by(self, other: "_Variation", flat: Host, lenience: float = 1.0) -> Host:
        """By a lower rank, past which the singular values may be `flat`."""
        less = lenience * np.where(flat, _LESS_LEFT_BESIDE_NOISE, _LESS_LEFT)
        leaves_less = self.within > less * other.within + _NOISELESS * self.between
        return leaves_less | (other.between > lenience * _MORE_EXPLAINED * self.between)

    @property
    def explained(self) -> Host:
        """The share that is between the classes."""
        return self.between / (self.between + self.within)


class BetterRank(NamedTuple):
    """For each problem, (B,)."""

    rank: Host  # all columns, where no fewer are clearly better
    before: Host  # the share of R̂'s variation that the classes of all columns explain
    after: Host  # and that those of this rank do


def better_rank(
    spectrum: Spectrum,
    classes: Clustering,
    rows: Rows,
    embed: Callable[[Rows], Rows],
    rng: np.random.Generator,
) -> BetterRank | None:
    """None unless fewer leading columns of U give clearly better classes, for some problem.

    `classes` are those of all columns. `embed` makes rows of U from some or all of `rows`.
    """
    tuning = tuned().rank
    problems, k, full = classes.means.shape
    if full == 1:
        return None
    # Σ and the classes' means give the variation in the first r columns, and so in all.
    largest = np.maximum(spectrum.values[:, :1], 1e-300)
    values, weight = spectrum.values / largest, classes.sizes.sum(axis=1, keepdims=True)
    shares = classes.sizes / weight
    centre = (shares[:, None] @ classes.means + spectrum.offset)[:, 0]
    rounding = 16 * np.finfo(spectrum.dtype).eps
    leading = ((values**2 * (1 - weight * centre**2)).cumsum(axis=1) + rounding) / weight
    between = _between(classes.means, shares, values)
    now = _Variation(between, leading[:, -1] - between)

    # Each column holds noise of at least half the next singular value's square. K classes must
    # leave K^(-2/r) of normal noise in r columns unexplained, by its rate-distortion bound.
    noise = full * (spectrum.next_value / largest[:, 0]) ** 2 / weight[:, 0]
    at_best = _Variation(leading[:, -1] - noise / 2 * k ** (-2 / full), noise)
    flat = (spectrum.values[:, 1:] < _FLAT * spectrum.next_value[:, None]).T  # (r, B), past rank r
    doubtful = now.is_clearly_beaten_by(at_best, flat[-1])
    # And the classes of r columns explain little beyond the variation in those.
    by_rank = _Variation(leading[:, :-1].T, leading[:, -1] - leading[:, :-1].T)
    promising = (doubtful & now.is_clearly_beaten_by(by_rank, flat, _LENIENCE)).T
    if not promising.any():
        return None

    which = np.flatnonzero(promising.any(axis=1)) if rows.in_memory else np.arange(problems)
    values, flat = values[which], flat[:, which]
    now = _Variation(now.between[which], now.within[which])
    ranks = [r for r in _ranks_below(full) if promising[:, r - 1].any()]
    sample = embed(even_sample(rows, max(tuning.sample, tuning.sample_per_class * k), rng)).select(
        which
    )
    rough = {r: _Variation.of(sample, _quick_labels(sample, r, k, rng), k, values) for r in ranks}
    ranks = [r for r in ranks if now.is_clearly_beaten_by(rough[r], flat[r - 1], _LENIENCE).any()]
    if not ranks:
        return None

    # The sample only raises the doubt. All rows decide.
    left = embed(rows).select(which)
    before = _Variation.of(left, classes.labels.select(which), k, values)
    found = BetterRank(np.full(problems, full), np.zeros(problems), np.zeros(problems))
    found.before[which], least = before.explained, np.full(len(which), np.inf)
    for rank in ranks:
        with contextlib.suppress(TooFewRowsError):  # those columns may not tell K kinds apart
            labels = kmeans(_leading(left, rank), k, rng, Effort(tol=1e-4, rounds=1)).labels
            after = _Variation.of(left, labels, k, values)
            wins = before.is_clearly_beaten_by(after, flat[rank - 1]) & (
                _SAME * after.within < least
            )
            least = np.where(wins, after.within, least)
            found.rank[which[wins]], found.after[which[wins]] = rank, after.explained[wins]
    return found if (found.rank < full).any() else None


def _ranks_below(full: int) -> list[int]:
    ranks = [1]
    while ranks[-1] < full - 1:
        last = ranks[-1]
        ranks.append(min(last + 1 if last < _ONE_BY_ONE else int(_GROWTH * last), full - 1))
    return ranks


def _leading(rows: Rows, rank: int) -> Rows:
    return rows.scan(products.leading, rank).rows


def _quick_labels(sample: Rows, rank: int, k: int, rng: np.random.Generator) -> Rows:
    """By a rough K-means on the first columns."""
    tuning = tuned().rank
    points = _leading(sample, rank)
    runs = lloyd(
        points,
        plus_plus(points, k, tuning.starts, rng),
        tuning.steps,
        1e-3,
        pace=Pace.RACE,
    ).runs
    return lloyd(points, runs.best().means, 1, 0, keep="labels").kept


def _between(means: Host, shares: Host, values: Host) -> Host:
    """(B,): the variation between classes in UΣ, given their means (B, K, r) in U."""
    offsets = (means - shares[:, None] @ means) * values[:, None]
    return np.vecdot(shares, np.vecdot(offsets, offsets))
