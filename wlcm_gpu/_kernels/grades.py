"""Kernels for grades of membership: each row as a mixture of K extreme profiles."""

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .arithmetic import ROUNDING, keep_where, matmul, nearest, one_hot, product, weigh
from .operand import LessLowRank, Sparse, SparseGapped, filled_from, widen
from .results import CheckedRows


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
    beyond = (slopes @ scores.mT + intercepts - 1) / noise
    members = weigh(block, xp.exp(-2 * xp.square(keep_where(beyond < 0, beyond))))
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
    found = _on_simplex(block, gram / size, pulls / size)[None, ...]
    answered = x.unless_silent(xp.ones_like(found))
    return CheckedRows((found * answered / answered).mT, check=xp.sum(pulls))


def _on_simplex(block: Block, gram: Array, pulls: Array) -> Array:
    """The weights (K, n) that make w'Gw / 2 - w'b least, by an active set for all rows at once.

    Every step stays on the simplex and gains. A device makes a fixed number, to spare the waits.
    """
    xp, k, tiny = block.xp, pulls.shape[0], ROUNDING * block.frame.eps
    identity = block.real(block.arange(k)[:, None] == block.arange(k))[..., None]
    # Adding 1 changes nothing on the simplex, and the ridge decides where the answers do not.
    gram = gram + 1 + 8 * tiny * identity
    free = xp.ones_like(pulls)
    weights = free / k
    for _ in range(3 * k):
        system = gram * free * free[:, None, :] + identity * (1 - free)
        towards, across = _solved(block, system, xp.stack([pulls * free, free], axis=1))
        best = towards + across * (1 - xp.sum(towards, axis=0)) / xp.sum(across, axis=0)

        room = xp.where(best < 0, weights / (weights - best), xp.ones_like(best))
        blocker, length = nearest(block, room)
        leaving = one_hot(block, blocker, k) * block.real(length < 1)
        weights = xp.abs(weights + length * (best - weights)) * (1 - leaving)

        slopes = xp.sum(gram * weights, axis=1) - pulls
        newcomer, gain = nearest(block, (slopes - xp.sum(slopes * weights, axis=0)) * (1 - free))
        entering = one_hot(block, newcomer, k) * block.real((length >= 1) & (gain < -tiny))
        free = free - leaving + entering
        if block.place.on_host and not xp.any(leaving + entering > 0):
            break
    return weights / xp.sum(weights, axis=0)


def _solved(block: Block, systems: Array, sides: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, for positive definite systems (K, K, n) and two sides (K, 2, n)."""
    xp, k = block.xp, sides.shape[0]
    table = xp.concat([systems, sides], axis=1)
    for i in range(k):  # each step uses up the first column
        pivot_row = table[i, 1:, :] / table[i, :1, :]
        is_pivot = (block.arange(k) == i)[:, None, None]
        table = xp.where(is_pivot, pivot_row, table[:, 1:, :] - table[:, :1, :] * pivot_row)
    return table[:, 0, :], table[:, 1, :]
