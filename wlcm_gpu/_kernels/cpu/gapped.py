"""The fused sweep over CSR rows whose absent entries are gaps.

Each row's entries are put into the frame's units as they are read, so no copy of them is made.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from . import simd_sparse
from .runtime import compiled, inline, next_task
from .sparse import Entries
from .tiles import address

ANSWER, PRESENCE, SQUARE, INDICATOR = range(4)  # the functions of an answer that a sweep knows


class Plane(NamedTuple):
    """A function of each answer x = entry * scale - shift - members' profiles; 0 for a NaN."""

    function: int
    level: float  # of an indicator
    scale: Any
    shift: Host  # (J,), or empty
    members: Host  # (n, r), where r may be 0
    profiles: Host  # (r, J)


class Arrays(NamedTuple):
    """One of the two products, for vectors that go in groups of `lanes`."""

    by_item: Host  # (1, groups, J, lanes): the vectors; or (parts, ...): each task's sums
    by_row: Host  # (groups, n, lanes): the rows' products with those vectors; or their factors
    sums_rows: bool


@inline
def _load(data: Any, indices: Any, row: int, plane: Plane, out: Any) -> None:
    """The plane at one row's entries."""
    count, function = len(data), plane.function
    for e in range(count):
        out[e] = data[e]
        out[e] *= plane.scale
    if function != PRESENCE:
        if len(plane.shift):
            for e in range(count):
                out[e] -= plane.shift[np.uintp(indices[e])]
        for c in range(len(plane.profiles)):
            share, profile = plane.members[row, c], plane.profiles[c]
            if share != 0:  # a label is one class of many
                for e in range(count):
                    out[e] -= share * profile[np.uintp(indices[e])]
    if function == INDICATOR:
        for e in range(count):
            out[e] = 1 if out[e] == plane.level else 0
    elif function == PRESENCE:
        for e in range(count):
            out[e] = 1 if data[e] == data[e] else 0
    else:
        for e in range(count):
            x = out[e] * out[e] if function == SQUARE else out[e]
            out[e] = x if data[e] == data[e] else 0


@inline
def _task(part: int, parts: int, csr: Entries, plane: Plane, arrays: Arrays, values: Any) -> None:
    """Sweep a range of rows. Each is loaded once for all groups of vectors."""
    (groups, n_rows, lanes), indptr = arrays.by_row.shape, csr.indptr
    by_item, one = arrays.by_item[part if arrays.sums_rows else 0], values.dtype.type(1)
    for r in range(n_rows * part // parts, n_rows * (part + 1) // parts):
        indices = csr.indices[indptr[r] : indptr[r + 1]]
        _load(csr.data[indptr[r] : indptr[r + 1]], indices, r, plane, values)
        for g in range(groups):
            lines, own = address(by_item[g]), address(arrays.by_row[g, r])
            if arrays.sums_rows:
                simd_sparse.add(one, (lanes, values, indices, lines, 0, len(indices), own))
            else:
                simd_sparse.dot(one, (lanes, values, indices, lines, 0, len(indices), own))


@compiled
def sweep(counter: Any, parts: int, csr: Entries, plane: Plane, arrays: Arrays) -> None:
    """by_row = X by_item, or by_item[part] = X' by_row, for the tasks from the counter."""
    values = np.empty(arrays.by_item.shape[2], arrays.by_item.dtype)
    part = next_task(counter)
    while part < parts:
        _task(part, parts, csr, plane, arrays, values)
        part = next_task(counter)


@compiled
def cells(_: Any, csr: Entries, plane: Plane, out: Host) -> None:
    """The plane at every entry."""
    for r in range(len(csr.indptr) - 1):
        first, last = csr.indptr[r], csr.indptr[r + 1]
        _load(csr.data[first:last], csr.indices[first:last], r, plane, out[first:last])
