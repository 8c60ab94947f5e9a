"""The first rows of a stream of batches, which are kept on the host until they are searched."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.csr import Csr
from ..._core.place import HOST, as_csr, dense_on_host, to_host
from ..._core.rows import Rows
from ..job import Absent, Options


class FirstRows(NamedTuple):
    """Batches that are all sparse in the same sense stay so. Any others are dense."""

    matrix: Any  # (n, J): in NumPy, or SciPy's CSR
    weights: Host  # (n,)
    absent: Absent = "zero"

    @staticmethod
    def of(rows: Rows, dtype: str) -> "FirstRows":
        """A copy of those of these rows that have weight, on every rank."""
        own = rows.take(np.arange(rows.n_rows)[None])
        weights = np.ones(rows.n_rows) if own.weights is None else own.weights.on_host()[0, :, 0]
        if isinstance(csr := own.storage.collect(), Csr):
            matrix = _sparse(to_host(csr.data).astype(dtype), csr.indices, csr.indptr, rows.n_items)
        else:
            matrix = own.on_host()[0].astype(dtype)
        kept = np.flatnonzero(weights)
        absent: Absent = "missing" if rows.absent_is_gap else "zero"
        return FirstRows(matrix[kept], weights[kept].astype(float), absent)

    @property
    def extent(self) -> tuple[int, int]:
        """The number of rows, and that of stored values."""
        return len(self.weights), self.matrix.size

    @property
    def options(self) -> Options:
        """With which a fit takes them."""
        weights = None if (self.weights == 1).all() else self.weights
        return Options(sample_weight=weights, nan_policy="omit", absent=self.absent)

    def followed_by(self, later: "FirstRows") -> "FirstRows":
        """The rows of both."""
        import scipy.sparse

        weights = np.concatenate([self.weights, later.weights])
        if self._is_sparse and later._is_sparse and self.absent == later.absent:
            matrix = scipy.sparse.vstack([self.matrix, later.matrix], format="csr")
            return FirstRows(matrix, weights, self.absent)
        return FirstRows(np.concatenate([self._dense(), later._dense()]), weights)

    @property
    def _is_sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    def _dense(self) -> Host:
        if not self._is_sparse:
            return self.matrix
        absent = np.nan if self.absent == "missing" else 0
        return dense_on_host(as_csr(self.matrix), absent)[0].astype(self.matrix.dtype)

    def to_arrays(self) -> dict[str, Host]:
        """The stored form."""
        if not self._is_sparse:
            return {"values": self.matrix, "weights": self.weights}
        return {
            "values": self.matrix.data,
            "weights": self.weights,
            "indices": self.matrix.indices,
            "indptr": self.matrix.indptr,
            "absent_is_gap": np.array(self.absent == "missing"),
        }

    @staticmethod
    def from_arrays(arrays: Mapping[str, Host], n_items: int) -> "FirstRows":
        """The rows that `to_arrays` stored."""
        if "indices" not in arrays:
            return FirstRows(arrays["values"], arrays["weights"])
        matrix = _sparse(arrays["values"], arrays["indices"], arrays["indptr"], n_items)
        absent: Absent = "missing" if arrays["absent_is_gap"] else "zero"
        return FirstRows(matrix, arrays["weights"], absent)


def _sparse(values: Host, indices: object, indptr: object, n_items: int) -> Any:
    columns, starts = np.array(to_host(indices)), np.array(to_host(indptr))
    return HOST.backend.sparse_matrix(Csr(values, columns, starts, n_items))
