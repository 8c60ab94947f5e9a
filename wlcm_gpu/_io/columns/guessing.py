"""Fill in a description of a sheet's columns: what the user has said, and guesses for the rest."""

from collections.abc import Mapping, Sequence

from ..._core.errors import InputError, listing
from .. import roles, ticks
from ..cells import Cells, Missing, ParsedSheet
from ..request import Request
from ..scales import Scale
from ..selection import IDENTIFIER, JOINED, Selection
from ..spelling import plain, value_of
from ..user_scales import is_for_numbers
from . import advice, aside, gaps, given, kinds, words
from .converting import Coding
from .description import Column, Description
from .doubts import Doubts
from .draft import Draft

_MOSTLY = 0.75  # of a column's answers


def guess(
    parsed: ParsedSheet, selection: Selection, request: Request, doubts: Doubts
) -> Description:
    """It depends on the file and the flags for reading it, and not on the method of the fit."""
    draft = _start(parsed, selection, request, doubts)
    candidates = draft.unstated_items

    spared = gaps.add_users_codes(draft, request.missing)
    gaps.add_labelled_codes(
        draft, [n for n in candidates if plain(n) not in request.scales.by_item]
    )
    words.add_levels(draft, draft.items, request.scales)
    aside.set_aside_empty(draft)
    if selection.is_automatic:
        aside.set_aside_background(draft, request)
    _add_options(draft, selection.ticks)
    _recode_numbers(draft, request.scales.shared)
    kinds.add_kinds(draft, draft.unstated_items)
    _check_stated_kinds(draft, request)

    gaps.doubt_spared_codes(draft, spared)
    advice.advise(draft, request, selection.is_automatic)
    if request.for_a_fit:  # which needs the items alone, and writes no draft
        return draft.finished([], request.columns)
    for name in draft.items:
        gaps.add_declining_words(draft, name)
    kinds.list_levels(draft, draft.unstated_items)
    others = _describe_others(draft, request, set(candidates))
    return draft.finished([*draft.items, *others], request.columns)


def _check_stated_kinds(draft: Draft, request: Request) -> None:
    if (description := request.users_columns) is None:
        return
    for column in (draft.columns[name] for name in draft.items if name in draft.stated):
        if found := kinds.contradiction(column.kind, draft.answers(column.name)):
            raise InputError(
                f"{given.line_of(column, description)} gives {column.name} the kind "
                f"{column.kind}, but it has {found}. Choose another kind, or mark what is no "
                "answer as missing."
            )


def _start(parsed: ParsedSheet, selection: Selection, request: Request, doubts: Doubts) -> Draft:
    """Each column's role, as far as its name and its first cells tell."""
    frame = parsed.sheet.frame
    names = [name for name in frame if name in selection.required or not _is_blank(parsed, name)]
    # The items take each other's places, so that they stand in the order in which they were named.
    in_order = filter(set(names).__contains__, selection.candidates)
    names = [name if name in selection.left_out else next(in_order) for name in names]
    stated = given.matched(request, names, doubts)
    given.check_codes(request, stated.values(), parsed)
    stated = {name: given.in_codes(column, parsed) for name, column in stated.items()}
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


def _add_options(draft: Draft, wanted: Mapping[str, Sequence[str] | None]) -> None:
    """For columns with all ticks in one cell: the options that occur, unless they are given."""
    for name, options in wanted.items():
        if not options:
            missing = Missing.of(draft.columns[name].missing).words
            found = ticks.options_in(draft.parsed.sheet.text(name), missing)
            draft.change(name, kind="ticks", levels=dict.fromkeys(found, 1.0))


def _recode_numbers(draft: Draft, shared: Sequence[Scale]) -> None:
    """A scale of the user's is also for the items in numbers, if it holds their answers."""
    passed = [name for name in draft.items if not draft.columns[name].has_words]
    for scale in shared:
        codes = {code for word in scale if (code := value_of(word)) is not None}
        # One that nearly holds an item is meant for it. The reading then names the other cells.
        slack = 1 - _MOSTLY if is_for_numbers(scale) else 0
        tallies = {
            name: draft.answers(name)
            for name in passed
            if codes and not draft.columns[name].recodes
        }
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
        draft.doubts.add(
            f"Did not recode {listing(passed)}, which have other answers or levels of their own."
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
