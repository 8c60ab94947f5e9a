"""Build a translated kernel with gcc, and run it on the machine."""

import ctypes
import functools
import hashlib
import os
import subprocess
from pathlib import Path

import numpy as np

from .translating import translated

_HERE = Path(__file__).parent
_COMPILE = ["gcc", "-shared", "-fPIC", "-w", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"]


class KernelFault(Exception):
    """The kernel does what a GPU leaves undefined."""


def built(source, *flags):
    """A library from C, which stays on disk for the next run."""
    folder = Path(
        os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "wlcm-gpu-tests", "ptx"
    )
    digest = hashlib.sha256(f"{source}{flags}{(_HERE / 'machine.h').read_text()}".encode())
    library = folder / f"{digest.hexdigest()[:24]}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        scratch = library.with_suffix(f".{os.getpid()}")
        command = [*_COMPILE, *flags, f"-I{_HERE}", "-x", "c", "-", "-o", scratch, "-lm"]
        subprocess.run(command, input=source, text=True, check=True)
        scratch.replace(library)
    return library


@functools.cache
def _run_grid():
    machine = ctypes.PyDLL(built((_HERE / "machine.c").read_text(), "-O2"), ctypes.RTLD_GLOBAL)
    machine.run_grid.argtypes, machine.run_grid.restype = [ctypes.c_void_p], ctypes.c_char_p
    return machine.run_grid


class Program:
    """One kernel, ready to run."""

    def __init__(self, ptx):
        self._translation, self._run = translated(ptx), _run_grid()
        self._thread = ctypes.CDLL(built(self._translation.source, "-O0")).thread

    def run(self, blocks, threads, arguments, extents):
        """`arguments` is as the driver gets it. `extents` say where each array starts and stops."""
        assert 0 < blocks < 2**31
        found = self._translation
        arrays, shared = (np.array(one, np.uint64) for one in (extents, found.shared_arrays))
        record = ctypes.c_void_p.from_address(arguments).value
        pointers = ctypes.cast(self._thread, ctypes.c_void_p).value, record
        counts = len(arrays), len(shared), found.n_registers, blocks, threads
        launch = np.array([*pointers, arrays.ctypes.data, shared.ctypes.data, *counts], np.uint64)
        if fault := self._run(launch.ctypes.data):
            raise KernelFault(fault.decode())

    @property
    def parameter_bytes(self):
        return self._translation.parameter_bytes
