"""One table from Parquet files, whose columns are matched by name: whole, or in pieces."""

import bisect
import itertools
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from .._core.errors import InputError, listing, require
from .._rows.lists import as_elements, element_names, holds_lists, holds_numbers
from . import lists, roles
from .background import is_named_as_background
from .cells import NESTED
from .folders import Shard
from .header import distinct
from .parquet_file import ParquetFile
from .records import PANDAS_INDEX, Sheet
from .selection import Wishes

PIECE_BYTES = 2**24  # at 8 for each value
_LEAST_ROWS = 64
_FIRST_LISTS = 1024  # rows that show whether a column's lists have one length
_EXACT_IN_FLOAT64 = 2**53


class Parquet:
    """A `Source`. The elements of the list columns that `wishes` lead to are its last columns."""

    def __init__(self, shards: list[Shard], wishes: Wishes | None) -> None:
        files = [ParquetFile(one, one.name if len(shards) > 1 else "The file") for one in shards]
        self._notes = [f"Read {len(files):,} Parquet files as one table."] * (len(files) > 1)
        self._files = files = [file for file in files if file.n_rows]
        if not files:
            raise InputError("The file has no rows of answers. Export it again.")
        self._starts = [0, *itertools.accumulate(file.n_rows for file in files)]
        self._n_stored = sum(file.n_bytes for file in files)
        self._n_values = sum(file.n_values for file in files)
        self._notes += _share_index(files)
        self._types = _common_types(files)
        self._categories: dict[str, tuple[ParquetFile, Any]] = {}

        index = files[0].unnamed_index
        shown = ["index" if name in index else name for name in self._types]
        self._names = dict(zip(self._types, distinct(shown, self._notes), strict=True))
        is_integer = require("pyarrow", "files").types.is_integer
        self._whole_dtypes = {
            self._names[name]: str(kind) for name, kind in self._types.items() if is_integer(kind)
        }
        self._aside = dict.fromkeys(index, PANDAS_INDEX)
        self._aside |= dict.fromkeys(files[0].partition_keys, roles.PARTITIONS)
        self._lists = [name for name, kind in self._types.items() if holds_lists(kind)]
        self._aside |= dict.fromkeys(self._lists, NESTED)
        self._elements = self._open_lists(wishes) if wishes and self._lists else {}

    @property
    def n_bytes(self) -> int:
        """The least memory that the whole table would take."""
        return max(self._n_stored, 2 * self._n_values)

    def _open_lists(self, wishes: Wishes) -> dict[str, list[str]]:
        lengths = {
            self._names[name]: lists.first_lengths(
                (table for file in self._files for table in file.tables([name], _FIRST_LISTS)), name
            )
            for name in self._lists
        }
        others = {self._names[n]: kind for n, kind in self._types.items() if n not in self._aside}
        n_answers = sum(
            holds_numbers(kind) and not _is_about_the_subject(name) for name, kind in others.items()
        )
        opened = lists.to_open(lengths, list(others), n_answers, wishes, self._notes)
        elements = {
            name: element_names(shown, lengths[shown].usual)
            for name in self._lists
            if (shown := self._names[name]) in opened
        }
        if clash := [name for own in elements.values() for name in own if name in others]:
            raise InputError(f"The columns {listing(clash)} are named as elements. Rename them.")
        return elements

    def where(self, row: int, name: str) -> str:
        """A cell, by its own file's rows."""
        if len(self._files) == 1:
            return f"row {row + 1}, column {name!r}"
        at = bisect.bisect_right(self._starts, row) - 1
        return f"row {row - self._starts[at] + 1} of {self._files[at].name}, column {name!r}"

    def group_start(self, row: int) -> int:
        """The first row that must be unpacked to reach this one."""
        at = bisect.bisect_right(self._starts, row) - 1
        return self._starts[at] + self._files[at].group_start(row - self._starts[at])

    def whole(self) -> Sheet:
        """All rows."""
        (sheet,) = self._sheets(list(self._types), self._starts[-1], 0)
        return sheet

    def sheets(self, columns: Collection[str] | None = None, start: int = 0) -> Iterator[Sheet]:
        """From a row on."""
        wanted = None if columns is None else set(columns)
        names = [
            name
            for name, shown in self._names.items()
            if wanted is None or not wanted.isdisjoint(self._elements.get(name, [shown]))
        ]
        row_bytes = max(self._n_stored, 8 * self._n_values, 1) / self._starts[-1]
        return self._sheets(names, max(_LEAST_ROWS, int(PIECE_BYTES / row_bytes)), start)

    def _sheets(self, names: list[str], height: int, start: int) -> Iterator[Sheet]:
        """Small files and row groups are joined, up to about `height` rows."""
        notes, held, row = list(self._notes), [], start
        for file, first in zip(self._files, self._starts, strict=False):
            if first + file.n_rows <= start:
                continue
            for table in file.tables(names, height, max(0, start - first)):
                held.append(self._in_common_types(table, file))
                row += table.num_rows
                if row - start >= height or row == self._starts[-1]:
                    frame, held, start = self._frame(held, start), [], row
                    yield self._sheet(frame, notes)

    def _in_common_types(self, table: Any, file: ParquetFile) -> Any:
        for j, name in enumerate(table.column_names):
            if file.types[name] != (kind := self._types[name]):
                table = table.set_column(j, name, _cast(table[name], kind, name, file))
            if getattr(kind, "ordered", False):
                self._check_order(name, table[name].chunk(0).dictionary, file)
        return table

    def _check_order(self, name: str, categories: Any, file: ParquetFile) -> None:
        """Ordered categories are a scale, which must be the same in all files."""
        if not len(categories):
            return
        first, expected = self._categories.setdefault(name, (file, categories))
        if first is not file and not categories.equals(expected):
            raise InputError(
                f"The column {name!r} has the ordered categories {listing(expected.to_pylist())} "
                f"in {first.name}, but {listing(categories.to_pylist())} in {file.name}. Write "
                "all files with the same categories."
            )

    def _frame(self, tables: list[Any], start: int) -> pd.DataFrame:
        table = require("pyarrow", "files").concat_tables(tables)
        opened = [name for name in table.column_names if name in self._elements]
        plain = table.drop_columns(opened)
        plain = plain.rename_columns([self._names[name] for name in plain.column_names])
        parts = [_as_pandas(plain)] if plain.num_columns else []
        parts += [self._list_frame(table[name], name, start) for name in opened]
        frame = parts[0] if len(parts) == 1 else pd.concat(parts, axis=1)
        frame.index = pd.RangeIndex(start, start + len(frame))
        return frame

    def _list_frame(self, column: Any, name: str, start: int) -> pd.DataFrame:
        names = self._elements[name]
        values = as_elements(column, len(names), lambda row: self.where(start + row, name))
        return pd.DataFrame(values, columns=names, copy=False)

    def _sheet(self, frame: pd.DataFrame, notes: list[str]) -> Sheet:
        shown = self._names
        return Sheet(
            frame,
            notes,
            where=self.where,
            aside={shown[name]: why for name, why in self._aside.items() if name in shown},
            whole_dtypes=self._whole_dtypes,
            lists={shown[name]: elements for name, elements in self._elements.items()},
        )


def _is_about_the_subject(name: str) -> bool:
    return roles.names_subjects(name) or roles.is_bookkeeping(name) or is_named_as_background(name)


def _as_pandas(table: Any) -> pd.DataFrame:
    """Whole numbers with nulls become floats, unless that would round them."""
    frame = table.to_pandas(ignore_metadata=True, use_threads=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        may_be_rounded = column.null_count and str(column.type) in ("int64", "uint64")
        if may_be_rounded and frame[name].abs().max() >= _EXACT_IN_FLOAT64:
            frame[name] = pd.Series(column.to_pylist(), dtype=object)
    return frame


def _share_index(files: list[ParquetFile]) -> list[str]:
    """Give pandas' unnamed index to the files that hold it as a range. A note, if some lack it."""
    stored = [(name, file.types[name]) for file in files for name in file.unnamed_index]
    names = {name for name, _ in stored}
    is_integer = require("pyarrow", "files").types.is_signed_integer
    if len(names) == 1 and all(is_integer(kind) for _, kind in stored):
        for file in files:
            file.name_range(*names)
    if lacking := [file.name for file in files if not names.issubset(file.types)]:
        return [
            f"Passed over pandas' index, which is not stored in {listing(lacking)}. To have it "
            "as the identifiers, write it as a column of all files."
        ]
    return []


def _common_types(files: list[ParquetFile]) -> dict[str, Any]:
    """A type for each column that holds the values of all files, in the first one's order."""
    first, unnamed = files[0], {name for file in files for name in file.unnamed_index}
    for file in files[1:]:
        for one, other in ((first, file), (file, first)):
            if lacking := [n for n in one.types if n not in other.types and n not in unnamed]:
                raise InputError(
                    f"{other.name} lacks the column(s) {listing(lacking)}, which {one.name} has. "
                    "Give all files the same columns, or pass a pattern for those that agree."
                )
    names = [name for name in first.types if all(name in file.types for file in files)]
    types = {name: _common_type(name, files) for name in names}
    arrow = require("pyarrow", "files")  # pandas can do little with float16
    return {n: arrow.float32() if kind == arrow.float16() else kind for n, kind in types.items()}


def _common_type(name: str, files: list[ParquetFile]) -> Any:
    arrow, kind, origin = require("pyarrow", "files"), files[0].types[name], files[0]
    for file in files[1:]:
        if (own := file.types[name]) == kind:
            continue
        if (wider := _promoted(kind, own)) is None:
            raise InputError(
                f"The column {name!r} holds {origin.types[name]} in {origin.name}, but {own} in "
                f"{file.name}. Write it with one type in all files."
            )
        kind, origin = wider, file if arrow.types.is_null(kind) else origin
    return kind


def _promoted(one: Any, other: Any) -> Any:
    """The type that holds both, if there is one."""
    arrow = require("pyarrow", "files")
    if holds_lists(one) and holds_lists(other):
        elements = (getattr(kind, "storage_type", kind).value_type for kind in (one, other))
        return (wider := _promoted(*elements)) and arrow.large_list(wider)
    categorical = [kind for kind in (one, other) if arrow.types.is_dictionary(kind)]
    if len(categorical) == 1 and not categorical[0].ordered:
        one, other = (kind.value_type if kind in categorical else kind for kind in (one, other))
    try:
        schemas = [arrow.schema([("column", kind)]) for kind in (one, other)]
        return arrow.unify_schemas(schemas, promote_options="permissive").types[0]
    except arrow.ArrowException:
        return None


def _cast(column: Any, kind: Any, name: str, file: ParquetFile) -> Any:
    try:
        return column.cast(kind)
    except require("pyarrow", "files").ArrowException as error:
        raise InputError(
            f"The column {name!r} of {file.name} cannot be read as {kind}, which the other files "
            f"need ({error}). Write it with one type in all files."
        ) from error
