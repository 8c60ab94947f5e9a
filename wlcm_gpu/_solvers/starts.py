"""The starts that a loop is still working on. Lloyd's iteration and EM both retire the others.

A loop's state is a named tuple of host arrays, whose leading axes are B problems and S starts.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import numpy as np

from .._core.arrays import Host

State = TypeVar("State")
Other = TypeVar("Other")


def each(function: Callable[..., object], state: State, *others: State) -> State:
    """Apply a function to the matching arrays of some states, through nested tuples."""
    if state is None:
        return state
    if not isinstance(state, tuple):
        return cast(State, function(state, *others))
    fields = [each(function, *matching) for matching in zip(state, *others, strict=True)]
    return cast(State, getattr(state, "_make", tuple)(fields))


def arrays_of(state: object) -> list[Any]:
    """A state's arrays, in the order in which `each` visits them."""
    found: list[Any] = []
    each(found.append, state)
    return found


def for_each_start(values: Host, like: Host) -> Host:
    """Values (B, S), with further axes so that they broadcast against an array (B, S, ...)."""
    return values.reshape(values.shape + (1,) * (like.ndim - 2))


def where(condition: Host, chosen: State, otherwise: State) -> State:
    """The first state for the starts where the condition (B, S) holds, else the second."""
    if not condition.any():
        return otherwise
    return each(lambda a, b: np.where(for_each_start(condition, a), a, b), chosen, otherwise)


def pick(state: State, starts: Host) -> State:
    """The starts (B, m) of each problem."""
    return each(lambda array: array[np.arange(len(starts))[:, None], starts], state)


def side_by_side(state: State, *others: State) -> State:
    """The starts of all these states."""
    return each(lambda *arrays: np.concatenate(arrays, axis=1), state, *others)


class ActiveStarts(Generic[State]):
    """Knows which starts are left, and keeps the last state of all.

    Every problem has to keep as many starts as any other, so a few finished ones may run on.
    """

    results: State

    def __init__(self, problems: int, starts: int) -> None:
        self.index = np.arange(problems)[:, None], np.tile(np.arange(starts), (problems, 1))
        self._kept = self.index
        self.has_results = False

    @property
    def state(self) -> tuple[tuple[Host, Host], State | None]:
        """All that it carries from one iteration to the next."""
        return self.index, self.results if self.has_results else None

    def restore(self, state: tuple[tuple[Host, Host], State | None]) -> None:
        """Go on from such a state."""
        self.index, results = state
        if results is not None:
            self.results, self.has_results = results, True

    def record(self, state: State) -> None:
        """Note where the active starts stand. Call it before any retire."""
        if self.has_results:
            each(lambda whole, part: whole.__setitem__(self.index, part), self.results, state)
        else:
            self.results, self.has_results = each(np.array, state), True

    def retire(self, moving: Host, problems: Host | None = None) -> None:
        """Go on with the starts that are `moving`, in all active problems or just in these."""
        left = np.arange(len(moving)) if problems is None else problems
        widest = moving.sum(axis=1).max()
        self._kept = left[:, None], (~moving[left]).argsort(axis=1, kind="stable")[:, :widest]
        all_problems, all_starts = self.index
        self.index = all_problems[left], all_starts[self._kept]

    def narrowed(self, state: Other) -> Other:
        """A state from before the last call of `retire`, for the starts that go on."""
        return each(lambda array: array[self._kept], state)
