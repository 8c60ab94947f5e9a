"""Turn columns into numbers, or say why a column holds no answers."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from . import scales, ticks
from .background import is_named_as_background
from .cells import MOST_CATEGORIES, Cells, Missing, read_cells
from .codes import is_sas_zero
from .roles import counts_up
from .scales import Scale
from .spelling import plain
from .table import Sheet

ROW_NUMBERS = "row numbers"
_JUDGED = 2000  # distinct cells; a column with more is judged by these first
_MOST_NAMED_CATEGORIES = 64


class _Unreadable(NamedTuple):
    """A column that may be a question."""

    odd: list[str]  # the words, or the numbers among words, that could not be read
    first: int  # the position of the first
    are_codes: bool
    is_question: bool  # whether it was asked for, or mostly holds answers


class Converter:
    """Converts one sheet's columns. Words are numbered last, as all columns share a scale."""

    def __init__(self, sheet: Sheet, missing: Missing, scale: Any, unordered: bool) -> None:
        self.sheet, self.missing, self.unordered = sheet, missing, unordered
        self.own, self.per_item = scales.user_scales(scale)
        self.numbers: dict[str, Host] = {}
        self.scales: dict[str, Scale] = {}
        self.left_out: dict[str, str] = {}
        self.value_labels = dict(sheet.value_labels)
        self.nominal: list[str] = []
        self._worded: dict[str, tuple[Cells, Scale]] = {}
        self._unreadable: dict[str, _Unreadable] = {}
        self._required: set[str] = set()

    def convert(self, names: Sequence[str], required: set[str]) -> None:
        """Take the columns that hold answers. For a `required` one, not to is an error."""
        self._required = required
        open_to_boxes = [name for name in names if plain(name) not in self.per_item]
        boxes = ticks.boxes(self.sheet.frame, open_to_boxes)
        for name in names:
            box = boxes.get(name)
            overruled = box is not None and next(iter(box)) in self.own
            self._add(name, self.sheet.frame[name], None if overruled else box)
        self._number_words()
        self._report_unreadable()

    def _add(self, name: str, column: pd.Series, box: Scale | None) -> None:
        fixed, dtype = self.per_item.get(plain(name), box), column.dtype
        if fixed is None and getattr(dtype, "ordered", False) and not self.own:
            fixed = scales.user_scales(list(dtype.categories))[0]
        if dtype.kind in "biuf":
            fixed = self._labelled_missing(name, column) if fixed is None else fixed
            if not scales.recodes_numbers(fixed or self.own, column):
                nullable = not isinstance(dtype, np.dtype)
                values = column.to_numpy(float, na_value=np.nan) if nullable else column.to_numpy()
                return self._take(name, values)
        if dtype.kind in "mM" and name not in self._required:
            self.left_out[name] = "dates or times"
            return None
        return self._add_text(name, column, fixed)

    def _labelled_missing(self, name: str, column: pd.Series) -> Scale | None:
        """The codes whose labels say that they are no answers."""
        labels = self.sheet.value_labels.get(name, {})
        declined = {code: label for code, label in labels.items() if scales.declines(plain(label))}
        for code, label in declined.items():
            if (column == code).any():
                self._note(f"Read {code:.15g}, labelled {label!r}, as no answer.")
        return {f"{code:.15g}": np.nan for code in declined} or None

    def _take(self, name: str, values: Host) -> None:
        required = name in self._required
        if values.dtype == np.float64 and (zeros := is_sas_zero(values)).any():
            values = np.where(zeros, 0.0, values)
            self._note("Read 5.4e-79 as 0: pandas writes that for the zeros of a SAS file.")
        if self.missing.numbers and (coded := np.isin(values, self.missing.numbers)).any():
            values = np.where(coded, np.nan, values)
        if values.dtype.kind == "f":
            if (infinite := np.isinf(values)).any():
                where = self._where(int(infinite.argmax()), name)
                raise InputError(
                    f"{_capital(where)} is infinite. Correct it, or pass missing='inf'."
                )
            if not required and np.isnan(values).all():
                self.left_out[name] = "empty"
                return
        if not required and counts_up(values):
            self.left_out[name] = ROW_NUMBERS
            return
        self.numbers[name] = values

    def _where(self, position: int, name: str) -> str:
        return self.sheet.where(int(self.sheet.frame.index[position]), name)

    def _note(self, note: str) -> None:
        if note not in self.sheet.notes:
            self.sheet.notes.append(note)

    def _note_declined(self, words: Iterable[str]) -> None:
        for word in sorted(words):
            self._note(f"Read {word!r} as no answer.")

    def _add_text(self, name: str, column: pd.Series, fixed: Scale | None) -> None:
        own, required = self.own if fixed is None else fixed, name in self._required

        def read(part: pd.Series) -> Cells:
            decimal = self.sheet.decimal or ("," if name in self.sheet.listed else None)
            return read_cells(part, own, self.missing, decimal, lambda at: self._where(at, name))

        if not required and len(column) > _JUDGED:  # spare a million comments their reading
            head = read(column.dropna().head(_JUDGED))
            if len(head.vocabulary) > _JUDGED // 2:
                self.left_out[name] = head.kind
                return
        cells = read(column)
        words = {word for word in cells.vocabulary if word in own or not scales.declines(word)}
        if not words and not scales.recodes_numbers(own, column):
            self._note_declined(cells.vocabulary)
            self._label_values(name, cells, cells.values)
            self._take(name, cells.numbered({})[cells.codes])
            return
        candidates = [own] if fixed is not None else [own, *scales.FAMILIES]
        scale = max(candidates, key=cells.weight)
        if words <= set(scale) and (scale is own or not cells.n_numbers):
            self._worded[name] = cells, scale
            return
        usable = cells.weight(scale) + (cells.n_numbers if scale is own else 0)
        mostly_read = 2 * max(usable, cells.n_numbers) > cells.weight(words) + cells.n_numbers
        if fixed is None and self._is_nominal(name, cells, words, mostly_read):
            self.nominal.append(name)
            self._worded[name] = cells, {word: i + 1.0 for i, word in enumerate(sorted(words))}
            return
        self.left_out[name] = "unreadable" if mostly_read else cells.kind
        if required or mostly_read or (cells.kind == "words of no known scale" and len(words) > 1):
            odd = words - set(scale) if usable >= cells.n_numbers else words
            self._unreadable[name] = _unreadable(cells, odd, required or mostly_read)

    def _is_nominal(self, name: str, cells: Cells, words: set[str], mostly_read: bool) -> bool:
        if not self.unordered or cells.n_numbers:
            return False
        if name in self._required:
            return len(words) <= _MOST_NAMED_CATEGORIES
        # Mushrooms may be coded y, n and w; but a scale with a slip in it is no set of categories.
        slipped = mostly_read and any(map(scales.is_rating, words))
        few = cells.kind == "words of no known scale" and len(words) > 1
        return few and not slipped and not is_named_as_background(name)

    def _label_values(self, name: str, cells: Cells, values: Host) -> None:
        pairs = zip(values.tolist(), cells.spelled, strict=False)
        labels = {
            value: text for value, text in pairs if value == value and any(map(str.isalpha, text))
        }
        if labels and len(labels) <= _MOST_NAMED_CATEGORIES:
            self.value_labels.setdefault(name, labels)

    def _number_words(self) -> None:
        seen: dict[int, set[str]] = collections.defaultdict(set)
        for cells, scale in self._worded.values():
            seen[id(scale)] |= cells.vocabulary & set(scale)
        known = [family for family in scales.FAMILIES if id(family) in seen]
        numbered = {id(family): scales.numbered(family, seen[id(family)]) for family in known}
        users: dict[str, list[str]] = collections.defaultdict(list)
        for name, (cells, family) in self._worded.items():
            scale = self.scales[name] = numbered.get(id(family), family)
            self._note_declined(cells.vocabulary - set(scale))
            values = cells.numbered(scale)
            self.numbers[name] = values[cells.codes]
            if scales.is_tick_box(scale):
                users["ticked = 1, not ticked = 0"].append(name)
                self.value_labels[name] = {0.0: "not ticked", 1.0: "ticked"}
                continue
            self._label_values(name, cells, values)
            how = scales.in_words(scale, seen[id(family)])
            users["categories in no order" if name in self.nominal else how].append(name)
        self.sheet.notes += [
            f"Read {len(one)} item(s) as {how}." for how, one in users.items() if how
        ]

    def _report_unreadable(self) -> None:
        """In one message. It is an error if they were asked for, or are most of the questions."""
        found = self._unreadable
        uses = collections.Counter(word for one in found.values() for word in one.odd)
        n_taken = sum(not is_named_as_background(name) for name in self.numbers)
        questions = [
            name
            for name, one in found.items()
            if one.is_question or not n_taken or all(uses[word] > 1 for word in one.odd)
        ]
        asked = [name for name in questions if name in self._required]
        if asked or (questions and len(questions) >= n_taken):
            raise InputError(self._explain(asked or questions))
        if questions:
            warn(f"Left out {len(questions)} column(s). {self._explain(questions)}")

    def _explain(self, names: list[str]) -> str:
        found = [self._unreadable[name] for name in names]
        odd = list(dict.fromkeys(word for one in found for word in one.odd))
        first = f"{_capital(self._where(found[0].first, names[0]))} holds {found[0].odd[0][:60]!r}."
        columns = f"The columns {listing(names)} hold"
        if all(one.are_codes for one in found):
            return (
                f"{columns} numbers among their words. {first} If such a number stands for no "
                f"answer, pass missing=[{', '.join(odd[:MOST_CATEGORIES])}]."
            )
        words = listing([repr(word[:60]) for word in odd], 2 * MOST_CATEGORIES)
        if all(plain(name) in self.per_item for name in names):
            remedy = "Correct them, or mark them with missing=."
            return f"{columns} words that are not on their scale: {words}. {first} {remedy}"
        remedy = "Pass all the words from lowest to highest as scale=, or mark some with missing=."
        if not any(one.is_question for one in found) or set(names) <= self._required:
            remedy += "" if self.unordered else " For categories in no order, pass unordered=True."
        return f"{columns} words of no known scale: {words}. {first} {remedy}"


def _unreadable(cells: Cells, words: set[str], is_question: bool) -> _Unreadable:
    """Without any odd `words`, it is the numbers that are odd."""
    bad = [i for i, word in enumerate(cells.words) if word in words]
    odd = [cells.words[i] or "" for i in bad]
    if not words:
        bad = np.flatnonzero(~np.isnan(cells.values)).tolist()
        odd = [f"{value:.15g}" for value in cells.values[bad]]
    return _Unreadable(odd, int(np.isin(cells.codes, bad).argmax()), not words, is_question)


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def as_matrix(columns: Sequence[Host]) -> Host:
    """Columns side by side, in float32 if that loses nothing."""
    for dtype in (np.float32, np.float64):
        matrix = np.empty((len(columns[0]), len(columns)), dtype)
        height = max(2**17 // len(columns), 1024)  # a block is transposed in cache
        for start in range(0, len(matrix), height):
            block = np.array([column[start : start + height] for column in columns])
            with np.errstate(over="ignore"):
                matrix[start : start + height] = block.T
                exact = dtype is np.float64 or np.can_cast(block.dtype, dtype)
                if not (exact or ((block.astype(dtype) == block) | (block != block)).all()):
                    break
        else:
            break
    return matrix
