"""Find the small singular values that a huge one hides.

Working on R'R squares the range of the values, so one huge cell, or one item in far larger units,
leaves the other directions no digits. They get them back in the space outside the large ones.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._kernels import classes
from .conditioning import probe_rows, warn_of_huge_values
from .krylov import Eigen

_LEAST_MARGIN = 84  # of an eigenvalue over rounding, however loose `tol`: about two digits

Multiply = Callable[[Host], Host]
Solve = Callable[[Multiply, Host | None, Host], Eigen]
"""From the products with C, m and the least root that matters, to the top pairs of C + m m'."""


def resolved(eigen: Eigen, dtype: str, tol: float) -> Host:
    """(B, k): whether rounding, which the largest value sets, lets a pair be right to `tol`."""
    eps = float(np.finfo(dtype).eps)
    return eigen.roots**2 >= min(max(eps / tol, _LEAST_MARGIN * eps), 0.1) * eigen.largest


def resolve_small(
    rows: Rows, eigen: Eigen, multiply: Multiply, mean: Host | None, solve: Solve, tol: float
) -> Eigen:
    """The same pairs, with the small ones solved for again. A root of 0 means no direction."""
    dtype, slots = rows.frame.dtype, np.arange(eigen.roots.shape[1])
    eps, usual = float(np.finfo(dtype).eps), _usual_norm(rows)
    strict = min(tol, eps ** (2 / 3))  # what is taken out has to be far better than `tol`
    # Input in float32 is itself rounded, and so never of exactly low rank.
    floor = usual * (np.finfo(np.float32).eps if rows.storage.dtype == "float32" else 0)
    known, largest = resolved(eigen, dtype, strict), eigen.largest
    while not known.all():
        least = np.where(known & (eigen.roots > floor), eigen.roots, np.inf).min(1, keepdims=True)
        floor = np.maximum(floor, 16 * eps * largest / least)  # leaks through the known vectors
        rest = _outside(eigen.vectors * known[..., None], multiply, mean, solve, floor)
        source = np.arange(len(known))[:, None], np.maximum(slots - known.sum(1, keepdims=True), 0)
        eigen = eigen._replace(
            roots=np.where(known, eigen.roots, rest.roots[source]),
            vectors=np.where(known[..., None], eigen.vectors, rest.vectors[source]),
            images=np.where(known[..., None], eigen.images, rest.images[source]),
            along_mean=np.where(known, eigen.along_mean, rest.along_mean[source]),
            mixing=None,
            converged=eigen.converged and rest.converged,
        )
        known = known | resolved(rest, dtype, strict)[source] | (eigen.roots <= floor)
        largest = rest.largest
    lost = eigen.roots <= floor
    if (lost & (eigen.roots[:, :1] * np.sqrt(eps) > usual / 100) & (usual > 0)).any():
        warn_of_huge_values()
    return eigen._replace(roots=np.where(lost, 0, eigen.roots))


def _outside(
    known: Host, multiply: Multiply, mean: Host | None, solve: Solve, floor: Host
) -> Eigen:
    """The top pairs in the space orthogonal to the known vectors (B, k, J)."""

    def outside(vectors: Host) -> Host:
        return vectors - (vectors @ known.mT) @ known

    def multiply_outside(block: Host) -> Host:
        return outside(multiply(outside(block)))

    rest = solve(multiply_outside, None if mean is None else outside(mean), floor)
    images = rest.images
    if mean is not None:  # along the known vectors, C v has to cancel m m' v
        images = images - (rest.along_mean * rest.roots)[..., None] * (mean - outside(mean))
    return rest._replace(vectors=outside(rest.vectors), images=images)


def _usual_norm(rows: Rows) -> Host:
    """(B, 1): the Frobenius norm, if all values had the size of the median nonzero one."""
    probe = probe_rows(rows).values * (1 if rows.frame.scale is None else rows.frame.scale)
    medians = np.array([[np.median(np.abs(p[p != 0])) if p.any() else 0] for p in probe])
    weight: Host | float = 1.0
    if rows.weights is not None:
        weight = rows.weights.scan(classes.item_sums).totals[:, 0] / rows.n_rows
    return medians * np.sqrt(weight * rows.n_stored / rows.n_problems)
