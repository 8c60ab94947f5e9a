"""Kernels for grades of membership: each row as a mixture of K extreme profiles."""

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .arithmetic import matmul, product, weigh
from .operand import LessLowRank, Sparse, SparseGapped, filled_from, widen
from .results import CheckedRows
from .simplex import on_simplex


class NearCorners(Result):
    """Sums over the rows that may lie at each corner, but for noise."""

    totals: Summed  # (1, K, r)
    sizes: Summed  # (1, K)


class AroundCorners(Result):
    """Sums over the rows around each of K points."""

    totals: Summed  # (1, K, r)
    sizes: Summed  # (1, K)
    squares: Summed  # (1, K): of their distances from the point, along one direction


def centred(block: Block, means: Array) -> Block:
    """A view of sparse rows less the items' means (1, 1, J)."""
    x = widen(block)
    assert isinstance(x, Sparse)
    return block.showing(LessLowRank(x, block.zeros(1, 1, x.shape[1]) + 1, means))


def completed(block: Block, scores: Array, loadings: Array) -> Block:
    """A view with each gap filled from the row's scores (1, n, r) times loadings (1, r, J)."""
    x = widen(block)
    if isinstance(x, SparseGapped):
        return block.showing(filled_from(x, block.real(scores).mT, loadings))
    expected = product(block.real(scores), loadings)
    return block.showing(x.values + expected - x.where_answered(expected))


def near_corners(block: Block, slopes: Array, intercepts: Array, noise: Array) -> NearCorners:
    """From a block of scores, whose barycentric coordinates have `noise` (1, K, 1) as deviation."""
    xp, scores = block.xp, block.real(block.array)
    beyond = (slopes / noise) @ scores.mT + (intercepts - 1) / noise
    exponents = (xp.abs(beyond) - beyond) * beyond  # -2 min(beyond, 0)²
    members = weigh(block, xp.exp(exponents))
    return NearCorners(matmul(members, scores), xp.sum(members, axis=-1))


def around_corners(block: Block, centres: Array, slopes: Array) -> AroundCorners:
    """From a block of scores in which the noise is standard normal, for `centres` (1, K, r).

    A row counts by a normal kernel as wide as the noise. `slopes` (1, K, r) are unit vectors.
    """
    xp, scores = block.xp, block.real(block.array)
    squares = xp.sum(scores * scores, axis=-1)[:, None, :] - 2 * centres @ scores.mT
    squares = squares + xp.sum(centres * centres, axis=-1, keepdims=True)
    members = weigh(block, xp.exp(-xp.abs(squares) / 2))
    along = slopes @ scores.mT - xp.sum(slopes * centres, axis=-1, keepdims=True)
    return AroundCorners(
        matmul(members, scores), xp.sum(members, axis=-1), xp.sum(members * along * along, axis=-1)
    )


def memberships(block: Block, centre: Array, offsets: Array) -> CheckedRows:
    """(1, n, K): least squares on the simplex, over a row's answers; NaN without any.

    The profiles are a `centre` (1, 1, J) plus `offsets` (1, K, J).
    """
    xp, x, (_, k, n_items) = block.xp, widen(block), offsets.shape
    terms = xp.reshape(offsets[:, :, None, :] * offsets[:, None, ...], (1, k * k, n_items))
    gram = xp.reshape(x.over_answered(terms), (k, k, -1))
    pulls = (x.times(offsets) - x.over_answered(offsets * centre))[0, ...]
    size = xp.sum(offsets * offsets) / k
    found = on_simplex(block, gram / size, pulls / size)[None, ...]
    answered = x.unless_silent(xp.ones_like(found))
    return CheckedRows((found * answered / answered).mT, check=xp.sum(pulls))
