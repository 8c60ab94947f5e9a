"""Put on record how the items were read."""

import collections
from collections.abc import Sequence

import numpy as np

from .. import scales
from ..cells import Cells, Missing, ParsedSheet
from .converting import Coding
from .description import Column


def put_on_record(parsed: ParsedSheet, columns: Sequence[Column]) -> None:
    """Note how the items' words were numbered, and what was read as no answer."""
    readings: dict[str, list[str]] = collections.defaultdict(list)
    gaps: dict[str, list[str]] = collections.defaultdict(list)
    for column in columns:
        if column.kind == "ticks":
            count = len(column.levels)
            parsed.note(f"Split {column.name} into {count} tick boxes: ticked = 1, else 0.")
            continue
        for gap in _gaps_in(parsed, column):
            gaps[gap].append(column.name)
        if column.recodes or column.kind == "nominal":
            readings[_in_words(column)].append(column.name)
    for gap, names in gaps.items():
        parsed.note(f"Read {gap} as no answer in {len(names):,} item(s).")
    for how, names in readings.items():
        parsed.note(f"Read {len(names):,} item(s) as {how}.")


def _gaps_in(parsed: ParsedSheet, column: Column) -> list[str]:
    """The codes and the words for no answer that occur."""
    cells, labels = parsed[column.name], parsed.sheet.value_labels.get(column.name, {})
    found = [
        f"{code:.15g}, labelled {labels[code]!r}," if code in labels else f"{code:.15g}"
        for code in Missing.of(column.missing).numbers
        if cells.tally.count_of(code)
    ]
    if isinstance(cells, Cells) and cells.words:
        numbers = Coding(column).of_distinct(cells)
        pairs = zip(cells.distinct, np.isnan(numbers), strict=True)
        found += sorted({repr(cell.word[:60]) for cell, is_gap in pairs if is_gap and cell.word})
    return found


def _in_words(column: Column) -> str:
    levels = column.plain_levels
    if column.kind == "nominal":
        return "categories in no order"
    if scales.is_tick_box(levels):
        return "ticked = 1, not ticked = 0"
    if column.is_a_models:  # an early release kept every synonym
        firsts = {value: word for word, value in reversed(list(levels.items()))}
        levels = {w: v for w, v in levels.items() if w not in scales.KNOWN or firsts[v] == w}
    return ", ".join(f"{word or 'blank'} = {value:g}" for word, value in levels.items())
