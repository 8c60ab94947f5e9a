"""SCK's rank, which is K₀ = rank(Θ) in Lemma 1 of the paper.

If K₀ is below K, as for classes that are low, middle and high on all items, the later columns of U
are noise. They weigh as much as the first, so K-means on all K columns splits the noise. What a
partition explains tells the two apart: its sum of squares between classes, in UΣ.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Host
from ..._core.checks import check_count
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels import mixture, recoding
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
# One split of the first column can explain so much that no partition explains half as much again,
# and yet join two classes. So it is also enough to explain a little more, and leave far less.
_A_LITTLE_MORE, _LESS_LEFT = 1.05, 3
_LENIENCE = 0.87  # on those ratios, where a sample estimates them
_SAMPLE, _SAMPLE_PER_CLASS = 384, 16
_STARTS, _STEPS = 2, 8  # of K-means on the sample: enough to see a factor of 1.5
_ONE_BY_ONE, _GROWTH = 8, 1.5  # ranks that are all tried, and the steps between later ones
_SAME = 0.999  # of what the best rank explains: a lower one that does as much is taken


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

    def is_clearly_beaten_by(self, other: "_Variation", lenience: float = 1.0) -> Host:
        """For each problem."""
        leaves_less = self.within > lenience * _LESS_LEFT * other.within
        more = np.where(leaves_less, _A_LITTLE_MORE, _MORE_EXPLAINED)
        return other.between > lenience * more * self.between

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
    doubtful = now.is_clearly_beaten_by(at_best)
    # And the classes of r columns explain little beyond the variation in those.
    by_rank = _Variation(leading[:, :-1].T, leading[:, -1] - leading[:, :-1].T)
    promising = (doubtful & now.is_clearly_beaten_by(by_rank, _LENIENCE)).T
    if not promising.any():
        return None

    which = np.flatnonzero(promising.any(axis=1)) if rows.in_memory else np.arange(problems)
    values, now = values[which], _Variation(now.between[which], now.within[which])
    ranks = np.array([r for r in _ranks_below(full) if promising[:, r - 1].any()])
    sample = embed(even_sample(rows, max(_SAMPLE, _SAMPLE_PER_CLASS * k), rng)).select(which)
    rough = [_Variation.of(sample, _quick_labels(sample, r, k, rng), k, values) for r in ranks]
    if not any(now.is_clearly_beaten_by(one, _LENIENCE).any() for one in rough):
        return None

    explained = np.column_stack([one.between for one in rough])
    best = ranks[(explained >= _SAME * explained.max(axis=1, keepdims=True)).argmax(axis=1)]
    left = embed(rows).select(which)
    try:
        labels = kmeans(_leading(left, best), k, rng, Effort(rounds=1)).labels
    except TooFewRowsError:  # those columns cannot tell K kinds of row apart
        return None
    before, after = (
        _Variation.of(left, z, k, values) for z in (classes.labels.select(which), labels)
    )
    found = BetterRank(np.full(problems, full), np.zeros(problems), np.zeros(problems))
    found.rank[which] = np.where(before.is_clearly_beaten_by(after), best, full)
    found.before[which], found.after[which] = before.explained, after.explained
    return found if (found.rank < full).any() else None


def _ranks_below(full: int) -> list[int]:
    ranks = [1]
    while ranks[-1] < full - 1:
        last = ranks[-1]
        ranks.append(min(last + 1 if last < _ONE_BY_ONE else int(_GROWTH * last), full - 1))
    return ranks


def _leading(rows: Rows, rank: Host) -> Rows:
    """Each problem's first columns, with zeros after them."""
    kept = np.arange(rank.max()) < rank[:, None, None]
    return rows.scan(recoding.scaled_leading, kept.astype(float)).rows


def _quick_labels(sample: Rows, rank: int, k: int, rng: np.random.Generator) -> Rows:
    """By a rough K-means on the first columns."""
    points = _leading(sample, np.full(sample.n_problems, rank))
    runs = lloyd(points, plus_plus(points, k, _STARTS, rng), _STEPS, 1e-3, pace=Pace.RACE).runs
    return lloyd(points, runs.best().means, 1, 0, keep="labels").kept


def _between(means: Host, shares: Host, values: Host) -> Host:
    """(B,): the variation between classes in UΣ, given their means (B, K, r) in U."""
    offsets = (means - shares[:, None] @ means) * values[:, None]
    return np.vecdot(shares, np.vecdot(offsets, offsets))
