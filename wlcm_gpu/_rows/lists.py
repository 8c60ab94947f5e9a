"""An Arrow column with a list of numbers in each cell, as a matrix."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError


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
