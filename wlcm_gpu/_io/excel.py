"""The table in an Excel workbook: on which sheet it is, and which of the cells belong to it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from .content import check_size
from .header import HEAD_ROWS, find_header, is_answer
from .records import Form, Sheet
from .spelling import plain
from .tidying import skipped_empty
from .workbooks import Filled, Workbook, open_workbook

_FAR = 20  # empty rows or columns, beyond which a few cells are no part of the table
_MOST_STRAYS = 2  # cells in such a row or column
_LEAST_ANSWERS = 6  # in a column, for its sheet to be a table
_JUDGED_COLUMNS = 400
_NAMED_FOR_ANSWERS = re.compile(
    r"((form|survey|raw|all) ?)?(responses?|answers|data)( ?\d+)?"
    r"|(formular)?antworten( \d+)?|(roh)?daten|respuestas( de formulario \d+)?"
    r"|réponses( au formulaire \d+)?|respostas( ao formulário \d+)?"
)
_NAMED_FOR_NOTES = re.compile(
    r"code ?(book|buch)|(data )?dictionary|variables?|(value )?labels|legend|key|read ?me"
    r"|cover( page| sheet)?|about|notes|info(rmation)?|meta ?data|contents|instructions"
)
_TO_COMPUTE = "Open the workbook in Excel, let it calculate, and save it again."


class _Page(NamedTuple):
    """A sheet's cells, divided."""

    name: str
    cells: Filled  # of the table
    strays: Filled  # far below it or to its right

    @property
    def size(self) -> int:
        return len(np.unique(self.cells.rows)) * len(np.unique(self.cells.columns))


def read_excel(data: bytes, form: Form) -> Sheet:
    """The sheet that was asked for, or else the visible one that holds the answers."""
    book = open_workbook(data)
    if form.sheet is not None and form.sheet not in book.names:
        raise InputError(f"sheet is {form.sheet!r}; pass one of {listing(book.names)}.")
    hidden = [] if form.sheet else book.hidden
    names = [form.sheet] if form.sheet else [name for name in book.names if name not in hidden]
    pages = [_divided(name, book.cells(name)) for name in names]
    pages = [page for page in pages if page.size or book.uncomputed(page.name)]
    if not pages:
        raise InputError("The workbook is empty. Export it again.")
    page = _choose(pages, form)
    sheet = _as_sheet(page, book, form)
    if len(pages) > 1:
        sheet.notes.append(f"Read the sheet {page.name!r}, of {listing([p.name for p in pages])}.")
    if hidden:
        sheet.notes.append(f"Passed over the hidden sheets {listing(hidden)}; sheet= reads one.")
    return sheet


def _choose(pages: list[_Page], form: Form) -> _Page:
    """A table before a cover page, then one that is named for answers, then the largest."""
    if len(pages) == 1:
        return pages[0]
    unnamed = [page for page in pages if not _NAMED_FOR_NOTES.fullmatch(plain(page.name))]
    tables = [page for page in unnamed if _is_table(page.cells, form)]
    tables = tables or [page for page in pages if _is_table(page.cells, form)]
    named = [page for page in tables if _NAMED_FOR_ANSWERS.fullmatch(plain(page.name))]
    chosen = max(named or tables or pages, key=lambda page: page.size)
    others = [
        page.name
        for page in sorted(pages, key=lambda page: -page.size)
        if page is not chosen
        and (any(page is table for table in tables) or _may_outdo(page, chosen, form))
    ]
    if others:
        warn(
            f"Read the sheet {chosen.name!r}, but the answers may also be on {listing(others)}. "
            f"Name the right one, as in sheet={chosen.name!r} or sheet={others[0]!r}."
        )
    return chosen


def _may_outdo(page: _Page, chosen: _Page, form: Form) -> bool:
    """Whether it is a table with more rows, though it may be named as notes are."""
    n_rows, n_chosen = (len(np.unique(one.cells.rows)) for one in (page, chosen))
    return n_rows > n_chosen and _is_table(page.cells, form)


def _is_table(cells: Filled, form: Form) -> bool:
    """Whether two columns hold mostly answers, or the same few words."""
    head = cells.only(np.isin(cells.rows, np.unique(cells.rows)[:HEAD_ROWS]))
    found = 0
    for column in np.unique(head.columns)[:_JUDGED_COLUMNS]:
        words = [plain(str(value)) for value in head.values[head.columns == column]]
        n_answers = sum(is_answer(word, form.words) for word in words)
        is_regular = 2 * n_answers > len(words) or 2 * len(set(words)) <= len(words)
        found += is_regular and len(words) >= _LEAST_ANSWERS
    return found >= 2


def _divided(name: str, cells: Filled) -> _Page:
    """A cell of spaces alone is empty, but is a stray all the same if it lies far out."""
    is_spaces = np.array([isinstance(v, str) and v.isspace() for v in cells.values], bool)
    kept = ~is_spaces
    if not kept.any():
        return _Page(name, cells.only(kept), cells.only(kept))
    kept[kept] = ~_far_and_few(cells.columns[kept])
    kept[kept] = ~_far_and_few(cells.rows[kept])
    table = cells.only(kept)
    is_far = (cells.rows > table.rows.max() + _FAR) | (cells.columns > table.columns.max() + _FAR)
    return _Page(name, table, cells.only(~kept & (is_far | ~is_spaces)))


def _far_and_few(lines: Host) -> Host:
    """Given each cell's row, or each cell's column, whether the cell is a stray.

    Wide gaps part the lines into blocks. A block after the fullest is stray if all its lines are
    nearly empty.
    """
    distinct, line_of_cell, counts = np.unique(lines, return_inverse=True, return_counts=True)
    blocks = np.cumsum(np.diff(distinct, prepend=distinct[0]) > _FAR)
    main = np.bincount(blocks, counts).argmax()
    is_full = (counts > _MOST_STRAYS) | (2 * counts > np.median(counts[blocks == main]))
    return ((blocks > main) & ~np.isin(blocks, blocks[is_full]))[line_of_cell]


def _as_sheet(page: _Page, book: Workbook, form: Form) -> Sheet:
    uncomputed = book.uncomputed(page.name)
    cells = _without(page.cells, uncomputed)
    rows = np.unique(cells.rows)
    if uncomputed and len(rows) < 2:
        raise InputError(
            f"The formulas of sheet {page.name!r} have no stored values. {_TO_COMPUTE}"
        )
    columns = _spanned(np.unique(cells.columns))
    check_size(2 * len(rows) * len(columns), form.max_bytes)
    grid = np.full((len(rows), len(columns)), "", object)
    grid[np.searchsorted(rows, cells.rows), np.searchsorted(columns, cells.columns)] = cells.values

    head = [[str(cell) for cell in row] for row in grid[:HEAD_ROWS]]
    header = find_header(head, (rows[:HEAD_ROWS] + 1).tolist(), form)
    first = int(rows[header.body - 1] + 1 if header.named else rows[header.body])
    body = pd.DataFrame(grid[header.body :], rows[header.body :] - first, header.names, object)
    body = body.where(body != "").infer_objects()

    header.notes.extend(skipped_empty(int(body.index[-1]) + 1 - len(body)))
    _report_far_cells(page, rows[header.body :], header.notes)
    if uncomputed:
        _warn_of_formulas(page.name, uncomputed, dict(zip(columns, header.names, strict=True)))
    name = page.name

    def where(row: int, column: str) -> str:
        return f"row {first + row + 1} of sheet {name!r}, column {column!r}"

    return Sheet(body, header.notes, header.named, form.decimal, where, aliases=header.rows)


def _without(cells: Filled, places: list[tuple[int, int]]) -> Filled:
    if not places:
        return cells
    return cells.only(~pd.MultiIndex.from_arrays([cells.rows, cells.columns]).isin(places))


def _spanned(filled: Host) -> Host:
    """The columns from the first filled one to the last, but for wide gaps."""
    blocks = np.split(filled, np.flatnonzero(np.diff(filled) > _FAR) + 1)
    return np.concatenate([np.arange(block[0], block[-1] + 1) for block in blocks])


def _report_far_cells(page: _Page, rows: Host, notes: list[str]) -> None:
    """Name the strays, and the rows of the body that follow a wide gap."""
    if addresses := page.strays.addresses():
        message = f"Passed over {listing(addresses)} of sheet {page.name!r}, far from the table."
        if all(str(value).isspace() for value in page.strays.values):
            notes.append(f"{message} There are only spaces there.")
        else:
            warn(f"{message} Move such a cell next to the table if it belongs there, or clear it.")
    if resumed := (rows[1:][np.diff(rows) > _FAR] + 1).tolist():
        notes.append(f"After many empty rows, the table goes on in row {listing(resumed)}.")


def _warn_of_formulas(sheet: str, places: list[tuple[int, int]], names: dict[int, str]) -> None:
    rows, columns = np.array(places).T
    (first,) = Filled(rows[:1], columns[:1], rows[:1]).addresses()
    affected = [names[column] for column in np.unique(columns) if column in names]
    within = f" in {listing(affected)}" if affected else ""
    warn(
        f"{len(places):,} formula(s){within} have no stored values, first {first} of sheet "
        f"{sheet!r}, and were read as empty. {_TO_COMPUTE}"
    )
