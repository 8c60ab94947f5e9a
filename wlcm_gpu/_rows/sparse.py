"""Sparse rows of SciPy, CuPy or Torch, held as CSR."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from .._core.arrays import Host
from .._core.checks import dtype_name
from .._core.csr import Csr, Transposition
from .._core.errors import InputError
from .._core.place import HOST, Place, as_csr, to_host
from .local import LocalStorage


class SparseStorage(LocalStorage):
    """One sparse matrix. If `place` is not where it is stored, each block is sent there."""

    is_sparse = True

    def __init__(self, csr: Csr, place: Place | None = None) -> None:
        self.csr, self._home = csr, Place.of(csr.data)
        super().__init__(csr.shape, dtype_name(csr.data.dtype), place or self._home)
        self._indptr = to_host(csr.indptr)  # so that cutting a block never waits for the device
        self._transposes: dict[tuple[int, int], Transposition] = {}

    @property
    def n_stored(self) -> int:
        return int(self._indptr[-1])

    @property
    def values_per_row(self) -> int:
        return 1 + self.n_stored // max(1, self.n_rows)

    def read(self, start: int, stop: int) -> Csr:
        csr, first, last = self.csr, int(self._indptr[start]), int(self._indptr[stop])
        if stop - start < self.n_rows or last < csr.data.shape[0]:
            with self._home.active():
                indptr = csr.indptr[start : stop + 1] - first
            csr = Csr(csr.data[first:last], csr.indices[first:last], indptr, csr.n_items)
        if self.place != self._home:
            return self.place.put_csr(csr)
        if self.place.backend.multiplies_by_transposes:
            return csr
        if start == 0 and (start, stop) not in self._transposes:
            self._transposes.clear()  # those of another way to cut the rows
        return csr._replace(kept=self._transposes.setdefault((start, stop), Transposition()))

    def slices(self, height: int) -> Iterator[Csr]:
        """Of at most `height` rows, and about as many entries as that many usual rows have."""
        if height >= self.n_rows > 0:
            yield self.read(0, self.n_rows)
            return
        entries, start = height * self.values_per_row, 0
        while start < self.n_rows:
            limit = min(int(self._indptr[start]) + entries, self.n_stored)
            full = np.searchsorted(self._indptr, self._indptr.dtype.type(limit), side="right") - 1
            stop = min(max(start + 1, int(full)), start + height)
            yield self.read(start, stop)
            start = stop

    def take(self, indices: Host) -> "SparseStorage":
        return SparseStorage(self.place.put_csr(self._taken(indices[0])))

    def _taken(self, rows: Host) -> Csr:
        if self._home is HOST and self.dtype != "float16":  # SciPy copies a row at a time
            some = cast(Any, HOST.backend.sparse_matrix(self.csr))[rows]
            return Csr(some.data, some.indices, some.indptr, self.n_items)
        starts = self._indptr[rows].astype(np.int64)
        lengths = self._indptr[rows + 1] - starts
        indptr = np.concatenate([[0], np.cumsum(lengths)])
        entries = self._home.put(np.repeat(starts - indptr[:-1], lengths) + np.arange(indptr[-1]))
        with self._home.active():
            column = self.csr.data[None, :, None]
            data = self._home.backend.take_rows(column, entries[None, :])[0, :, 0]
            columns = self.csr.indices[entries]
        return Csr(data, columns, self._home.put(indptr, self._indptr.dtype.name), self.n_items)


def count_entries(matrix: Any) -> int:
    """Those that a sparse matrix of any library stores, repeated ones too."""
    return matrix._nnz() if hasattr(matrix, "_nnz") else matrix.nnz


def checked_answers(matrix: Any) -> Csr:
    """A sparse matrix as CSR, if each of its entries is one answer."""
    csr = as_csr(matrix)
    check_entries_are_answers(matrix, int(to_host(csr.indptr[-1:])[0]))
    return csr


def check_entries_are_answers(matrix: Any, n_cells: int) -> None:
    """For a matrix whose entries lie in `n_cells` cells, and whose absent ones are to be gaps."""
    layout = str(getattr(matrix, "format", None) or matrix.layout).removeprefix("torch.sparse_")
    if layout in ("bsr", "bsc", "dia"):
        raise InputError(
            f"A {layout.upper()} matrix pads its entries with zeros, which absent='missing' would "
            "take for answers. Build it as CSR or COO."
        )
    n_entries = count_entries(matrix)
    if n_entries > n_cells:
        raise InputError(
            f"{n_entries - n_cells:,} entries of the sparse matrix repeat a subject and an item, "
            "and their sum would be no answer. Keep one of each, such as the latest, or their mean."
        )
