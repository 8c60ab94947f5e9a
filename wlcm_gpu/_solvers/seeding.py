"""Greedy k-means++."""

import functools
import math

import numpy as np

from .._core.arrays import Array, Host
from .._core.place import to_host
from .._core.rows import Rows
from .._kernels import classes, products, sampling
from .._kernels.arithmetic import ROUNDING
from .sampling import draw
from .starts import pick


def plus_plus(
    sample: Rows, k: int, starts: int, rng: np.random.Generator, kept: Host | None = None
) -> Host:
    """Centres (B, starts, k, J), the first of them `kept`."""
    seeding = functools.partial(_plus_plus, sample, k, starts, rng, kept)
    return sample.monitor.journal.finished("seeds", (sample.outline, k, starts, kept), seeding, rng)


def _plus_plus(
    sample: Rows, k: int, starts: int, rng: np.random.Generator, kept: Host | None
) -> Host:
    place, problems = sample.place, sample.n_problems
    trials = 2 + int(math.log(k))
    if not sample.in_memory:
        firsts = np.empty((problems, starts, 0, sample.n_items)) if kept is None else kept
        seeds = [_by_passes(sample, k, trials, firsts[:, s], rng) for s in range(starts)]
        return np.stack(seeds, axis=1)
    have = 0 if kept is None else kept.shape[2]
    # Off both ends, which rounding could turn into a row without any mass.
    uniforms = rng.uniform(1e-6, 1 - 1e-6, (problems, starts, k - have, trials))
    earlier = [] if kept is None else [kept.reshape(problems, starts * have, -1)]
    sent_uniforms, *sent = place.put_floats([uniforms, *earlier], sample.frame.dtype)

    distances = _Distances(sample, starts)
    mass = place.xp.min(distances(sent[0]), axis=2) if sent else None
    found = sample.call(sampling.greedy_seeds, distances, mass, have, sent_uniforms)
    new = to_host(found).astype(np.float64)
    return new if kept is None else np.concatenate([kept, new], axis=2)


def _by_passes(rows: Rows, k: int, trials: int, centers: Host, rng: np.random.Generator) -> Host:
    """One start (B, k, J) from its first centres, for rows that are read a block at a time."""
    while (have := centers.shape[1]) < k:
        distances = None
        if have:
            distances = rows.scan(
                classes.assign, centers[:, None], "distances", None, None, width=k
            ).kept
        drawn = rows.take(draw(rows, trials if have else 1, rng, distances).indices)
        count = drawn.n_rows
        with drawn.place.active():
            everyone = drawn.place.put(np.tile(np.arange(count), (rows.n_problems, 1)))
            points = to_host(drawn.call(sampling.rows_at, everyone))
        earlier = np.repeat(centers[:, None], count, axis=1)
        options = np.concatenate([earlier, points[:, :, None]], axis=2)
        costs = rows.scan(classes.assign, options, None, None, None, width=count * k).cost
        centers = pick(options, costs.argmin(axis=1)[:, None])[:, 0]
    return centers


class _Distances:
    """A sample's weighted squared distances to the centres of S starts, with gaps as zeros."""

    def __init__(self, sample: Rows, starts: int) -> None:
        self._sample, self._shape = sample, (sample.n_problems, starts, -1, sample.n_rows)
        place = sample.place
        self._zero = place.xp.zeros((), dtype=place.dtype(sample.frame.dtype), device=place.device)

    @functools.cached_property
    def _of_rows(self) -> tuple[Array, Array, Array | None]:
        """Their squared lengths, the rounding of a distance to them, and their weights."""
        sample = self._sample
        norms, weights = sample.scan(sampling.norms).rows.collect().mT, sample.weights
        rounding = norms * (ROUNDING * sample.frame.eps)
        if weights is None:
            return norms, rounding, None
        xp = sample.place.xp
        factors = xp.astype(weights.collect().mT, norms.dtype)
        never = xp.full_like(factors, xp.inf)  # a weight of 0 silences even an overflow
        return norms, xp.where(factors > 0, rounding, never), factors

    def __call__(self, centers: Array) -> Array:
        sample, (norms, rounding, weights) = self._sample, self._of_rows
        scores = sample.scan(products.project, -2 * centers, width=centers.shape[1]).rows
        lengths = sample.place.backend.squared_lengths(centers)[..., None]
        found = scores.collect().mT + norms + lengths
        xp, weighted = sample.place.xp, found if weights is None else found * weights
        return xp.reshape(xp.where(found > rounding, weighted, self._zero), self._shape)
