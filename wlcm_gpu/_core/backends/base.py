"""What the package needs of an array library beyond the array API standard."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, cast

import array_api_compat as compat
import numpy as np

from ..arrays import Array, DType, Host, Namespace
from ..csr import Csr
from ..errors import DeviceError, InputTypeError


class SparseMatrix(Protocol):
    """A library's own sparse matrix."""

    def __matmul__(self, other: Any, /) -> Array: ...


class Event(Protocol):
    """A point in a device's queue of work."""

    def synchronize(self) -> object: ...


class Link(ABC):
    """Pinned memory and a stream, to copy to a device while it computes."""

    @abstractmethod
    def pinned(self, n_bytes: int) -> Host:
        """Bytes that the device can read directly."""

    @abstractmethod
    def send(self, staged: Host) -> tuple[Array, Event]:
        """Start to copy from pinned memory. The event marks the end of the copy."""


class Backend:
    """The defaults, which suit a library that keeps strictly to the standard."""

    name: ClassVar[str] = ""
    extra: ClassVar[str] = ""  # of this package, which installs the library
    default_device: ClassVar[str] = "cpu"
    computes: ClassVar[bool] = True  # whether kernels can run on its arrays
    multiplies_by_transposes: ClassVar[bool] = True  # or else converts a sparse one every time

    def owns(self, value: object) -> bool:
        """Whether this is one of the library's dense arrays. Imports nothing."""
        return compat.is_array_api_obj(value)

    def namespace(self, array: Any) -> Namespace:
        """The standard's functions for this array."""
        return cast(Namespace, compat.array_namespace(array))

    def device_of(self, array: Any) -> object:
        """Where the array lies."""
        return compat.device(array)

    def dtype(self, xp: Namespace, name: str) -> DType:
        """The library's dtype of this name."""
        return DType(getattr(xp, name))

    def detached(self, array: Any) -> Array:
        """The array without what a fit must not carry along, such as gradients."""
        return array

    def to_host(self, array: Any) -> Host:
        """The array as NumPy, without a copy where it is already in host memory."""
        try:
            return np.from_dlpack(array, device="cpu")
        except (BufferError, TypeError, ValueError, RuntimeError):
            return np.asarray(array)

    def from_host(self, xp: Namespace, device: Any, array: Host) -> Array:
        """A contiguous, writable NumPy array on the device."""
        return xp.asarray(array, device=device)

    def take_rows(self, values: Array, indices: Array) -> Array:
        """Rows (B, m) of values (B or 1, n, J), as (B, m, J)."""
        xp, device = self.namespace(values), self.device_of(values)
        problems = xp.arange(values.shape[0], device=device)[:, None, None]
        return values[problems, indices[..., None], xp.arange(values.shape[2], device=device)]

    def joined(self, arrays: Sequence[Any]) -> Array:
        """All values of arrays of one dtype in one vector, which may share their memory."""
        xp = self.namespace(arrays[0])
        return xp.concat([xp.reshape(array, (-1,)) for array in arrays])

    def squared_lengths(self, values: Array) -> Array:
        """Along the last axis. On a GPU, `vecdot` would be a tiny matrix product for each row."""
        return self.namespace(values).sum(values * values, axis=-1)

    def log_gamma(self, values: Any) -> Array | None:
        """log Γ(x) by a function of the library's own, if it has one."""
        return None

    def largest(self, values: Array, count: int) -> Array:
        """The indices (B, count) of the largest values (B, n), in any order."""
        return self.namespace(values).argsort(-values, axis=-1, stable=True)[:, :count]

    # Devices

    def probe(self, device: str) -> Array:
        """A new array on the device of this name, or a `DeviceError`."""
        raise NotImplementedError

    def device_names(self) -> list[str]:
        """Of the devices that the library finds."""
        return []

    def device_kind(self, device: Any) -> str:
        """Such as "cpu" or "cuda"."""
        return "other"

    def device_label(self, device: Any) -> str:
        """As `device=` takes it."""
        return str(device)

    def hardware(self, device: Any) -> str:
        """The device's make."""
        return self.device_label(device)

    def has_float64(self, xp: Namespace, device: Any) -> bool:
        """Whether the device computes in float64."""
        try:
            return xp.empty(1, dtype=xp.float64, device=device).dtype == xp.float64
        except (TypeError, ValueError):
            return False

    def rounds_float32(self, device: Any) -> bool:
        """Whether a global switch such as TF32 has cut the precision of float32 products."""
        return False

    def deepest_product(self, device: Any) -> int | None:
        """The greatest inner size to give a matrix product, if a greater one may be wrong."""
        return None

    def free_bytes(self, device: Any) -> float:
        """Memory that the device can still give; infinite if it cannot tell. Waits for nothing."""
        try:
            return max(0, self._room(device))
        except Exception:  # only a hint: a device that is truly broken fails at its next use
            return math.inf

    def _room(self, device: Any) -> float:
        """What the driver has left and the allocator has in reserve, within any limit."""
        return math.inf

    def shield(self, device: Any) -> contextlib.AbstractContextManager[object]:
        """Compute on the device, whatever the caller's current one and global settings."""
        return contextlib.nullcontext()

    def is_out_of_memory(self, error: Exception) -> bool:
        """Whether the error says that a device is full."""
        return False

    def synchronize(self, device: Any) -> None:
        """Wait until the device has finished its queued work."""

    def link(self, device: Any) -> Link | None:
        """A way to overlap copies with work, if the device has one."""
        return None

    def unusable(self, device: str, error: object) -> DeviceError:
        """The error for a device that cannot be had."""
        cause = str(error).strip("=\n ").partition("\n")[0][:120].rstrip(".")
        return DeviceError(
            f"{self.name} cannot use device {device!r} ({cause}). Check the name, the driver and "
            f"that this build of {self.name} supports it, or leave device out to use the CPU."
        )

    # Sparse matrices, which are outside the standard

    def owns_sparse(self, value: object) -> bool:
        """Whether this is one of the library's sparse matrices. Imports nothing."""
        return False

    def sample_of(self, matrix: Any) -> object:
        """An array that lies where the matrix does; None for the host."""
        return None

    def check_sparse(self, device: Any) -> None:
        """Raise if the library's sparse products do not run on this device."""

    def as_csr(self, matrix: Any, wide: str) -> Csr:
        """Checked CSR arrays. Duplicates are summed in a copy, in the dtype `wide`."""
        raise NotImplementedError

    def sparse_matrix(self, csr: Csr) -> SparseMatrix:
        """The library's matrix over these arrays."""
        raise InputTypeError(
            "This array library has no sparse products. Leave out device= and library=."
        )

    def transposed(self, matrix: Any) -> SparseMatrix:
        """For products from the other side."""
        return matrix.T

    def greatest_by_item(self, csr: Csr) -> Array:
        """(J,): each item's greatest stored value; NaN if it has one, and -inf without any."""
        xp, device = self.namespace(csr.data), self.device_of(csr.data)
        nothing = xp.zeros(1, dtype=csr.data.dtype, device=device) - xp.inf
        if csr.data.shape[0] == 0:
            return xp.broadcast_to(nothing, (csr.n_items,))
        by_value = xp.argsort(csr.data, axis=0, stable=True)
        order = xp.take(by_value, xp.argsort(xp.take(csr.indices, by_value), axis=0, stable=True))
        items = xp.arange(csr.n_items + 1, dtype=csr.indices.dtype, device=device)
        starts = xp.searchsorted(xp.take(csr.indices, order), items, side="left")
        last = xp.take(xp.concat([nothing, xp.take(csr.data, order)]), starts[1:])
        return xp.where(starts[1:] > starts[:-1], last, nothing)

    def to_dense(self, matrix: Any) -> Array:
        """A sparse matrix, filled in."""
        return matrix.toarray()


class IndexingBackend(Backend):
    """A library with NumPy's indexing, which can copy whole rows."""

    def take_rows(self, values: Array, indices: Array) -> Array:
        if values.shape[0] == 1:
            return values[0, ...][indices]
        problems = self.namespace(values).arange(values.shape[0], device=self.device_of(values))
        return values[problems[:, None], indices]
