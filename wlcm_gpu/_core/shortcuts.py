"""The routes that save time by a sample, a copy or fewer digits, and which of them a fit took."""

from collections.abc import Collection
from typing import Literal, TypeAlias, get_args

Shortcut: TypeAlias = Literal[
    "sparse copy",
    "copy without empty items",
    "copy in memory",
    "distinct rows",
    "warm start",
    "subspace start",
    "k-means sample",
    "gaps sample",
    "mixture sample",
    "family sample",
    "look-ahead",
    "float32 steps",
]
NAMES: tuple[Shortcut, ...] = get_args(Shortcut)


class Shortcuts:
    """One fit's leave to take shortcuts, and its record of them."""

    def __init__(self, allowed: bool) -> None:
        self.allowed = NAMES if allowed else ()
        self._taken: set[Shortcut] = set()

    def forbid(self, names: Collection[Shortcut]) -> None:
        """Take back the leave for these."""
        self.allowed = tuple(name for name in self.allowed if name not in names)

    def take(self, name: Shortcut) -> bool:
        """Whether this shortcut is allowed. If it is, it goes on record as taken."""
        if name in self.allowed:
            self._taken.add(name)
        return name in self.allowed

    def withdraw(self, name: Shortcut) -> None:
        """Note that a shortcut was tried, but is not used."""
        self._taken.discard(name)

    @property
    def taken(self) -> tuple[str, ...]:
        """In the order of `NAMES`."""
        return tuple(name for name in NAMES if name in self._taken)
