"""What row sources and kernels agree on: a block of rows goes in, a partial result comes out.

Every array has a leading axis of B separate problems. Values that B problems share, as the
resamples of a bootstrap do, have a leading axis of 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .place import Array, Place


class Frame(NamedTuple):
    """The units in which kernels see the responses: X = R * scale - shift, in `dtype`."""

    dtype: str
    scale: Array | None = None  # (B, 1, 1) powers of two, so that scaling is exact
    shift: Array | None = None  # (B, 1, J)
    gaps: bool = False  # whether NaN marks a missing answer, which kernels then see as 0


class Csr(NamedTuple):
    """Sparse rows without duplicate entries, as three arrays of one library."""

    data: Array
    indices: Array
    indptr: Array  # starts at 0
    n_items: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """(1, n, J), as for a dense block."""
        return 1, self.indptr.shape[0] - 1, self.n_items


class Block(NamedTuple):
    """Consecutive rows, in their stored dtype."""

    values: Array  # (B, n, J), or Csr
    weights: Array | None  # (B, n)
    start: int  # the first row's index in the whole matrix
    frame: Frame
    place: Place

    @property
    def dtype(self) -> Any:
        """The float dtype to compute in."""
        return self.place.dtype(self.frame.dtype)


class Partial(NamedTuple):
    """A kernel's result for one block, by the way in which blocks combine."""

    sums: tuple[Array, ...] = ()  # added up in float64, and brought to the host
    rows: Array | None = None  # (B, n, width): stacked, and left where the rows live
    picks: tuple[Array, ...] = ()  # (B, few, ...): joined along axis 1, and brought to the host


Kernel: TypeAlias = Callable[..., Partial]
_K = TypeVar("_K", bound=Kernel)


class Kernels(NamedTuple):
    """The hot kernels: the portable ones, or their fused twins."""

    name: str
    project: Kernel
    gram: Kernel
    gram_product: Kernel
    assign_sum: Kernel
    expect: Kernel
    greedy_seeds: Callable[..., Array]
    compacted: Any = None  # from a dense block to (Csr, its kernels), or None if that is no gain
    derived: Any = None  # the kernels for rows made from these, such as U, if they differ


def fused(kernel: _K) -> _K:
    """Mark a kernel that widens nothing in memory, so that sources hand it large blocks."""
    kernel.fused = True  # type: ignore[attr-defined]
    return kernel
