"""An open job, which hands results back in the form that the responses came in."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..._core.arrays import Array, Host, UserArray
from ..._core.backends import DASK
from ..._core.errors import InputError
from ..._core.place import Place
from ..._core.rows import Rows
from .options import Absent, NanPolicy

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class Job(Generic[Settings]):
    """Opened responses, and where their results belong."""

    rows: Rows
    rng: np.random.Generator
    settings: Settings  # the function's own arguments, checked
    batched: bool
    home: Place
    dtype: str
    items: tuple[str, ...] | None
    nan_policy: NanPolicy
    absent: Absent | None  # None if the caller has not said
    sampling_weights: bool | None  # None if the caller has not said

    def small(self, values: Host, dtype: str | None = None) -> UserArray:
        """A host result (B, ...) in the responses' library, without B unless they had it."""
        return self.home.put(values if self.batched else values[0], dtype or self.dtype)

    def per_row(self, source: Rows, dtype: str | None = None) -> UserArray:
        """A source (B, N, width) as an array in the responses' library, with B if they had it."""
        return self._at_home(source.collect(), dtype)

    def column(self, source: Rows, dtype: str | None = None) -> UserArray:
        """A source (B, N, 1) as `per_row` gives it, but without its last axis."""
        return self._at_home(source.collect()[..., 0], dtype)

    def labels(self, source: Rows) -> UserArray:
        """Labels (N,) or (B, N)."""
        return self.column(source, "int64")

    def sizes(self, sizes: Host) -> UserArray:
        """Class sizes: counts, or sums of weights."""
        if self.rows.weights is None:
            return self.small(np.rint(sizes), "int64")
        return self.small(sizes, "float64" if self.home.has_float64 else "float32")

    def answered(self, answers: Host, sizes: Host) -> UserArray | None:
        """Each class's weight (B, K, J) on each item, as shares (J, K); None without gaps."""
        if not self.rows.frame.gaps:
            return None
        return self.small(np.minimum(answers / np.maximum(sizes, 1e-300)[..., None], 1).mT)

    def number(self, values: Host) -> float | Host:
        """A float, or a NumPy array (B,) for a batch."""
        return values if self.batched else float(values[0])

    def refuse_batch(self, what: str) -> None:
        """For functions that take one problem."""
        if self.batched:
            raise InputError(f"{what} takes one matrix, not a batch. Call it on each problem.")

    def _at_home(self, array: Array, dtype: str | None) -> UserArray:
        array, dtype = array if self.batched else array[0, ...], dtype or self.dtype
        if DASK.owns(array):  # it stays one
            return Place.of(array).xp.astype(array, dtype)
        with self.home.active():
            return self.home.xp.astype(self.home.put(array), self.home.dtype(dtype), copy=False)
