"""The description of a file's columns, and its form as a table."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from ..._core.errors import require
from ..spelling import plain, value_of
from ..writing import write_csv
from .notation import guarded, write_levels, write_words

Role: TypeAlias = Literal["item", "background", "id", "weight", "ignore"]
Kind: TypeAlias = Literal["binary", "ordinal", "nominal", "count", "measure", "ticks"]

_CONTROL = r"[\x00-\x1f]"  # which a workbook cannot hold
FIELDS = ("column", "role", "kind", "levels", "missing", "note")


class Column(NamedTuple):
    """What one column means."""

    name: str
    role: Role
    kind: Kind | None = None
    levels: Mapping[str, float] = {}  # each answer's number; of ticks, the options
    missing: tuple[str, ...] = ()
    note: str = ""
    reason: str = ""  # why it is no item
    line: int | None = None  # of the description that it was read from
    labels: Mapping[float, str] = {}  # of its codes, in the file that it was read from
    is_a_models: bool = False  # then a plain number may be new, and the model judges it

    @property
    def recodes(self) -> bool:
        """Whether some level is a word, or stands for another number than its own."""
        return any(value_of(word) != value for word, value in self.levels.items())

    @property
    def has_words(self) -> bool:
        """Whether some level is no number."""
        return any(value_of(word) is None for word in self.levels)

    @property
    def plain_levels(self) -> dict[str, float]:
        """Under the words' `plain` forms, by which cells are matched."""
        return {plain(word): value for word, value in self.levels.items()}

    @property
    def is_closed(self) -> bool:
        """Whether its levels are all its answers. A count or a measure may hold other numbers."""
        if self.kind in ("count", "measure"):
            return False
        if self.is_a_models:  # a number can stand for itself only if no other was changed
            return any(value_of(word) not in (None, value) for word, value in self.levels.items())
        return bool(self.levels)

    def as_row(self) -> tuple[str, ...]:
        """Its `FIELDS`."""
        is_ticks = self.kind == "ticks"
        levels = write_words(self.levels) if is_ticks else write_levels(self.levels, self.kind)
        return self.name, self.role, self.kind or "", levels, write_words(self.missing), self.note


class Description(Mapping[str, Column]):
    """Each column of a file, by its name. The items are fitted in this order."""

    def __init__(self, columns: Iterable[Column] = (), source: str = "the description") -> None:
        self._columns = {column.name: column for column in columns}
        self.source = source  # for messages

    def __getitem__(self, name: str) -> Column:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def with_role(self, role: Role) -> list[Column]:
        """In their order."""
        return [column for column in self._columns.values() if column.role == role]

    def name_of(self, role: Literal["id", "weight"]) -> str | None:
        """The one column with this role, if there is one."""
        return next((column.name for column in self.with_role(role)), None)

    def changed(self, columns: Iterable[Column]) -> "Description":
        """With these in the place of their namesakes."""
        return Description([*self._columns.values(), *columns], self.source)

    def to_frame(self) -> pd.DataFrame:
        """A row of text for each column."""
        rows = [column.as_row() for column in self._columns.values()]
        return pd.DataFrame(rows, columns=list(FIELDS), dtype=object)

    def to_csv(self) -> str:
        """Text that a spreadsheet opens and saves without changing a name or a word."""
        write_csv(self._guarded(), text := io.StringIO())
        return text.getvalue()

    def _guarded(self) -> pd.DataFrame:
        return self.to_frame().apply(lambda cells: cells.map(guarded))

    def save(self, path: str | os.PathLike[str]) -> None:
        """As CSV, or as a workbook if the name ends in .xlsx. `columns=` reads it back."""
        if Path(path).suffix.lower() == ".xlsx":
            require("openpyxl", "files")
            self._guarded().replace(_CONTROL, " ", regex=True).to_excel(path, index=False)
            return
        text = self.to_csv()
        # Without the mark, Excel takes UTF-8 for the system's code page.
        Path(path).write_text(text, "utf-8" if text.isascii() else "utf-8-sig", "replace", "")
