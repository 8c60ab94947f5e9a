"""What the commands print. Warnings and errors go to standard error, in terms of the flags."""

import ast
import json
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, Self

from .._core.errors import ConvergenceWarning, DataWarning

_OPTIONS = (
    "items|missing|scale|layout|id_column|long_columns|header_line|separator|decimal|encoding|sheet"
    "|include|exclude|ticks|weights|max_bytes|nan_policy|device|library|kernel|variances|max_k"
    "|max_iter|family|absent|factors|covariance|columns"
)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ARGUMENT = re.compile(rf"\b({_OPTIONS})=(?:({_QUOTED})|\[([^\]]*)\]|(\d+))?")
_PHRASES = {
    "sampling_weights=True": "--sampling-weights",
    "unordered=True": "--method lca",
    "but none were given. So every": "which this command does not read. So every",
    " Pass covariates= for their own.": " For their own, use its predict in Python.",
    "raise max_iter": "raise --max-iter",
}
_ITEMS = re.compile(r"(?<=^The items )\d+(, \d+)*(?=( and [\d,]+ more)? have a long tail)")
_CELL = re.compile(r"row (\d+), column (\d+) \(index \[[\d, ]+\]\)")


def _as_flag(match: re.Match[str]) -> str:
    name, text, several, number = match.groups()
    value = (
        shlex.quote(ast.literal_eval(text)) if text else (several or number or "").replace(" ", "")
    )
    return f"--{name.replace('_', '-')} {value}".rstrip()


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", text)


class Console(warnings.catch_warnings):
    """Prints each warning once, as a line, and keeps it for the report."""

    def __init__(self, lacks: Collection[str]) -> None:
        """For a subcommand that lacks these flags of the others."""
        super().__init__(record=False)
        self._lacks = set(lacks)
        self.is_quiet = False  # whether it prints only errors, as another rank prints the rest
        self._where: Callable[[int, int], str] | None = None
        self._items: Sequence[str] = ()

    def __enter__(self) -> Self:  # type: ignore[override]
        super().__enter__()
        self.warnings: list[str] = []
        for category in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("always", category)
        warnings.filterwarnings("ignore", ".* have no answers and get the label")  # by position
        warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
        return self

    def locate_with(self, where: Callable[[int, int], str], items: Sequence[str] = ()) -> None:
        """From now on, name a cell by its place in the file, and these items by their names."""
        self._where, self._items = where, items

    def in_flags(self, message: str) -> str:
        """The library's message, with `layout='long'` as `--layout long`.

        Advice that this subcommand could not follow is left out.
        """
        if where := self._where:
            message = _CELL.sub(lambda cell: where(int(cell[1]), int(cell[2])), message)
        if items := self._items:
            message = _ITEMS.sub(
                lambda at: ", ".join(items[int(j)] for j in at[0].split(",")), message
            )
        message = _ARGUMENT.sub(_as_flag, message)
        for phrase, flag in _PHRASES.items():
            message = message.replace(phrase, flag)
        return "\n".join(map(self._without_other_flags, message.split("\n")))

    def _without_other_flags(self, line: str) -> str:
        cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", line)
        usable = [one for one in advice if self._lacks.isdisjoint(re.findall(r"--[a-z-]+", one))]
        return " ".join([cause, *usable])

    def warn(self, message: str | None) -> None:
        """Print a warning, if there is one and it has not been printed."""
        lines = self.in_flags(message or "").split("\n")
        if message and " ".join(lines) not in self.warnings:
            self.warnings.append(" ".join(lines))
            if not self.is_quiet:
                self.note("warning: " + "\n  ".join(lines))

    def fail(self, message: str) -> None:
        """Print an error."""
        self.note(f"error: {self.in_flags(message)}")

    def note(self, message: str) -> None:
        """Print beside the result."""
        print(printable(message), file=sys.stderr)

    def show(self, *lines: str) -> None:
        """Print the result."""
        print(printable("\n".join(lines)), flush=True)

    def show_json(self, result: Any) -> None:
        """Print the result as one JSON object."""
        print(json.dumps(result, indent=2, allow_nan=False), flush=True)

    def show_table(self, rows: Sequence[Sequence[str]]) -> None:
        """Print the result in aligned columns."""
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        self.show(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
