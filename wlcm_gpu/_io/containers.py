"""Matrices that stay on disk, in HDF5, Zarr and AnnData; and the folders of 10x Genomics."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, require
from .content import check_size, read_bytes
from .table import Form, Matrix

HDF5 = b"\x89HDF\r\n\x1a\n"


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


def read_hdf5(path: Path, form: Form) -> Matrix:
    """The file stays open for as long as the matrix is used."""
    with open(path, "rb") as file:
        if file.read(6) == b"MATLAB":
            raise InputError("The file is MATLAB's. Export the matrix as CSV or HDF5.")
    return _from_group(require("h5py", "files").File(path, "r"), form)


def read_folder(path: Path, form: Form) -> Matrix | None:
    """A Zarr store, or the matrix, barcodes and features that Cell Ranger writes; else None."""
    if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        found = require("zarr", "files").open(path, mode="r")
        return Matrix(found, []) if hasattr(found, "shape") else _from_group(found, form)
    patterns = ["matrix.mtx"], ["barcodes.tsv"], ["features.tsv", "genes.tsv"]
    files = [[file for name in names for file in path.glob(f"*{name}*")] for names in patterns]
    if not all(files):
        return None
    if len({file.name.removesuffix(".gz") for file in files[0]}) > 1:
        raise InputError(f"{path} holds several samples. Give each its own folder.")
    matrix, barcodes, features = (read_bytes(min(one), form.max_bytes) for one in files)
    cells, genes = (
        pd.read_csv(io.BytesIO(text), sep="\t", header=None, dtype=str, keep_default_na=False)
        for text in (barcodes, features)
    )
    names = genes[min(1, genes.shape[1] - 1)].tolist()
    notes = ["Read a 10x folder, with the cells as subjects and the features as items."]
    return Matrix(matrix_market(matrix, form).T, notes, names, cells[0].to_numpy(object), "barcode")


def matrix_market(data: bytes, form: Form) -> Any:
    """A dense or sparse array."""
    import scipy.io

    *shape, entries, layout = scipy.io.mminfo(io.BytesIO(data))[:4]
    check_size(8 * max(*shape, np.prod(shape) if layout == "array" else entries), form.max_bytes)
    return scipy.io.mmread(io.BytesIO(data))


def _from_group(group: Any, form: Form) -> Matrix:
    is_annotated = all(name in group for name in ("X", "obs", "var"))
    if not is_annotated and "matrix" in group and hasattr(group["matrix"], "keys"):
        return _from_cell_ranger(group["matrix"])
    found = _matrices(group)
    name = form.sheet or ("X" if is_annotated else next(iter(found)) if len(found) == 1 else None)
    if name is None or name.strip("/") not in found:
        raise InputError(
            f"The file has the matrices {listing(list(found))}. Name one with sheet=."
            if found
            else "The file has no matrix of numbers. Store one of (subjects, items), or export CSV."
        )
    values, notes = _opened(found[name.strip("/")], form), [f"Read the matrix {name!r}."]
    if not is_annotated:
        return Matrix(values, notes)
    cells, genes = _annotations(group["obs"]), _annotations(group["var"])
    names = list(genes.index) if len(genes) == values.shape[1] else None
    return Matrix(
        values, notes, names, cells.index.to_numpy(object), "id", cells.reset_index(drop=True)
    )


def _matrices(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {}
    for name in sorted(group.keys()):
        node = group[name]
        if not hasattr(node, "keys"):
            if len(node.shape) == 2 and np.dtype(node.dtype).kind in "biuf":
                found[prefix + name] = node
        elif "indptr" in node and "shape" in node.attrs:
            found[prefix + name] = node
        elif "pandas_type" not in node.attrs:  # whose blocks are no whole table
            found |= _matrices(node, f"{prefix}{name}/")
    return found


def _opened(node: Any, form: Form) -> Any:
    if not hasattr(node, "keys"):
        return node
    n_rows, n_items = map(int, node.attrs["shape"])
    if "csc" not in str(node.attrs.get("encoding-type")):
        return CsrStore(node, (n_rows, n_items))
    check_size(12 * node["data"].shape[0], form.max_bytes, "A matrix that is stored by columns")
    return CsrStore(node, (n_items, n_rows))[:].T


def _from_cell_ranger(group: Any) -> Matrix:
    n_items, n_rows = map(int, group["shape"][:])  # stored by columns, which are the cells
    names, barcodes = _cells(group["features"]["name"]), _cells(group["barcodes"])
    notes = ["Read a 10x matrix, with the cells as subjects and the features as items."]
    return Matrix(CsrStore(group, (n_rows, n_items)), notes, names.tolist(), barcodes, "barcode")


def _annotations(group: Any) -> pd.DataFrame:
    """One of AnnData's tables."""
    columns = {name: _cells(group[name]) for name in group.attrs.get("column-order", ())}
    return pd.DataFrame(columns, _cells(group[group.attrs["_index"]]).astype(str))


def _cells(node: Any) -> Any:
    if not hasattr(node, "keys"):
        values = node[:]
        if values.dtype.kind in "biuf":
            return values
        return np.array(
            [v.decode() if isinstance(v, bytes) else v for v in values.tolist()], object
        )
    if "categories" in node:
        return pd.Categorical.from_codes(node["codes"][:], _cells(node["categories"]))
    return pd.Series(_cells(node["values"])).mask(node["mask"][:]).to_numpy()
