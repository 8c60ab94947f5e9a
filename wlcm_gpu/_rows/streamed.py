"""Rows that are read as they are needed: memory maps, Zarr, HDF5, or host data for a device."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._core.checks import dtype_name
from .._core.place import Array, Host, Place
from .local import DenseRows, LocalRows
from .upload import uploader

READ_BYTES = 2**26  # per read: long enough to hide latency, and two of them are held at a time
_PAGE_BYTES = 4096


class StreamedRows(LocalRows):
    """Anything with `shape`, `dtype` and slicing by rows: (N, J) or (B, N, J)."""

    def __init__(self, store: Any, place: Place) -> None:
        shape = tuple(store.shape)
        super().__init__((1, *shape)[-3:], dtype_name(store.dtype), place)
        self.store = store
        row_bytes = self.n_problems * self.n_items * np.dtype(store.dtype).itemsize
        height = max(1, READ_BYTES // max(1, row_bytes))
        # Whole chunks, so that none is decompressed twice in a pass.
        chunks = getattr(store, "chunks", None)
        chunk = chunks[-2] if chunks and isinstance(chunks[-2], int) else 1
        self._height = math.ceil(height / chunk) * chunk if chunk <= 4 * height else height

    def _load(self, start: int, stop: int) -> Host:
        if len(self.store.shape) == 2:
            values = np.asarray(self.store[start:stop])[None]
        else:
            values = np.asarray(self.store[:, start:stop])
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def _fetch(self, start: int) -> Host:
        values = self._load(start, min(start + self._height, self.n_rows))
        if isinstance(self.store, np.memmap) and values.flags.c_contiguous:
            values.reshape(-1).view(np.uint8)[::_PAGE_BYTES].max()  # slicing a map reads nothing
        return values

    def _reads(self) -> Iterator[Host]:
        """Consecutive reads, each made while the one before is in use."""
        with ThreadPoolExecutor(1, "wlcm-read") as reader:
            pending = reader.submit(self._fetch, 0)
            for start in range(self._height, self.n_rows, self._height):
                values, pending = pending.result(), reader.submit(self._fetch, start)
                yield values
            yield pending.result()

    def _values(self, height: int) -> Iterator[Array]:
        upload = uploader(self.place)
        for read in self._reads() if self.n_rows else ():
            values = upload(read)
            for start in range(0, values.shape[1], height):
                yield values[:, start : min(start + height, values.shape[1]), :]

    def read(self, start: int, stop: int) -> Array:
        return self.place.put(self._load(start, stop))

    def resident(self) -> DenseRows:
        """The rows, uploaded once in their stored dtype."""
        shape = (self.n_problems, self.n_rows, self.n_items)
        with self.place.active():
            dtype = self.place.dtype(self.dtype)
            array, start = self.place.xp.empty(shape, dtype=dtype, device=self.place.device), 0
            for values in self._values(self._height):
                array[:, start : start + values.shape[1], :] = values
                start += values.shape[1]
        return DenseRows(array)

    def _take(self, indices: Host) -> DenseRows:
        indices = np.broadcast_to(indices, ((1, *self.store.shape)[-3], indices.shape[1]))
        taken = np.empty((*indices.shape, self.n_items), self.dtype)
        reads = indices // self._height
        for read in np.unique(reads):
            problems, slots = np.nonzero(reads == read)
            wanted = indices[problems, slots]
            first = int(wanted.min())
            values = self._load(first, int(wanted.max()) + 1)
            taken[problems, slots] = values[problems, wanted - first]
        return DenseRows(self.place.put(taken))

    def _thin(self, step: int) -> DenseRows:
        return self._take(np.arange(-self.first_row % step, self.n_rows, step)[None])
