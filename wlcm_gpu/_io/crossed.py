"""Know a long table among further columns, by two keys that cross and one answer for each pair."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .records import as_text
from .roles import is_bookkeeping, names_subjects

_JUDGED_ROWS, _MOST_COLUMNS = 10_000, 40
_LEAST_CLASHES = 8  # pairs of rows that chance would give the same two keys
_CLASHING_SHARE = 0.02  # of those, as a real table may hold an answer twice


def _any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({words})s?(id|no|nr|num|number|name|code)?\b")


_SUBJECT = _any_word(
    "subject|subj|respondent|participant|person|user|member|voter|legislator|rater|judge|student"
    "|patient|customer|worker|icpsr"
)
_ITEM = _any_word(
    "item|question|variable|measure|stimulus|trial|roll|rollcall|bill|movie|product|statement|task"
)
_ANSWER = _any_word("response|resp|answer|value|rating|score|vote|cast|choice|correct|count")
_OCCASION = _any_word(
    "wave|welle|time|timepoint|t|year|jahr|quarter|month|week|day|date|visit|occasion|period"
    "|round|session|phase|sweep|follow ?up|assessment|measurement|event|age|grade"
)
_ABOUT_AN_ANSWER = _any_word(
    "rt|time|timestamp|date|at|latency|duration|second|sec|ms|prob|probability|weight|order"
    "|position|comment"
)


class LongColumns(NamedTuple):
    """The names, in the order of `long_columns`."""

    subject: str
    item: str
    answer: str


class _Column(NamedTuple):
    name: str
    words: str  # of the name, in lower case
    codes: Host  # from 0, with one for the gaps
    n_levels: int
    may_be_key: bool

    @staticmethod
    def of(cells: pd.Series) -> "_Column":
        name = str(cells.name)
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
        values = as_text(cells) if cells.dtype.kind == "O" else cells
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        is_label = cells.dtype.kind in "iuO" or (cells.dtype.kind == "f" and not (cells % 1).any())
        may_be_key = is_label and not cells.hasnans and 1 < len(levels) <= len(cells) / 2
        return _Column(name, " ".join(words), codes, len(levels), may_be_key)

    def says(self, pattern: re.Pattern[str]) -> bool:
        return pattern.search(self.words) is not None

    def follows(self, key: "_Column") -> bool:
        """Whether it is the same in all rows with one value of the key."""
        return len(_pair_counts(key, self)) == key.n_levels

    @property
    def as_subject(self) -> int:
        """How much more its name suits the subjects than the items."""
        return 2 * (self.says(_SUBJECT) - self.says(_ITEM)) + names_subjects(self.name)


def crossed_columns(frame: pd.DataFrame) -> LongColumns | None:
    """The columns of a row for each answer, unless this may be a wide table or a panel."""
    if not 3 < frame.shape[1] <= _MOST_COLUMNS:
        return None
    columns = [_Column.of(cells) for _, cells in frame.head(_JUDGED_ROWS).items()]
    keys = [column for column in columns if column.may_be_key]
    pairs = [pair for pair in itertools.permutations(keys, 2) if _cross(*pair)]
    pairs.sort(key=lambda p: (p[1].as_subject - p[0].as_subject, p[1].n_levels - p[0].n_levels))
    if not pairs or any(_is_occasion(key) for key in pairs[0]):
        return None
    for subject, item in pairs:
        if not _is_occasion(item) and (answer := _answer(columns, subject, item)):
            return LongColumns(subject.name, item.name, answer.name)
    return None


def _is_occasion(key: _Column) -> bool:
    return key.says(_OCCASION) and not key.says(_ITEM) and key.as_subject <= 0


def _pair_counts(one: _Column, other: _Column) -> Host:
    return np.unique(one.codes * other.n_levels + other.codes, return_counts=True)[1]


def _cross(one: _Column, other: _Column) -> bool:
    """Whether hardly two rows share both values, though many would by chance."""
    n_rows = len(one.codes)
    if one.n_levels * other.n_levels < 0.9 * n_rows:
        return False
    by_chance = (
        _n_clashes(np.bincount(one.codes))
        * _n_clashes(np.bincount(other.codes))
        / (n_rows * (n_rows - 1) / 2)
    )
    allowed = _CLASHING_SHARE * by_chance
    return by_chance >= _LEAST_CLASHES and _n_clashes(_pair_counts(one, other)) <= allowed


def _n_clashes(counts: Host) -> float:
    """The pairs of rows with the same value, given how often each value occurs."""
    return float((counts * (counts - 1)).sum() / 2)


def _answer(columns: list[_Column], subject: _Column, item: _Column) -> _Column | None:
    """The one column that depends on both keys. Among several, only the names can tell it."""
    varying = [
        column
        for column in columns
        if not (column.follows(subject) or column.follows(item))
        and not (is_bookkeeping(column.name) or column.says(_ABOUT_AN_ANSWER))
        and not (column.n_levels == len(column.codes) and not column.says(_ANSWER))
    ]
    if len(varying) == 1:
        return varying[0]
    named = [column for column in varying if column.says(_ANSWER)]
    return min(named, key=lambda column: column.n_levels) if named and item.says(_ITEM) else None
