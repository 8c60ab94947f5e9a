"""The collectives that a fit needs of a torch.distributed group.

Every step begins with `attempt`, whose message has one size whatever has happened. So no rank
waits in a larger collective for one that has failed.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from .._core.arrays import Array, Host
from .._core.errors import DeviceError, InputError, WlcmError, require
from .._core.place import Place, to_host

if TYPE_CHECKING:
    import torch.distributed as dist
else:
    dist = require("torch.distributed", "torch")

Kept = TypeVar("Kept")
Shared = TypeVar("Shared")

_FAILED = -1  # in place of a mark


class _Failure(NamedTuple):
    kind: type[Exception]
    message: str


class Group:
    """The ranks that fit together."""

    def __init__(self, group: object) -> None:
        if not dist.is_initialized() or not isinstance(group, dist.ProcessGroup):
            raise InputError(
                f"group is {group!r}; call torch.distributed.init_process_group and pass a "
                "process group that this rank is in, such as torch.distributed.group.WORLD."
            )
        self._group = group
        self.rank = dist.get_rank(group)
        self._size = dist.get_world_size(group)
        # Such as "cpu:gloo,cuda:nccl". The host is preferred, as that is where the sums are needed.
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
        self._device = "cpu" if "cpu" in kinds else kinds[0]

    def talks_through(self, place: Place) -> bool:
        """Whether the collectives take their operands on this kind of device, as NCCL's do."""
        return not place.on_host and place.backend.device_kind(place.device) == self._device

    def attempt(self, work: Callable[[], tuple[Kept, int]]) -> tuple[Kept, list[int]]:
        """Run `work`, keep its result and share its mark, a number from 0 to 2⁶³ - 1.

        If it fails, all ranks raise. Only then is anything pickled.
        """
        failure, own = None, None
        try:
            kept, mark = work()
        except Exception as error:
            kind = type(error) if isinstance(error, WlcmError) else DeviceError
            failure, own, mark = error, _Failure(kind, str(error)), _FAILED
        marks = self._marks(mark)
        if _FAILED in marks:
            rank = marks.index(_FAILED)
            first = self.share(own)[rank]
            assert first is not None
            raise first.kind(f"On rank {rank}: {first.message}") from failure
        return kept, marks

    def _marks(self, own: int) -> list[int]:
        import torch

        with self._reaching():
            marks = torch.full((self._size + 1, 1), own, dtype=torch.int64, device=self._device)
            dist.all_gather(list(marks[:-1]), marks[-1], group=self._group)
            return to_host(marks)[:-1, 0].tolist()

    def share(self, value: Shared) -> list[Shared]:
        """Every rank's value, by pickling. Only for a step that all have attempted."""
        values = [value] * self._size
        with self._reaching():
            dist.all_gather_object(values, value, group=self._group)
        return values

    def exchange(self, work: Callable[[], tuple[Kept, Shared]]) -> tuple[Kept, list[Shared]]:
        """Run `work`, keep its first result and share its second. If it fails, all ranks raise."""
        (kept, shared), _ = self.attempt(lambda: (work(), 0))
        return kept, self.share(shared)

    def from_first(self, work: Callable[[], Shared]) -> Shared:
        """Run `work` on rank 0 alone, and send all its result. If it fails, all ranks raise."""
        values: list[Any]
        values, _ = self.attempt(lambda: ([work() if self.rank == 0 else None], 0))
        with self._reaching():
            dist.broadcast_object_list(values, group=self._group, group_src=0)
        return values[0]

    def operand(self, flat: Array) -> Any:
        """A vector as `add` takes it. One on the group's kind of device is not copied."""
        import torch

        if not self.talks_through(Place.of(flat)):
            return torch.from_numpy(to_host(flat)).to(self._device)
        return flat if isinstance(flat, torch.Tensor) else torch.from_dlpack(flat)

    def add(self, operand: Any) -> Host:
        """The sum over the ranks, which overwrites the operand."""
        with self._reaching():
            dist.all_reduce(operand, group=self._group)
            return to_host(operand)

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise DeviceError(
                f"Rank {self.rank} lost touch with the group, probably because another rank "
                f"died ({str(error)[:160]}). See that rank's log, and restart the job."
            ) from error
