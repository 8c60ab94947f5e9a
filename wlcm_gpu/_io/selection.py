"""Which of a sheet's columns to read as items, by the user's wishes and by their names."""

import dataclasses
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from . import roles, ticks
from .background import BOOKKEEPING
from .columns.description import Description
from .records import Sheet, as_text
from .spelling import plain

_HEAD = 2000  # rows by which a column is known for one of joined options
IDENTIFIER, JOINED, NOT_ASKED = "identifier", "several options in a cell", "not asked for"
OF_THE_SUBJECT = "the same in all of a subject's rows"


class Wishes(NamedTuple):
    """The arguments that name columns."""

    items: Any = None
    exclude: Any = None
    include: Any = None
    ticks: Any = None
    id_column: str | None = None
    usual_id: str | None = None  # the identifiers, if the file has this column and none is named
    weights: str | None = None


class Selection(NamedTuple):
    """The columns before their cells are read."""

    sheet: Sheet  # under the names that the wishes use
    candidates: list[str]
    required: set[str]
    left_out: dict[str, str]  # with the reason
    key: str | None  # the identifiers
    ticks: dict[str, Sequence[str] | None]  # the candidates to split, with any given options
    is_automatic: bool


def select_columns(
    sheet: Sheet,
    wishes: Wishes,
    given: Description | None,
    scaled: Container[str],
    guesses_key: bool,
) -> Selection:
    """Nothing is guessed of the columns that are `given`, or whose `plain` names are `scaled`."""
    sheet = by_other_names(sheet, wishes.items)
    names = sheet.frame.columns.tolist()
    stated = {} if given is None else roles.by_their_names(given, names)
    options: dict[str, Sequence[str] | None] = {}
    if isinstance(wishes.ticks, Mapping):
        options = {roles.find_column(name, names): one for name, one in wishes.ticks.items()}
        wishes = wishes._replace(ticks=None)
    # Given options may be named as if they were columns.
    boxes = {f"{name}: {one}": (name, one) for name, own in options.items() for one in own or ()}

    def named(option: str) -> list[str]:
        wish = getattr(wishes, option)
        if wish is None or (option != "items" and not wish):
            return []
        found = roles.select(wish, [*names, *sheet.lists, *boxes], option)
        return list(dict.fromkeys(one for name in found for one in sheet.lists.get(name, [name])))

    asked, included, excluded = named("items"), named("include"), named("exclude")
    options = _chosen_options(options, boxes, asked, excluded)
    asked = [boxes[name][0] if name in boxes else name for name in asked]
    if not asked:  # a list column that nobody named was opened as the obvious choice
        asked = [
            name for one in sheet.lists.values() if set(one).isdisjoint(included) for name in one
        ]
    to_split = named("ticks")
    wanted = list(dict.fromkeys([*asked, *(n for n in included if n not in boxes), *to_split]))
    keys = _keys(sheet, wishes, set(wanted), guesses_key)
    left_out = dict.fromkeys(keys, IDENTIFIER)
    left_out = _set_aside(sheet, bool(asked), set(wanted), set(excluded)) | left_out
    options |= {name: options.get(name) for name in to_split}
    for name in wanted if asked else names:
        if name in left_out or name in options:
            continue
        if (column := stated.get(name)) and column.kind == "ticks":
            options[name] = list(column.levels)
        elif not column and plain(name) not in scaled and _is_joined(sheet, name):
            if name in wanted:
                options[name] = None
            else:
                left_out[name] = JOINED
    return Selection(
        sheet=sheet,
        candidates=[name for name in (wanted if asked else names) if name not in left_out],
        required=set(wanted),
        left_out=left_out,
        key=next(iter(keys), None),
        ticks={name: own for name, own in options.items() if name not in left_out},
        is_automatic=not asked,
    )


def _chosen_options(
    options: Mapping[str, Sequence[str] | None],
    boxes: Mapping[str, tuple[str, str]],
    asked: list[str],
    excluded: list[str],
) -> dict[str, Sequence[str] | None]:
    """Of each column's given options, those that were asked for, or else all."""
    chosen: dict[str, Sequence[str] | None] = {}
    for name, given in options.items():
        own = [boxes[item][1] for item in asked if item in boxes and boxes[item][0] == name]
        chosen[name] = [one for one in own or given or () if f"{name}: {one}" not in excluded]
    return chosen


def by_other_names(sheet: Sheet, items: Any) -> Sheet:
    """A list of items, such as a saved model's, may go by another row of the header."""
    names = sheet.frame.columns
    if isinstance(items, list) and not set(items) <= set(names):
        for row in sheet.aliases:
            if set(items) <= set(row) and len(set(row)) == len(row) == len(names):
                return _renamed(sheet, dict(zip(row, names, strict=True)))
    return sheet


def _renamed(sheet: Sheet, former: dict[str, str]) -> Sheet:
    keys = sheet.keys
    return dataclasses.replace(
        sheet,
        frame=sheet.frame.set_axis(list(former), axis=1),
        where=lambda row, name: sheet.where(row, former[name]),
        spelled=lambda name: sheet.text(former[name]),
        keys=keys and [name for key in keys for name in former if former[name] == key],
    )


def _keys(sheet: Sheet, wishes: Wishes, wanted: set[str], guesses: bool) -> list[str]:
    """The columns of identifiers. The first is the one to use."""
    names, id_column = sheet.frame.columns.tolist(), wishes.id_column
    if id_column is None and wishes.usual_id in set(names) - wanted:
        id_column = wishes.usual_id
    keys = [sheet.key] if sheet.key else sheet.keys if guesses else []
    keys = [
        k for k in (roles.identifiers(sheet.frame) if keys is None else keys) if k not in wanted
    ]
    return keys if id_column is None else [roles.find_column(id_column, names), *keys]


def _set_aside(
    sheet: Sheet, only_wanted: bool, wanted: set[str], excluded: set[str]
) -> dict[str, str]:
    """The columns that are no items whatever they hold."""
    left_out, bookkeeping = {}, set() if only_wanted else roles.bookkeeping(sheet.frame)
    for name in sheet.frame.columns:
        if name in excluded or (only_wanted and name not in wanted):
            left_out[name] = NOT_ASKED
        elif name in wanted:
            continue
        elif name in sheet.about:
            left_out[name] = OF_THE_SUBJECT
        elif name in bookkeeping:
            left_out[name] = BOOKKEEPING
        elif name in sheet.aside:
            left_out[name] = sheet.aside[name]
        elif roles.holds_group_codes(sheet.frame[name]):
            left_out[name] = roles.GROUP_CODES
    return left_out


def _is_joined(sheet: Sheet, name: str) -> bool:
    column = sheet.frame[name]
    if name in sheet.listed or column.dtype.kind != "O":
        return name in sheet.listed
    cells = as_text(column.head(_HEAD).dropna())
    if not cells.str.contains("[,;|]").any():
        return False
    if cells.str.fullmatch(r"[-+\d.,\s%]*").mean() > 0.5:  # in text, these were judged already
        return sheet.decimal is None and ticks.lists_codes(cells.tolist())
    counts: pd.Series = cells.value_counts()
    return ticks.lists_words(counts.index.tolist(), counts.tolist())
