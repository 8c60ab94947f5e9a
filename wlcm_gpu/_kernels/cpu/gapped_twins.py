"""The operand for CSR blocks with gaps in NumPy arrays, whose products are fused sweeps."""

import functools
import math
from typing import Self, cast

import numpy as np

from ..._core.arrays import Array, DType, Host
from ..._core.block import Block
from ..._core.csr import Csr
from ..._core.place import Place
from ..features import Indicator, Square, Value
from ..operand import CellFunction, Cells, Dense, Operand, SparseGapped
from . import gapped, sparse
from .runtime import aligned_zeros, count_parts, joined, read_only, run
from .sparse_twins import ROWS_IN_A_TASK, from_lanes, in_lanes


class Swept(SparseGapped):
    """A plane of the stored entries. Its cells are made only for a kernel that looks at them."""

    def __init__(self, stored: Csr, plane: gapped.Plane, place: Place) -> None:
        self._stored, self._plane, self.place, self.shape = stored, plane, place, stored.shape

    @classmethod
    def of(cls, block: Block, csr: Csr) -> "Swept":
        """The twin of `SparseGapped.of`."""
        dtype, scale, shift, _ = block.frame
        plane = _plain(csr, dtype)
        if scale is not None:
            plane = plane._replace(scale=scale.astype(dtype).flat[0])
        if shift is not None:
            plane = plane._replace(shift=np.array(shift[0, 0], dtype))
        return cls(csr, plane, block.place)

    # Other planes of the same entries

    def apply(self, function: CellFunction) -> Self:
        if function == Value():
            return self
        if self._plane.function == gapped.ANSWER:
            if function in (Square(), self.place.xp.square):
                return self._with(function=gapped.SQUARE)
            if isinstance(function, Indicator):
                return self._with(function=gapped.INDICATOR, level=float(function.level))
        return super().apply(function)

    def less(self, members: Array, profiles: Array) -> Operand:
        if self._plane.function != gapped.ANSWER or len(self._plane.profiles):
            return super().less(members, profiles)
        by_row = np.array(np.asarray(members)[0].T, self._real, order="C")
        by_class = np.array(np.asarray(profiles)[0], self._real, order="C")
        return self._with(members=by_row, profiles=by_class)

    def with_values(self, values: Array) -> Self:
        stored = self._storing(values)
        return type(self)(stored, _plain(stored, self._real), self.place)

    def as_dense(self) -> Dense:
        portable = SparseGapped(self._storing(self.values), self.place)
        portable.exposure = self.exposure
        return portable.as_dense()

    @functools.cached_property
    def observed(self) -> Cells:  # type: ignore[override]
        return self._with(function=gapped.PRESENCE)

    def _with(self, **changes: object) -> Self:
        return type(self)(self._stored, self._plane._replace(**changes), self.place)  # type: ignore[arg-type]

    # The products

    @property
    def dtype(self) -> DType:
        return cast(DType, np.dtype(self._real))

    @property
    def _real(self) -> str:
        return self._plane.shift.dtype.name

    def times(self, vectors: Array) -> Host:
        given = np.asarray(vectors)
        lines = in_lanes(given, self._real)
        products = np.empty((len(lines), self.shape[1], lines.shape[2]), lines.dtype)
        self._sweep(self._count_parts(1), gapped.Arrays(lines[None], products, sums_rows=False))
        return np.ascontiguousarray(from_lanes(products, given))

    def summed(self, factors: Array) -> Host:
        given = np.asarray(factors)
        by_row = in_lanes(given, self._real)
        shape = len(by_row), self.shape[2], by_row.shape[2]
        parts = max(self._count_parts(32 * math.prod(shape)), self.shape[1] // ROWS_IN_A_TASK)
        sums = aligned_zeros((parts, *shape), by_row.dtype)
        self._sweep(parts, gapped.Arrays(sums, by_row, sums_rows=True))
        return np.ascontiguousarray(from_lanes(joined(sums, 0), given), by_row.dtype)

    def row_sums(self) -> Array:
        return self._row_sums

    def norms(self) -> Array:
        return self._norms

    @functools.cached_property
    def _row_sums(self) -> Array:
        return super().row_sums()

    @functools.cached_property
    def _norms(self) -> Array:
        return super().norms()

    def _count_parts(self, result_size: int) -> int:
        return count_parts(1, 4 * self._stored.data.shape[0], result_size)

    def _sweep(self, parts: int, arrays: gapped.Arrays) -> None:
        entries = sparse.Entries(*map(read_only, self._stored[:3]))
        run(gapped.sweep, parts, parts, entries, self._plane, arrays)

    # The cells

    def _storing(self, values: Array) -> Csr:
        data = np.where(self._is_gap, np.nan, np.asarray(values))
        return self._stored._replace(data=cast(Array, data))

    @functools.cached_property
    def _is_gap(self) -> Host:
        return np.isnan(np.asarray(self._stored.data))

    @functools.cached_property
    def values(self) -> Array:  # type: ignore[override]
        values = np.empty(self._stored.data.shape, self._real)
        entries = sparse.Entries(*map(read_only, self._stored[:3]))
        run(gapped.cells, 1, entries, self._plane, values)
        return cast(Array, values)

    @functools.cached_property
    def csr(self) -> Csr:  # type: ignore[override]
        return self._stored._replace(data=self.values)


def _plain(csr: Csr, dtype: str) -> gapped.Plane:
    """The entries as they are stored."""
    real, (_, n_rows, n_items) = np.dtype(dtype), csr.shape
    return gapped.Plane(
        function=gapped.ANSWER,
        level=0.0,
        scale=real.type(1),
        shift=np.empty(0, real),
        members=np.empty((n_rows, 0), real),
        profiles=np.empty((0, n_items), real),
    )
