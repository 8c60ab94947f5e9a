"""The arrays in HDF5 and Zarr: matrices that are read by slices of rows, and columns of names."""

import base64
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.checks import compute_dtype
from .._core.errors import InputError, listing
from .content import check_size
from .records import Form, Matrix

# What netCDF leaves in the cells that were never written, if the variable names no value for them.
_NETCDF_FILLS = {"int16": -32767, "int32": -2147483647, "float32": 15 * 2.0**119}
_NETCDF_FILLS["float64"] = _NETCDF_FILLS["float32"]


class CsrStore:
    """Sparse rows in three stored arrays, of which only the index pointer is read at once."""

    def __init__(self, group: Any, shape: tuple[int, int]) -> None:
        self._data, self._indices, self._indptr = (
            group["data"],
            group["indices"],
            group["indptr"][:],
        )
        self.shape, self.dtype = shape, self._data.dtype

    def __getitem__(self, rows: slice) -> Any:
        import scipy.sparse

        start, stop, _ = rows.indices(self.shape[0])
        indptr = self._indptr[start : stop + 1]
        entries = slice(int(indptr[0]), int(indptr[-1]))
        arrays = self._data[entries], self._indices[entries], indptr - indptr[0]
        return scipy.sparse.csr_array(arrays, shape=(stop - start, self.shape[1]))


class TurnedStore:
    """The columns of a stored array, as rows."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape[::-1], array.dtype
        self.chunks = array.chunks and array.chunks[::-1]

    def __getitem__(self, rows: slice) -> Host:
        return np.ascontiguousarray(self._array[:, rows].T)


class Unpacked:
    """A stored array as the conventions of netCDF mean it: gaps first, and then the scale."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.chunks = array, array.shape, array.chunks
        self._fills = _fill_values(array)
        self._scale = float(next(iter(_numbers(array, "scale_factor")), 1))
        self._offset = float(next(iter(_numbers(array, "add_offset")), 0))
        self._is_scaled = (self._scale, self._offset) != (1, 0)
        self.dtype = np.dtype(float if self._is_scaled else compute_dtype(array.dtype.name))

    def notes(self) -> list[str]:
        """What it changes. If nothing, the array can be used as it is."""
        notes = []
        if self._fills:
            codes = listing([f"{fill:.10g}" for fill in self._fills])
            notes.append(f"Read {codes} as no answer, as the file declares.")
        if self._is_scaled:
            notes.append(
                f"Multiplied the stored numbers by {self._scale:g} and added {self._offset:g}, as "
                "the file declares."
            )
        return notes

    def __getitem__(self, rows: slice) -> Host:
        stored = self._array[rows]
        values = stored.astype(self.dtype)
        values[np.isin(stored, self._fills)] = np.nan
        return values * self._scale + self._offset if self._is_scaled else values


def _fill_values(array: Any) -> list[float]:
    """The stored numbers that mean no answer, NaN aside."""
    fills = [*_numbers(array, "_FillValue"), *_numbers(array, "missing_value")]
    if "_ARRAY_DIMENSIONS" in array.attrs and getattr(array, "fill_value", None):
        fills.append(float(array.fill_value))  # where xarray keeps it in Zarr 2
    usual = _NETCDF_FILLS.get(array.dtype.name)
    if usual is not None and getattr(array, "fillvalue", None) == usual:
        fills.append(usual)
    if array.dtype.kind == "f":  # the attribute may be more exact than the cells
        with np.errstate(over="ignore"):
            fills = np.array(fills, array.dtype).tolist()
    return sorted({fill for fill in fills if not np.isnan(fill)})


def _numbers(node: Any, name: str) -> list[float]:
    """Those in an attribute. In Zarr 3, xarray writes a float's bytes in base 64."""
    given = node.attrs.get(name, [])
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(given, str) and given.endswith("="):
            return np.frombuffer(base64.b64decode(given), "<f8").tolist()
        return [] if given is None else np.ravel(given).astype(float).tolist()
    return []


def is_group(node: Any) -> bool:
    """Whether it holds other nodes, and is no array."""
    return hasattr(node, "keys")


def texts_of(node: Any, name: str) -> list[str]:
    """An attribute, whether it is stored as text or as bytes, alone or in an array."""
    return [str(text) for text in decoded(np.ravel(node.attrs.get(name, [])))]


def decoded(values: Host) -> Host:
    """Numbers as they are, and anything else as objects, with text for bytes."""
    if values.dtype.kind in "biuf":
        return values
    cells = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist()]
    return pd.Series(cells, dtype=object).to_numpy()


def matrices_in(group: Any, prefix: str = "") -> dict[str, Any]:
    """The matrices of numbers at any depth, dense or sparse, by their paths."""
    found = {}
    for name in sorted(group.keys()):
        node = group[name]
        if not is_group(node):
            if len(getattr(node, "shape", None) or ()) == 2 and node.dtype.kind in "biuf":
                found[prefix + name] = node
        elif "indptr" in node and ("shape" in node.attrs or "h5sparse_shape" in node.attrs):
            found[prefix + name] = node
        elif "pandas_type" not in node.attrs:  # whose blocks are no whole table
            found |= matrices_in(node, f"{prefix}{name}/")
    return found


def as_matrix(node: Any, form: Form) -> Matrix:
    """The numbers of one of those, without names."""
    if is_group(node):
        return Matrix(_sparse(node, form), [])
    unpacked = Unpacked(node)
    notes = unpacked.notes()
    return Matrix(unpacked if notes else node, notes)


def _sparse(group: Any, form: Form) -> Any:
    n_rows, n_items = map(int, group.attrs["shape" if "shape" in group.attrs else "h5sparse_shape"])
    kinds = texts_of(group, "encoding-type") + texts_of(group, "h5sparse_format")
    by_columns = any("csc" in kind for kind in kinds)
    if group["indptr"].shape[0] != (n_items if by_columns else n_rows) + 1:
        raise InputError("The sparse matrix does not have the shape it declares. Export it again.")
    if not by_columns:
        return CsrStore(group, (n_rows, n_items))
    check_size(12 * group["data"].shape[0], form.max_bytes, "A matrix that is stored by columns")
    return CsrStore(group, (n_items, n_rows))[:].T
