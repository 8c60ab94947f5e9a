"""A table of any length in brief, from which its items and their scales are decided once.

The digest is a sheet with an even sample of the rows. Above them stand made-up rows, in which each
column has the cells that a sample could miss: the first of each distinct value while there are
few, the first gap, fraction and missing code, and the least and the greatest number.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from . import roles
from .records import Sheet
from .repeats import Repeats

_LEAST_SAMPLE = 1024  # rows; else about as many as the first piece has
_MOST_NUMBERS, _MOST_TEXTS = 64, 1024  # distinct cells, beyond which a column's are not kept


class Digest(NamedTuple):
    """The brief sheet, and which of the file's rows are subjects."""

    sheet: Sheet
    skipped: Host  # the rows before `stop` that are not
    stop: int


def digest(sheets: Iterable[Sheet], missing: Sequence[float]) -> Digest:
    """From one pass over the tidied pieces. The `missing` codes are no extremes."""
    sample, skipped, stop = _Sample(), [], 0
    for number, sheet in enumerate(sheets):
        frame = sheet.frame
        if number == 0:
            rare, keys = _RareCells(frame.columns, missing), _Keys(frame.columns)
        for part in (sample, rare, keys):
            part.add(frame)
        span = pd.RangeIndex(stop, stop := int(frame.index[-1]) + 1)
        skipped.append(span.difference(frame.index).to_numpy())

    rows, locate = sample.rows(), sheet.where
    made_up, origins = rare.as_rows(rows)

    def where(row: int, name: str) -> str:
        return locate(int(origins[name][row]) if row < 0 else row, name)

    cells = pd.concat([made_up, rows])
    brief = dataclasses.replace(
        sheet,
        frame=cells,
        where=where,
        spelled=None if sheet.spelled is None else lambda name: cells[name],
        aside=dict.fromkeys(rare.counting_up(), roles.ROW_NUMBERS) | sheet.aside,
        keys=roles.identifiers(rows, keys.repeated()),
        n_made_up=len(made_up),
    )
    return Digest(brief, np.concatenate(skipped), stop)


class _Sample:
    """One row from each run of `step` rows, where the step doubles as the rows come.

    The row is chosen by a hash of its position, so that no period in the table can bias it.
    """

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []
        self._positions: list[Host] = []
        self._n_rows = self._n_doublings = self._most = 0

    def add(self, frame: pd.DataFrame) -> None:
        self._most = self._most or max(2 * _LEAST_SAMPLE, len(frame))
        positions = np.arange(self._n_rows, self._n_rows + len(frame))
        self._n_rows += len(frame)
        while self._n_rows >> self._n_doublings > self._most:
            self._n_doublings += 1
            if self._parts:
                rows, held = self.rows(), np.concatenate(self._positions)
                self._parts, self._positions = [], []
                self._keep(rows, held)
        self._keep(frame, positions)

    def _keep(self, frame: pd.DataFrame, positions: Host) -> None:
        kept = np.arange(len(positions))
        for level in range(self._n_doublings):  # of each pair of runs, one goes on
            run = positions[kept] >> level
            kept = kept[(pd.util.hash_array((run >> 1) + level) & 1) == (run & 1)]
        if len(kept):
            self._parts.append(frame.take(kept))
            self._positions.append(positions[kept])

    def rows(self) -> pd.DataFrame:
        return pd.concat(self._parts)


class _Keys:
    """Which of the columns that may be identifiers hold a value twice."""

    def __init__(self, names: pd.Index) -> None:
        self._names = roles.possible_identifiers(names.tolist())
        self._unique = {name: Repeats() for name in self._names}

    def add(self, frame: pd.DataFrame) -> None:
        for name in list(self._unique):
            column = frame[name].dropna()
            if len(column) and not roles.all_differ(column):
                del self._unique[name]
            else:
                self._unique[name].add(column)

    def repeated(self) -> set[str]:
        return set(self._names) - {name for name, one in self._unique.items() if not one.found()}


class _RareCells:
    """Each column's cells that decide how it is read, as slices that keep their rows' numbers."""

    def __init__(self, names: pd.Index, missing: Sequence[float]) -> None:
        self._names, self._missing = names, missing
        self._distinct = {j: pd.Index([], object) for j in range(len(names))}  # while few
        self._firsts: list[list[pd.Series]] = [[] for _ in names]
        self._has_code = {code: np.zeros(len(names), bool) for code in missing}
        self._has_fraction = np.zeros(len(names), bool)
        self._has_gap = np.zeros(len(names), bool)
        # For the least and the greatest number of each column: its value and its cell.
        self._ends = np.full((2, len(names)), np.nan)
        self._end_cells: list[dict[int, pd.Series]] = [{}, {}]
        self._is_wide = np.zeros(len(names), bool)  # whether float32 would round a number
        self._counts_up = np.ones(len(names), bool)
        self._last = np.full(len(names), np.nan)

    def add(self, frame: pd.DataFrame) -> None:
        is_numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
        for j in list(self._distinct):
            self._add_distinct(j, frame.iloc[:, j], _MOST_NUMBERS if is_numeric[j] else _MOST_TEXTS)
        gaps = frame.isna().to_numpy()
        self._add_first(frame, np.arange(len(self._names)), gaps, self._has_gap)
        self._counts_up &= is_numeric
        if is_numeric.any():
            self._add_numbers(frame, np.flatnonzero(is_numeric))

    def _add_first(self, frame: pd.DataFrame, columns: Host, marked: Host, done: Host) -> None:
        """The first marked cell of each column that has had none."""
        for at in np.flatnonzero(marked.any(axis=0) & ~done[columns]).tolist():
            j = int(columns[at])
            self._firsts[j].append(frame.iloc[:, j].take([marked[:, at].argmax()]))
            done[j] = True

    def _add_distinct(self, j: int, column: pd.Series, most: int) -> None:
        try:
            values = pd.Index(column.unique()).dropna()
            new = values[:0] if len(values) > most else values[~values.isin(self._distinct[j])]
        except TypeError:  # lists and other nested values, as Parquet has
            del self._distinct[j]
            return
        if max(len(values), len(self._distinct[j]) + len(new)) > most:
            del self._distinct[j]
        elif len(new):
            self._distinct[j] = self._distinct[j].append(new.astype(object))
            self._firsts[j].append(column[column.isin(new)].drop_duplicates())

    def _add_numbers(self, frame: pd.DataFrame, columns: Host) -> None:
        values = frame.iloc[:, columns].to_numpy()
        for code, is_seen in self._has_code.items():
            self._add_first(frame, columns, values == code, is_seen)
        if values.dtype.kind == "f":
            self._add_first(frame, columns, np.trunc(values) < values, self._has_fraction)
        if self._missing:
            values = np.where(np.isin(values, self._missing), np.nan, values)
        for end, extreme in enumerate((np.fmin, np.fmax)):
            found, known = extreme.reduce(values), self._ends[end, columns]
            is_new = (extreme(found, known) != known) & ~np.isnan(found)
            rows = (values[:, is_new] == found[is_new]).argmax(axis=0)
            self._ends[end, columns[is_new]] = found[is_new]
            for j, row in zip(columns[is_new].tolist(), rows.tolist(), strict=True):
                self._end_cells[end][j] = frame.iloc[:, j].take([row])
        if not np.can_cast(values.dtype, np.float32):
            with np.errstate(over="ignore"):
                rounded = (values.astype(np.float32) != values) & ~np.isnan(values)
            self._add_first(frame, columns, rounded, self._is_wide)
        if (counting := self._counts_up[columns]).any():
            own, at = values[:, counting].astype(float), columns[counting]
            before = np.where(np.isnan(self._last[at]), own[0] - 1, self._last[at])
            with np.errstate(invalid="ignore"):
                self._counts_up[at] = (np.diff(own, axis=0, prepend=before[None]) == 1).all(axis=0)
            self._last[at] = own[-1]

    def counting_up(self) -> list[str]:
        """The columns that rise by one from row to row."""
        is_long = self._ends[1] >= self._ends[0] + roles.LEAST_COUNTED - 1
        return self._names[self._counts_up & is_long].tolist()

    def as_rows(self, sample: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, pd.Index]]:
        """The cells side by side under negative row numbers, and the real rows of each column.

        A column with fewer than others is filled up from the sample.
        """
        cells = {name: self._cells(j, sample[name]) for j, name in enumerate(self._names)}
        height = max(map(len, cells.values()))
        for name, own in cells.items():
            filling = sample[name].take(np.arange(height - len(own)) % len(sample))
            cells[name] = pd.concat([own, filling])
        index = pd.RangeIndex(-height, 0)
        frame = pd.DataFrame({name: own.set_axis(index) for name, own in cells.items()})
        return frame, {name: own.index for name, own in cells.items()}

    def _cells(self, j: int, sampled: pd.Series) -> pd.Series:
        ends = [cells[j] for cells in self._end_cells if j in cells]
        return pd.concat([sampled.iloc[:1], *self._firsts[j], *ends]).sort_index(kind="stable")
