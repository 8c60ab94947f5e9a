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
from .cells import ParsedSheet
from .columns import applying, given
from .columns.converting import Coding, coded_alike
from .columns.description import Column
from .columns.doubts import Doubts
from .content import check_size
from .header import distinct
from .records import Form, Matrix, Sheet
from .request import Request
from .spelling import plain, value_of
from .table import ResponseTable
from .user_scales import is_for_numbers

_BLOCK_VALUES = 2**22
SPARSE_NOTES = {
    "zero": "The matrix is sparse: an absent entry is a response of 0.",
    "missing": "The matrix is sparse: an absent entry is no answer, and a stored 0 is an answer.",
}


class _Changed:
    """Some columns of a store, with their numbers as their descriptions have them."""

    def __init__(self, store: Any, positions: list[int] | None, items: Sequence[Column]) -> None:
        self._store, self._positions, self._names = store, positions, [c.name for c in items]
        self._codings = [
            (Coding(items[places[0]]), np.isin(np.arange(len(items)), places))
            for places in coded_alike(items)
            if _is_coded(items[places[0]])
        ]
        self.shape, self.dtype = (store.shape[0], len(items)), store.dtype
        if self._codings:
            self.dtype = np.dtype(compute_dtype(store.dtype.name))

    def __getitem__(self, rows: slice) -> Any:
        values = self._store[rows]
        values = values if self._positions is None else values[:, self._positions]
        if not self._codings:
            return values
        values = values.astype(self.dtype)
        cells = values.data if is_sparse(values) else values
        items = values.indices if is_sparse(values) else np.arange(self.shape[1])
        for coding, is_own in self._codings:
            at = slice(None) if is_own.all() else is_own[items]  # a slice spares two copies
            own = cells[..., at]
            if (is_odd := coding.are_unlisted(own)).any():
                item = items[at][is_odd.nonzero()[-1][0]]
                raise InputError(
                    f"{self._names[item]} holds {own[is_odd][0]:g}, which is not among its levels. "
                    "Make it one of them, or a missing code."
                )
            cells[..., at] = coding.recoded(own)
        return without_entries(values, np.isnan(cells)) if is_sparse(values) else values


def _is_coded(column: Column) -> bool:
    return bool(column.levels) or any(value_of(code) is not None for code in column.missing)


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


def from_matrix(matrix: Matrix, request: Request, doubts: Doubts) -> ResponseTable:
    """With the items that were asked for. Nothing is guessed, since the values may be on disk."""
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

    other = pd.DataFrame(index=pd.RangeIndex(n_rows)) if matrix.other is None else matrix.other
    description = given.of_bare_columns(request, names, list(other), given.ANNOTATIONS, doubts)
    items = description.with_role("item")
    if request.columns is not None or request.scales.words:
        items = [_for_numbers(column, request) for column in items]
        description = description.changed(items)
    is_coded = any(_is_coded(column) for column in items if column.levels or column.missing)
    if is_stored_sparse:
        notes.append(SPARSE_NOTES[absent])
        if blank := [column.name for column in items if "" in column.levels]:
            raise InputError(
                f"A sparse matrix has no blanks. Take (blank) out of {blank[0]}'s levels."
            )
        if is_coded and absent == "zero":
            raise InputError(
                "A sparse matrix cannot have missing answers or levels while an absent entry is a "
                "0. Give it none, or pass absent='missing'."
            )
    position = {name: j for j, name in enumerate(names)}
    needed = roles.mentioned(request.side, names)
    needed |= {c.name for role in ("id", "weight") for c in description.with_role(role)}
    if beside := [name for name in names if name in needed and name not in other]:
        other = other.assign(**_columns_of(values, {name: position[name] for name in beside}))
    taken = [column.name for column in items]
    positions = [position[name] for name in taken]
    if taken != names or is_coded:
        changed = _Changed(values, None if taken == names else positions, items)
        is_array = isinstance(values, np.ndarray)
        small = is_array and n_rows * len(taken) * values.itemsize <= request.form.max_bytes
        values = changed[:] if small or is_sparse(values) else changed

    ids = np.arange(matrix.base, matrix.base + n_rows) if matrix.ids is None else matrix.ids
    if (key := description.name_of("id")) is not None:
        ids = Sheet(other).text(key).to_numpy()
    kept = [name for name in other if name != key]
    return ResponseTable(
        values=values,
        items=taken,
        ids=ids,
        id_name=key or matrix.id_name,
        other=applying.other_columns(ParsedSheet(Sheet(other)), description, kept),
        left_out={name: c.reason for name, c in description.items() if c.role != "item"}
        | {name: given.ANNOTATIONS for name in other if name in position and name not in beside},
        scales={c.name: applying.scale_of(c, {}) for c in items if c.levels and c.recodes},
        notes=notes,
        named=matrix.items is not None,
        where=lambda row, item: f"index [{row}, {positions[item]}]",
        nominal=[column.name for column in items if column.kind == "nominal"],
        absent=absent,
        columns=description,
        kinds=tuple(column.kind for column in items),
    )


def _columns_of(values: Any, positions: dict[str, int]) -> dict[str, Host]:
    """A few columns of a matrix or a store, which are about the subjects."""
    step = max(1, _BLOCK_VALUES // values.shape[1])
    wanted, starts = list(positions.values()), range(0, values.shape[0], step)
    blocks = (values[start : start + step][:, wanted] for start in starts)
    joined = np.concatenate([one.toarray() if is_sparse(one) else one for one in blocks])
    return dict(zip(positions, joined.T, strict=True))


def _for_numbers(column: Column, request: Request) -> Column:
    """With the user's scale, if it recodes numbers."""
    if column.kind == "ticks" or (column.kind == "nominal" and not request.takes_nominal):
        raise InputError(
            f"{column.name} is described as {column.kind}, which this fit of a matrix cannot take. "
            "Give it another kind or role; or for categories in no order, pass unordered=True."
        )
    own = request.scales.by_item.get(plain(column.name)) if request.scales.by_item else None
    scale, *more = [own] if own else list(filter(is_for_numbers, request.scales.shared)) or [{}]
    if more:
        raise InputError(
            "A matrix takes one scale of numbers for all its items. For several, give each item "
            "its levels in a description of the columns."
        )
    if not scale:
        return column
    missing = (*column.missing, *(word for word, value in scale.items() if np.isnan(value)))
    levels = {word: value for word, value in scale.items() if word not in missing}
    return column._replace(levels=levels, missing=missing)
