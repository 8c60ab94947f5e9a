"""The one way in which a fit thins its rows. A sample stands for all rows, under their weights."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._core.shortcuts import Shortcut
from .._kernels import sampling
from .._kernels.resampling import KEYS
from .._rows.local import DenseStorage
from .starts import pick

_WORTH_SAMPLING = 3  # times the sample's size: fewer rows are taken whole
_SMALL = 2**16  # values: a sample this small is searched on the host, where steps have no latency


class Drawn(NamedTuple):
    """Some rows (B or 1, m), and the weight that each stands for; None if all are alike."""

    indices: Host
    weights: Host | None

    def of(self, rows: Rows) -> Rows:
        """Those rows, in this process's memory. One problem leaves out any without weight."""
        if self.weights is None:
            return rows.take(self.indices)
        kept = self.weights.any(axis=0) if self.weights.any() else slice(None)
        taken = rows.weighted(None).take(self.indices[:, kept])
        return taken.weighted(taken.align(self.weights[:, kept, None].astype(rows.frame.dtype)))


def takes_sample(rows: Rows, size: int, shortcut: Shortcut) -> bool:
    """Whether a sample of this size is worth drawing, and allowed. If so, it goes on record."""
    return rows.n_rows > _WORTH_SAMPLING * size and rows.shortcuts.take(shortcut)


def draw(rows: Rows, size: int, rng: np.random.Generator, importance: Rows | None = None) -> Drawn:
    """`size` rows, each with a chance in proportion to its weight times its importance (B, N, 1).

    Rows that are all alike come one from each of `size` equal stretches. Others come by priority
    sampling (Duffield, Lund and Thorup): a row with much mass is sure to be drawn, and keeps its
    own weight; one without is never needed, wherever such rows lie.
    """
    size, weights = min(size, rows.n_rows), rows.weights
    if importance is None:
        if weights is None:
            edges = np.arange(size + 1) * rows.n_rows // size
            return Drawn(rng.integers(edges[:-1], edges[1:])[None], None)
        importance = weights.scan(sampling.equal_importance).rows
    found = importance.weighted(weights).scan(
        sampling.prioritised, size + 1, rng.integers(KEYS, size=1)
    )
    order = _by_priority(found)
    threshold = pick(found.priorities, order[:, size : size + 1]).sum(axis=1, keepdims=True)
    order = _by_index(found, order[:, :size])
    masses, own = (pick(one, order).astype(float) for one in (found.masses, found.weights))

    # The rows that were drawn by chance share the weight that the sure ones leave.
    sure = masses >= threshold
    shares = np.divide(own, masses, out=np.zeros_like(own), where=~sure & (masses > 0))
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    left = found.total[:, None] - own.sum(axis=1, where=sure, keepdims=True)
    return Drawn(pick(found.indices, order), np.where(sure, own, np.maximum(own, shares * left)))


def most_important(rows: Rows, size: int, importance: Rows) -> Drawn:
    """The rows with weight whose importance is highest, from the top down, as they are weighted."""
    found = importance.weighted(rows.weights).scan(sampling.prioritised, size, None)
    order = _by_priority(found)[:, :size]
    return Drawn(pick(found.indices, order), pick(found.weights, order))


def _by_priority(found: sampling.Prioritised) -> Host:
    return np.lexsort((found.indices, -found.priorities), axis=1)


def _by_index(found: sampling.Prioritised, order: Host) -> Host:
    return pick(order, pick(found.indices, order).argsort(axis=1))


def sample(rows: Rows, size: int, rng: np.random.Generator, importance: Rows | None = None) -> Rows:
    """The rows that `draw` picks."""
    return draw(rows, size, rng, importance).of(rows)


def large_sample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """About `size` rows. Without weights they are evenly spaced, and are not copied or gathered.

    Their step is a prime, so that it does not fall in with a period in the rows' order.
    """
    if rows.weights is not None:
        return sample(rows, size, rng)
    steps = itertools.count(max(2, rows.n_rows // size))
    return rows.thin(next(n for n in steps if all(n % d for d in range(2, math.isqrt(n) + 1))))


def at_hand(rows: Rows) -> Rows:
    """Few rows, where many small steps are quickest: in memory, and on the host if very few."""
    if not rows.in_memory and rows.shortcuts.take("copy in memory"):
        rows = rows.take(np.arange(rows.n_rows)[None])
    if rows.place.on_host or rows.is_sparse or rows.storage.n_stored > _SMALL:
        return rows
    if not rows.shortcuts.take("copy in memory"):
        return rows
    sources = {"values": rows, "weights": rows.weights, "side": rows.side}
    arrays = {name: source.collect() for name, source in sources.items() if source is not None}
    fetched = map(DenseStorage, rows.place.fetch(list(arrays.values())))
    stored = dict(zip(arrays, fetched, strict=True))
    context = rows.context._replace(weights=stored.get("weights"), side=stored.get("side"))
    return Rows(stored["values"], context)
