"""What one cell says: a number in any common spelling, no answer, or a word."""

import functools
import re
import unicodedata
from collections.abc import Iterable

NO_ANSWER = frozenset(
    {"", ".", "?", "-", "--", "–", "—", "na", "n/a", "n.a", "nan", "null", "<na>", "#n/a", "#null!"}
)
# Signs, quotes and exponents as word processors, spreadsheets and Fortran write them.
_PLAIN = str.maketrans({"−": "-", "’": "'", "‘": "'", "\u200b": None, "\ufeff": None})
_CODE_FIRST = re.compile(r"(?P<code>[+-]?\d+) ?(?:[=:)(]|[-–.] ) ?(?P<label>[^\W\d]\D*?)\)?")
_CODE_LAST = re.compile(r"(?P<label>[^\W\d]\D*?) ?\((?P<code>[+-]?\d+)\)")


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)"
    mark = re.escape(decimal)
    return re.compile(rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[ed][+-]?[0-9]+)?")


_NUMBER = {".": _pattern(".", ",' "), ",": _pattern(",", ".' ")}


@functools.lru_cache(2**14)
def plain(cell: str) -> str:
    """The cell without differences of case, spacing, Unicode form or a closing full stop."""
    text = " ".join(unicodedata.normalize("NFKC", cell).translate(_PLAIN).casefold().split())
    return text[:-1] if len(text) > 1 and text.endswith(".") else text


def number(word: str, decimal: str) -> float | None:
    """The value of a `plain` cell, such as "1.234,5", "12%" or "5 - agree"; None for a word."""
    digits = word.removesuffix("%").rstrip()
    if _NUMBER[decimal].fullmatch(digits):
        digits = re.sub(r"[,' ]" if decimal == "." else r"[.' ]", "", digits)
        return float(digits.replace(",", ".").replace("d", "e"))
    if word.lstrip("+-") in ("inf", "infinity"):
        return float(word)
    labelled = code_and_label(word)
    return labelled[0] if labelled else None


def value_of(code: str) -> float | None:
    """The number that a level or a missing code names. A spreadsheet may have given it a comma."""
    value = number(plain(code), ".")
    return number(plain(code), ",") if value is None else value


def code_and_label(word: str) -> tuple[float, str] | None:
    """The parts of a `plain` cell such as "5 - agree" or "agree (5)"."""
    match = _CODE_FIRST.fullmatch(word) or _CODE_LAST.fullmatch(word)
    return (float(match["code"]), match["label"]) if match else None


def is_number(word: str) -> bool:
    """Whether a `plain` cell is a number under either decimal mark."""
    return any(pattern.fullmatch(word) for pattern in _NUMBER.values())


def decimal_evidence(words: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells need; and a cell such as "1,234" that fits either."""
    votes, either = {".": 0, ",": 0}, None
    for word in words:
        if "." in word or "," in word:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(word)]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and (either is None or ("," in word and "," not in either)):
                either = word
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), either


def ambiguous(word: str, where: str) -> str:
    """The message for a number that fits either decimal mark."""
    return (
        f"{word!r} at {where} may have a decimal mark or a thousands separator. "
        "Pass decimal='.' or decimal=','."
    )
