"""The form of a delimited text, which its first rows settle."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._core.errors import InputError
from .header import HEAD_ROWS, Header, Row, find_header, is_answer, usual_width
from .records import Form
from .roles import names_a_key
from .spelling import NO_ANSWER, ambiguous, decimal_evidence, plain
from .ticks import lists_codes

_SEPARATORS = ("\t", ";", ",", "|", " ")  # on a tie, the first
_CODED = re.compile(r"\d{1,2} [^\W\d][^\d,;|]*")  # such as "1 yes"
_HEAD_CELLS = 2**17


class Lines(NamedTuple):
    """Some lines of a text: those of `data` from an offset on."""

    data: bytes
    start: int = 0
    line: int = 1  # the number of the first

    def from_line(self, line: int) -> "Lines":
        """Without the lines before this one."""
        stream = self._stream()
        for _ in range(line - self.line):
            stream.readline()
        return Lines(self.data, stream.tell(), line)

    def records(self, separator: str) -> Iterator[tuple[int, Row]]:
        """Each record, with the line on which it starts."""
        lines = (line.decode() for line in self._stream())
        if separator == " ":
            lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
        reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), self.line
        try:
            for row in reader:
                yield line, row
                line = self.line + reader.line_num
        except csv.Error as error:
            raise unclosed(line) from error

    def _stream(self) -> io.BytesIO:
        stream = io.BytesIO(self.data)
        stream.seek(self.start)
        return stream


def unclosed(line: int) -> InputError:
    """The error for a quote without its partner."""
    return InputError(f"A quote that opens on line {line} is never closed. Close or remove it.")


class Dialect(NamedTuple):
    """How to read the body."""

    separator: str
    decimal: str | None
    header: Header
    first_line: int  # of the body
    as_text: set[int]  # columns that are not to be parsed as numbers
    listed: list[str]  # columns in which "1,3" may be two codes
    kept: frozenset[str]  # as in `Form`


def find_dialect(data: bytes, separator: str | None, form: Form) -> Dialect:
    """From the start of the text."""
    separator = separator or _find_separator(data, form)
    lines, rows = _head(data, separator, HEAD_ROWS)
    header = find_header(rows, lines, form)
    names, first = header.names, lines[header.body]
    body = list(zip(lines[header.body :], rows[header.body :], strict=True))
    listed = set() if form.decimal else _listed(body, len(names))
    numbers = [(line, [c * (j not in listed) for j, c in enumerate(row)]) for line, row in body]
    decimal = form.decimal or _find_decimal(numbers, names, separator)

    # Only text keeps the leading zeros of identifiers and postal codes.
    padded = {j for _, row in body for j, cell in enumerate(row) if re.match(r"\s*0\d+$", cell)}
    keys = {j for j, name in enumerate(names) if names_a_key(plain(name))}
    as_text = (padded | keys | listed) & set(range(len(names)))
    return Dialect(
        separator, decimal, header, first, as_text, [names[j] for j in sorted(listed)], form.kept
    )


def _listed(body: list[tuple[int, Row]], width: int) -> set[int]:
    """The columns that may hold lists of codes."""
    commas = {j for _, row in body for j, cell in enumerate(row[:width]) if "," in cell}
    return {j for j in commas if lists_codes([row[j] for _, row in body if j < len(row)])}


def _head(data: bytes, separator: str, most: int) -> tuple[list[int], list[Row]]:
    lines, rows, cells = [], [], 0
    for line, row in Lines(data).records(separator):
        lines.append(line)
        rows.append(row)
        cells += len(row)
        if (len(rows) >= most and any(row)) or (cells > _HEAD_CELLS and len(rows) > 12):
            break
    return lines, rows


def _find_separator(data: bytes, form: Form) -> str:
    """The one that gives rows of one length, made of answers."""

    def merit(separator: str) -> float:
        try:
            rows = [row for row in _head(data, separator, 60)[1] if any(map(str.strip, row))]
        except InputError:
            return 0
        width = usual_width(rows)
        if width < 2:
            return 0
        cells = [plain(cell) for row in rows for cell in row[:100]]
        answers = sum(
            cell in NO_ANSWER or is_answer(cell, form.words) or bool(_CODED.fullmatch(cell))
            for cell in cells
        )
        return sum(len(row) == width for row in rows) / len(rows) + answers / len(cells)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    # Spaces also part the words of a single column.
    return best if merits[best] > (1.2 if best == " " else 0) else ","


def _find_decimal(body: list[tuple[int, Row]], names: list[str], separator: str) -> str | None:
    mark, either = decimal_evidence(plain(cell) for _, row in body for cell in row)
    if mark is None and either and separator == ";" and "." in either:
        line, row = next((line, row) for line, row in body if either in map(plain, row))
        name = names[min([*map(plain, row)].index(either), len(names) - 1)]
        raise InputError(ambiguous(either, f"line {line}, column {name!r}"))
    return mark
