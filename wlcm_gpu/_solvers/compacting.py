"""For work of many passes: the same rows without their zeros, or without their empty items."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.place import Place, to_host
from .._core.rows import Rows
from .._kernels import products
from .._rows.sparse import SparseStorage

_MANY_ITEMS = 2**14  # with fewer, the solvers' vectors are small beside the rows


def compacted(rows: Rows) -> Rows:
    """The same rows, in CSR if that is a gain."""
    plain = rows.n_problems == 1 and rows.frame.shift is None and rows.context.view is None
    if not (plain and rows.in_memory and "sparse copy" in rows.shortcuts.allowed):
        return rows
    if (csr := rows.call(products.compact)) is None:
        return rows
    rows.shortcuts.take("sparse copy")
    rows.monitor.tick(rows.context.is_responses)
    return Rows(SparseStorage(csr), rows.context)


class Narrowed(NamedTuple):
    """Rows with only some of their items."""

    rows: Rows
    items: Host
    n_items: int  # of the whole

    def padded(self, vectors: Host) -> Host:
        """Vectors (..., some items) with zeros for the other items."""
        whole = np.zeros((*vectors.shape[:-1], self.n_items))
        whole[..., self.items] = vectors
        return whole


def without_empty_items(rows: Rows, least: int) -> Narrowed | None:
    """Sparse rows in memory, if most of their items have no entry but more than `least` have."""
    storage = rows.storage
    plain = rows.absent_is_zero and rows.context.view is None
    if not (isinstance(storage, SparseStorage) and plain and rows.n_items >= _MANY_ITEMS):
        return None
    columns, used = to_host(storage.csr.indices), np.zeros(rows.n_items, bool)
    used[columns] = True
    items = np.flatnonzero(used)
    if not least < len(items) <= rows.n_items // 2:
        return None
    if not rows.shortcuts.take("copy without empty items"):
        return None
    numbers = np.cumsum(used, dtype=columns.dtype) - 1
    indices = Place.of(storage.csr.data).put(numbers[columns])
    narrow = SparseStorage(storage.csr._replace(indices=indices, n_items=len(items)), storage.place)
    return Narrowed(Rows(narrow, rows.context), items, rows.n_items)
