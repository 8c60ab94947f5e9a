"""Launch a kernel on a library's own arrays, in its current stream."""

import ctypes
import functools
import struct
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import GpuKernelError
from ..._core.place import Place
from . import compiling
from .compiling import unwrapped

THREADS = 128  # of every block


@functools.cache
def source_file(name: str) -> str:
    """The text of one of the .cu files."""
    return resources.files(__package__).joinpath(f"{name}.cu").read_text(encoding="utf-8")


class Kernel(NamedTuple):
    """A function in CUDA C++, whose constants are all defined."""

    name: str
    source: str

    @staticmethod
    def of(name: str, constants: Mapping[str, object]) -> "Kernel":
        """From the file of the same name."""
        defined = "".join(
            f"#define {constant} {int(value) if isinstance(value, bool) else value}\n"
            for constant, value in constants.items()
        )
        threads = f"constexpr int THREADS = {THREADS};"
        return Kernel(name, "\n".join([threads, source_file("common"), defined, source_file(name)]))


class Launcher(ABC):
    """One library's way to run kernels."""

    @abstractmethod
    def fault(self) -> str | None:
        """Why it cannot even begin to compile, if it cannot, and the remedy."""

    @abstractmethod
    def view(self, array: Any) -> tuple[int, Sequence[int]]:
        """The address of an array's first value, and its strides in values."""

    @abstractmethod
    def start(self, kernel: Kernel, blocks: int, record: Host, device: Any) -> None:
        """Queue a kernel whose one argument is made of these 64-bit words."""

    def words(self, member: Any) -> list[int]:
        """A member of a kernel's record. An array becomes a `View`, and None a null one."""
        if isinstance(member, int):
            return [member]
        if isinstance(member, float):
            return list(struct.unpack("q", struct.pack("d", member)))
        if member is None:
            return [0, 0, 0, 0]
        address, strides = self.view(member)
        shared_or_not = [s if n > 1 else 0 for n, s in zip(member.shape, strides, strict=True)]
        return [address, *[0] * (3 - len(strides)), *shared_or_not]


class CupyLauncher(Launcher):
    """By `RawKernel`."""

    def fault(self) -> str | None:
        import cupy

        return "this CuPy is built for ROCm" if cupy.cuda.runtime.is_hip else None

    def view(self, array: Any) -> tuple[int, Sequence[int]]:
        return array.data.ptr, [stride // array.itemsize for stride in array.strides]

    def start(self, kernel: Kernel, blocks: int, record: Host, device: Any) -> None:
        by_value = record.view([("words", np.int64, record.size)])  # an array of one record
        _raw_kernel(kernel)((blocks,), (THREADS,), (by_value,))


@functools.cache
def _raw_kernel(kernel: Kernel) -> Any:
    import cupy

    return cupy.RawKernel(kernel.source, kernel.name, options=compiling.OPTIONS)


class TorchLauncher(Launcher):
    """By the driver's own functions, which `cuda.bindings` wraps."""

    def fault(self) -> str | None:
        import torch

        if torch.version.hip:
            return "this Torch is built for ROCm"
        try:
            from cuda.bindings import nvrtc

            unwrapped(nvrtc.nvrtcVersion())
        except Exception as error:  # a missing library raises several kinds
            major = (torch.version.cuda or "12").partition(".")[0]
            return (
                f"NVRTC cannot be loaded ({gist(error)}). Install it with `pip install "
                f'"cuda-bindings=={major}.*" "cuda-toolkit[nvrtc]=={major}.*"`'
            )
        return None

    def view(self, array: Any) -> tuple[int, Sequence[int]]:
        if array.is_neg():  # such as the imaginary part of a conjugate
            raise RuntimeError("a tensor's sign is not in its memory; call resolve_neg() on it")
        return array.data_ptr(), array.stride()

    def start(self, kernel: Kernel, blocks: int, record: Host, device: Any) -> None:
        import torch
        from cuda.bindings import driver

        if not int(unwrapped(driver.cuCtxGetCurrent())):  # Torch makes one current only at need
            ordinal = unwrapped(driver.cuDeviceGet(device.index))
            unwrapped(driver.cuCtxSetCurrent(unwrapped(driver.cuDevicePrimaryCtxRetain(ordinal))))
        function, stream = _driver_function(kernel, device), torch.cuda.current_stream(device)
        arguments = (ctypes.c_void_p * 1)(record.ctypes.data)
        grid, block, at = (blocks, 1, 1), (THREADS, 1, 1), ctypes.addressof(arguments)
        unwrapped(driver.cuLaunchKernel(function, *grid, *block, 0, stream.cuda_stream, at, 0))


@functools.cache
def _driver_function(kernel: Kernel, device: Any) -> Any:
    import torch
    from cuda.bindings import driver

    target = compiling.target_for(torch.cuda.get_device_capability(device))
    image = compiling.image_of(kernel.source, target)
    loaded = driver.cuModuleLoadData(image)
    if loaded[0] == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:  # Torch's cache may hold all of it
        torch.cuda.empty_cache()
        loaded = driver.cuModuleLoadData(image)
    return unwrapped(driver.cuModuleGetFunction(unwrapped(loaded), kernel.name.encode()))


LAUNCHERS: dict[str, Launcher] = {"cupy cuda": CupyLauncher(), "torch cuda": TorchLauncher()}


def launch(place: Place, kernel: Kernel, blocks: int, members: Sequence[object]) -> None:
    """Queue a kernel with a record of these members. The place must be active."""
    launcher = LAUNCHERS[place.kind]
    try:
        record = np.array([word for one in members for word in launcher.words(one)], np.int64)
        launcher.start(kernel, blocks, record, place.device)
    except Exception as error:  # each library has its own kinds
        if place.backend.is_out_of_memory(error):
            raise
        raise GpuKernelError(f"one cannot be built or started ({gist(error)})") from error


def gist(error: Exception) -> str:
    """The beginning of a compiler's message, which can run to pages."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
