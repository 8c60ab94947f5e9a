"""R - Z Θ' as a view of a block. The residual of sparse rows is never formed."""

from .._core.arrays import Array
from .._core.block import Block
from .arithmetic import are_labels, members_of, one_hot, weigh
from .operand import Cells, LessLowRank, Sparse, widen
from .results import Total


def residual(block: Block, classes: Array, profiles: Array, factors: Array | None) -> Block:
    """A view of each row less its class's profile (1, K, J), times that class's `factors`.

    For probabilities in place of labels, it is the mean of that over the classes. Gaps stay 0.
    With factors, a row with gaps is scaled up to the length of a complete one.
    """
    x, k = widen(block), profiles.shape[1]
    members = members_of(block, classes, k)[:, 0, ...]
    if factors is None:
        return block.showing(x.less(members, profiles))
    if isinstance(x, Sparse):
        scaled = x.with_values(x.values * x.low_rank(members, factors))
        return block.showing(LessLowRank(scaled, members, profiles * factors))
    values = x.values * x.low_rank(members, factors) - x.low_rank(members, profiles * factors)
    return block.showing(x.shown(x.at_full_length(x.where_answered(values))))


def class_squares(block: Block, classes: Array, means: Array) -> Total:
    """(1, K, J): each class's squared residuals about its means, scaled as in `residual`."""
    xp, x, k = block.xp, widen(block), means.shape[1]
    members = weigh(block, members_of(block, classes, k)[:, 0, ...])
    if isinstance(x, Sparse):
        sizes = xp.sum(members, axis=-1, keepdims=True)
        squares = x.apply(xp.square).summed(members)
        return Total(squares - means * (2 * x.summed(members) - sizes * means))

    def squared(expected: Array) -> Cells:
        return x.with_values(xp.square(x.at_full_length(x.where_answered(x.values - expected))))

    if are_labels(block, classes):
        own_means = x.low_rank(one_hot(block, classes[..., 0], k), means)
        return Total(squared(own_means).summed(members))
    each = [
        squared(x.of_items(means[:, c : c + 1, :])).summed(members[:, c : c + 1, :])
        for c in range(k)
    ]
    return Total(xp.concat(each, axis=1))
