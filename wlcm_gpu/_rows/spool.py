"""The blocks of a loader that can be read only once, kept in a temporary file."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.checks import compute_dtype
from .._core.csr import Csr
from .._core.errors import InputError
from .._core.place import HOST, as_csr, is_sparse, to_host
from .sparse import check_entries_are_answers

_ALIGNMENT = 16  # bytes, so that an array of any dtype can be viewed where it lies


class _Extent(NamedTuple):
    """Where a flat array lies in the file."""

    start: int
    stop: int
    dtype: np.dtype[Any]


class Spool:
    """Sparse blocks stay sparse, since only a fit says what their absent entries mean.

    All come back on the host, in the narrowest dtype that holds them all: pandas turns to floats
    at its first gap.
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        """From at least one block (n, J) that has rows."""
        self._runs: list[list[_Extent]] = []  # each has dense rows, or the three arrays of CSR
        self.why_no_answers: str | None = None  # if the sparse entries cannot be taken as answers
        with tempfile.TemporaryFile() as file:
            for block in blocks:
                self._n_items = block.shape[1]
                (self._add_sparse if is_sparse(block) else self._add_dense)(block, file)
            file.flush()
            self._bytes = np.memmap(file, np.uint8, "r")
        self._dtype = np.result_type(*{run[0].dtype for run in self._runs})

    def _add_dense(self, block: Any, file: IO[bytes]) -> None:
        values, last = to_host(block), self._runs[-1] if self._runs else []
        if len(last) == 1 and last[0].dtype == values.dtype:
            file.write(values.tobytes())
            last[0] = last[0]._replace(stop=file.tell())
        else:
            self._runs.append([_written(values, file)])

    def _add_sparse(self, block: Any, file: IO[bytes]) -> None:
        csr = HOST.put_csr(as_csr(block))
        try:
            check_entries_are_answers(block, int(to_host(csr.indptr)[-1]))
        except InputError as error:
            self.why_no_answers = self.why_no_answers or str(error)
        self._runs.append([_written(to_host(array), file) for array in csr[:3]])

    def blocks(self, n_values: int) -> Iterator[Any]:
        """The rows in their order. A dense block has about so many values."""
        height = max(1, n_values // self._n_items)
        for run in self._runs:
            values, *structure = (np.asarray(self._bytes[a:b]).view(dtype) for a, b, dtype in run)
            if structure:  # SciPy has no float16
                data: Any = values.astype(compute_dtype(self._dtype.name), copy=False)
                yield HOST.backend.sparse_matrix(
                    Csr(data, structure[0], structure[1], self._n_items)
                )
                continue
            rows = values.reshape(-1, self._n_items)
            for start in range(0, len(rows), height):
                yield rows[start : start + height].astype(self._dtype, copy=False)


def _written(array: Host, file: IO[bytes]) -> _Extent:
    file.write(bytes(-file.tell() % _ALIGNMENT))
    start = file.tell()
    file.write(array.tobytes())
    return _Extent(start, file.tell(), array.dtype)
