"""NumPy, with SciPy for sparse matrices."""

import sys
from typing import Any, cast

import numpy as np

from ..arrays import Array, DType, Host, Namespace
from ..checks import compute_dtype
from ..csr import Csr, check_compressed, check_indices
from ..errors import DeviceError
from .base import IndexingBackend, SparseMatrix


class NumpyBackend(IndexingBackend):
    name = "numpy"

    def owns(self, value: object) -> bool:
        return isinstance(value, np.ndarray | np.generic)

    def namespace(self, array: Any) -> Namespace:
        return cast(Namespace, np)  # it conforms by itself, and is quicker unwrapped

    def device_of(self, array: Any) -> object:
        return "cpu"

    def dtype(self, xp: Namespace, name: str) -> DType:
        return DType(np.dtype(name))

    def detached(self, array: Any) -> Array:
        return np.asarray(array) if isinstance(array, np.matrix) else array

    def to_host(self, array: Any) -> Host:
        if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
            return np.ma.filled(array.astype(compute_dtype(array.dtype.name)), np.nan)
        return np.asarray(array)

    def take_rows(self, values: Any, indices: Any) -> Array:
        # `take` is quicker than indexing, but first copies an array that is not contiguous.
        if len(values) == 1 and values.flags.c_contiguous:
            return np.take(values[0], indices, axis=0)
        return super().take_rows(values, indices)

    def squared_lengths(self, values: Any) -> Array:
        return np.vecdot(values, values)

    def largest(self, values: Any, count: int) -> Array:
        return np.argpartition(-values, count - 1, axis=-1)[:, :count]

    def probe(self, device: str) -> Array:
        if device != "cpu":
            raise DeviceError(f"NumPy cannot use {device!r}; pass library='torch' or 'cupy'.")
        return np.empty(1)

    def device_names(self) -> list[str]:
        return ["cpu"]

    def device_kind(self, device: Any) -> str:
        return "cpu"

    def has_float64(self, xp: Namespace, device: Any) -> bool:
        return True

    def owns_sparse(self, value: object) -> bool:
        if type(value).__module__.partition(".")[0] == "sparse":  # pydata/sparse, in Dask chunks
            return True
        return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)

    def as_csr(self, matrix: Any, wide: str) -> Csr:
        if hasattr(matrix, "to_scipy_sparse"):
            matrix = matrix.tocoo().tocsr() if matrix.format == "dok" else matrix.to_scipy_sparse()
        if matrix.format == "coo":
            check_indices(matrix.row, matrix.shape[0], "row")
            check_indices(matrix.col, matrix.shape[1], "column")
        elif matrix.format in ("csr", "csc", "bsr"):
            height, width = getattr(matrix, "blocksize", (1, 1))
            shape = matrix.shape[0] // height, matrix.shape[1] // width
            indptr, by_rows = self.to_host(matrix.indptr), matrix.format != "csc"
            check_compressed(indptr, matrix.indices, len(matrix.data), shape, by_rows)
        if matrix.format != "csr" or not matrix.has_canonical_format:
            # Summing duplicates could wrap a narrow integer around, so widen the copy first.
            matrix = matrix.copy()
            if matrix.format in ("coo", "csr", "csc", "bsr"):
                matrix.data = matrix.data.astype(wide, copy=False)
            matrix = matrix.tocsr()
            matrix.sum_duplicates()
        return Csr(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    def greatest_by_item(self, csr: Csr) -> Array:
        data = np.asarray(csr.data)
        greatest = np.full(csr.n_items, -np.inf, data.dtype)
        np.maximum.at(greatest, np.asarray(csr.indices), data)
        return greatest

    def sparse_matrix(self, csr: Csr) -> SparseMatrix:
        import scipy.sparse

        return scipy.sparse.csr_array((csr.data, csr.indices, csr.indptr), shape=csr.shape[1:])
