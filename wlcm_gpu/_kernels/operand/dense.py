"""Operands in which every cell is stored."""

from typing import Self

from ..._core.arrays import Array, Host
from ..._core.place import Place
from ..arithmetic import keep_where, product
from .base import Cells, WithGaps


class Dense(Cells):
    """Complete rows."""

    def __init__(self, values: Array, place: Place) -> None:
        self.values, self.place, self.shape = values, place, values.shape

    def with_values(self, values: Array) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), values=values, shape=values.shape, _kept={})
        return other

    def shown(self, values: Array) -> Array:
        return values

    def times(self, vectors: Array) -> Array:
        return product(vectors, self.values.mT)

    def summed(self, factors: Array) -> Array:
        if factors.shape[1] == 1 and not self.place.has_float64:
            # A product with one vector may add the rows one by one, and so lose three digits.
            return self.place.xp.sum(factors.mT * self.values, axis=1, keepdims=True)
        return product(factors, self.values)

    def gram(self, weights: Array | None) -> Array:
        left = self.values if weights is None else self.values * weights[..., None]
        return product(left.mT, self.values)

    def row_sums(self) -> Array:
        return self.place.xp.sum(self.values, axis=-1)

    def norms(self) -> Array:
        return self.place.backend.squared_lengths(self.values)

    def of_rows(self, values: Array) -> Array:
        return values[..., None]

    def of_items(self, values: Array) -> Array:
        return values

    def low_rank(self, members: Array, profiles: Array) -> Array:
        return product(members.mT, profiles)

    def less(self, members: Array, profiles: Array) -> Array:
        return self.where_answered(self.values - self.low_rank(members, profiles))

    def as_dense(self) -> "Dense":
        return self

    def rows_on_host(self, rows: Host) -> "Dense":
        return Dense(self.place.backend.take_rows(self.values, rows[None]), self.place)

    def columns(self, items: Array) -> "Dense":
        return Dense(self.place.xp.take(self.values, items, axis=2), self.place)


class Gapped(WithGaps, Dense):
    """From values with NaN in the gaps."""

    def __init__(self, values: Array, place: Place) -> None:
        answered = values == values
        super().__init__(keep_where(answered, values), place)
        self.observed = Dense(place.xp.astype(answered, values.dtype), place)

    @staticmethod
    def where_observed(x: Cells, observed: Cells) -> "Gapped":
        """Dense cells, with a gap wherever `observed` has a 0."""
        xp = x.place.xp
        gaps = xp.full_like(x.values, xp.nan)
        return Gapped(xp.where(observed.values > 0, x.values, gaps), x.place)

    def rows_on_host(self, rows: Host) -> Dense:
        return Gapped.where_observed(
            Dense.rows_on_host(self, rows), self.observed.rows_on_host(rows)
        )

    def columns(self, items: Array) -> Dense:
        return Gapped.where_observed(Dense.columns(self, items), self.observed.columns(items))
