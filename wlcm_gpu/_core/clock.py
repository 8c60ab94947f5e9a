"""The wall time of a call on any device."""

import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from .place import HOST, Place

T = TypeVar("T")

PAUSE = 0.25  # seconds, after which the idle threads of an earlier call have stopped spinning


class Timed(NamedTuple, Generic[T]):
    """One call."""

    seconds: float
    result: T


def timed(call: Callable[[], T], place: Place = HOST) -> Timed[T]:
    """One call, with the device idle before and after."""
    place.synchronize()
    began = time.perf_counter()
    result = call()
    place.synchronize()
    return Timed(time.perf_counter() - began, result)


def repeated(call: Callable[[], T], repeats: int, place: Place = HOST) -> list[Timed[T]]:
    """Timed calls, after one that is not timed, which compiles kernels and warms the caches."""
    call()
    return [timed(call, place) for _ in range(repeats)]
