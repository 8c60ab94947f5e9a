"""The rows of a long table, gathered in memory that follows their number."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from .header import distinct
from .layouts import long_columns
from .records import Sheet
from .tidying import without_blank_rows


class LongTable(NamedTuple):
    """Subjects and items keep the order in which they first occur."""

    answers: Sheet  # of one column, with a row for each entry
    positions: Any  # a CSR array (N, J) of each entry's position in `answers`
    subjects: pd.Series  # (N,) the identifiers as text, under their column's name
    items: list[str]
    about: pd.DataFrame  # (N, ...) the columns that are the same in all of a subject's rows
    id_dtype: str | None

    @property
    def cells(self) -> pd.Series:
        """The answers as the file has them."""
        return self.answers.frame.iloc[:, 0]

    def as_columns(self, columns: list[int] | None = None) -> pd.DataFrame:
        """Some items' cells, or all, with a row for each subject."""
        cells = self.cells.to_numpy()
        found = (self.positions if columns is None else self.positions[:, columns]).tocoo()
        values = np.full(found.shape[::-1], np.nan, cells.dtype)
        values[found.col, found.row] = cells[found.data]
        names = self.items if columns is None else [self.items[j] for j in columns]
        return pd.DataFrame(values.T, columns=names, copy=False)

    def where(self, row: int, item: int | None, name: str) -> str:
        """A subject's answer to the item of this position and name, in words."""
        own = slice(*self.positions.indptr[row : row + 2])
        found = self.positions.data[own][self.positions.indices[own] == item]
        if not len(found):
            return f"subject {self.subjects[row]!r}, item {name!r}"
        return self.answers.where(int(self.cells.index[found[0]]), str(self.cells.name))


def gather(sheets: Iterable[Sheet], names: Sequence[str] | None) -> LongTable:
    """From the tidied pieces of a table, whose subject, item and answer columns may be named."""
    subjects, items, cells = _Keys(), _Keys(), []
    for number, sheet in enumerate(without_blank_rows(sheets)):
        if number == 0:
            subject, item, answer = long_columns(sheet, names)
            about = _About([name for name in sheet.frame if name not in (subject, item, answer)])
        about.add(sheet.frame, subjects.add(sheet, subject))
        items.add(sheet, item)
        cells.append(_compact(sheet.frame[answer]))
    answers = dataclasses.replace(sheet, frame=pd.concat(cells).to_frame(), spelled=None)
    del cells
    positions = _positions(subjects, items, answers)
    if names is None and positions.nnz == len(subjects.names) > 1:
        warn(
            f"Every subject has just one answer, since {subject!r} differs in every row. If "
            "another column holds the subjects, name the subject, item and answer columns with "
            "long_columns=."
        )
    constant = about.constant()
    if varying := [name for name in about.names if name not in constant]:
        sheet.notes.append(f"Dropped what varies within a subject: {listing(varying)}.")
    labels = distinct([subject, *constant, *items.names], sheet.notes)
    return LongTable(
        answers=answers,
        positions=positions,
        subjects=pd.Series(list(subjects.names), dtype=object, name=subject),
        items=labels[1 + constant.shape[1] :],
        about=constant,
        id_dtype=sheet.whole_dtype(subject),
    )


class _Keys:
    """Numbers the subjects or the items. Only each piece's distinct cells are read as text."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self._pieces: list[Host] = []

    def add(self, sheet: Sheet, name: str) -> Host:
        """The number in each row."""
        column = sheet.frame[name]
        if sheet.spelled and pd.api.types.infer_dtype(column) != "string":
            column = sheet.text(name)
        try:
            codes, cells = pd.factorize(column, use_na_sentinel=False)
        except TypeError:
            raise InputError(
                f"The column {name!r} holds lists. Name another with long_columns=."
            ) from None
        texts = Sheet(pd.DataFrame({name: cells})).text(name).tolist()
        if "" in texts:
            cell = sheet.where(int(column.index[(codes == texts.index("")).argmax()]), name)
            if sheet.spelled:
                raise InputError(
                    f"The cell at {cell} is empty, or holds a mark for no value, such as NA. Fill "
                    "it in, or remove the line; if the mark is a name, give it another."
                )
            raise InputError(f"The cell at {cell} is empty. Fill it in, or remove the line.")
        numbers = [self.names.setdefault(text, len(self.names)) for text in texts]
        self._pieces.append(np.array(numbers, np.int32)[codes])
        return self._pieces[-1]

    def take_numbers(self) -> Host:
        """Those of all rows, which it then no longer holds."""
        pieces, self._pieces = self._pieces, []
        return np.concatenate(pieces)


class _About:
    """The other columns, for as long as they are the same in all of a subject's rows."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self._firsts: dict[str, list[pd.Series]] = {name: [] for name in names}
        self._n_subjects = 0

    def add(self, frame: pd.DataFrame, subjects: Host) -> None:
        self._n_subjects = max(self._n_subjects, int(subjects.max()) + 1)
        for name, firsts in list(self._firsts.items()):
            if (first := _one_for_each(frame[name], subjects)) is None:
                del self._firsts[name]
            else:
                firsts.append(first)

    def constant(self) -> pd.DataFrame:
        joined = {name: pd.concat(firsts) for name, firsts in self._firsts.items()}
        found = {name: _one_for_each(one, one.index.to_numpy()) for name, one in joined.items()}
        columns = {name: column for name, column in found.items() if column is not None}
        return pd.DataFrame(columns, pd.RangeIndex(self._n_subjects))


def _one_for_each(column: pd.Series, subjects: Host) -> pd.Series | None:
    """Each subject's value, or None if one has several."""
    groups = column.groupby(subjects)
    try:
        return groups.first() if groups.nunique().max() <= 1 else None
    except TypeError:  # lists and other nested values, as Parquet has
        return None


def _compact(column: pd.Series) -> pd.Series:
    """Numbers as float32 if that loses nothing, and text with one object for each word."""
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float32)
        values = narrow if np.array_equal(narrow, values, equal_nan=True) else values.copy()
    else:
        try:
            codes, cells = pd.factorize(column)
        except TypeError:
            codes, cells = pd.factorize(column.astype(str))
        values = np.append(cells.to_numpy(object), np.nan)[codes]
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def _positions(subjects: _Keys, items: _Keys, answers: Sheet) -> Any:
    import scipy.sparse

    who, what = subjects.take_numbers(), items.take_numbers()
    order = np.arange(len(who), dtype=np.int32 if len(who) < 2**31 else np.int64)
    positions = scipy.sparse.csr_array((order, (who, what)))
    if positions.nnz == len(who):
        return positions
    pairs = who.astype(np.int64) * len(items.names) + what
    first = int(pd.Index(pairs).duplicated(keep="last").argmax())
    rows = answers.frame.index[[first, np.flatnonzero(pairs == pairs[first])[-1]]]
    places = [answers.where(int(row), answers.frame.columns[0]) for row in rows]
    raise InputError(
        f"Subject {list(subjects.names)[who[first]]!r} answers {list(items.names)[what[first]]!r} "
        f"twice: at {places[0]} and {places[1]}. Keep one answer."
    )
