"""The kind that a caller states for each item, and whether its answers bear that out."""

from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Host
from ...._core.checks import check_choice
from ...._core.errors import InputError, InputTypeError
from .answers import MOST_LEVELS, Answers

KINDS = ("binary", "ordinal", "nominal", "count", "measure")
UNKNOWN = "unknown"


@dataclass(frozen=True)
class Kinds:
    """As a `family`, it means "auto" among the families that suit each item's kind.

    Attributes
    ----------
    of_items : tuple of str or None
        For each item, "binary", "ordinal", "nominal", "count" or "measure"; None if it is unknown.
    """

    of_items: tuple[str | None, ...]

    def __post_init__(self) -> None:
        if isinstance(self.of_items, str) or not np.iterable(self.of_items):
            raise InputTypeError(f"Kinds got {self.of_items!r}; pass a kind for each item.")
        checked = tuple(
            None if kind is None else str(check_choice(f"The kind of item {j}", kind, KINDS))
            for j, kind in enumerate(self.of_items)
        )
        object.__setattr__(self, "of_items", checked)

    def of_varying(self, answers: Answers) -> Host:
        """(J,): the kinds, with `UNKNOWN` also for a constant or empty item, which suits any."""
        if len(self.of_items) != len(answers.items):
            raise InputError(
                f"family has {len(self.of_items)} kinds for {len(answers.items)} items; pass one "
                "for each."
            )
        return np.where(answers.vary, [kind or UNKNOWN for kind in self.of_items], UNKNOWN)


def check_kinds(kinds: Host, answers: Answers) -> None:
    """Refuse the first item whose answers contradict its kind."""
    are_counts = kinds == "count"
    are_many = _have_too_many_levels(np.isin(kinds, ("ordinal", "nominal")), answers)
    too_many = f"take more than {MOST_LEVELS} values"
    contradictions = [
        (
            _have_three_levels(kinds == "binary", answers),
            "take more than two values",
            "Correct them, or give it the kind 'ordinal' or 'nominal'",
        ),
        ((kinds == "ordinal") & are_many, too_many, "Bin them, or give it the kind 'measure'"),
        ((kinds == "nominal") & are_many, too_many, "Merge its rare codes, or leave it out"),
        (
            are_counts & (answers.lows < 0),
            "include negative numbers",
            "Make any code for no answer NaN, or give it the kind 'measure'",
        ),
        (
            are_counts & ~answers.wholes,
            "include fractions",
            "Correct them, or give it the kind 'measure'",
        ),
    ]
    for items, cause, remedy in contradictions:
        if items.any():
            j = int(items.argmax())
            raise InputError(
                f"The kind of item {j} (counted from 0) is '{kinds[j]}', but its answers {cause}. "
                f"{remedy}."
            )


def _have_three_levels(items: Host, answers: Answers) -> Host:
    """(J,): those of these items that do."""
    return items & answers.have_three_levels if items.any() else items


def _have_too_many_levels(items: Host, answers: Answers) -> Host:
    """Likewise. Counting takes a pass for each level, so it is spared where the range is short."""
    found = items & ~(answers.wholes & (answers.highs - answers.lows < MOST_LEVELS))
    if found.any():
        found[found] = answers.to(np.flatnonzero(found)).level_counts > MOST_LEVELS
    return found
