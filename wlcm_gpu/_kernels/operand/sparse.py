"""Operands in CSR, whose absent entries are either zeros or gaps."""

import functools
from typing import Any, Self, cast

import numpy as np

from ..._core.arrays import Array, Host
from ..._core.backends.base import SparseMatrix
from ..._core.block import Block
from ..._core.csr import Csr
from ..._core.place import HOST, Place
from ..arithmetic import keep_where
from .base import Cells, Operand, WithGaps
from .dense import Dense, Gapped
from .implicit import LessLowRank


class Entries(Cells):
    """CSR rows, through their library's own products."""

    def __init__(self, csr: Csr, place: Place) -> None:
        self.csr, self.place, self.shape, self.values = csr, place, csr.shape, csr.data

    def with_values(self, values: Array) -> Self:
        return type(self)(self.csr._replace(data=values), self.place)

    def shown(self, values: Array) -> "Sparse":
        return Sparse(self.csr._replace(data=values), self.place)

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

    def rows_on_host(self, rows: Host) -> "Entries":
        some = cast(Any, self._matrix)[rows]
        return type(self)(Csr(some.data, some.indices, some.indptr, self.shape[2]), self.place)

    def of_rows(self, values: Array) -> Array:
        return values[0, self.entry_rows]

    def of_items(self, values: Array) -> Array:
        return values[0, 0, self.csr.indices]

    def low_rank(self, members: Array, profiles: Array) -> Array:
        total = self.place.xp.zeros_like(self.values)
        for c in range(members.shape[1]):
            total = total + self.of_rows(members[:, c, :]) * self.of_items(profiles[:, c, None, :])
        return total

    @functools.cached_property
    def entry_rows(self) -> Array:
        """The row of each stored entry."""
        xp, indptr = self.place.xp, self.csr.indptr
        if self.place is HOST:  # far quicker, but a device would have to wait for the length
            starts = np.asarray(indptr)
            rows = np.arange(self.shape[1], dtype=starts.dtype)
            return cast(Array, np.repeat(rows, np.diff(starts)))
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


class Sparse(Entries):
    """Rows in which an absent entry is the answer 0."""

    def less(self, members: Array, profiles: Array) -> Operand:
        return LessLowRank(self, members, profiles)


class SparseGapped(WithGaps, Entries):
    """Rows in which an absent entry is a gap, and so is a stored NaN."""

    def __init__(self, csr: Csr, place: Place) -> None:
        answered = csr.data == csr.data
        super().__init__(csr._replace(data=keep_where(answered, csr.data)), place)
        self.observed = Sparse(csr._replace(data=place.xp.astype(answered, csr.data.dtype)), place)

    @classmethod
    def of(cls, block: Block, csr: Csr) -> "SparseGapped":
        """A block's entries in its frame's units. A shift moves only the answers."""
        data, (_, scale, shift, _) = block.real(csr.data), block.frame
        data = data if scale is None else data * scale[0, 0, :]
        data = data if shift is None else data - cast(Array, shift)[0, 0, csr.indices]
        return cls(csr._replace(data=data), block.place)

    def with_values(self, values: Array) -> Self:
        other = object.__new__(type(self))
        Entries.__init__(other, self.csr._replace(data=values), self.place)
        other.observed = self.observed
        return other

    def rows_on_host(self, rows: Host) -> Entries:
        return SparseGapped(self._with_nan.rows_on_host(rows).csr, self.place)

    @functools.cached_property
    def _with_nan(self) -> Sparse:
        return self.shown(np.where(self.observed.values > 0, np.asarray(self.values), np.nan))

    def less(self, members: Array, profiles: Array) -> Operand:
        return self.with_values(self.where_answered(self.values - self.low_rank(members, profiles)))

    def as_dense(self) -> Dense:
        dense = Gapped.where_observed(super().as_dense(), self.observed.as_dense())
        dense.exposure = self.exposure
        return dense
