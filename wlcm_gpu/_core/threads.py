"""Threads that help with a pass, and the cores that they share with the BLAS."""

import concurrent.futures
import contextlib
import ctypes
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_NUMPY_THREADS = 8  # each holds a block's temporaries, and all share the interpreter's lock


class Helpers:
    """A pool of threads. Once the main thread has ended Python allows none, so the caller works."""

    def __init__(self, count: int, name: str) -> None:
        self._pool = None
        self._threads: list[int] = []
        self._cores: dict[int, set[int]] = {}  # that each thread was last given
        with contextlib.suppress(RuntimeError):
            self._pool = concurrent.futures.ThreadPoolExecutor(count, name, self._enrol)

    def _enrol(self) -> None:
        self._threads.append(threading.get_native_id())

    def keep_off_this_core(self) -> None:
        """Give the helpers the caller's other cores.

        After an idle spell, Linux tends to wake a thread on the core of the one that woke it, and
        takes longer to part them than a short pass lasts.
        """
        if (current_core := _core_finder()) is None:
            return
        allowed = os.sched_getaffinity(0)
        others = allowed - {current_core()} or allowed
        for thread in self._threads:
            if self._cores.get(thread) != others:
                self._cores[thread] = others
                with contextlib.suppress(OSError):  # a sandbox may refuse; it is only a hint
                    os.sched_setaffinity(thread, others)

    def submit(self, work: Callable[..., T], *args: Any) -> concurrent.futures.Future[T]:
        """Start `work(*args)`."""
        if self._pool is not None:
            with contextlib.suppress(RuntimeError):
                return self._pool.submit(work, *args)
        done: concurrent.futures.Future[T] = concurrent.futures.Future()
        done.set_result(work(*args))
        return done

    def close(self) -> None:
        """Wait for the work that was started."""
        if self._pool is not None:
            self._pool.shutdown()


@functools.cache
def _core_finder() -> Callable[[], int] | None:
    """The C library's `sched_getcpu`, on a system where threads can be given cores."""
    if not hasattr(os, "sched_setaffinity"):
        return None
    return getattr(ctypes.PyDLL(None), "sched_getcpu", None)


class _Loan:
    """The BLAS thread counts that running fits have borrowed, and will put back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.fits = 0
        self.counts: list[tuple[Any, int]] = []

    def repay(self) -> None:
        for library, count in self.counts:
            library.set_num_threads(count)
        self.counts = []


_loan = _Loan()


def _after_fork() -> None:
    global _loan
    inherited, _loan = _loan, _Loan()
    inherited.repay()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _blas() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """The fewest threads that the caller has allowed the BLAS or Torch."""
    with _loan.lock:
        counts = [count for _, count in _loan.counts] or [lib.num_threads for lib in _blas()]
    if "torch" in sys.modules:
        counts.append(sys.modules["torch"].get_num_threads())
    return min(counts) if counts else os.cpu_count() or 1


@functools.cache
def _pool(pid: int) -> Helpers:
    """One pool for each process: a forked child inherits no threads."""
    return Helpers(os.cpu_count() or 1, "wlcm-kernel")


def in_parallel(calls: Sequence[Callable[[], T]]) -> list[T]:
    """Their results, from a thread each. The caller makes the first, and any not yet begun."""
    first, *others = calls
    if not others:
        return [first()]
    pool = _pool(os.getpid())
    pool.keep_off_this_core()
    futures = [pool.submit(call) for call in others]
    try:
        results = [first()]
        for call, future in zip(others, futures, strict=True):
            results.append(call() if future.cancel() else future.result())
    except BaseException:  # no helper may go on writing to the caller's arrays
        concurrent.futures.wait([future for future in futures if not future.cancel()])
        raise
    return results


def in_batches(calls: Iterator[Callable[[], T]]) -> Iterator[T]:
    """The results of NumPy code in their order, from as many calls at a time as there are threads.

    Each call keeps the caller's settings for floating-point errors.
    """
    count = min(thread_limit(), _MOST_NUMPY_THREADS)
    while batch := list(itertools.islice(calls, count)):
        with quiet_blas():
            results = in_parallel([functools.partial(copy_context().run, call) for call in batch])
        yield from results


@contextlib.contextmanager
def quiet_blas() -> Iterator[None]:
    """Hold the BLAS to one thread while fused kernels or a device make the passes.

    It then has only small products, which gain little from threads. And its idle threads spin after
    each, taking cores from the next pass or from the thread that feeds the device.
    """
    loan = _loan
    with loan.lock:
        if not loan.fits:
            loan.counts = [(library, library.num_threads) for library in _blas()]
            for library, _ in loan.counts:
                library.set_num_threads(1)
        loan.fits += 1
    try:
        yield
    finally:
        with loan.lock:
            loan.fits -= 1
            if not loan.fits:
                loan.repay()
