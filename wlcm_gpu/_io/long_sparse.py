"""A long table as a sparse matrix, which holds its answers alone."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError
from .._model.job import Absent
from . import roles
from .body import widened
from .cells import Missing, Numbers, ParsedSheet, Tally
from .columns import applying, gaps, given
from .columns.advice import doubt_wide_items
from .columns.converting import Coding, coded_alike
from .columns.description import Column, Description
from .columns.doubts import Doubts
from .entries import LongTable
from .matrices import SPARSE_NOTES, without_entries
from .records import Sheet
from .request import Request
from .scales import Scale
from .selection import OF_THE_SUBJECT, Wishes
from .sheets import from_sheet
from .spelling import plain
from .table import ResponseTable

_MOST_OTHER = 64  # items that were left out, and are kept as columns of `other`
_REVIEWED = 2**22  # answers
_LEAST_JUDGED = 20  # answers to an item, before its variance is compared with the others'


class UnreadableError(InputError):
    """The answers share no scale, though each item may have its own."""


def made_sparse(table: ResponseTable, entries: LongTable, absent: Absent) -> ResponseTable:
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
    if absent == "zero":
        for column in table.columns.with_role("item"):
            if (column.levels or column.missing) and Coding(column).recoded(np.zeros(1))[0] != 0:
                raise InputError(
                    f"A 0 of {column.name} is to be read as something else, but absent entries "
                    "stay 0. Leave its 0 as it is, or write the zeros out and leave absent= out."
                )
    are_gaps = np.isnan(values.data)
    if absent == "zero" and are_gaps.any():
        at = int(are_gaps.argmax())
        row = int(np.searchsorted(values.indptr, at, "right")) - 1
        raise InputError(
            f"There is no answer at {table.where(row, int(values.indices[at]))}, and a table whose "
            "absent entries are 0 can have no gaps. Remove the line, or pass absent='missing'."
        )
    notes = [*table.notes, SPARSE_NOTES[absent]]
    return dataclasses.replace(
        table, values=without_entries(values, are_gaps), notes=notes, absent=absent
    )


def as_sparse(entries: LongTable, request: Request, doubts: Doubts) -> ResponseTable:
    """Every item is taken unless it is left out by name, or has no answer."""
    subject, position = str(entries.subjects.name), {n: j for j, n in enumerate(entries.items)}
    about = [subject, *entries.about]
    usual_id = request.wishes.usual_id if request.wishes.usual_id in about else subject
    wishes = request.wishes._replace(id_column=request.wanted.id_column or usual_id)
    request = dataclasses.replace(request, wishes=wishes)
    description = given.of_bare_columns(request, entries.items, about, OF_THE_SUBJECT, doubts)

    items, positions = description.with_role("item"), entries.positions
    if [column.name for column in items] != entries.items:
        positions = positions[:, [position[column.name] for column in items]]
        positions.sort_indices()
    items = _with_spared_codes(entries, positions, items, request, doubts)
    numbers, items = _numbers(entries, positions, items, request, doubts)
    values = type(positions)((numbers, positions.indices, positions.indptr), positions.shape)
    counts = np.bincount(values.indices[~np.isnan(numbers)], minlength=len(items))
    if request.wanted.items is None and not counts.all() and request.meaning_of_absent != "zero":
        for j in np.flatnonzero(counts == 0).tolist():
            items[j] = items[j]._replace(role="ignore", reason="empty")
        values = values[:, np.flatnonzero(counts)]
    description = description.changed(items)
    if not (items := description.with_role("item")):
        raise InputError("No item has an answer. Check long_columns=, missing= and exclude=.")
    taken = [column.name for column in items]
    if not any(column.recodes for column in items):
        doubt_wide_items(_variances(values), taken, doubts)

    left_out = {name: c.reason for name, c in description.items() if c.role != "item"}
    other = _other(entries, [name for name in left_out if name in position], request)
    key = str(description.name_of("id"))
    kept = [name for name in other if name != key]
    table = ResponseTable(
        values=values,
        items=taken,
        ids=Sheet(other).text(key).to_numpy(),
        id_name=key,
        other=applying.other_columns(ParsedSheet(Sheet(other)), description, kept),
        left_out=left_out,
        scales={c.name: applying.scale_of(c, {}) for c in items if c.recodes},
        notes=entries.answers.notes,
        named=True,
        where=lambda row, item: entries.where(row, position[taken[item]], taken[item]),
        value_labels={c.name: {v: w for w, v in c.levels.items()} for c in items if c.recodes},
        nominal=[column.name for column in items if column.kind == "nominal"],
        id_dtype=entries.id_dtype if key == subject else None,
        columns=description,
        decimal=entries.answers.decimal,
        kinds=tuple(column.kind for column in items),
    )
    return _marked(table, request.meaning_of_absent or "missing")


def _with_spared_codes(
    entries: LongTable, positions: Any, items: list[Column], request: Request, doubts: Doubts
) -> list[Column]:
    """Without those of the user's codes that lie in the midst of an item's scale."""
    missing = request.missing
    if not missing.numbers:
        return items
    numbers = pd.to_numeric(entries.cells, errors="coerce").to_numpy(float, na_value=np.nan)
    ends = Numbers(numbers).tally.without(missing.numbers).values
    if not len(ends) or not any(ends[0] < code < ends[-1] for code in missing.numbers):
        return items
    by_item = positions.tocsc()
    own = np.split(numbers[by_item.data], by_item.indptr[1:-1])
    seen = {column.name: Tally.of(answers) for column, answers in zip(items, own, strict=True)}
    stated = roles.by_their_names(request.columns or {}, list(seen))
    described = {name: column.missing for name, column in stated.items()}
    seen |= {name: seen[name].without(Missing.of(own).numbers) for name, own in described.items()}
    spared = gaps.in_the_midst(seen, missing)
    gaps.doubt_spared(seen, spared, doubts)

    def codes_of(name: str) -> tuple[str, ...]:
        return *described.get(name, ()), *gaps.but_spared(missing.codes, spared[name])

    return [c._replace(missing=codes_of(c.name)) if c.name in spared else c for c in items]


def _numbers(
    entries: LongTable, positions: Any, items: list[Column], request: Request, doubts: Doubts
) -> tuple[Host, list[Column]]:
    """The stored entries as numbers, and the items with the levels that their words were given.

    The items that are described alike are read as one column, in the order of the file.
    """
    numbers, described = np.full(len(entries.cells), np.nan, np.float32), list(items)
    own = [request.scales.by_item.get(plain(column.name)) for column in items]
    for places in coded_alike(
        [c._replace(levels=s or c.levels) for c, s in zip(items, own, strict=True)]
    ):
        is_read = np.zeros(len(numbers), bool)
        is_read[positions.data[np.isin(np.arange(len(items)), places)[positions.indices]]] = True
        frame = entries.answers.frame if is_read.all() else entries.answers.frame[is_read]
        sheet = dataclasses.replace(entries.answers, frame=frame, notes=[], listed=[], keys=[])
        try:
            table = _as_one_item(sheet, items[places[0]], own[places[0]], request, doubts)
        except InputError as error:
            raise UnreadableError(str(error)) from None
        numbers = numbers.astype(np.promote_types(numbers.dtype, table.values.dtype), copy=False)
        numbers[is_read] = table.values[:, 0]
        (found,) = table.columns.values()
        for at in places:
            described[at] = described[at]._replace(missing=found.missing)
            if found.recodes:  # a few plain numbers do not show an item's kind
                described[at] = described[at]._replace(kind=found.kind, levels=found.levels)
        count = f"{len(places):,} item(s)"
        entries.answers.notes += [note.replace("1 item(s)", count) for note in sheet.notes]
    return numbers[positions.data], described


def _as_one_item(
    sheet: Sheet, column: Column, scale: Scale | None, request: Request, doubts: Doubts
) -> ResponseTable:
    """A sheet of one column, which is read as this one would be."""
    name, source = sheet.frame.columns[0], request.columns
    stated = None if source is None else Description([column._replace(name=name)], source.source)
    scales = request.scales._replace(by_item={} if scale is None else {plain(name): scale})
    own = dataclasses.replace(
        request,
        wishes=Wishes([name]),
        missing=Missing.of(column.missing),
        scales=scales,
        columns=stated,
    )
    return from_sheet(sheet, own, doubts)


def _variances(values: Any) -> Host:
    """Each item's, from a sample of the answers; 0 if it has too few."""
    step, n_items = max(1, values.nnz // _REVIEWED), values.shape[1]
    answers, columns = values.data[::step].astype(float), values.indices[::step]
    answers, columns = answers[~np.isnan(answers)], columns[~np.isnan(answers)]
    counts = np.maximum(np.bincount(columns, minlength=n_items), 1)
    means = np.bincount(columns, answers, n_items) / counts
    with np.errstate(over="ignore"):
        variances = np.bincount(columns, (answers - means[columns]) ** 2, n_items) / counts
    return np.where(counts >= _LEAST_JUDGED, variances, 0)


def _other(entries: LongTable, left_out: list[str], request: Request) -> pd.DataFrame:
    """The subjects' own columns; and the items that were left out, if they are few or needed."""
    needed = roles.mentioned(request.side, entries.items)
    needed |= {column.name for column in (request.columns or Description()).with_role("weight")}
    held = set(left_out) if len(left_out) <= _MOST_OTHER else needed
    columns = [j for j, name in enumerate(entries.items) if name in held]
    parts = [entries.subjects, widened(entries.about), entries.as_columns(columns)]
    return pd.concat(parts, axis=1)
