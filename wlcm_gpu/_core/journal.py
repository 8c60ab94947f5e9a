"""The record from which a fit that was stopped resumes.

Given its generator, a fit is determined by the results of its scans. So the journal keeps those,
and a resumed fit runs the same code from the top, with each scan answered from the journal until
that ends. Only small results are kept: values for each row are deferred.

Two things keep it short. A loop's state takes the place of its earlier iterations, and a piece of
work's result takes the place of all that led to it. Such a loop or piece must leave nothing else
behind: it fills no cache by a scan, and draws from no generator that the journal is not given.
"""

import functools
import json
import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .deferred import DeferredStorage
from .errors import warn
from .frozen import Frozen, class_named, freeze, name_of, thaw
from .results import Result
from .storage import Combined, Storage

T = TypeVar("T")

_ROUNDING = 1e-9  # by which another processor's arguments may differ, relative to their size


class Step(NamedTuple):
    """What tells one step of a fit from another, so that none gets another's result.

    Of its arguments, only arrays, floats, integers and text count, also within tuples.
    """

    name: str
    exact: int  # a checksum of the generator's state, and of the arguments' shapes and settings
    sums: list[float]  # of each array among the arguments, under fixed, uneven weights
    sizes: list[float]  # of those arrays: the sums of their absolute values

    def matches(self, other: "Step") -> bool:
        """Whether they are the same but for rounding."""
        if (self.name, self.exact) != (other.name, other.exact):
            return False
        pairs = zip(self.sums, other.sums, self.sizes, strict=True)
        return all(math.isclose(a, b, rel_tol=0, abs_tol=_ROUNDING * size) for a, b, size in pairs)


class Entry(NamedTuple):
    """A step and what came of it."""

    step: Step
    value: Frozen


class Loop(NamedTuple):
    """A loop's way to go on where it was."""

    saved: Any  # the state that it last marked, or None if it starts afresh
    # Call it as each iteration begins, with a function that gives the state.
    mark: Callable[[Callable[[], object]], None]


class Journal:
    """A journal that keeps nothing, for a fit without a checkpoint.

    Each method takes the name of a step, and the arguments that its result depends on.
    """

    is_kept = False
    resumed = False

    def scan(
        self, name: str, args: tuple[object, ...], storage: Storage, run: Callable[[], Combined]
    ) -> Combined:
        """The result of a pass over a storage, which `run` makes."""
        return run()

    def loop(self, name: str, args: tuple[object, ...]) -> Loop:
        """For a loop whose state is a host value. Its last iteration stays on record."""
        return Loop(None, lambda state: None)

    def finished(
        self,
        name: str,
        args: tuple[object, ...],
        work: Callable[[], T],
        rng: np.random.Generator | None = None,
    ) -> T:
        """The result of some work, which is a host value. It may draw from `rng`."""
        return work()


class KeptJournal(Journal):
    """At any moment, even in a signal's handler, its `entries` are a whole record."""

    is_kept = True

    def __init__(
        self, entries: list[Entry], rng: np.random.Generator, on_change: Callable[[], None]
    ) -> None:
        self.entries, self.resumed = entries, bool(entries)
        self._rng, self._on_change = rng, on_change
        self._position = 0  # of the next entry to replay

    def scan(
        self, name: str, args: tuple[object, ...], storage: Storage, run: Callable[[], Combined]
    ) -> Combined:
        step = self._step(name, args)
        if entry := self._replayed(step):
            return _thawed_scan(entry.value, storage, run)
        found = run()
        self._write(self._position, Entry(step, _frozen_scan(found)))
        return found

    def loop(self, name: str, args: tuple[object, ...]) -> Loop:
        step, start = self._step(f"state of {name}", args), self._position
        entry, is_first = self._replayed(step), True

        def mark(state: Callable[[], object]) -> None:
            nonlocal is_first
            if not is_first:  # the state in which it begins is known
                self._write(start, Entry(step, freeze(state())))
            is_first = False

        return Loop(thaw(entry.value) if entry else None, mark)

    def finished(
        self,
        name: str,
        args: tuple[object, ...],
        work: Callable[[], T],
        rng: np.random.Generator | None = None,
    ) -> T:
        step, start = self._step(f"result of {name}", args), self._position
        if entry := self._replayed(step):
            result, state = thaw(entry.value)
            if rng:
                rng.bit_generator.state = state
            return result
        result = work()
        self._write(start, Entry(step, freeze((result, rng and rng.bit_generator.state))))
        return result

    def _step(self, name: str, args: tuple[object, ...]) -> Step:
        settings: list[object] = [self._rng.bit_generator.state]
        sums, sizes = [], []
        for value in _leaves(args):
            if isinstance(value, np.ndarray | float):
                flat = np.ravel(value).astype(np.float64)
                flat[~np.isfinite(flat)] = 0
                settings.append(np.shape(value))
                sums.append(float(flat @ _uneven(flat.size)))
                sizes.append(float(np.abs(flat).sum()))
            elif isinstance(value, int | str):
                settings.append(value)
        text = json.dumps(settings, default=lambda array: array.tolist())
        return Step(name, zlib.crc32(text.encode()), sums, sizes)

    def _replayed(self, step: Step) -> Entry | None:
        """The next entry, if it is this step's."""
        if self._position == len(self.entries):
            return None
        entry = self.entries[self._position]
        if not entry.step.matches(step):
            return None
        self._position += 1
        return entry

    def _write(self, start: int, entry: Entry) -> None:
        """Put an entry in the place of all from `start` on."""
        if self._position < len(self.entries):
            warn(
                f"The fit has left the path of its checkpoint after {self._position:,} of "
                f"{len(self.entries):,} steps, so it does the rest again. That can happen on "
                "another kind of processor, or if the rows are stored in another way.",
                RuntimeWarning,
            )
        self.entries[start:] = [entry]
        self._position = start + 1
        self._on_change()


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, tuple):
        for one in value:
            yield from _leaves(one)
    else:
        yield value


def _uneven(count: int) -> np.ndarray:
    """Weights from 0 to 1, of which no two are the same: multiples of the golden ratio."""
    multiples = np.arange(1, count + 1) * 0.6180339887498949
    return multiples - np.floor(multiples)


def _frozen_scan(found: Combined) -> Frozen:
    stacked = {
        name: ((rows.n_problems, rows.n_rows, rows.n_items), rows.dtype)
        for name, rows in found.stacked.items()
    }
    return freeze((name_of(found.kind), found.on_host, stacked))


def _thawed_scan(frozen: Frozen, storage: Storage, run: Callable[[], Combined]) -> Combined:
    kind, on_host, stacked = thaw(frozen)
    run_once = functools.cache(run)

    def made(name: str) -> Storage:
        return run_once().stacked[name]

    deferred: dict[str, Storage] = {
        name: DeferredStorage(storage, shape, dtype, functools.partial(made, name))
        for name, (shape, dtype) in stacked.items()
    }
    return Combined(class_named(kind, Result), on_host, deferred)
