"""Arguments with a number for each subject, such as weights and labels."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Host, UserArray
from ..._core.checks import compute_dtype, dtype_name
from ..._core.errors import InputError, InputTypeError
from ..._core.place import Place, is_array, to_host
from ..._core.rows import Rows
from ..._kernels import cells


class Range(NamedTuple):
    """Of a column's values; NaN if any is."""

    low: float
    high: float
    whole: bool


def column_of(name: str, values: UserArray, rows: Rows) -> Rows:
    """One number for each of this process's rows, as a source (B, N, 1)."""
    return rows.align(rows.storage.everywhere(lambda: _as_column(name, values, rows)))


def _as_column(name: str, given: UserArray, rows: Rows) -> Array:
    if not is_array(given) or isinstance(given, np.ma.MaskedArray):
        given = to_host(given)
    values = Place.of(given).backend.detached(given)
    try:
        wide = compute_dtype(dtype_name(values.dtype))
    except InputTypeError:
        raise InputTypeError(f"{name} has dtype {values.dtype}; pass real numbers.") from None
    n, shape = rows.storage.n_local_rows, tuple(values.shape)
    if shape not in ((n,), (rows.n_problems, n)):
        raise InputError(f"{name} has shape {shape}; pass one value for each of the {n} subjects.")
    if wide == "float64" and not rows.place.has_float64:
        values = rows.place.put(values, "float32")
    if len(shape) == 2:
        return values[..., None]
    return Place.of(values).xp.broadcast_to(values[None, :, None], (rows.n_problems, n, 1))


def side_columns(values: UserArray, rows: Rows) -> Rows:
    """Other variables (N, m) of this process's rows, as a source (1, N, m)."""

    def as_columns() -> Host:
        columns, n = (
            np.asarray(to_host(values), rows.widened().frame.dtype),
            rows.storage.n_local_rows,
        )
        if columns.ndim != 2 or len(columns) != n or not np.isfinite(columns).all():
            raise InputError(
                f"The side columns have shape {columns.shape}; pass a row of finite numbers for "
                f"each of the {n} subjects."
            )
        return columns[None]

    return rows.align(rows.storage.everywhere(as_columns))


def value_range(column: Rows) -> Range:
    """In one pass over the column."""
    found = column.scan(cells.column_range)
    return Range(-float(found.minus_low), float(found.high), whole=not found.fraction)
