"""The classes against the columns that were not items, such as age and gender."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError
from .._io import ResponseTable
from .._io.background import is_named_as_background
from .._io.records import as_text
from .._io.roles import is_key
from .grids import Grid, Group

_MOST_LEVELS, _MOST_COLUMNS = 12, 100


class Crosstabs(NamedTuple):
    """The table, and the columns that it does not show."""

    grid: Grid
    unsuited: list[str]  # identifiers, free text, dates, or one value
    cut: list[str]


def crosstabs(table: ResponseTable, labels: Host, classes: list[str], weights: Host) -> Crosstabs:
    """Counts for columns of few values, and means for other numbers. Background comes first."""
    found, k = Crosstabs(Grid(["", *classes], []), [], []), len(classes)
    for name in sorted(table.other, key=lambda name: not is_named_as_background(name)):
        if len(found.grid.groups) == _MOST_COLUMNS:
            found.cut.append(name)
        elif rows := _rows(table, name, labels, k, weights):
            cells = [[level, *row] for level, row in rows.items()]
            found.grid.groups.append(Group(table.labels.get(name, name), cells))
        else:
            found.unsuited.append(name)
    return found


def _as_described(table: ResponseTable, name: str) -> pd.Series:
    """By its levels, if it has some and they account for its cells; else as the file has it."""
    if name in table.columns and table.columns[name].levels:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return table.variables([name])[name]
    return table.other[name]


def _rows(table: ResponseTable, name: str, labels: Host, k: int, weights: Host) -> Any:
    if name in table.columns and table.columns[name].role == "ignore":
        return None
    column = _as_described(table, name)
    if not (kept := column.notna().to_numpy() & (labels >= 0)).any():
        return None
    column, groups = column[kept], (labels[kept], weights[kept], k)
    numeric, words = column.dtype.kind in "iuf", table.value_labels.get(name, {})
    is_ordered = numeric or isinstance(column.dtype, pd.CategoricalDtype)
    codes, levels = pd.factorize(column if is_ordered else as_text(column), sort=True)
    most = 4 * _MOST_LEVELS if not numeric or set(levels) <= set(words) else _MOST_LEVELS
    if 1 < len(levels) <= min(most, len(column) / 2):
        names = [words.get(level, f"{level:g}") if numeric else str(level) for level in levels]
        if len(set(names)) < len(names):
            names = [f"{word} ({level:g})" for word, level in zip(names, levels, strict=True)]
        return _counts(codes, names, *groups)
    if numeric and len(levels) > 1 and np.isfinite(levels).all() and not is_key(column):
        return _moments(column.to_numpy(float), *groups)
    return None


def _counts(codes: Host, levels: list[str], labels: Host, weights: Host, k: int) -> Any:
    counts = np.bincount(codes * k + labels, weights, len(levels) * k).reshape(-1, k)
    shares = counts / np.maximum(counts.sum(axis=0), 1e-300)
    return {
        level: [f"{n:,.0f} ({share:.0%})" for n, share in zip(counts[i], shares[i], strict=True)]
        for i, level in enumerate(levels)
    }


def _moments(values: Host, labels: Host, weights: Host, k: int) -> Any:
    sizes = np.bincount(labels, weights, k)
    sizes[sizes == 0] = np.nan
    means = np.bincount(labels, weights * values, k) / sizes
    spreads = np.sqrt(np.bincount(labels, weights * (values - means[labels]) ** 2, k) / sizes)
    cells = [f"{m:,.2f} ({s:,.2f})" if m == m else "–" for m, s in zip(means, spreads, strict=True)]
    return {"mean (standard deviation)": cells}
