"""From a row for each answer to a row for each subject: dense, or as a sparse matrix."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from .._model.job import Absent
from . import roles
from .body import widened
from .columns import Converter, as_matrix
from .content import check_size
from .entries import LongTable, gather
from .matrices import SPARSE_NOTES, without_entries
from .request import Request
from .review import review, warn_of_scales
from .scales import Scale
from .sheets import from_sheet
from .spelling import plain
from .table import ResponseTable, Sheet

# A table of more cells, of which a smaller share is answered, is much smaller as a sparse matrix.
_SMALL_CELLS, _SPARSE_SHARE = 2**18, 0.125
_CELL_BYTES = 2  # against `max_bytes`: a digit and its separator, as in a wide file
_MOST_OTHER = 64  # items that were left out, and are kept as columns of `other`
_REVIEWED = 2**22  # answers
_LEAST_JUDGED = 20  # answers to an item, before its variance is compared with the others'


class _UnreadableError(InputError):
    """The answers share no scale, though each item may have its own."""


def from_long(sheets: Iterable[Sheet], request: Request) -> ResponseTable:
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
            return _sparse(entries, request)
        except _UnreadableError as error:
            if not fits:
                raise InputError(str(error)) from None
    if not (fits or absent or request.prefers_sparse):
        raise InputError(
            f"A dense table of {len(entries.subjects):,} subjects and {len(entries.items):,} items "
            "would pass the limit. Pass absent='missing' for a sparse one, or raise max_bytes=."
        )
    check_size(_CELL_BYTES * n_cells, request.form.max_bytes, "A row for each subject")
    table = from_sheet(_wide(entries), request)
    if table.id_name == entries.subjects.name:
        table = dataclasses.replace(table, id_dtype=entries.id_dtype)
    return _made_sparse(table, entries, absent) if absent else table


def _marks_ticks(entries: LongTable, request: Request) -> bool:
    """Whether a row only says that a box was ticked, so that the dense form has 0 for the rest."""
    if request.for_a_fit:
        return any("" in scale for scale in request.item_scales.values())
    return entries.cells.head(_REVIEWED).nunique() == 1


def _needs_columns(entries: LongTable, request: Request) -> bool:
    """Whether some items are to be split from a cell, or taken from the subjects' own columns."""
    wishes, names = request.wishes, [*entries.about, *entries.items]
    wanted = roles.mentioned(wishes.items, names) | roles.mentioned(wishes.include, names)
    return bool(wishes.ticks) or not wanted.isdisjoint(entries.about)


def _with_fitted_items(entries: LongTable, request: Request) -> LongTable:
    """With the model's items that nobody here answered. Warn of those that it does not know."""
    wishes, names = request.wishes, [*entries.about, *entries.items]
    options = {f"{name}: {one}" for name, own in (wishes.ticks or {}).items() for one in own}
    wanted = [name for name in wishes.items if name not in options] + list(wishes.ticks or ())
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


def _as_columns(entries: LongTable, columns: list[int] | None = None) -> pd.DataFrame:
    """Some items' cells, or all, with a row for each subject."""
    cells = entries.cells.to_numpy()
    found = (entries.positions if columns is None else entries.positions[:, columns]).tocoo()
    values = np.full(found.shape[::-1], np.nan, cells.dtype)
    values[found.col, found.row] = cells[found.data]
    names = entries.items if columns is None else [entries.items[j] for j in columns]
    return pd.DataFrame(values.T, columns=names, copy=False)


def _wide(entries: LongTable) -> Sheet:
    frame = pd.concat([entries.subjects, entries.about, _as_columns(entries)], axis=1)
    position, given = {name: j for j, name in enumerate(entries.items)}, entries.answers
    return Sheet(
        frame,
        given.notes,
        decimal=given.decimal,
        where=lambda row, name: entries.where(row, position.get(name), name),
        key=str(entries.subjects.name),
        about=list(entries.about),
    )


def _made_sparse(table: ResponseTable, entries: LongTable, absent: Absent) -> ResponseTable:
    """The dense table's answers, without the cells that the file had no row for."""
    import scipy.sparse

    is_given = ~np.isnan(table.values)
    if absent == "zero":  # a gap that the file holds must not become a 0
        position = {name: j for j, name in enumerate(entries.items)}
        by_item = entries.positions.tocsc()
        for j, name in enumerate(table.items):
            rows = by_item[:, [position[name]]].indices if name in position else slice(None)
            is_given[rows, j] = True
    values = scipy.sparse.csr_array((table.values[is_given], is_given.nonzero()), is_given.shape)
    return _marked(dataclasses.replace(table, values=values), absent)


def _marked(table: ResponseTable, absent: Absent) -> ResponseTable:
    """The table without its stored gaps, and with what an absent entry means."""
    values = table.values
    gaps = np.isnan(values.data)
    if absent == "zero" and gaps.any():
        at = int(gaps.argmax())
        row = int(np.searchsorted(values.indptr, at, "right")) - 1
        raise InputError(
            f"There is no answer at {table.where(row, int(values.indices[at]))}, and a table whose "
            "absent entries are 0 can have no gaps. Remove the line, or pass absent='missing'."
        )
    notes = [*table.notes, SPARSE_NOTES[absent]]
    return dataclasses.replace(
        table, values=without_entries(values, gaps), notes=notes, absent=absent
    )


def _sparse(entries: LongTable, request: Request) -> ResponseTable:
    """Every item is taken unless it is left out by name, or has no answer."""
    wishes, items = request.wishes, entries.items
    subject, position = str(entries.subjects.name), {name: j for j, name in enumerate(items)}
    names = [subject, *entries.about, *items]
    excluded = set(roles.select(wishes.exclude, names, "exclude") if wishes.exclude else ())
    included = roles.select(wishes.include, items, "include") if wishes.include else []
    asked = items if wishes.items is None else [*roles.select(wishes.items, items), *included]
    taken = [name for name in dict.fromkeys(asked) if name not in excluded]

    positions = entries.positions
    if taken != items:
        positions = positions[:, [position[name] for name in taken]]
        positions.sort_indices()
    numbers, scales, nominal = _numbers(entries, positions, taken, request)
    values = type(positions)((numbers, positions.indices, positions.indptr), positions.shape)

    left_out = {subject: "identifier"}
    left_out |= dict.fromkeys(entries.about, "the same in all of a subject's rows")
    left_out |= dict.fromkeys(
        sorted(set(items) - set(taken), key=position.__getitem__), "not asked for"
    )
    counts = np.bincount(values.indices[~np.isnan(numbers)], minlength=len(taken))
    if wishes.items is None and not counts.all() and request.meaning_of_absent != "zero":
        left_out |= {taken[j]: "empty" for j in np.flatnonzero(counts == 0).tolist()}
        values, taken = values[:, np.flatnonzero(counts)], [n for n in taken if n not in left_out]
    if not taken:
        raise InputError("No item has an answer. Check long_columns=, missing= and exclude=.")
    _review(values, taken, str(entries.cells.name), bool(scales))

    other = _other(entries, [name for name in left_out if name in position], request)
    key = wishes.usual_id if wishes.usual_id in other else subject
    key = key if wishes.id_column is None else roles.find_column(wishes.id_column, list(other))
    table = ResponseTable(
        values=values,
        items=taken,
        ids=Sheet(other).text(str(key)).to_numpy(),
        id_name=key,
        other=other.drop(columns=key),
        left_out=left_out | {str(key): "identifier"},
        scales={name: scales[name] for name in taken if name in scales},
        notes=entries.answers.notes,
        named=True,
        where=lambda row, item: entries.where(row, position[taken[item]], taken[item]),
        nominal=taken if nominal else [],
        id_dtype=entries.id_dtype if key == subject else None,
    )
    return _marked(table, request.meaning_of_absent or "missing")


def _numbers(
    entries: LongTable, positions: Any, items: list[str], request: Request
) -> tuple[Host, dict[str, Scale], bool]:
    """The stored entries as numbers, each item's scale, and whether that has no order.

    The items that share a scale are read as one column, in the order of the file.
    """
    name, own = str(entries.cells.name), [request.item_scales.get(plain(item)) for item in items]
    shared = {id(scale): scale for scale in own}
    groups = np.array([list(shared).index(id(scale)) for scale in own], np.int16)
    numbers, nominal = np.full(len(entries.cells), np.nan, np.float32), False
    scales: dict[str, Scale] = {}
    for group, scale in enumerate(shared.values()):
        is_read = np.zeros(len(numbers), bool)
        is_read[positions.data[(groups == group)[positions.indices]]] = True
        frame = entries.answers.frame if is_read.all() else entries.answers.frame[is_read]
        sheet = dataclasses.replace(entries.answers, frame=frame, notes=[], listed=[])
        given = (
            {name: scale} if scale is not None else None if request.item_scales else request.scale
        )
        converter = Converter(sheet, request.missing, given, request.unordered)
        try:
            converter.convert([name], {name})
        except InputError as error:
            raise _UnreadableError(str(error)) from None
        column = as_matrix([converter.numbers[name]])[:, 0]
        numbers = numbers.astype(np.promote_types(numbers.dtype, column.dtype), copy=False)
        numbers[is_read] = column
        members = [items[j] for j in np.flatnonzero(groups == group).tolist()]
        scales |= dict.fromkeys(members, converter.scales[name]) if converter.scales else {}
        nominal |= bool(converter.nominal)
        count = f"{len(members):,} item(s)"
        entries.answers.notes += [note.replace("1 item(s)", count) for note in sheet.notes]
    return numbers[positions.data], scales, nominal


def _review(values: Any, items: list[str], answer: str, is_worded: bool) -> None:
    """Look for missing codes among all answers, and for items on a scale of their own."""
    step = max(1, values.nnz // _REVIEWED)
    answers, columns = values.data[::step].astype(float), values.indices[::step]
    answers, columns = answers[~np.isnan(answers)], columns[~np.isnan(answers)]
    if is_worded or not len(answers):
        return
    ends = [np.nanmin(values.data), np.nanmax(values.data)]
    review(np.append(answers, ends)[:, None], [answer], worded=())
    counts = np.maximum(np.bincount(columns, minlength=len(items)), 1)
    means = np.bincount(columns, answers, len(items)) / counts
    with np.errstate(over="ignore"):
        variances = np.bincount(columns, (answers - means[columns]) ** 2, len(items)) / counts
    warn_of_scales(np.where(counts >= _LEAST_JUDGED, variances, 0), items)


def _other(entries: LongTable, left_out: list[str], request: Request) -> pd.DataFrame:
    """The subjects' own columns; and the items that were left out, if they are few or needed."""
    needed = roles.mentioned(request.side, entries.items)
    held = set(left_out) if len(left_out) <= _MOST_OTHER else needed
    columns = [j for j, name in enumerate(entries.items) if name in held]
    parts = [entries.subjects, widened(entries.about), _as_columns(entries, columns)]
    return pd.concat(parts, axis=1)
