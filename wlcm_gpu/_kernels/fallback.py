"""What this process knows of a Numba that cannot compile, and what it tells the caller.

Kernels compile on first use, so that can fail in the middle of a pass. `Rows` then gives up the
fit's twins, and makes the pass again with the portable kernel.
"""

import re

from .._core.errors import MissingExtraError, warn

NUMBA = "numba>=0.61,<0.69"  # as in pyproject.toml

_faults: list[str] = []  # one at most, since nothing is compiled after a failure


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
