"""The subjects of a table of any length, a batch at a time.

A first pass makes the digest, which is read as any small table is. That settles the items, their
scales and the identifiers, and raises most errors. Every batch is then read just so.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from .._core.arrays import Host
from . import layouts, ticks
from .body import widened
from .codes import is_sas_zero
from .columns import Converter, as_matrix
from .digest import digest
from .repeats import Repeats
from .request import Request
from .selection import by_other_names
from .sheets import from_sheet, locator, warn_of_repeats
from .spelling import decimal_evidence, plain
from .table import ResponseTable, Sheet, Source
from .tidying import tidied


class Batches:
    """Iterating gives a `ResponseTable` for each piece of the source."""

    def __init__(self, source: Source, request: Request) -> None:
        request.check_absent_applies(is_sparse=False)
        self._source, self._request = source, request
        sheets = tidied(source.sheets())
        if request.wishes.items is None:
            sheets = _unless_long(sheets)
        brief, self.skipped, self.stop = digest(sheets, request.missing.numbers)
        table, sampled = from_sheet(brief, request), slice(brief.n_made_up, None)
        self.sample = dataclasses.replace(
            table,
            values=table.values[sampled],
            ids=table.ids[sampled],
            other=table.other.iloc[sampled].reset_index(drop=True),
            where=lambda row, item: table.where(row + brief.n_made_up, item),
        )
        named = by_other_names(brief, request.wishes.items)
        self._decimals = {
            name: brief.decimal or _decimal_of(named.frame[name])
            for name in table.items
            if name in named.frame and named.frame[name].dtype.kind == "O"
        }

    @property
    def item_columns(self) -> list[str]:
        """The source's columns that the items come from."""
        return [*self.sample.items, *self.sample.ticks]

    def __iter__(self) -> Iterator[ResponseTable]:
        return self.with_other([])

    def with_other(self, names: list[str]) -> Iterator[ResponseTable]:
        """The batches, with these columns as their `other`."""
        key, repeats = self.sample.id_name, Repeats()
        for sheet in self._sheets([*self.item_columns, *names, *([key] if key else [])]):
            rows = sheet.frame.index
            if key is not None:
                ids = sheet.text(key)
                repeats.add(ids[ids != ""])
            yield dataclasses.replace(
                self.sample,
                values=self.values(sheet),
                ids=rows.to_numpy() + 1 if key is None else ids.to_numpy(),
                other=widened(sheet.frame[names].reset_index(drop=True)),
                where=locator(sheet.where, rows, self.sample.items),
            )
        if key is not None and (repeated := repeats.found()):
            sheet = next(one for one in self._sheets([key]) if repeated.first in one.frame.index)
            first = sheet.text(key).loc[repeated.first]
            warn_of_repeats(repeated.n_rows, first, sheet.where(repeated.first, key))

    def _sheets(self, columns: Collection[str]) -> Iterator[Sheet]:
        return self.subjects_in(self._source.sheets(columns))

    def subjects_in(self, sheets: Iterable[Sheet]) -> Iterator[Sheet]:
        """The source's sheets without the rows that the first pass skipped."""
        for sheet in sheets:
            rows = sheet.frame.index
            first, last = np.searchsorted(self.skipped, [rows[0], rows[-1] + 1])
            if first < last or rows[-1] >= self.stop:
                kept = ~rows.isin(self.skipped[first:last]) & (rows < self.stop)
                sheet = dataclasses.replace(sheet, frame=sheet.frame[kept])
            if len(sheet.frame):
                yield by_other_names(sheet, self._request.wishes.items)

    def values(self, sheet: Sheet) -> Host:
        """(n, J): the answers in one of those sheets."""
        table, missing = self.sample, self._request.missing
        sheet = dataclasses.replace(sheet, notes=[])
        if table.ticks:
            sheet, _ = ticks.split(sheet, table.ticks, missing.words)
        values = None if any(table.scales.values()) else self._plain_numbers(sheet)
        if values is None:
            values = as_matrix(self._converted(sheet))
        return values.astype(np.promote_types(values.dtype, table.values.dtype), copy=False)

    def _plain_numbers(self, sheet: Sheet) -> Host | None:
        """All items in one step, unless some cell needs the `Converter`."""
        frame, codes = sheet.frame[self.sample.items], self._request.missing.numbers
        if any(dtype.kind not in "iuf" for dtype in set(frame.dtypes)):
            return None
        given = frame.to_numpy()
        if np.isinf(given).any() or (given.dtype == np.float64 and is_sas_zero(given).any()):
            return None
        if codes:
            given = np.where(np.isin(given, codes), np.nan, given)
        with np.errstate(over="ignore"):
            values = given.astype(self.sample.values.dtype, order="C")
        is_exact = np.can_cast(given.dtype, values.dtype)
        return values if is_exact or np.array_equal(values, given, equal_nan=True) else None

    def _converted(self, sheet: Sheet) -> list[Host]:
        table, numbers = self.sample, dict[str, Host]()
        for mark, run in itertools.groupby(table.items, self._decimals.get):
            names = list(run)
            scales = {name: table.scales.get(name, {}) for name in names}
            marked = dataclasses.replace(sheet, decimal=mark or sheet.decimal)
            converter = Converter(marked, self._request.missing, scales, unordered=False)
            converter.convert(names, set(names))
            numbers |= converter.numbers
        return [numbers[name] for name in table.items]


def _unless_long(sheets: Iterator[Sheet]) -> Iterator[Sheet]:
    for number, sheet in enumerate(sheets):
        if number == 0:
            layouts.refuse_if_long(sheet)
        yield sheet


def _decimal_of(column: pd.Series) -> str | None:
    """The mark that a column of text shows, which a single batch might not."""
    return decimal_evidence({plain(cell) for cell in column.tolist() if isinstance(cell, str)})[0]
