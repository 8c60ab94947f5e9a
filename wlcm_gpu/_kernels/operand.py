"""A block in its frame's units, with the few operations that the portable kernels need.

Whether rows are dense, sparse or have gaps is a property of the operand, so that a kernel is
written once for all three.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

from .._core.arrays import Array, Shape
from .._core.backends.base import SparseMatrix
from .._core.block import Block
from .._core.csr import Csr
from .._core.place import Place
from .arithmetic import keep_where, one_hot, or_minus_one, product

CellFunction: TypeAlias = Callable[[Array], Array]
"""A function of each cell. It must map 0 to 0, which is what gaps and absent entries look like."""


class Operand(ABC):
    """X (B, n, J), known by its products."""

    shape: Shape
    place: Place

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """Each row's products with vectors (B, b, J), as (B, b, n)."""

    @abstractmethod
    def summed(self, factors: Array) -> Array:
        """Sums of the rows with factors (B, b, n), as (B, b, J)."""

    @abstractmethod
    def gram(self, weights: Array | None) -> Array:
        """X' diag(weights) X, (B, J, J)."""


class Cells(Operand):
    """An operand whose cells can be seen. These defaults are for rows without gaps."""

    values: Array  # the stored ones
    exposure: Array | None = None  # (B, n): a factor on a row's expected counts

    @abstractmethod
    def with_values(self, values: Array) -> Self:
        """Other values in the stored cells."""

    @abstractmethod
    def row_sums(self) -> Array:
        """(B, n)."""

    @abstractmethod
    def of_rows(self, values: Array) -> Array:
        """A value (B, n) for each row, shaped to go with the stored cells."""

    @abstractmethod
    def of_items(self, values: Array) -> Array:
        """The same for a value (B, 1, J) for each item."""

    @abstractmethod
    def as_dense(self) -> "Dense":
        """The same cells, with every one stored."""

    def apply(self, function: CellFunction) -> Self:
        """A function of every cell."""
        return self.with_values(function(self.values))

    def norms(self) -> Array:
        """Squared row lengths, (B, n)."""
        return self.apply(self.place.xp.square).row_sums()

    def over_answered(self, vectors: Array) -> Array:
        """The sums of vectors (B, b, J) over the items that each row answered, (B, b, n or 1)."""
        return self.place.xp.sum(vectors, axis=-1, keepdims=True)

    def answers(self, members: Array, sizes: Array) -> Array:
        """The weight (B, b, J or 1) on each item of members (B, b, n), whose sums are `sizes`."""
        return sizes[..., None]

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


class Dense(Cells):
    """Complete rows."""

    def __init__(self, values: Array, place: Place) -> None:
        self.values, self.place, self.shape = values, place, values.shape

    def with_values(self, values: Array) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), values=values, shape=values.shape)
        return other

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

    def as_dense(self) -> "Dense":
        return self

    def columns(self, items: Array) -> "Dense":
        """The cells of some items."""
        return Dense(self.place.xp.take(self.values, items, axis=2), self.place)


class Gapped(Dense):
    """Rows with missing answers, which show as 0."""

    def __init__(self, values: Array, place: Place) -> None:
        answered = values == values
        super().__init__(keep_where(answered, values), place)
        self.observed = Dense(place.xp.astype(answered, values.dtype), place)

    @functools.cached_property
    def answered_share(self) -> Array:
        """(B, n): of the items."""
        return self.observed.row_sums() / self.shape[2]

    def columns(self, items: Array) -> Dense:
        xp, values = self.place.xp, super().columns(items).values
        answered = self.observed.columns(items).values > 0
        return Gapped(xp.where(answered, values, xp.full_like(values, xp.nan)), self.place)

    def over_answered(self, vectors: Array) -> Array:
        return self.observed.times(vectors)

    def answers(self, members: Array, sizes: Array) -> Array:
        return self.observed.summed(members)

    def where_answered(self, cells: Array) -> Array:
        return cells * self.observed.values

    def at_full_length(self, cells: Array) -> Array:
        share = self.answered_share[..., None]
        return keep_where(share > 0, cells / self.place.xp.sqrt(share))

    def unless_silent(self, values: Array) -> Array:
        return keep_where(self.answered_share[:, None, :] > 0, values)

    def labelled(self, labels: Array) -> Array:
        return or_minus_one(self.answered_share[:, None, :] > 0, labels)


class Sparse(Cells):
    """CSR rows, through their library's own products."""

    def __init__(self, csr: Csr, place: Place) -> None:
        self.csr, self.place, self.shape, self.values = csr, place, csr.shape, csr.data

    def with_values(self, values: Array) -> Self:
        return type(self)(self.csr._replace(data=values), self.place)

    def times(self, vectors: Array) -> Array:
        return self._through(self._matrix, vectors)

    def summed(self, factors: Array) -> Array:
        return self._through(self._transposed, factors)

    def gram(self, weights: Array | None) -> Array:
        """Through a dense copy: cuSPARSE's sparse product fails, or gives zeros, on large input."""
        return self.as_dense().gram(weights)

    def as_dense(self) -> Dense:
        dense = Dense(self.place.backend.to_dense(self._matrix)[None, ...], self.place)
        dense.exposure = self.exposure
        return dense

    def row_sums(self) -> Array:
        shape = (1, 1, self.csr.n_items)
        ones = self.place.xp.ones(shape, dtype=self.values.dtype, device=self.place.device)
        return self.times(ones)[:, 0, :]

    def of_rows(self, values: Array) -> Array:
        return values[0, self.entry_rows]

    def of_items(self, values: Array) -> Array:
        return values[0, 0, self.csr.indices]

    @functools.cached_property
    def entry_rows(self) -> Array:
        """The row of each stored entry."""
        xp, indptr = self.place.xp, self.csr.indptr
        entries = xp.arange(self.values.shape[0], dtype=indptr.dtype, device=self.place.device)
        return xp.searchsorted(indptr, entries, side="right") - 1

    @functools.cached_property
    def _matrix(self) -> SparseMatrix:
        return self.place.backend.sparse_matrix(self.csr)

    @functools.cached_property
    def _transposed(self) -> SparseMatrix:
        if (kept := self.csr.kept) is None:
            return self.place.backend.transposed(self._matrix)
        if kept.found is None:
            xp, columns = self.place.xp, self.csr.indices
            order = xp.argsort(columns, axis=0, stable=True)
            items = xp.arange(self.csr.n_items + 1, dtype=columns.dtype, device=self.place.device)
            indptr = xp.searchsorted(xp.take(columns, order), items, side="left")
            rows = xp.astype(xp.take(self.entry_rows, order), indptr.dtype)
            kept.found = Csr(order, rows, indptr, self.shape[1])
        values = self.place.xp.take(self.values, kept.found.data)
        return self.place.backend.sparse_matrix(kept.found._replace(data=values))

    def _through(self, matrix: SparseMatrix, vectors: Array) -> Array:
        xp, (problems, height, depth) = self.place.xp, vectors.shape
        result = matrix @ xp.reshape(vectors, (problems * height, depth)).mT
        return xp.reshape(result.mT, (problems, height, result.shape[0]))


class Filled(NamedTuple):
    """Stored rows whose gaps are to be filled from their class's profile, once they are loaded."""

    stored: Array
    labels: Array  # (B, n, 1); a row with -1 must have no weight
    profiles: Array  # (B, K, J), in the frame's units

    @property
    def shape(self) -> Shape:
        """(B, n, J)."""
        return self.stored.shape


def widen(block: Block) -> Cells:
    """The block's cells in its frame's units."""
    frame, values = block.frame, block.values
    if isinstance(values, Cells):
        return values
    if isinstance(values, Filled):
        cells = widen(block._replace(values=values.stored, frame=frame._replace(gaps=False))).values
        members = one_hot(block, values.labels[..., 0], values.profiles.shape[1])
        expected = product(members.mT, values.profiles)
        return Dense(block.xp.where(cells == cells, cells, expected), block.place)
    if isinstance(values, Csr):  # never shifted, which would fill it
        data = block.real(values.data)
        data = data if frame.scale is None else data * frame.scale[0, 0, :]
        return Sparse(values._replace(data=data), block.place)
    x = block.real(block.array)
    if frame.scale is not None:
        x = x * frame.scale
    if frame.shift is not None:
        x = x - frame.shift
    return Gapped(x, block.place) if frame.gaps else Dense(x, block.place)


def as_operand(block: Block) -> Operand:
    """The same for a kernel that needs only products, which is all that some views offer."""
    return block.values if isinstance(block.values, Operand) else widen(block)
