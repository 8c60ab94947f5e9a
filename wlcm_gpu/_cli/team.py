"""The processes that run one `wlcm-gpu fit`: a single one, or the ranks that torchrun started."""

import argparse
import contextlib
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._core.arrays import Host
from .._core.errors import DeviceError, InputError, require
from .._core.place import is_sparse, to_host
from .._model.job.identity import digest
from .._rows.ranges import row_range

T = TypeVar("T")

_SET_BY_TORCHRUN = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_OF_ONE_RANK = ("argv", "file", "device", "checkpoint", "progress")  # arguments that may differ
_COMPARED_ROWS = 32  # at each end of the table: enough to tell another file, and quick to read


class Team:
    """A single process, which has all the rows."""

    is_writer = True  # whether this process prints the results, and writes the files

    @property
    def options(self) -> dict[str, Any]:
        """For a function that is given this process's `share`."""
        return {}

    def device(self, asked: str | None) -> str | None:
        """What `--device` means for this process."""
        return asked

    def everywhere(self, work: Callable[[], T]) -> T:
        """The result of work that each process does for itself. If it fails in one, all raise."""
        return work()

    def check_same_job(self, args: argparse.Namespace, values: Any) -> None:
        """Raise unless all processes have the same flags, and have read the same answers."""

    def share(self, values: Any) -> Any:
        """This process's rows of a matrix, a store or a column. None stays None."""
        return values

    def gathered(self, own: Host) -> Host:
        """The results for all rows, from those for this process's share."""
        return own


class _Ranks(Team):
    """Each has an equal stretch of the rows, in the order of the ranks."""

    def __init__(self, world: Any) -> None:
        from .._rows.group import Group

        self._world, self._group = world, Group(world)
        self.is_writer = self._group.rank == 0

    @property
    def options(self) -> dict[str, Any]:
        return {"group": self._world}

    def device(self, asked: str | None) -> str | None:
        return f"cuda:{os.environ['LOCAL_RANK']}" if asked == "cuda" else asked

    def everywhere(self, work: Callable[[], T]) -> T:
        result, _ = self._group.attempt(lambda: (work(), 0))
        return result

    def check_same_job(self, args: argparse.Namespace, values: Any) -> None:
        flags = {name: value for name, value in vars(args).items() if name not in _OF_ONE_RANK}
        _, jobs = self._group.exchange(lambda: (None, {"answers": _outline(values)} | flags))
        if differing := [name for name in jobs[0] if any(j[name] != jobs[0][name] for j in jobs)]:
            raise InputError(
                f"The ranks differ in their {differing[0].replace('_', '-')}. Give all of them the "
                "whole file and the same flags, since each takes its own share of the rows. For "
                "a separate fit in each process, set WORLD_SIZE=1."
            )

    def share(self, values: Any) -> Any:
        if values is None:
            return None
        n_rows, rank, size = values.shape[0], self._group.rank, self._world.size()
        return row_range(values, range(n_rows * rank // size, n_rows * (rank + 1) // size))

    def gathered(self, own: Host) -> Host:
        _, shares = self._group.exchange(lambda: (None, own))
        return np.concatenate(shares)

    def leave(self) -> None:
        """End gloo's threads, which last as long as anything refers to the group.

        One that is still busy as Python exits aborts this rank, and torchrun then ends the writer.
        """
        del self._world, self._group
        gc.collect()


def _outline(values: Any) -> tuple[object, ...]:
    """The shape of a matrix or a store, and digests of its first and its last rows."""
    n_rows, count = values.shape[0], min(_COMPARED_ROWS, values.shape[0])
    ends = values[0:count], values[n_rows - count : n_rows]
    dense = [end.toarray() if is_sparse(end) else to_host(end) for end in ends]
    return tuple(values.shape), *(digest(end.tobytes()) for end in dense)


@contextlib.contextmanager
def joined() -> Iterator[Team]:
    """The team that this process was started in.

    The ranks talk through gloo whatever their device, since all that they exchange is small, and
    is needed on the host.
    """
    is_rank = all(name in os.environ for name in _SET_BY_TORCHRUN)
    if not is_rank or os.environ["WORLD_SIZE"] == "1":
        yield Team()
        return
    dist = require("torch.distributed", "torch")
    try:
        dist.init_process_group("gloo")
    except (RuntimeError, ValueError) as error:
        raise DeviceError(
            f"Rank {os.environ['RANK']} could not join the others ({str(error)[:160]}). Start all "
            "of them with torchrun, or set WORLD_SIZE=1 to fit in one process."
        ) from error
    ranks = _Ranks(dist.group.WORLD)
    try:
        yield ranks
    finally:
        dist.destroy_process_group()
        ranks.leave()
