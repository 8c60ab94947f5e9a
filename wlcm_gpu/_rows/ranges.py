"""A range of the rows of a matrix or a store, of which nothing is read until it is sliced."""

from typing import Any

import numpy as np

from .._core.place import is_sparse
from .streamed import Store


def row_range(values: Any, own: range) -> Any:
    """These rows of values (N, J). A memory map stays one, and so does any other store."""
    if isinstance(values, np.ndarray) or is_sparse(values):
        return values[own.start : own.stop]
    return _RangeOfStore(values, own)


class _RangeOfStore:
    def __init__(self, store: Store, own: range) -> None:
        self._store, self._own = store, own
        self.shape, self.dtype = (len(own), store.shape[1]), store.dtype
        self.chunks = getattr(store, "chunks", None)

    def __getitem__(self, rows: slice) -> object:
        wanted = self._own[rows]
        return self._store[wanted.start : wanted.stop]
