"""A column that is no item, as a variable to relate the classes to."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, warn
from . import scales
from .cells import Missing, read_cells
from .codes import without_codes
from .spelling import plain
from .table import ResponseTable


def as_variable(table: ResponseTable, name: str, missing: Any) -> pd.Series:
    """Numbers, or else text. Codes become their labels, if all of them have one.

    The items' `missing` numbers apply with care, as their 0 or 99 may be a count or an age here.
    """
    column, words = table.other[name], Missing((), _words(Missing.of(missing)))
    if column.dtype.kind in "mM":
        raise InputError(
            f"The column {name!r} holds dates. Convert it to numbers, or leave it out."
        )
    labels = table.value_labels.get(name, {})
    column = column.mask(column.isin([c for c in labels if scales.declines(plain(labels[c]))]))
    if labels and column.dropna().isin(labels).all():
        order = list(dict.fromkeys(labels[code] for code in sorted(labels)))
        return pd.Series(pd.Categorical(column.map(labels), order))
    if column.dtype.kind not in "biuf":
        cells = read_cells(column, {}, words, None, lambda row: f"row {row + 1}, column {name!r}")
        is_word = [word is not None and not scales.declines(word) for word in cells.words]
        if any(is_word):
            is_code = np.isin(cells.values, Missing.of(missing).numbers)
            given = is_word | ~(np.isnan(cells.values) | is_code)
            texts = [
                text if kept else None for text, kept in zip(cells.spelled, given, strict=True)
            ]
            return pd.Series(np.array([*texts, None], object)[cells.codes])
        column = pd.Series(cells.numbered({})[cells.codes])
    return _without_missing_codes(column.astype(float), name, Missing.of(missing).numbers)


def _words(missing: Missing) -> frozenset[str]:
    return frozenset(word for word in missing.words if any(map(str.isalpha, word)))


def _without_missing_codes(column: pd.Series, name: str, missing: tuple[float, ...]) -> pd.Series:
    """A number that the user calls missing goes only where it stands apart from the others."""
    _, codes = without_codes(column.to_numpy())
    column = column.mask(column.isin([code for code in codes if code in missing]))
    if kept := [f"{code:g}" for code in {*codes, *missing} if (column == code).any()]:
        warn(
            f"{', '.join(kept)} in {name} may stand for no answer, but was used as a value. If it "
            "does, empty those cells."
        )
    return column
