"""Where arrays live: a library and a device, and the traffic between there and the host."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from .arrays import Array, DType, Host, Namespace
from .backends import NUMPY, backend_named, backend_of, sparse_backend_of
from .backends.base import Backend
from .checks import compute_dtype, dtype_name
from .csr import Csr
from .errors import FullDeviceError, InputError


def is_array(value: object) -> bool:
    """Whether this is an array of an array API library."""
    return backend_of(value) is not None


def is_sparse(value: object) -> bool:
    """Whether this is a sparse matrix of any library."""
    return sparse_backend_of(value) is not None


def to_host(array: object) -> Host:
    """Anything as NumPy, without a copy where it is in host memory. A masked value becomes NaN."""
    if type(array) is np.ndarray:
        return array
    return (backend_of(array) or NUMPY).to_host(array)


def namespace(array: Array) -> Namespace:
    """The array API namespace of an array."""
    return Place.of(array).xp


def home_of(responses: object) -> "Place":
    """Where the results for some responses belong."""
    sparse = sparse_backend_of(responses)
    return Place.of(sparse.sample_of(responses) if sparse else responses)


def as_csr(matrix: Array) -> Csr:
    """Checked CSR arrays without duplicates. They are the matrix's own where it is already so."""
    if len(matrix.shape) != 2:
        raise InputError(f"A sparse matrix must be 2-D, but has shape {tuple(matrix.shape)}.")
    backend = sparse_backend_of(matrix) or NUMPY
    return backend.as_csr(matrix, compute_dtype(dtype_name(matrix.dtype)))


def dense_on_host(csr: Csr, absent: float) -> Host:
    """Sparse rows as (1, n, J) in float64, with this value where they have no entry."""
    dense, lengths = np.full(csr.shape, absent, np.float64), np.diff(to_host(csr.indptr))
    dense[0, np.repeat(np.arange(len(lengths)), lengths), to_host(csr.indices)] = to_host(csr.data)
    return dense


@dataclass(frozen=True)
class Place:
    """An array library and one of its devices."""

    xp: Namespace
    device: object

    @staticmethod
    def of(array: object) -> "Place":
        """The place of an array; the host for anything else."""
        backend = NUMPY if type(array) is np.ndarray else backend_of(array) or NUMPY
        if backend is NUMPY:
            return HOST
        return Place(backend.namespace(array), backend.device_of(array))

    def __reduce__(self) -> tuple[Callable[..., "Place"], tuple[object, ...]]:
        # Modules and some devices do not pickle, and Dask moves sources between workers.
        if self.backend.extra or self is HOST:
            return _by_label, (self.library, self.backend.device_label(self.device))
        return _by_device, (self.xp.__name__, self.device)

    def __str__(self) -> str:
        return f"{self.library} {self.backend.device_label(self.device)}"

    @functools.cached_property
    def library(self) -> str:
        """The library's import name."""
        return self.xp.__name__.removeprefix("array_api_compat.").partition(".")[0]

    @functools.cached_property
    def backend(self) -> Backend:
        """The library's quirks."""
        return backend_named(self.library)

    @functools.cached_property
    def kind(self) -> str:
        """The library and the kind of device, such as "torch cuda"."""
        return f"{self.library} {self.backend.device_kind(self.device)}"

    @functools.cached_property
    def on_host(self) -> bool:
        """Whether NumPy can view this place's arrays without a copy."""
        return self.backend.device_kind(self.device) == "cpu"

    @functools.cached_property
    def has_float64(self) -> bool:
        """Whether the device computes in float64."""
        return self.backend.has_float64(self.xp, self.device)

    @property
    def free_bytes(self) -> float:
        """Memory that the device can still give."""
        return self.backend.free_bytes(self.device)

    def dtype(self, name: str) -> DType:
        """The library's dtype of this name."""
        return self.backend.dtype(self.xp, name)

    def put(self, array: object, dtype: str | None = None) -> Array:
        """Bring an array here. A dtype is applied on the host, as the device may lack the old."""
        if self is HOST:
            return np.asarray(to_host(array), dtype=dtype)
        if dtype is None and Place.of(array) == self:
            return cast(Array, array)
        host = np.asarray(to_host(array), dtype=dtype)
        host = np.require(host, host.dtype.newbyteorder("="), ["C", "W"])
        with self.active():
            return self.backend.from_host(self.xp, self.device, host)

    def put_floats(self, arrays: Sequence[Host], dtype: str) -> list[Array]:
        """Bring small arrays here, with one transfer for all."""
        if self.on_host or len(arrays) < 2:
            return [self.put(array, dtype) for array in arrays]
        # Each starts at a multiple of 64 values, as a library's fast products expect.
        starts = np.cumsum([0, *(-(-array.size // 64) * 64 for array in arrays)]).tolist()
        joined = np.zeros(starts[-1], dtype)
        for start, array in zip(starts, arrays, strict=False):
            joined[start : start + array.size] = array.ravel()
        sent = self.put(joined)
        return [
            self.xp.reshape(sent[start : start + array.size], array.shape)
            for start, array in zip(starts, arrays, strict=False)
        ]

    def put_csr(self, csr: Csr) -> Csr:
        """Bring sparse rows here."""
        return Csr(self.put(csr.data), self.put(csr.indices), self.put(csr.indptr), csr.n_items)

    def fetch(self, arrays: Sequence[Array]) -> list[Host]:
        """Bring small arrays to the host, with one transfer if the device has float64."""
        if self.on_host or len(arrays) == 1:
            return [to_host(array) for array in arrays]
        xp, fetched, sent = self.xp, {}, list(arrays)
        names = [dtype_name(array.dtype).replace("bfloat16", "float32") for array in arrays]
        if self.has_float64 and len(set(names)) > 1:  # it holds any index, and any answer
            sent = [xp.astype(array, xp.float64, copy=False) for array in arrays]
        for dtype in {array.dtype for array in sent}:
            group = [i for i, array in enumerate(sent) if array.dtype == dtype]
            flat = to_host(self.backend.joined([sent[i] for i in group]))
            ends = np.cumsum([math.prod(arrays[i].shape) for i in group])
            for i, piece in zip(group, np.split(flat, ends[:-1]), strict=True):
                fetched[i] = piece.reshape(tuple(arrays[i].shape)).astype(names[i])
        return [fetched[i] for i in range(len(arrays))]

    def active(self) -> contextlib.AbstractContextManager[object]:
        """Compute here, shielded from the caller's autograd, autocast and current device.

        Overflow and NaN pass in silence: they are caught in the sums, which can name the cell.
        """
        return np.errstate(all="ignore") if self is HOST else self._shielded()

    @contextlib.contextmanager
    def _shielded(self) -> Iterator[None]:
        with np.errstate(all="ignore"), self.backend.shield(self.device):
            try:
                yield
            except Exception as error:
                if not self.backend.is_out_of_memory(error):
                    raise
                raise FullDeviceError(
                    f"{self} ran out of memory. Free some of it, or raise any limit that was set "
                    "on its allocator."
                ) from error

    def synchronize(self) -> None:
        """Wait until the device has finished its queued work."""
        self.backend.synchronize(self.device)


def _by_label(library: str, device: str) -> Place:
    return Place.of(backend_named(library).probe(device))


def _by_device(module: str, device: object) -> Place:
    return Place(cast(Namespace, importlib.import_module(module)), device)


HOST = Place(cast(Namespace, np), "cpu")
