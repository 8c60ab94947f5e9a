"""What `top_svd` and `kmeans` return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.arrays import UserArray
from ..._core.place import to_host
from .base import Record, items_by_classes, long_table
from .info import FitInfo

if TYPE_CHECKING:
    import pandas as pd


class SVDResult(tuple[UserArray, UserArray, UserArray]):
    """The tuple (U, S, Vt), which also knows its `passes`, `converged`, `solver` and `kernel`."""

    passes: int
    converged: bool
    solver: str
    kernel: str

    U = property(lambda self: self[0], doc="(N, k)")
    S = property(lambda self: self[1], doc="(k,), falling")
    Vt = property(lambda self: self[2], doc="(k, J)")


SVDResult.__module__ = "wlcm_gpu"  # for pickles, which then name no private module


@dataclass(frozen=True, eq=False, repr=False)
class KMeansResult(Record, tag="KMeansResult"):
    """`labels` (N,), `centers` (K, J), `sizes` (K,), and `inertia`, the objective."""

    labels: UserArray
    centers: UserArray
    sizes: UserArray
    inertia: Any
    info: FitInfo
    items: tuple[str, ...] | None = None

    @property
    def headline(self) -> str:
        *batch, k, n_items = self.centers.shape
        problems = f"{batch[0]} problems of " if batch else ""
        return f"K-means: {problems}{self.labels.shape[-1]:,} points x {n_items:,}, {k} classes"

    @property
    def table(self) -> "pd.DataFrame":
        """The centres, with a row for each item and class."""
        return long_table(**items_by_classes(self.items, self.centers.mT), center=self.centers.mT)

    def _details(self) -> list[str]:
        sizes, inertia = to_host(self.sizes), np.asarray(self.inertia)
        return [f"sizes {sizes}", f"inertia {np.array2string(inertia, precision=6)}"]
