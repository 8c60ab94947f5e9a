"""The samples on which starts are compared: an even one, and one that has the tiny classes too."""

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._kernels import classes, sampling
from .._kernels.labels import renumber
from .class_means import mean_row
from .sampling import at_hand, sample, takes_sample
from .seeding import plus_plus

_ROWS_OF_A_CLASS = 10  # the fewest that the sample should expect from around a rough centre
_LEAST_CHANCE = 1 / 4  # that any row has of being drawn, over its chance in an even sample


def even_sample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """For K-means: `size` rows, drawn by their weight alone; or all, if they are not many more."""
    return at_hand(sample(rows, size, rng) if takes_sample(rows, size, "k-means sample") else rows)


def covering_sample(
    rows: Rows, k: int, size: int, rng: np.random.Generator, rough: Host | None = None
) -> Rows:
    """Like `even_sample`, but drawn by `far_rows_first`."""
    if not takes_sample(rows, size, "k-means sample"):
        return at_hand(rows)
    return far_rows_first(rows, k, size, rng, rough)


def far_rows_first(
    rows: Rows, k: int, size: int, rng: np.random.Generator, rough: Host | None = None
) -> Rows:
    """`size` weighted rows that stand for all.

    Rows far from some `rough` centres (B, 1, k, J) are drawn more often and weigh less, so a small
    class that an even sample would miss is still there. That costs a pass. A second one is needed
    where the rows around a rough centre would be drawn too seldom: because they are few, or because
    many far rows would crowd them out.
    """
    if rough is None:
        rough = plus_plus(at_hand(sample(rows, min(size, 64 + 8 * k), rng)), k, 1, rng)
    found = rows.scan(classes.assign, rough, "distances", None, None, width=k)
    typical = np.where(found.cost > 0, found.cost / found.sizes.sum(axis=2), 1)
    importance = found.kept.scan(sampling.importance_by_distance, typical[..., None]).rows

    floors = _least_importance(importance.weighted(rows.weights), found.sizes[:, 0], size)
    if (floors > 1).any():  # no row's importance is below 1
        labels = rows.scan(classes.assign, rough, "labels", None, None, width=k).kept
        own = labels.scan(renumber, np.pad(floors, ((0, 0), (0, 1)))).rows  # 0 for the label -1
        importance = importance.scan(sampling.at_least, own.blockwise).rows
    return at_hand(sample(rows, size, rng, importance))


def _least_importance(importance: Rows, sizes: Host, size: int) -> Host:
    """(B, K): what the rows of classes of these sizes need, to have their part in the sample.

    A row of the mean importance has the chance that it would have in an even sample.
    """
    in_even_sample = size * sizes / sizes.sum(axis=1, keepdims=True)
    chances = np.divide(_ROWS_OF_A_CLASS, in_even_sample, out=np.zeros_like(sizes), where=sizes > 0)
    return mean_row(importance)[:, 0] * np.maximum(chances, _LEAST_CHANCE)
