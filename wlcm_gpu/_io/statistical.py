"""The files of SPSS, SAS and Stata: codes, with the labels of the variables and of their values."""

import functools
import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import InputError, require
from .content import check_size
from .header import distinct
from .records import Form, Sheet
from .spelling import number, plain
from .transport import one_member

SAS7BDAT = bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"


def named(frame: pd.DataFrame) -> Sheet:
    """A table that came with its names."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        frame = frame.reset_index(allow_duplicates=True)
    notes: list[str] = []
    frame.columns = pd.Index(distinct([str(name) for name in frame.columns], notes))
    return Sheet(frame.reset_index(drop=True), notes, declares_rows=True)


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Any], values: Mapping[str, Any]) -> Sheet:
    sheet = named(frame)
    sheet.labels = {name: " ".join(label.split()) for name, label in labels.items() if label}
    for name, own in values.items():
        # A variable of text may hold its codes as "1", "2" and so on.
        pairs = ((number(plain(str(code)), "."), str(label)) for code, label in own.items())
        codes = {code: label for code, label in pairs if code is not None}
        sheet.value_labels |= {name: codes} if codes else {}
    return sheet


def _with_readstat(function: str, data: bytes, form: Form) -> Sheet:
    """Values that the file declares missing are missing."""
    library, encoding, notes = require("pyreadstat", "files"), form.encoding, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(data)
        read = functools.partial(getattr(library, function), str(path))
        while True:
            try:
                _, meta = read(metadataonly=True, encoding=encoding)
                check_size(2 * (meta.number_rows or 0) * meta.number_columns, form.max_bytes)
                frame, meta = read(encoding=encoding)
                break
            except (library.ReadstatError, UnicodeDecodeError) as error:
                if "encoding" not in str(error) and not isinstance(error, UnicodeDecodeError):
                    raise
                if encoding:
                    message = f"The file's text is not {encoding}. Pass its own as encoding=."
                    raise InputError(message) from error
                encoding = "windows-1252"
                notes = [
                    "The labels were read as Windows-1252. If they look wrong, pass encoding=."
                ]
    sheet = _labelled(frame, meta.column_names_to_labels, meta.variable_value_labels)
    sheet.measures = meta.variable_measure
    sheet.notes += notes
    return sheet


read_spss = functools.partial(_with_readstat, "read_sav")
read_sas = functools.partial(_with_readstat, "read_sas7bdat")


def read_sas_transport(data: bytes, form: Form) -> Sheet:
    """One of the file's data sets."""
    return _with_readstat("read_xport", one_member(data, form.sheet), form)


def read_stata(data: bytes, _: Form) -> Sheet:
    """Through pandas, which needs no extra."""
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # Which set of labels a variable uses is not public. Mostly it has the variable's name.
        uses = zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=False)
        values = {name: sets[used] for name, used in uses if used in sets}
        return _labelled(frame, reader.variable_labels(), values)
