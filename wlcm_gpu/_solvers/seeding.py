"""Greedy k-means++."""

import functools
import math

import numpy as np

from .._core.arrays import Array, Host
from .._core.place import to_host
from .._core.rows import Rows
from .._kernels import products, sampling
from .._kernels.arithmetic import ROUNDING, keep_where


def plus_plus(
    sample: Rows, k: int, starts: int, rng: np.random.Generator, kept: Host | None = None
) -> Host:
    """Centres (B, starts, k, J), the first of them `kept`."""
    place, problems = sample.place, sample.n_problems
    trials = 2 + int(math.log(k))
    have = 0 if kept is None else kept.shape[2]
    # Off both ends, which rounding could turn into a row without any mass.
    uniforms = rng.uniform(1e-6, 1 - 1e-6, (problems, starts, k - have, trials))
    earlier = [] if kept is None else [kept.reshape(problems, starts * have, -1)]
    chances, *sent = place.put_floats([uniforms, *earlier], sample.frame.dtype)

    distances = _Distances(sample, starts)
    mass = place.xp.min(distances(sent[0]), axis=2) if sent else None
    found = sample.call(sampling.greedy_seeds, distances, mass, have, chances)
    new = to_host(found).astype(np.float64)
    return new if kept is None else np.concatenate([kept, new], axis=2)


class _Distances:
    """A sample's weighted squared distances to the centres of S starts, with gaps as zeros."""

    def __init__(self, sample: Rows, starts: int) -> None:
        self._sample, self._shape = sample, (sample.n_problems, starts, -1, sample.n_rows)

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
        found = keep_where(found > rounding, found if weights is None else found * weights)
        return sample.place.xp.reshape(found, self._shape)
