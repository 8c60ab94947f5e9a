"""Choose between the portable kernels and their fused twins."""

import functools

from .._core.errors import InputError, require
from .._core.storage import Storage
from .._core.twins import Fallible, Twins, by_operation
from . import fallback

# Below this many stored values, a portable fit ends before Numba has loaded.
FUSED_FROM = 2**19


def choose_twins(request: str, storage: Storage, large: bool = False) -> Twins:
    """The fused kernels that a fit may use. Given a working Numba, only the arguments decide.

    The rows count as `large`, however few they are, if another rank has many.
    """
    place = storage.compute_place
    on_cpu = place.on_host and storage.dtype != "bfloat16"  # which NumPy cannot view
    if request == "portable":
        return {}
    if request == "auto":
        large = large or storage.n_stored >= FUSED_FROM
        return _cpu_twins(required=False) if on_cpu and large else {}
    if on_cpu:
        return _cpu_twins(required=True)
    if place.kind == "torch cuda" and not storage.is_sparse:
        require("triton", "torch")
        from . import cuda

        return by_operation(cuda.TWINS)
    raise InputError(
        f"There is no fused kernel for {'sparse' if storage.is_sparse else 'dense'} "
        f"{storage.dtype} on {place}. Use kernel='auto' or 'portable'."
    )


def _cpu_twins(required: bool) -> Twins:
    if fault := _numba_fault() or fallback.compile_fault():
        fallback.report(required, fault)
        return {}
    from . import cpu

    return Fallible(by_operation(cpu.TWINS), functools.partial(fallback.report, required))


@functools.cache
def _numba_fault() -> str | None:
    """Why Numba cannot even begin to compile, if it cannot."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set"
        from . import cpu  # noqa: F401
    except Exception as error:  # a mismatch with NumPy or LLVM raises many kinds
        return f"importing it fails ({type(error).__name__}: {error})"
    return None
