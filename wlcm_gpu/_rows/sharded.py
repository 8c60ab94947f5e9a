"""One shard of rows on each rank of a torch.distributed group.

Every rank runs the same solver on the same sums, so the ranks take the same steps. Each step
begins with an exchange in which a rank that has failed tells the others.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._core.block import Kernel
from .._core.errors import DeviceError, InputError, WlcmError, require
from .._core.place import Array, Host, to_host
from .base import Rows, Scan
from .local import LocalRows
from .pieces import join_pieces, own_piece

T = TypeVar("T")


class Group:
    """The two collectives that a fit needs."""

    def __init__(self, group: Any) -> None:
        self._dist = require("torch.distributed", "torch")
        if not self._dist.is_initialized() or not isinstance(group, self._dist.ProcessGroup):
            raise InputError(
                f"group is {group!r}; call torch.distributed.init_process_group and pass a "
                "process group that this rank is in, such as torch.distributed.group.WORLD."
            )
        self._group = group
        self.rank = self._dist.get_rank(group)

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise DeviceError(
                f"Rank {self.rank} lost touch with the group, probably because another rank "
                f"died ({str(error)[:160]}). See that rank's log, and restart the job."
            ) from error

    def exchange(self, work: Callable[[], tuple[T, Any]]) -> tuple[T, list[Any]]:
        """Run `work`, keep its first result and share its second. If it fails, all ranks raise."""
        kept, shared, failure = None, None, None
        try:
            kept, shared = work()
        except Exception as error:
            failure = error
        kind = type(failure) if isinstance(failure, WlcmError) else DeviceError
        messages: list[Any] = [None] * self._dist.get_world_size(self._group)
        with self._reaching():
            mine = (shared, None if failure is None else (kind, str(failure)))
            self._dist.all_gather_object(messages, mine, group=self._group)
        for rank, (_, problem) in enumerate(messages):
            if problem:
                raise problem[0](f"On rank {rank}: {problem[1]}") from failure
        return kept, [message for message, _ in messages]  # type: ignore[return-value]

    def add(self, flat: Host) -> Host:
        """The sum of a float64 vector over the ranks."""
        import torch

        on_host = "gloo" in self._dist.get_backend(self._group)
        tensor = torch.from_numpy(flat).to("cpu" if on_host else "cuda")
        with self._reaching():
            self._dist.all_reduce(tensor, group=self._group)
        return to_host(tensor)


class ShardedRows(Rows):
    """The ranks' rows, one shard after another in the order of the ranks."""

    is_spread = True

    def __init__(self, shard: Any, group: Group, heights: list[int]) -> None:
        super().__init__((shard.n_problems, sum(heights), shard.n_items), shard.dtype, shard.place)
        self.first_row = sum(heights[: group.rank])
        self.shard: LocalRows = shard.replace(first_row=self.first_row)
        self.is_sparse = shard.is_sparse
        self._group, self._heights = group, heights

    @property
    def n_local_rows(self) -> int:
        return self.shard.n_rows

    def everywhere(self, work: Callable[[], Any]) -> Any:
        return self._group.exchange(lambda: (work(), None))[0]

    def align(self, array: Array) -> "ShardedRows":
        return ShardedRows(self.shard.align(array), self._group, self._heights)

    def collect(self) -> Array:
        return self.shard.collect()

    def _scan(self, kernel: Kernel, args: tuple[Any, ...], width: int) -> Scan:
        def work() -> tuple[Scan, Any]:
            weights = _own(self.weights)
            shard = self.shard.replace(
                frame=self.frame, weights=weights, n_problems=self.n_problems
            )
            own = shard._scan(kernel, tuple(map(_own, args)), width)
            stacked = own.rows and (own.rows.n_problems, own.rows.n_items, own.rows.dtype)
            return own, ([total.shape for total in own.sums], stacked, own.picks)

        own, messages = self._group.exchange(work)
        # An empty shard runs no kernel, and learns the shapes of the results from the others.
        messages = [message for message, n in zip(messages, self._heights, strict=True) if n]
        shapes, stacked, _ = messages[0]
        if any(message[0] != shapes for message in messages):
            raise InputError("The ranks are at different steps. Pass all of them the same options.")
        sums = own.sums or tuple(np.zeros(shape) for shape in shapes)
        if sums:
            flat = self._group.add(np.concatenate([total.ravel() for total in sums]))
            pieces = np.split(flat, np.cumsum([total.size for total in sums])[:-1])
            sums = tuple(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))
        rows = None
        if stacked:
            empty = np.empty((stacked[0], 0, stacked[1]), stacked[2])
            rows = self.align(own.rows.collect() if own.rows else empty)
        picks = zip(*(message[2] for message in messages), strict=True)
        return Scan(sums, rows, tuple(np.concatenate(pick, axis=1) for pick in picks))

    def _take(self, indices: Host) -> Rows:
        wanted = np.unique(indices)
        _, pieces = self._group.exchange(lambda: (None, own_piece(self.shard, wanted)))
        return join_pieces(pieces, wanted, indices, self.place)

    def _thin(self, step: int) -> "ShardedRows":
        def work() -> tuple[Rows, int]:
            thinned = self.shard._thin(step)
            return thinned, thinned.n_rows

        thinned, heights = self._group.exchange(work)
        return ShardedRows(thinned, self._group, heights)


def _own(value: Any) -> Any:
    return value.shard if isinstance(value, ShardedRows) else value
