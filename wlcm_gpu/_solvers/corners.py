"""The corners of a noisy simplex of scores."""

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError
from .._core.rows import Rows
from .._kernels import grades
from .covering import covering_sample
from .kmeans import TooFewRowsError, kmeans
from .restarts import Effort

_CENTRES_PER_CORNER, _SAMPLE_PER_CENTRE, _LEAST_SAMPLE = 10, 40, 2048
_MOVES = 30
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
        near = scores.scan(grades.near_corners, slopes, intercepts, deviations)
        sizes = near.sizes[0, :, None]
        found = np.where(sizes > 0, near.totals[0] / sizes, found)
    return found


def _centres(scores: Rows, rng: np.random.Generator) -> Host:
    """As many as the rows can fill, up to ten for each corner."""
    k = scores.n_items + 1
    count = max(k, min(_CENTRES_PER_CORNER * k, scores.n_rows // 2))
    sample = covering_sample(scores, k, max(_LEAST_SAMPLE, _SAMPLE_PER_CENTRE * count), rng)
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
