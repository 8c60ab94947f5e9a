"""Delimited text, whole or in pieces. Its first rows settle the dialect of all the rest."""

import array
import bisect
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import pandas as pd

from .._core.errors import InputError, warn
from .body import is_rectangular, parse
from .dialect import Dialect, Lines, find_dialect, unclosed
from .header import HEAD_ROWS, Row
from .recoding import as_utf8, with_last
from .records import Form, Sheet

# The dialect is judged on this many lines, or on a few dozen if they are very long.
_HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_BYTES = 5 * HEAD_ROWS, 64, 2**21


def read_text(data: bytes, form: Form) -> Sheet:
    """The table in a text file."""
    (sheet,) = Text(lambda: [data], form).sheets()
    return sheet


class Text:
    """A `Source` with a sheet for each chunk of bytes. The first full reading checks the rows."""

    def __init__(self, chunks: Callable[[], Iterable[bytes]], form: Form) -> None:
        self._chunks, self._form = chunks, form
        self._checked: _Tally | None = None

    def sheets(self, columns: Collection[str] | None = None) -> Iterator[Sheet]:
        notes: list[str] = []
        chunks = _with_long_head(as_utf8(self._chunks(), self._form.encoding, notes))
        head, chunks, declared = _without_wrapping(next(chunks), chunks)
        dialect = find_dialect(head, self._form.separator or declared, self._form)
        notes += dialect.header.notes
        tally, n_rows = self._checked or _Tally(dialect), 0
        for lines, frame in _parsed(itertools.chain([head], chunks), dialect):
            frame.index = pd.RangeIndex(n_rows, n_rows := n_rows + len(frame))
            if tally is not self._checked:
                tally.add(lines, frame)
            yield _sheet(lines, frame, dialect, notes, tally.where)
        if tally is not self._checked:
            tally.report_short_rows()
        self._checked = tally


def _with_long_head(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """The same text, with enough lines in the first chunk to show the dialect."""
    head = b""
    for chunk in chunks:
        head += chunk
        enough = _LEAST_HEAD_LINES if len(head) > _HEAD_BYTES else _HEAD_LINES
        if Lines(head).from_line(enough).start < len(head):
            break
    return itertools.chain([head], chunks)


def _without_wrapping(
    head: bytes, rest: Iterator[bytes]
) -> tuple[bytes, Iterator[bytes], str | None]:
    """The text without a code fence or Excel's `sep=` line, and the separator that it names."""
    if head.startswith(b"```"):
        rest = (re.sub(rb"(?m)^```.*$", b"", data) for data in itertools.chain([head], rest))
        head = next(rest)
    declared = re.match(rb'"?sep=(.)"?[,;\t]*(?=\n)', head)
    return (head[declared.end() :], rest, declared[1].decode()) if declared else (head, rest, None)


def _parsed(chunks: Iterable[bytes], dialect: Dialect) -> Iterator[tuple[Lines, pd.DataFrame]]:
    """The body's records. One that a chunk cuts within its quotes goes with the next chunk."""
    options = {"dtype": dict.fromkeys(dialect.as_text, object), "decimal": dialect.decimal or "."}
    carried, line = b"", 1
    for chunk, is_last in with_last(chunks):
        lines = Lines(carried + chunk, 0, line).from_line(max(line, dialect.first_line))
        try:
            frame, carried = _parse(lines, dialect, **options), b""
        except _OpenQuoteError as error:
            if is_last:
                raise unclosed(error.line) from error
            end = lines.from_line(error.line).start
            lines, carried = lines._replace(data=lines.data[:end]), lines.data[end:]
            frame = _parse(lines, dialect, **options)
        if len(frame):
            yield lines, frame.set_axis(dialect.header.names, axis=1)
        if not is_last:
            line = lines.line + lines.data.count(b"\n", lines.start)


class _OpenQuoteError(Exception):
    """The lines end within the record that starts on `line`."""

    def __init__(self, line: int) -> None:
        self.line = line


def _parse(lines: Lines, dialect: Dialect, **options: Any) -> pd.DataFrame:
    width = len(dialect.header.names)
    try:
        return parse(lines.data, lines.start, dialect.separator, width, dialect.kept, **options)
    except pd.errors.ParserError as error:
        last = max(line for line, _ in lines.records(dialect.separator))
        if "EOF inside string" in str(error):
            raise _OpenQuoteError(last) from error
        raise InputError(
            f"The text cannot be read as a table ({error}). Pass separator=."
        ) from error


def _sheet(
    lines: Lines,
    frame: pd.DataFrame,
    dialect: Dialect,
    notes: list[str],
    where: Callable[[int, str], str],
) -> Sheet:
    header, index = dialect.header, frame.index

    def spelled(name: str) -> pd.Series:
        column = _parse(lines, dialect, dtype=object, usecols=[header.names.index(name)])
        return column.iloc[:, 0].set_axis(index)

    sheet = Sheet(frame, notes, header.named, dialect.decimal, where, spelled)
    sheet.listed, sheet.aliases = dialect.listed, header.rows
    return sheet


class _Tally:
    """The line on which each row starts, and the rows whose fields do not match the columns."""

    def __init__(self, dialect: Dialect) -> None:
        self._separator, self._width = dialect.separator, len(dialect.header.names)
        # From each of these rows on, a row's line is that much more than its own number.
        self._rows, self._offsets = array.array("q"), array.array("q")
        self._n_full = self._n_short = 0
        self._first_short: tuple[int, int] | None = None  # its line, and its fields
        self._sentences: list[int] = []  # the lines with one, since the last full row

    def where(self, row: int, name: str) -> str:
        offset = self._offsets[bisect.bisect_right(self._rows, row) - 1]
        return f"line {row + offset}, column {name!r}"

    def add(self, lines: Lines, frame: pd.DataFrame) -> None:
        """Take in the next rows. Raise for one with too many fields."""
        if is_rectangular(lines.data, lines.start, self._separator, frame.shape):
            self._locate(frame.index[0], lines.line)
            self._add_full(int(frame.notna().any(axis=1).sum()) if self._sentences else len(frame))
            return
        for row, (line, fields) in enumerate(lines.records(self._separator), frame.index[0]):
            self._locate(row, line)
            self._add_record(line, fields)

    def _locate(self, row: int, line: int) -> None:
        if not self._offsets or self._offsets[-1] != line - row:
            self._rows.append(row)
            self._offsets.append(line - row)

    def _add_record(self, line: int, fields: Row) -> None:
        if any(map(str.strip, fields[self._width :])):
            raise InputError(
                f"Line {line} has {len(fields)} fields, but the table has {self._width}. Put text "
                f"that holds {self._separator!r} in quotes, or pass separator= or header_line=."
            )
        if len(fields) >= self._width:
            self._add_full(1)
        elif len(fields) == 1 and " " in fields[0].strip():
            self._sentences.append(line)
        elif any(map(str.strip, fields)):
            self._add_short(line, len(fields))

    def _add_full(self, count: int) -> None:
        """A sentence is a footnote only below the table, where it is dropped with the totals."""
        self._n_full += count
        while count and self._sentences:
            self._add_short(self._sentences.pop(), 1)

    def _add_short(self, line: int, n_fields: int) -> None:
        self._n_short += 1
        self._first_short = min((line, n_fields), self._first_short or (line, n_fields))

    def report_short_rows(self) -> None:
        """Once all rows are in."""
        if self._first_short is None:
            return
        line, n_fields = self._first_short
        cause = f"Line {line} has {n_fields} field(s), but the table has {self._width}."
        # Some programs leave out the empty fields at the end of a row, and then do so often.
        if self._separator == " " or self._n_short < max(3, self._n_full // 100):
            raise InputError(
                f"{cause} The file may be cut short. Mark each missing answer, or remove the line."
            )
        warn(f"{cause} The last columns of {self._n_short:,} such lines were read as no answer.")
