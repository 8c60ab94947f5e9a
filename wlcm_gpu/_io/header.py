"""Find the header among a table's first rows: below titles, over several rows, or absent."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from .._core.errors import InputError, listing
from .records import Form
from .roles import names_a_key
from .scales import KNOWN, declines, stem
from .spelling import NO_ANSWER, is_number, number, plain

HEAD_ROWS = 200
_SEARCHED_ROWS, _SEARCHED_COLUMNS = 40, 400
_FILLERS = ("response", "open-ended response")  # SurveyMonkey's, under a question without parts
_IMPORT_ID = re.compile("['\"]importid['\"]")

Row = list[str]


class Header(NamedTuple):
    """The columns' names, and the row with which the body starts."""

    names: list[str]
    body: int
    named: bool
    notes: list[str]
    rows: list[Row]  # all of its own


def is_answer(word: str, own: frozenset[str]) -> bool:
    """Whether a `plain` cell could be an answer."""
    return word in own or is_number(word) or stem(word) in KNOWN or number(word, ".") is not None


def _is_given(cell: str) -> bool:
    return cell not in NO_ANSWER and not declines(cell)


def _is_word(cell: str) -> bool:
    return not is_number(cell) and number(cell, ".") is None


def usual_width(rows: list[Row]) -> int:
    """The number of fields in most rows that are not empty; on a tie, the larger."""
    widths = collections.Counter(len(row) for row in rows if any(map(str.strip, row)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(rows: list[Row], lines: list[int], form: Form) -> Header:
    """The header of a table whose first rows these are. `lines` are their line numbers."""
    filled = [i for i, row in enumerate(rows) if any(map(str.strip, row))]
    if not filled:
        raise InputError("The file is empty. Export it again.")
    width = usual_width(rows)
    grid = _Grid([rows[i] for i in filled], width, form.words)
    if form.header_line is None:
        block = grid.header_rows(lambda at: lines[filled[at]])
    elif form.header_line == 0:
        block = range(grid.first_full, grid.first_full)
    elif form.header_line in (starts := [lines[i] for i in filled]):
        block = range(starts.index(form.header_line), starts.index(form.header_line) + 1)
    else:
        raise InputError(f"header_line is {form.header_line}, but no row of names starts there.")
    if block.stop >= len(filled):
        raise InputError("The file has a header but no rows of answers. Export it again.")

    notes = [f"Skipped {block.start} row(s) above the table."] if block.start else []
    if not block:
        notes.append("The file has no header, so its columns are named V1, V2, ...")
        return Header([f"V{j + 1}" for j in range(width)], filled[block.start], False, notes, [])
    if len(block) > 1:
        first, last = lines[filled[block[0]]], lines[filled[block[-1]]]
        notes.append(f"Read the {len(block)} rows from line {first} to line {last} as the header.")
    own = [[" ".join(cell.split()) for cell in rows[filled[at]]] for at in block]
    names = _names(own)
    body = [rows[i] for i in filled[block.stop :]]
    if len(names) == usual_width(body) - 1:
        # As R writes row names; unless the field is the empty one after a closing separator.
        closed = not any(row[-1].strip() for row in body if len(row) > len(names))
        names = [*names, ""] if closed else ["", *names]
    return Header(distinct(names, notes), filled[block[-1]] + 1, True, notes, own)


class _Grid:
    """The rows that are not empty, judged against the columns that hold answers further down."""

    def __init__(self, rows: list[Row], width: int, own: frozenset[str]) -> None:
        self.lengths, self.width, self.own = [len(row) for row in rows], width, own
        shown = min(width, _SEARCHED_COLUMNS)
        self.rows = [[plain(cell) for cell in (row + [""] * shown)[:shown]] for row in rows]
        self.body = self.rows[min(len(rows) // 2, _SEARCHED_ROWS) :]
        self.columns = [j for j in range(shown) if self._holds_answers(j)]
        self.numeric = {j for j in self.columns if not any(map(_is_word, self._given(j)))}
        self.first_full = next(i for i in range(len(rows)) if not self._is_title(i))

    def _given(self, j: int) -> list[str]:
        return [row[j] for row in self.body if _is_given(row[j])]

    def _holds_answers(self, j: int) -> bool:
        cells = self._given(j)
        return 2 * sum(is_answer(cell, self.own) for cell in cells) > len(cells)

    def _is_title(self, i: int) -> bool:
        row = self.rows[i]
        if i == len(self.rows) - 1:
            return False
        alone = len(row) > 1 and not any(row[1:]) and not is_answer(row[0], self.own)
        return alone or self.lengths[i] < self.width - 1 or row[0].startswith(("# ", "```"))

    def _count(self, i: int) -> tuple[int, int]:
        """A row's labels and answers, in the columns of answers."""
        cells = {j: self.rows[i][j] for j in self.columns if _is_given(self.rows[i][j])}
        answers = sum(  # over a column of numbers, even "No" is a name
            is_answer(cell, self.own) and not (j in self.numeric and _is_word(cell))
            for j, cell in cells.items()
        )
        return len(cells) - answers, answers

    def _is_marked(self, i: int) -> bool:
        """Whether this is a further header row of SurveyMonkey or Qualtrics."""
        row = self.rows[i]
        return (not row[0] and any(cell in _FILLERS for cell in row)) or _IMPORT_ID.search(
            row[0]
        ) is not None

    def header_rows(self, line_of: Callable[[int], int]) -> range:
        """The rows that make up the header. If there are none, it starts where the body does."""
        first = self._first_labels()
        if first is None:
            first = self.first_full
            if not self._names_columns(first, line_of(first)):
                return range(first, first)
        start, stop = first, first + 1
        if first and self._completes(first - 1):
            start -= 1
        while stop < min(start + 3, len(self.rows)):
            labels, answers = self._count(stop)
            before_mark = stop + 1 < len(self.rows) and _IMPORT_ID.search(self.rows[stop + 1][0])
            more = labels and not answers and not (self._has_key(stop) or self._is_remark(stop))
            if not (more or before_mark or self._is_marked(stop)):
                break
            stop += 1
        return range(start, stop)

    def _has_key(self, i: int) -> bool:
        """Whether the row starts with an identifier, such as R_001, like the rows below."""
        shapes = [re.sub(r"\d+", "0", row[0]) for row in (self.rows[i], self.rows[-1])]
        return "0" in shapes[0] and shapes[0] == shapes[1]

    def _is_remark(self, i: int) -> bool:
        """Whether the row has a subject's name, and then one word for all answers."""
        words = {self.rows[i][j] for j in self.columns}
        named = 0 not in self.columns and self.rows[i][0] not in ("", *words)
        return named and len(self.columns) > 1 == len(words) and not re.search(r"\d", words.pop())

    def _first_labels(self) -> int | None:
        """The first row with labels over most columns of answers, unless answers come before."""
        for i in range(self.first_full, min(len(self.rows), _SEARCHED_ROWS)):
            labels, answers = self._count(i)
            if 2 * labels > len(self.columns) and not self._is_title(i):
                return i
            if answers == len(self.columns) and not self._is_title(i):
                break
        return None

    def _completes(self, i: int) -> bool:
        """Whether this row names what the one below leaves blank or repeats."""
        below = self.rows[i + 1]
        lacking = len(set(below) - {""}) < sum(map(any, zip(self.rows[i], below, strict=True)))
        return lacking and self.lengths[i] == self.width and not self._is_title(i)

    def _names_columns(self, i: int, line: int) -> bool:
        """Whether a first row of mostly numbers is a header all the same, of years for instance."""
        row, below = self.rows[i], self.rows[i + 1 :]
        cells = [row[j] for j in self.columns if row[j]]
        worded = set(self.columns) - self.numeric  # there, "no" is an answer and not a number sign
        keyed = any(names_a_key(cell) for j, cell in enumerate(row) if j not in worded)
        if not self.columns or keyed or self.lengths[i] == self.width - 1:
            return True
        if len(set(cells)) < len(cells) or len(cells) < len(self.columns) - 1 or not below:
            return False
        if self._count(i)[0] or (not row[0] and len({other[0] for other in below}) == len(below)):
            return True
        if len(cells) < 2 or not all(cell.isdigit() for cell in cells):
            return False
        seen = [number(other[j], ".") for other in below for j in self.columns]
        values = [value for value in seen if value is not None and value == value // 1] or [0.5]
        labels = [int(cell) for cell in cells]
        outside = sum(not min(values) <= label <= max(values) for label in labels)
        counting = labels[0] in (0, 1) and labels == list(range(labels[0], labels[0] + len(cells)))
        if counting and not outside and len(cells) > 2:
            raise InputError(
                f"Line {line} counts up from {labels[0]}, so it may be a header or a subject's "
                f"answers. Pass header_line={line}, or header_line=0 for no header."
            )
        return bool(outside) if counting else (outside == len(cells) and len(below) > 2)


def _names(block: list[Row]) -> list[str]:
    """The first row that names every column; else the questions, with their parts from below."""
    if len(block) > 1 and _IMPORT_ID.search(plain(block[-1][0])):  # Qualtrics' names come first
        return block[0]
    columns = list(itertools.zip_longest(*block, fillvalue=""))
    needed = sum(map(any, columns))
    for row in block:
        if len(block) == 1 or len(set(row) - {""}) >= needed:
            return row
    names, question = [], ""
    for top, part, *_ in columns:
        question = top or (question if part else "")
        part = "" if plain(part) in _FILLERS else part
        names.append(": ".join(filter(None, (question, part))))
    return names


def distinct(names: list[str], notes: list[str]) -> list[str]:
    """Names in one Unicode form, with blanks and repeats told apart."""
    seen: dict[str, None] = {}
    repeated = []
    for j, given in enumerate(names):
        name = base = " ".join(unicodedata.normalize("NFC", given).split()) or f"Unnamed: {j}"
        if name in seen:
            repeated.append(base)
            name = f"{base} (column {j + 1})"
        seen[name] = None
    if repeated:
        notes.append(f"Repeated names got their column's number: {listing(repeated)}.")
    return list(seen)
