"""Set aside the columns that an analyst would not take for questions."""

import collections

from .. import background, roles
from ..request import Request
from ..spelling import plain
from . import words
from .converting import Coding
from .draft import Draft

_JUDGED_CELLS = 2**21
_FEW_CELLS = 0.05  # of the rows, as a note beside a table fills


def set_aside_empty(draft: Draft) -> None:
    for name in [name for name in draft.items if name not in draft.required]:
        column, parsed = draft.columns[name], draft.parsed[name]
        answers, coding = draft.answers(name), Coding(column)
        if not answers.n and coding.odd(parsed) is None:
            draft.set_aside(name, "empty")
        elif name.startswith("Unnamed: ") and answers.n < _FEW_CELLS * len(
            draft.parsed.sheet.frame
        ):
            draft.set_aside(name, "a few cells without a name")
        elif len(answers.values) >= roles.LEAST_COUNTED and roles.counts_up(coding.numbers(parsed)):
            draft.set_aside(name, roles.ROW_NUMBERS)


def set_aside_background(draft: Draft, request: Request) -> None:
    """What an analyst would not take for a question."""
    sheet = draft.parsed.sheet
    _mark_declared_nominal(draft)
    nominal = [name for name in draft.items if draft.columns[name].kind == "nominal"]
    ordered = [name for name in draft.items if draft.columns[name].kind != "nominal"]
    step = max(1, len(draft.items) * len(sheet.frame) // _JUDGED_CELLS)
    rows = slice(sheet.n_made_up, None, step)  # a digest's first rows are no subjects
    sample = {n: Coding(draft.columns[n]).numbers(draft.parsed[n].part(rows)) for n in draft.items}
    constant = {
        name
        for name in ordered
        if len(draft.answers(name).values) == 1 and draft.answers(name).n == len(sheet.frame)
    }
    survey = background.Survey({name: sample[name] for name in ordered}, sheet.labels, constant)
    reasons = survey.not_questions()
    if len(nominal) >= 2 * len(ordered) and not survey.has_battery:  # they are the questions
        found = background.Survey(sample, sheet.labels, constant).not_questions()
        named = {n: found[n] for n in ordered if found.get(n) in background.ABOUT_THE_SUBJECT}
        reasons |= {} if len(named) == len(ordered) > 1 else named

    uses = collections.Counter(tuple(map(plain, draft.columns[name].levels)) for name in nominal)
    for name in nominal:
        levels = tuple(map(plain, draft.columns[name].levels))
        is_alone = uses[levels] == 1 or not levels
        if background.is_named_as_background(name) and is_alone:
            reasons[name] = background.BACKGROUND
        elif is_alone and survey.has_graded_battery and not request.unordered:
            reasons[name] = background.CATEGORIES
    for name, reason in reasons.items():
        if name not in draft.required:
            draft.set_aside(
                name, reason, "ignore" if reason == background.BOOKKEEPING else "background"
            )


def _mark_declared_nominal(draft: Draft) -> None:
    """SPSS calls any variable nominal at first, so that counts only where others are ordinal."""
    sheet = draft.parsed.sheet
    ordinal = [name for name in draft.items if sheet.measures.get(name) == "ordinal"]
    if len(ordinal) < background.LEAST_BATTERY:
        return
    scales = [sheet.value_labels.get(name) for name in ordinal]
    for name in draft.items:
        labels = sheet.value_labels.get(name, {})
        answers = draft.answers(name).values.tolist()
        is_labelled = len(answers) > 2 and set(answers) <= set(labels) and labels not in scales
        is_declared = sheet.measures.get(name) == "nominal" and name not in draft.required
        if is_declared and is_labelled and not words.are_ratings(labels[a] for a in answers):
            draft.change(name, kind="nominal")
            draft.remark(name, "The file declares it nominal.")
