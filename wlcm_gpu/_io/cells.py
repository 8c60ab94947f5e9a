"""Parse a column's cells, before anything is known of what they mean.

A column of numbers stays as it is. One of text is read by its distinct cells, each just once.
"""

import collections
import functools
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, InputTypeError
from .._model.mixture.families.answers import MOST_LEVELS
from . import scales
from .codes import HIGH, LOW, is_sas_zero
from .records import Sheet, spelled_cell
from .spelling import (
    NO_ANSWER,
    ambiguous,
    code_and_label,
    decimal_evidence,
    number,
    plain,
    value_of,
)

MOST_CATEGORIES = 12
DATES, FREE_TEXT, UNKNOWN_WORDS = "dates or times", "free text", "words of no known scale"
NESTED = "a list in each cell"
_JUDGED = 2000  # cells, by which a long column is known for one of free text or of measurements
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")
_CODE_FIRST = re.compile(r"(?P<code>-?\d{1,2}) (?P<label>[^\W\d]\D*)")
_CODE_LAST = re.compile(r"(?P<label>[^\W\d]\D*?)(?: [-–] | ?[=:] ?)(?P<code>-?\d{1,2})")
_UNIT = re.compile(r"(sec(ond)?|min(ute)?|h|hr|hour|day|week|month|year|yr|mile|k?m|k?g|lb)s?\b")


class Missing(NamedTuple):
    """Codes for no answer."""

    codes: tuple[str, ...]  # as they were given
    numbers: tuple[float, ...]
    words: frozenset[str]  # all of them, `plain`

    @staticmethod
    def of(missing: Any) -> "Missing":
        """From one code or several, as numbers or as text."""
        several = isinstance(missing, Iterable) and not isinstance(missing, str)
        given = [] if missing is None else list(missing) if several else [missing]
        if not all(isinstance(code, str | numbers.Real) for code in given):
            raise InputTypeError(f"missing is {missing!r}; pass numbers or words.")
        codes = tuple(dict.fromkeys(filter(None, (str(code).strip() for code in given))))
        values = (value_of(code) for code in codes)
        found = tuple(value for value in values if value is not None)
        return Missing(codes, found, frozenset(map(plain, codes)))


@dataclass(frozen=True)
class Tally:
    """Distinct numbers in rising order, and how often each occurs."""

    values: Host
    counts: Host

    @staticmethod
    def of(values: Host, counts: Host | None = None) -> "Tally":
        """Of the finite ones."""
        given = np.isfinite(values)
        distinct, at = np.unique(values[given].astype(float), return_inverse=True)
        weights = None if counts is None else counts[given]
        return Tally(distinct, np.bincount(at, weights, len(distinct)).astype(np.int64))

    @functools.cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def is_whole(self) -> bool:
        return bool((self.values == np.round(self.values)).all())

    @functools.cached_property
    def mean(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self.values @ self.counts / self.n)

    @functools.cached_property
    def variance(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float((self.values - self.mean) ** 2 @ self.counts / self.n)

    def count_of(self, value: float) -> int:
        return int(self.counts[self.values == value].sum())

    def without(self, codes: Collection[float]) -> "Tally":
        if not len(codes):
            return self
        kept = ~np.isin(self.values, list(codes))
        return Tally(self.values[kept], self.counts[kept])


class Numbers:
    """A column that the file holds as numbers."""

    def __init__(self, values: Host, n_made_up: int = 0) -> None:
        self.values, self._n_made_up = values, n_made_up

    def part(self, rows: slice) -> "Numbers":
        return Numbers(self.values[rows])

    @functools.cached_property
    def tally(self) -> Tally:
        """Of all cells. For many different numbers, it is of an even sample and the extremes."""
        if self._n_made_up:  # a digest's first rows only show which values occur
            own = Numbers(self.values[self._n_made_up :]).tally
            rare = np.setdiff1d(self.values[: self._n_made_up], own.values)
            return Tally.of(np.append(own.values, rare), np.append(own.counts, np.ones(len(rare))))
        if not len(self.values):
            return Tally.of(self.values)
        ends = np.array([np.fmin.reduce(self.values), np.fmax.reduce(self.values)])
        return self._sampled(ends) or self._counted(ends)

    def _sampled(self, ends: Host) -> Tally | None:
        """None if the column is short, has few different numbers, or may end in a missing code."""
        values, step = self.values, len(self.values) // _JUDGED
        if step < 2 or ends[0] in LOW or ends[1] in HIGH:
            return None
        if len(np.unique(sample := values[::step])) <= MOST_LEVELS:
            return None
        if values.dtype.kind == "f":  # one fraction shows that it is no count
            ends = np.append(ends, values[np.argmax(np.trunc(values) < values)])
        weights = np.repeat([step, 1], [len(sample), len(ends)])
        return Tally.of(np.concatenate([sample, ends]), weights)

    def _counted(self, ends: Host) -> Tally:
        if self.values.dtype.kind in "iu" and 0 <= ends[0] <= ends[1] < 2**16:
            counts = np.bincount(self.values.astype(np.intp, copy=False))
            return Tally(np.flatnonzero(counts).astype(float), counts[counts > 0])
        return Tally.of(*np.unique(self.values, return_counts=True))


class Cell(NamedTuple):
    """One of a column's distinct cells. It is a number, a word, or neither, as NA is."""

    spelled: str
    text: str  # the same, `plain`
    value: float | None
    word: str | None  # the text without a remark in brackets
    label: str  # the words beside a number, as in "1 Very well"
    n: int  # how often it occurs


class Cells:
    """A column of text."""

    def __init__(self, distinct: list[Cell], codes: Host) -> None:
        self.distinct = distinct
        self.codes = codes  # (n,) an index into `distinct`; -1 for an empty cell

    def part(self, rows: slice) -> "Cells":
        """Its counts are still those of all rows."""
        return Cells(self.distinct, self.codes[rows])

    @functools.cached_property
    def tally(self) -> Tally:
        """Of the cells that are numbers."""
        values = np.array([cell.value for cell in self.distinct], float)
        return Tally.of(values, np.array([cell.n for cell in self.distinct]))

    @functools.cached_property
    def words(self) -> collections.Counter[str]:
        """How often each occurs."""
        counts = collections.Counter[str]()
        for cell in self.distinct:
            if cell.word is not None:
                counts[cell.word] += cell.n
        return counts

    @functools.cached_property
    def spellings(self) -> dict[str, str]:
        """Each word as it is first spelled."""
        return {c.word: c.spelled for c in reversed(self.distinct) if c.word is not None}

    @property
    def content(self) -> str:
        """What a column holds whose words are no answers."""
        words = self.words
        if 2 * sum(bool(_DATE.search(word[:24])) for word in words) > len(words):
            return DATES
        few = words.total() >= 2 * len(words) and len(words) <= MOST_CATEGORIES
        return UNKNOWN_WORDS if few else FREE_TEXT


Parsed: TypeAlias = Numbers | Cells


class ParsedSheet:
    """A sheet's columns, each parsed when it is first needed."""

    def __init__(self, sheet: Sheet, decimals: Mapping[str, str | None] | None = None) -> None:
        """`decimals` has the marks that more rows than the sheet's have shown."""
        self.sheet, self._decimals = sheet, decimals or {}
        self._columns: dict[str, Parsed] = {}

    def __getitem__(self, name: str) -> Parsed:
        if name not in self._columns:
            self._columns[name] = self._parsed(name, self.sheet.frame[name])
        return self._columns[name]

    def where(self, position: int, name: str) -> str:
        """A cell's place in the file, in words."""
        return self.sheet.where(int(self.sheet.frame.index[position]), name)

    def at(self, position: int, name: str) -> str:
        """The same, to start a sentence with."""
        where = self.where(position, name)
        return where[0].upper() + where[1:]

    def note(self, note: str) -> None:
        """Put something on record, once."""
        if note not in self.sheet.notes:
            self.sheet.notes.append(note)

    def unlike_answers(self, name: str) -> str | None:
        """Dates, lists or free text, if the first cells show so. That spares parsing the rest."""
        column = self.sheet.frame[name]
        if column.dtype.kind in "mM":
            return DATES
        if column.dtype.kind in "biuf":
            return None
        column = column.head(4 * _JUDGED).dropna().head(_JUDGED)
        if len(column) and isinstance(column.iloc[0], list | dict | np.ndarray):
            return NESTED
        if len(column) < _JUDGED:
            return None
        head = self._cells(name, column)
        return head.content if len(head.words) > _JUDGED // 2 else None

    def _parsed(self, name: str, column: pd.Series) -> Parsed:
        if column.dtype.kind not in "biuf":
            return self._cells(name, column)
        is_nullable = not isinstance(column.dtype, np.dtype)
        values = column.to_numpy(float, na_value=np.nan) if is_nullable else column.to_numpy()
        return Numbers(self._without_sas_zeros(values), self.sheet.n_made_up)

    def _without_sas_zeros(self, values: Host) -> Host:
        if values.dtype != np.float64 or not (zeros := is_sas_zero(values)).any():
            return values
        self.note("Read 5.4e-79 as 0: pandas writes that for the zeros of a SAS file.")
        return np.where(zeros, 0.0, values)

    def _cells(self, name: str, column: pd.Series) -> Cells:
        decimal = self._decimals.get(name) or self.sheet.decimal
        decimal = decimal or ("," if name in self.sheet.listed else None)
        cells = _read_cells(column, decimal, self.sheet.n_made_up, lambda at: self.where(at, name))
        given = np.array([cell.value for cell in cells.distinct], float)
        for at in np.flatnonzero((self._without_sas_zeros(given) == 0) & (given != 0)).tolist():
            cells.distinct[at] = cells.distinct[at]._replace(value=0.0)
        return cells


def _read_cells(
    column: pd.Series, decimal: str | None, n_made_up: int, where: Callable[[int], str]
) -> Cells:
    """Without a `decimal` mark, the column's own cells must show it."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # lists and other nested values, as Parquet has
        codes, distinct = pd.factorize(column.astype(str))
    given = distinct.tolist()
    is_number = [isinstance(cell, numbers.Real | np.bool_) for cell in given]
    spelled = [" ".join(text.split()) for text in map(spelled_cell, given)]
    texts = [plain(text) for text, skipped in zip(spelled, is_number, strict=True) if not skipped]
    if decimal is None:
        decimal, either = decimal_evidence(texts)
        if decimal is None and either and "," in either:
            at = [plain(text) for text in spelled].index(either)
            raise InputError(ambiguous(either, where(int((codes == at).argmax()))))

    coded = _codes_beside_words(texts)
    counts = np.bincount(codes[n_made_up:] + 1, minlength=len(given) + 1)[1:].clip(min=1).tolist()
    cells = []
    for cell, spelling, is_numeric, n in zip(given, spelled, is_number, counts, strict=True):
        if is_numeric:
            cells.append(Cell(spelling, plain(spelling), float(cell), None, "", n))
            continue
        text = plain(spelling)
        value, label = coded.get(text) or code_and_label(text) or (number(text, decimal or "."), "")
        word = None
        if value is None and text not in NO_ANSWER:
            word = text if scales.declines(text) else scales.stem(text)
        cells.append(Cell(spelling, text, value, word, label, n))
    return Cells(cells, codes)


def _codes_beside_words(texts: list[str]) -> dict[str, tuple[float, str]]:
    """Cells such as "1 very well" or "hot - 5", if each number has its own words, and no unit."""
    found: dict[str, tuple[float, str]] = {}
    for form in (_CODE_FIRST, _CODE_LAST):
        matches = [match for text in texts if (match := form.fullmatch(text))]
        if form is _CODE_LAST and matches and 2 * sum(map(_has_digit, texts)) <= len(texts):
            continue  # one of several words, which happens to end in a number
        codes, labels = ({match[part] for match in matches} for part in ("code", "label"))
        one_to_one = len(codes) == len(labels) == len(matches) <= 2 * MOST_CATEGORIES
        if one_to_one and not any(map(_UNIT.match, labels)):
            found |= {match[0]: (float(match["code"]), match["label"]) for match in matches}
    return found


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))
