"""Fill in a description of a sheet's columns: what the user has said, and guesses for the rest."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.errors import InputError, listing
from .. import background, roles, ticks
from ..cells import Cells, Missing, ParsedSheet
from ..request import Request
from ..scales import KNOWN, Scale, is_for_numbers
from ..selection import IDENTIFIER, JOINED, Selection
from ..spelling import plain, value_of
from . import gaps, given, kinds, words
from .converting import Coding
from .description import Column, Description
from .doubts import Doubts
from .draft import Draft
from .swamping import doubt_wide_items

_JUDGED_CELLS = 2**21
_MOSTLY = 0.75  # of a column's answers, or of the items
_LEAST_BATTERY = 3


def guess(
    parsed: ParsedSheet, selection: Selection, request: Request, doubts: Doubts
) -> Description:
    """It depends on the file and the flags for reading it, and not on the method of the fit."""
    draft = _start(parsed, selection, request, doubts)
    guessed = [name for name in draft.items if name not in draft.stated]

    spared = gaps.add_users_codes(draft, request.missing, spares=not request.for_a_fit)
    gaps.add_labelled_codes(draft, [n for n in guessed if plain(n) not in request.scales.by_item])
    words.add_levels(draft, draft.items, request.scales)
    _set_aside_empty(draft)
    if selection.is_automatic:
        _set_aside_background(draft, request)
    _add_options(draft, selection.ticks)
    _recode_numbers(draft, request.scales.shared)
    kinds.add_kinds(draft, [name for name in draft.items if name not in draft.stated])
    _check_stated_kinds(draft, request)

    _advise(draft)
    gaps.doubt_spared_codes(draft, spared)
    gaps.doubt_likely_codes(draft, [name for name in draft.items if _is_open(draft, name, request)])
    is_wide = _doubt_wide_items(draft)
    if selection.is_automatic and not is_wide:
        _doubt_other_scales(draft)
    for name in draft.items:
        gaps.add_declining_words(draft, name)
    kinds.list_levels(draft, [name for name in draft.items if name not in draft.stated])

    others = [] if request.for_a_fit else _describe_others(draft, request, set(guessed))
    return draft.finished([] if request.for_a_fit else [*draft.items, *others])


def _check_stated_kinds(draft: Draft, request: Request) -> None:
    if request.columns is None or request.for_a_fit:
        return
    for column in (draft.columns[name] for name in draft.items if name in draft.stated):
        if found := kinds.contradiction(column.kind, draft.answers(column.name)):
            raise InputError(
                f"{given.line_of(column, request.columns)} gives {column.name} the kind "
                f"{column.kind}, but it has {found}. Choose another kind, or mark what is no "
                "answer as missing."
            )


def _is_open(draft: Draft, name: str, request: Request) -> bool:
    """Whether it holds plain numbers, which nobody has confirmed as its answers."""
    column = draft.columns[name]
    return not column.recodes and (request.for_a_fit or not column.levels)


def _start(parsed: ParsedSheet, selection: Selection, request: Request, doubts: Doubts) -> Draft:
    """Each column's role, as far as its name and its first cells tell."""
    frame = parsed.sheet.frame
    names = [name for name in frame if name in selection.required or not _is_blank(parsed, name)]
    # The items take each other's places, so that they stand in the order in which they were named.
    in_order = filter(set(names).__contains__, selection.candidates)
    names = [name if name in selection.left_out else next(in_order) for name in names]
    stated = given.matched(request, names, doubts)
    weights = request.wishes.weights and roles.find_column(request.wishes.weights, names)
    columns = [stated.get(name, Column(name, "item"))._replace(role="item") for name in names]
    draft = Draft(parsed, columns, doubts, selection.required, set(stated))
    for name in names:
        if name == selection.key:
            draft.set_aside(name, IDENTIFIER, "id")
        elif name == weights:
            draft.set_aside(name, given.WEIGHTS, "weight")
        elif name in selection.left_out:
            draft.set_aside(name, *given.aside(selection.left_out[name], stated.get(name), request))
        elif name in selection.ticks:
            draft.change(name, kind="ticks", levels=dict.fromkeys(selection.ticks[name] or (), 1.0))
        elif name not in draft.required and (content := parsed.unlike_answers(name)):
            draft.set_aside(name, content)
    return draft


def _is_blank(parsed: ParsedSheet, name: str) -> bool:
    """Whether it is only what a closing separator leaves."""
    return name.startswith("Unnamed: ") and bool(parsed.sheet.frame[name].isna().all())


def _set_aside_empty(draft: Draft) -> None:
    for name in [name for name in draft.items if name not in draft.required]:
        column, parsed = draft.columns[name], draft.parsed[name]
        answers, coding = draft.answers(name), Coding(column)
        if not answers.n and coding.odd(parsed) is None:
            draft.set_aside(name, "empty")
        elif len(answers.values) >= roles.LEAST_COUNTED and roles.counts_up(coding.numbers(parsed)):
            draft.set_aside(name, roles.ROW_NUMBERS)


def _set_aside_background(draft: Draft, request: Request) -> None:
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
    if nominal and not survey.has_battery:  # the questions may be the categories
        found = background.Survey(sample, sheet.labels, constant).not_questions()
        named = {n: found[n] for n in ordered if found.get(n) in background.ABOUT_THE_SUBJECT}
        reasons |= {} if len(named) == len(ordered) > 1 else named

    uses = collections.Counter(tuple(map(plain, draft.columns[name].levels)) for name in nominal)
    for name in nominal:
        levels = tuple(map(plain, draft.columns[name].levels))
        is_alone = uses[levels] == 1 or not levels
        if background.is_named_as_background(name) and is_alone:
            reasons[name] = background.BACKGROUND
        elif is_alone and survey.has_battery and not request.unordered:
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
    if len(ordinal) < _LEAST_BATTERY:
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


def _add_options(draft: Draft, wanted: Mapping[str, Sequence[str] | None]) -> None:
    """For columns with all ticks in one cell: the options that occur, unless they are given."""
    for name, options in wanted.items():
        if not options:
            missing = Missing.of(draft.columns[name].missing).words
            found = ticks.options_in(draft.parsed.sheet.text(name), missing)
            draft.change(name, kind="ticks", levels=dict.fromkeys(found, 1.0))


def _recode_numbers(draft: Draft, shared: Sequence[Scale]) -> None:
    """A scale of the user's is also for the items in numbers, if it holds their answers."""
    passed = [name for name in draft.items if not draft.columns[name].recodes]
    for scale in shared:
        codes = {code for word in scale if (code := value_of(word)) is not None}
        # One that nearly holds an item is meant for it. The reading then names the other cells.
        slack = 1 - _MOSTLY if is_for_numbers(scale) else 0
        tallies = {name: draft.answers(name) for name in passed if codes}
        held = [name for name, one in tallies.items() if one.without(codes).n <= slack * one.n]
        for name in held:
            draft.change(name, levels=scale, kind=None)
            draft.stated.discard(name)
        passed = [name for name in passed if name not in held]
        if is_for_numbers(scale) and not any(draft.columns[n].levels == scale for n in draft.items):
            raise InputError(
                f"The scale has the numbers {listing(list(scale))}, but no item has just those "
                "answers. Name all answers in scale=, or leave it out."
            )
    if passed and any(map(is_for_numbers, shared)):
        draft.doubts.add(f"Did not recode {listing(passed)}, whose answers are not on the scale.")


def _doubt_wide_items(draft: Draft) -> bool:
    """Returns whether some would swamp the rest, likely codes aside."""
    names = [name for name in draft.items if draft.columns[name].kind != "nominal"]
    tallies = [draft.answers(name).without(draft.likely_codes(name)) for name in names]
    variances = np.array([tally.variance if tally.n else 0 for tally in tallies])
    return doubt_wide_items(variances, names, draft.doubts)


def _doubt_other_scales(draft: Draft) -> None:
    """Name the lone columns that do not fit the scale which most items share."""
    spans = {}
    for name in draft.items:
        values = draft.answers(name).without(draft.likely_codes(name)).values
        if len(values) and draft.columns[name].kind != "nominal":
            spans[name] = values[0], values[-1]
    on_scales = [name for name in spans if draft.columns[name].kind == "ordinal"]
    uses = collections.Counter(spans[name] for name in on_scales)
    if not uses:
        return
    (low, high), n_alike = uses.most_common(1)[0]
    if n_alike < max(_LEAST_BATTERY, len(spans) / 2):
        return
    odd = [
        name
        for name, (least, most) in spans.items()
        if not draft.columns[name].recodes and name not in draft.required
        if draft.columns[name].kind == "measure"
        or (uses[least, most] <= 1 and (least < low - 2 or most > high + 2))
    ]
    if odd and len(odd) <= (1 - _MOSTLY) * len(spans):
        draft.doubts.add(
            f"Took {listing(odd)} as item(s), though most others run from {low:g} to {high:g}. If "
            f"one is no question, leave it out, as with exclude={odd[0]!r}."
        )


def _describe_others(draft: Draft, request: Request, were_items: set[str]) -> list[str]:
    """The columns that are no items, for use as covariates. Returns those that were parsed."""
    examined = []
    for name, column in draft.columns.items():
        if column.role in ("item", "id") or name in draft.stated:
            continue
        if column.reason == JOINED:
            _add_options(draft, {name: None})
        elif draft.parsed.unlike_answers(name):
            draft.change(name, role="ignore")
        elif column.reason != IDENTIFIER and _can_be_parsed(draft.parsed, name):
            examined.append(name)
    for name in examined:
        gaps.keep_users_codes_apart(draft, name, request.missing)
    fresh = [name for name in examined if name not in were_items]
    gaps.add_labelled_codes(draft, fresh)
    words.add_levels(draft, fresh, request.scales)
    described = [
        name
        for name in examined
        if draft.columns[name].role in ("background", "weight")
        and Coding(draft.columns[name]).odd(draft.parsed[name]) is None
    ]
    for name in described:
        labels, answers = gaps.labels_of(draft, name), draft.answers(name).values.tolist()
        is_labelled = set(answers) <= set(labels) and not isinstance(draft.parsed[name], Cells)
        if (answers and is_labelled) or draft.columns[name].reason == roles.GROUP_CODES:
            draft.change(name, kind="nominal")
    kinds.add_kinds(draft, described)
    kinds.list_levels(draft, described)
    return examined


def _can_be_parsed(parsed: ParsedSheet, name: str) -> bool:
    """An ambiguous number in a column that is no item is no reason to stop."""
    try:
        parsed[name]
    except InputError:
        return False
    return True


def _advise(draft: Draft) -> None:
    """Say what to do about the columns that were set aside by a guess."""

    def those(*reasons: str) -> list[str]:
        return [name for name, column in draft.columns.items() if column.reason in reasons]

    if guessed := those(*background.REASONS):
        draft.parsed.note(f"To take such a column as an item, name it: include={guessed[0]!r}.")
    for name in those(background.CATEGORIES)[:1]:
        draft.parsed.note(
            f"To take such categories as an item, pass include={name!r} with unordered=True."
        )
    for name in those(background.CATEGORIES):
        levels = list(map(plain, draft.columns[name].levels))
        if name.endswith("?") or len(KNOWN.intersection(levels)) > 1:  # so it may be a question
            draft.doubts.add(
                f"Left out a column that may be a question: {name} holds words of no known scale "
                f"({listing(list(map(repr, levels)))}). If they have an order, pass it as scale=."
            )
    for name in those(background.WEIGHT)[:1]:
        draft.parsed.note(f"To weight the subjects by it, use weights={name!r} in the fit.")
        draft.remark(name, "To weight the subjects by it, give it the role weight.")
    if swamping := those(background.TIMING, background.OFF_SCALE):
        draft.doubts.add(
            f"Left out {listing(swamping)}, which would swamp the ratings. To keep such a column, "
            f"pass include={swamping[0]!r}."
        )
    for name in those(JOINED):
        is_listed = name in draft.parsed.sheet.listed
        draft.doubts.add(
            f"Left out {name}, whose cells seem to list ticked options. For a 0/1 item for each "
            f"option, pass ticks={name!r}."
            + (" If its commas are decimal marks, pass decimal=','." if is_listed else "")
        )
