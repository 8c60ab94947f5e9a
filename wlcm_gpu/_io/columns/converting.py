"""One column's cells as numbers, by its levels and its codes for no answer."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._model.mixture.families.answers import MOST_LEVELS
from .. import scales
from ..cells import Cell, Cells, Missing, Numbers, Parsed, Tally
from ..spelling import value_of
from .description import Column
from .notation import spelled


class Odd(NamedTuple):
    """The cells of a column that are neither answers nor codes for none."""

    texts: list[str]  # `plain`, in the order in which they occur
    counts: list[int]
    first: int  # the position of the first
    are_numbers: bool


class Coding:
    """The number that each cell of a column stands for, which is NaN for no answer.

    A missing code comes first, and then a level. What is left is no answer if it is blank, NA,
    "don't know" or the like. A number stands for itself, unless the levels are all the answers.
    """

    def __init__(self, column: Column) -> None:
        self._missing, self._is_closed = Missing.of(column.missing), column.is_closed
        words = column.plain_levels
        self._words = scales.with_synonyms(words)
        codes = ((value_of(word), value) for word, value in column.levels.items())
        self._codes = {code: value for code, value in codes if code is not None}
        self._blank = words.get("", math.nan)

    def numbers(self, parsed: Parsed) -> Host:
        """(n,), with NaN for an `odd` cell too. Numbers that need no change are not copied."""
        if isinstance(parsed, Numbers):
            return self.recoded(parsed.values)
        return np.append(self.of_distinct(parsed), self._blank)[parsed.codes]

    def of_distinct(self, cells: Cells) -> Host:
        """The number of each distinct cell."""
        return np.array([self._of(cell) for cell in cells.distinct], float)

    def tally(self, parsed: Parsed) -> Tally:
        """The answers, as far as the column's own tally knows them."""
        if isinstance(parsed, Numbers):
            values, counts = parsed.tally.values, parsed.tally.counts
            answers = self.recoded(values)
            found = parsed.tally if answers is values else Tally.of(answers, counts)
            n_blank = 0 if math.isnan(self._blank) else int(np.isnan(parsed.values).sum())
        else:
            counts = np.array([cell.n for cell in parsed.distinct])
            found = Tally.of(self.of_distinct(parsed), counts)
            n_blank = 0 if math.isnan(self._blank) else int((parsed.codes < 0).sum())
        if not n_blank:
            return found
        return Tally.of(np.append(found.values, self._blank), np.append(found.counts, n_blank))

    def recoded(self, values: Host) -> Host:
        """For an array of any shape."""
        found = values
        for code, value in self._codes.items():
            if code != value and (is_code := values == code).any():
                found = np.where(is_code, np.float64(value), found)
        for code in self._missing.numbers:
            if (is_code := values == code).any():
                found = np.where(is_code, np.nan, found)  # which leaves float32 as it is
        if not math.isnan(self._blank):
            found = np.where(np.isnan(values), self._blank, found)
        return found

    def are_missing_codes(self, parsed: Parsed) -> Host:
        """(n,): which cells hold one."""
        if isinstance(parsed, Numbers):
            return np.isin(parsed.values, self._missing.numbers)
        return np.array([*map(self._is_missing_code, parsed.distinct), False])[parsed.codes]

    def _is_missing_code(self, cell: Cell) -> bool:
        words, numbers = self._missing.words, self._missing.numbers
        return cell.text in words or cell.word in words or cell.value in numbers

    def are_unlisted(self, values: Host) -> Host:
        """Which of these numbers the levels rule out."""
        if not self._is_closed:
            return np.zeros(values.shape, bool)
        return ~(np.isin(values, [*self._codes, *self._missing.numbers]) | np.isnan(values))

    def odd(self, parsed: Parsed) -> Odd | None:
        """The cells that cannot be read, if there are any."""
        if isinstance(parsed, Cells):
            places = [at for at, cell in enumerate(parsed.distinct) if self._of(cell) is None]
            cells = [parsed.distinct[at] for at in places]
            if not cells:
                return None
            first = int(np.isin(parsed.codes, places).argmax())
            are_numbers = all(cell.value is not None for cell in cells)
            return Odd([c.text for c in cells], [c.n for c in cells], first, are_numbers)
        if not self._is_closed:
            return None
        is_complete = len(parsed.tally.values) <= MOST_LEVELS  # or else it may be of a sample
        if is_complete and not self.are_unlisted(parsed.tally.values).any():
            return None
        if not (is_odd := self.are_unlisted(parsed.values) & np.isfinite(parsed.values)).any():
            return None
        values, firsts, counts = np.unique(parsed.values[is_odd], True, return_counts=True)
        order = firsts.argsort()
        texts = [spelled(value) for value in values[order].tolist()]
        return Odd(texts, counts[order].tolist(), int(is_odd.argmax()), True)

    def _of(self, cell: Cell) -> float | None:
        """None for an odd cell."""
        if self._is_missing_code(cell):
            return math.nan
        if cell.text in self._words:
            return self._words[cell.text]
        if cell.word is not None:
            return math.nan if scales.declines(cell.word) else self._words.get(cell.word)
        if cell.value in self._codes:
            return self._codes[cell.value]
        if cell.value is None or scales.declines(cell.label):
            return math.nan
        return None if self._is_closed else cell.value


def uncoded(parsed: Parsed, column: Column) -> Tally:
    """The numbers as the file has them, without the column's missing codes."""
    return parsed.tally.without(Missing.of(column.missing).numbers)


def coded_alike(columns: Sequence[Column]) -> list[list[int]]:
    """The positions of the columns that share their kind, their levels and their missing codes."""
    groups: dict[object, list[int]] = collections.defaultdict(list)
    for at, column in enumerate(columns):
        groups[column.kind, tuple(column.levels.items()), column.missing].append(at)
    return list(groups.values())
