"""The loop over blocks, for rows within reach of this process; and dense rows in memory."""

import copy
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, cast

import numpy as np

from .._core.arrays import Array, Host
from .._core.block import Block, Frame, Values
from .._core.checks import dtype_name
from .._core.place import HOST, Place
from .._core.results import Result
from .._core.storage import Combined, Storage, Work
from .._core.threads import in_batches
from .combining import Combiner
from .heights import block_height


class LocalStorage(Storage):
    """Rows that this process can read."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Values:
        """The stored values of a range of rows."""

    def starting_at(self, first_row: int) -> Self:
        """The same rows, as a part of a larger matrix."""
        part = copy.copy(self)
        part.first_row = first_row
        return part

    def align(self, array: Array) -> "DenseStorage":
        return DenseStorage(self.place.put(array), self.first_row)

    def collect(self) -> Values:
        return self.read(0, self.n_rows)

    def block(self, frame: Frame, weights: Storage | None) -> Block:
        return self._block(self.collect(), 0, self._sent(frame, ())[0], weights)

    def scan(self, work: Work, combiner: Combiner | None = None) -> Combined:
        combiner, height = combiner or Combiner(self.place), block_height(self, work)
        threaded = work.threaded and self.place is HOST and height < self.n_rows
        with self.place.active():
            calls = self._calls(work, height, copied=threaded and self.is_streamed)
            for result in in_batches(calls) if threaded else map(operator.call, calls):
                combiner.add(result)
            stacked = combiner.stacked().items()
            return Combined(
                combiner.kind, combiner.fetch(), {name: self.align(rows) for name, rows in stacked}
            )

    def _calls(self, work: Work, height: int, copied: bool) -> Iterator[Callable[[], Result]]:
        """The kernel on each block. A store may reuse a block's memory, unless it is `copied`."""
        (frame, sent), start = self._sent(work.frame, work.args), 0
        for values in self.slices(height):
            stop = start + values.shape[1]
            args = [a.read(start, stop) if isinstance(a, LocalStorage) else a for a in sent]
            own = copy.deepcopy(values) if copied else values
            yield partial(work.kernel, self._block(own, start, frame, work.weights), *args)
            start = stop

    def slices(self, height: int) -> Iterator[Values]:
        """Consecutive ranges of about `height` rows."""
        for start in range(0, self.n_rows, height):
            yield self.read(start, min(start + height, self.n_rows))

    def _block(self, values: Values, start: int, frame: Frame, weights: Storage | None) -> Block:
        own = None
        if isinstance(weights, LocalStorage):
            column = cast(Array, weights.read(start, start + values.shape[1]))
            own = self.place.xp.astype(column[..., 0], self.place.dtype(frame.dtype), copy=False)
        return Block(values, own, self.first_row + start, frame, self.place)

    def _sent(self, frame: Frame, args: tuple[object, ...]) -> tuple[Frame, list[object]]:
        """The frame and the arguments, with their NumPy arrays at `place`."""
        values: list[Any] = [frame.scale, frame.shift, *args]
        floats = []
        for i, value in enumerate(values):
            if isinstance(value, np.ndarray) and value.dtype.kind == "f":
                floats.append(i)
            elif isinstance(value, np.ndarray):
                values[i] = self.place.put(value)
        for i, array in zip(
            floats, self.place.put_floats([values[i] for i in floats], frame.dtype), strict=True
        ):
            values[i] = array
        return Frame(frame.dtype, values[0], values[1], frame.gaps), values[2:]


class DenseStorage(LocalStorage):
    """An array (B, N, J) in the memory of the host or of a device."""

    def __init__(self, array: Array, first_row: int = 0) -> None:
        super().__init__(tuple(array.shape), dtype_name(array.dtype), Place.of(array))
        self.array, self.first_row = array, first_row

    def read(self, start: int, stop: int) -> Array:
        return self.array if (start, stop) == (0, self.n_rows) else self.array[:, start:stop, :]

    def select(self, problems: Host) -> "DenseStorage":
        if self.n_problems == 1:  # they all share it
            return self
        xp, shape = self.place.xp, (len(problems), self.n_rows, self.n_items)
        as_rows = xp.reshape(self.array, (1, self.n_problems, -1))
        taken = self.place.backend.take_rows(as_rows, self.place.put(problems[None]))
        return DenseStorage(xp.reshape(taken, shape))

    def take(self, indices: Host) -> "DenseStorage":
        with self.place.active():
            return DenseStorage(self.place.backend.take_rows(self.array, self.place.put(indices)))

    def thin(self, step: int) -> "DenseStorage":
        first = -self.first_row % step
        return DenseStorage(
            self.array[:, first::step, :] if first < self.n_rows else self.read(0, 0)
        )
