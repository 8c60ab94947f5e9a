"""What the reading is unsure of, and the words for cells that cannot be read."""

from collections.abc import Collection, Mapping, Sequence

from ..._core.errors import listing, warn
from ..cells import MOST_CATEGORIES, ParsedSheet
from ..spelling import value_of
from .converting import Odd
from .description import Column, Description

_DRAFT = (
    "To say what each column means, edit the draft that `wlcm-gpu describe` writes, and pass it as "
    "columns='columns.csv'."
)


class Doubts:
    """Gathers them, so that a file gets one warning."""

    def __init__(self, remedy: str = _DRAFT) -> None:
        self.remedy = remedy
        self._sentences: dict[str, None] = {}

    @staticmethod
    def about(given: Description | None, is_draft: bool, for_a_fit: bool) -> "Doubts":
        """For a reading by this description. A model's cannot be edited."""
        if for_a_fit:
            return Doubts("")
        if is_draft:
            return Doubts("Check the lines of these columns in the draft.")
        return Doubts(_DRAFT if given is None else f"Check their lines in {given.source}.")

    def add(self, sentences: str) -> None:
        self._sentences[sentences] = None

    def warn(self) -> None:
        """With each doubt on a line of its own."""
        if self._sentences:
            warn("\n".join(filter(None, [*self._sentences, self.remedy])))


def explain(
    parsed: ParsedSheet, odd: Mapping[str, Odd], has_levels: bool, items: Collection[str]
) -> str:
    """Why these columns cannot be read, and a remedy that harms none of the other `items`.

    If they `has_levels`, those came from the user or from a model.
    """
    name, first = next(iter(odd.items()))
    texts = list(dict.fromkeys(text for one in odd.values() for text in one.texts))
    columns = f"The columns {listing(list(odd))} hold"
    example = first_of(parsed, name, first)
    if all(one.are_numbers for one in odd.values()):
        what = "that are not among their levels" if has_levels else "among their words"
        others = [item for item in items if item not in odd]
        advice = missing_advice(parsed, texts[:MOST_CATEGORIES], others)
        return f"{columns} numbers {what}. {example} If such a number is no answer, {advice}."
    words = listing([repr(text[:60]) for text in texts], 2 * MOST_CATEGORIES)
    if has_levels:
        remedy = "Correct them, or mark them with missing=."
        return f"{columns} words that are not on their scale: {words}. {example} {remedy}"
    remedy = "Pass all the words from lowest to highest as scale=, or mark some with missing=."
    return f"{columns} words of no known scale: {words}. {example} {remedy}"


def off_the_levels(
    parsed: ParsedSheet, odd: Mapping[str, Odd], columns: Sequence[Column], source: str
) -> str:
    """The same for these columns of a description, whose lines are the remedy."""
    first = columns[0]
    example = first_of(parsed, first.name, odd[first.name])
    levels = listing([repr(word) for word in first.levels], 12) or "none but numbers"
    lines = f"line {listing([column.line for column in columns])}" if first.line else "its line"
    return (
        f"{example} That is not among its levels, which are {levels}. Add it to the levels or to "
        f"the missing codes, with bars between them, on {lines} of {source}."
    )


def first_of(parsed: ParsedSheet, name: str, odd: Odd) -> str:
    """A sentence about the first of a column's odd cells."""
    return f"{parsed.at(odd.first, name)} holds {odd.texts[0][:60]!r}."


def missing_advice(parsed: ParsedSheet, codes: list[str], others: Collection[str]) -> str:
    """`missing=` is for all items, so it is named only if no other has one of these codes."""
    values = [value for code in codes if (value := value_of(code)) is not None]
    if harmed := [n for n in others if any(map(parsed[n].tally.count_of, values))]:
        return (
            f"put it in the field `missing` of those columns alone: in {listing(harmed, 3)} the "
            "same number is an answer"
        )
    return f"pass missing=[{', '.join(codes)}]"
