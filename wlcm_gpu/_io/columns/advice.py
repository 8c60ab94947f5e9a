"""Say which guesses are unsure, and what to do about them. Nothing here changes a column."""

import collections
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import listing
from .. import background
from ..request import Request
from ..scales import KNOWN
from ..selection import JOINED
from ..spelling import plain, value_of
from . import gaps
from .converting import uncoded
from .doubts import Doubts
from .draft import Draft

_SWAMPING = 25  # times the median item's variance
_FEW = 0.25  # of the items


def advise(draft: Draft, request: Request, is_automatic: bool) -> None:
    """On the columns that were set aside, and on the items that may not be what they seem."""
    if request.columns is None:
        _on_columns_aside(draft, request)
    gaps.doubt_likely_codes(draft, [name for name in draft.items if _is_open(draft, name, request)])
    if request.for_a_fit:
        _doubt_numbers_for_words(draft)
    if not _doubt_wide_items(draft, request) and is_automatic:
        _doubt_other_scales(draft)


def _is_open(draft: Draft, name: str, request: Request) -> bool:
    """Whether it holds plain numbers, which nobody has confirmed as its answers."""
    column = draft.columns[name]
    return not column.recodes and (request.for_a_fit or not column.levels)


def _on_columns_aside(draft: Draft, request: Request) -> None:
    """Say what to do about the columns that were set aside by a guess."""

    def those(*reasons: str) -> list[str]:
        return [name for name, column in draft.columns.items() if column.reason in reasons]

    if guessed := those(*background.REASONS):
        draft.parsed.note(f"To take such a column as an item, name it: include={guessed[0]!r}.")
    if categories := those(background.CATEGORIES):
        remedy = f"To take such categories as an item, pass include={categories[0]!r}"
        if request.takes_nominal and not request.is_draft:
            draft.doubts.add(f"Left out {listing(categories)}, beside the ratings. {remedy}.")
        else:
            draft.parsed.note(f"{remedy} with unordered=True.")
    for name in categories:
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


def _doubt_numbers_for_words(draft: Draft) -> None:
    """A model of words takes numbers as its own, though the file may code them otherwise."""
    worded = [draft.columns[name] for name in draft.items if draft.columns[name].levels]
    if numeric := [
        column
        for column in worded
        if all(value_of(word) is None for word in column.levels)
        and (column.kind == "nominal" or not {0, 1} <= set(column.levels.values()))
        and uncoded(draft.parsed[column.name], column).n
    ]:
        example = listing([f"{word} = {value:g}" for word, value in numeric[0].levels.items()])
        draft.doubts.add(
            f"The answers to {listing([column.name for column in numeric])} are numbers here, but "
            f"were words in the fit. They were taken as the fit numbered them: {example}."
        )


def _doubt_wide_items(draft: Draft, request: Request) -> bool:
    """Returns whether some would swamp the rest, likely codes aside."""
    if request.takes_nominal and not (request.is_draft or request.for_a_fit):
        return False  # it is a mixture, which gives each item a family of its kind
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
    if n_alike < max(background.LEAST_BATTERY, len(spans) / 2):
        return
    odd = [
        name
        for name, (least, most) in spans.items()
        if not draft.columns[name].recodes and name not in draft.required
        if draft.columns[name].kind == "measure"
        or (uses[least, most] <= 1 and (least < low - 2 or most > high + 2))
    ]
    if odd and len(odd) <= _FEW * len(spans):
        draft.doubts.add(
            f"Took {listing(odd)} as item(s), though most others run from {low:g} to {high:g}. If "
            f"one is no question, leave it out, as with exclude={odd[0]!r}."
        )


def doubt_wide_items(variances: Host, items: Sequence[str], doubts: Doubts) -> bool:
    """Name the items that vary far more than the typical one. Returns whether there are any."""
    if np.count_nonzero(variances) < 2:
        return False
    typical = np.quantile(variances[variances > 0], 0.5, method="lower")
    if names := [items[j] for j in np.flatnonzero(variances > _SWAMPING * typical).tolist()]:
        ratio = np.sqrt(variances.max() / typical)
        doubts.add(
            f"The answers to {listing(names)} vary up to {ratio:,.0f} times as "
            "widely as the typical item, and would swamp the rest, except in a mixture of normal "
            "items. Leave them out with exclude=, rescale them, or check them for a missing code."
        )
    return bool(names)
