"""A column that is no item, as a variable to relate the classes to."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, warn
from . import scales
from .cells import Cells, Missing, ParsedSheet
from .codes import without_codes
from .columns.converting import Coding
from .columns.description import Column
from .columns.doubts import explain
from .spelling import value_of
from .table import ResponseTable, Sheet


def as_variable(table: ResponseTable, name: str, missing: Any) -> pd.Series:
    """Numbers or categories, as the column is described.

    Words and nominal codes are categories, in the order of their levels. So are codes that all have
    a label. A count or a measure is numbers in any case.
    """
    if table.other[name].dtype.kind in "mM":
        raise InputError(
            f"The column {name!r} holds dates. Convert it to numbers, or leave it out."
        )
    column = table.columns.get(name) or Column(name, "background")
    sheet = ParsedSheet(Sheet(table.other[[name]]))
    parsed, coding = sheet[name], Coding(column)
    is_numeric = column.kind in ("count", "measure")
    if odd := coding.odd(parsed):
        if column.levels or is_numeric or not isinstance(parsed, Cells):
            raise InputError(explain(sheet, {name: odd}, True, []))
        return _as_text(parsed, Missing.of([*column.missing, *Missing.of(missing).codes]))

    numbers = pd.Series(coding.numbers(parsed)).astype(float)
    words = {value: word for word, value in reversed(list(column.levels.items()))}
    words = {value: word or "blank" for value, word in words.items() if value_of(word) is None}
    labels = {} if column.recodes else table.value_labels.get(name, {})
    is_labelled = bool(labels) and numbers.dropna().isin(labels).all()
    if not is_numeric and (words or is_labelled or column.kind == "nominal"):
        names = {
            code: (labels | words).get(code, f"{code:g}") for code in np.unique(numbers.dropna())
        }
        return pd.Series(pd.Categorical(numbers.map(names), list(dict.fromkeys(names.values()))))
    return _without_missing_codes(numbers, name, Missing.of(missing).numbers)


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
