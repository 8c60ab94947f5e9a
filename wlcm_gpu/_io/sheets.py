"""From a sheet with a row for each subject to a `ResponseTable`: parse, describe, apply."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from . import layouts, roles
from .cells import ParsedSheet
from .columns import applying, given, record
from .columns.applying import Item
from .columns.categories import without_categories
from .columns.description import Column, Description
from .columns.doubts import Doubts, explain, off_the_levels
from .columns.guessing import guess
from .records import Sheet
from .request import Request
from .selection import Selection, select_columns
from .spelling import plain
from .table import ResponseTable


def from_sheet(sheet: Sheet, request: Request, doubts: Doubts) -> ResponseTable:
    """The caller warns of the `doubts`."""
    selection = _select(sheet, request)
    parsed = ParsedSheet(selection.sheet)
    draft = guess(parsed, selection, request, doubts)
    used = draft
    if not request.takes_nominal:
        used = without_categories(parsed, draft, _named(request, list(draft)), doubts)
    _check_has_items(used, selection, request, doubts)
    check_cells(parsed, used.with_role("item"), request, doubts)
    return dataclasses.replace(_applied(parsed, used), columns=draft)


def _select(sheet: Sheet, request: Request) -> Selection:
    given.check_names(request, [*sheet.frame.columns, *sheet.lists])
    guesses_key = request.users_columns is None
    try:
        return select_columns(
            sheet, request.wanted, request.columns, request.scales.by_item, guesses_key
        )
    except InputError:
        if request.for_a_fit and request.layout == "wide":
            layouts.refuse_if_items_are_cells(sheet, request.wanted.items)
        raise


def _named(request: Request, names: list[str]) -> set[str]:
    """The columns that a flag asks for."""
    wishes = request.wishes
    return roles.mentioned(wishes.items, names) | roles.mentioned(wishes.include, names)


def _check_has_items(
    description: Description, selection: Selection, request: Request, doubts: Doubts
) -> None:
    if not description.with_role("item"):
        reasons = [f"{name} ({column.reason})" for name, column in description.items()]
        problem = (
            f"No column holds answers: {listing(reasons)}. Name the items with items=, or check "
            "separator=, header_line= and layout=."
        )
        if not request.is_draft:
            raise InputError(problem)
        doubts.add(problem)
    first = selection.sheet.frame.columns[0]
    is_guessed = selection.sheet.key is None and request.columns is None
    if is_guessed and roles.ITEM_KEY.fullmatch(plain(first)) and description[first].role != "item":
        doubts.add(
            f"The first column is {first!r}. If the rows are items, pass layout='items-in-rows'."
        )


def check_cells(
    parsed: ParsedSheet, items: Sequence[Column], request: Request, doubts: Doubts
) -> None:
    """Every cell of an item must be an answer, or a code for none."""
    if not (odd := applying.odd_cells(parsed, items)):
        return
    if request.columns is not None and (lines := [c for c in items if c.name in odd and c.line]):
        problem, remedy = off_the_levels(parsed, odd, lines, request.columns.source), ""
    else:
        are_scaled = all(plain(name) in request.scales.by_item for name in odd)
        has_levels = request.for_a_fit or are_scaled or all(o.are_numbers for o in odd.values())
        problem = explain(parsed, odd, has_levels, [c.name for c in items if c.kind != "ticks"])
        remedy = doubts.remedy
    if not request.is_draft:
        raise InputError(f"{problem} {remedy}".strip())
    doubts.add(problem)


def _applied(parsed: ParsedSheet, description: Description) -> ResponseTable:
    sheet, columns, key = parsed.sheet, description.with_role("item"), description.name_of("id")
    frame = sheet.frame
    items = applying.items_of(parsed, columns)
    record.put_on_record(parsed, columns)
    left_out = {n: description[n].reason for n in frame if n in description}
    left_out = {name: why for name, why in left_out.items() if description[name].role != "item"}
    single = [column for column in columns if column.kind != "ticks"]
    scales = {c.name: applying.scale_of(c, sheet.value_labels.get(c.name, {})) for c in single}
    labels = {column.name: applying.value_labels(parsed, column) for column in single}
    return ResponseTable(
        values=_matrix(items, len(frame)),
        items=[item.name for item in items],
        ids=frame.index.to_numpy() + 1 if key is None else _ids(sheet, key),
        id_name=key,
        other=applying.other_columns(parsed, description, [n for n in left_out if n != key]),
        left_out=left_out,
        scales={name: scale for name, scale in scales.items() if scale},
        notes=sheet.notes,
        named=sheet.named,
        where=locator(sheet.where, frame.index, [item.column.name for item in items]),
        labels=sheet.labels,
        value_labels=sheet.value_labels | {name: own for name, own in labels.items() if own},
        nominal=[column.name for column in columns if column.kind == "nominal"],
        ticks={column.name: list(column.levels) for column in columns if column.kind == "ticks"},
        lists={name: len(elements) for name, elements in sheet.lists.items()},
        id_dtype=None if key is None else sheet.whole_dtype(key),
        decimal=sheet.decimal,
        kinds=tuple("binary" if i.column.kind == "ticks" else i.column.kind for i in items),
    )


def _matrix(items: Sequence[Item], n_rows: int) -> Host:
    """A draft may have no item."""
    return applying.as_matrix([item.numbers for item in items]) if items else np.empty((n_rows, 0))


def locator(
    where: Callable[[int, str], str], rows: pd.Index, columns: list[str]
) -> Callable[[int, int], str]:
    """A sheet's `where`, for the positions in a matrix that comes from these rows and columns."""
    return lambda row, item: where(int(rows[row]), columns[item])


def _ids(sheet: Sheet, key: str) -> Any:
    ids = sheet.text(key)
    is_digest = sheet.keys is not None  # its batches count the repeats
    if not is_digest and len(repeated := ids[ids.duplicated() & (ids != "")]):
        where = sheet.where(int(repeated.index[0]), key)
        warn_of_repeats(len(repeated), repeated.iloc[0], where)
    return ids.to_numpy()


def warn_of_repeats(count: int, first: str, where: str) -> None:
    """About identifiers that an earlier row has."""
    warn(
        f"{count:,} identifier(s) repeat, first {first!r} at {where}. Each row was read as a "
        "subject; pass layout='long' if each is one answer."
    )
