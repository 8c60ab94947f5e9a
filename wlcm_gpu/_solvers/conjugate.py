"""Conjugate gradients for (M⁻¹ - E) x = b, where only products with M and with E are known.

SciPy's would need products with M⁻¹. Here M is the preconditioner, so every direction is M times
some source, and that source is the missing product. The q vectors in an array (q, D) are
separate systems, which share each product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host

_MOST_STEPS = 200
_DAMPING = 2e-4  # of M⁻¹ that is added, for directions in which E cancels it
_MATERIAL = 1e-3  # of the first residual: less than this may stay unsolved


class Solution(NamedTuple):
    """x, and whether the matrix was positive definite and the steps were enough."""

    vectors: Host
    solved: bool


def conjugate_gradients(
    times_m: Callable[[Host], Host], times_e: Callable[[Host], Host], b: Host, tol: float
) -> Solution:
    """M and E are symmetric. `tol` is of the squared residual, in M's norm."""
    x, residual, source = np.zeros_like(b), b, b
    direction = times_m(source)
    left = np.vecdot(residual, direction)
    enough = tol * np.abs(left) + 1e-12 * np.abs(left).max()
    material, going, met_flat = _MATERIAL * left, left > enough, False
    for _ in range(_MOST_STEPS):
        if not going.any():
            break
        image = (1 + _DAMPING) * source - times_e(direction)
        curvature = np.vecdot(direction, image)
        flat = going & ~(curvature > _DAMPING / 2 * np.vecdot(direction, source))
        met_flat |= bool((flat & (left > material)).any())
        going = going & ~flat

        length = np.where(going, left / curvature, 0)[:, None]
        x, residual = x + length * direction, residual - length * image

        preconditioned, before = times_m(residual), left
        left = np.vecdot(residual, preconditioned)
        going = going & (left > enough)
        kept = np.where(going, left / before, 0)[:, None]
        direction, source = preconditioned + kept * direction, residual + kept * source
    return Solution(x, solved=not (met_flat or going.any()))
