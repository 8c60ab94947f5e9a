"""R - Z Θ' as a view of a block. The residual of sparse rows is never formed."""

from .._core.arrays import Array
from .._core.block import Block
from .arithmetic import are_labels, matmul, members_of, one_hot, product, weigh
from .operand import Operand, Sparse, widen
from .results import Total


class LessLowRank(Operand):
    """An operand minus members' (1, K, n) profiles (1, K, J)."""

    def __init__(self, x: Operand, members: Array, profiles: Array) -> None:
        self.shape, self.place = x.shape, x.place
        self._x, self._members, self._profiles = x, members, profiles

    def times(self, vectors: Array) -> Array:
        return self._x.times(vectors) - matmul(vectors, self._profiles.mT) @ self._members

    def summed(self, factors: Array) -> Array:
        return self._x.summed(factors) - matmul(factors, self._members.mT) @ self._profiles

    def gram(self, weights: Array | None) -> Array:
        members = self._members if weights is None else self._members * weights[:, None, :]
        cross = self._profiles.mT @ self._x.summed(members)
        between = self._profiles.mT @ matmul(members, self._members.mT) @ self._profiles
        return self._x.gram(weights) - cross - cross.mT + between


def residual(block: Block, classes: Array, profiles: Array, factors: Array | None) -> Block:
    """A view of each row less its class's profile (1, K, J), times that class's `factors`.

    For probabilities in place of labels, it is the mean of that over the classes. Gaps stay 0.
    With factors, a row with gaps is scaled up to the length of a complete one.
    """
    x, k = widen(block), profiles.shape[1]
    members = members_of(block, classes, k)[:, 0, ...]
    if factors is None:
        if isinstance(x, Sparse):
            return block.showing(LessLowRank(x, members, profiles))
        return block.showing(x.where_answered(x.values - product(members.mT, profiles)))
    if isinstance(x, Sparse):
        own = sum(
            x.of_rows(members[:, c, :]) * x.of_items(factors[:, c : c + 1, :]) for c in range(k)
        )
        return block.showing(
            LessLowRank(x.with_values(x.values * own), members, profiles * factors)
        )
    values = x.values * product(members.mT, factors) - product(members.mT, profiles * factors)
    return block.showing(x.at_full_length(x.where_answered(values)))


def class_squares(block: Block, classes: Array, means: Array) -> Total:
    """(1, K, J): each class's squared residuals about its means, scaled as in `residual`."""
    xp, x, k = block.xp, widen(block), means.shape[1]
    members = weigh(block, members_of(block, classes, k)[:, 0, ...])
    if isinstance(x, Sparse):
        sizes = xp.sum(members, axis=-1, keepdims=True)
        squares = x.apply(xp.square).summed(members)
        return Total(squares - means * (2 * x.summed(members) - sizes * means))

    def squared(expected: Array) -> Array:
        return xp.square(x.at_full_length(x.where_answered(x.values - expected)))

    if are_labels(block, classes):
        return Total(
            product(members, squared(product(one_hot(block, classes[..., 0], k).mT, means)))
        )
    each = [product(members[:, c : c + 1, :], squared(means[:, c : c + 1, :])) for c in range(k)]
    return Total(xp.concat(each, axis=1))
