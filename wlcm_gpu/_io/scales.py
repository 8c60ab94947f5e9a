"""Answers in words: the common scales. Words are never ordered by spelling."""

import collections
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Scale: TypeAlias = dict[str, float]

_DEGREES = {
    "slightly|a little": 1,
    "somewhat|tend to|rather|fairly": 2,
    "moderately|mostly": 3,
    "": 4,
    "strongly|very": 5,
    "extremely|completely|totally|very strongly": 6,
}
# Between whole ranks, to mark a scale that has only one pole.
_DENIALS = {"not at all": -5.5, "not": -4.5, "not very|not too|not so|not that": -2.5}
_UNDECIDED = re.compile(
    r"(i )?(don't|dont|do not|can't|cannot|can not) (know|say|choose|remember|recall|decide|tell)"
    r"|(i'm |im |i am )?(not sure|unsure)|no opinion"
)
_DECLINING = (
    rf"{_UNDECIDED.pattern}|dk|no idea|not applicable|inapplicable|iap|n/?a"
    r"|(this |it )?(doesn't|doesnt|does not) apply( to me)?|no (answer|response)"
    r"|(i'd |i would |i |would )?(prefer|rather) not( to)? (say|answer|disclose|respond)"
    r"|(i )?(don't|do not) (want|wish) to (say|answer)|refus(ed|al)( to answer)?|skipped"
    r"|declined?( to (say|answer|state))?|not (asked|answered|ascertained|stated)|missing"
    r"|weiss nicht|keine angabe|no sé|no sabe|no contesta|(je )?ne sai[st] pas"
    r"|ns/nc|não sei|não sabe|non so|non sa|weet (ik )?niet|vet (ej|inte|ikke)|ved ikke|nie wiem"
)
_DECLINED = re.compile(rf"({_DECLINING})( ?(/|,|or) ?({_DECLINING}))*( \(vol\.?\))?|.*\(n/a\)")
UNTICKED = (
    "not selected",
    "unselected",
    "not ticked",
    "not checked",
    "not mentioned",
    "not quoted",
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
    for denials, place in _DENIALS.items():
        ranks |= {f"{denial} {positive}": place for denial in denials.split("|")}
    return ranks | {f"not {positive} at all": _DENIALS["not at all"], f"quite {positive}": 3}


def _ordered(*levels: str, first: float = 1, step: float = 1) -> Scale:
    return {word: first + i * step for i, level in enumerate(levels) for word in level.split("|")}


@dataclass(frozen=True, eq=False)
class Family:
    """Words that have an order. A questionnaire uses some of them."""

    ranks: Scale  # words of one rank mean the same
    usual: Sequence[Scale] = ()  # the first that holds all words seen gives their numbers
    is_bipolar: bool = False

    def numbered(self, seen: Collection[str]) -> Scale:
        """The levels of the scale on which these words were seen, from lowest to highest.

        A level that nobody chose keeps its number if the scale is a usual one, or if somebody
        chose its opposite.
        """
        scale = next((one for one in self.usual if self._tells_apart(one, seen)), None)
        if scale is None:
            ranks = {self.ranks[word] for word in seen}
            if self.is_bipolar and not any(rank % 1 for rank in ranks):
                ranks |= {-rank for rank in ranks}
            numbers = {rank: i + 1.0 for i, rank in enumerate(sorted(ranks))}
            scale = {word: numbers[rank] for word, rank in self.ranks.items() if rank in ranks}

        def likeness(word: str) -> int:
            """Beside "very likely" goes "very unlikely", and not "strongly unlikely"."""
            return max(len(set(word.split()) & set(other.split())) for other in seen)

        levels: Scale = {}
        for value in sorted(set(scale.values())):
            words = [word for word in scale if scale[word] == value]
            if chosen := [word for word in words if word in seen]:
                levels |= dict.fromkeys(chosen, value)
            elif value == round(value):  # "maybe" is no level unless it was chosen
                levels[max(words, key=likeness)] = value
        return levels

    def _tells_apart(self, scale: Scale, seen: Collection[str]) -> bool:
        """Whether it holds these words, and gives one number only to those of one rank."""
        n_ranks = len({self.ranks[word] for word in seen})
        return set(seen) <= set(scale) and len({scale[word] for word in seen}) == n_ranks


def _fixed(*levels: str, first: float = 1, step: float = 1) -> Family:
    scale = _ordered(*levels, first=first, step=step)
    return Family(scale, [scale])


_POLES = [
    ("agree", "disagree"),
    ("satisfied", "dissatisfied", "unsatisfied"),
    ("likely", "unlikely"),
    ("accurate", "inaccurate"),
    ("approve", "disapprove"),
    ("support", "oppose"),
    *((s, f"un{s}") for s in ("favorably", "favourably", "favorable", "favourable")),
    *((s, f"un{s}") for s in ("important", "interested", "concerned", "happy", "helpful")),
    *((s, f"un{s}") for s in ("confident", "comfortable", "worried", "familiar", "safe")),
    ("useful", "useless"),
    ("easy", "difficult", "hard"),
    ("positive", "negative"),
    ("effective", "ineffective"),
]
_FREQUENCY = Family(
    _ordered(
        *("never", "almost never|very rarely", "rarely|seldom", "occasionally", "sometimes"),
        *("about half the time", "fairly often", "often|frequently", "very often|very frequently"),
        *("usually|most of the time", "almost always", "always"),
    ),
    [
        _ordered("never", "rarely|seldom", "sometimes", "often|frequently", "always"),
        _ordered("never", "rarely|seldom", "sometimes", "often", "very often"),
        _ordered("never", "rarely|seldom", "occasionally", "often|frequently", "always"),
        _ordered("never", "rarely|seldom", "sometimes", "usually|most of the time", "always"),
        _ordered("never", "sometimes", "about half the time", "most of the time", "always"),
        _ordered("never", "almost never", "sometimes", "fairly often", "very often"),
    ],
)
_INTENSITY = Family(
    _ordered(
        *("not at all", "very little|not much|not very much", "a little|a little bit|slightly"),
        *("somewhat", "moderately|a moderate amount", "quite a bit|quite a lot"),
        *("very|very much|a lot", "a great deal", "extremely|completely"),
    )
)
YES_NO = _fixed(
    "|".join(["no|n|false|nay|unchecked|non|nein|nee|nej|não", *UNTICKED]),
    "maybe",
    "yes|y|true|yea|checked|selected|ticked|mentioned|quoted|sí|si|sì|oui|ja|sim",
    first=0,
    step=0.5,
)
_AVERAGE = "average|acceptable|satisfactory|ok|okay|neither poor nor good|neither good nor poor"
_QUALITY = Family(
    _ordered(
        *("terrible", "very poor|very bad", "poor|bad", "below average"),
        "fair",
        f"{_AVERAGE}|neither good nor bad|neither bad nor good|neutral",
        *("above average", "good", "very good", "excellent", "outstanding"),
    ),
    [
        _ordered("poor", "fair", "good", "excellent"),
        _ordered("poor", "fair", "good", "very good", "excellent"),
        _ordered("very poor|very bad", "poor|bad", f"fair|{_AVERAGE}", "good", "very good"),
    ],
)
_AMOUNT = Family(_ordered("very low", "low", "medium|moderate|middle|average", "high", "very high"))
_SYMPTOMS = [
    # As in the PHQ and the GAD-7, Kessler's scales and the SF-36, the WHO-5, the CES-D, the SDQ.
    _fixed(
        *("not at all", "several days"),
        "more than half the days|more than half of the days|over half the days",
        "nearly every day|nearly everyday|almost every day",
    ),
    Family(
        _ordered(
            *("none of the time", "a little of the time", "some of the time"),
            *("a good bit of the time", "most of the time", "all of the time|all the time"),
        )
    ),
    _fixed(
        *("at no time", "some of the time", "less than half of the time|less than half the time"),
        *("more than half of the time|more than half the time", "most of the time"),
        "all of the time|all the time",
    ),
    _fixed(
        *("rarely or none of the time", "some or a little of the time"),
        "occasionally or a moderate amount of time|occasionally or a moderate amount of the time",
        "most or all of the time",
    ),
    _fixed("not true", "somewhat true|somewhat or sometimes true", "certainly true|very true"),
    Family(
        _ordered(
            *("none|absent", "very mild|minimal", "mild|slight", "moderate", "moderately severe"),
            *("severe", "very severe|extreme"),
        )
    ),
]
FAMILIES = [
    *(Family(_bipolar(*poles), is_bipolar=True) for poles in _POLES),
    *(_FREQUENCY, YES_NO, _INTENSITY, _QUALITY, *_SYMPTOMS, _AMOUNT),
]
KNOWN = frozenset(word for family in FAMILIES for word in family.ranks)


def with_synonyms(scale: Scale) -> Scale:
    """With the known words that mean what one of its own does, such as "seldom" for "rarely"."""
    if not scale or not KNOWN.issuperset(scale):
        return scale
    family = next((one for one in FAMILIES if set(scale) <= set(one.ranks)), None)
    if family is None:
        return scale
    numbers = collections.defaultdict(set)
    for word, value in scale.items():
        numbers[family.ranks[word]].add(value)
    clear = {rank: min(values) for rank, values in numbers.items() if len(values) == 1}
    return {word: clear[rank] for word, rank in family.ranks.items() if rank in clear} | scale


def stem(word: str) -> str:
    """The word without a remark in brackets, if it is then a known one."""
    shorter = re.sub(r" ?\([^)]*\)$", "", word)
    return shorter if shorter in KNOWN else word


def is_rating(word: str) -> bool:
    """Whether this is a level of a known scale, other than yes or no."""
    return word in KNOWN and word not in YES_NO.ranks


def is_tick_box(scale: Scale) -> bool:
    """Whether it has one word for a tick, and otherwise blanks or words for none."""
    ticks = [word for word in scale if word and word not in UNTICKED]
    return len(ticks) == 1 < len(scale) and scale[ticks[0]] == 1


def declines(word: str) -> bool:
    """Whether this is "don't know" or the like, which has no place on a scale."""
    return _DECLINED.fullmatch(word) is not None


def is_undecided(word: str) -> bool:
    """Whether this is "not sure" or the like, which some scales have as their middle."""
    return _UNDECIDED.fullmatch(word) is not None
