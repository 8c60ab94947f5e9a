"""The mean row of each class, in one pass."""

import numpy as np

from .._core.place import Host
from .._kernels import portable
from .._rows.base import Rows


def class_means(rows: Rows, labels: Rows, k: int) -> tuple[Host, Host]:
    """Means (B, K, J) in the frame's units, NaN where nothing was observed; and sizes (B, K)."""
    totals, sizes, counts = rows.scan(portable.class_sums, labels, k, width=k).sums
    return np.where(counts > 0, totals / counts, np.nan), sizes
