"""Which of a sheet's columns to read as items, by the user's wishes and by their names."""

import dataclasses
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._core.errors import warn
from . import roles, ticks
from .background import BOOKKEEPING
from .cells import Missing
from .spelling import plain
from .table import Sheet, as_text

_HEAD = 2000  # rows by which a column is known for one of joined options


class Wishes(NamedTuple):
    """The arguments of `read_responses` that name columns."""

    items: Any = None
    exclude: Any = None
    include: Any = None
    ticks: Any = None
    id_column: str | None = None
    usual_id: str | None = (
        None  # the identifiers, if the file has this column and no other is named
    )


class Selection(NamedTuple):
    """The columns before their cells are read."""

    sheet: Sheet  # with joined options split
    candidates: list[str]
    required: set[str]
    left_out: dict[str, str]  # with the reason; identifiers first
    ticks: dict[str, list[str]]
    is_automatic: bool


def select_columns(
    sheet: Sheet, wishes: Wishes, missing: Missing, scaled: Container[str]
) -> Selection:
    """A column whose `plain` name is `scaled` has its own scale, and nothing is guessed of it."""
    sheet, made = by_other_names(sheet, wishes.items), dict[str, dict[str, str]]()
    if isinstance(wishes.ticks, Mapping):  # then `items` may name the options themselves
        names = sheet.frame.columns.tolist()
        known = {roles.find_column(n, names): one for n, one in wishes.ticks.items()}
        sheet, made = ticks.split(sheet, known, missing.words)
        wishes = wishes._replace(ticks=None)
    names = sheet.frame.columns.tolist()

    def named(option: str) -> list[str]:
        given = getattr(wishes, option)
        if given is None or (option != "items" and not given):
            return []
        found = roles.select(given, [*names, *sheet.lists], option)
        return list(dict.fromkeys(one for name in found for one in sheet.lists.get(name, [name])))

    asked, to_split = named("items"), named("ticks")
    included = named("include")
    if not asked:  # a list column that nobody named was opened as the obvious choice
        asked = [
            name for one in sheet.lists.values() if set(one).isdisjoint(included) for name in one
        ]
    wanted = list(dict.fromkeys([*asked, *included, *to_split]))
    id_column = wishes.id_column
    if id_column is None and wishes.usual_id in set(names) - set(wanted):
        id_column = wishes.usual_id
    left_out = _set_aside(sheet, bool(asked), wanted, named("exclude"), id_column)
    candidates = [name for name in (wanted if asked else names) if name not in left_out]
    for name in candidates:
        if name not in to_split and plain(name) not in scaled and _is_joined(sheet, name):
            if name in wanted:
                to_split.append(name)
            else:
                left_out[name] = "several options in a cell"
                _advise_split(sheet, name)
    if to_split:
        sheet, more = ticks.split(sheet, dict.fromkeys(to_split), missing.words)
        made |= more

    def split(columns: list[str]) -> list[str]:
        return [item for name in columns for item in made.get(name, {"": name}).values()]

    candidates = split([name for name in candidates if name not in left_out])
    options = {name: list(one) for name, one in made.items()}
    return Selection(sheet, candidates, set(split(wanted)), left_out, options, not asked)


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


def _set_aside(
    sheet: Sheet, only_wanted: bool, wanted: list[str], excluded: list[str], id_column: str | None
) -> dict[str, str]:
    """The columns that are no items whatever they hold."""
    names, kept, dropped = sheet.frame.columns.tolist(), set(wanted), set(excluded)
    keys = [sheet.key] if sheet.key else sheet.keys
    keys = [k for k in (roles.identifiers(sheet.frame) if keys is None else keys) if k not in kept]
    if id_column is not None:
        keys.insert(0, roles.find_column(id_column, names))
    left_out = dict.fromkeys(keys, "identifier")
    for name in names:
        if name in dropped or (only_wanted and name not in kept):
            left_out.setdefault(name, "not asked for")
        elif name in sheet.about and name not in kept:
            left_out.setdefault(name, "the same in all of a subject's rows")
        elif name not in kept and roles.is_bookkeeping(name):
            left_out.setdefault(name, BOOKKEEPING)
        elif name in sheet.aside and name not in kept:
            left_out.setdefault(name, sheet.aside[name])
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


def _advise_split(sheet: Sheet, name: str) -> None:
    decimals = " If its commas are decimal marks, pass decimal=','." if name in sheet.listed else ""
    warn(
        f"Left out {name}, whose cells seem to list ticked options. For a 0/1 item for each "
        f"option, pass ticks={name!r}.{decimals}"
    )
