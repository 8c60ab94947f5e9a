"""A loader's sparse blocks whose absent entries are gaps. They are never made dense."""

import zlib
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from .._core.arrays import Host
from .._core.checks import compute_dtype
from .._core.csr import Csr, stack_csr
from .._core.errors import warn
from .._core.place import Place, is_sparse, to_host
from .blocks import Blocks, BlockStorage, Census, LoaderStorage
from .sparse import SparseStorage, checked_answers


def open_blocks(
    source: Blocks, target: Place | None, absent: str | None, allows_gaps: bool
) -> LoaderStorage:
    """Where an absent entry is a zero, sparse blocks are made dense one at a time."""
    census = Census.of(source)
    if absent == "missing":
        source.check_entries_are_answers()
    if census.has_sparse and absent == "missing":
        return SparseBlockStorage(source, census, target)
    if census.has_sparse and absent is None and allows_gaps:
        warn(
            "The loader's blocks are sparse, and their absent entries were taken as answers of 0. "
            "Pass absent='missing' if they are no answers, or absent='zero' if they are."
        )
    return BlockStorage(source, census, target)


class SparseBlockStorage(LoaderStorage):
    """The blocks are joined on the host. Of a dense one among them, all but the NaN are stored."""

    is_sparse = True

    def __init__(self, source: Blocks, census: Census, target: Place | None) -> None:
        super().__init__(source, census._replace(dtype=compute_dtype(census.dtype)), target)
        self.place.backend.check_sparse(self.place.device)
        self._n_stored = census.n_stored

    @property
    def n_stored(self) -> int:
        return self._n_stored

    @property
    def values_per_row(self) -> int:
        return 1 + self._n_stored // self.n_rows

    def slices(self, height: int) -> Iterator[Csr]:
        for csr in self._checked():
            yield from SparseStorage(csr, self.place).slices(height)

    def read(self, start: int, stop: int) -> Csr:
        return self.take(np.arange(start, stop)[None]).csr

    def take(self, indices: Host) -> SparseStorage:
        wanted, positions = np.unique(indices, return_inverse=True)
        pieces, start = [], 0
        for csr in self._checked():
            first, last = np.searchsorted(wanted, [start, start + csr.shape[1]])
            pieces.append(SparseStorage(csr).take(wanted[None, first:last] - start).csr)
            start += csr.shape[1]
        return SparseStorage(stack_csr(pieces), self.place).take(positions.reshape(indices.shape))

    def _checked(self) -> Iterator[Csr]:
        """One pass, which ends with an error unless it gave the rows of the first."""
        n_rows, marks = 0, [0, 0, 0]  # running ones, which do not depend on the blocks' heights
        for csr in self._joined():
            n_rows += csr.shape[1]
            if n_rows > self.n_rows:
                break
            arrays = csr.data, csr.indices, np.diff(to_host(csr.indptr))
            marks = [zlib.crc32(to_host(a).data, m) for a, m in zip(arrays, marks, strict=True)]
            yield csr
        self._check_pass(n_rows, np.array(marks).tobytes())

    def _joined(self) -> Iterator[Csr]:
        held, n_held = [], 0
        for block in self._source.as_stored():
            held.append(self._answers_in(block))
            n_held += held[-1].data.shape[0] + block.shape[0]
            if n_held >= self.joined_values:
                yield stack_csr(held)
                held, n_held = [], 0
        if held:
            yield stack_csr(held)

    def _answers_in(self, block: Any) -> Csr:
        """A copy, since a loader may refill one buffer."""
        if is_sparse(block):
            data, columns, indptr = map(to_host, checked_answers(block)[:3])
        else:
            values = to_host(block)
            is_answer = ~np.isnan(values)
            data, columns = values[is_answer], is_answer.nonzero()[1]
            indptr = np.concatenate([[0], np.cumsum(is_answer.sum(axis=1))])
        stored = slice(int(indptr[-1]))
        arrays = data[stored].astype(self.dtype), columns[stored].copy(), indptr.copy()
        return Csr(*cast(tuple[Any, Any, Any], arrays), self.n_items)
