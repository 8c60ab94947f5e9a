"""Apply a description to parsed cells. Nothing here guesses."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Host
from ..._core.errors import InputError
from ..._model.mixture.families.answers import MOST_LEVELS
from .. import scales, ticks
from ..body import widened
from ..cells import Cells, Missing, ParsedSheet
from ..spelling import plain, value_of
from .converting import Coding, Odd
from .description import Column, Description


class Item(NamedTuple):
    """A column of the matrix. A column of ticks gives one for each option."""

    name: str
    column: Column
    numbers: Host


def items_of(parsed: ParsedSheet, columns: Iterable[Column]) -> list[Item]:
    """With NaN for no answer, and for a cell that `odd_cells` finds."""
    items: list[Item] = []
    for column in columns:
        if column.kind != "ticks":
            numbers = Coding(column).numbers(parsed[column.name])
            _check_finite(parsed, column.name, numbers)
            items.append(Item(column.name, column, numbers))
            continue
        options, missing = list(column.levels), Missing.of(column.missing).words
        taken = [*parsed.sheet.frame.columns, *(i.name for i in items if i.name != i.column.name)]
        names = ticks.item_names(column.name, options, taken)
        boxes = ticks.split(parsed.sheet.text(column.name), options, missing)
        items += [Item(name, column, box) for name, box in zip(names, boxes, strict=True)]
    return items


def odd_cells(parsed: ParsedSheet, columns: Iterable[Column]) -> dict[str, Odd]:
    """Those that are neither answers nor codes for none, by their columns."""
    found = {c.name: Coding(c).odd(parsed[c.name]) for c in columns if c.kind != "ticks"}
    return {name: odd for name, odd in found.items() if odd is not None}


def _check_finite(parsed: ParsedSheet, name: str, numbers: Host) -> None:
    if numbers.dtype.kind == "f" and (infinite := np.isinf(numbers)).any():
        where = parsed.at(int(infinite.argmax()), name)
        raise InputError(f"{where} is infinite. Correct it, or pass missing='inf'.")


def as_matrix(columns: Sequence[Host]) -> Host:
    """Columns side by side, in float32 if that loses nothing."""
    for dtype in (np.float32, np.float64):
        matrix = np.empty((len(columns[0]), len(columns)), dtype)
        height = max(2**17 // len(columns), 1024)  # a block is transposed in cache
        for start in range(0, len(matrix), height):
            block = np.array([column[start : start + height] for column in columns])
            with np.errstate(over="ignore"):
                matrix[start : start + height] = block.T
                exact = dtype is np.float64 or np.can_cast(block.dtype, dtype)
                if not (exact or ((block.astype(dtype) == block) | (block != block)).all()):
                    break
        else:
            break
    return matrix


def other_columns(parsed: ParsedSheet, description: Description, names: list[str]) -> pd.DataFrame:
    """As the file has them, but for the missing codes of the background and the weights."""
    frame = widened(parsed.sheet.frame[names].reset_index(drop=True))
    for column in map(description.get, names):
        # Where a blank is a level, a gap could not be told from it.
        if (
            column
            and column.missing
            and "" not in column.levels
            and column.role in ("background", "weight")
        ):
            is_code = Coding(column).are_missing_codes(parsed[column.name])
            if is_code.any():
                frame[column.name] = frame[column.name].mask(is_code)
    return frame


def scale_of(column: Column, labels: Mapping[float, str]) -> dict[str, float]:
    """The number of each `plain` word; NaN for a code that the file `labels` as no answer."""
    scale = column.plain_levels if column.recodes else {}
    return scale | {plain(code): np.nan for code in column.missing if value_of(code) in labels}


def value_labels(parsed: ParsedSheet, column: Column) -> dict[float, str]:
    """The words for an item's numbers."""
    if scales.is_tick_box(column.plain_levels):
        return {0.0: "not ticked", 1.0: "ticked"}
    coding, cells = Coding(column), parsed[column.name]
    stored = parsed.sheet.value_labels.get(column.name, {})
    if stored and not column.recodes:
        return stored
    pairs = list(zip(coding.recoded(np.array(list(stored))).tolist(), stored.values(), strict=True))
    if isinstance(cells, Cells) and len(cells.distinct) <= 4 * MOST_LEVELS:
        spellings = [cell.spelled for cell in cells.distinct]
        pairs += zip(coding.of_distinct(cells).tolist(), spellings, strict=True)
    pairs += [(value, word) for word, value in column.levels.items()]
    names_codes = column.kind == "nominal" and column.recodes and not stored
    words: dict[float, dict[str, str]] = collections.defaultdict(dict)
    for value, text in pairs:
        if value == value and (names_codes or any(map(str.isalpha, text))):
            words[value].setdefault(scales.stem(plain(text)), text)
    labels = {value: " / ".join(own.values()) for value, own in sorted(words.items())}
    return labels if len(labels) <= MOST_LEVELS else {}
