"""What a kernel is given: a block of rows, and the units in which to see them.

Every array has a leading axis of B separate problems. Values that B problems share, as the
resamples of a bootstrap do, have a leading axis of 1.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import numpy as np

from .arrays import Array, DType, Host, Namespace, Shape
from .csr import Csr
from .place import Place


class Frame(NamedTuple):
    """The units in which kernels see the responses: X = R * scale - shift, in `dtype`."""

    dtype: str
    scale: Host | None = None  # (B, 1, 1) powers of two, so that scaling is exact
    shift: Host | None = None  # (B, 1, J)
    gaps: bool = False  # whether NaN or an absent entry is no answer, which kernels then see as 0

    @property
    def eps(self) -> float:
        """The relative rounding error of one operation."""
        return float(np.finfo(self.dtype).eps)

    @property
    def is_plain(self) -> bool:
        """Whether X is R itself."""
        return self.scale is None and self.shift is None and not self.gaps

    def encode(self, responses: Host) -> Host:
        """Rows (B, m, J) in these units. A NaN becomes 0."""
        points = responses if self.scale is None else responses * self.scale
        return np.nan_to_num(points if self.shift is None else points - self.shift)

    def decode(self, points: Host) -> Host:
        """Rows (B, m, J) in these units, as responses."""
        return self.unscale(points if self.shift is None else points + self.shift)

    def unscale(self, lengths: Host) -> Host:
        """Lengths (B, ...) in the responses' units."""
        if self.scale is None:
            return lengths
        return lengths / self.scale.reshape(-1, *[1] * (lengths.ndim - 1))


class Values(Protocol):
    """A block's cells (B, n, J): an array, a `Csr`, or an operand that a view has made."""

    @property
    def shape(self) -> Shape: ...


class Block(NamedTuple):
    """Consecutive rows, in their stored dtype. All arrays, the frame's too, are at `place`."""

    values: Values
    weights: Array | None  # (B, n)
    start: int  # the first row's index in the whole matrix
    frame: Frame
    place: Place
    opener: "Callable[[Block, Csr], Values] | None" = None  # see `twins.open_entries`

    @property
    def array(self) -> Array:
        """The values, for a kernel that takes only dense rows."""
        return cast(Array, self.values)

    @property
    def xp(self) -> Namespace:
        """The functions to compute with."""
        return self.place.xp

    @property
    def dtype(self) -> DType:
        """The float dtype to compute in."""
        return self.place.dtype(self.frame.dtype)

    def arange(self, stop: int, dtype: object = None) -> Array:
        """0, 1, ..., on the block's device."""
        return self.xp.arange(stop, dtype=dtype, device=self.place.device)

    def zeros(self, *shape: int) -> Array:
        """Of the dtype to compute in."""
        return self.xp.zeros(shape, dtype=self.dtype, device=self.place.device)

    def real(self, values: Array) -> Array:
        """The values in the dtype to compute in."""
        return self.xp.astype(values, self.dtype, copy=False)

    def showing(self, values: Values) -> "Block":
        """The same rows as other values, which are already widened and have no gaps."""
        return self._replace(values=values, frame=Frame(self.frame.dtype))
