"""A column with a list of numbers in each cell, as a matrix."""

import collections
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError, require
from .tables import is_pandas, other_table


class Lengths(NamedTuple):
    """Of a column's first lists, but for the empty ones."""

    usual: int
    are_equal: bool

    @staticmethod
    def of(lengths: Host) -> "Lengths":
        values, counts = np.unique(lengths[lengths > 0], return_counts=True)
        return Lengths(int(values[counts.argmax()]) if len(values) else 0, len(values) == 1)


def element_names(name: str, length: int) -> list[str]:
    """The items that a list column gives."""
    return [f"{name}[{i}]" for i in range(length)]


def holds_lists(kind: Any) -> bool:
    """Whether this Arrow type is a list of numbers, or a tensor that is stored as one."""
    types, kind = sys.modules["pyarrow"].types, getattr(kind, "storage_type", kind)
    if not (types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)):
        return False
    return holds_numbers(kind.value_type)


def holds_numbers(kind: Any) -> bool:
    """Whether this Arrow type is a number, or true and false."""
    types = sys.modules["pyarrow"].types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind))


def _stored(column: Any) -> Any:
    lists = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return getattr(lists, "storage", lists)


def list_lengths(column: Any) -> Host:
    """(n,), with 0 for a null."""
    import pyarrow.compute

    return pyarrow.compute.list_value_length(_stored(column)).fill_null(0).to_numpy()


def as_elements(column: Any, length: int, where: Callable[[int], str]) -> Host:
    """(n, length), with NaN for a null element, and throughout a list that is null or empty."""
    lengths = list_lengths(column)
    if (odd := (lengths != length) & (lengths > 0)).any():
        row = int(odd.argmax())
        raise InputError(
            f"The list at {where(row)} has {lengths[row]:,} element(s), but others have "
            f"{length:,}. Give every list one length, with nulls for the gaps."
        )
    elements = _stored(column).flatten()
    is_float = sys.modules["pyarrow"].types.is_floating(elements.type)
    dtype = "float32" if elements.type.bit_width <= (32 if is_float else 16) else "float64"
    values = elements.cast(dtype, safe=False).to_numpy(zero_copy_only=False).reshape(-1, length)
    if len(values) == len(lengths):
        return values
    matrix = np.full((len(lengths), length), np.nan, dtype)
    matrix[lengths > 0] = values
    return matrix


def check_length(name: str, length: int, n_fitted: int) -> None:
    """The first elements of a longer embedding are not a shorter one."""
    if length != n_fitted:
        raise InputError(
            f"The lists in {name!r} have {length:,} elements, but those of the fit had "
            f"{n_fitted:,}. Pass lists that were made in the same way."
        )


class ListOpener:
    """Puts their elements in the place of the list columns of one loader's tables."""

    def __init__(self, items: Sequence[str] | None) -> None:
        """Where a fit's `items` are given, they say which lists to open, and their lengths."""
        self._are_all_wanted = items is None
        stems = (item.rpartition("[")[0] for item in items or () if item.endswith("]"))
        self._lengths = dict(collections.Counter(stems))

    def check_lengths(self, found: "ListOpener") -> None:
        """Raise if the lists that another has opened are not as long as the fit's."""
        for name, length in found._lengths.items():
            check_length(name, length, self._lengths.get(name, length))

    def opened(self, table: Any, number: int) -> Any:
        """A DataFrame, if this block is a table with such columns; else the block as it is."""
        if not (lists := self._list_columns(table)):
            return table
        import pandas as pd

        parts = []
        for name in table.columns if is_pandas(table) else other_table(table).columns:
            if name in lists:
                parts.append(self._elements(lists[name], name, number))
            elif is_pandas(table):
                parts.append(table[name].reset_index(drop=True))
            else:
                parts.append(other_table(table)[name].to_pandas())
        return pd.concat(parts, axis=1)

    def _list_columns(self, table: Any) -> dict[str, Any]:
        """Those that are wanted, as Arrow's chunked arrays."""
        if is_pandas(table):
            nested = (name for name, dtype in table.dtypes.items() if dtype.kind == "O")
            found = {name: _from_pandas(table[name]) for name in nested if self._is_wanted(name)}
        elif (frame := other_table(table)) is not None:
            nested = (name for name, dtype in frame.schema.items() if not dtype.is_numeric())
            found = {name: _from_other(frame[name]) for name in nested if self._is_wanted(name)}
        else:
            return {}
        return {
            name: column
            for name, column in found.items()
            if column is not None and (holds_lists(column.type) or self._is_blank(name, column))
        }

    def _is_wanted(self, name: Any) -> bool:
        return self._are_all_wanted or name in self._lengths

    def _is_blank(self, name: str, column: Any) -> bool:
        """Whether it has lists in other blocks, and only nulls in this one."""
        return name in self._lengths and column.null_count == len(column)

    def _elements(self, column: Any, name: str, number: int) -> Any:
        import pandas as pd

        if self._is_blank(name, column):
            return pd.DataFrame(
                np.full((len(column), self._lengths[name]), np.nan, np.float32),
                columns=element_names(name, self._lengths[name]),
            )
        if not (length := self._lengths.get(name) or Lengths.of(list_lengths(column)).usual):
            raise InputError(
                f"All lists in column {name!r} of block {number} are empty, so their length is "
                "unknown. Start with a block that has some, or drop the column."
            )
        self._lengths[name] = length
        values = as_elements(column, length, lambda row: f"row {row} of block {number}, {name!r}")
        return pd.DataFrame(values, columns=element_names(name, length), copy=False)


def _from_pandas(column: Any) -> Any:
    """The column in Arrow, if its cells may be lists."""
    if column.ndim > 1:  # several columns share the name
        return None
    first = next(iter(column.dropna()), None)
    may_be_blank_lists = first is None and "pyarrow" in sys.modules
    if not (isinstance(first, list | tuple | np.ndarray) or may_be_blank_lists):
        return None
    arrow = require("pyarrow", "files")
    try:
        return arrow.table({"cells": arrow.array(column, from_pandas=True)})["cells"]
    except arrow.ArrowException:  # the column is then refused as one without numbers
        return None


def _from_other(column: Any) -> Any:
    """The same for a column that narwhals has wrapped."""
    import narwhals

    if column.dtype not in (narwhals.List, narwhals.Array, narwhals.Unknown):
        return None
    return require("pyarrow", "files").table({"cells": column.to_arrow()})["cells"]
