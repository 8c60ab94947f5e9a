"""A store whose slices are sparse matrices, such as the X of a backed AnnData."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from .._core.arrays import Array, Host
from .._core.checks import dtype_name
from .._core.csr import Csr, stack_csr
from .._core.place import Place, as_csr
from .local import LocalStorage
from .sparse import SparseStorage, checked_answers
from .streamed import READ_BYTES, Store, read_ahead

_ENTRY_BYTES = 12  # a value and its column
_PROBE_ROWS = 64  # whose entries stand for the others'


class StreamedSparseStorage(LocalStorage):
    """Read a slice at a time, and never made dense."""

    is_sparse = True
    is_streamed = True
    absent_is_gap = False  # if it is, each slice is checked for entries that are no answers

    def __init__(self, store: Store, place: Place) -> None:
        super().__init__((1, *store.shape), dtype_name(store.dtype), place)
        self.store = store
        first = self._load(0, _PROBE_ROWS)
        self._per_row = first.values_per_row
        self._height = max(1, READ_BYTES // (_ENTRY_BYTES * self._per_row))

    @property
    def n_stored(self) -> int:
        return self.n_rows * self._per_row

    def read(self, start: int, stop: int) -> Csr:
        return self._load(start, stop).read(0, stop - start)

    def _load(self, start: int, stop: int) -> SparseStorage:
        matrix = cast(Array, self.store[start : min(stop, self.n_rows)])
        csr = checked_answers(matrix) if self.absent_is_gap else as_csr(matrix)
        return SparseStorage(csr, self.place)

    @property
    def values_per_row(self) -> int:
        return self._per_row

    def slices(self, height: int) -> Iterator[Csr]:
        for part in read_ahead(self._load, self.n_rows, self._height):
            yield from part.slices(height)

    def take(self, indices: Host) -> SparseStorage:
        wanted, positions = np.unique(indices, return_inverse=True)
        pieces = [self._load(0, 0).csr]
        for group in np.split(wanted, np.flatnonzero(np.diff(wanted // self._height)) + 1):
            if len(group):
                part = SparseStorage(self._load(int(group[0]), int(group[-1]) + 1).csr)
                pieces.append(part.take(group[None] - group[0]).csr)
        return SparseStorage(stack_csr(pieces), self.place).take(positions.reshape(indices.shape))

    def rows_read(self, indices: Host) -> int:
        return int(np.ptp(indices)) + 1 if indices.size else 0
