"""Write results as CSV that a spreadsheet shows as it is."""

import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def inert(cell: Any) -> Any:
    """Text that would start a formula, behind the apostrophe that marks it as text."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, target: Path | IO[str]) -> None:
    """UTF-8, with users' text made inert."""
    table = table.apply(lambda column: column.map(inert) if column.dtype.kind == "O" else column)
    table.to_csv(target, header=[inert(name) for name in table], index=False, lineterminator="\n")
