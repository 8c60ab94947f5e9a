"""Number classes by falling size, or after those of another fit."""

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._kernels import labels as label_kernels


def size_order(labels: Rows, sizes: Host) -> Host:
    """The classes (B, K) by falling size; ties go by first member."""
    first = np.zeros_like(sizes)
    if (np.diff(np.sort(sizes, axis=1), axis=1) == 0).any():
        k = sizes.shape[1]
        of_blocks = labels.scan(label_kernels.first_members, k, width=k).indices
        first = np.where(of_blocks < 0, np.inf, of_blocks).min(axis=1)
    return np.lexsort((first, -sizes), axis=1)


def renumbered(labels: Rows, order: Host) -> Rows:
    """Labels in which the class order[i] has become i."""
    if (order == np.arange(order.shape[1])).all():
        return labels
    return relabelled(labels, order.argsort(axis=1))


def relabelled(labels: Rows, numbers: Host) -> Rows:
    """Labels in which the class i has become numbers[i]. The label -1 stays."""
    table = np.pad(numbers, ((0, 0), (0, 1)), constant_values=-1)
    return labels.scan(label_kernels.renumber, table).rows


def alignment(thetas: Host, reference: Host) -> Host:
    """(B, K): which class of each Θ' (B, K, J) matches each class of the reference (K, J)."""
    centre, unit = reference.mean(axis=0), np.abs(reference).max()
    likeness = (reference - centre) / unit @ np.nan_to_num((thetas - centre) / unit).mT
    return matching(likeness)


def matching(likeness: Host) -> Host:
    """(B, K): the column for each row of the tables (B, K, K) that gives the greatest sum."""
    from scipy.optimize import linear_sum_assignment

    return np.array([linear_sum_assignment(table, maximize=True)[1] for table in likeness])
