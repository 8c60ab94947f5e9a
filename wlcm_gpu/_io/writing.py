"""Write results as CSV that a spreadsheet shows as it is, or as Parquet."""

import contextlib
import importlib.util
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd
from pandas.io.common import get_handle

from .._core.errors import InputError, require
from .folders import SUFFIXES

Writer: TypeAlias = Callable[[pd.DataFrame], None]

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def inert(cell: Any) -> Any:
    """Text that would start a formula, behind the apostrophe that marks it as text."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, target: Path | IO[str], header: bool = True) -> None:
    """UTF-8, with users' text made inert."""
    table = table.apply(lambda column: column.map(inert) if column.dtype.kind == "O" else column)
    names = [inert(name) for name in table] if header else False
    table.to_csv(target, header=names, index=False, lineterminator="\n")


def csv_writer(stream: IO[str]) -> Writer:
    """Writes tables one below the other, under one header."""
    numbers = itertools.count()
    return lambda table: write_csv(table, stream, header=next(numbers) == 0)


@contextlib.contextmanager
def file_writer(path: Path, id_dtype: str | None) -> Iterator[Writer]:
    """The same for a file, which is Parquet if its name says so.

    There the first column, of identifiers, is stored as `id_dtype` if that is given, with a
    null for an empty one. CSV is compressed if the name says so, as "labels.csv.gz" does.
    """
    if path.suffix.lower() not in SUFFIXES:
        if path.suffix.lower() == ".zst" and not importlib.util.find_spec("zstandard"):
            raise InputError(
                f"Writing {path.name} needs the package zstandard. Install it, or end the name "
                "in .gz."
            )
        with get_handle(path, "w", encoding="utf-8", compression="infer") as opened:
            yield csv_writer(opened.handle)
        return
    arrow, parquet = require("pyarrow", "files"), require("pyarrow.parquet", "files")
    with contextlib.ExitStack() as stack:
        writer: Any = None

        def write(table: pd.DataFrame) -> None:
            nonlocal writer
            columns = {name: arrow.array(column.to_numpy()) for name, column in table.items()}
            if (ids := table.iloc[:, 0].to_numpy()).dtype.kind == "O":
                texts = arrow.array(ids, arrow.string(), mask=ids == "")
                columns[table.columns[0]] = texts.cast(id_dtype) if id_dtype else texts
            rows = arrow.table(columns)
            writer = writer or stack.enter_context(parquet.ParquetWriter(path, rows.schema))
            writer.write_table(rows.cast(writer.schema))

        yield write
