"""The time and the memory of a call."""

import itertools
import statistics
import time
import tracemalloc
from collections.abc import Callable, Mapping
from typing import Any

from wlcm_gpu._core.clock import PAUSE, repeated, timed
from wlcm_gpu._core.place import HOST, Place

__all__ = ["PAUSE", "peak_bytes", "race", "reseeded", "timed"]

_CALLS_IN_A_TURN = 2


def race(
    calls: Mapping[str, Callable[[], Any]], rounds: int, place: Place = HOST, pause: float = PAUSE
) -> dict[str, float]:
    """Each call's median time. They take turns, so that a noisy spell slows them all.

    A turn is a pause, in which the idle threads of the call before stop spinning; a call that
    warms up the caches; and the same number of timed calls for every contender.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(pause)
            times[name] += [run.seconds for run in repeated(call, _CALLS_IN_A_TURN, place)]
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def reseeded(call: Callable[[int], Any]) -> Callable[[], Any]:
    """The call with a new seed each time, so that no lucky one sets its time."""
    seeds = itertools.count()
    return lambda: call(next(seeds))


def peak_bytes(call: Callable[[], Any], place: Place = HOST) -> int:
    """The most memory that a call allocates beyond what was held before."""
    if place.kind == "torch cuda":
        import torch

        device = place.backend.device_label(place.device)
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    if place.library == "cupy":
        import cupy

        pool = cupy.cuda.MemoryPool()  # it keeps what it has once allocated
        with cupy.cuda.using_allocator(pool.malloc):
            call()
        return pool.total_bytes()
    tracemalloc.start()  # sees NumPy and Numba, but not Torch's own CPU tensors
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
