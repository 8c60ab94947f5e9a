"""Tell identifiers and a survey tool's bookkeeping from items, and find the items asked for."""

import difflib
import fnmatch
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing
from .background import is_named_as_background
from .records import as_text
from .spelling import plain

T = TypeVar("T")

_WHO = "respondent|response|subject|subj|participant|user|person|case|record|student|customer"
_ID = re.compile(
    rf"(\w+[ _.-]){{0,2}}id|({_WHO}|row|worker|session|patient|p|s|u|uu|gu)[ _.-]?ids?"
    rf"|({_WHO}|id)[ _.-]?(no|nr|num|number|code)|row[ _.]?names?|prolific_pid|identifier"
)
# These name an identifier only over values that are all different.
_MAYBE_ID = re.compile(rf"{_WHO}|unnamed: 0|index|row|name|no|nr|#|code|key|obs|serial|seqn")
_ENDS_IN_ID = re.compile(r"(ID|[a-z]Id)$")
ITEM_KEY = re.compile(r"(item|question|variable|var|movie|product|measure)s?([ _.-]?(id|name))?")
_BOOKKEEPING = re.compile(
    r"(start|end|recorded|submit|completion|submission|creation)_?(date|time|datetime)"
    r"|timestamp|zeitstempel|date|datetime|datestamp|date(created|modified|submitted|started)"
    r"|status|progress|finished|duration(\(?inseconds\)?)?|timetaken|interviewtime|ip(addr|address)?"
    r"|recipient(lastname|firstname|email)|external(data)?reference|location(latitude|longitude)"
    r"|distributionchannel|(user|start)language|collectorid|email(address)?|(first|last)name"
    r"|customdata\d*|custom\d|lastpage|seed|lastmodifiedtime|unnamed:0(\.\d)?"
    r"|q(recaptchascore|relevantid\w*|totalduration|ballotboxstuffing)"
    r"|redcap\w+|deviceid|instanceid|formhubuuid"
    r"|.+(firstclick|lastclick|pagesubmit|clickcount)"
)
_QUALTRICS_EXTRA = re.compile(r".+_(TEXT|DO(_.+)?)")  # "other, namely" and display order
_KOBO = re.compile(
    r"_(index|id|uuid|submission_time|validation_status|notes|submitted_by|tags|_version__)"
)
_SOSCI = re.compile(
    r"SERIAL|REF|QUESTNNR|MODE|STARTED|TIME(\d{3}|_SUM|_RSI)|MAILSENT|LASTDATA|Q_VIEWER|MAXPAGE"
    r"|MISSING|MISSREL|DEG_(TIME|MISS)|DEGRADE"
)
_MAY_BE_RATED = ("status", "progress", "duration")  # bookkeeping, but also things to ask about
_OF_A_SUBJECT = re.compile(rf"id|.*({_WHO}|row|worker|session|patient).*|.{{1,3}}ids?")
_FEW_CODES, _JUDGED_ROWS = 12, 2000
ROW_NUMBERS, GROUP_CODES, PARTITIONS = "row numbers", "codes of groups", "the files' partitions"
_MOST_COMMAS = 16  # in a name
LEAST_COUNTED = 8  # rows, before numbers that count up are taken for an identifier


def names_a_key(name: str) -> bool:
    """Whether this `plain` name may head a column of identifiers or of items' names."""
    return any(pattern.fullmatch(name) for pattern in (_ID, _MAYBE_ID, ITEM_KEY))


def names_subjects(name: str) -> bool:
    """Whether this name may head a column of subjects."""
    return names_a_key(plain(name)) and not ITEM_KEY.fullmatch(plain(name))


def is_bookkeeping(name: str) -> bool:
    """Whether survey tools write a column of this name about the response itself."""
    squeezed = re.sub(r"[ _-]", "", plain(name))
    return bool(
        _BOOKKEEPING.fullmatch(squeezed)
        or _QUALTRICS_EXTRA.fullmatch(name)
        or _KOBO.fullmatch(name)
    )


def bookkeeping(frame: pd.DataFrame) -> set[str]:
    """The columns that the survey tool wrote about the response itself."""
    found = {name for name in frame.columns if is_bookkeeping(name)}
    if not {"QUESTNNR", "MAXPAGE", "MISSREL"}.isdisjoint(frame.columns):
        found |= {name for name in frame.columns if _SOSCI.fullmatch(name)}
    return {name for name in found if not (plain(name) in _MAY_BE_RATED and _is_rated(frame, name))}


def _is_rated(frame: pd.DataFrame, name: str) -> bool:
    """Whether its answers are on a scale that other columns have."""
    head = frame.head(_JUDGED_ROWS)
    own = set(as_text(head[name].dropna()).str.removesuffix(".0"))
    if not 2 < len(own) <= _FEW_CODES:
        return False
    others = (
        set(as_text(head[other].dropna()).str.removesuffix(".0"))
        for other in head.columns
        if not is_bookkeeping(other)
    )
    return sum(len(own ^ other) <= max(len(own), len(other)) / 2 for other in others) > 1


def holds_group_codes(column: pd.Series) -> bool:
    """Whether a column such as party_id or school_id has too few values to identify anybody."""
    name = plain(str(column.name))
    if not _ID.fullmatch(name) or _OF_A_SUBJECT.fullmatch(name):
        return False
    return as_text(column.dropna()).nunique() <= min(_FEW_CODES, column.count() / 3)


def identifiers(frame: pd.DataFrame, repeated: Container[str] = ()) -> list[str]:
    """The columns that identify subjects, the likeliest first.

    The `repeated` ones are known to hold a value twice, in rows that the frame may lack.
    """

    def is_unique(name: str) -> bool:
        return name not in repeated and all_differ(frame[name])

    names = frame.columns
    sure = [n for n in names if _ID.fullmatch(plain(n)) and not holds_group_codes(frame[n])]
    found = sure + [name for name in names if _MAYBE_ID.fullmatch(plain(name)) and is_unique(name)]
    if not found and len(names) > 1 and is_unique(names[0]) and _looks_like_keys(frame[names[0]]):
        is_one_of_two = is_unique(names[1]) and _looks_like_keys(frame[names[1]], True)
        found = [] if is_one_of_two else [names[0]]
    return sorted(found, key=lambda name: not is_unique(name))


def possible_identifiers(names: Sequence[str]) -> list[str]:
    """The columns whose values `identifiers` may look at."""
    return [name for j, name in enumerate(names) if j < 2 or names_subjects(name)]


def counts_up(values: Host) -> bool:
    """Whether these numbers rise by one from row to row."""
    if len(values) < LEAST_COUNTED or float(values[-1]) - float(values[0]) != len(values) - 1:
        return False
    return bool((np.diff(values) == 1).all())


def all_differ(column: pd.Series) -> bool:
    """Whether the column has values, and none twice."""
    try:
        differ = column.head(100).dropna().is_unique and column.dropna().is_unique
    except TypeError:  # lists and other nested values, as Parquet has
        return False
    return differ and column.count() > 0


def is_key(column: pd.Series) -> bool:
    """Whether a column of many different numbers names things, so that its mean says nothing."""
    name = str(column.name)
    if is_named_as_background(name) or (column % 1).any():
        return False
    is_named_so = names_a_key(plain(name)) or bool(_ENDS_IN_ID.search(name))
    return is_named_so or (all_differ(column) and _looks_like_keys(column))


def _looks_like_keys(column: pd.Series, numbers_only: bool = False) -> bool:
    if column.dtype.kind in "mMb" or column.hasnans:
        return False
    if column.dtype.kind not in "iuf":
        codes = as_text(column.head(100)).str.strip()
        if numbers_only or is_bookkeeping(str(column.name)):
            return False
        coded = codes.str.fullmatch(r"[^\W\d][\w.@-]*\d[\w-]*|0\d+|\d+[^\W\de][\w-]*")
        return bool(coded.any() and codes.str.fullmatch(r"[\w.@-]+").all()) or (
            len(codes) >= LEAST_COUNTED and not codes.str.contains(r"\d").any()
        )
    values = column.to_numpy(float)
    if len(values) < LEAST_COUNTED or (values != np.round(values)).any():
        return False
    steps = np.diff(values)
    counted = np.ptp(values) < 2 * len(values) or (steps > 0).all() or (steps < 0).all()
    return bool(counted or len(values) >= 100)


def find_column(name: Any, names: Sequence[str]) -> str:
    """The one column that an option names, in any letter case."""
    return names[_Finder(names).one(str(name))]


def hint(name: str, names: Sequence[str]) -> str:
    """A sentence for a name that is not among these."""
    if not names:
        return "All its columns are items."
    near = difflib.get_close_matches(name, names[:5000], 3)
    return f"Did you mean {listing(near)}?" if near else f"It has {listing(names)}."


def select(items: Any, names: Sequence[str], option: str = "items") -> list[str]:
    """The columns that an option names, by name, by range such as "E1:O10", or by pattern."""
    finder = _Finder(names)
    parts = finder.split(items) if isinstance(items, str) else items
    found = [j for part in parts if str(part).strip() for j in finder.many(str(part))]
    if not found:
        raise InputError(f"{option}= is empty; name some columns, or leave it out.")
    return [names[j] for j in dict.fromkeys(found)]


def positions(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Of each wanted name among the columns; in another letter case only if that one is free."""
    finder, exact = _Finder(names), set(wanted)
    found = [finder.at(name) for name in wanted]
    return [
        None if j is None or (names[j] != name and names[j] in exact) else j
        for name, j in zip(wanted, found, strict=True)
    ]


def by_their_names(wanted: Mapping[str, T], names: Sequence[str]) -> dict[str, T]:
    """Those that are among the columns, under the names that they have there."""
    pairs = zip(positions(list(wanted), names), wanted.values(), strict=True)
    return {names[at]: value for at, value in pairs if at is not None}


def mentioned(items: Any, names: Sequence[str]) -> set[str]:
    """Those of these columns that an option names. It may name others too."""
    if items is None:
        return set()
    finder = _Finder(names)
    parts = finder.split(items) if isinstance(items, str) else items
    return {names[j] for part in parts for j in finder.matching(str(part))}


class _Finder:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.exact = {name: j for j, name in enumerate(names)}
        self.loose: dict[str, int | None] = {}
        for j, name in enumerate(names):
            self.loose[plain(name)] = None if plain(name) in self.loose else j

    def at(self, name: str) -> int | None:
        return self.exact.get(name.strip(), self.loose.get(plain(name)))

    def split(self, text: str) -> list[str]:
        """At the commas that are no part of a name."""
        pieces, parts = text.split(","), []
        while pieces:
            joined = (",".join(pieces[:n]) for n in range(min(len(pieces), _MOST_COMMAS), 1, -1))
            parts.append(next((one for one in joined if self.matching(one)), pieces[0]))
            pieces = pieces[parts[-1].count(",") + 1 :]
        return parts

    def one(self, name: str) -> int:
        if (j := self.at(name)) is not None:
            return j
        raise InputError(f"The file has no column {name.strip()!r}. {hint(name, self.names)}")

    def many(self, part: str) -> Sequence[int]:
        ends = part.split(":") if part.count(":") == 1 else [part]
        return self.matching(part) or [self.one(end) for end in ends]

    def matching(self, part: str) -> Sequence[int]:
        if (j := self.at(part)) is not None:
            return [j]
        for colon in re.finditer(":", part):
            first, last = self.at(part[: colon.start()]), self.at(part[colon.end() :])
            if first is not None and last is not None:
                if first > last:
                    raise InputError(f"The range {part!r} runs backwards; swap its ends.")
                return range(first, last + 1)
        if not set(part) & set("*?["):
            return []
        # Brackets are common in questions, so try them as themselves first.
        for pattern in (plain(part).replace("[", "[[]"), plain(part)):
            matches = re.compile(fnmatch.translate(pattern)).match
            if found := [j for j, name in enumerate(self.names) if matches(plain(name))]:
                return found
        return []
