"""Compile CUDA C++ with NVRTC, for Torch, and keep the result on disk. CuPy does both itself.

The cache only saves time, so no fault in it may stop a fit.
"""

import contextlib
import hashlib
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from ..._core.files import replacing
from ..._core.monitor import announce_compiling

OPTIONS = ("--std=c++17",)


class Compiled(NamedTuple):
    """What NVRTC makes of a source."""

    image: bytes  # machine code for a target such as "sm_80", and PTX for "compute_80"
    log: str


def unwrapped(returned: tuple[Any, ...]) -> Any:
    """What a function of `cuda.bindings` returns after its status, or that status as an error."""
    status, *values = returned
    if int(status):
        raise RuntimeError(getattr(status, "name", str(status)))
    return values[0] if len(values) == 1 else tuple(values)


def target_for(capability: tuple[int, int]) -> str:
    """A GPU that NVRTC does not know gets the latest PTX that its driver can build."""
    from cuda.bindings import nvrtc

    own, known = 10 * capability[0] + capability[1], unwrapped(nvrtc.nvrtcGetSupportedArchs())
    if own < min(known):
        raise RuntimeError(f"this NVRTC no longer compiles for sm_{own}")
    return f"sm_{own}" if own in known else f"compute_{max(one for one in known if one < own)}"


def compiled(source: str, target: str, *options: str) -> Compiled:
    """Or a `RuntimeError` with the compiler's messages."""
    from cuda.bindings import nvrtc

    program = unwrapped(nvrtc.nvrtcCreateProgram(source.encode(), b"wlcm_gpu.cu", 0, [], []))

    def output(kind: str) -> bytes:
        buffer = bytearray(unwrapped(getattr(nvrtc, f"nvrtcGet{kind}Size")(program)))
        unwrapped(getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer))
        return bytes(buffer)

    try:
        flags = [flag.encode() for flag in (*OPTIONS, f"-arch={target}", *options)]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = output("ProgramLog").decode(errors="replace").rstrip("\0")
        if int(status):
            errors = [line for line in log.splitlines() if "error" in line]
            raise RuntimeError("\n".join(errors) or log or status.name)
        return Compiled(output("CUBIN" if target.startswith("sm_") else "PTX"), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def image_of(source: str, target: str) -> bytes:
    """From the cache if it is there. zlib checks what it unpacks, so damaged code is never run."""
    try:
        path = _cache_path(source, target)
    except Exception:  # Numba finds the user's folder, and a broken one raises many kinds
        return compiled(source, target).image
    with contextlib.suppress(OSError, zlib.error):
        return zlib.decompress(path.read_bytes())
    announce_compiling()
    image = compiled(source, target).image
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            scratch.write_bytes(zlib.compress(image))
    return image


def _cache_path(source: str, target: str) -> Path:
    from cuda.bindings import nvrtc
    from numba.misc.appdirs import user_cache_dir

    root = os.environ.get("NUMBA_CACHE_DIR") or user_cache_dir("wlcm_gpu", appauthor=False)
    key = repr((source, OPTIONS, target, unwrapped(nvrtc.nvrtcVersion())))
    return Path(root, "wlcm-cuda", f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.{target}")
