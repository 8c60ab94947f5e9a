"""Tell a file's format from its content, and read it as a sheet or as a matrix."""

import io
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, WlcmError, listing, require
from .content import check_size, read_bytes, zip_members
from .header import HEAD_ROWS, distinct, find_header
from .table import Form, Sheet
from .text import read_text

_NPY = b"\x93NUMPY"


def read_file(path: Path, form: Form) -> Any:
    """A `Sheet`; or for a format without names, a NumPy or SciPy sparse array."""
    if path.is_file():
        with open(path, "rb") as file:
            if file.read(len(_NPY)) == _NPY:
                return _guarded(".npy", lambda: np.load(path, mmap_mode="r", allow_pickle=False))
    data = read_bytes(path, form.max_bytes)
    for name, recognise, read in _FORMATS:
        if recognise(data):
            return _guarded(name, lambda read=read: read(data, form))  # type: ignore[misc]
    return read_text(data, form)


def _guarded(name: str, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (WlcmError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(
            f"The file looks like {name}, but cannot be read ({error}). Export it again."
        ) from error


def _named(frame: pd.DataFrame) -> Sheet:
    """A table that came with its names."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        frame = frame.reset_index(allow_duplicates=True)
    notes: list[str] = []
    frame.columns = pd.Index(distinct([str(name) for name in frame.columns], notes))
    return Sheet(frame.reset_index(drop=True), notes)


def _excel(data: bytes, form: Form) -> Sheet:
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    require(engine, "files")
    with pd.ExcelFile(io.BytesIO(data), engine=engine) as book:
        if form.sheet is not None and form.sheet not in book.sheet_names:
            raise InputError(f"sheet is {form.sheet!r}; pass one of {listing(book.sheet_names)}.")
        names = book.sheet_names if form.sheet is None else [form.sheet]
        sheets = pd.read_excel(book, names, header=None, dtype=object, keep_default_na=False)
        others = [name for name in book.sheet_names if name in sheets and sheets[name].size]
    if not others:
        raise InputError("The workbook is empty. Export it again.")
    # A cover page is smaller than the table that it introduces.
    chosen = max(others, key=lambda name: sheets[name].size)
    grid = sheets[chosen]
    grid = grid.loc[:, (grid != "").any().cummax()]  # a table need not start in column A
    rows = [[str(cell) for cell in row] for row in grid.head(HEAD_ROWS).fillna("").to_numpy()]
    header = find_header(rows, list(range(1, len(rows) + 1)), form)
    body = grid.iloc[header.body :].fillna("#ERROR").reset_index(drop=True)  # such as #DIV/0!
    body.columns = pd.Index(header.names)
    if len(others) > 1:
        header.notes.append(f"Read the sheet {chosen!r}, the largest of {listing(others)}.")

    def where(row: int, name: str) -> str:
        return f"row {header.body + row + 1} of sheet {chosen!r}, column {name!r}"

    body = body.where(body != "").infer_objects()
    return Sheet(body, header.notes, header.named, form.decimal, where)


def _spss(data: bytes, form: Form) -> Sheet:
    """Codes, not their labels. Values that the file declares missing are missing."""
    reader = require("pyreadstat", "files")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")
        path.write_bytes(data)
        _, meta = reader.read_sav(str(path), metadataonly=True)
        check_size(2 * (meta.number_rows or 0) * meta.number_columns, form.max_bytes)
        return _named(reader.read_sav(str(path), encoding=form.encoding)[0])


def _stata(data: bytes, _: Form) -> Sheet:
    return _named(pd.read_stata(io.BytesIO(data), convert_categoricals=False))


def _parquet(data: bytes, form: Form) -> Sheet:
    meta = require("pyarrow.parquet", "files").read_metadata(io.BytesIO(data))
    stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    check_size(max(stored, 2 * meta.num_rows * meta.num_columns), form.max_bytes)
    return _named(pd.read_parquet(io.BytesIO(data)))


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


def _matrix_market(data: bytes, form: Form) -> Any:
    import scipy.io

    *shape, entries, layout = scipy.io.mminfo(io.BytesIO(data))[:4]
    check_size(8 * max(*shape, math.prod(shape) if layout == "array" else entries), form.max_bytes)
    return scipy.io.mmread(io.BytesIO(data))


def _starts(*marks: bytes) -> Callable[[bytes], bool]:
    return lambda data: data.startswith(marks)


def _is_workbook(data: bytes) -> bool:
    zipped = data.startswith(b"PK\x03\x04") and "xl/workbook.xml" in zip_members(data)
    return zipped or data.startswith(b"\xd0\xcf\x11\xe0")


def _is_stata(data: bytes) -> bool:
    old = len(data) > 3 and 104 <= data[0] <= 115 and data[1] in (1, 2) and data[2] == 1
    return old or data.startswith(b"<stata_dta>")


_FORMATS: list[tuple[str, Callable[[bytes], bool], Callable[[bytes, Form], Any]]] = [
    ("an Excel workbook", _is_workbook, _excel),
    ("an .npz archive", _starts(b"PK\x03\x04"), _npz),
    (".npy", _starts(_NPY), _npy),
    ("SPSS", _starts(b"$FL2", b"$FL3"), _spss),
    ("Stata", _is_stata, _stata),
    ("Parquet", _starts(b"PAR1\x15"), _parquet),
    ("Matrix Market", _starts(b"%%MatrixMarket"), _matrix_market),
]
