"""How levels, codes and names are written in the cells of a description."""

import itertools
import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence

from ..._core.errors import InputError
from ..spelling import is_number, plain, value_of
from ..writing import inert

BLANK = "(blank)"  # the level of an empty cell
_ESCAPED = re.compile(r"\\([\\|=(])")
_PART = re.compile(r"(?:\\[\\|=(]|[^|])+")
_WITH_VALUE = re.compile(r"((?:\\[\\|=(]|[^=]|(?<=[<>])=)*+)=([^=]*)")
# What a spreadsheet would save as another number, a date or a truth value.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_CONVERTED = re.compile(
    r"(?!-?(0|[1-9]\d{0,10})$)[-+(]?[$€£]?[.,]?\d[\d.,/: -]*(e[-+]?\d+|[ap]m|%|\))?"
    rf"|true|false|wahr|falsch|vrai|faux|\d+[-/ ]?{_MONTH}[-/ \d]*|{_MONTH}[-/ ]?\d+",
    re.IGNORECASE,
)


def guarded(text: str) -> str:
    """Behind an apostrophe, if a spreadsheet would not keep it as it is."""
    return f"'{text}" if _needs_guard(text) else text


def unguarded(text: str) -> str:
    """The text that was `guarded`."""
    return text[1:] if text.startswith("'") and _needs_guard(text) else text


def _needs_guard(text: str) -> bool:
    text = text.lstrip("'")
    return inert(text) != text or _CONVERTED.fullmatch(text) is not None


def spelled(value: float) -> str:
    """The shortest text that gives this number back."""
    return repr(float(value) + 0.0).removesuffix(".0")


def write_words(words: Iterable[str]) -> str:
    """Between bars."""
    return "|".join(map(_escaped, words))


def read_words(text: str) -> tuple[str, ...]:
    """What `write_words` wrote."""
    return tuple(_unescaped(part) for part in _parts(text))


def write_levels(levels: Mapping[str, float], kind: str | None) -> str:
    """With their numbers, unless their order alone gives those."""
    if _by_order(list(levels), kind) == list(levels.values()):
        return write_words(levels)
    # A space keeps a word that ends in < or > from reading as <= or >=.
    signs = (" =" if word.endswith(("<", ">")) else "=" for word in levels)
    pairs = zip(levels.items(), signs, strict=True)
    return "|".join(f"{_escaped(word)}{sign}{spelled(value)}" for (word, value), sign in pairs)


def read_levels(text: str, kind: str | None, missing: Container[object] = ()) -> dict[str, float]:
    """Each level's number. Those that are `missing`, as `plain` words or numbers, take none."""
    pairs = [_word_and_value(part) for part in _parts(text)]
    seen: set[str] = set()
    for word, _ in pairs:
        if plain(word) in seen:
            raise InputError(f"the levels name {word!r} twice, letter case aside. Name it once.")
        seen.add(plain(word))
    pairs = [
        pair for pair in pairs if not (plain(pair[0]) in missing or value_of(pair[0]) in missing)
    ]
    words = [word for word, _ in pairs]
    if all(value is None for _, value in pairs):
        if (numbers := _by_order(words, kind)) is None:
            raise InputError(f"a {kind} has words among its levels. Give each a number: none=0.")
        return dict(zip(words, numbers, strict=True))
    bare = [own for word, value in pairs if value is None and (own := value_of(word)) is not None]
    if bare != sorted(bare) and kind != "nominal":
        raise InputError(
            "the levels both reverse numbers and set some. Give each its number, as in 3=1|2=2|1=3."
        )
    given = [value_of(word) if value is None else value for word, value in pairs]
    return dict(zip(words, _counted_on(given), strict=True))


def _by_order(words: Sequence[str], kind: str | None) -> list[float] | None:
    """The numbers of levels that state none. None if their order cannot tell, as for a count."""
    given = [value_of(word) for word in words]
    numbers = [value for value in given if value is not None]
    if len(numbers) == len(words):
        return numbers if kind == "nominal" else sorted(numbers)
    counted = _counted_on(given)
    if numbers and all(low < high for low, high in itertools.pairwise(counted)):
        return counted  # as for none|1|2|3+
    if kind in ("count", "measure"):
        return None
    first = 0 if kind == "binary" else 1
    return [float(first + i) for i in range(len(words))]


def _counted_on(given: Sequence[float | None]) -> list[float]:
    """A level without a number is one more than the level before it, or one less than the next."""
    at, first = next(((i, one) for i, one in enumerate(given) if one is not None), (0, 1.0))
    numbers = [first - at - 1]
    for value in given:
        numbers.append(numbers[-1] + 1 if value is None else value)
    return numbers[1:]


def _word_and_value(part: str) -> tuple[str, float | None]:
    match = _WITH_VALUE.fullmatch(part)
    if match is None:
        return _unescaped(part), None
    value = value_of(match[2]) if is_number(plain(match[2])) else None
    if value is None or not math.isfinite(value):
        raise InputError(
            f"the level {part!r} has no number after its '='. Give it one, put the word in "
            "`missing`, or write \\= for a sign that is part of the word."
        )
    return _unescaped(match[1].strip()), value


def _parts(text: str) -> list[str]:
    return [part.strip() for part in _PART.findall(text) if part.strip()]


def _escaped(word: str) -> str:
    text = re.sub(r"[\\|=]", r"\\\g<0>", word)
    return f"\\{text}" if text.casefold() == BLANK else text or BLANK


def _unescaped(part: str) -> str:
    return "" if part.casefold() == BLANK else _ESCAPED.sub(r"\1", part)
