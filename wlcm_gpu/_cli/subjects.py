"""What the commands need to know of a table's subjects, wherever its values are stored."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError, listing
from .._core.place import is_sparse

if TYPE_CHECKING:
    from .._io import ResponseTable
    from .._model.job import Absent

_BLOCK = 2**22  # values
_HELD = 2**26  # values of a store that are worth loading
_NAMED = 8  # subjects in a warning


def _height(values: Any) -> int:
    """The rows of a block."""
    n_rows, n_items = values.shape
    return max(1, _BLOCK // max(1, values.nnz // n_rows if is_sparse(values) else n_items))


def _blocks(values: Any) -> Iterator[Any]:
    step = _height(values)
    return (values[start : start + step] for start in range(0, values.shape[0], step))


def is_dense(table: "ResponseTable") -> bool:
    """Or else sparse, in memory or not."""
    return not is_sparse(table.values[0:1])


def absent_option(table: "ResponseTable") -> "Absent | None":
    """For a new fit. Zeros go unsaid, so that earlier releases can load the model."""
    return "missing" if table.absent == "missing" else None


def incomplete_rows(table: "ResponseTable") -> Host:
    """Which rows have a gap."""
    n_rows, n_items = table.values.shape
    if table.absent == "missing":
        found = (np.diff(block.indptr) < n_items for block in _blocks(table.values))
    elif table.values.dtype.kind == "f" and is_dense(table):
        found = (np.isnan(block).any(axis=1) for block in _blocks(table.values))
    else:
        return np.zeros(n_rows, bool)
    return np.concatenate([np.zeros(0, bool), *found])


def blank_rows(table: "ResponseTable") -> Host:
    """Which rows of a dense table have no answer at all."""
    if table.values.dtype.kind != "f" or not is_dense(table):
        return np.zeros(table.values.shape[0], bool)
    return np.concatenate([np.isnan(block).all(axis=1) for block in _blocks(table.values)])


def first_gap(table: "ResponseTable", row: int) -> int:
    """The first item that this subject did not answer."""
    values = table.values[row : row + 1]
    if is_sparse(values):
        return int(np.setdiff1d(np.arange(len(table.items)), values.indices)[0])
    return int(np.isnan(values).argmax())


class _SomeRows:
    """A store with some rows of another, dense or sparse."""

    def __init__(self, store: Any, rows: Host) -> None:
        self._store, self._rows = store, rows
        self.shape, self.dtype = (len(rows), store.shape[1]), store.dtype

    def __getitem__(self, rows: slice) -> Any:
        wanted, step = self._rows[rows], _height(self._store)
        if not len(wanted):
            return self._store[0:0]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted // step)) + 1)
        pieces = [self._store[int(run[0]) : int(run[-1]) + 1][run - run[0]] for run in runs]
        if is_sparse(pieces[0]):
            import scipy.sparse

            return scipy.sparse.vstack(pieces, "csr")
        return np.concatenate(pieces)


def keep_rows(table: "ResponseTable", kept: Host) -> "ResponseTable":
    """The table with some of its subjects. Many rows of a store stay on disk."""
    rows = np.flatnonzero(kept)
    if not len(rows):
        raise InputError("Every subject has a gap. Leave out --drop-incomplete to fit with gaps.")
    values = _SomeRows(table.values, rows)
    is_held = type(table.values) is np.ndarray or is_sparse(table.values)
    return dataclasses.replace(
        table,
        values=values[:] if is_held or len(rows) * len(table.items) <= _HELD else values,
        ids=table.ids[rows],
        other=table.other.iloc[rows].reset_index(drop=True),
        where=lambda row, item: table.where(int(rows[row]), item),
    )


def ranges(table: "ResponseTable") -> tuple[Host, Host]:
    """Each item's least and greatest answer; infinite if it has none, or absent entries are 0."""
    low, high = (np.full(len(table.items), end) for end in (np.inf, -np.inf))
    if table.absent == "missing":
        for block in _blocks(table.values):
            np.fmin.at(low, block.indices, block.data.astype(float))
            np.fmax.at(high, block.indices, block.data.astype(float))
    elif is_dense(table):
        for block in _blocks(table.values):
            low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    return low, high


class Silent:
    """The subjects without any answer, over one batch or several."""

    def __init__(self) -> None:
        self._count, self._key = 0, "row"
        self._first: list[Any] = []

    def add(self, table: "ResponseTable", labels: Host) -> None:
        silent = table.ids[labels < 0]
        self._count, self._key = self._count + len(silent), table.id_name or "row"
        self._first += silent[: _NAMED - len(self._first)].tolist()

    def warning(self) -> str | None:
        """It names them as labels.csv does."""
        if not self._count:
            return None
        more = f" and {self._count - _NAMED:,} more" if self._count > _NAMED else ""
        return (
            f"{self._count:,} subject(s) have no answers and get the label -1: "
            f"{self._key} {listing(self._first)}{more}."
        )


def without_answers(table: "ResponseTable", labels: Host) -> str | None:
    """The warning of `Silent`, for a whole table."""
    silent = Silent()
    silent.add(table, labels)
    return silent.warning()
