"""Keep codes in no order from a method that would average them."""

import collections

from ..._core.errors import InputError, listing
from ..background import CATEGORIES, is_named_as_background
from ..cells import MOST_CATEGORIES, UNKNOWN_WORDS, Cells, ParsedSheet
from ..spelling import plain
from .description import Column, Description
from .doubts import Doubts


def without_categories(
    parsed: ParsedSheet, description: Description, named: set[str], doubts: Doubts
) -> Description:
    """With the nominal items as background.

    It is an error if one was `named` by a flag, or if a battery of them is half of the questions.
    """
    items = description.with_role("item")
    nominal = [column for column in items if column.kind == "nominal"]
    if not nominal:
        return description
    ordered = [c for c in (*items, *description.with_role("background")) if c.kind != "nominal"]
    n_others = sum(not is_named_as_background(column.name) for column in ordered)
    uses = collections.Counter(plain(word) for column in nominal for word in column.levels)
    shared = [c for c in nominal if c.recodes and all(uses[plain(word)] > 1 for word in c.levels)]
    if asked := [column for column in nominal if column.name in named]:
        raise InputError(f"{_explain(parsed, asked)} {doubts.remedy}")
    if len(shared) >= n_others or len(nominal) == len(items):
        raise InputError(f"{_explain(parsed, shared or nominal)} {doubts.remedy}")
    doubts.add(f"Left out {len(nominal)} column(s). {_explain(parsed, nominal)}")
    return description.changed(
        column._replace(role="background", reason=UNKNOWN_WORDS if column.recodes else CATEGORIES)
        for column in nominal
    )


def _explain(parsed: ParsedSheet, columns: list[Column]) -> str:
    names = listing([column.name for column in columns])
    as_categories = "For categories in no order, pass unordered=True."
    worded = [cells for column in columns if isinstance(cells := parsed[column.name], Cells)]
    levels = {plain(word) for column in columns for word in column.levels}
    words = [word for cells in worded for word in cells.words if word in levels]
    if not words:
        return f"The columns {names} are nominal, so their codes have no mean. {as_categories}"
    shown = listing([repr(word[:60]) for word in dict.fromkeys(words)], 2 * MOST_CATEGORIES)
    return (
        f"The columns {names} hold words of no known scale: {shown}. Pass each scale's words from "
        f"lowest to highest as scale=. {as_categories}"
    )
