"""The filled cells of Excel's sheets, in memory that follows their number and not their places."""

import array
import contextlib
import datetime
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from .._core.arrays import Host
from .._core.errors import require
from .content import ZIP

_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")
_COMPUTE_ON_OPENING = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class Filled(NamedTuple):
    """Some cells of a sheet, row by row. Rows and columns count from 0."""

    rows: Host
    columns: Host
    values: Host  # an error, such as #N/A, is its text

    @staticmethod
    def of(rows: Iterable[Sequence[Any]]) -> "Filled":
        """From all rows, in which None and "" are empty."""
        at_rows, at_columns, values = array.array("q"), array.array("q"), []
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                if value is not None and value != "":
                    at_rows.append(i)
                    at_columns.append(j)
                    is_whole = isinstance(value, float) and value.is_integer()
                    values.append(int(value) if is_whole else value)
        return Filled(np.array(at_rows), np.array(at_columns), np.array(values, object))

    def only(self, kept: Host) -> "Filled":
        """The cells that a mask keeps."""
        return Filled(self.rows[kept], self.columns[kept], self.values[kept])

    def addresses(self) -> list[str]:
        """As Excel names the cells, such as B7."""
        places = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
        return [f"{_letters(column)}{row + 1}" for row, column in places]


def _letters(column: int) -> str:
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)


class Xlsx:
    """A workbook of Excel 2007 or later."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        self._book = require("openpyxl", "files").load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        self.names = [sheet.title for sheet in self._book.worksheets]
        self.hidden = [name for name in self.names if self._book[name].sheet_state != "visible"]

    def cells(self, name: str) -> Filled:
        """Those of a sheet."""
        sheet = self._book[name]
        sheet.reset_dimensions()  # else every row is padded to the declared width
        return Filled.of(sheet.iter_rows(values_only=True))

    def uncomputed(self, name: str) -> list[tuple[int, int]]:
        """The row and column of each formula whose result the file does not hold."""
        results = dict(self._formula_results(name))
        # XlsxWriter stores 0 for every formula, and asks Excel to compute them on opening.
        is_asked = _COMPUTE_ON_OPENING.search(self._archive.read("xl/workbook.xml"))
        are_stand_ins = is_asked and set(results.values()) <= {"0", "", None}
        position = require("openpyxl.utils", "files").coordinate_to_tuple
        lacking = (
            position(at) for at, result in results.items() if are_stand_ins or result is None
        )
        return [(row - 1, column - 1) for row, column in lacking]

    def _formula_results(self, name: str) -> Iterator[tuple[str, str | None]]:
        """By address. From the XML, since openpyxl gives None for a computed empty text too."""
        xml = self._archive.read(self._book[name]._worksheet_path)
        if not _FORMULA.search(xml):
            return
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            if not element.tag.endswith("}row"):
                continue
            for cell in element:
                if cell.find("{*}f") is not None and "r" in cell.attrib:
                    result = cell.findtext("{*}v")
                    yield cell.attrib["r"], result if cell.get("t") == "str" else result or None
            element.clear()


class Xls:
    """A workbook of Excel 97 to 2003."""

    def __init__(self, data: bytes) -> None:
        self._xlrd = require("xlrd", "files")
        self._book = self._xlrd.open_workbook(
            file_contents=data, ragged_rows=True, logfile=io.StringIO()
        )
        self.names = self._book.sheet_names()
        self.hidden = [sheet.name for sheet in self._book.sheets() if sheet.visibility]

    def cells(self, name: str) -> Filled:
        """Those of a sheet."""
        rows = self._book.sheet_by_name(name).get_rows()
        return Filled.of([self._value(cell) for cell in row] for row in rows)

    def uncomputed(self, name: str) -> list[tuple[int, int]]:
        """There are none to find, as xlrd does not tell a formula from its result."""
        return []

    def _value(self, cell: Any) -> Any:
        xlrd = self._xlrd
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError):
                moment: datetime.datetime = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
                return moment.time() if 0 <= cell.value < 1 else moment
        return cell.value


Workbook = Xlsx | Xls


def open_workbook(data: bytes) -> Workbook:
    """Of either kind."""
    return Xlsx(data) if data.startswith(ZIP) else Xls(data)
