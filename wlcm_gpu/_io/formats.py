"""Tell a file's format from its content, and read it as a sheet or as a matrix."""

import contextlib
import functools
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import InputError, listing
from . import containers, statistical, transport
from .content import ZIP, check_size, read_bytes, read_chunks, unless_unreadable, zip_members
from .excel import read_excel
from .folders import PARQUET, Shard, is_pattern, shards_in
from .market import matrix_market
from .records import Form, Matrix, Sheet
from .text import Text, read_text

CHUNK_BYTES = 2**22  # of a text that is read in pieces
_MARK_BYTES = 256  # the first ones, which tell a format
_NPY = b"\x93NUMPY"


def read_file(path: Path, form: Form) -> Sheet | Matrix | list[Shard]:
    """A table, numbers alone, or the Parquet files that hold a table."""
    if path.is_dir():
        found = _guarded("a store", lambda: containers.read_folder(path, form))
        return found or shards_in(path)
    if is_pattern(path):
        return shards_in(path)
    if path.is_file():
        with open(path, "rb") as file:
            start = file.read(len(containers.HDF5))
        if start.startswith(PARQUET):
            return [Shard(path.name, path.absolute(), {})]
        if start.startswith(_NPY):
            return _guarded(".npy", lambda: np.load(path, mmap_mode="r", allow_pickle=False))
        if start == containers.HDF5:
            return _guarded("HDF5", lambda: containers.read_hdf5(path, form))
        if start.startswith(ZIP) and (root := containers.zarr_root_in(path)) is not None:
            return _guarded("zipped Zarr", lambda: containers.read_zipped_zarr(path, root, form))
    data = read_bytes(path, form.max_bytes)
    if data.startswith(PARQUET):
        return [Shard(path.name, data, {})]
    for name, recognise, read in _FORMATS:
        if recognise(data):
            return _guarded(name, functools.partial(read, data, form))
    for start, (name, remedy) in _UNREAD.items():
        if re.match(start, data[:_MARK_BYTES]):
            raise InputError(f"The file is {name}, which cannot be read here. {remedy}")
    return read_text(data, form)


def open_text(path: Path, form: Form, least_bytes: int) -> Text | None:
    """The file as text in pieces, if it is text and holds more than so many bytes."""
    if not path.is_file():
        return None
    with contextlib.closing(read_chunks(path, max(least_bytes + 1, _MARK_BYTES))) as chunks:
        start = next(chunks, b"")
    is_other = (
        start.startswith((ZIP, PARQUET))
        or any(recognise(start) for _, recognise, _ in _FORMATS)
        or any(re.match(mark, start[:_MARK_BYTES]) for mark in _UNREAD)
    )
    if is_other or len(start) <= least_bytes:
        return None
    return Text(lambda: read_chunks(path, CHUNK_BYTES), form)


def _guarded(name: str, read: Callable[[], Any]) -> Any:
    with unless_unreadable("The file", name):
        found = read()
    return found if isinstance(found, Sheet | Matrix | None) else Matrix(found, [])


def _npy(data: bytes, _: Form) -> Any:
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes, form: Form) -> Any:
    import scipy.sparse

    arrays = np.load(io.BytesIO(data), allow_pickle=False)
    if "format" in arrays:
        check_size(8 * max(arrays["shape"].tolist()), form.max_bytes)
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # the kernels trust the indices
        return matrix
    if len(arrays) != 1:
        raise InputError(
            f"The .npz holds {listing(list(arrays))}, not one matrix. Write the responses with "
            "numpy.save or scipy.sparse.save_npz."
        )
    return arrays[arrays.files[0]]


def _starts(*marks: bytes) -> Callable[[bytes], bool]:
    return lambda data: data.startswith(marks)


def _is_workbook(data: bytes) -> bool:
    zipped = data.startswith(ZIP) and "xl/workbook.xml" in zip_members(data)
    return zipped or data.startswith(b"\xd0\xcf\x11\xe0")


def _is_stata(data: bytes) -> bool:
    old = len(data) > 3 and 104 <= data[0] <= 115 and data[1] in (1, 2) and data[2] == 1
    return old or data.startswith(b"<stata_dta>")


_FORMATS: list[tuple[str, Callable[[bytes], bool], Callable[[bytes, Form], Any]]] = [
    ("an Excel workbook", _is_workbook, read_excel),
    ("an .npz archive", _starts(ZIP), _npz),
    (".npy", _starts(_NPY), _npy),
    ("SPSS", _starts(b"$FL2", b"$FL3"), statistical.read_spss),
    ("Stata", _is_stata, statistical.read_stata),
    ("SAS", _starts(statistical.SAS7BDAT), statistical.read_sas),
    ("SAS transport", _starts(transport.LIBRARY), statistical.read_sas_transport),
    ("Matrix Market", _starts(b"%%MatrixMarket"), matrix_market),
]
_AS_CSV = "Export the table as CSV."
_UNREAD = {
    rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d{5,6}\n": (
        "R's (.rds or .RData)",
        "Save it with write.csv.",
    ),
    rb"MATLAB \d": ("MATLAB's", "Save it with writematrix."),
    rb"\x80[\x02-\x05]": ("a Python pickle", "Save it with to_csv or numpy.save."),
    rb"ARROW1|FEA1": ("Feather or Arrow", "Save it as Parquet."),
    rb"SQLite format": ("an SQLite database", _AS_CSV),
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": ("an Access database", _AS_CSV),
    rb"(?s).{0,80}SPSS PORT FILE": ("SPSS's portable format", "Save it as .sav."),
    rb"\*\*COMPRESSED\*\*": ("SAS's CPORT", "Save it as .sas7bdat or .xpt."),
    rb"CDF[\x01\x02\x05]": ("NetCDF", "Save the matrix as HDF5 or .npy."),
    rb"\x89HDF": ("HDF5 in an archive or a pipe", "Unpack it to a file first."),
    rb"%PDF": ("a PDF", _AS_CSV),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": (
        "a 7z, RAR or Zstandard archive",
        "Unpack it first.",
    ),
    rb'\s*(\[\s*[\[{]|\{\s*"[^"]*"\s*:)': ("JSON", _AS_CSV),
    rb"(?i)\s*<(\?xml|!doctype|html)": ("XML or HTML", _AS_CSV),
}
