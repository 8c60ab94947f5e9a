"""Compile the Numba kernels, and run them on as many threads as the caller allows.

Numba's own thread pools either abort after a fork or refuse concurrent callers, so the kernels
release the GIL and run on plain threads, which take tasks from a shared counter.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from ..._core.arrays import Host
from ..._core.errors import CompileError
from ..._core.threads import in_parallel, thread_limit
from ..fallback import compile_fault, note_failure
from .cache import KernelCache
from .emitter import I64
from .linking import for_linking

P = ParamSpec("P")
T = TypeVar("T")

WORTH_A_THREAD = 2**17  # values: less than this is over before another thread has woken


def compiling(step: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that only compiles: it holds Numba's lock, and fails with `CompileError`."""

    @functools.wraps(step)
    def marked(*args: P.args, **named: P.kwargs) -> T:
        with global_compiler_lock:
            if fault := compile_fault():  # or each thread that waited for the lock would try again
                raise CompileError(fault)
            try:
                return step(*args, **named)
            except MemoryError:
                raise
            except Exception as error:  # Numba, LLVM and a changed private API raise many kinds
                note_failure(error)
                raise CompileError(compile_fault()) from error

    return marked


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, cached on disk."""
    kernel = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    kernel._cache = KernelCache(function)
    # Numba calls this only for argument types that it has no machine code for yet.
    kernel._compile_for_args = compiling(kernel._compile_for_args)
    return kernel


def helper(function: Callable[..., Any]) -> Any:
    """A part of a compiled kernel, cached with it."""
    return for_linking(function, error_model="numpy")


def inline(function: Callable[..., Any]) -> Any:
    """A `helper` that allocates nothing, and so need not count references."""
    return for_linking(function, _nrt=False, error_model="numpy")


def contracting(function: Callable[..., Any]) -> Any:
    """An `inline` whose products and sums may be fused, as a polynomial's should."""
    return for_linking(function, _nrt=False, fastmath={"contract"}, error_model="numpy")


def reducing(function: Callable[..., Any]) -> Any:
    """An `inline` whose sums may be taken in any order, which lets them be vectorised."""
    return for_linking(function, _nrt=False, fastmath={"reassoc", "contract"}, error_model="numpy")


@intrinsic
def next_task(_: Any, counter: Any) -> Any:
    """Take a number from a counter, an int64 array, that several threads share."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, I64(1), "monotonic")

    return types.int64(counter), generate


def count_parts(problems: int, work: int, result_size: int) -> int:
    """Tasks for each problem. It ignores the threads, so that sums do not depend on them."""
    wanted = math.isqrt(problems * work // WORTH_A_THREAD)
    affordable = max(2**21, work // 64) // max(1, result_size)  # each task has its own sums
    parts = min(-(-wanted // problems), max(2, affordable))
    return parts + parts % 2 if parts > 1 else 1


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Host:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + 16, dtype)
    skip = -room.__array_interface__["data"][0] % 64 // room.itemsize
    return room[skip : skip + size].reshape(shape)


def filled(values: object, shape: tuple[int, ...], dtype: Any, default: float) -> Host:
    """A new contiguous array of the values, or of the default if there are none."""
    out = np.empty(shape, dtype)
    out[...] = default if values is None else values
    return out


def joined(sums: Host, axis: int) -> Host:
    """The float64 total of the parts' sums."""
    if sums.shape[axis] == 1:
        return sums.squeeze(axis).astype(np.float64, copy=False)
    return sums.sum(axis, np.float64)


def read_only(array: object) -> Host:
    """A contiguous view, so that one compiled sweep serves writable and read-only input."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def _numba_limit() -> int:
    # Asking Numba would start its threads, so ask only if the caller already has.
    started = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
    return numba.get_num_threads() if started else numba.config.NUMBA_NUM_THREADS


def run(kernel: Any, n_tasks: int, *args: Any) -> None:
    """Call `kernel(counter, *args)` on each thread, until the tasks are done."""
    counter = np.zeros(1, np.int64)
    n_threads = min(n_tasks, thread_limit(), _numba_limit()) if n_tasks > 1 else 1
    in_parallel([functools.partial(kernel, counter, *args)] * max(1, n_threads))
