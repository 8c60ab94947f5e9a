"""A description while it is being filled in."""

import collections
from collections.abc import Iterable
from typing import Any

from ..._model.results.summary import shorten
from ..cells import Cells, ParsedSheet, Tally
from ..codes import without_codes
from ..spelling import plain
from .converting import Coding
from .description import Column, Description, Role
from .doubts import Doubts

_COMMONEST, _MOST_LISTED = 5, 20  # values in a note, and those of which it gives only the range


class Draft:
    """The steps of the guess each change some columns, and say why."""

    def __init__(
        self,
        parsed: ParsedSheet,
        columns: Iterable[Column],
        doubts: Doubts,
        required: set[str],
        stated: set[str],
    ) -> None:
        self.parsed, self.doubts = parsed, doubts
        self.columns = {column.name: column for column in columns}
        self.required = required  # the items that were named, and so cannot be set aside
        self.stated = stated  # the columns that a given description has, of which little is guessed
        self._remarks: dict[str, list[str]] = collections.defaultdict(list)
        self._answers: dict[str, Tally] = {}
        self._codes: dict[str, list[float]] = {}

    @property
    def items(self) -> list[str]:
        """Those with one answer in each cell."""
        return [n for n, c in self.columns.items() if c.role == "item" and c.kind != "ticks"]

    @property
    def unstated_items(self) -> list[str]:
        return [name for name in self.items if name not in self.stated]

    def change(self, name: str, **fields: Any) -> None:
        self.columns[name] = self.columns[name]._replace(**fields)
        if "levels" in fields or "missing" in fields:
            self._answers.pop(name, None)
            self._codes.pop(name, None)

    def add_missing(self, name: str, codes: Iterable[str]) -> None:
        known = self.columns[name].missing
        if new := [code for code in codes if plain(code) not in map(plain, known)]:
            self.change(name, missing=(*known, *new))

    def set_aside(self, name: str, reason: str, role: Role = "ignore") -> None:
        """A column that is aside already keeps its reason."""
        self.change(name, role=role, reason=self.columns[name].reason or reason)

    def remark(self, name: str, sentence: str) -> None:
        """For the column's note."""
        self._remarks[name].append(sentence)

    def answers(self, name: str) -> Tally:
        """The column's numbers, as it is described so far."""
        if name not in self._answers:
            self._answers[name] = Coding(self.columns[name]).tally(self.parsed[name])
        return self._answers[name]

    def likely_codes(self, name: str) -> list[float]:
        """The answers that stand apart from the rest, as codes for no answer do."""
        if name not in self._codes:
            is_numeric = not self.columns[name].recodes
            self._codes[name] = without_codes(self.answers(name).values)[1] if is_numeric else []
        return self._codes[name]

    def finished(self, examined: Iterable[str], given: Description | None) -> Description:
        """With a note for each column, which has the commonest values of those `examined`."""
        for name in examined:
            self.remark(name, self._commonest(name))
        labels, value_labels = self.parsed.sheet.labels, self.parsed.sheet.value_labels
        columns = (
            column._replace(
                note=_note(labels.get(name), column.reason, self._remarks[name]),
                labels=value_labels.get(name, {}),
            )
            for name, column in self.columns.items()
        )
        return Description(columns) if given is None else Description(columns, given.source)

    def _commonest(self, name: str) -> str:
        parsed, labels = self.parsed[name], self.parsed.sheet.value_labels.get(name, {})
        if isinstance(parsed, Cells):
            counts = collections.Counter({cell.spelled: cell.n for cell in parsed.distinct})
        elif len(values := parsed.tally.values) > _MOST_LISTED:
            return f"From {values[0]:g} to {values[-1]:g}."
        else:
            names = (f"{value:g} {labels.get(value, '')}".strip() for value in values.tolist())
            counts = collections.Counter(
                dict(zip(names, parsed.tally.counts.tolist(), strict=True))
            )
        total = counts.total()
        shown = [
            f"{shorten(one, 40)} ({n / total:.0%})" for one, n in counts.most_common(_COMMONEST)
        ]
        return f"Commonest: {', '.join(shown)}." if shown else ""


def _note(label: str | None, reason: str, remarks: list[str]) -> str:
    parts = [f"Labelled {label!r}." if label else "", f"Left out: {reason}." if reason else ""]
    return " ".join(filter(None, [*parts, *remarks]))
