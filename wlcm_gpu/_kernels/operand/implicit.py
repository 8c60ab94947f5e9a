"""Operands that are never formed, since that would fill sparse rows or copy them."""

from ..._core.arrays import Array, DType
from ..arithmetic import matmul
from .base import Operand


class LessLowRank(Operand):
    """An operand minus members' (1, K, n) profiles (1, K, J)."""

    def __init__(self, x: Operand, members: Array, profiles: Array) -> None:
        self.shape, self.place = x.shape, x.place
        self._x, self._members, self._profiles = x, members, profiles

    @property
    def dtype(self) -> DType:
        return self._x.dtype

    def times(self, vectors: Array) -> Array:
        return self._x.times(vectors) - matmul(vectors, self._profiles.mT) @ self._members

    def summed(self, factors: Array) -> Array:
        return self._x.summed(factors) - matmul(factors, self._members.mT) @ self._profiles

    def gram(self, weights: Array | None) -> Array:
        members = self._members if weights is None else self._members * weights[:, None, :]
        cross = self._profiles.mT @ self._x.summed(members)
        between = self._profiles.mT @ matmul(members, self._members.mT) @ self._profiles
        return self._x.gram(weights) - cross - cross.mT + between


class Scaled(Operand):
    """An operand times a factor (1, n) for each row, and one (1, 1, J) for each item."""

    def __init__(self, x: Operand, of_rows: Array | None, of_items: Array | None) -> None:
        self.shape, self.place, self._x = x.shape, x.place, x
        one = x.place.xp.ones((1, 1, 1), dtype=x.dtype, device=x.place.device)
        self._of_rows = one if of_rows is None else of_rows[:, None, :]
        self._of_items = one if of_items is None else of_items

    @property
    def dtype(self) -> DType:
        return self._x.dtype

    def times(self, vectors: Array) -> Array:
        return self._x.times(vectors * self._of_items) * self._of_rows

    def summed(self, factors: Array) -> Array:
        return self._x.summed(factors * self._of_rows) * self._of_items

    def gram(self, weights: Array | None) -> Array:
        squares = self._of_rows[:, 0, :] ** 2
        gram = self._x.gram(squares if weights is None else weights * squares)
        return gram * self._of_items * self._of_items.mT
