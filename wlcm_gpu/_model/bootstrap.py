"""How much a fit would change with other subjects."""

import math
from typing import Any

import numpy as np

from .._core.checks import Seed, check_count, check_real
from .._core.errors import ConvergenceWarning, InputError, warn
from .._core.place import Host, to_host
from .._kernels import labels as label_kernels
from .._rows.base import Rows
from .._solvers.conditioning import checked, conditioned, restore
from .._solvers.kmeans import renumbered
from .._solvers.restarts import Effort
from . import gaps, refine
from .em import em
from .fit import Fit, Intervals, host_theta, require_weights
from .job import Job, column_source, value_range
from .methods import STEPS
from .mixture import Mixture, MStep
from .rule import in_frame

_BATCH_VALUES = 2**22  # of the embeddings or sums of one batch of resamples
_EFFORT = Effort(max_iter=300)


def bootstrap(
    responses: Any,
    fit: Fit,
    n_resamples: int = 200,
    *,
    level: float = 0.95,
    random_state: Seed = None,
    sample_weight: Any = None,
    **options: Any,
) -> Intervals:
    """Percentile intervals for Θ̂ and the class shares, and each subject's stability.

    A resample is a set of Poisson weights on the same rows, so R is never copied and many
    resamples share each pass. Each is refitted by the fit's method, starting from the fit's
    classes. Whole-number weights are taken as repeated subjects, and others as sampling weights.
    The options are `nan_policy` (the fit's by default), `kernel`, `device`, `library`, `progress`
    and `group`.
    """

    def check() -> tuple[int, float]:
        return check_count("n_resamples", n_resamples, least=2), check_real("level", level, 0, 1)

    require_weights(fit, sample_weight, "bootstrap")
    options |= {"random_state": random_state, "sample_weight": sample_weight}
    with fit.opened(responses, check, **options) as job:
        job.refuse_batch("bootstrap")
        labels = checked(job.rows, fit.rule.labels).replace(weights=None)
        theta, shares, agreed = conditioned(
            job.rows, lambda rows: _resample(job, rows, fit, labels)
        )
        theta = np.where(np.isnan(host_theta(fit)), np.nan, theta).mT
        tails = (1 - level) / 2, (1 + level) / 2
        # These order statistics cover as asked on average; the default ones are too narrow.
        bounds = [np.quantile(x, tails, axis=0, method="weibull") for x in (theta, shares)]
        low, high, shares_low, shares_high = (job.small(b[None]) for pair in bounds for b in pair)
        return Intervals(
            theta_low=low,
            theta_high=high,
            theta_error=job.small(theta.std(axis=0, ddof=1)[None]),
            shares_low=shares_low,
            shares_high=shares_high,
            stability=job.per_row(agreed, vector=True) / n_resamples,
            level=level,
            n_resamples=n_resamples,
        )


def _resample(job: Job, rows: Rows, fit: Fit, labels: Rows) -> tuple[Host, Host, Rows]:
    """Every resample's Θ̂' and shares, and how many gave each subject its own label."""
    n_resamples, k = job.settings[0], fit.n_clusters
    batch = max(1, _BATCH_VALUES // (k * max(rows.n_rows, 16 * rows.n_items)))
    batch = math.ceil(n_resamples / math.ceil(n_resamples / batch))
    draws = np.random.default_rng([int(job.rng.integers(2**63)), rows.first_row])
    own = (
        np.ones((1, rows.n_local_rows, 1))
        if rows.weights is None
        else to_host(rows.weights.collect())
    )
    repeats = rows.weights is None or value_range(rows.weights)[2]
    thetas, shares, agreed, short = [], [], None, False
    for done in range(0, n_resamples, batch):
        shape = (min(batch, n_resamples - done), *own.shape[1:])
        weights = draws.poisson(own, shape) if repeats else own * draws.poisson(1, shape)
        many = rows.weighted(column_source(rows, weights.astype(rows.frame.dtype)))
        theta, sizes, found, converged = _refit(many, fit, job.rng)
        if not (np.isfinite(theta).all() and sizes.any(axis=1).all()):
            raise InputError(f"{rows.n_rows} subjects are too few to resample; collect more.")
        order = _alignment(theta, host_theta(fit)[0])
        index = np.arange(len(order))[:, None], order
        thetas.append(theta[index])
        shares.append((sizes / sizes.sum(axis=1, keepdims=True))[index])
        counting = renumbered(found, order), agreed
        agreed = labels.scan(label_kernels.count_agreement, *counting, width=batch).rows
        short |= not converged
    if short:
        warn(
            "Some resamples did not converge; the intervals may be too narrow.", ConvergenceWarning
        )
    assert agreed is not None
    return np.concatenate(thetas), np.concatenate(shares), agreed


def _refit(rows: Rows, fit: Fit, rng: np.random.Generator) -> tuple[Host, Host, Rows, bool]:
    """Θ̂', class sizes, labels and convergence, for B resamples from the fit as their start."""
    if isinstance(fit.rule, Mixture):
        mixture = fit.rule.suited_to(rows)
        rows = gaps.answering(in_frame(rows, "float64", mixture.scale, mixture.shift))
        with rows.monitor.stage("em"):
            found = em(rows, mixture, MStep(mixture, rows), refine.MAX_ITER, refine.TOLERANCE)
        theta = restore(rows.frame, found.mixture.expected())
        return theta, found.mixture.shares, found.labels, found.converged
    start = np.repeat(host_theta(fit), rows.n_problems, axis=0)
    estimate = STEPS[fit.method](rows, fit.n_clusters, rng, _EFFORT, start)
    classes = estimate.classes
    return (
        estimate.theta,
        classes.sizes,
        classes.labels,
        classes.converged and estimate.svd_converged,
    )


def _alignment(thetas: Host, reference: Host) -> Host:
    """(B, K): which class of each resample matches each class of the fit."""
    from scipy.optimize import linear_sum_assignment

    centre = reference.mean(axis=0)
    unit = np.nanmax(np.abs(reference))
    likeness = (
        np.nan_to_num((reference - centre) / unit) @ np.nan_to_num((thetas - centre) / unit).mT
    )
    return np.array([linear_sum_assignment(table, maximize=True)[1] for table in likeness])
