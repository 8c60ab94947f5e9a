"""The hardware and versions on which a result was measured."""

import contextlib
import importlib.metadata
import math
import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .place import Place

_PACKAGES = (
    *("wlcm-gpu", "numpy", "scipy", "numba", "array-api-compat", "scikit-learn", "pandas"),
    *("torch", "cupy", "cupy-cuda12x", "cupy-cuda13x"),
    *("cuda-bindings", "nvidia-cuda-nvrtc", "nvidia-cuda-nvrtc-cu12"),
    *("cuml", "cuml-cu12", "cuml-cu13"),
)


def describe_machine(places: Sequence[Place] = (), packages: Sequence[str] = ()) -> dict[str, Any]:
    """`hardware`: the processor and these devices; `versions`: of Python and what is installed."""
    versions = {"python": platform.python_version()}
    for name in (*_PACKAGES, *packages):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    devices = dict.fromkeys(
        place.backend.hardware(place.device) for place in places if not place.on_host
    )
    return {"hardware": [f"{_processor()}, {os.cpu_count()} cores", *devices], "versions": versions}


def free_host_bytes() -> float:
    """The memory that Linux can still give; infinite on a system that does not say."""
    with contextlib.suppress(OSError):
        if found := re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text()):
            return 1024 * int(found[1])
    return math.inf


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()
