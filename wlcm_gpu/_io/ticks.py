"""Tick boxes: a column for each box, or all that were ticked joined in one cell."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from . import scales
from .header import distinct
from .records import as_text
from .scales import Scale
from .spelling import NO_ANSWER, number, plain

_HEAD = 500  # rows: a column that has several values in these is no box
_FEW_OPTIONS, _MOST_OPTIONS = 40, 200
_JOINTS = (";", "|", ",")


def _values(column: pd.Series) -> list[str] | None:
    """The distinct `plain` cells, if there are at most two beside blanks."""
    if column.dtype.kind not in "fO" and not (column.dtype.kind in "iu" and column.hasnans):
        return None  # a box of numbers has blanks
    for part in (column.head(_HEAD), column):
        given = part.dropna()
        is_text = part.dtype.kind == "O" and pd.api.types.infer_dtype(given) != "boolean"
        found = (as_text(given) if is_text else given).unique().tolist()
        if len(found) > 2 + 4 * (part.dtype.kind == "O"):  # words have several spellings
            return None
    cells = (int(cell) if isinstance(cell, bool) else cell for cell in found)
    texts = {re.sub(r"\.0$", "", plain(str(cell))) for cell in cells} - NO_ANSWER
    return sorted(texts) if len(texts) <= 2 else None


def boxes(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, Scale]:
    """The scales of those of these columns that are each one box."""
    found, marks = {}, dict[str, str | None]()
    for name in names:
        values, marks[name] = _values(frame[name]), None
        ticks = [value for value in values or () if value not in scales.UNTICKED]
        if values is None or len(ticks) != 1 or scales.declines(ticks[0]):
            continue
        if len(values) == 2 and ticks[0] not in scales.KNOWN and number(ticks[0], ".") is None:
            found[name] = {ticks[0]: 1.0} | dict.fromkeys(scales.UNTICKED, 0.0)
        elif len(values) == 1 and _repeats_its_label(name, ticks[0]):
            found[name] = {ticks[0]: 1.0, "": 0.0}
        elif len(values) == 1 and frame[name].hasnans and not scales.is_rating(ticks[0]):
            marks[name] = ticks[0]
    # Any other mark needs a neighbour, or a column with one remark would pass for a box.
    possible = {name for name, mark in marks.items() if mark or name in found}
    for marked, group in itertools.groupby(marks, possible.__contains__):
        run = list(group)
        own = {name: mark for name in run if (mark := marks[name])}
        if marked and sum(frame[name].count() > 1 for name in run) > 1 and _are_marks(own.values()):
            found |= {name: {mark: 1.0, "": 0.0} for name, mark in own.items()}
    return found


def _repeats_its_label(name: str, word: str) -> bool:
    ending = rf"(?:^|[-:/\[(=?] ?){re.escape(word)}[\])]?$"
    return number(word, ".") is None and re.search(ending, plain(name)) is not None


def _are_marks(marks: Iterable[str]) -> bool:
    """Words, ones, or the options' own numbers."""
    codes = [code for mark in marks if (code := number(mark, ".")) is not None]
    return set(codes) <= {1} or (len(codes) > 2 and codes == list(range(1, len(codes) + 1)))


def lists_codes(cells: Sequence[str]) -> bool:
    """Whether cells such as "1,3" may be ticked options, and not numbers with a decimal comma."""
    given = [cell for cell in map(str.strip, cells) if plain(cell) not in NO_ANSWER]
    if not all(re.fullmatch(r"[1-9]\d?(, ?[1-9]\d?)*", cell) for cell in given):
        return False
    lists = [[int(part) for part in cell.split(",")] for cell in given if "," in cell]
    if any(len(one) > 2 for one in lists) or any(", " in cell for cell in given):
        return True
    rising = all(first < second <= 20 for first, second in lists)
    halves = all(second == 5 for _, second in lists)
    many = len(set(map(tuple, lists))) > 5 or 2 <= len(lists) <= 0.8 * len(given)
    return rising and many and not halves


def lists_words(cells: Sequence[str], counts: Sequence[int]) -> bool:
    """Whether distinct cells are a few options in many combinations."""
    joint = _joint(cells)
    options = [[plain(part) for part in cell.split(joint)] for cell in cells]
    uses = pd.Series(
        [option for one in options for option in set(one)], dtype=object
    ).value_counts()
    several = sum(count for one, count in zip(options, counts, strict=True) if len(one) > 1)
    ends = {one[0] for one in options} & {one[-1] for one in options}
    are_reused = (uses > 1).mean() > 0.6 if len(uses) <= _FEW_OPTIONS else uses.median() >= 4
    return several > 1 and bool(ends) and len(uses) <= _MOST_OPTIONS and bool(are_reused)


def _joint(cells: Iterable[str]) -> str:
    text = "".join(cells)
    return next((joint for joint in _JOINTS if joint in text), ",")


def options_in(column: pd.Series, missing: frozenset[str]) -> list[str]:
    """Those that occur in a column of text, as each is first spelled."""
    spelled: dict[str, str] = {}
    for options in _chosen(column.unique(), (), missing):
        spelled = (options or {}) | spelled
        if len(spelled) > _MOST_OPTIONS:
            raise InputError(
                f"{column.name} has over {_MOST_OPTIONS} different options, so it looks like free "
                "text. Leave it out of ticks=."
            )
    return sorted(spelled.values(), key=lambda option: (number(option, ".") or 0, option))


def split(column: pd.Series, options: Sequence[str], missing: frozenset[str]) -> list[Host]:
    """A 0/1 column for each option. A blank cell has nothing ticked."""
    codes, cells = pd.factorize(column)
    chosen = _chosen(cells, options, missing)
    if new := {option for one in chosen for option in one or ()} - set(map(plain, options)):
        warn(
            f"Passed over options of {column.name} that the fit or the description did not have: "
            f"{listing(sorted(new))}."
        )
    return [
        np.array([np.nan if one is None else plain(option) in one for one in chosen], float)[codes]
        for option in options
    ]


def item_names(name: str, options: Iterable[str], taken: Iterable[str]) -> list[str]:
    """For the options' columns, beside those that are `taken`."""
    others = list(taken)
    return distinct([*others, *(f"{name}: {option}" for option in options)], [])[len(others) :]


def _rejoined(pieces: list[str], joint: str, known: set[str]) -> list[str]:
    """With each run of pieces that spells a `known` option as one."""
    parts = []
    while pieces:
        runs = range(len(pieces), 1, -1) if known else ()
        length = next((n for n in runs if plain(joint.join(pieces[:n])) in known), 1)
        parts.append(joint.join(pieces[:length]))
        pieces = pieces[length:]
    return parts


def _chosen(
    cells: Iterable[str], known: Sequence[str], missing: frozenset[str]
) -> list[dict[str, str] | None]:
    """Each cell's options under their `plain` forms; None for no answer."""
    joint, whole = _joint(cells), set(map(plain, known))

    def options(cell: str) -> dict[str, str] | None:
        if plain(cell) in missing or scales.declines(plain(cell)):
            return None
        # A comma within brackets is part of an option. So is one in a known option.
        parts = _rejoined(re.split(rf"{re.escape(joint)}(?![^()]*\))", cell), joint, whole)
        return {plain(one): " ".join(one.split()) for one in parts if plain(one) not in NO_ANSWER}

    return [options(cell) for cell in cells]
