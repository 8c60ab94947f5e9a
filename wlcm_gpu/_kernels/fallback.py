"""What this process knows of fused kernels that do not work, and what it tells the caller.

Kernels compile on first use, so that can fail in the middle of a pass. `Rows` then gives up the
fit's twins, and makes the pass again with the portable kernel.
"""

import re

from .._core.errors import CompileError, GpuKernelError, MissingExtraError, warn

NUMBA = "numba>=0.61,<0.69"  # as in pyproject.toml

_faults: list[str] = []  # one at most, since nothing is compiled after a failure
_gpu_faults: list[str] = []  # likewise
_told: set[str] = set()  # the faults of a GPU that the caller has been warned of


def compile_fault() -> str | None:
    """Why compiling has failed in this process, if it has."""
    return _faults[0] if _faults else None


def note_failure(error: Exception) -> None:
    """Remember the gist of the compiler's error, which can run to pages."""
    lines = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()  # without a terminal's colours
    gist = next((line for line in lines if line.strip() and not line.startswith("Failed in")), "")
    _faults.append(f"compiling a kernel fails ({type(error).__name__}: {gist.strip()[:200]})")


def report(required: bool, fault: str) -> None:
    """Raise if the fused kernels are required, and else warn that they are not used."""
    remedy = f"Repair it with `pip install --upgrade \"{NUMBA}\"`, or pass kernel='portable'."
    if required:
        raise MissingExtraError(f"The fused kernels need Numba, but {fault}. {remedy}")
    message = f"Using the slower portable kernels, as Numba does not work: {fault}."
    warn(f"{message} {remedy}", RuntimeWarning)


def gpu_fault() -> str | None:
    """Why a GPU's fused kernels are no longer trusted in this process, if they are not."""
    return _gpu_faults[0] if _gpu_faults else None


def report_on_gpu(fault: str) -> None:
    """Warn once. Even `kernel="fused"` goes on, with the portable kernels."""
    if fault not in _told:
        _told.add(fault)
        warn(
            f"Using the slower portable kernels on the GPU, in place of the fused ones: {fault}. "
            "The results are as good. Pass kernel='portable' to silence this.",
            RuntimeWarning,
        )


def report_failure(required: bool, error: CompileError) -> None:
    """For a kernel that has failed in the middle of a fit, perhaps in another process."""
    if isinstance(error, GpuKernelError):
        _gpu_faults.append(str(error))
        report_on_gpu(str(error))
    else:
        report(required, str(error))
