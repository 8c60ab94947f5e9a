"""Small steps that the portable kernels share.

Results put the rows on the last axis, (B, b, n): reductions over the few classes then run along
contiguous memory, on a CPU and on a GPU alike.
"""

import math
from typing import NamedTuple

from .._core.arrays import Array
from .._core.block import Block
from .._core.place import Place, namespace

ROUNDING = 16  # machine epsilons of a row's squared length: the error of a distance to it


def product(left: Array, right: Array) -> Array:
    """left (B, b, m) @ right (B or 1, m, n). A shared right side makes it one 2-D product."""
    if right.shape[0] > 1:
        return matmul(left, right)
    xp, (problems, height, depth) = namespace(left), left.shape
    flat = matmul(xp.reshape(left, (problems * height, depth)), right[0, ...])
    return xp.reshape(flat, (problems, height, right.shape[2]))


def matmul(left: Array, right: Array) -> Array:
    """left @ right, for any product that sums over rows or items, which may be very many."""
    place = Place.of(left)
    return in_pieces(left, right, place.backend.deepest_product(place.device))


def in_pieces(left: Array, right: Array, most: int | None) -> Array:
    """left @ right, as a sum of products whose inner size is at most `most`."""
    depth = left.shape[-1]
    if most is None or depth <= most:
        return left @ right
    total = left[..., :most] @ right[..., :most, :]
    for start in range(most, depth, most):
        total = total + left[..., start : start + most] @ right[..., start : start + most, :]
    return total


def keep_where(condition: Array, values: Array) -> Array:
    """The values, with 0 elsewhere."""
    return namespace(values).where(condition, values, _zero_like(values))


def clipped(values: Array, low: float, high: float | None = None) -> Array:
    """NaN stays. On CuPy, array-api-compat's `clip` indexes by a mask, and so waits for the GPU."""
    xp, zero = namespace(values), _zero_like(values)
    values = xp.where(values < low, zero + low, values)
    return values if high is None else xp.where(values > high, zero + high, values)


def _zero_like(values: Array) -> Array:
    """One 0, made on the device: a Python scalar would be an upload."""
    place = Place.of(values)
    return place.xp.zeros((), dtype=values.dtype, device=place.device)


def or_minus_one(condition: Array, indices: Array) -> Array:
    """The indices, with -1 elsewhere."""
    return keep_where(condition, indices + 1) - 1


def without_rounding(distances: Array, norms: Array) -> Array:
    """Squared distances, with 0 for those that are all rounding; NaN stays.

    Otherwise a huge row would seem far from itself, and outweigh all the other rows.
    """
    xp = namespace(distances)
    rounding = norms * float(ROUNDING * xp.finfo(distances.dtype).eps)
    return xp.where(distances < rounding, _zero_like(distances), distances)


def row_weights(block: Block) -> Array:
    """(B, n), all 1 if the rows have no weights."""
    if block.weights is not None:
        return block.weights
    return block.xp.ones(block.values.shape[:2], dtype=block.dtype, device=block.place.device)


def weigh(block: Block, values: Array) -> Array:
    """Values (B, ..., n) times the weights. A weight of 0 silences even an overflow."""
    if block.weights is None:
        return values
    problems, n = block.weights.shape
    weights = block.xp.reshape(block.weights, (problems, *[1] * (values.ndim - 2), n))
    return keep_where(weights > 0, values * weights)


def one_hot(block: Block, labels: Array, n_clusters: int) -> Array:
    """Labels (..., n) as indicators (..., K, n). The label -1 is in no class."""
    return block.real(labels[..., None, :] == block.arange(n_clusters, labels.dtype)[:, None])


def are_labels(block: Block, classes: Array) -> bool:
    """Or else probabilities."""
    return classes.dtype in (block.xp.int32, block.xp.int64)


def members_of(block: Block, classes: Array, k: int) -> Array:
    """Each row's share (B, S, K, n) in each class, from labels (B, n, S) or from probabilities."""
    if are_labels(block, classes):
        return one_hot(block, classes.mT, k)
    return block.real(block.xp.reshape(classes.mT, (classes.shape[0], -1, k, classes.shape[1])))


class Nearest(NamedTuple):
    """The first class with the least score, and that score."""

    labels: Array
    least: Array


def nearest(block: Block, scores: Array) -> Nearest:
    """For scores (..., K, n)."""
    xp, k = block.xp, scores.shape[-2]
    least = xp.min(scores, axis=-2)
    if not block.place.on_host:
        return Nearest(xp.astype(xp.argmin(scores, axis=-2), xp.int32), least)
    # On a CPU, argmin over a short middle axis is several times slower than these two reductions.
    small = xp.int8 if k < 128 else xp.int32
    countdown = xp.arange(k - 1, -1, -1, dtype=small, device=block.place.device)
    ties = xp.astype(scores == least[..., None, :], small)
    return Nearest(xp.astype(k - 1 - xp.max(ties * countdown[:, None], axis=-2), xp.int32), least)


def log_factorial(values: Array) -> Array:
    """log x! for x > -1. It is exactly 0 at 0, and Torch can differentiate it there too."""
    if (own := Place.of(values).backend.log_gamma(values + 1)) is not None:
        return own
    return keep_where(values > 1, log_gamma(values + 1))


def log_sum_exp(values: Array, axis: int) -> Array:
    """log Σ exp(x) along an axis, which stays with a length of 1."""
    xp = namespace(values)
    peak = xp.max(values, axis=axis, keepdims=True)
    return peak + xp.log(xp.sum(xp.exp(values - peak), axis=axis, keepdims=True))


def log_gamma(values: Array) -> Array:
    """log Γ(x) for x > 0, which the array API lacks: Stirling's series at x + 8, stepped down."""
    place = Place.of(values)
    if (own := place.backend.log_gamma(values)) is not None:
        return own
    xp, z = place.xp, values + 8
    inverse = 1 / (z * z)
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / z
    steps = values / z
    for i in range(1, 8):
        steps = steps * ((values + i) / z)
    return (z - 8.5) * xp.log(z) - z + 0.5 * math.log(2 * math.pi) + series - xp.log(steps)
