"""The loop over blocks, for rows within reach of this process; and dense rows in memory."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np

from .._core.arrays import Array, Host
from .._core.block import Block, Frame, Values
from .._core.checks import dtype_name
from .._core.place import Place
from .._core.storage import Combined, Storage, Work
from .combining import Combiner

# Values in one widened block. A CPU wants it in cache (benchmarks.tuning --kernel portable). A
# device wants few launches, so its budget is a fifth of R's values, within these limits. The least
# is 8 times larger for a product that has nothing to widen, or results wider than the rows.
HOST_BLOCK = 2**18
_LEAST_DEVICE_BLOCK, _MOST_DEVICE_BLOCK = 2**22, 2**27
# A fused kernel tiles for itself; this bound keeps Ctrl-C prompt and offsets within 32 bits.
_TILED_BLOCK = 2**28
_MOST_ROWS = 2**22  # float32 counts a block's rows exactly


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
        combiner, start = combiner or Combiner(self.place), 0
        with self.place.active():
            frame, sent = self._sent(work.frame, work.args)
            for values in self.slices(self._block_height(work)):
                stop = start + values.shape[1]
                args = [a.read(start, stop) if isinstance(a, LocalStorage) else a for a in sent]
                combiner.add(work.kernel(self._block(values, start, frame, work.weights), *args))
                start = stop
            stacked = combiner.stacked().items()
            return Combined(
                combiner.kind, combiner.fetch(), {name: self.align(rows) for name, rows in stacked}
            )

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

    def _block_height(self, work: Work) -> int:
        per_row = work.n_problems * max(self.values_per_row, work.width)
        if work.tiled:
            size = _TILED_BLOCK
        elif not self.place.on_host:
            share = self.n_rows * work.n_problems * self.values_per_row // 5 + per_row
            plain = work.frame.scale is work.frame.shift is None and not work.frame.gaps
            as_stored = plain and self.dtype == work.frame.dtype and work.width > 0
            least = _LEAST_DEVICE_BLOCK * (
                8 if as_stored or work.width > self.values_per_row else 1
            )
            size = min(max(least, share), _MOST_DEVICE_BLOCK)
        else:
            # Each block adds to sums of `width` x J values, which must not outweigh its own work.
            least = 64 * work.n_problems * (self.n_items if self.is_sparse else per_row)
            size = max(HOST_BLOCK, min(least, 16 * HOST_BLOCK))
        return min(max(1, size // per_row), _MOST_ROWS)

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
