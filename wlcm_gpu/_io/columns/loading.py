"""Read a description from its file, as we wrote it or as a spreadsheet saved it."""

import csv
import difflib
import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

from ..._core.errors import InputError, InputTypeError, listing, require
from ..content import ZIP, read_bytes, unless_unreadable
from ..recoding import as_utf8
from ..records import Form
from ..spelling import NO_ANSWER, plain, value_of
from .description import FIELDS, Column, Description, Kind, Role
from .notation import read_levels, read_words, unguarded

_SEPARATORS = ",;\t"
_ROLES, _KINDS = get_args(Role), get_args(Kind)
_NEEDED = ("column", "role")
_HOW_TO_DRAFT = "`wlcm-gpu describe` writes a draft of one."


class _Row(NamedTuple):
    line: int
    cells: list[str]


def load(columns: Any) -> Description | None:
    """From the argument `columns`."""
    if columns is None or isinstance(columns, Description):
        return columns
    if not isinstance(columns, str | os.PathLike):
        raise InputTypeError(
            f"columns is a {type(columns).__name__}; pass the path of a description, such as "
            "'columns.csv'. To name the items, use items=."
        )
    path = Path(columns)
    header, *rows = _rows(path)
    fields = _fields(header, path)
    found: list[Column] = []
    for row in rows:
        try:
            found.append(_column(row, fields))
        except InputError as error:
            raise InputError(f"On line {row.line} of {path}, {error}") from None
    _check_together(found, path)
    return Description(found, str(path))


def _rows(path: Path) -> list[_Row]:
    """From the header on, without the empty ones."""
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path}, to describe the columns. {_HOW_TO_DRAFT}")
    data = read_bytes(path, Form.max_bytes)
    if data.startswith(ZIP):
        readings = _worksheets(data, path)
    else:
        text = b"".join(as_utf8([data], None, [])).decode()
        readings = (_records(text, separator, path) for separator in _SEPARATORS)
    for rows in readings:
        for at, row in enumerate(rows):
            if _is_header(row):
                below = [one for one in rows[at + 1 :] if _is_a_line(one)]
                return [row, *below]
    raise InputError(
        f"{path} is no description of columns: no line of it has the fields {listing(FIELDS)}. "
        f"{_HOW_TO_DRAFT}"
    )


def _is_a_line(row: _Row) -> bool:
    return any(row.cells) and not _is_header(row) and row.cells != ["```"]


def _is_header(row: _Row) -> bool:
    return set(_NEEDED) <= set(map(plain, row.cells))


def _records(text: str, separator: str, path: Path) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(_Row(line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {line} of {path} cannot be read ({error}). Correct it.") from error
    return rows


def _worksheets(data: bytes, path: Path) -> Iterator[list[_Row]]:
    library = require("openpyxl", "files")
    with unless_unreadable(str(path), "an Excel workbook"):
        book = library.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = [list(sheet.values) for sheet in book.worksheets]
    for sheet in sheets:
        texts = (["" if cell is None else str(cell).strip() for cell in row] for row in sheet)
        yield [_Row(line, cells) for line, cells in enumerate(texts, start=1)]


def _fields(header: _Row, path: Path) -> list[str]:
    """Users may add fields of their own, but a near miss of ours is a slip."""
    names = [plain(cell) for cell in header.cells]
    lacking = [field for field in FIELDS if field not in names]
    for name in names:
        if name in FIELDS and names.count(name) > 1:
            raise InputError(f"Line {header.line} of {path} has {name!r} twice. Keep one.")
        if near := difflib.get_close_matches(name, lacking, 1, 0.7):
            raise InputError(
                f"Line {header.line} of {path} has the field {name!r}. Did you mean {near[0]!r}?"
            )
    return names


def _column(row: _Row, fields: list[str]) -> Column:
    spare = row.cells[len(fields) :]
    if any(spare) and fields[-1] != "note":
        raise InputError("there are more fields than the header has. Put bars between levels.")
    cells = dict.fromkeys(FIELDS, "") | dict(zip(fields, map(unguarded, row.cells), strict=False))
    _check_quotes(cells)
    if value_of(cells["note"]) is not None and cells["missing"]:  # as from 8,9 without quotes
        raise InputError(f"the note is {cells['note']!r}. Put bars between codes, as in 8|9.")
    name = " ".join(cells["column"].split())
    if not name:
        raise InputError("the column has no name. Give it the one that it has in the file.")
    role = _one_of("role", cells["role"], _ROLES)
    kind = None if plain(cells["kind"]) in NO_ANSWER else _one_of("kind", cells["kind"], _KINDS)
    missing = read_words(cells["missing"])
    levels = _levels(cells["levels"], kind, missing)
    return Column(name, role, kind, levels, missing, line=row.line)


def _check_quotes(cells: dict[str, str]) -> None:
    """An open quote would swallow the rows below it."""
    roles = "|".join(_ROLES)
    if any(re.search(rf"\n.*[{_SEPARATORS}]({roles})[{_SEPARATORS}]", c) for c in cells.values()):
        raise InputError("a quote is opened and not closed. Close it, or remove it.")


def _one_of(field: str, text: str, allowed: Sequence[Any]) -> Any:
    if plain(text) in allowed:
        return plain(text)
    found = f"the {field} is {text!r}" if text else f"there is no {field}"
    raise InputError(f"{found}. Write one of {listing(allowed)}.")


def _levels(text: str, kind: Kind | None, missing: tuple[str, ...]) -> dict[str, float]:
    if kind == "ticks":
        return dict.fromkeys(read_words(text), 1.0)
    absent = {plain(code) for code in missing} | {value_of(code) for code in missing}
    levels = read_levels(text, kind, absent - {None})
    if kind == "binary" and len(set(levels.values())) > 2:
        raise InputError(
            f"a binary column has {len(set(levels.values()))} levels. Make it ordinal or nominal, "
            "or merge levels by their numbers, as in a=0|b=0|c=1."
        )
    return levels


def _check_together(columns: list[Column], path: Path) -> None:
    firsts: dict[tuple[str, str], Column] = {}
    for column in columns:
        keys = [("column", column.name)]
        keys += [("role", column.role)] if column.role in ("id", "weight") else []
        for key in keys:
            if (first := firsts.setdefault(key, column)) is not column:
                raise InputError(
                    f"Line {column.line} of {path} has the {key[0]} {key[1]!r}, as line "
                    f"{first.line} has. Only one line may have it."
                )
    if not any(column.role == "item" for column in columns):
        raise InputError(f"No line of {path} has the role 'item'. Give it to the questions.")
