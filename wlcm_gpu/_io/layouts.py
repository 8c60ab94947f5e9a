"""Bring a sheet to one row for each subject, and know the other layouts."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, warn
from .content import check_size
from .crossed import crossed_columns
from .header import distinct
from .records import PANDAS_INDEX, Form, Matrix, Sheet, as_text
from .roles import ITEM_KEY, all_differ, is_bookkeeping, names_subjects, positions, select
from .spelling import NO_ANSWER, is_number, plain
from .tidying import filled_rows, without_blank_rows

LAYOUTS = ("wide", "long", "items-in-rows")
_ANSWER = re.compile(r"response|answer|value|rating|score|resp|vote|count")
_ROW_KEY = re.compile(r"id|index|unnamed: 0|row([ _.-]?(id|no|nr|num|number|names?))?|no|nr|#|obs")
_MOST_COLUMNS = 12  # of a table that may be long, though nobody said so


def may_list_coordinates(sheet: Sheet) -> bool:
    """Whether these rows may be the start of a `coordinate_list`."""
    frame = sheet.frame
    if sheet.named or frame.shape[1] != 3 or any(dtype.kind not in "iuf" for dtype in frame.dtypes):
        return False
    (*shape, count), cells = frame.iloc[0].tolist(), frame.iloc[1:, :2].dropna().to_numpy()
    return count >= max(10, len(cells)) and bool(((cells >= 0) & (cells <= shape)).all())


def coordinate_list(sheet: Sheet, form: Form) -> Matrix | None:
    """A sparse matrix, if this is a line of sizes and then lines of row, column and value."""
    if not may_list_coordinates(sheet):
        return None
    frame = sheet.frame
    (*shape, count), cells = frame.iloc[0].tolist(), frame.iloc[1:, :2].to_numpy()
    if count != len(cells) or frame.iloc[:, :2].isna().any(axis=None):
        return None
    base = int(cells.min() > 0)
    if (
        (cells % 1).any()
        or (cells - base >= shape).any()
        or frame.iloc[1:].duplicated([*frame][:2]).any()
    ):
        return None
    import scipy.sparse

    check_size(8 * max(shape), form.max_bytes)
    sheet.notes[:] = [f"Read a line of sizes, then row, column and value, counted from {base}."]
    entries = frame.iloc[1:, 2].to_numpy(), tuple(cells.T.astype(np.int64) - base)
    values = scipy.sparse.coo_array(entries, shape=tuple(map(int, shape)))
    return Matrix(values, sheet.notes, base=base)


def _long_names(sheet: Sheet) -> list[str | None]:
    """The subject, item and answer columns, as far as their names tell."""
    frame = sheet.frame
    answer = next((n for n in frame.columns if _ANSWER.fullmatch(plain(n))), None)
    item = next((n for n in frame.columns if ITEM_KEY.fullmatch(plain(n))), None)

    def doubts(name: str) -> tuple[bool, bool, bool]:
        is_row_key = _is_row_key(frame, name, item)
        return is_row_key, _is_pandas_index(sheet, name), is_row_key and _is_named_for_rows(name)

    subjects = [name for name in frame.columns if name != answer and names_subjects(name)]
    return [min(subjects, key=doubts, default=None), item, answer]


def _is_pandas_index(sheet: Sheet, name: str) -> bool:
    return sheet.aside.get(name) == PANDAS_INDEX or plain(name) == "unnamed: 0"


def _is_named_for_rows(name: str) -> bool:
    return bool(_ROW_KEY.fullmatch(plain(name)))


def _is_row_key(frame: pd.DataFrame, name: str, item: str | None) -> bool:
    """Whether it differs in every row. So do the subjects, where all these rows have one item."""
    return all_differ(frame[name]) and (
        _is_named_for_rows(name) or item is None or as_text(frame[item]).nunique() > 1
    )


def _is_aside(frame: pd.DataFrame, name: str) -> bool:
    """Whether it is bookkeeping by its name, or holds times in seconds since 1970."""
    column = frame[name]
    is_time = column.dtype.kind in "iuf" and name == frame.columns[-1] and column.min() > 3e8
    return is_bookkeeping(name) or (is_time and frame.shape[1] > 3)


def refuse_if_long(sheet: Sheet) -> None:
    """A row for each answer, read as wide, would give a matrix of nonsense.

    Where only the table's structure suggests one, this warns.
    """
    sheet = dataclasses.replace(sheet, frame=filled_rows(sheet.frame))
    if keys := _evident_keys(sheet):
        raise InputError(
            f"{_seems_long(*keys)} Pass layout='long', or name the columns with items=."
        )
    if found := crossed_columns(sheet.frame):
        warn(
            f"{_seems_long(found.subject, found.item)} If so, pass layout='long' and "
            f"long_columns={','.join(found)!r}. If each row is a subject, name the columns with "
            "items=."
        )


def _seems_long(subject: str, item: str) -> str:
    return (
        f"Subjects repeat in {subject!r}, once for each value of {item!r}, so this looks like a "
        "row for each answer."
    )


def _evident_keys(sheet: Sheet) -> tuple[str, str] | None:
    """The subject and item columns of a table that is long by its names, or has no further one."""
    frame = sheet.frame
    if not 3 <= frame.shape[1] <= _MOST_COLUMNS:
        return None
    subject, item, answer = _long_names(sheet)
    if not (subject and item and answer):
        if sum(not _is_aside(frame, name) for name in frame.columns) != 3:
            return None
        subject, item = subject or frame.columns[0], item or frame.columns[1]
    keys = frame[list({subject, item})].head(10_000).apply(as_text)
    repeat = len(keys) > 5 and (keys.nunique() <= len(keys) / 2).all()
    return (subject, item) if repeat and not keys.duplicated().any() else None


def refuse_if_items_are_cells(sheet: Sheet, items: Sequence[str]) -> None:
    """Name the layout, for a sheet that has no column for any of a model's items."""
    columns = sheet.frame.columns.tolist()
    if any(j is not None for j in positions(items, columns)):
        return
    known = {item.lstrip("0") for item in items}  # a sample's numbers have lost their zeros
    cells = {name: sheet.text(name).str.lstrip("0") for name in columns[:_MOST_COLUMNS]}
    name = max(cells, key=lambda name: len(known.intersection(cells[name])))
    if cells[name].isin(known).mean() > 0.5 or (name == _long_names(sheet)[1]):
        may_be_long = len(columns) <= _MOST_COLUMNS or not cells[name].is_unique
        row, layout = ("answer", "long") if may_be_long else ("item", "items-in-rows")
        raise InputError(
            f"The file has no column for any of the model's items ({listing(items)}), but {name!r} "
            f"seems to name them. If it has a row for each {row}, pass layout={layout!r}."
        ) from None


def _completed(sheet: Sheet, found: list[Any], row_key: str | None = None) -> list[Any]:
    """With the spare columns in the roles that no name told, if they are just as many."""
    spare = [
        name
        for name in sheet.frame.columns
        if name not in (*found, row_key)
        and not (_is_aside(sheet.frame, name) or _is_pandas_index(sheet, name))
    ]
    return [name or spare.pop(0) for name in found] if len(spare) == found.count(None) else found


def _guessed_long_columns(sheet: Sheet) -> list[Any]:
    """A key of the rows is the subject only if no other column can be."""
    frame, named = sheet.frame, _long_names(sheet)
    subject, item, answer = named
    if subject is not None and _is_row_key(frame, subject, item):
        other = _completed(sheet, [None, item, answer], subject)
        if None not in other and not frame[other[:2]].apply(as_text).duplicated().any():
            return other
    return _completed(sheet, named)


def long_columns(sheet: Sheet, names: Sequence[str] | None) -> list[str]:
    """The subject, item and answer columns: those named, or else those that look so."""
    columns = list(sheet.frame.columns)
    is_named = names is not None
    found = select(names, columns, "long_columns") if is_named else _guessed_long_columns(sheet)
    if len(set(found) - {None}) != 3:
        raise InputError(
            f"The long layout needs a subject, an item and an answer among {listing(columns)}. "
            "Name those three, in that order, with long_columns=."
        )
    return found


def _about_items(frame: pd.DataFrame) -> list[str]:
    """Columns without a number among subjects who answer in numbers, such as the wording."""
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if 2 * len(texts) >= frame.shape[1]:
        return []
    cells = {
        name: {plain(str(cell)) for cell in frame[name].dropna()} - NO_ANSWER for name in texts
    }
    return [name for name in texts if cells[name] and not any(map(is_number, cells[name]))]


def _names_rows(sheet: Sheet, name: str) -> bool:
    return sheet.frame[name].dtype.kind == "O" and sheet.text(name).is_unique


def transposed(sheet: Sheet) -> Sheet:
    """A row for each item, with its name in the first column that holds no answers."""
    (sheet,) = without_blank_rows([sheet])
    frame, corner = sheet.frame, sheet.frame.columns[0]
    frame = frame.loc[
        :, frame.notna().any().to_numpy() | ~frame.columns.str.startswith("Unnamed: ")
    ]
    texts = _about_items(frame)
    corner = next((name for name in [corner, *texts] if _names_rows(sheet, name)), None)
    has_names = corner is not None
    items = sheet.text(corner).tolist() if corner else [f"V{i + 1}" for i in range(len(frame))]
    if remarks := [name for name in texts if name != corner]:
        sheet.notes.append(f"Skipped text about the items: {listing(remarks)}.")
    body = frame.drop(columns=[corner, *remarks] if has_names else remarks)
    labels = distinct(["id", *items], sheet.notes)
    wide = pd.DataFrame(body.to_numpy().T, columns=labels[1:]).infer_objects()
    if sheet.named:
        wide = pd.concat([pd.Series(body.columns, name="id", dtype=object), wide], axis=1)

    def where(row: int, name: str) -> str:
        return sheet.where(int(frame.index[labels.index(name) - 1]), body.columns[row])

    return Sheet(
        wide, sheet.notes, has_names, sheet.decimal, where, key="id" if sheet.named else None
    )
