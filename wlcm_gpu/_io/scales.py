"""Answers in words: the common scales, and the user's own. Words are never ordered by spelling."""

import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

from .._core.errors import InputError, InputTypeError
from .spelling import plain

Scale: TypeAlias = dict[str, float]

_DEGREES = {
    "slightly|a little": 1,
    "somewhat|tend to|rather|fairly": 2,
    "moderately|mostly": 3,
    "": 4,
    "strongly|very": 5,
    "extremely|completely|totally|very strongly": 6,
}
_DECLINED = re.compile(
    r"(i )?(don't|dont|do not) know|not applicable|does not apply|no (opinion|answer|response)"
    r"|(i )?prefer not to (say|answer)|refused|not sure|unsure|.*\(n/a\)"
)


def _bipolar(positive: str, *negatives: str) -> Scale:
    """Ranks that are negative, zero or positive."""
    ranks: Scale = dict.fromkeys(("neutral", "neither", "undecided"), 0)
    for negative in negatives:
        for one, other in ((positive, negative), (negative, positive)):
            ranks |= {f"neither {one} {joint} {other}": 0 for joint in ("nor", "or")}
        for degrees, rank in _DEGREES.items():
            for degree in degrees.split("|"):
                for stem, sign in ((positive, 1), (negative, -1)):
                    ranks[f"{degree} {stem}".strip()] = sign * rank
                    ranks[f"{stem} {degree}".strip()] = sign * rank
    return ranks


def _ordered(*levels: str, first: float = 1, step: float = 1) -> Scale:
    return {word: first + i * step for i, level in enumerate(levels) for word in level.split("|")}


_BIPOLAR = [
    _bipolar("agree", "disagree"),
    _bipolar("satisfied", "dissatisfied", "unsatisfied"),
    _bipolar("likely", "unlikely"),
    _bipolar("accurate", "inaccurate"),
    _bipolar("approve", "disapprove"),
    _bipolar("support", "oppose"),
    *(_bipolar(s, f"un{s}") for s in ("favorably", "favourably", "favorable", "favourable")),
]
# The first that holds every word in the file is used, so an unchosen level keeps its number.
_FREQUENCY = [
    _ordered("never", "rarely|seldom", "sometimes", "often|frequently", "always"),
    _ordered("never", "rarely|seldom", "sometimes", "often", "very often"),
    _ordered("never", "rarely|seldom", "occasionally", "often|frequently", "always"),
    _ordered("never", "rarely|seldom", "sometimes", "usually|most of the time", "always"),
    _ordered("never", "sometimes", "about half the time", "most of the time", "always"),
    _ordered("never", "almost never", "sometimes", "fairly often", "very often"),
]
_ANY_FREQUENCY = _ordered(
    *("never", "almost never|very rarely", "rarely|seldom", "occasionally", "sometimes"),
    *("about half the time", "fairly often", "often|frequently", "very often|very frequently"),
    *("usually|most of the time", "almost always", "always"),
)
_YES_NO = _ordered("no|n|false|nay|unchecked", "maybe", "yes|y|true|yea|checked", first=0, step=0.5)
FAMILIES: list[Scale] = [*_BIPOLAR, _ANY_FREQUENCY, _YES_NO]
KNOWN = frozenset(word for family in FAMILIES for word in family)


def stem(word: str) -> str:
    """The word without a remark in brackets, if it is then a known one."""
    shorter = re.sub(r" ?\([^)]*\)$", "", word)
    return shorter if shorter in KNOWN else word


def declines(word: str) -> bool:
    """Whether this is "don't know" or the like, which has no place on a scale."""
    return _DECLINED.fullmatch(word) is not None


def numbered(family: Scale, seen: Collection[str]) -> Scale:
    """The numbers of a family's words, given those that occur anywhere in the file."""
    if family is _YES_NO:
        return family
    ranks = {family[word] for word in seen}
    if family is _ANY_FREQUENCY:
        for scale in _FREQUENCY:
            if all(word in scale for word in seen):
                return scale
    else:  # a level that nobody chose still exists if its opposite does
        ranks |= {-rank for rank in ranks}
    levels = sorted(ranks)
    return {word: levels.index(rank) + 1.0 for word, rank in family.items() if rank in ranks}


def user_scales(scale: Any) -> tuple[Scale, dict[str, Scale]]:
    """The `scale` argument as one scale for all items, and scales for single items."""
    if scale is None:
        return {}, {}
    if isinstance(scale, Mapping) and all(
        isinstance(one, Mapping | list | tuple) for one in scale.values()
    ):
        shared: dict[str, Scale] = {}  # equal scales become one, and are reported once
        each = ((plain(str(item)), _user_scale(one)) for item, one in scale.items())
        return {}, {item: shared.setdefault(repr(one), one) for item, one in each}
    return _user_scale(scale), {}


def _user_scale(scale: Any) -> Scale:
    if isinstance(scale, Mapping):
        pairs = list(scale.items())
    elif isinstance(scale, Sequence) and not isinstance(scale, str):
        pairs = [(word, i) for i, word in enumerate(scale, start=1)]
    else:
        raise InputTypeError(
            f"scale is {scale!r}; pass a list of words from lowest to highest, or a dict from "
            "word to number."
        )
    found: Scale = {}
    for word, value in pairs:
        value = math.nan if value is None else value
        if not isinstance(value, numbers.Real) or math.isinf(value):
            raise InputError(f"scale gives {word!r} the value {value!r}; pass a finite number.")
        if plain(str(word)) in found:
            raise InputError(f"scale names {word!r} twice, letter case aside. Name it once.")
        found[plain(str(word))] = float(value)
    return found


def in_words(scale: Scale, seen: Collection[str]) -> str:
    """The part of a scale that was seen, for a note."""
    return ", ".join(f"{word} = {scale[word]:g}" for word in sorted(seen, key=scale.__getitem__))
