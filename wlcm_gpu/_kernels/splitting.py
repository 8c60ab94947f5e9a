"""Kernels that halve all K classes of one mixture at once, and that weigh their mergers.

Each takes the rows' `posterior` (1, n, K). The halves of the classes come in three groups of K: the
first halves, the second halves, and the whole classes to compare them with. The whole classes hold
half of each row, so that the 3K shares add up to 1.
"""

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import log_sum_exp, product, weigh
from .operand import widen
from .results import PerRow, Total


class Sides(Result):
    """The members on the two sides of a plane in each class."""

    totals: Summed  # (1, 2K, D): of their points
    sizes: Summed  # (1, 2K)


class Halves(Result):
    """An E-step within each class."""

    members: Stacked  # (1, n, 3K)
    gains: Summed  # (1, K): in log-likelihood, of the two halves over the whole


def sides(block: Block, posterior: Array, normals: Array, thresholds: Array) -> Sides:
    """For a block of points, and a plane in each class: normals (1, K, D), thresholds (1, K, 1)."""
    weights = weigh(block, _by_side(block, posterior, normals, thresholds))
    return Sides(widen(block).summed(weights), block.xp.sum(weights, axis=-1))


def halved(block: Block, posterior: Array, normals: Array, thresholds: Array) -> PerRow:
    """(1, n, 3K): the members of the halves that such planes cut."""
    return PerRow(_with_wholes(block, _by_side(block, posterior, normals, thresholds), posterior))


def _by_side(block: Block, posterior: Array, normals: Array, thresholds: Array) -> Array:
    members = block.real(posterior).mT
    first = members * block.real(widen(block).times(normals) > thresholds)
    return block.xp.concat([first, members - first], axis=1)


def _with_wholes(block: Block, halves: Array, posterior: Array) -> Array:
    return block.xp.concat([halves, block.real(posterior).mT], axis=1).mT / 2


def within_classes(block: Block, posterior: Array, log_shares: Array) -> Halves:
    """For a block of scores (1, n, 3K), and each half's share (1, 2, K, 1) of its class."""
    xp, members = block.xp, block.real(posterior).mT
    k = members.shape[1]
    scores = xp.reshape(block.real(block.array).mT, (1, 3, k, -1))
    joint = scores[:, :2, ...] + log_shares
    both = log_sum_exp(joint, axis=1)
    halves = xp.reshape(members[:, None, ...] * xp.exp(joint - both), (1, 2 * k, -1))
    gains = weigh(block, members * (both[:, 0, ...] - scores[:, 2, ...]))
    return Halves(_with_wholes(block, halves, posterior), xp.sum(gains, axis=-1))


def cross_scores(block: Block, posterior: Array) -> Total:
    """(1, K, K) from a block of scores (1, n, K): those of a's members in the class b, summed."""
    return Total(product(weigh(block, block.real(posterior).mT), block.real(block.array)))
