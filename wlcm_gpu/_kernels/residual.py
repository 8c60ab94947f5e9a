"""R - Z Θ' as a view of a block. The residual of sparse rows is never formed."""

from .._core.block import Block, Frame, Partial
from .._core.place import Array
from .operand import Sparse, keep_where, one_hot, product, weigh, widen


class SparseResidual:
    """Sparse rows minus members' (1, K, n) profiles (1, K, J), as an operand."""

    def __init__(self, x: Sparse, members: Array, profiles: Array) -> None:
        self.x, self.members, self.profiles = x, members, profiles

    def times(self, vectors: Array) -> Array:
        return self.x.times(vectors) - vectors @ self.profiles.mT @ self.members

    def summed(self, factors: Array) -> Array:
        return self.x.summed(factors) - factors @ self.members.mT @ self.profiles

    def gram(self, weights: Array | None) -> Array:
        members = self.members if weights is None else self.members * weights[:, None, :]
        cross = self.profiles.mT @ self.x.summed(members)
        between = self.profiles.mT @ (members @ self.members.mT) @ self.profiles
        return self.x.gram(weights) - cross - cross.mT + between


def residual(block: Block, labels: Array, profiles: Array, factors: Array | None) -> Block:
    """A view of each row less its class's profile (1, K, J), times that class's `factors`.

    Gaps stay 0. With factors, a row with gaps is scaled up to the length of a complete one.
    """
    xp, x = block.place.xp, widen(block)
    members = one_hot(block, labels[..., 0], profiles.shape[1])
    if isinstance(x, Sparse):
        if factors is not None:
            entry_labels = xp.astype(labels[0, x.entry_rows(), 0], xp.int64)
            x = x.with_values(x.values * factors[0, entry_labels, x.csr.indices])
            profiles = profiles * factors
        return block._replace(values=SparseResidual(x, members, profiles))
    values = x.values - product(members.mT, profiles)
    if factors is not None:
        values = values * product(members.mT, factors)
    if x.observed is not None:
        values = values * x.observed.values
        if factors is not None:
            shares = x.observed.row_sums()[..., None] / values.shape[2]
            values = keep_where(shares > 0, values / xp.sqrt(shares))
    return block._replace(values=values, frame=Frame(block.frame.dtype))


def class_squares(block: Block, labels: Array, means: Array) -> Partial:
    """Sum (1, K, J): each class's squared residuals about its means, scaled as in `residual`."""
    xp = block.place.xp
    members = weigh(block, one_hot(block, labels[..., 0], means.shape[1]))
    x = widen(residual(block, labels, means, xp.ones_like(means)))
    if not isinstance(x, SparseResidual):
        return Partial((x.apply(xp.square).summed(members),))
    sizes = xp.sum(members, axis=-1, keepdims=True)
    squares = x.x.apply(xp.square).summed(members)
    return Partial((squares - means * (2 * x.x.summed(members) - sizes * means),))
