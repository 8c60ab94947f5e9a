"""The samples on which starts are compared: an even one, and one that has the tiny classes too."""

import numpy as np

from .._core.rows import Rows
from .._kernels import classes, sampling
from .sampling import at_hand, sample, takes_sample
from .seeding import plus_plus
from .starts import pick


def even_sample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """For K-means: `size` rows, drawn by their weight alone; or all, if they are not many more."""
    return at_hand(sample(rows, size, rng) if takes_sample(rows, size, "k-means sample") else rows)


def covering_sample(rows: Rows, k: int, size: int, rng: np.random.Generator) -> Rows:
    """Like `even_sample`, but drawn by `far_rows_first`."""
    if not takes_sample(rows, size, "k-means sample"):
        return at_hand(rows)
    return far_rows_first(rows, k, size, rng)


def far_rows_first(rows: Rows, k: int, size: int, rng: np.random.Generator) -> Rows:
    """`size` weighted rows that stand for all.

    Rows far from k rough centres are drawn more often and weigh less, so a small class that an
    even sample would miss is still there. That costs a pass.
    """
    rough = plus_plus(at_hand(sample(rows, min(size, 64 + 8 * k), rng)), k, 1, rng)
    found = rows.scan(classes.assign, rough, "distances", None, None, width=k)
    sizes = found.sizes[:, 0]
    if (rare := (sizes > 0) & (sizes < sizes.sum(axis=1, keepdims=True) / size)).any():
        # A tiny class that has a centre of its own seems ordinary, and would not be drawn.
        commonest = pick(rough[:, 0], sizes.argmax(axis=1, keepdims=True))
        rough = np.where(rare[..., None], commonest, rough[:, 0])[:, None]
        found = rows.scan(classes.assign, rough, "distances", None, None, width=k)
    typical = np.where(found.cost > 0, found.cost / found.sizes.sum(axis=2), 1)
    importance = found.kept.scan(sampling.importance_by_distance, typical[..., None]).rows
    return at_hand(sample(rows, size, rng, importance))
