"""The paper's six measures of a fit. Each takes (truth, estimate), from any array library.

Labels may be any integers or strings, and the two sides may differ in their number of classes:
the side with fewer is padded with empty ones. Matching is exact, and polynomial in K.
"""

from typing import Any

import numpy as np

from ._core.arrays import Host
from ._core.errors import InputError
from ._core.place import to_host
from ._core.uncompiled import not_compiled

__all__ = [
    "ari",
    "clustering_error",
    "hamming_error",
    "nmi",
    "relative_l1_error",
    "relative_l2_error",
]


@not_compiled
def clustering_error(truth: Any, estimate: Any) -> float:
    """The worst true class's symmetric difference with its match, over its size; at best 0.

    The matching is the one that makes this worst case least. A true class without a match has
    the error 1.

    Parameters
    ----------
    truth, estimate : arrays of shape (N,)
        The labels of the same subjects.

    Returns
    -------
    float
        From 0.

    Examples
    --------
    >>> round(wg.metrics.clustering_error([0, 0, 1, 1], [1, 1, 1, 0]), 3)
    0.5
    """
    table = _confusion(truth, estimate)
    table = np.pad(table, ((0, 0), (0, max(0, table.shape[0] - table.shape[1]))))
    sizes = table.sum(axis=1, keepdims=True)
    errors = (sizes + table.sum(axis=0) - 2 * table) / sizes
    candidates = np.unique(errors)
    low, high = 0, len(candidates) - 1
    while low < high:  # the least threshold under which every true class finds a match
        middle = (low + high) // 2
        feasible = _least_sum(errors > candidates[middle]) == 0
        low, high = (low, middle) if feasible else (middle + 1, high)
    return float(candidates[low])


@not_compiled
def hamming_error(truth: Any, estimate: Any) -> float:
    """The share of subjects in the wrong class under the best matching; at best 0.

    Parameters
    ----------
    truth, estimate : arrays of shape (N,)
        The labels of the same subjects.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> round(wg.metrics.hamming_error([0, 0, 1, 1], [1, 1, 1, 0]), 3)
    0.25
    """
    table = _confusion(truth, estimate)
    return float((table.sum() + _least_sum(-table)) / table.sum())


@not_compiled
def nmi(truth: Any, estimate: Any) -> float:
    """Mutual information over the mean of the two entropies; at best 1.

    Parameters
    ----------
    truth, estimate : arrays of shape (N,)
        The labels of the same subjects.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> round(wg.metrics.nmi([0, 0, 1, 1], [1, 1, 1, 0]), 3)
    0.344
    """
    table = _confusion(truth, estimate)

    def entropy(counts: Host) -> float:
        shares = np.sort(counts[counts > 0]) / table.sum()
        return float(-shares @ np.log(shares))

    both = entropy(table.sum(axis=0)) + entropy(table.sum(axis=1))
    return 1.0 if table.size == 1 else min(1.0, max(0.0, 2 * (both - entropy(table)) / both))


@not_compiled
def ari(truth: Any, estimate: Any) -> float:
    """The adjusted Rand index: 0 by chance, at best 1.

    Parameters
    ----------
    truth, estimate : arrays of shape (N,)
        The labels of the same subjects.

    Returns
    -------
    float
        At most 1.

    Examples
    --------
    >>> round(wg.metrics.ari([0, 0, 1, 1], [1, 1, 1, 0]), 3)
    0.0
    """
    table = _confusion(truth, estimate)

    def pairs(counts: Host) -> int:
        return sum(n * (n - 1) // 2 for n in counts[counts > 1].tolist())  # exact, however large

    rows, columns, total = (
        pairs(table.sum(axis=1)),
        pairs(table.sum(axis=0)),
        pairs(table.sum()[None]),
    )
    room = (rows + columns) * total - 2 * rows * columns
    return 2 * (pairs(table) * total - rows * columns) / room if room else 1.0


@not_compiled
def relative_l1_error(truth: Any, estimate: Any) -> float:
    """The sum of |Θ̂ - Θ| over that of |Θ|, for (J, K) matrices with their columns best matched.

    Parameters
    ----------
    truth, estimate : arrays of shape (J, K)
        The item parameters, with their classes in any order.

    Returns
    -------
    float
        From 0.

    Examples
    --------
    >>> round(wg.metrics.relative_l1_error([[3, 4]], [[5, 3]]), 3)
    0.143
    """
    return _relative_error(truth, estimate, 1)


@not_compiled
def relative_l2_error(truth: Any, estimate: Any) -> float:
    """The Frobenius norm of Θ̂ - Θ over that of Θ, with their columns best matched.

    Parameters
    ----------
    truth, estimate : arrays of shape (J, K)
        The item parameters, with their classes in any order.

    Returns
    -------
    float
        From 0.

    Examples
    --------
    >>> round(wg.metrics.relative_l2_error([[3, 4]], [[5, 3]]), 3)
    0.2
    """
    return _relative_error(truth, estimate, 2)


def _least_sum(costs: Host) -> float:
    from scipy.optimize import linear_sum_assignment

    return float(costs[linear_sum_assignment(costs)].sum())


def _confusion(truth: Any, estimate: Any) -> Host:
    sides = [to_host(truth), to_host(estimate)]
    if sides[0].ndim != 1 or sides[0].shape != sides[1].shape or not sides[0].size:
        raise InputError(
            f"The labels have shapes {sides[0].shape} and {sides[1].shape}; pass two 1-D arrays "
            "of the same length, with one label for each subject."
        )
    if any((side != side).any() for side in sides):
        raise InputError("The labels hold NaN; drop those subjects from both sides.")
    rows, columns = (
        np.unique(side.astype(str) if side.dtype == object else side, return_inverse=True)[1]
        for side in sides
    )
    shape = rows.max() + 1, columns.max() + 1
    return np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape)


def _relative_error(truth: Any, estimate: Any, power: int) -> float:
    true, found = (to_host(side).astype(np.float64) for side in (truth, estimate))
    if true.ndim != 2 or found.ndim != 2 or len(true) != len(found):
        raise InputError(
            f"The matrices have shapes {true.shape} and {found.shape}; pass two of shape "
            "(items, classes) with the same items."
        )
    if not (np.isfinite(true).all() and np.isfinite(found).all() and true.any()):
        raise InputError("Both matrices must be finite, and the truth not all zero.")
    k, unit = max(true.shape[1], found.shape[1]), np.abs(true).max()
    true, found = (np.pad(side / unit, ((0, 0), (0, k - side.shape[1]))) for side in (true, found))
    costs = np.stack([(np.abs(found.T - column) ** power).sum(axis=1) for column in true.T])
    return float((_least_sum(costs) / (np.abs(true) ** power).sum()) ** (1 / power))
