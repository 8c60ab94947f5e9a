"""Match a description that the user gave to the columns of a file."""

import collections
import re
from collections.abc import Iterable, Mapping, Sequence

from ..._core.errors import InputError, listing
from .. import background, roles
from ..cells import Cells, ParsedSheet
from ..request import Request
from ..selection import IDENTIFIER, NOT_ASKED, OF_THE_SUBJECT
from ..spelling import plain, value_of
from .description import Column, Description, Role
from .doubts import Doubts
from .notation import spelled

WEIGHTS, ANNOTATIONS = "the subjects' weights", "annotations"
_SEVERAL = re.compile(r"-?\d+(( ?[,;/:-] ?| | to | thru )-?\d+)+|[<>≤≥]=? ?-?[\d.]+")
_AS_DESCRIBED: dict[Role, str] = {"background": background.BACKGROUND, "ignore": "ignored"}
_ABOUT_SUBJECTS = NOT_ASKED, OF_THE_SUBJECT, ANNOTATIONS, roles.GROUP_CODES, roles.PARTITIONS


def line_of(column: Column, description: Description) -> str:
    """To start a sentence with."""
    return f"{f'Line {column.line}' if column.line else 'A line'} of {description.source}"


def check_names(request: Request, names: Sequence[str]) -> None:
    """Every line must name a column of the file."""
    if (description := request.users_columns) is None:
        return
    places = roles.positions(list(description), names)
    for column, at in zip(description.values(), places, strict=True):
        if at is None:
            raise InputError(
                f"{line_of(column, description)} describes {column.name!r}, but the file has "
                f"no such column. {roles.hint(column.name, names)} Correct or remove the line."
            )


def matched(request: Request, names: Sequence[str], doubts: Doubts) -> dict[str, Column]:
    """The given columns, under the names that they have in the file."""
    if request.columns is None:
        return {}
    by_name = roles.by_their_names(request.columns, names)
    found = {name: one._replace(name=name, reason="", note="") for name, one in by_name.items()}
    wishes = request.wishes
    named = [wishes.items, wishes.include, wishes.exclude, wishes.ticks, wishes.id_column]
    known = set(found).union(*(roles.mentioned(one, names) for one in named))
    if not request.for_a_fit and (lacking := [name for name in names if name not in known]):
        doubts.add(
            f"Left out {listing(lacking)}, for which {request.columns.source} has no line. Give "
            "each a line, with the role ignore if it is of no use."
        )
    return found


def in_codes(column: Column, parsed: ParsedSheet) -> Column:
    """With this file's codes in the place of the words that are their labels.

    A user may have typed the labels. A model's file may have had words, or other codes for them.
    """
    own = _unambiguous(parsed.sheet.value_labels.get(column.name, {}))
    codes = {plain(label): spelled(code) for code, label in own.items()}
    if not codes and not (column.labels and isinstance(parsed[column.name], Cells)):
        return column
    former = {spelled(code): label for code, label in _unambiguous(column.labels).items()}

    def in_this_file(word: str) -> str | None:
        """None for a code whose label this file lacks, or that had none."""
        label = former.get(word, word)
        if value_of(label) is not None:
            return None
        return codes.get(plain(label), None if codes and word in former else label)

    moved = {word: in_this_file(word) for word in column.levels}
    if former and None in moved.values():
        moved = {}  # to move only some of a scale's codes would mix two codings
    levels = {moved.get(word) or word: value for word, value in column.levels.items()}
    if not codes:  # cells of text may hold the codes as well as the words
        levels = {**column.levels, **levels}
    moved_missing = filter(None, map(in_this_file, column.missing))
    kept_missing = (word for word in column.missing if word not in moved.values())
    missing = tuple(dict.fromkeys([*kept_missing, *moved_missing]))
    return column._replace(levels=levels, missing=missing)


def _unambiguous(labels: Mapping[float, str]) -> dict[float, str]:
    """Those that are the label of one code alone."""
    uses = collections.Counter(map(plain, labels.values()))
    return {code: label for code, label in labels.items() if uses[plain(label)] == 1}


def check_codes(request: Request, columns: Iterable[Column], parsed: ParsedSheet | None) -> None:
    """A missing code such as "8,9" or ">5" must be a cell of its own, or it would match nothing."""
    if (description := request.users_columns) is None:
        return
    for column in columns:
        for code in filter(_SEVERAL.fullmatch, column.missing):
            cells = None if parsed is None else parsed[column.name]
            if not (isinstance(cells, Cells) and plain(code) in (c.text for c in cells.distinct)):
                raise InputError(
                    f"{line_of(column, description)} has the missing code {code!r}, which no cell "
                    "holds. Name each code, with bars between them, as in 8|9; and write a "
                    "fraction with a point."
                )


def aside(reason: str, column: Column | None, request: Request) -> tuple[str, Role]:
    """The reason and the role of a column that is no item, of which `column` may be given."""
    if request.users_columns is None:
        return reason, "background" if reason in _ABOUT_SUBJECTS else "ignore"
    if column is None:
        return "not described", "ignore"
    if column.role == "weight" and not request.wishes.weights:
        return WEIGHTS, "weight"
    if column.role in _AS_DESCRIBED:
        return _AS_DESCRIBED[column.role], column.role
    return NOT_ASKED, "background"


def of_bare_columns(
    request: Request, items: list[str], others: list[str], reason: str, doubts: Doubts
) -> Description:
    """For a table whose cells are not examined: its `items` are taken, unless the user says no.

    The `others` are about the subjects, for this `reason`.
    """
    about = set(others).difference(items)
    others = [name for name in others if name in about]
    names, wishes = [*others, *items], request.wanted
    check_names(request, names)
    stated = matched(request, names, doubts)
    check_codes(request, (column for column in stated.values() if not column.has_words), None)
    excluded = set(roles.select(wishes.exclude, names, "exclude") if wishes.exclude else ())
    included = roles.select(wishes.include, items, "include") if wishes.include else []
    asked = items if wishes.items is None else [*roles.select(wishes.items, items), *included]
    special: dict[str, tuple[str, Role]] = {}
    if wishes.weights:
        special[roles.find_column(wishes.weights, names)] = WEIGHTS, "weight"
    if wishes.id_column and (others or request.columns is not None):
        special[roles.find_column(wishes.id_column, names)] = IDENTIFIER, "id"

    taken = dict.fromkeys(name for name in asked if name not in excluded and name not in special)
    if not taken:
        raise InputError("Every item is left out. Check items= and exclude=.")

    def described(name: str) -> Column:
        if name in taken and name not in stated:
            return Column(name, "item", missing=request.missing.codes)
        column = stated.get(name) or Column(name, "item")
        if name in taken:
            missing = tuple(dict.fromkeys([*column.missing, *request.missing.codes]))
            return column._replace(role="item", missing=missing)
        usual = reason if name in about else NOT_ASKED
        why, role = special.get(name) or aside(usual, stated.get(name), request)
        return column._replace(role=role, reason=why)

    in_order = iter(taken)
    return Description(described(next(in_order) if name in taken else name) for name in names)
