"""The records that pass between the steps of reading a file."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._core.arrays import Host

PANDAS_INDEX = "pandas' index"  # a reason in `Sheet.aside`


@dataclass(frozen=True)
class Form:
    """What the user has said about a file; `read_responses` documents it."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    max_bytes: int = 2**30
    words: frozenset[str] = frozenset()  # the user's own answers and missing codes
    kept: frozenset[str] = frozenset()  # marks such as NA that must not pass for empty cells


@dataclass
class Sheet:
    """A file's table, before any column has a role. The index counts the rows of the body."""

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    named: bool = True  # whether the file gave the columns' names
    decimal: str | None = None
    # Where the cell of an index value and a column name is, in words.
    where: Callable[[int, str], str] = lambda row, name: f"row {row + 1}, column {name!r}"
    # A column as it was spelled, if reading it as numbers may have lost leading zeros.
    spelled: Callable[[str], pd.Series] | None = None
    key: str | None = None  # the identifiers' column, where the layout says which it is
    about: list[str] = field(default_factory=list)  # columns that the layout says are no items
    labels: dict[str, str] = field(default_factory=dict)  # what a column's name stands for
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)
    measures: dict[str, str] = field(default_factory=dict)  # SPSS's nominal, ordinal or scale
    listed: list[str] = field(default_factory=list)  # columns in which "1,3" may be two codes
    aliases: list[list[str]] = field(default_factory=list)  # other rows of the header
    aside: dict[str, str] = field(default_factory=dict)  # no items unless asked for, and why
    lists: dict[str, list[str]] = field(default_factory=dict)  # each list column's elements
    keys: list[str] | None = None  # the identifiers, where more rows than these have decided
    whole_dtypes: dict[str, str] = field(default_factory=dict)  # which a null hides in the frame
    n_made_up: int = 0  # the first rows of a digest, which are no subjects
    declares_rows: bool = False  # whether the file counts its rows, so a blank one is a subject

    def text(self, name: str) -> pd.Series:
        """A column as it was spelled."""
        column = self.frame[name]
        if self.spelled and pd.api.types.infer_dtype(column) != "string":
            column = self.spelled(name).loc[column.index]
        if pd.api.types.infer_dtype(column) != "string":
            column = column.astype(object).map(spelled_cell, na_action="ignore")
        cells = [cell.strip() if isinstance(cell, str) else "" for cell in column.tolist()]
        return pd.Series(cells, column.index, object, name)

    def whole_dtype(self, name: str) -> str | None:
        """The type of a column that the file itself declares as whole numbers."""
        if name in self.whole_dtypes:
            return self.whole_dtypes[name]
        dtype = self.frame[name].dtype
        is_whole = isinstance(dtype, np.dtype) and dtype.kind in "iu"
        return dtype.name if is_whole and self.spelled is None else None


def as_text(column: pd.Series) -> pd.Series:
    """`astype(str)` for any cells. By itself, it fails on bytes that are no UTF-8."""
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.StringDtype):
        cells = [
            spelled_cell(cell) if isinstance(cell, bytes) else cell for cell in column.tolist()
        ]
        column = pd.Series(cells, column.index, object, column.name)
    return column.astype(str)


def spelled_cell(cell: object) -> str:
    """Bytes that are no text, such as a hash, are spelled in hexadecimal."""
    if isinstance(cell, bytes):
        text = cell.decode(errors="surrogateescape")
        return text if text.isprintable() else cell.hex()
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


class Source(Protocol):
    """A table that can be read a piece at a time, and more than once."""

    def sheets(self, columns: Collection[str] | None = None) -> Iterator[Sheet]:
        """Consecutive rows, with at least these columns. The index runs on from sheet to sheet."""


class Matrix(NamedTuple):
    """A file's numbers, which are all answers."""

    values: Any  # an array, a sparse one, or a store
    notes: list[str]
    items: list[str] | None = None
    ids: Host | None = None
    id_name: str | None = None
    other: pd.DataFrame | None = None
    base: int = 1  # the number of the first row
    is_turned: bool = False  # whether the file had the items in rows, and that is undone already
