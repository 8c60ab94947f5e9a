"""Samples of the rows, on which starts are made and compared."""

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._kernels import classes, sampling
from .._rows.local import DenseStorage
from .seeding import plus_plus
from .starts import pick

_SMALL = 2**16  # values: a sample this small is searched on the host, where steps have no latency
_WORTH_SAMPLING = 3  # times the sample's size: fewer rows are taken whole


def even_sample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """About `size` rows, drawn by their weight alone; or all, if they are not many more."""
    if rows.n_rows <= _WORTH_SAMPLING * size:
        return _settled(rows if rows.in_memory else rows.take(np.arange(rows.n_rows)[None]))
    stride = rows.n_rows // size
    if (weights := rows.weights) is None:
        edges = np.arange(size + 1) * rows.n_rows // size
        return _settled(rows.take(rng.integers(edges[:-1], edges[1:])[None]))
    nothing = weights.weighted(weights).scan(sampling.no_distances).rows
    return _settled(_draw(rows, nothing, stride, np.ones((rows.n_problems, 1)), rng))


def draw_sample(rows: Rows, k: int, size: int, rng: np.random.Generator) -> Rows:
    """About `size` weighted rows that stand for all; or all, if they are not many more.

    Rows far from a few rough centres are drawn more often and weigh less, so a small class that
    an even sample would miss is still there. That costs a pass.
    """
    if rows.n_rows <= _WORTH_SAMPLING * size:
        return even_sample(rows, size, rng)
    rough = plus_plus(even_sample(rows, min(size, 64 + 8 * k), rng), k, 1, rng)
    found = rows.scan(classes.assign, rough, "distances", None, None, width=k)
    sizes = found.sizes[:, 0]
    if (rare := (sizes > 0) & (sizes < sizes.sum(axis=1, keepdims=True) / size)).any():
        # A tiny class that has a centre of its own seems ordinary, and would not be drawn.
        commonest = pick(rough[:, 0], sizes.argmax(axis=1, keepdims=True))
        rough = np.where(rare[..., None], commonest, rough[:, 0])[:, None]
        found = rows.scan(classes.assign, rough, "distances", None, None, width=k)
    typical = np.where(found.cost > 0, found.cost / found.sizes.sum(axis=2), 1)
    return _settled(_draw(rows, found.kept, rows.n_rows // size, typical, rng))


def _draw(
    rows: Rows, distances: Rows, stride: int, typical: Host, rng: np.random.Generator
) -> Rows:
    uniforms = rng.random((rows.n_rows // stride + 2, 1, 2))
    drawn = distances.scan(sampling.draw, stride, typical, uniforms)
    sample = rows.weighted(None).take(drawn.indices)
    return sample.weighted(sample.align(drawn.weights[..., None]))


def _settled(sample: Rows) -> Rows:
    """The sample in the place that suits its size."""
    if sample.place.on_host or sample.is_sparse or sample.storage.n_stored > _SMALL:
        return sample
    both = [sample] if sample.weights is None else [sample, sample.weights]
    values, *weights = map(DenseStorage, sample.place.fetch([one.collect() for one in both]))
    return Rows(values, sample.context._replace(weights=weights[0] if weights else None))
