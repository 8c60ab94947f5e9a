"""Beside a battery of ratings, tell the columns that an analyst would not take for questions.

A table without such a battery, of counts or of measurements in unlike units, keeps them all.
"""

import collections
import functools
import re
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .codes import without_codes

WEIGHT, TIMING, TOTAL, BACKGROUND = "weights", "timings", "totals", "background"
OFF_SCALE, BOOKKEEPING = "on a far larger scale", "the survey tool's bookkeeping"
CONSTANT, CATEGORIES = "the same for everybody", "categories in no order"
ABOUT_THE_SUBJECT = BACKGROUND, WEIGHT, TIMING
REASONS = WEIGHT, TIMING, TOTAL, BACKGROUND, OFF_SCALE, CONSTANT

_PERSONAL = r"age|agegroup|agecat|gender|sex|female|male|alter|geschlecht|edad|sexo|sexe"
_SOCIAL = (
    r"(birth ?(year|date)|year of birth|yob|born|educ(ation)?|edu|degree|income|region|country"
    r"|state|city|zip|post(al)? ?code|race|ethnicity|nationality|marital|married|employment"
    r"|occupation|religion|language|urban|household|wave|year|cohort|site|school|condition"
    r"|treatment|arm|group|class|label|party|species|diagnosis|stratum|strata|psu|cluster|location|ses)"
)
_AROUND = r"((what is your|your|respondent s?|resp|demo?|household|highest|annual|[a-z]\d+) )*"
_AFTER = r"( (group|category|cat|band|range|level|status|size|code|identity|in years|years|\d+))*"
_NAMES = {
    BACKGROUND: re.compile(rf"{_AROUND}({_PERSONAL}|{_SOCIAL}){_AFTER}|how old are you"),
    WEIGHT: re.compile(
        r".*(weights?|wght|wgt)( ?[\w ]{0,12})?|(\w+ )?(\w{0,5}wt|wt\w*)( \w+)?|p?w"
    ),
    TIMING: re.compile(
        r".*\b(seconds|secs?|minutes|mins|ms|duration|time|timing|timer|latency|rt|\w*elapsed?)\b.*"
    ),
    TOTAL: re.compile(r".*\b(total|tot|sum|score|mean|avg|average|index)\b.*|\w+(total|sum|score)"),
}
_SURELY_BACKGROUND = re.compile(rf"{_AROUND}({_PERSONAL}){_AFTER}")
LEAST_BATTERY, _WIDEST_SCALE = 3, 10
_FAR = 20  # a range that no rating has, and that is several times the battery's
_MANY_ROWS = 20
_MANY_ENDS = 8
_REGRESSED_ROWS, _MOST_REGRESSED = 2000, 300
_UNEXPLAINED = 0.03  # of a column's variance


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_named_as_background(name: str) -> bool:
    """Whether this is a name such as age or gender."""
    return _NAMES[BACKGROUND].fullmatch(_words(name)) is not None


class _Span(NamedTuple):
    """A column's answers, likely codes aside."""

    low: float
    high: float
    whole: bool

    @staticmethod
    def of(column: Host) -> "_Span":
        values, _ = without_codes(column.astype(float))
        values = values if len(values) else np.zeros(1)
        return _Span(values[0], values[-1], not (values * 2 % 1).any())

    @property
    def is_rating(self) -> bool:
        return self.whole and self.high - self.low <= _WIDEST_SCALE and abs(self.high) <= _FAR

    def within(self, other: "_Span") -> bool:
        return self.whole and other.low <= self.low and self.high <= other.high


_YEARS = _Span(1900, 2100, True)


class Survey:
    """Columns by their look: a battery of ratings, those with a suspect name, and the others."""

    def __init__(
        self, sample: Mapping[str, Host], labels: Mapping[str, str], constant: Container[str]
    ) -> None:
        """`labels` may say what a name stands for. The `constant` columns are so in all rows."""
        sample = {
            name: np.where(np.isinf(one), np.nan, one.astype(float)) for name, one in sample.items()
        }
        self._sample = sample
        self._constant = constant
        self._positions = {name: position for position, name in enumerate(sample)}
        self._spans = spans = {name: _Span.of(column) for name, column in sample.items()}
        self._kinds = {name: kind for name in sample if (kind := _kind(name, labels.get(name, "")))}
        self._suspects = {
            name
            for name, kind in self._kinds.items()
            if kind == BACKGROUND or not spans[name].is_rating
        }
        unsuspected = [name for name in sample if name not in self._suspects]
        self._battery = [name for name in unsuspected if spans[name].is_rating]
        self._others = [name for name in unsuspected if not spans[name].is_rating]
        self._scales = collections.Counter(spans[name] for name in self._battery)

    def not_questions(self) -> dict[str, str]:
        """The columns to set aside, each with the reason."""
        if len(self._sample) <= LEAST_BATTERY:
            return {}
        totals = dict.fromkeys(_sum_of_the_rest(self._sample), TOTAL)
        if not self.has_battery:
            return totals
        totals |= dict.fromkeys(self._derived(), TOTAL)
        reasons = {name: why for name in self._sample if (why := self._reason(name))}
        return dict.fromkeys(self._off_scale(), OFF_SCALE) | totals | reasons

    @functools.cached_property
    def has_battery(self) -> bool:
        """Whether most columns are ratings."""
        # Counts start at 0 and thin out by degrees, where ratings stop at the end of their scale.
        from_zero = (span for span in self._spans.values() if span.whole and span.low == 0)
        ends_of_counts = {span.high for span in from_zero if span.high <= _FAR}
        enough = len(self._battery) >= max(LEAST_BATTERY, 2 * len(self._others))
        return enough and len(ends_of_counts) < _MANY_ENDS

    @property
    def has_graded_battery(self) -> bool:
        """Whether that battery has several columns of more than two answers."""
        graded = [span for span in self._scales.elements() if span.high - span.low > 1]
        return self.has_battery and len(graded) >= LEAST_BATTERY

    def _reason(self, name: str) -> str | None:
        """Why its name or its place shows that this column is no question, if they do."""
        kind, usual = self._kinds.get(name), self._usual
        if name in self._suspects and not self._is_a_topic(name):
            return kind
        if kind in (WEIGHT, TOTAL) and self._exceeds_battery(name):
            return kind
        if self._spans[name].within(_YEARS):
            return BACKGROUND
        at_an_end = name in (self._battery[0], self._battery[-1])
        is_constant = name in self._constant and len(self._sample[name]) >= _MANY_ROWS
        if at_an_end and usual.high > 1 and is_constant:
            return CONSTANT  # such as consent
        like_a_state = self._spans[name].within(_Span(0, 2, True)) and usual.high != 1
        if name.endswith("_complete") and like_a_state:
            return BOOKKEEPING  # REDCap's state of a form
        return None

    def _off_scale(self) -> list[str]:
        """Columns of a far larger range than the battery's, if that has mostly one scale."""
        spans, highs = self._spans, collections.Counter(s.high for s in self._scales.elements())
        alike = max(self._scales[self._usual], highs[max(highs)])
        if 2 * alike <= len(self._battery) or len(highs) > 4:
            return []
        widest = max(_FAR, 4 * max(highs))
        return [name for name in self._others if spans[name].high - spans[name].low > widest]

    def _derived(self) -> list[str]:
        """The columns that the ratings all but fix, as they do a subscale's mean or sum."""
        uses = self._scales
        sums = [n for n in self._battery if uses[self._spans[n]] <= 2 and self._exceeds_usual(n)]
        candidates = [*self._others, *sums]
        ratings = [name for name in self._battery if name not in sums]
        if not candidates or len(ratings) > _MOST_REGRESSED:
            return []
        design = np.stack([self._sample[name][:_REGRESSED_ROWS] for name in ratings], axis=1)
        return [n for n in candidates if _is_fixed_by(design, self._sample[n][:_REGRESSED_ROWS])]

    def _exceeds_usual(self, name: str) -> bool:
        span = self._spans[name]
        return span.high > self._usual.high + 1 or bool(
            np.nanmax(self._sample[name] % 1, initial=0)
        )

    @functools.cached_property
    def _usual(self) -> _Span:
        return max(self._scales, key=self._scales.__getitem__)

    def _exceeds_battery(self, name: str) -> bool:
        """Whether it runs higher than all the others, as a sum of yes/no answers does."""
        highs = (self._spans[other].high for other in self._battery if other != name)
        return all(self._spans[name].high > high + 1 for high in highs)

    def _is_a_topic(self, name: str) -> bool:
        """Whether a column such as "education" stands among the questions, and on their scale."""
        first, here, last = (
            self._positions[n] for n in (self._battery[0], name, self._battery[-1])
        )
        like_a_question = first < here < last and self._spans[name] == self._usual
        return like_a_question and not _SURELY_BACKGROUND.fullmatch(_words(name))


def _is_fixed_by(design: Host, column: Host) -> bool:
    """Whether it is a sum or a mean of some of these columns, in the rows without a gap."""
    rows = np.isfinite(design).all(axis=1) & np.isfinite(column)
    n_spare = int(rows.sum()) - design.shape[1] - 1
    if n_spare < _MANY_ROWS:
        return False
    x, y = design[rows] - design[rows].mean(axis=0), column[rows] - column[rows].mean()
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    residuals, sizes = y - x @ slopes, np.abs(slopes)
    # A sum gives its parts one weight. A rating that has dummy columns gives each another.
    parts = sizes[sizes > sizes.max() / 5]
    is_sum = len(parts) > 1 and parts.min() > 0.7 * parts.max() and len(np.unique(y)) > 3
    if not (is_sum or (column[rows] % 1).any()):
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(residuals @ residuals / n_spare < _UNEXPLAINED * y.var())


def _kind(name: str, label: str) -> str | None:
    texts = [_words(name), _words(label)]
    return next((kind for kind, form in _NAMES.items() if any(map(form.fullmatch, texts))), None)


def _sum_of_the_rest(sample: Mapping[str, Host]) -> list[str]:
    total = np.nansum(list(sample.values()), axis=0)
    if len(total) < 8 or len(np.unique(total)) < 3:
        return []
    ends = [next(iter(sample)), next(reversed(list(sample)))]
    return [name for name in ends if np.allclose(2 * sample[name], total)]
