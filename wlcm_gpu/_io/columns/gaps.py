"""Guess each column's codes for no answer, and name the numbers that may be such codes."""

import collections
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import listing
from .. import scales
from ..cells import Cells, Missing, Tally
from ..codes import without_codes
from ..spelling import plain, value_of
from .converting import uncoded
from .doubts import Doubts, missing_advice
from .draft import Draft
from .notation import spelled

_SCALE_TOPS = range(3, 8)  # of the scales that start at 1 more often than at 0
_LEAST_ONES = 30  # answers, before the zeros beside them count as few
_MOST_BATTERIES = 4  # in a warning
_RARER = 4  # times


def add_users_codes(draft: Draft, missing: Missing) -> dict[str, list[float]]:
    """To all items, but for the numbers that are spared, which it returns for each item."""
    seen = {
        name: uncoded(draft.parsed[name], draft.columns[name])
        for name in (draft.items if missing.numbers else ())
    }
    spared = in_the_midst(seen, missing)
    for name in [name for name, column in draft.columns.items() if column.role == "item"]:
        draft.add_missing(name, but_spared(missing.codes, spared.get(name, [])))
    return spared


def but_spared(codes: Sequence[str], spared: Sequence[float]) -> tuple[str, ...]:
    """The codes that apply to an item."""
    return tuple(code for code in codes if value_of(code) not in spared)


def in_the_midst(seen: Mapping[str, Tally], missing: Missing) -> dict[str, list[float]]:
    """A code in the midst of an item's scale is an answer, if it lies beyond another item's."""
    answers = {n: set(one.without(missing.numbers).values.tolist()) for n, one in seen.items()}
    spared: dict[str, list[float]] = collections.defaultdict(list)
    for code in missing.numbers:
        holders = [name for name, tally in seen.items() if tally.count_of(code)]
        is_beyond = (
            not answers[name] or not min(answers[name]) < code < max(answers[name])
            for name in holders
        )
        if code % 1 == 0 and any(is_beyond):
            for name in _scales_through(code, answers, missing.numbers):
                spared[name].append(code)
    return spared


def doubt_spared_codes(draft: Draft, spared: Mapping[str, list[float]]) -> None:
    """Say where the user's codes were not applied."""
    items = {name: draft.parsed[name].tally for name in draft.items if name in spared}
    doubt_spared(items, spared, draft.doubts)


def doubt_spared(
    seen: Mapping[str, Tally], spared: Mapping[str, list[float]], doubts: Doubts
) -> None:
    """The same, for items with these numbers."""
    if holders := [name for name in seen if any(map(seen[name].count_of, spared.get(name, ())))]:
        codes = listing(sorted({spelled(code) for name in holders for code in spared[name]}))
        doubts.add(
            f"Kept {codes} as answers to {listing(holders)}, whose scale runs on beyond them; "
            "elsewhere they are no answer."
        )


def _scales_through(
    code: float, answers: Mapping[str, set[float]], codes: Sequence[float]
) -> list[str]:
    """The columns with the next whole numbers on both sides, and those on the same scale."""
    below, above = (
        next(value for value in np.arange(1, len(codes) + 1) * step + code if value not in codes)
        for step in (-1, 1)
    )
    through = [own for own in answers.values() if below in own and above in own]
    ends = {(min(own), max(own)) for own in through}
    return [
        name
        for name, own in answers.items()
        if own and any(low <= min(own) < code < max(own) <= high for low, high in ends)
    ]


def keep_users_codes_apart(draft: Draft, name: str, missing: Missing) -> None:
    """In a column that is no item, 0 or 99 may be a count or an age. So a code must stand apart."""
    if not missing.codes:
        return
    own = tuple(code for code in draft.columns[name].missing if code not in missing.codes)
    draft.change(name, missing=own)
    parsed = draft.parsed[name]
    apart = without_codes(parsed.tally.values)[1]
    words = parsed.words if isinstance(parsed, Cells) else {}
    if any(not scales.declines(word) for word in words):  # among words, any number stands apart
        apart = parsed.tally.values.tolist()
    draft.add_missing(name, [c for c in missing.codes if value_of(c) in apart or plain(c) in words])


def labels_of(draft: Draft, name: str) -> dict[float, str]:
    """The words for a column's numbers, from the file's labels or from cells such as "1 Low"."""
    parsed = draft.parsed[name]
    cells = parsed.distinct if isinstance(parsed, Cells) else []
    own = {cell.value: cell.label for cell in cells if cell.label and cell.value is not None}
    return own | draft.parsed.sheet.value_labels.get(name, {})


def add_labelled_codes(draft: Draft, names: Sequence[str]) -> None:
    """Those whose label declines to answer; and in any language, those that lie off the scale."""
    unsure: dict[str, list[str]] = collections.defaultdict(list)
    for name in names:
        if not (labels := labels_of(draft, name)):
            continue
        seen = draft.parsed[name].tally.values
        values = np.union1d(seen, list(labels))
        declined = _declined(labels, values)
        answers = np.setdiff1d(values, declined)
        apart = _labelled_off_scale(labels, answers)
        draft.add_missing(name, [spelled(code) for code in sorted([*declined, *apart])])
        for code in sorted([*declined, *apart]):
            draft.remark(name, f"{code:g} is labelled {labels[code]!r}.")
        for code in set(apart).intersection(seen) if draft.columns[name].role == "item" else ():
            unsure[f"{code:g} ({labels[code]!r})"].append(name)
    if unsure:
        columns = list(dict.fromkeys(name for own in unsure.values() for name in own))
        draft.doubts.add(
            f"Read {listing(sorted(unsure))} as no answer in {listing(columns)}, since such "
            "labelled codes lie off the scale."
        )


def _declined(labels: Mapping[float, str], values: Host) -> list[float]:
    """The codes whose labels decline to answer. "Not sure" in the middle of a scale does not."""
    codes = [code for code, label in labels.items() if scales.declines(plain(label))]
    answers = np.setdiff1d(values, codes)
    answers = np.setdiff1d(answers, _labelled_off_scale(labels, answers))

    def is_middle(code: float) -> bool:
        is_between = {code - 1, code + 1} <= set(answers) and answers[0] + answers[-1] == 2 * code
        return is_between and scales.is_undecided(plain(labels[code]))

    def is_lowest(code: float) -> bool:  # as "Does not apply" is, below "Applies fully"
        stem = plain(labels[code]).rpartition(" ")[2][:4]
        others = (plain(labels.get(answer, "")) for answer in answers.tolist())
        return bool(len(answers)) and code == answers[0] - 1 and any(stem in one for one in others)

    return [code for code in codes if not (is_middle(code) or is_lowest(code))]


def _labelled_off_scale(labels: Mapping[float, str], values: Host) -> list[float]:
    """Those that stand apart, and the negative ones unless they mirror the positive answers."""
    rest, apart = without_codes(values)
    negative = rest[rest < 0].tolist()
    mirrors = bool(negative) and (rest[-1] <= 0 or -rest[-1] in negative or rest[-1] < -negative[0])
    if not mirrors and all(code in labels for code in negative):
        apart = [*apart, *negative]

    def is_answer(code: float) -> bool:  # such as "very poor", or "99 or more"
        label = plain(labels[code])
        return scales.is_rating(label) or bool(re.match(rf"{code:g}( ?\+|$| or | and )", label))

    # 7 may be "every day", so a single digit is left to the warning of likely codes.
    return [c for c in apart if c in labels and not 0 <= c < 10 and not is_answer(c)]


def add_declining_words(draft: Draft, name: str) -> None:
    """They are no answer in any case. This puts them where the user can see them."""
    parsed, levels = draft.parsed[name], set(map(plain, draft.columns[name].levels))
    spellings = parsed.spellings if isinstance(parsed, Cells) else {}
    declining = [word for word in sorted(spellings) if scales.declines(word)]
    draft.add_missing(name, [spellings[word] for word in declining if word not in levels])


def doubt_likely_codes(draft: Draft, names: Sequence[str]) -> None:
    """Name the numbers that stand apart from the answers of a battery. They stay answers."""
    batteries: dict[tuple[float, float], list[str]] = collections.defaultdict(list)
    suspects = {name: list(draft.likely_codes(name)) for name in names}
    counts = [
        name for name in names if draft.columns[name].kind == "count" and draft.answers(name).n
    ]
    reach = max((draft.answers(n).without(suspects[n]).values[-1] for n in counts), default=0)
    for name in counts:  # a 55 is no code where other counts run as high
        suspects[name] = [code for code in suspects[name] if code > 2 * reach]
    for name in names:
        if len(rest := draft.answers(name).without(suspects[name]).values):
            batteries[rest[0], rest[-1]].append(name)

    found: dict[tuple[float, ...], list[str]] = collections.defaultdict(list)
    for battery in batteries.values():
        holders = collections.Counter(code for name in battery for code in suspects[name])
        codes = [c for c in sorted(holders) if _is_likely(draft, c, holders[c], suspects)]
        for name in battery:
            suspects[name] = [code for code in suspects[name] if code in codes]
            found[tuple(codes)] += [name] if suspects[name] else []
    for (low, high), battery in batteries.items():
        if low == 0 and _has_few_zeros(draft, battery, high):
            skipped = [name for name in battery if draft.answers(name).count_of(0)]
            found[(0.0,)] += skipped
            for name in skipped:
                suspects[name].append(0.0)
    _report(draft, {codes: own for codes, own in found.items() if own}, suspects)


def _is_likely(
    draft: Draft, code: float, n_holders: int, suspects: Mapping[str, list[float]]
) -> bool:
    """One count of 9 is no code where other columns run on through 8."""
    if abs(code) >= 10 or (n_holders > 1 and len(suspects) < 8 * n_holders):
        return True
    inward = code - np.sign(code)
    n_inward = sum(draft.answers(n).count_of(inward) for n in suspects if inward not in suspects[n])
    return bool(n_inward <= sum(draft.answers(name).count_of(code) for name in suspects))


def _has_few_zeros(draft: Draft, battery: list[str], top: float) -> bool:
    """Whether answers fall off from 1 to 0 far more steeply than from 2 to 1."""
    if top not in _SCALE_TOPS or len(battery) < 2:
        return False
    if any(draft.columns[name].recodes or 0 in labels_of(draft, name) for name in battery):
        return False
    zeros, ones, twos = (sum(draft.answers(n).count_of(v) for n in battery) for v in (0, 1, 2))
    return ones >= _LEAST_ONES and _RARER * zeros * max(ones, twos) < ones * ones


def _report(
    draft: Draft, found: Mapping[tuple[float, ...], list[str]], suspects: Mapping[str, list[float]]
) -> None:
    if not found:
        return
    for name, codes in suspects.items():
        if codes:
            draft.remark(name, f"If {listing(list(map(spelled, codes)))} is no answer, mark it.")
    sentences = [_in_words(codes, names) for codes, names in found.items()][:_MOST_BATTERIES]
    codes = sorted({code for own in found for code in own})
    harmed = [
        name
        for name in draft.items
        if any(draft.answers(name).count_of(c) for c in codes if c not in suspects.get(name, ()))
    ]
    advice = missing_advice(draft.parsed, [spelled(code) for code in codes], harmed)
    if n_more := sum(map(len, list(found.values())[_MOST_BATTERIES:])):
        sentences.append(f"So do some answers to {n_more:,} more item(s).")
    draft.doubts.add(f"{' '.join(sentences)} If so, {advice}.")


def _in_words(codes: tuple[float, ...], names: list[str]) -> str:
    unlike = "Far rarer than" if codes == (0,) else "Far from"
    looks = "look like codes" if len(codes) > 1 else "looks like a code"
    listed = ", ".join(map(spelled, codes))
    return f"{unlike} the other answers to {listing(names)}, {listed} {looks} for no answer."
