"""The mean row of each class, or of all rows, in one pass."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._kernels import classes, recoding


class ClassMeans(NamedTuple):
    """In the frame's units."""

    means: Host  # (B, K, J), NaN where nothing was observed
    sizes: Host  # (B, K)


def class_means(rows: Rows, labels: Rows, k: int) -> ClassMeans:
    """For labels (B, N, 1), or probabilities (B, N, K)."""
    sums = rows.scan(classes.class_sums, labels.blockwise, k, width=k)
    return ClassMeans(np.where(sums.answers > 0, sums.totals / sums.answers, np.nan), sums.sizes)


def mean_row(rows: Rows) -> Host:
    """(B, 1, J), in the frame's units; 0 for an item without any answer."""
    sums = rows.scan(classes.item_sums)
    return sums.totals / np.maximum(sums.answers, 1e-300)


def less_row(rows: Rows, row: Host) -> Rows:
    """A view of the answers less this row (B, 1, J), with 0 in the gaps."""
    return rows.view(recoding.standardised, row, np.ones_like(row))
