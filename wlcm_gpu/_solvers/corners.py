"""The corners of a noisy simplex of scores."""

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError
from .._core.rows import Rows
from .._core.tuning import tuned
from .._kernels import grades, products
from .covering import covering_sample
from .kmeans import TooFewRowsError, kmeans
from .restarts import Effort

_MOVES = 30
_SETTLED = 1e-3  # of the noise's deviation: a mode that moves less stays
_NOISELESS = 1e-6  # of the scores' variance
_PEAKED = 0.75  # of the noise's variance, under the kernel
# A mode further in, in the noise's deviations or in membership, is the bulk of the subjects.
_MOST_INWARD, _LEAST_OWN_SHARE = 2, 0.7
_ROUGH = Effort(n_init=1, max_iter=30, tol=1e-4)


def corners(scores: Rows, noise: Host, rng: np.random.Generator) -> Host:
    """(r + 1, r), for standardised scores (1, N, r) whose noise has this covariance (r, r).

    The extreme rows are mostly noise, and more so as N grows. So the first corners are extreme
    centres of K-means, and each then moves to the mean of the rows that it cannot be told from.
    """
    found = _extreme(_centres(scores, rng), scores.n_items + 1)
    for _ in range(_MOVES):
        edges = np.column_stack([found, np.ones(len(found))])
        if np.linalg.cond(edges) > 1e8:
            raise InputError(
                f"The answers do not show {len(found)} distinct extreme profiles. Ask for fewer."
            )
        barycentric = np.linalg.inv(edges).T
        slopes, intercepts = barycentric[None, :, :-1], barycentric[None, :, -1:]
        deviations = np.sqrt(np.vecdot(slopes @ noise, slopes) + 1e-8)[..., None]
        near = scores.scan(
            grades.near_corners, slopes, intercepts, deviations, width=2 * len(found), threaded=True
        )
        sizes = near.sizes[0, :, None]
        found = np.where(sizes > 0, near.totals[0] / sizes, found)
    return _at_pure_classes(scores, found, slopes[0], noise)


def _at_pure_classes(scores: Rows, found: Host, slopes: Host, noise: Host) -> Host:
    """The corners, each moved to the mode nearby if that is a class of pure subjects.

    Noise scatters such a class to both sides of its corner, and the outer side draws the estimate
    too far out. Under a normal kernel as wide as the noise, a point with noise has half the noise's
    variance, and rows that are spread evenly have all of it.
    """
    variances, axes = np.linalg.eigh(noise)
    if variances.min() < _NOISELESS:
        return found
    whitening, colouring = axes / np.sqrt(variances), (axes * np.sqrt(variances)).T
    points = scores.widened().scan(products.project, whitening.T[None]).rows
    outward = slopes @ colouring.T
    outward = outward / np.linalg.norm(outward, axis=1, keepdims=True)
    modes, is_pure = found @ whitening, np.zeros(len(found), bool)
    start, moving = modes.copy(), np.arange(len(found))
    for _ in range(_MOVES):
        before = modes[moving]
        around = points.scan(
            grades.around_corners,
            before[None],
            outward[None, moving],
            width=2 * len(found),
            threaded=True,
        )
        sizes = np.maximum(around.sizes[0], 1e-300)
        has_rows = around.sizes[0, :, None] > 0
        modes[moving] = np.where(has_rows, around.totals[0] / sizes[:, None], before)
        own_share = 1 + np.vecdot(modes @ colouring - found, slopes)
        near = (np.vecdot(start - modes, outward) < _MOST_INWARD) & (own_share > _LEAST_OWN_SHARE)
        is_pure[moving] = near[moving] & (around.squares[0] / sizes < _PEAKED)
        # Mean shift only climbs, so a mode that has gone off towards the bulk does not come back.
        moving = moving[near[moving] & (np.abs(modes[moving] - before).max(axis=1) > _SETTLED)]
        if not len(moving):
            break
    return np.where(is_pure[:, None], modes @ colouring, found)


def _centres(scores: Rows, rng: np.random.Generator) -> Host:
    """As many as the rows can fill, up to ten for each corner."""
    tuning = tuned().corners
    k = scores.n_items + 1
    count = max(k, min(tuning.centres_per_corner * k, scores.n_rows // 2))
    sample = covering_sample(
        scores, k, max(tuning.least_sample, tuning.sample_per_centre * count), rng
    )
    while True:
        try:
            return kmeans(sample, count, rng, _ROUGH).means[0]
        except TooFewRowsError:
            if count == k:
                raise
            count = max(k, count // 2)


def _extreme(points: Host, k: int) -> Host:
    """By successive projection: the longest point, then the longest beside it, and so on."""
    left, chosen = np.column_stack([points, np.ones(len(points))]), []
    for _ in range(k):
        chosen.append(np.vecdot(left, left).argmax())
        direction = left[chosen[-1]] / (np.linalg.norm(left[chosen[-1]]) + 1e-300)
        left = left - np.outer(left @ direction, direction)
    return points[chosen]
