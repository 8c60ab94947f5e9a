"""The three building blocks of the methods, for use on their own."""

from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.block import Frame
from ..._core.checks import check_count, check_real
from ..._core.errors import ConvergenceWarning, GapError, InputError, warn
from ..._core.rows import Rows
from ..._kernels import labels as label_kernels
from ..._kernels import products
from ..._solvers import class_means as means_solver
from ..._solvers import svd
from ..._solvers.conditioning import conditioned
from ..._solvers.restarts import TOLERANCE
from ..job import Options, column_of, open_job, takes_options, value_range
from ..results.info import kernel_that_ran
from ..results.steps import KMeansResult, SVDResult
from .partition import Starts
from .rmk import rmk


class _SVDRequest(NamedTuple):
    k: int
    tol: float
    max_passes: int


@takes_options
def top_svd(
    matrix: UserArray,
    k: int,
    *,
    tol: float = 1e-5,
    max_passes: int = svd.MAX_PASSES,
    **options: Unpack[Options],
) -> SVDResult:
    """The k largest singular triplets of a matrix.

    This is the truncated SVD R ≈ U diag(S) Vt, from R'R or by block Krylov iteration.

    Parameters
    ----------
    matrix : array of shape (N, J), or (B, N, J) for a batch
        Of any kind that `sck` takes, without gaps.
    k : int
        How many triplets.
    tol : float
        It stops once every |R v - s u| / s is about this or less.
    max_passes : int
        It stops with a warning after this many passes.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`. It takes neither weights nor gaps, so `absent` cannot be "missing".

    Returns
    -------
    SVDResult
        The tuple of U (N, k), S (k,) and Vt (k, J). A singular value that is numerically zero is
        returned as 0, with zeros for its vectors.

    Examples
    --------
    >>> U, S, Vt = wg.top_svd([[3, 0], [0, 4], [0, 0]], 2)
    >>> S
    array([4., 3.])
    """

    def check() -> _SVDRequest:
        gaps = options.get("nan_policy") == "omit" or options.get("absent") == "missing"
        if options.get("sample_weight") is not None or gaps:
            raise InputError(
                "top_svd takes neither weights nor gaps: leave out sample_weight, nan_policy and "
                "absent."
            )
        passes = check_count("max_passes", max_passes)
        return _SVDRequest(check_count("k", k), check_real("tol", tol, 0, 1), passes)

    with open_job(matrix, options, check) as job:
        shape = job.rows.n_rows, job.rows.n_items
        if k > min(shape):
            raise InputError(f"k is {k}, but a matrix of shape {shape} has at most {min(shape)}.")

        def solve(rows: Rows) -> tuple[svd.Spectrum, Frame]:
            with rows.monitor.stage("svd"):
                return svd.top_svd(rows, k, job.rng, tol, max_passes), rows.frame

        try:
            spectrum, frame = conditioned(job.rows, solve)
        except GapError as error:
            raise InputError(
                f"The matrix holds NaN or a masked cell at {error.where}, and an SVD needs every "
                "cell. Fill it or drop that row; sck can fit around gaps."
            ) from None
        if not spectrum.converged:
            message = f"top_svd did not converge to tol={tol:g} in {max_passes} passes."
            warn(f"{message} Raise max_passes or tol.", ConvergenceWarning)
        left = job.per_row(spectrum.embedding.scan(products.translate, spectrum.offset).rows)
        values = job.small(frame.unscale(spectrum.values))
        result = SVDResult((left, values, job.small(spectrum.vectors)))
        result.passes, result.converged = job.rows.monitor.passes, spectrum.converged
        result.solver, result.kernel = spectrum.solver, kernel_that_ran(job, spectrum.solver)
        return result


@takes_options
def kmeans(
    points: UserArray,
    n_clusters: int,
    *,
    n_init: Starts = "auto",
    max_iter: int = 100,
    tol: float | None = TOLERANCE,
    **options: Unpack[Options],
) -> KMeansResult:
    """K-means, as the methods use it.

    It minimises Σᵢ wᵢ |xᵢ - (the centre of i's class)|² by Lloyd's iteration, from k-means++ seeds.

    Parameters
    ----------
    points : array of shape (N, J), or (B, N, J) for a batch
        Of any kind that `sck` takes.
    n_clusters : int
        K.
    n_init, max_iter, tol
        The limits, as in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`.

    Returns
    -------
    KMeansResult
        With `labels` (N,), numbered by falling size, and their means as `centers` (K, J).

    Examples
    --------
    >>> found = wg.kmeans([[0], [2], [10]], 2)
    >>> found.centers.tolist(), found.inertia
    ([[1.0], [10.0]], 2.0)
    """
    fit = rmk(points, n_clusters, n_init=n_init, max_iter=max_iter, tol=tol, **options)
    return KMeansResult(
        fit.labels, fit.theta.mT, fit.class_sizes, fit.info.objective, fit.info, fit.items
    )


@takes_options
def class_means(
    responses: UserArray, labels: UserArray, n_clusters: int, **options: Unpack[Options]
) -> UserArray:
    """Each class's mean answers, R'Z(Z'Z)⁻¹ for the indicators Z of the labels.

    Parameters
    ----------
    responses : array of shape (N, J), or (B, N, J) for a batch
        Of any kind that `sck` takes.
    labels : array of shape (N,) or (B, N)
        From 0 to K - 1; -1 leaves a row out.
    n_clusters : int
        K.
    kernel, device, library, shortcuts, progress, group
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`.

    Returns
    -------
    array of shape (J, K) or (B, J, K)
        NaN, with a warning, where a class has no answer to an item.

    Examples
    --------
    >>> wg.class_means([[1], [3], [8]], [0, 0, 1], 2)
    array([[2., 8.]])
    """
    with open_job(responses, options, lambda: check_count("n_clusters", n_clusters)) as job:
        column = column_of("labels", labels, job.rows)
        low, high, whole = value_range(column)
        if not (whole and low >= -1 and high < n_clusters):
            raise InputError(
                f"The labels run from {low:g} to {high:g}; pass whole numbers from 0 to "
                f"{n_clusters - 1}, or -1 to leave a row out."
            )
        source = column.scan(label_kernels.as_labels).rows

        def solve(rows: Rows) -> Host:
            return rows.frame.decode(means_solver.class_means(rows, source, n_clusters).means)

        means = conditioned(job.rows, solve, allow_zero=True)
        if lacking := np.flatnonzero(np.isnan(means).any(axis=(0, 2))).tolist():
            warn(
                f"The classes {lacking} are empty or lack answers to an item; those means are NaN."
            )
        return job.small(means.mT)
