"""RMK, Algorithm 4 of Qing, "Latent class analysis with weighted responses"."""

from functools import partial
from typing import Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.rows import Rows
from ..._solvers.kmeans import kmeans
from ..._solvers.restarts import TOLERANCE, Effort
from ..job import Options, takes_options
from ..job.checkpoint import CheckpointPath
from ..results.fit import Fit
from ..results.rule import NearestRule
from .base import Method
from .partition import Estimate, Request, Starts, fit_partition, refit_partition


def rmk_steps(
    rows: Rows, k: int, rng: np.random.Generator, effort: Effort, start: Host | None
) -> Estimate:
    """Algorithm 4. K-means leaves the class means of R behind, and those are Θ̂."""
    frame = rows.frame
    with rows.monitor.stage("kmeans"):
        classes = kmeans(rows, k, rng, effort, None if start is None else frame.encode(start))
    squares = frame.unscale(frame.unscale(classes.objective))
    rule = NearestRule(
        dtype=classes.dtype, scale=frame.scale, shift=frame.shift, profiles=classes.centers
    )
    return Estimate(classes._replace(objective=squares), frame.decode(classes.means), rule, "lloyd")


@takes_options
def rmk(
    responses: UserArray,
    n_clusters: int,
    *,
    n_init: Starts = "auto",
    max_iter: int = 100,
    tol: float | None = TOLERANCE,
    init: Fit | None = None,
    checkpoint: CheckpointPath | None = None,
    **options: Unpack[Options],
) -> Fit:
    """K-means on the rows of R, with their class means as Θ̂.

    This is Algorithm 4 of Qing, "Latent class analysis with weighted responses". The classes Ẑ
    minimise |R - ẐΘ̂'|², where Θ̂ = R'Ẑ(Ẑ'Ẑ)⁻¹.

    Parameters
    ----------
    responses : array of shape (N, J), or (B, N, J) for B separate problems
        Of any kind that `sck` takes.
    n_clusters : int
        K, the number of classes.
    n_init, max_iter, tol
        The limits on K-means, as in `sck`.
    init, checkpoint
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`.

    Returns
    -------
    Fit
        With `labels` (N,), `theta` (J, K) and `class_sizes` (K,).

    Examples
    --------
    >>> fit = wg.rmk([[1, 5], [2, 5], [5, 1]], 2)
    >>> fit.labels
    array([0, 0, 1])
    >>> fit.theta
    array([[1.5, 5. ],
           [5. , 1. ]])
    """
    check = partial(Request.checked, n_clusters, n_init, max_iter, tol)
    return fit_partition("rmk", rmk_steps, responses, options, check, init, checkpoint)


METHOD = Method("rmk", rmk, partial(refit_partition, rmk_steps))
