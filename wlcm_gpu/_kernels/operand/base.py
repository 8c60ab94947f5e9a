"""What every operand can do, and what gaps change about that."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

from ..._core.arrays import Array, DType, Host, Shape
from ..._core.block import Values
from ..._core.place import Place
from ..arithmetic import keep_where, or_minus_one

T = TypeVar("T")

CellFunction: TypeAlias = Callable[[Array], Array]
"""A function of each cell. It must map 0 to 0, which is what gaps and absent entries look like."""


class Operand(ABC):
    """X (B, n, J), known by its products."""

    shape: Shape
    place: Place

    @property
    @abstractmethod
    def dtype(self) -> DType:
        """Of its products."""

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """Each row's products with vectors (B, b, J), as (B, b, n)."""

    @abstractmethod
    def summed(self, factors: Array) -> Array:
        """Sums of the rows with factors (B, b, n), as (B, b, J)."""

    @abstractmethod
    def gram(self, weights: Array | None) -> Array:
        """X' diag(weights) X, (B, J, J)."""

    def row_sums(self) -> Array:
        """(B, n)."""
        xp, device = self.place.xp, self.place.device
        return self.times(xp.ones((1, 1, self.shape[2]), dtype=self.dtype, device=device))[:, 0, :]

    def answers(self, members: Array, sizes: Array) -> Array:
        """The weight (B, b, J or 1) on each item of members (B, b, n), whose sums are `sizes`."""
        return sizes[..., None]


class Cells(Operand):
    """An operand whose cells can be seen. These defaults are for rows without gaps."""

    values: Array  # the stored ones
    exposure: Array | None = None  # (B, n): a factor on a row's expected counts
    has_gaps: ClassVar[bool] = False  # whether it may have any

    @property
    def dtype(self) -> DType:
        return cast(DType, self.values.dtype)

    @abstractmethod
    def with_values(self, values: Array) -> Self:
        """Other values in the stored cells."""

    @abstractmethod
    def shown(self, values: Array) -> Values:
        """Other values in the stored cells, as a view shows them: complete, with 0 for a gap."""

    @abstractmethod
    def of_rows(self, values: Array) -> Array:
        """A value (B, n) for each row, shaped to go with the stored cells."""

    @abstractmethod
    def of_items(self, values: Array) -> Array:
        """The same for a value (B, 1, J) for each item."""

    @abstractmethod
    def low_rank(self, members: Array, profiles: Array) -> Array:
        """The product of members' (B, K, n) and profiles (B, K, J), at the stored cells."""

    @abstractmethod
    def less(self, members: Array, profiles: Array) -> Values:
        """The answers less that product, as a view shows them. Sparse rows are not filled."""

    @abstractmethod
    def as_dense(self) -> "Cells":
        """The same cells, with every one stored."""

    @abstractmethod
    def rows_on_host(self, rows: Host) -> "Cells":
        """Some rows of one problem in NumPy."""

    def keeping(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something that follows from the cells, made once for all the steps of a kernel."""
        if key not in self._kept:
            self._kept[key] = make()
        return cast(T, self._kept[key])

    @functools.cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def columns(self, items: Array) -> "Cells":
        """The cells of some items, with every one stored."""
        return self.as_dense().columns(items)

    def apply(self, function: CellFunction) -> Self:
        """A function of every cell."""
        return self.with_values(function(self.values))

    def norms(self) -> Array:
        """Squared row lengths, (B, n)."""
        return self.apply(self.place.xp.square).row_sums()

    @functools.cached_property
    def n_answers(self) -> Array:
        """(B or 1, n or 1): how many items each row answered."""
        place = self.place
        return place.xp.ones((1, 1), dtype=self.dtype, device=place.device) * self.shape[2]

    def over_answered(self, vectors: Array) -> Array:
        """The sums of vectors (B, b, J) over the items that each row answered, (B, b, n or 1)."""
        return self.place.xp.sum(vectors, axis=-1, keepdims=True)

    def where_answered(self, cells: Array) -> Array:
        """Values for the cells, with 0 in the gaps."""
        return cells

    def at_full_length(self, cells: Array) -> Array:
        """Values for the cells, each row scaled up as if it had answered every item."""
        return cells

    def unless_silent(self, values: Array) -> Array:
        """Values (B, b, n), with 0 for rows without any answer."""
        return values

    def labelled(self, labels: Array) -> Array:
        """Labels (B, S, n), with -1 for rows without any answer."""
        return labels


class WithGaps(Cells):
    """Rows with missing answers, which show as 0."""

    observed: Cells  # 1 for an answer, and 0 for a gap
    has_gaps: ClassVar[bool] = True

    @functools.cached_property
    def n_answers(self) -> Array:
        return self.observed.row_sums()

    @functools.cached_property
    def answered_share(self) -> Array:
        """(B, n): of the items."""
        return self.n_answers / self.shape[2]

    def over_answered(self, vectors: Array) -> Array:
        return self.observed.times(vectors)

    def answers(self, members: Array, sizes: Array) -> Array:
        return self.observed.summed(members)

    def where_answered(self, cells: Array) -> Array:
        return cells * self.observed.values

    def at_full_length(self, cells: Array) -> Array:
        share = self.of_rows(self.answered_share)
        return keep_where(share > 0, cells / self.place.xp.sqrt(share))

    def unless_silent(self, values: Array) -> Array:
        return keep_where(self.answered_share[:, None, :] > 0, values)

    def labelled(self, labels: Array) -> Array:
        return or_minus_one(self.answered_share[:, None, :] > 0, labels)
