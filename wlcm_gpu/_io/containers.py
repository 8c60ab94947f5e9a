"""Open HDF5 and Zarr, tell whose conventions the store follows, and find its matrix."""

import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from .._core.errors import InputError, listing, require
from . import annotated, single_cell
from .records import Form, Matrix
from .stores import as_matrix, is_group, matrices_in

HDF5 = b"\x89HDF\r\n\x1a\n"
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def read_hdf5(path: Path, form: Form) -> Matrix:
    """The file stays open for as long as the matrix is used."""
    with open(path, "rb") as file:
        if file.read(6) == b"MATLAB":
            raise InputError("The file is MATLAB's. Export the matrix as CSV or HDF5.")
    return _from_root(require("h5py", "files").File(path, "r"), form)


def read_folder(path: Path, form: Form) -> Matrix | None:
    """A Zarr store, or the files that Cell Ranger writes; else None."""
    if any((path / name).exists() for name in _ZARR_MARKS):
        return _from_root(require("zarr", "files").open(path, mode="r"), form)
    return single_cell.read_10x_folder(path, form)


def zarr_root_in(path: Path) -> str | None:
    """The folder of a zip archive that is a Zarr store, which is "" for its top; else None."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
    except zipfile.BadZipFile:  # which is reported when the file is read as any other archive
        return None
    folders = {member.parent for member in members if member.name in _ZARR_MARKS}
    roots = sorted("/".join(one.parts) for one in folders if folders.isdisjoint(one.parents))
    if len(roots) > 1:
        raise InputError(f"The archive holds the stores {listing(roots)}. Unpack it, and pass one.")
    return roots[0] if roots else None


def read_zipped_zarr(path: Path, root: str, form: Form) -> Matrix:
    """The archive is not unpacked, and stays open for as long as the matrix is used."""
    zarr = require("zarr", "files")
    store = zarr.storage.ZipStore(path.absolute(), mode="r")
    return _from_root(zarr.open(store, mode="r", path=root), form)


def _from_root(root: Any, form: Form) -> Matrix:
    if not is_group(root):
        return as_matrix(root, form)
    if known := single_cell.read_cell_ranger(root, form) or single_cell.read_loom(root, form):
        return known
    found = matrices_in(root)
    name = _chosen(root, list(found), form)
    matrix = as_matrix(found[name], form)
    matrix.notes.insert(0, f"Read the matrix {name!r}.")
    return annotated.with_annotations(matrix, root, name)


def _chosen(root: Any, names: list[str], form: Form) -> str:
    """The path of the matrix that was asked for, or that holds the answers."""
    if form.sheet and form.sheet.strip("/") in names:
        return form.sheet.strip("/")
    if not form.sheet and annotated.is_annotated(root):
        return annotated.usual_matrix(names)
    if not form.sheet and len(names) == 1:
        return names[0]
    raise InputError(
        f"The file has the matrices {listing(names)}. Name one with sheet=."
        if names
        else "The file has no matrix of numbers. Store one of (subjects, items), or export CSV."
    )
