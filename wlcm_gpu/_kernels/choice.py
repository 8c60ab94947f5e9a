"""Choose between the portable kernels and their fused twins."""

import functools
from typing import NamedTuple

from .._core.errors import InputError
from .._core.place import Place
from .._core.storage import Storage
from .._core.twins import Fallible, Twin, Twins, by_operation
from . import fallback

# If a pass has fewer stored values than this, and fewer scores of a row in a class, a portable fit
# ends before Numba has loaded.
FUSED_FROM = 2**19


class Chosen(NamedTuple):
    """The fused kernels that a fit may use."""

    twins: Twins
    why_none: str | None = None  # for the passes over R


class _Offer(NamedTuple):
    twins: tuple[Twin, ...] = ()
    why_none: str | None = None


def choose_twins(request: str, storage: Storage, n_classes: int, large: bool) -> Chosen:
    """Given working compilers, only the arguments decide.

    The rows count as `large`, however few they are, if another rank has many. Rows on a device
    get the CPU's twins too, for the samples that come to the host.
    """
    if request == "portable":
        return Chosen({})
    place, insist = storage.compute_place, request == "fused"
    on_cpu = place.on_host and storage.dtype != "bfloat16"  # which NumPy cannot view
    n_scores = storage.n_problems * storage.n_rows * n_classes
    large = large or max(storage.n_stored, n_scores) >= FUSED_FROM
    if on_cpu:
        own = _on_cpu(insist) if insist or large else _Offer((), "R is too small to need them")
    elif _has_launcher(place) and not storage.is_sparse:
        own = _on_gpu(place, insist)
    else:
        rows = f"{'sparse' if storage.is_sparse else 'dense'} {storage.dtype} on {place}"
        if insist:
            raise InputError(
                f"There is no fused kernel for {rows}. Use kernel='auto' or 'portable'."
            )
        own = _Offer((), f"there is no fused kernel for {rows}")
    for_samples = _on_cpu(required=False).twins if large and not place.on_host else ()
    report = functools.partial(fallback.report_failure, insist and on_cpu)
    return Chosen(Fallible(by_operation([*own.twins, *for_samples]), report), own.why_none)


def _has_launcher(place: Place) -> bool:
    from .cuda import LAUNCHERS

    return place.kind in LAUNCHERS


def _on_gpu(place: Place, insist: bool) -> _Offer:
    from . import cuda

    if fault := fallback.gpu_fault() or cuda.LAUNCHERS[place.kind].fault():
        fallback.report_on_gpu(fault)
        return _Offer((), fault)
    return _Offer(cuda.twins_on(place.kind, insist))


def _on_cpu(required: bool) -> _Offer:
    if fault := _numba_fault() or fallback.compile_fault():
        fallback.report(required, fault)
        return _Offer((), f"Numba does not work: {fault}")
    from . import cpu

    return _Offer(tuple(cpu.TWINS))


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
