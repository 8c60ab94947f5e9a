"""The subjects of a table of any length, a batch at a time.

A first pass makes the digest, which is read as any small table is. That settles the description
of its columns, and raises most errors. The description is then applied to every batch.
"""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from .._core.arrays import Host
from . import layouts
from .cells import ParsedSheet
from .codes import is_sas_zero
from .columns import applying
from .columns.converting import Coding
from .columns.description import Column
from .columns.doubts import Doubts
from .digest import digest
from .records import Sheet, Source
from .repeats import Repeats
from .request import Request
from .selection import by_other_names
from .sheets import check_cells, from_sheet, locator, warn_of_repeats
from .spelling import decimal_evidence, plain
from .table import ResponseTable
from .tidying import tidied


class Batches:
    """Iterating gives a `ResponseTable` for each piece of the source."""

    def __init__(self, source: Source, request: Request, doubts: Doubts) -> None:
        request.check_absent_applies(is_sparse=False)
        self._source, self._request, self._doubts = source, request, doubts
        sheets = tidied(source.sheets())
        if request.wanted.items is None:
            sheets = _unless_long(sheets)
        brief, self.skipped, self.stop = digest(sheets, request.missing.numbers)
        table, sampled = from_sheet(brief, request, doubts), slice(brief.n_made_up, None)
        self.sample = dataclasses.replace(
            table,
            values=table.values[sampled],
            ids=table.ids[sampled],
            other=table.other.iloc[sampled].reset_index(drop=True),
            where=lambda row, item: table.where(row + brief.n_made_up, item),
        )
        named = by_other_names(brief, request.wanted.items)
        self._decimals = {
            name: brief.decimal or _decimal_of(column)
            for name, column in named.frame.items()
            if column.dtype.kind == "O" and name in table.columns
        }
        self._items = [c for c in table.columns.with_role("item") if c.name not in table.left_out]
        self._coding = _shared_coding(self._items)

    @property
    def item_columns(self) -> list[str]:
        """The source's columns that the items come from."""
        return [column.name for column in self._items]

    def __iter__(self) -> Iterator[ResponseTable]:
        return self.with_other([])

    def with_other(self, names: list[str]) -> Iterator[ResponseTable]:
        """The batches, with these columns as their `other`."""
        key, repeats = self.sample.id_name, Repeats()
        origins = [c.name for c in self._items for _ in (c.levels if c.kind == "ticks" else [c])]
        for sheet in self._sheets([*self.item_columns, *names, *([key] if key else [])]):
            rows = sheet.frame.index
            if key is not None:
                ids = sheet.text(key)
                repeats.add(ids[ids != ""])
            yield dataclasses.replace(
                self.sample,
                values=self.values(sheet),
                ids=rows.to_numpy() + 1 if key is None else ids.to_numpy(),
                other=applying.other_columns(self._parsed(sheet), self.sample.columns, names),
                where=locator(sheet.where, rows, origins),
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
                yield by_other_names(sheet, self._request.wanted.items)

    def _parsed(self, sheet: Sheet) -> ParsedSheet:
        return ParsedSheet(dataclasses.replace(sheet, notes=[]), self._decimals)

    def values(self, sheet: Sheet) -> Host:
        """(n, J): the answers in one of those sheets."""
        if (values := self._plain_numbers(sheet)) is None:
            parsed = self._parsed(sheet)
            # The digest has shown that no number lies off its levels; but it may lack a word.
            worded = [c for c in self._items if sheet.frame[c.name].dtype.kind not in "biuf"]
            check_cells(parsed, worded, self._request, self._doubts)
            items = applying.items_of(parsed, self._items)
            values = applying.as_matrix([item.numbers for item in items])
        return values.astype(np.promote_types(values.dtype, self.sample.values.dtype), copy=False)

    def _plain_numbers(self, sheet: Sheet) -> Host | None:
        """All items in one step, if they are numbers that are coded alike."""
        frame = sheet.frame[self.item_columns]
        if self._coding is None or any(dtype.kind not in "iuf" for dtype in set(frame.dtypes)):
            return None
        given = self._coding.recoded(frame.to_numpy())
        if np.isinf(given).any() or (given.dtype == np.float64 and is_sas_zero(given).any()):
            return None
        with np.errstate(over="ignore"):
            values = given.astype(self.sample.values.dtype, order="C")
        is_exact = np.can_cast(given.dtype, values.dtype)
        return values if is_exact or np.array_equal(values, given, equal_nan=True) else None


def _shared_coding(items: Sequence[Column]) -> Coding | None:
    """The one that serves all these, if they only have the same missing codes."""
    is_plain = not any(column.recodes or column.kind == "ticks" for column in items)
    is_shared = len({column.missing for column in items}) == 1
    return Coding(items[0]) if is_plain and is_shared else None


def _unless_long(sheets: Iterator[Sheet]) -> Iterator[Sheet]:
    for number, sheet in enumerate(sheets):
        if number == 0:
            layouts.refuse_if_long(sheet)
        yield sheet


def _decimal_of(column: pd.Series) -> str | None:
    """The mark that a column of text shows, which a single batch might not."""
    return decimal_evidence({plain(cell) for cell in column.tolist() if isinstance(cell, str)})[0]
