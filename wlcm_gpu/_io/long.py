"""From a row for each answer to a row for each subject: dense, or as a sparse matrix."""

import dataclasses
from collections.abc import Iterable

import pandas as pd

from .._core.errors import InputError, listing, warn
from . import roles
from .columns.doubts import Doubts
from .content import check_size
from .entries import LongTable, gather
from .long_sparse import UnreadableError, as_sparse, made_sparse
from .records import Sheet
from .request import Request
from .sheets import from_sheet
from .table import ResponseTable

# A table of more cells, of which a smaller share is answered, is much smaller as a sparse matrix.
_SMALL_CELLS, _SPARSE_SHARE = 2**18, 0.125
_JUDGED = 2**22  # answers
_CELL_BYTES = 2  # against `max_bytes`: a digit and its separator, as in a wide file


def from_long(sheets: Iterable[Sheet], request: Request, doubts: Doubts) -> ResponseTable:
    """From the tidied pieces of a long table."""
    entries = gather(sheets, request.long_columns)
    if request.for_a_fit:
        entries = _with_fitted_items(entries, request)
    n_cells = len(entries.subjects) * len(entries.items)
    fits = _CELL_BYTES * n_cells <= request.form.max_bytes
    is_much_smaller = n_cells > _SMALL_CELLS and entries.positions.nnz < _SPARSE_SHARE * n_cells
    is_better = not fits or (is_much_smaller and not _marks_ticks(entries, request))
    absent = request.meaning_of_absent
    if (absent or (request.prefers_sparse and is_better)) and not _needs_columns(entries, request):
        try:
            return as_sparse(entries, request, doubts)
        except UnreadableError as error:
            if not fits:
                raise InputError(str(error)) from None
    if not (fits or absent or request.prefers_sparse):
        raise InputError(
            f"A dense table of {len(entries.subjects):,} subjects and {len(entries.items):,} items "
            "would pass the limit. Pass absent='missing' for a sparse one, or raise max_bytes=."
        )
    check_size(_CELL_BYTES * n_cells, request.form.max_bytes, "A row for each subject")
    table = from_sheet(_wide(entries), request, doubts)
    if table.id_name == entries.subjects.name:
        table = dataclasses.replace(table, id_dtype=entries.id_dtype)
    return made_sparse(table, entries, absent) if absent else table


def _marks_ticks(entries: LongTable, request: Request) -> bool:
    """Whether a row only says that a box was ticked, so that the dense form has 0 for the rest."""
    if request.columns is not None:
        return any("" in column.levels for column in request.columns.values())
    return entries.cells.head(_JUDGED).nunique() == 1


def _needs_columns(entries: LongTable, request: Request) -> bool:
    """Whether some items are to be split from a cell, filled in, or taken from a subject's own."""
    wishes, names = request.wanted, [*entries.about, *entries.items]
    wanted = roles.mentioned(wishes.items, names) | roles.mentioned(wishes.include, names)
    stated = (request.columns or {}).values()
    splits = wishes.ticks or any(column.kind == "ticks" for column in stated)
    fills = request.meaning_of_absent != "zero" and any("" in column.levels for column in stated)
    return bool(splits) or fills or not wanted.isdisjoint(entries.about)


def _with_fitted_items(entries: LongTable, request: Request) -> LongTable:
    """With the model's items that nobody here answered. Warn of those that it does not know."""
    wanted, names = request.wanted.items, [*entries.about, *entries.items]
    positions = roles.positions(wanted, names)
    known = {names[j] for j in positions if j is not None}
    if not known:
        raise InputError(
            f"The file has none of the model's items: it has {listing(entries.items)}, and the "
            f"model {listing(wanted)}. Name them alike, or check long_columns=."
        )
    if unknown := [name for name in entries.items if name not in known]:
        warn(f"Passed over {len(unknown):,} item(s) that the fit did not have: {listing(unknown)}.")
    unseen = [name for name, j in zip(wanted, positions, strict=True) if j is None]
    if unseen:
        entries.answers.notes.append(f"Nobody here answered {len(unseen):,} of the model's items.")
    matrix, items = entries.positions, [*entries.items, *unseen]
    arrays = matrix.data, matrix.indices, matrix.indptr
    return entries._replace(
        positions=type(matrix)(arrays, (matrix.shape[0], len(items))), items=items
    )


def _wide(entries: LongTable) -> Sheet:
    frame = pd.concat([entries.subjects, entries.about, entries.as_columns()], axis=1)
    position, answers = {name: j for j, name in enumerate(entries.items)}, entries.answers
    return Sheet(
        frame,
        answers.notes,
        decimal=answers.decimal,
        where=lambda row, name: entries.where(row, position.get(name), name),
        key=str(entries.subjects.name),
        about=list(entries.about),
    )
