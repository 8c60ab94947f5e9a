"""Guess the levels of columns in words. Those that share their answers are guessed together."""

import collections
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from ..._core.errors import listing
from ..._model.mixture.families.answers import MOST_LEVELS
from .. import scales, ticks
from ..cells import UNKNOWN_WORDS, Cells, Missing
from ..scales import Family, Scale
from ..spelling import plain
from ..user_scales import UserScales
from .converting import uncoded
from .draft import Draft
from .slips import MOST_REPEATS, MOST_SLIPS, settle_odd_cells

_MIDDLES = ("not sure", "unsure")
# Answers that a column would have on the levels that it lacks, if it had another's scale.
_LACKED_ON_ONE, _LACKED_ON_SEVERAL = 30, 8


class _Worded(NamedTuple):
    """A column's answers, without its codes for none."""

    words: collections.Counter[str]
    n_numbers: int

    def n_on(self, scale: Collection[str]) -> int:
        return sum(n for word, n in self.words.items() if word in scale)


def add_levels(draft: Draft, names: Sequence[str], user: UserScales) -> None:
    """For those of these columns that hold words and have no levels; or leave them out."""
    open_names = _add_stated_levels(draft, names, user)
    worded = {name: one for name in open_names if (one := _worded(draft, name)).words}
    uses = collections.Counter(
        family for one in worded.values() for family in _families_holding(one.words)
    )
    by_family: dict[Family, dict[str, collections.Counter[str]]] = collections.defaultdict(dict)
    unordered, unsure = list[str](), list[str]()
    for name, one in worded.items():
        family = max(scales.FAMILIES, key=lambda f: (one.n_on(f.ranks), uses[f]))
        own = _best_scale(user.shared, one.words)
        n_known, n_own = one.n_on(family.ranks), one.n_on(set(map(plain, own))) + one.n_numbers
        is_readable = 2 * max(n_known, n_own) > one.words.total() + one.n_numbers
        if draft.columns[name].kind == "nominal" or _is_unordered(draft, name, one, family, n_own):
            unordered.append(name)
        elif not is_readable:
            _set_aside_as_text(draft, name, unsure)
        elif n_own >= n_known:
            _set_scale(draft, name, own if n_own > one.n_numbers else {})
            unsure.append(name)
        else:
            known = {word: n for word, n in one.words.items() if word in family.ranks}
            by_family[family][name] = collections.Counter(known)
            unsure.append(name)
    for family, columns in by_family.items():
        _number_batteries(draft, family, columns)
    _add_categories(draft, unordered)
    settle_odd_cells(draft, unsure)


def _add_stated_levels(draft: Draft, names: Sequence[str], user: UserScales) -> list[str]:
    """Those that the user or the file states, and tick boxes. Returns the columns left open."""
    frame, open_names = draft.parsed.sheet.frame, []
    unstated = [
        name for name in names if plain(name) not in user.by_item and name not in draft.stated
    ]
    boxes = ticks.boxes(frame, unstated)
    for name in names:
        if plain(name) in user.by_item:
            _set_scale(draft, name, user.by_item[plain(name)])
        elif own := _scale_of_all_words(draft, name, user.shared):
            _set_scale(draft, name, own)
            draft.stated.discard(name)
        elif draft.columns[name].levels or draft.columns[name].kind in ("count", "measure"):
            continue
        elif name in boxes and next(iter(boxes[name])) not in user.words:
            _set_box(draft, name, boxes[name])
        elif getattr(frame[name].dtype, "ordered", False):
            _set_scale(draft, name, _of_categories(draft, name))
        else:
            open_names.append(name)
    return open_names


def _worded(draft: Draft, name: str, kept: Collection[str] = ()) -> _Worded:
    """The words that are `kept` count even if they decline to answer."""
    parsed, missing = draft.parsed[name], Missing.of(draft.columns[name].missing)
    words = collections.Counter[str]()
    if not isinstance(parsed, Cells):
        return _Worded(words, 0)
    for cell in parsed.distinct:
        if cell.word is None or cell.text in missing.words or cell.word in missing.words:
            continue
        if cell.text in kept or not scales.declines(cell.word):
            words[cell.text if cell.text in kept else cell.word] += cell.n
    return _Worded(words, parsed.tally.without(missing.numbers).n)


def _best_scale(candidates: Sequence[Scale], words: collections.Counter[str]) -> Scale:
    """The one that holds most answers, and then has the fewest other levels."""

    def fit(scale: Scale) -> tuple[int, int]:
        return sum(words[plain(word)] for word in scale), -len(scale)

    return max(candidates, key=fit, default={})


def _scale_of_all_words(draft: Draft, name: str, candidates: Sequence[Scale]) -> Scale | None:
    if not candidates:
        return None
    words = _worded(draft, name, {plain(word) for one in candidates for word in one}).words
    answers = {word for word in words if not scales.declines(word)}
    holding = [one for one in candidates if answers <= set(map(plain, one))]
    best = _best_scale(holding, words)
    return best if any(plain(word) in words for word in best) else None


def _set_scale(draft: Draft, name: str, scale: Scale) -> None:
    """One of the user's. The column's other numbers stand for themselves."""
    draft.add_missing(name, [word for word, value in scale.items() if math.isnan(value) and word])
    levels = {word: value for word, value in scale.items() if not math.isnan(value)}
    if not levels:
        return
    listed = Missing.of([*scale, *draft.columns[name].missing]).numbers
    others = draft.parsed[name].tally.without(listed).values.tolist()
    kind = None if draft.columns[name].kind == "nominal" else draft.columns[name].kind
    if len(others) > MOST_LEVELS or any(value % 1 for value in others):
        kind, others = "measure", []
    levels |= {f"{value:.15g}": value for value in others}
    draft.change(name, levels=dict(sorted(levels.items(), key=lambda pair: pair[1])), kind=kind)


def _set_box(draft: Draft, name: str, box: Scale) -> None:
    parsed = draft.parsed[name]
    spellings = parsed.spellings if isinstance(parsed, Cells) else {}
    seen = [word for word in box if word in spellings or word not in scales.UNTICKED]
    levels = {spellings.get(word, word): box[word] for word in sorted(seen, key=box.__getitem__)}
    draft.change(name, levels=levels, kind="binary")
    draft.remark(name, "A tick box.")


def _of_categories(draft: Draft, name: str) -> Scale:
    """Ordered ones, as Parquet has. "Not sure" is a level only in their very middle."""
    missing = Missing.of(draft.columns[name].missing).words
    given = [" ".join(str(one).split()) for one in draft.parsed.sheet.frame[name].dtype.categories]
    words = [word for word in given if plain(word) not in missing]
    answers = [word for word in words if not scales.declines(plain(word))]
    middle = words[words.index(answers[len(answers) // 2 - 1]) + 1] if len(answers) > 1 else ""
    if len(answers) % 2 == 0 and scales.is_undecided(plain(middle)):
        answers.insert(len(answers) // 2, middle)
    return {word: i + 1.0 for i, word in enumerate(answers)}


def are_ratings(labels: Iterable[str]) -> bool:
    """Whether any of these is a level of a known scale."""
    return any(scales.is_rating(scales.stem(plain(label))) for label in labels)


def _families_holding(words: Collection[str]) -> list[Family]:
    if not scales.KNOWN.issuperset(words):
        return []
    return [family for family in scales.FAMILIES if all(word in family.ranks for word in words)]


def _is_unordered(draft: Draft, name: str, one: _Worded, family: Family, n_own: int) -> bool:
    """Mushrooms may be coded y, n and w; but a scale with a slip in it is no set of categories."""
    n_known, n = one.n_on(family.ranks), one.words.total()
    if one.n_numbers or n_known == n or 2 * n_own > n:
        return False
    odd = [count for word, count in one.words.items() if word not in family.ranks]
    is_scale = 2 * n_known > n and any(map(scales.is_rating, one.words))
    if name in draft.required:
        return len(one.words) <= MOST_LEVELS and not (is_scale and max(odd) <= MOST_REPEATS)
    parsed = draft.parsed[name]
    is_few = isinstance(parsed, Cells) and parsed.content == UNKNOWN_WORDS and len(one.words) > 1
    are_slips = sum(odd) <= MOST_SLIPS * n and max(odd) <= MOST_REPEATS
    return is_few and not are_slips and not (is_scale and max(odd) <= MOST_REPEATS)


def _set_aside_as_text(draft: Draft, name: str, unsure: list[str]) -> None:
    parsed = draft.parsed[name]
    assert isinstance(parsed, Cells)
    if draft.columns[name].role != "item":
        if len(parsed.words) > min(MOST_LEVELS, parsed.words.total() / 2):
            draft.change(name, role="ignore")
    elif name in draft.required or (parsed.content == UNKNOWN_WORDS and len(parsed.words) > 1):
        unsure.append(name)
    else:
        draft.set_aside(name, parsed.content)


def _number_batteries(
    draft: Draft, family: Family, columns: Mapping[str, collections.Counter[str]]
) -> None:
    batteries = _batteries(family, columns)
    for battery in batteries:
        _set_shared(draft, battery, family.numbered({w for name in battery for w in columns[name]}))
    if draft.columns[batteries[0][0]].role != "item":
        return
    _doubt_words(draft, family, columns)
    if len(batteries) > 1:
        others = [name for battery in batteries[1:] for name in battery]
        draft.doubts.add(
            f"The answers to {listing(others)} are on another scale than those to "
            f"{listing(batteries[0], 3)}, so each scale was numbered by itself."
        )


def _doubt_words(
    draft: Draft, family: Family, columns: Mapping[str, collections.Counter[str]]
) -> None:
    """Two that were merged, and a "not sure" that may be the middle of its scale."""
    merged: dict[str, list[str]] = collections.defaultdict(list)
    undecided: dict[str, list[str]] = collections.defaultdict(list)
    for name, words in columns.items():
        levels, parsed = draft.columns[name].plain_levels, draft.parsed[name]
        assert isinstance(parsed, Cells)
        common = [
            word for word, n in words.items() if n > max(MOST_REPEATS, MOST_SLIPS * words.total())
        ]
        for one, other in itertools.combinations(sorted(common), 2):
            if levels[one] == levels[other] and family is not scales.YES_NO:
                merged[f"{one!r} and {other!r}"].append(name)
        if family.is_bipolar and all(family.ranks[word] for word in levels):
            for word in filter(_MIDDLES.__contains__, parsed.words):
                undecided[repr(word)].append(name)
    for pair, names in merged.items():
        draft.doubts.add(f"Read {pair} as one level of {listing(names)}, though they may be two.")
    for word, names in undecided.items():
        draft.doubts.add(
            f"Read {word} as no answer to {listing(names)}, though it may be their middle level."
        )


def _batteries(family: Family, columns: Mapping[str, collections.Counter[str]]) -> list[list[str]]:
    """The columns by their scale, from the commonest.

    Nobody may have chosen an end of a scale. But many answers on both sides of a level, and none
    on it, show that the level was not offered.
    """
    groups: dict[frozenset[float], list[str]] = collections.defaultdict(list)
    for name, words in columns.items():
        groups[frozenset(family.ranks[word] for word in words)].append(name)

    def by_rank(names: list[str]) -> collections.Counter[float]:
        counts = collections.Counter[float]()
        for word, n in (pair for name in names for pair in columns[name].items()):
            counts[family.ranks[word]] += n
        return counts

    def lacks(own: collections.Counter[float], other: collections.Counter[float]) -> bool:
        within = {rank: n for rank, n in other.items() if min(own) <= rank <= max(own)}
        lacked = [n for rank, n in within.items() if rank not in own and rank % 0.5 == 0]
        if not lacked or family is scales.YES_NO:
            return False
        expected = min(own.total(), sum(within.values())) * sum(lacked) / sum(within.values())
        return expected >= (_LACKED_ON_ONE if len(lacked) == 1 else _LACKED_ON_SEVERAL)

    batteries: list[list[str]] = []
    for group in sorted(groups.values(), key=len, reverse=True):
        own = by_rank(group)
        for battery in batteries:
            if not lacks(own, other := by_rank(battery)) and not lacks(other, own):
                battery += group
                break
        else:
            batteries.append(group)
    return batteries


def _set_shared(draft: Draft, names: Sequence[str], scale: Scale) -> None:
    """With its words as these columns spell them."""
    spellings: dict[str, str] = {}
    for name in reversed(names):
        parsed = draft.parsed[name]
        assert isinstance(parsed, Cells)
        spellings |= {w: text for w, text in parsed.spellings.items() if plain(text) == w}
    levels = {spellings.get(word, word): value for word, value in scale.items()}
    for name in names:
        draft.change(name, levels=levels)


def _add_categories(draft: Draft, names: Sequence[str]) -> None:
    """A column takes the categories of another, if most of those are its own and it has no more."""
    own = {name: set(_worded(draft, name).words) for name in names}
    batteries: dict[frozenset[str], list[str]] = {}
    for name in sorted(names, key=lambda name: -len(own[name])):
        wider = (one for one in batteries if own[name] <= one and 2 * len(own[name]) > len(one))
        batteries.setdefault(next(wider, frozenset(own[name])), []).append(name)
    for words, battery in batteries.items():
        codes = {
            f"{value:.15g}"
            for name in battery
            for value in uncoded(draft.parsed[name], draft.columns[name]).values.tolist()
        }
        _set_shared(draft, battery, {w: i + 1.0 for i, w in enumerate(sorted(words | codes))})
        for name in battery:
            draft.change(name, kind="nominal")
            draft.remark(name, "If these levels have an order, put them in it, as ordinal.")
