"""Sparse rows as three plain arrays, and the checks that make them safe to index by."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, Host
from .errors import InputError
from .threads import in_parallel, thread_limit

_WORTH_A_THREAD = 2**20  # indices


class Transposition:
    """Room for the transpose of a matrix's structure, so that it is made only once."""

    found: "Csr | None" = None  # its data are the entries' positions in the matrix


class Csr(NamedTuple):
    """Sparse rows, as three arrays of one library. Within each row, the columns strictly rise."""

    data: Array
    indices: Array
    indptr: Array  # starts at 0
    n_items: int
    kept: "Transposition | None" = None  # shared by all matrices with these very indices

    @property
    def shape(self) -> tuple[int, int, int]:
        """(1, n, J), as for a dense block."""
        return 1, self.indptr.shape[0] - 1, self.n_items


def stack_csr(pieces: Sequence[Csr]) -> Csr:
    """The rows of several host matrices, one below the other."""
    lengths = np.concatenate([[0], *(np.diff(np.asarray(piece.indptr)) for piece in pieces)])
    data = np.concatenate([np.asarray(piece.data) for piece in pieces])
    columns = np.concatenate([np.asarray(piece.indices) for piece in pieces], dtype=np.int64)
    return Csr(data, columns, np.cumsum(lengths), pieces[0].n_items)


def check_compressed(
    indptr: Host, indices: Any, n_values: int, shape: tuple[int, int], by_rows: bool
) -> None:
    """The libraries and the kernels trust the indices, so a wrong one would corrupt memory."""
    n_lines, length = shape if by_rows else shape[::-1]
    rising = len(indptr) == n_lines + 1 and indptr[0] == 0 and (indptr[1:] >= indptr[:-1]).all()
    if not (rising and indptr[-1] <= min(n_values, len(indices))):
        raise InputError(
            f"The sparse matrix's index pointer is damaged: it must rise from 0 to its "
            f"{n_values:,} entries in {n_lines + 1:,} steps. If it counts from 1, subtract 1."
        )
    check_indices(indices[: int(indptr[-1])], length, "column" if by_rows else "row")


def check_indices(indices: Any, size: int, axis: str) -> None:
    """Raise unless they lie from 0 to `size` - 1."""
    if not len(indices) or _surely_below(indices, size):
        return
    low, high = int(indices.min()), int(indices.max())
    if low < 0 or high >= size:
        raise InputError(
            f"The sparse matrix's {axis} indices run from {low} to {high}, but must lie in 0 to "
            f"{size - 1}. If they count from 1, as R's and MATLAB's do, subtract 1."
        )


def _surely_below(indices: Any, size: int) -> bool:
    """In one read, where that is possible: seen as unsigned, a negative index is huge."""
    if not isinstance(indices, np.ndarray) or indices.dtype not in (np.int32, np.int64):
        return False
    parts = min(thread_limit(), 1 + len(indices) // _WORTH_A_THREAD)
    shares = np.array_split(indices.view(f"u{indices.itemsize}"), parts)
    greatest = int(max(in_parallel([share.max for share in shares])))
    return greatest < size and greatest <= np.iinfo(indices.dtype).max
