"""Build the kernels that CuPy generates as host code, and launch them on one core."""

import ctypes
import hashlib
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

from .patching import redirect
from .runtime import CUDA

_HERE = Path(__file__).parent
_INCLUDE = Path(importlib.util.find_spec("cupy").origin).parent / "_core" / "include"
_COMPILE = ["g++", "-std=c++17", "-O1", "-w", "-fPIC", "-fpermissive", "-fwrapv"]
_COMPILE += ["-fno-strict-aliasing", "-fno-gnu-unique", f"-I{_INCLUDE}"]
_IN_PRELUDE = re.compile(r"#include <cupy/(carray|complex|atomics|math_constants)\.\w+>")


def _digest(*texts):
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]


def _built(target, source, *flags):
    """The file, compiled unless an earlier run has left it."""
    if not target.exists():
        scratch = target.with_suffix(f".{os.getpid()}")
        (text := Path(f"{scratch}.txt")).write_text(source)
        command = [*_COMPILE, *flags, text, "-o", scratch]
        done = subprocess.run(command, text=True, capture_output=True, check=False)
        text.unlink()
        if done.returncode:  # an exception could not pass through CuPy's compiled callers
            print(f"Cannot build {target.name}:", done.stderr[:3000], file=sys.__stderr__)
            os._exit(1)
        scratch.replace(target)
    return target


class Driver:
    def __init__(self):
        prelude, grid = ((_HERE / name).read_text() for name in ("prelude.h", "grid.cpp"))
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        version = _digest(prelude, grid, (_INCLUDE / "cupy" / "carray.cuh").read_text())
        self._folder = cache / "wlcm-gpu-tests" / version
        self._folder.mkdir(parents=True, exist_ok=True)
        _built(self._folder / "prelude.h.gch", prelude, "-x", "c++-header")
        library = _built(self._folder / "grid.so", grid, "-shared", "-x", "c++")
        self._run = ctypes.PyDLL(library, ctypes.RTLD_GLOBAL).run_grid
        self._run.argtypes = 2 * [ctypes.c_void_p] + 3 * [ctypes.c_uint]
        self._sources, self._functions = {}, {}
        self.run_elsewhere = {}  # for some modules, what takes a launch's grid and arguments

    def load(self, image):
        self._sources[module := CUDA.handle()] = _IN_PRELUDE.sub("", image.decode())
        return module

    def function(self, module, name):
        if module in self.run_elsewhere:
            return module
        body = self._sources[module]
        entry = f'extern "C" void enter(void **args) {{ unpack({name}, args); }}'
        source = f'#include "prelude.h"\n{body}\n{entry}\n'
        flags = "-shared", "-Wl,-Bsymbolic", f"-I{self._folder}", "-x", "c++"
        library = _built(self._folder / f"{name[:32]}-{_digest(source)}.so", source, *flags)
        address = ctypes.cast(ctypes.CDLL(library).enter, ctypes.c_void_p)
        self._functions[function := CUDA.handle()] = address, "__syncthreads" in body
        return function

    def launch(self, function, blocks, gy, gz, threads, by, bz, shared, stream, args, extra):
        assert gy == gz == by == bz == 1
        CUDA.launches += 1
        if function in self.run_elsewhere:
            self.run_elsewhere[function](blocks, threads, args)
        else:
            address, has_barriers = self._functions[function]
            self._run(address, args, blocks, threads, has_barriers)


DRIVER = Driver()


def install():
    from cupy_backends.cuda.api import driver
    from cupy_backends.cuda.libs import nvrtc

    redirect(nvrtc, "getVersion", lambda: (12, 9))
    redirect(driver, "moduleLoadData", DRIVER.load)
    redirect(driver, "moduleGetFunction", DRIVER.function)
    redirect(driver, "launchKernel", DRIVER.launch)
    redirect(driver, "moduleUnload", lambda _: None)

    import cuda.pathfinder

    cuda.pathfinder.find_nvidia_header_directory = lambda _: str(_HERE)

    import cupy

    def as_source(source, *_, **__):
        module = cupy.cuda.function.Module()
        module.load(source.encode())
        return module

    cupy.cuda.compiler._compile_module_with_cache = as_source
