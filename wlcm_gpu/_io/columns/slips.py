"""Decide about the cells that do not go with their column's other answers."""

import collections
from collections.abc import Mapping, Sequence

from ..._core.errors import listing
from ..background import is_named_as_background
from ..cells import UNKNOWN_WORDS, Cells
from ..codes import HIGH, LOW
from ..spelling import value_of
from .converting import Coding, Odd
from .doubts import explain, first_of
from .draft import Draft

UNREADABLE = "unreadable"
MOST_SLIPS, _LEAST_JUDGED = 0.05, 20  # a share of a column's answers, if it has so many
MOST_REPEATS = 2  # of a slip: a word that more have chosen is a level


def settle_odd_cells(draft: Draft, names: Sequence[str]) -> None:
    """A few slips become gaps. With more, a column is left out, unless it was asked for.

    If such columns are half of the questions, they stay items, so that the reading fails.
    """
    odd: dict[str, Odd] = {}
    for name in names:
        if (cells := Coding(draft.columns[name]).odd(draft.parsed[name])) is None:
            continue
        if draft.columns[name].role != "item":
            draft.change(name, levels={})  # as a covariate, it is then plain text
        elif name not in draft.required and _are_slips(cells, draft.answers(name).n):
            _mark_slips(draft, name, cells)
        else:
            odd[name] = cells
            draft.remark(name, f"Cannot be read: {listing(list(map(repr, cells.texts)), 5)}.")
    _leave_out(draft, odd)


def _leave_out(draft: Draft, odd: Mapping[str, Odd]) -> None:
    """A column is a question if it mostly holds answers, or if others share its odd words."""
    uses = collections.Counter(text for one in odd.values() for text in one.texts)
    free = {name: one for name, one in odd.items() if name not in draft.required}
    mostly_read = {name for name, one in free.items() if draft.answers(name).n > sum(one.counts)}
    questions = {
        name: one
        for name, one in free.items()
        if name in mostly_read or all(uses[text] > 1 for text in one.texts)
    }
    n_read = sum(name not in odd and not is_named_as_background(name) for name in draft.items)
    kept = free if not n_read else questions if len(questions) >= n_read else {}
    for name in [name for name in free if name not in kept]:
        draft.set_aside(name, UNREADABLE if name in mostly_read else UNKNOWN_WORDS)
    if questions and not kept:
        why = explain(draft.parsed, questions, False, draft.items)
        draft.doubts.add(f"Left out {len(questions)} column(s). {why}")


def _are_slips(odd: Odd, n_answers: int) -> bool:
    """Remarks, typing errors and a spreadsheet's errors, such as #DIV/0!."""
    pairs = zip(odd.texts, odd.counts, strict=True)
    n_other = [n for text, n in pairs if not (text.startswith("#") and text[-1] in "!?")]
    if not n_other:
        return sum(odd.counts) < n_answers
    is_few = sum(n_other) <= MOST_SLIPS * n_answers and n_answers >= _LEAST_JUDGED
    are_codes = odd.are_numbers and any(value_of(text) in LOW | HIGH for text in odd.texts)
    return is_few and max(n_other) <= MOST_REPEATS and not are_codes


def _mark_slips(draft: Draft, name: str, odd: Odd) -> None:
    parsed = draft.parsed[name]
    assert isinstance(parsed, Cells)
    draft.add_missing(name, [cell.spelled for cell in parsed.distinct if cell.text in odd.texts])
    example = first_of(draft.parsed, name, odd)
    slips = listing([repr(text[:30]) for text in odd.texts], 4)
    draft.doubts.add(f"Read {slips} in {name} as no answer, being unlike its others. {example}")
