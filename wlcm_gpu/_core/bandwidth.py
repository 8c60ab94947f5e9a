"""How fast a device can go through its memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .arrays import Host
from .clock import repeated
from .place import Place
from .threads import in_parallel, thread_limit

_BYTES = 2**29  # well beyond the caches of a GPU, and of most processors
_SHARE_OF_FREE = 0.25
_REPEATS = 5
_SWEEPS = 8  # queued at once on a device, so that the wait for it counts for little


def memory_bandwidth(place: Place) -> float:
    """Bytes per second, at best, of the simplest work on an array that no cache holds."""
    return _of_host() if place.on_host else _of_device(place)


def reader(array: Host) -> Callable[[], object]:
    """A call that reads every byte on all the threads of a fit, and does next to nothing else."""
    return partial(in_parallel, [share.max for share in _shares(array)])


def _shares(array: Host) -> list[Host]:
    return np.array_split(array.reshape(-1).view(np.uint8), thread_limit())


def _of_host() -> float:
    array = np.empty(_BYTES, np.uint8)
    # Pages that were never written share one page of zeros. Written ones lie near their writer.
    in_parallel([partial(share.fill, 1) for share in _shares(array)])
    return _BYTES / min(run.seconds for run in repeated(reader(array), _REPEATS))


def _of_device(place: Place) -> float:
    """The better of a sum and of an update in place, since a library may be slow at either."""
    count = int(min(_BYTES, _SHARE_OF_FREE * place.free_bytes)) // 4
    with place.active():
        values: Any = place.xp.zeros(count, dtype=place.dtype("float32"), device=place.device)
        read = _sweep_seconds(values.sum, place)
        read_and_write = _sweep_seconds(partial(values.__iadd__, 1), place)
    return 4 * count / min(read, read_and_write / 2)


def _sweep_seconds(sweep: Callable[[], object], place: Place) -> float:
    def sweeps() -> None:
        for _ in range(_SWEEPS):
            sweep()

    return min(run.seconds for run in repeated(sweeps, _REPEATS, place)) / _SWEEPS
