"""From a sheet with a row for each subject to a `ResponseTable`."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from .._core.errors import InputError, listing, warn
from . import background, layouts, roles
from .body import widened
from .columns import Converter, as_matrix
from .request import Request
from .review import review
from .selection import select_columns
from .spelling import plain
from .table import ResponseTable, Sheet


def from_sheet(sheet: Sheet, request: Request) -> ResponseTable:
    """Choose the items, and turn their cells into numbers."""
    try:
        selection = select_columns(sheet, request.wishes, request.missing, request.item_scales)
    except InputError:
        if request.for_a_fit and request.layout == "wide":
            layouts.refuse_if_items_are_cells(sheet, request.wishes.items)
        raise
    converter = Converter(selection.sheet, request.missing, request.scale, request.unordered)
    sheet, left_out = selection.sheet, dict(selection.left_out)
    frame, names = sheet.frame, sheet.frame.columns.tolist()
    key = next((name for name, reason in left_out.items() if reason == "identifier"), None)
    converter.convert(selection.candidates, selection.required)
    left_out |= converter.left_out
    numbers = {
        name: converter.numbers[name] for name in selection.candidates if name not in left_out
    }
    if selection.is_automatic:
        aside = background.not_questions(numbers, sheet.labels, sheet.n_made_up)
        left_out |= {name: why for name, why in aside.items() if name not in selection.required}
        _advise(left_out, sheet.notes)
    taken = [name for name in numbers if name not in left_out]
    if not taken:
        reasons = [f"{name} ({reason})" for name, reason in left_out.items()]
        raise InputError(
            f"No column holds answers: {listing(reasons)}. Name the items with items=, or check "
            "separator=, header_line= and layout=."
        )
    if roles.ITEM_KEY.fullmatch(plain(names[0])) and names[0] in left_out and sheet.key is None:
        warn(
            f"The first column is {names[0]!r}. If the rows are items, pass layout='items-in-rows'."
        )
    values = as_matrix([numbers[name] for name in taken])
    review(values, taken, converter.scales, sheet.n_made_up)
    blank = [n for n in left_out if n.startswith("Unnamed: ") and frame[n].isna().all()]
    left_out = {name: left_out[name] for name in names if name in left_out and name not in blank}
    return ResponseTable(
        values=values,
        items=taken,
        ids=frame.index.to_numpy() + 1 if key is None else _ids(sheet, key),
        id_name=key,
        other=widened(frame[[name for name in left_out if name != key]].reset_index(drop=True)),
        left_out=left_out,
        scales={name: scale for name, scale in converter.scales.items() if name not in left_out},
        notes=sheet.notes,
        named=sheet.named,
        where=locator(sheet.where, frame.index, taken),
        labels=sheet.labels,
        value_labels={
            n: one
            for n, one in converter.value_labels.items()
            if n not in left_out or n in sheet.value_labels
        },
        nominal=[name for name in converter.nominal if name not in left_out],
        ticks=selection.ticks,
        lists={name: len(elements) for name, elements in sheet.lists.items()},
        id_dtype=None if key is None else sheet.whole_dtype(key),
    )


def _advise(left_out: dict[str, str], notes: list[str]) -> None:
    """Say what to do about the columns that were set aside by a guess."""

    def those(*reasons: str) -> list[str]:
        return [name for name, reason in left_out.items() if reason in reasons]

    if guessed := those(*background.REASONS):
        notes.append(f"To take such a column as an item, name it: include={guessed[0]!r}.")
    for name in those(background.WEIGHT)[:1]:
        notes.append(f"To weight the subjects by it, use weights={name!r} in the fit.")
    if swamping := those(background.TIMING, background.OFF_SCALE):
        warn(
            f"Left out {listing(swamping)}, which would swamp the ratings. To keep such a column, "
            f"pass include={swamping[0]!r}."
        )


def locator(
    where: Callable[[int, str], str], rows: pd.Index, items: list[str]
) -> Callable[[int, int], str]:
    """A sheet's `where`, for the positions in a matrix of these rows and items."""
    return lambda row, item: where(int(rows[row]), items[item])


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
