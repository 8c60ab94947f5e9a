"""The records that pass between the steps of reading a file."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing
from .._model.job import Absent
from .._model.mixture.families import Kinds
from .._model.results.summary import shorten
from .columns.description import Description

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
            column = column.astype(object).map(_as_text, na_action="ignore")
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
        cells = [_as_text(cell) if isinstance(cell, bytes) else cell for cell in column.tolist()]
        column = pd.Series(cells, column.index, object, column.name)
    return column.astype(str)


def _as_text(cell: object) -> str:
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


@dataclass(frozen=True, eq=False, repr=False)
class ResponseTable:
    """The answers in a file, and everything else that it held.

    Attributes
    ----------
    values : (N, J), with NaN for no answer; float32 if that holds every value exactly. A `.npy`
        is mapped in its own dtype, a sparse file or a large long table gives a SciPy CSR array,
        and HDF5, Zarr and large Parquet stay on disk, to be read by slices of rows.
    items : the J names. A file without names has V1, V2, ...
    ids : (N,) the identifiers as text; without any, the rows' numbers from 1.
    id_name : the column that `ids` came from, or None.
    other : a DataFrame of the remaining columns.
    left_out : why each column that is no item is none.
    scales : for each item in words, the number of each word.
    notes : what else was done to read the file.
    named : whether `items` came from the file.
    where : tells where `values[row, item]` is in the file, in words.
    labels, value_labels : by column, what its name and each of its numbers stand for.
    nominal : the items whose numbers are codes in no order.
    ticks : for each column that was split into tick boxes, its options.
    lists : for each list column whose elements are items, their number.
    id_dtype : the identifiers' type, if the file stores them as whole numbers.
    columns : the description by which the file was read. `columns.save(path)` writes it.
    kinds : each item's kind, as in that description; None where it does not say.
    family, weights : for a fit's `family` and `sample_weight`, as that description has them.
    absent : whether an entry that sparse `values` do not store is a "zero" or "missing".
    """

    values: Any
    items: list[str]
    ids: Host
    id_name: str | None
    other: pd.DataFrame
    left_out: dict[str, str]
    scales: dict[str, dict[str, float]]
    notes: list[str]
    named: bool
    where: Callable[[int, int], str]
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)
    nominal: list[str] = field(default_factory=list)
    ticks: dict[str, list[str]] = field(default_factory=dict)
    lists: dict[str, int] = field(default_factory=dict)
    id_dtype: str | None = None
    absent: Absent = "zero"
    columns: Description = field(default_factory=Description)
    kinds: tuple[str | None, ...] = ()

    @property
    def family(self) -> Kinds | str:
        """For `lca` and `select_k`: the choice among the families that suit the items' kinds."""
        return Kinds(self.kinds) if any(self.kinds) else "auto"

    @property
    def weights(self) -> Host | None:
        """(N,): the column that has the role "weight", for a fit's `sample_weight`."""
        if (name := self.columns.name_of("weight")) is None:
            return None
        column = self.other[name]
        weights = pd.to_numeric(column, errors="coerce").to_numpy(float, True, np.nan)
        for row in np.flatnonzero(column.isna()).tolist():  # a blank row needs no weight
            answers = self.values[row : row + 1]
            if not (isinstance(answers, np.ndarray) and np.isnan(answers).all()):
                break
            weights[row] = 0
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            row = int(bad.argmax())
            raise InputError(
                f"The weight in column {name!r} of {self.id_name or 'row'} {self.ids[row]} is "
                f"{column.iloc[row]}. Give every subject a weight of zero or more."
            )
        return weights

    def describe(self) -> list[str]:
        """Which columns were taken, which were left and why, and the notes."""
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(name)
        names = [shorten(name, 48) for name in self.items]
        return [
            f"Took {len(names):,} item(s): {listing(names)}.",
            *(f"Left out ({reason}): {listing(names)}." for reason, names in by_reason.items()),
            *self.notes,
        ]

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in self.values.shape)
        return "\n".join([f"ResponseTable of {shape}", *self.describe()])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"where": _by_position}  # a closure over the file does not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of the first release lacks the last fields."""
        vars(self).update(vars(ResponseTable(**state)))


def _by_position(row: int, item: int) -> str:
    return f"row {row + 1}, item {item + 1}"
