"""Several of Lloyd's steps in one call, for a sample that is held as one dense block.

Nothing is tested between the steps, so a device is never waited for, and the host spends little on
each. A row that is exactly between two centres may count for both, which a search can afford.
"""

from typing import NamedTuple

from .._core.arrays import Array
from .._core.block import Block
from .arithmetic import product, weigh, without_rounding
from .operand import widen


class Burst(NamedTuple):
    """The last step's centres, and what they made of the rows."""

    centers: Array  # (B, S, K, J)
    sums: Array  # (B, S, K, J + 1): each class's totals, and then its weight
    cost: Array  # (B, S)


def burst(block: Block, centers: Array, momenta: tuple[float, ...]) -> Burst:
    """One step from centres (B, S, K, J), and one more for each of the `momenta`.

    Each is the share of the means' last move by which that step's centres overshoot them.
    """
    xp, x = block.xp, widen(block)
    problems, starts, k, n_items = centers.shape
    # With a line of ones below the items, one product gives the scores and one the sums.
    augmented = xp.concat([x.values.mT, xp.ones_like(x.values.mT[:, :1, :])], axis=1)
    weighted = weigh(block, augmented).mT
    augmented = xp.concat([-2 * augmented[:, :n_items, :], augmented[:, n_items:, :]], axis=1)
    earlier = centers
    for momentum in (*momenta, None):
        lengths = xp.sum(centers * centers, axis=-1, keepdims=True)
        vectors = xp.reshape(xp.concat([centers, lengths], axis=3), (problems, starts * k, -1))
        scores = xp.reshape(product(vectors, augmented), (problems, starts, k, -1))
        least = xp.min(scores, axis=2, keepdims=True)
        members = xp.reshape(block.real(scores == least), (problems, starts * k, -1))
        sums = xp.reshape(product(members, weighted), (problems, starts, k, -1))
        if momentum is not None:
            sizes = sums[..., n_items:]
            means = xp.where(sizes > 0, sums[..., :n_items] / sizes, centers)
            centers, earlier = means + momentum * (means - earlier) if momentum else means, means
    norms = x.norms()[:, None, :]
    cost = xp.sum(weigh(block, without_rounding(least[:, :, 0, :] + norms, norms)), axis=-1)
    return Burst(centers, sums, cost)
