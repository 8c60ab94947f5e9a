"""A column that is no item, as a variable to relate the classes to."""

import collections
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._core.errors import InputError, warn
from . import scales
from .cells import Cells, Missing, ParsedSheet
from .codes import without_codes
from .columns.converting import Coding, uncoded
from .columns.description import Column, Description
from .columns.doubts import off_the_levels
from .columns.notation import spelled
from .spelling import value_of


def as_variable(
    cells: ParsedSheet, name: str, description: Description, missing: Missing
) -> pd.Series:
    """Numbers or categories. Codes that all have a label are categories too."""
    column = description.get(name) or Column(name, "background")
    if cells.sheet.frame[name].dtype.kind in "mM":
        raise InputError(
            f"The column {name!r} holds dates. Convert it to numbers, or leave it out."
        )
    if column.kind == "ticks":
        if column.line:
            raise InputError(
                f"The column {name!r} lists ticked options, which can only be items. For its "
                "combinations as categories, make it nominal, without levels."
            )
        column = Column(name, "background")
    parsed, coding = cells[name], Coding(column)
    is_numeric = column.kind in ("count", "measure")
    if odd := coding.odd(parsed):
        if column.levels or is_numeric or not isinstance(parsed, Cells):
            raise InputError(off_the_levels(cells, {name: odd}, [column], description.source))
        return _as_text(parsed, Missing.of([*column.missing, *missing.codes]))

    numbers, labels = pd.Series(coding.numbers(parsed)).astype(float), cells.sheet.value_labels
    own = labels.get(name, {})
    is_labelled = bool(own) and set(uncoded(parsed, column).values) <= set(own)
    if is_numeric or not (column.has_words or is_labelled or column.kind == "nominal"):
        return _without_missing_codes(numbers, name, missing.numbers)
    names = _categories(column, own, numbers.dropna().unique().tolist())
    return pd.Series(pd.Categorical(numbers.map(names), list(dict.fromkeys(names.values()))))


def _categories(column: Column, labels: Mapping[float, str], seen: list[float]) -> dict[float, str]:
    """The name of each number that was seen, in the order of the levels. Merged ones share it."""
    levels = column.levels or {spelled(value): value for value in sorted(seen)}
    words: dict[float, list[str]] = collections.defaultdict(list)
    for word, value in levels.items():
        code = value_of(word)
        words[value].append((word or "blank") if code is None else labels.get(code, word))
    return {value: " / ".join(own) for value, own in words.items() if value in seen}


def _as_text(cells: Cells, missing: Missing) -> pd.Series:
    """Each cell as it is spelled, unless it is no answer."""
    texts = [
        None
        if cell.text in missing.words
        or cell.value in missing.numbers
        or (cell.word is None and cell.value is None)
        or scales.declines(cell.word or cell.label)
        else cell.spelled
        for cell in cells.distinct
    ]
    return pd.Series(np.array([*texts, None], object)[cells.codes])


def _without_missing_codes(column: pd.Series, name: str, missing: tuple[float, ...]) -> pd.Series:
    """A number that the user calls missing goes only where it stands apart from the others."""
    _, codes = without_codes(column.to_numpy())
    column = column.mask(column.isin([code for code in codes if code in missing]))
    if kept := [f"{code:g}" for code in {*codes, *missing} if (column == code).any()]:
        warn(
            f"{', '.join(kept)} in {name} may stand for no answer, but was used as a value. If it "
            "does, mark it as missing in a description of the columns."
        )
    return column
