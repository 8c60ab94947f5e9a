"""What a partition leaves unexplained: the evidence of the paper's rule and of the edge test."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.rows import Rows
from ..._kernels import cells, residual
from ..._solvers.class_means import class_means
from ..._solvers.conditioning import checked
from ..._solvers.kmeans import TooFewRowsError, kmeans
from ..._solvers.restarts import Effort
from ..._solvers.svd import top_svd
from ..job import Options
from ..methods.rank import better_rank
from ..methods.sck import steps_at_rank
from ..results.fit import Fit
from ..results.fitted import filled_theta

_NORM_TOLERANCE = 3e-3  # of the residual; the norm itself is right to about its square


class Partition(NamedTuple):
    """SCK's result for one k."""

    labels: Rows
    theta: Host  # (1, k, J), in the responses' units


def partitions(
    rows: Rows, most: int, rng: np.random.Generator, effort: Effort, lower_rank: bool = False
) -> Iterator[Partition]:
    """SCK for k = 1, 2, ..., as long as the rows can fill k classes. All share one SVD.

    With `lower_rank`, each is at the rank that "auto" gives it.
    """
    spectrum = None
    if not rows.frame.gaps:  # with gaps the filled matrix, and so its SVD, depends on k
        with rows.monitor.stage("svd"):
            spectrum = top_svd(rows, most, rng)
    for k in range(1, most + 1):
        try:
            if spectrum is None:
                estimate = steps_at_rank("auto" if lower_rank else k, rows, k, rng, effort, None)
                yield Partition(estimate.classes.labels, estimate.theta)
                continue
            with rows.monitor.stage(f"kmeans of k={k}"):
                top = spectrum.first(k)
                found = kmeans(top.embedding, k, rng, effort)
                if lower_rank and (
                    better := better_rank(top, found, top.embedding, lambda u: u, rng)
                ):
                    found = kmeans(top.first(better.rank.item()).embedding, k, rng, effort)
        except TooFewRowsError:
            return
        yield Partition(found.labels, rows.frame.unscale(spectrum.expand(found.means)))


def residual_norm(rows: Rows, partition: Partition, rng: np.random.Generator) -> float:
    """The spectral norm of R - ẐΘ̂'."""
    norm = _norm(rows, partition.labels, rows.frame.encode(partition.theta), None, rng)
    return rows.frame.unscale(norm).item()


def edge_ratio(rows: Rows, labels: Rows, k: int, rng: np.random.Generator) -> float:
    """The spectral norm of the residual, standardised within each class and item, over √N + √J.

    The labels may be probabilities.
    """
    if rows.weights is not None:  # the noise is that of the subjects, whatever they stand for
        rows = rows.weighted(rows.scan(cells.presence).rows)
    exact = rows if rows.can_shift else rows.widened()
    means, sizes = class_means(exact, labels, k)
    means = np.nan_to_num(means)
    squares = exact.scan(residual.class_squares, labels.blockwise, means, width=k).total
    variances, rounding = squares / sizes[..., None], 64 * exact.frame.eps
    varies = variances > (rounding if rows.absent_is_zero else rounding**2) * means**2
    if not varies.any():
        return 0.0
    norm = _norm(rows, labels, means, np.where(varies, variances**-0.5, 0), rng)
    return norm.item() / (math.sqrt(sizes.sum()) + math.sqrt(varies.any(axis=1).sum()))


def _norm(
    rows: Rows, labels: Rows, profiles: Host, factors: Host | None, rng: np.random.Generator
) -> Host:
    if rows.absent_is_zero:  # its residual is a difference of products
        rows = rows.widened()
    view = rows.view(residual.residual, labels.blockwise, profiles, factors)
    return top_svd(view, 1, rng, _NORM_TOLERANCE, embed=False, shifted=False).values


def squared_error(responses: UserArray, fit: Fit, options: Options) -> float:
    """The sum of squares of R - ẐΘ̂' on any rows. A row with gaps is scaled up to all items."""
    with fit.opened(responses, options, lambda: None) as job:
        labels, rows = checked(job.rows, fit.rule.labels), job.rows.widened()
        squares = rows.scan(
            residual.class_squares, labels.blockwise, filled_theta(fit), width=fit.n_clusters
        )
        return float(squares.total.sum())
