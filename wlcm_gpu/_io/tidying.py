"""Drop the rows that are nobody's: empty ones, repeated headers, previews and footers.

In a file of SPSS, SAS or Stata, an empty row is a subject without answers, and stays.
"""

import collections
import dataclasses
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError
from . import roles
from .records import Sheet, as_text
from .spelling import plain

_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|mode|count|min(imum)?|max(imum)?"
    r"|sd|std?\.? ?dev|std|standard deviation|variance):?"
)
_ALSO_NAMES = ("min", "max")  # of people, so these count only below another summary
_PREVIEWS = {
    "status": ["survey preview", "survey test", "spam"],
    "distributionchannel": ["preview", "test"],
}
_NO_ROWS = "The file has no rows of answers. Export it again."
_MOST_WORDS = 1024  # a column with more holds no answers
_JUDGED_MEANS, _ROUNDING = 8, 0.051  # columns; and the error of a mean with one decimal
_FOOT = 16  # rows: a last sheet with fewer may be all footer, and is judged with the one before


def tidy(sheet: Sheet) -> Sheet:
    """The sheet without empty rows, footnotes and rows of totals."""
    (kept,) = tidied([sheet])
    return _with_hidden_keys(kept) if kept.declares_rows else kept


def tidied(sheets: Iterable[Sheet]) -> Iterator[Sheet]:
    """`tidy` for a table in pieces. The notes are complete when the last piece is given."""
    strays, above = _Strays(), _Above()
    held: Sheet | None = None
    may_join = False
    for sheet in map(strays.without, sheets):
        if not len(sheet.frame):
            continue
        if held is not None and may_join and len(sheet.frame) < _FOOT:
            held, may_join = _joined(held, sheet), False
            continue
        if held is not None:
            above.add(held.frame)
            yield held
        held, may_join = sheet, True
    if held is None:
        raise InputError(_NO_ROWS)
    held.notes += strays.notes()
    yield _without_footers(held, above)


def filled_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows that are not empty."""
    empty = np.arange(len(frame))
    for _, column in frame.items():
        empty = empty[_blank(column.iloc[empty] if len(empty) < len(frame) else column)]
        if not len(empty):
            return frame
    return frame.drop(index=frame.index[empty])


def without_blank_rows(sheets: Iterable[Sheet]) -> Iterator[Sheet]:
    """For the layouts in which a row is no subject, so that an empty one means nothing."""
    n_empty, notes = 0, None
    for sheet in sheets:
        frame = filled_rows(sheet.frame)
        n_empty += len(sheet.frame) - len(frame)
        if len(frame):
            notes = sheet.notes
            yield dataclasses.replace(sheet, frame=frame)
    if notes is None:
        raise InputError(_NO_ROWS)
    notes += skipped_empty(n_empty)


def skipped_empty(n_rows: int) -> list[str]:
    """The note, if there were any."""
    return [f"Skipped {n_rows:,} empty row(s)."] if n_rows else []


def _without_footers(sheet: Sheet, above: "_Above") -> Sheet:
    """The empty rows around a footer go with it."""
    filled = frame = filled_rows(sheet.frame)
    while len(frame) > 1 and (kind := _footer(frame, above)):
        sheet.notes.append(f"Skipped {kind} below the table ({_row(sheet, frame.index[-1])}).")
        frame = frame.iloc[:-1]
    if len(frame) == len(filled):
        return sheet
    kept = sheet.frame.loc[: frame.index[-1]]
    sheet.notes += skipped_empty(len(sheet.frame) - len(kept) - (len(filled) - len(frame)))
    return dataclasses.replace(sheet, frame=kept)


def _with_hidden_keys(sheet: Sheet) -> Sheet:
    """With the identifiers and row numbers that the gaps of empty subjects would hide."""
    filled = filled_rows(sheet.frame)
    if len(filled) in (0, len(sheet.frame)):
        return sheet
    keys = roles.identifiers(filled)
    counting = [
        name
        for name, column in filled.items()
        if column.dtype.kind in "iuf" and roles.counts_up(column.to_numpy(float))
    ]
    aside = dict.fromkeys(counting, roles.ROW_NUMBERS) | sheet.aside
    return dataclasses.replace(sheet, key=keys[0] if len(keys) == 1 else None, aside=aside)


def _joined(first: Sheet, second: Sheet) -> Sheet:
    def spelled(name: str) -> pd.Series:
        return pd.concat([first.text(name), second.text(name)])

    frame = pd.concat([first.frame, second.frame])
    return dataclasses.replace(first, frame=frame, spelled=spelled if first.spelled else None)


def _row(sheet: Sheet, index: int) -> str:
    return sheet.where(int(index), sheet.frame.columns[0]).partition(",")[0]


class _Above:
    """What tells a footer from a subject, of the rows in the earlier pieces."""

    def __init__(self) -> None:
        self.sums = pd.Series(dtype=float)
        self.words: set[str] = set()  # of the first column, in which "Average" may be an answer

    def add(self, frame: pd.DataFrame) -> None:
        self.sums = self.sums.add(frame.sum(numeric_only=True).astype(float), fill_value=0)
        if frame.iloc[:, 0].dtype.kind == "O" and len(self.words) < _MOST_WORDS:
            self.words |= {cell for cell in frame.iloc[:, 0].tolist() if isinstance(cell, str)}


class _Strays:
    """Drops the rows that are known by themselves, and counts them over all sheets."""

    def __init__(self) -> None:
        self._n_empty = 0
        self._is_first, self._had_rule = True, False
        self._counts = collections.Counter[str]()
        self._firsts: dict[str, str] = {}

    def without(self, sheet: Sheet) -> Sheet:
        frame = sheet.frame if sheet.declares_rows else filled_rows(sheet.frame)
        self._n_empty += len(sheet.frame) - len(frame)
        if self._is_first and len(frame) > 2 and _is_rule(frame):
            frame, self._had_rule = frame.iloc[1:], True
        self._is_first = False
        for what, find in (("repeat the header", _headers), ("are previews or spam", _previews)):
            strays = find(frame)
            self._counts[what] += int(strays.sum())
            if strays.any():
                self._firsts.setdefault(what, _row(sheet, frame.index[strays][0]))
                frame = frame[~strays]
        return dataclasses.replace(sheet, frame=frame)

    def notes(self) -> list[str]:
        notes = skipped_empty(self._n_empty)
        if self._had_rule:
            notes.append("Skipped a row of dashes below the header.")
        return notes + [
            f"Skipped {count:,} row(s) that {what}, first {self._firsts[what]}."
            for what, count in self._counts.items()
            if count
        ]


def _is_rule(frame: pd.DataFrame) -> bool:
    """Whether the first row has only dashes and blanks, and is no subject who gave no answer.

    A subject has an identifier where the others have one, and no long dashes.
    """
    first, second = (as_text(frame.iloc[i].astype(object).fillna("")).str.strip() for i in (0, 1))
    dashes = first[first != ""]
    if dashes.empty or not dashes.str.fullmatch(r"[-–—]+|\[-\]|\(-\)").all():
        return False
    lacks_first_cell = not first.iloc[0] and bool(second.iloc[0])
    is_drawn = dashes.str.fullmatch("-{3,}").all()
    return bool(lacks_first_cell or is_drawn or roles.identifiers(frame.iloc[1:]))


def _headers(frame: pd.DataFrame) -> Host:
    """The rows that hold the columns' names, as where two exports were joined."""
    names, rows = frame.columns.tolist(), np.zeros(len(frame), bool)
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if 2 * len(texts) > len(names) > 1:
        alike = sum(_holds(frame[name], name).astype(int) for name in texts[:8])
        rows |= alike > max(1, 0.7 * len(texts[:8]))
    # Tick boxes repeat their names too, but in no other cell.
    varied = (as_text(frame[name].dropna()).nunique() > 2 for name in texts[:8])
    return rows & (rows.any() and any(varied))


def _holds(column: pd.Series, text: str) -> Host:
    """The cells that are this text. A list among them would be compared element by element."""
    return np.array([isinstance(cell, str) and cell == text for cell in column.tolist()], bool)


def _previews(frame: pd.DataFrame) -> Host:
    """The rows that Qualtrics marks as no real response."""
    rows = np.zeros(len(frame), bool)
    for name in frame.columns:
        if marks := _PREVIEWS.get(plain(name).replace(" ", "")):
            rows |= as_text(frame[name]).str.lower().isin(marks).to_numpy()
    return rows


def _blank(column: pd.Series) -> Host:
    blank = column.isna().to_numpy()
    if column.dtype.kind == "O":
        blank = blank | np.array([isinstance(c, str) and not c.strip() for c in column.tolist()])
    return blank


def _footer(frame: pd.DataFrame, above: _Above) -> str | None:
    """What the last row is, if it is no subject."""
    last, before, sums = frame.iloc[-1], frame.iloc[-2], above.sums
    cells = last[~_blank(last)].tolist()
    first = cells[0] if cells and isinstance(cells[0], str) else ""
    is_summary = _SUMMARY.fullmatch(plain(first)) and first not in above.words
    if plain(first) in _ALSO_NAMES and not _SUMMARY.fullmatch(plain(str(before.iloc[0]))):
        is_summary = False
    if is_summary and not _holds(frame.iloc[:-1, 0], first).any():
        return "a summary row"
    sentence = " " in first.strip() and " " not in str(before.iloc[0]).strip()
    if len(cells) == 1 and sentence and frame.shape[1] > 2 and _holds(last, first)[0]:
        return "a footnote"
    numeric = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind in "iuf"]
    totals = (
        np.isclose(sums.get(column.name, 0) + column.iloc[:-1].sum(), column.iloc[-1])
        and (sums.get(column.name, 0) > 0 or column.iloc[:-1].gt(0).sum() > 1)
        for column in (frame.iloc[:, j] for j in numeric if pd.notna(last.iloc[j]))
    )
    filled = sum(pd.notna(last.iloc[j]) for j in numeric[:8])
    if len(frame) > 4 and filled > 1 and all(totals):
        return "a row of totals"
    return "a row of means" if _ends_in_means(frame, numeric) else None


def _ends_in_means(frame: pd.DataFrame, numeric: list[int]) -> bool:
    """Whether the last row has the means of columns that otherwise hold whole numbers."""
    last = frame.iloc[-1:, numeric].to_numpy(float, na_value=np.nan)[0]
    fractional = np.flatnonzero(np.trunc(last) < last)[:_JUDGED_MEANS]
    if len(fractional) < 2 or len(frame) <= _FOOT:
        return False
    above = frame.iloc[:-1, np.array(numeric)[fractional]].astype(float)
    with np.errstate(invalid="ignore"):
        are_means = np.allclose(above.mean(), last[fractional], atol=_ROUNDING)
        return are_means and 2 * (above.fillna(0) % 1 == 0).all().sum() > len(fractional)
