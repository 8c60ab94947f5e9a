"""A table of Parquet whose values stay on disk, and are converted each time that they are read."""

import dataclasses
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputTypeError, listing
from . import roles
from .batches import Batches
from .columns.doubts import Doubts
from .parquet import Parquet
from .request import Request
from .table import ResponseTable

_OTHER_BYTES = 2**27  # of the columns that are no items, unless a command needs more


def on_disk(source: Parquet, request: Request, doubts: Doubts) -> ResponseTable:
    """Only the identifiers and the smaller of the other columns are held. It takes two passes."""
    batches = Batches(source, request, doubts)
    if request.is_draft:
        return batches.sample
    sample, held = batches.sample, _other_to_hold(batches, request)
    ids, others, dtype = [], [], sample.values.dtype
    for batch in batches.with_other(held):
        ids.append(batch.ids)
        others.append(batch.other.copy())
        dtype = np.promote_types(dtype, batch.values.dtype)
    values = ParquetRows(source, batches, dtype)
    notes = [*sample.notes, "The answers stay on disk, and are read a block at a time."]
    if dropped := [name for name in sample.other if name not in held]:
        notes.append(f"Did not load these other columns, which are large: {listing(dropped)}.")
    return dataclasses.replace(
        sample,
        values=values,
        ids=np.concatenate(ids),
        other=pd.concat(others, ignore_index=True),
        notes=notes,
        where=lambda row, item: source.where(values.file_row(row), sample.items[item]),
    )


def _other_to_hold(batches: Batches, request: Request) -> list[str]:
    """Those that were named come first, and then the smallest."""
    other = batches.sample.other
    names = other.columns.tolist()
    sizes = other.memory_usage(index=False, deep=True) * batches.stop / len(other)
    named, held = (
        roles.mentioned(request.wishes.exclude, names),
        roles.mentioned(request.side, names),
    )
    held |= {column.name for column in batches.sample.columns.with_role("weight")}
    room = _OTHER_BYTES
    for name in sorted(names, key=lambda name: (name not in named, sizes[name])):
        # A list's cells are views, whose size pandas does not see.
        is_nested = other[name].head(100).map(lambda cell: np.ndim(cell) > 0).any()
        if sizes[name] <= room and not is_nested:
            held.add(name)
            room -= sizes[name]
    return [name for name in names if name in held]


class ParquetRows:
    """A store of rows. It reads on from its last slice, so a pass unpacks each row group once."""

    def __init__(self, source: Parquet, batches: Batches, dtype: np.dtype[Any]) -> None:
        self._source, self._batches, self.dtype = source, batches, dtype
        self.shape = batches.stop - len(batches.skipped), len(batches.sample.items)
        self._subjects_before = batches.skipped - np.arange(len(batches.skipped))
        self._lock = threading.Lock()
        self._blocks: Iterator[Host] | None = None
        self._block, self._start = np.empty((0, self.shape[1]), dtype), 0
        self._first = self._read(0, 1)  # callers often look at it, to see what a slice holds

    def file_row(self, row: int) -> int:
        """A subject's row in the files, which count the skipped ones too."""
        return row + int(np.searchsorted(self._subjects_before, row, "right"))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Host:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise InputTypeError(
                "These answers are on disk, and are read by ranges of rows. Take "
                "values[start:stop] first, or values[:] for all."
            )
        start, stop, _ = rows.indices(self.shape[0])
        if (start, stop) == (0, 1):
            return self._first.copy()
        with self._lock:
            return self._read(start, max(start, stop))

    def _read(self, start: int, stop: int) -> Host:
        values, row = np.empty((stop - start, self.shape[1]), self.dtype), start
        while row < stop:
            self._move_to(row)
            part = self._block[row - self._start : stop - self._start]
            values[row - start : row - start + len(part)] = part
            row += len(part)
        return values

    def _move_to(self, row: int) -> None:
        """Until the block at hand holds this row."""
        end = self._start + len(self._block)
        if self._start <= row < end:
            return
        is_far = self._source.group_start(self.file_row(row)) > self.file_row(end)
        blocks, self._blocks = self._blocks, None  # after an error, the reading starts anew
        if blocks is None or row < self._start or is_far:
            sheets = self._source.sheets(self._batches.item_columns, self.file_row(row))
            blocks, end = map(self._batches.values, self._batches.subjects_in(sheets)), row
        while end <= row:
            self._block, self._start = next(blocks), end
            end += len(self._block)
        self._blocks = blocks if end < self.shape[0] else None

    def __reduce__(self) -> tuple[Any, ...]:
        return ParquetRows, (self._source, self._batches, self.dtype)  # without the open file

    def __repr__(self) -> str:
        return f"ParquetRows(shape={self.shape}, dtype={self.dtype})"
