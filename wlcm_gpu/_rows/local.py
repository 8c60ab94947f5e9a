"""The loop over blocks, for rows within reach of this process; and dense rows in memory."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.block import Block, Kernel
from .._core.checks import dtype_name
from .._core.place import HOST, Array, Host, Place, take_rows, to_host
from .base import Rows, Scan

# Values in one widened block (benchmarks.tuning). A CPU wants it in cache. A device wants few
# launches, but a block is never more than a small share of a large R.
HOST_BLOCK = 2**18
DEVICE_BLOCK = (2**22, 2**26)
# A fused kernel tiles for itself; this bound keeps Ctrl-C prompt and offsets within 32 bits.
FUSED_BLOCK = 2**28
# float32 counts a block's rows exactly.
_MOST_ROWS = 2**22


class LocalRows(Rows):
    """Rows that this process can read."""

    def block(self) -> Block:
        """All rows as one block, without a copy."""
        return next(self._each_block(self.n_rows))

    def align(self, array: Array) -> "DenseRows":
        return DenseRows(self.place.put(array)).replace(first_row=self.first_row)

    def collect(self) -> Array:
        return self.read(0, self.n_rows)

    @abstractmethod
    def read(self, start: int, stop: int) -> Array:
        """The stored values of a range of rows."""

    def _values(self, height: int) -> Iterator[Array]:
        """Consecutive blocks of about `height` rows."""
        for start in range(0, self.n_rows, height):
            yield self.read(start, min(start + height, self.n_rows))

    def _values_per_row(self) -> int:
        return self.n_items

    def _block_height(self, kernel: Kernel, width: int) -> int:
        per_row = self.n_problems * max(self._values_per_row(), width)
        if getattr(kernel, "fused", False):
            size = FUSED_BLOCK
        elif not self.place.on_host:
            size = min(max(DEVICE_BLOCK[0], self.n_rows * per_row // 32), DEVICE_BLOCK[1])
        else:
            # Each block adds to sums of `width` x J values, which must not outweigh its own work.
            least = 64 * self.n_problems * (self.n_items if self.is_sparse else per_row)
            size = max(HOST_BLOCK, min(least, 16 * HOST_BLOCK))
        return min(max(1, size // per_row), _MOST_ROWS)

    def _send(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        return self.place.put(value, self.frame.dtype if value.dtype.kind == "f" else None)

    def _each_block(self, height: int) -> Iterator[Block]:
        frame = self.frame
        if frame.scale is not None or frame.shift is not None:
            frame = frame._replace(scale=self._send(frame.scale), shift=self._send(frame.shift))
        start = 0
        for values in self._values(height):
            stop, weights = start + values.shape[1], None
            if isinstance(self.weights, LocalRows):
                weights = self.weights.read(start, stop)[..., 0]
                weights = self.place.xp.astype(weights, self.place.dtype(frame.dtype), copy=False)
            yield Block(values, weights, self.first_row + start, frame, self.place)
            start = stop

    def _scan(self, kernel: Kernel, args: tuple[Any, ...], width: int) -> Scan:
        xp, totals, stacked, picks = self.place.xp, _Totals(self.place), [], []
        with self.place.active():
            sent = [self._send(arg) for arg in args]
            sources = [(i, arg) for i, arg in enumerate(args) if isinstance(arg, LocalRows)]
            for block in self._each_block(self._block_height(kernel, width)):
                start = block.start - self.first_row
                for i, source in sources:
                    sent[i] = source.read(start, start + block.values.shape[1])
                result = kernel(block, *sent)
                totals.add(result.sums)
                if result.picks:
                    picks.append(result.picks)
                if result.rows is not None:
                    stacked.append(result.rows)
            joined = [xp.concat(pieces, axis=1) for pieces in zip(*picks, strict=True)]
            if len(stacked) > 1:
                stacked = [xp.concat(stacked, axis=1)]
            rows = self.align(stacked[0]) if stacked else None
            return Scan(totals.fetch(), rows, tuple(self.place.fetch(joined)))


class _Totals:
    """Running sums on the device: float64, or compensated float32 where there is none."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.wide = place.has_float64
        self.sums: list[Array] = []
        self.lost: list[Array] = []

    def add(self, terms: tuple[Array, ...]) -> None:
        xp = self.place.xp
        if not self.sums:
            dtype = xp.float64 if self.wide else xp.float32
            self.sums = [t if t.dtype == dtype else xp.astype(t, dtype) for t in terms]
            self.lost = [] if self.wide else [xp.zeros_like(total) for total in self.sums]
            return
        for i, term in enumerate(terms):
            if self.wide:
                self.sums[i] = self.sums[i] + term
                continue
            term = term + self.lost[i]
            total = self.sums[i] + term
            self.sums[i], self.lost[i] = total, term - (total - self.sums[i])

    def fetch(self) -> tuple[Host, ...]:
        fetched = self.place.fetch(self.sums + self.lost)
        if self.wide:
            return tuple(fetched)
        sums, lost = fetched[: len(self.sums)], fetched[len(self.sums) :]
        return tuple(np.add(a, b, dtype=np.float64) for a, b in zip(sums, lost, strict=True))


class DenseRows(LocalRows):
    """An array (B, N, J) in the memory of the host or of a device."""

    def __init__(self, array: Array) -> None:
        super().__init__(tuple(array.shape), dtype_name(array.dtype), Place.of(array))
        self.array = array

    def read(self, start: int, stop: int) -> Array:
        return self.array[:, start:stop, :]

    def select(self, problems: Host) -> "DenseRows":
        """Some of the B problems."""
        if len(problems) == self.n_problems:
            return self
        scale, shift = (
            a if a is None else a[problems] for a in (self.frame.scale, self.frame.shift)
        )
        return self.replace(
            array=self.place.xp.take(self.array, self.place.put(problems), axis=0),
            n_problems=len(problems),
            weights=self.weights.select(problems) if isinstance(self.weights, DenseRows) else None,
            frame=self.frame._replace(scale=scale, shift=shift),
            is_responses=False,
        )

    def on_host(self) -> "DenseRows":
        """The same rows in NumPy."""
        weights = self.weights.on_host() if isinstance(self.weights, DenseRows) else None
        return self.replace(array=to_host(self.array), place=HOST, weights=weights)

    def _take(self, indices: Host) -> "DenseRows":
        with self.place.active():
            return DenseRows(take_rows(self.array, self.place.put(indices)))

    def _thin(self, step: int) -> "DenseRows":
        first = min(-self.first_row % step, self.n_rows)
        if first == self.n_rows:
            return DenseRows(self.read(0, 0))
        return DenseRows(self.array[:, first::step, :])
