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
from ..._kernels import recoding
from ..._solvers.class_means import class_means
from ..._solvers.covering import even_sample
from ..._solvers.kmeans import Clustering, TooFewRowsError, kmeans
from ..._solvers.lloyd import Pace, lloyd
from ..._solvers.restarts import Effort
from ..._solvers.seeding import plus_plus
from ..._solvers.svd import Spectrum

Rank: TypeAlias = int | Literal["auto"] | None

# Times what all K columns explain. The paper's simulations and surveys reach 1.01 at most.
CLEARLY_BETTER = 1.5
_WORTH_CHECKING = 1.3  # the same, as a sample estimates it
_SAMPLE, _SAMPLE_PER_CLASS = 1024, 32
_STARTS, _STEPS = 3, 17  # of K-means on the sample: enough to see a factor of 1.5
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


class BetterRank(NamedTuple):
    """For each problem, (B,)."""

    rank: Host  # all columns, where no fewer are clearly better
    ratio: Host  # what that rank explains, over what all columns do


def better_rank(
    spectrum: Spectrum, classes: Clustering, embedding: Callable[[], Rows], rng: np.random.Generator
) -> BetterRank | None:
    """None unless fewer leading columns of U give clearly better classes, for some problem.

    `classes` are those of all columns. `embedding` gives the rows of U, should they be needed.
    """
    (problems, k, full), values = classes.means.shape, spectrum.values
    if full == 1:
        return None
    values = values / np.maximum(values[:, :1], 1e-300)
    explained = _between(classes.means, classes.sizes, values)
    # No partition explains more than the columns' own variation, which Σ and the means give.
    weight = classes.sizes.sum(axis=1, keepdims=True)
    centre = (classes.sizes[:, None] @ classes.means)[:, 0] / weight + spectrum.offset[:, 0]
    rounding = 16 * np.finfo(spectrum.dtype).eps
    variation = (values**2 * (1 - weight * centre**2)).cumsum(axis=1) + rounding
    doubtful = (variation[:, -1] > CLEARLY_BETTER * explained) & (variation[:, -2] > explained)
    if not doubtful.any():
        return None

    rows = embedding()
    which = np.flatnonzero(doubtful) if rows.in_memory else np.arange(problems)
    rows, values, explained = rows.select(which), values[which], explained[which]
    ranks = [r for r in _ranks_below(full) if (variation[which, r - 1] > explained).any()]
    sample = even_sample(rows, max(_SAMPLE, _SAMPLE_PER_CLASS * k), rng)
    shares = np.array([_roughly_explained(sample, r, k, values, rng) for r in ranks]).T
    if not (shares.max(axis=1) * weight[which, 0] > _WORTH_CHECKING * explained).any():
        return None

    best = np.array(ranks)[(shares >= _SAME * shares.max(axis=1, keepdims=True)).argmax(axis=1)]
    try:
        labels = kmeans(_leading(rows, best), k, rng, Effort(rounds=1)).labels
    except TooFewRowsError:  # those columns cannot tell K kinds of row apart
        return None
    found = BetterRank(np.full(problems, full), np.ones(problems))
    found.ratio[which] = _between(*class_means(rows, labels, k), values) / explained
    found.rank[which] = np.where(found.ratio[which] > CLEARLY_BETTER, best, full)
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


def _roughly_explained(
    sample: Rows, rank: int, k: int, values: Host, rng: np.random.Generator
) -> Host:
    """(B,): by a quick K-means on the first columns, for each subject."""
    points = _leading(sample, np.full(sample.n_problems, rank))
    runs = lloyd(points, plus_plus(points, k, _STARTS, rng), _STEPS, 1e-3, pace=Pace.RACE).runs
    labels = lloyd(points, runs.best().means, 1, 0, keep="labels").kept
    means, sizes = class_means(sample, labels, k)
    return _between(means, sizes, values) / sizes.sum(axis=1)


def _between(means: Host, sizes: Host, values: Host) -> Host:
    """(B,): the sum of squares between classes in UΣ, given their means (B, K, r) in U."""
    means = np.nan_to_num(means)
    centre = sizes[:, None] @ means / sizes.sum(axis=1)[:, None, None]
    offsets = (means - centre) * values[:, None]
    return np.vecdot(sizes, np.vecdot(offsets, offsets))
