"""CuPy. Its sparse matrices follow SciPy's."""

import contextlib
import math
import os
import sys
from collections.abc import Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from ..arrays import Array, Host, Namespace
from ..csr import Csr
from .base import Backend, Event, Link, SparseMatrix
from .numpy import NumpyBackend
from .rmm import room_under_rmm

_ALLOCATION_FAILED = 2  # cudaErrorMemoryAllocation


class CupyBackend(NumpyBackend):
    name = "cupy"
    extra = "cuda12"
    default_device = "cuda"

    def owns(self, value: object) -> bool:
        return compat.is_cupy_array(value)

    def namespace(self, array: Any) -> Namespace:
        return Backend.namespace(self, array)

    def largest(self, values: Any, count: int) -> Array:
        return Backend.largest(self, values, count)

    def greatest_by_item(self, csr: Csr) -> Array:
        return Backend.greatest_by_item(self, csr)

    def device_of(self, array: Any) -> object:
        return array.device

    def to_host(self, array: Any) -> Host:
        return array.get()

    def joined(self, arrays: Sequence[Any]) -> Array:
        import cupy

        first, end = arrays[0], arrays[0].data.ptr
        for array in arrays:
            follows = array.data.mem is first.data.mem and array.data.ptr == end
            if not (follows and array.flags.c_contiguous):
                return super().joined(arrays)
            end += array.nbytes
        return cupy.ndarray((end - first.data.ptr) // first.itemsize, first.dtype, first.data)

    def squared_lengths(self, values: Any) -> Array:
        return Backend.squared_lengths(self, values)

    def probe(self, device: str) -> Array:
        import cupy

        kind, _, index = device.partition(":")
        if kind != "cuda" or not (index or "0").isdigit():
            raise self.unusable(device, "it takes 'cuda' or 'cuda:N'")
        try:
            with cupy.cuda.Device(int(index) if index else None):
                return cupy.empty(1)
        except RuntimeError as error:
            raise self.unusable(device, error) from error

    def device_names(self) -> list[str]:
        import cupy

        return [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]

    def device_kind(self, device: Any) -> str:
        return "cuda"

    def device_label(self, device: Any) -> str:
        return f"cuda:{device.id}"

    def hardware(self, device: Any) -> str:
        import cupy

        return cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()

    def rounds_float32(self, device: Any) -> bool:
        return os.environ.get("CUPY_TF32", "0") != "0"

    def _room(self, device: Any) -> float:
        import cupy

        with self.shield(device):
            unclaimed, allocator = cupy.cuda.runtime.memGetInfo()[0], cupy.cuda.get_allocator()
            pool: Any = getattr(allocator, "__self__", None)
            if isinstance(pool, cupy.cuda.MemoryPool | cupy.cuda.MemoryAsyncPool):
                limit = pool.get_limit() or math.inf
                return min(unclaimed + pool.free_bytes(), limit - pool.used_bytes())
            if getattr(allocator, "__module__", None) == "rmm.allocators.cupy":
                return room_under_rmm(device.id, unclaimed)
            return unclaimed

    def shield(self, device: Any) -> contextlib.AbstractContextManager[object]:
        return device  # new arrays go to the current device, whatever `device=` says

    def is_out_of_memory(self, error: Exception) -> bool:
        import cupy

        # These come from an allocator without a pool, and from loading a kernel.
        if isinstance(error, cupy.cuda.runtime.CUDARuntimeError | cupy.cuda.driver.CUDADriverError):
            return error.status == _ALLOCATION_FAILED
        return isinstance(error, MemoryError) and not type(error).__module__.startswith("numpy")

    def synchronize(self, device: Any) -> None:
        device.synchronize()

    def link(self, device: Any) -> Link:
        return _CupyLink()

    def owns_sparse(self, value: object) -> bool:
        module = sys.modules.get("cupyx.scipy.sparse")
        return module is not None and module.issparse(value)

    def sample_of(self, matrix: Any) -> object:
        return matrix.data

    def as_csr(self, matrix: Any, wide: str) -> Csr:
        with self.shield(matrix.data.device):
            return super().as_csr(matrix, wide)

    def sparse_matrix(self, csr: Csr) -> SparseMatrix:
        """An empty matrix is given the arrays, as the constructor would download to check them."""
        import cupy
        import cupyx.scipy.sparse

        index = np.int32 if max(*csr.shape, csr.data.shape[0]) < 2**31 else np.int64
        matrix = cupyx.scipy.sparse.csr_matrix(csr.shape[1:], dtype=csr.data.dtype)
        matrix.data = cupy.ascontiguousarray(csr.data)
        matrix.indices = cupy.ascontiguousarray(csr.indices, index)
        matrix.indptr = cupy.ascontiguousarray(csr.indptr, index)
        matrix.has_canonical_format = True  # as every `Csr` is; `.T` shares the arrays and this
        return matrix

    def to_dense(self, matrix: Any) -> Array:
        """`toarray` would sort a copy and look for duplicates, whatever the format."""
        import cupy

        entries = cupy.arange(matrix.data.size, dtype=matrix.indptr.dtype)
        rows = cupy.searchsorted(matrix.indptr, entries, side="right") - 1
        dense = cupy.zeros(matrix.shape, matrix.dtype)
        dense[rows, matrix.indices] = matrix.data
        return dense


class _CupyLink(Link):
    def __init__(self) -> None:
        import cupy

        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._reserved: tuple[Any, Event] | None = None

    def pinned(self, n_bytes: int) -> Host:
        import cupyx

        return cupyx.empty_pinned(n_bytes, dtype=np.uint8)

    def send(self, staged: Host) -> tuple[Array, Event]:
        import cupy

        compute = cupy.cuda.get_current_stream()

        def reserve() -> tuple[Any, Event]:
            """Memory, and when it is free: the pool may hand out what queued kernels still read."""
            return cupy.empty(staged.size, dtype=staged.dtype), compute.record()

        # Reserved a block ahead, so that this copy does not wait for the work on the last block.
        ready = self._reserved
        if ready is None or ready[0].size < staged.size or ready[0].dtype != staged.dtype:
            ready = reserve()
        (memory, free), self._reserved = ready, reserve()
        array = memory[: staged.size].reshape(staged.shape)
        self._stream.wait_event(free)
        array.set(staged, stream=self._stream)
        copied = self._stream.record()
        compute.wait_event(copied)
        return array, copied
