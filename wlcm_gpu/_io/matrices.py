"""From a file of numbers alone to a `ResponseTable`. A large one stays on disk, or sparse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.checks import compute_dtype
from .._core.errors import InputError
from .._core.place import is_sparse
from .._model.job import Absent
from .._rows.sparse import checked_answers
from . import roles
from .content import check_size
from .header import distinct
from .request import Request
from .table import Form, Matrix, ResponseTable

SPARSE_NOTES = {
    "zero": "The matrix is sparse: an absent entry is a response of 0.",
    "missing": "The matrix is sparse: an absent entry is no answer, and a stored 0 is an answer.",
}


class _Changed:
    """Some columns of a store, with gaps for the missing codes."""

    def __init__(self, store: Any, columns: list[int] | None, codes: Sequence[float]) -> None:
        self._store, self._columns, self._codes = store, columns, codes
        self.shape = store.shape[0], store.shape[1] if columns is None else len(columns)
        self.dtype = np.dtype(compute_dtype(store.dtype.name)) if codes else store.dtype

    def __getitem__(self, rows: slice) -> Any:
        values = self._store[rows]
        values = values if self._columns is None else values[:, self._columns]
        if self._codes and is_sparse(values):
            return without_entries(values, np.isin(values.data, self._codes)).astype(self.dtype)
        if self._codes:
            values = np.where(np.isin(values, self._codes), np.nan, values.astype(self.dtype))
        return values


def without_entries(matrix: Any, dropped: Host) -> Any:
    """A CSR array without some of its stored entries. Stored zeros stay."""
    if not dropped.any():
        return matrix
    indptr = matrix.indptr - np.searchsorted(np.flatnonzero(dropped), matrix.indptr)
    arrays = matrix.data[~dropped], matrix.indices[~dropped], indptr.astype(matrix.indptr.dtype)
    return type(matrix)(arrays, shape=matrix.shape)


def _as_csr(values: Any, dtype: str, absent: str) -> Any:
    import scipy.sparse

    if absent == "zero":
        return scipy.sparse.csr_array(values.astype(dtype))
    checked_answers(values)
    matrix = scipy.sparse.csr_array(values.astype(dtype))
    return without_entries(matrix, np.isnan(matrix.data))


def transposed(matrix: Matrix, form: Form) -> Matrix:
    """With the items in the columns."""
    values = matrix.values
    if not (isinstance(values, np.ndarray) or is_sparse(values)):
        if not is_sparse(values[0:1]):
            check_size(
                np.prod(values.shape) * values.dtype.itemsize, form.max_bytes, "A turned copy"
            )
        values = values[:]
    ids = None if matrix.items is None else np.array(matrix.items, object)
    items = None if matrix.ids is None else list(matrix.ids)
    return Matrix(
        values.T, matrix.notes, items, ids, None if ids is None else "id", base=matrix.base
    )


def from_matrix(matrix: Matrix, request: Request) -> ResponseTable:
    """With the items that were asked for."""
    items, exclude = request.wishes.items, request.wishes.exclude
    codes, form = request.missing, request.form
    values, notes = matrix.values, matrix.notes
    if len(values.shape) != 2:
        raise InputError(f"The array has shape {values.shape}; save one of (subjects, items).")
    (n_rows, n_items), wide = values.shape, compute_dtype(values.dtype.name)
    names = distinct(matrix.items or [f"V{j + 1}" for j in range(n_items)], notes)
    if len(names) != n_items or (matrix.ids is not None and len(matrix.ids) != n_rows):
        raise InputError(f"The names do not match the matrix of {values.shape}. Export it again.")
    is_stored_sparse = is_sparse(values) or is_sparse(values[0:1])
    request.check_absent_applies(is_stored_sparse)
    absent: Absent = (request.meaning_of_absent or "zero") if is_stored_sparse else "zero"
    if is_sparse(values):
        values = _as_csr(values, wide, absent)
    if is_stored_sparse:
        notes.append(SPARSE_NOTES[absent])
        if codes.numbers and absent == "zero":
            raise InputError(
                "A sparse matrix cannot have missing answers while an absent entry is a 0. Leave "
                "missing= out, or pass absent='missing'."
            )

    other = pd.DataFrame(index=pd.RangeIndex(n_rows)) if matrix.other is None else matrix.other
    excluded = set(roles.select(exclude, [*names, *other], "exclude") if exclude else ())
    asked = names if items is None else roles.select(items, names)
    taken, position = [n for n in asked if n not in excluded], {n: j for j, n in enumerate(names)}
    columns = [position[name] for name in taken]
    if taken != names or codes.numbers:
        changed = _Changed(values, None if taken == names else columns, codes.numbers)
        small = (
            isinstance(values, np.ndarray)
            and n_rows * len(taken) * values.itemsize <= form.max_bytes
        )
        values = changed[:] if small or is_sparse(values) else changed
    left_out = dict.fromkeys(
        sorted(set(names) - set(taken), key=position.__getitem__), "not asked for"
    )
    return ResponseTable(
        values=values,
        items=taken,
        ids=np.arange(matrix.base, matrix.base + n_rows) if matrix.ids is None else matrix.ids,
        id_name=matrix.id_name,
        other=other,
        left_out=left_out | dict.fromkeys(other.columns, "annotations"),
        scales={},
        notes=notes,
        named=matrix.items is not None,
        where=lambda row, item: f"index [{row}, {columns[item]}]",
        absent=absent,
    )
