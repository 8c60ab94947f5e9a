"""What SCK and RMK share: each finds a partition by K-means, and makes a `Fit` of it."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Host
from ..._core.block import Frame
from ..._core.checks import check_count, check_real, check_repeats
from ..._core.errors import ConvergenceWarning, InputError, warn
from ..._core.rows import Rows
from ..._solvers.conditioning import conditioned
from ..._solvers.kmeans import Clustering, TooFewRowsError
from ..._solvers.restarts import Effort
from ..._solvers.svd import Spectrum
from ..job import Options, gaps
from ..job.checkpoint import CheckpointPath
from ..results.fit import Fit
from ..results.fitted import filled_theta, host_theta
from ..results.info import Outcome, fit_info
from ..results.rule import NearestRule, for_problems
from .base import Refit, check_classes
from .long_job import check_init, open_long_job, warn_of_moved_classes
from .rank import Rank, check_rank

Starts: TypeAlias = int | Literal["auto"]
_REFIT_EFFORT = Effort(max_iter=300)  # among hundreds of resamples, a few converge slowly


class Estimate(NamedTuple):
    """A fit of B problems, still on the host and in row sources."""

    classes: Clustering
    theta: Host  # (B, K, J), in the responses' units
    rule: NearestRule
    solver: str
    spectrum: Spectrum | None = None  # SCK's, in the frame's scale
    rank: Host | None = None  # (B,)

    @property
    def svd_converged(self) -> bool:
        """Whether the SVD met its tolerance, if there was one."""
        return self.spectrum is None or self.spectrum.converged


Steps: TypeAlias = Callable[[Rows, int, np.random.Generator, Effort, Host | None], Estimate]
"""A method on rows in a frame. Given rough Θ' (B, K, J) as a start, the classes keep its order."""


def spectral_estimate(
    frame: Frame, spectrum: Spectrum, rank: Host, classes: Clustering, profiles: Host | None = None
) -> Estimate:
    """SCK's result for classes in the embedding. `profiles` fill gaps; by default, R̂'s do."""
    if profiles is None:
        profiles = frame.encode(frame.unscale(spectrum.expand(classes.centers)))
    dtype = max(spectrum.dtype, classes.dtype)
    rule = NearestRule(
        dtype=dtype,
        scale=frame.scale,
        shift=frame.shift,
        profiles=profiles,
        centers=classes.centers,
        projection=spectrum.projection,
        offset=spectrum.offset,
    )
    return Estimate(
        classes=classes._replace(dtype=dtype),
        theta=frame.unscale(spectrum.expand(classes.means)),
        rule=rule,
        solver=spectrum.solver,
        spectrum=spectrum,
        rank=np.minimum(rank, spectrum.values.shape[1]),
    )


def check_effort(n_init: Starts, max_iter: int, tol: float | None) -> Effort:
    """The limits on K-means."""
    if isinstance(n_init, str) and n_init != "auto":
        raise InputError(f"n_init is {n_init!r}; pass 'auto' or a whole number.")
    return Effort(
        n_init=None if isinstance(n_init, str) else check_repeats("n_init", n_init),
        max_iter=check_count("max_iter", max_iter),
        tol=tol if tol is None or tol == 0 else check_real("tol", tol, 0, 1),
    )


class Request(NamedTuple):
    """The arguments of `sck` or `rmk` that are their own."""

    k: int
    effort: Effort
    rank: Rank

    @staticmethod
    def checked(
        n_clusters: int, n_init: Starts, max_iter: int, tol: float | None, rank: Rank = None
    ) -> "Request":
        """Or an error that names the argument."""
        k = check_count("n_clusters", n_clusters)
        return Request(k, check_effort(n_init, max_iter, tol), check_rank(rank, k))


def fit_partition(
    method: str,
    steps: Steps,
    responses: object,
    options: Options,
    check: Callable[[], Request],
    init: Fit | None = None,
    checkpoint: CheckpointPath | None = None,
) -> Fit:
    """The public function of a method."""

    def check_all() -> Request:
        request = check()
        check_init(init, responses, request.k, request.effort.n_init)
        return request

    with open_long_job(
        method,
        responses,
        options,
        check_all,
        init,
        checkpoint,
        count_classes=lambda request: request.k,
    ) as job:
        k, effort, _ = job.settings
        check_classes(job.rows, k)
        start = None if init is None else for_problems(filled_theta(init), job.rows.n_problems)
        found = conditioned(job.rows, lambda rows: steps(rows, k, job.rng, effort, start))
        if start is not None:
            _check_classes_kept(found, start)
        classes, values = found.classes, None
        if found.spectrum is not None:
            values = Frame(classes.dtype, found.rule.scale).unscale(found.spectrum.values)
        _warn_if_short(found, effort)
        gaps.warn_of_silent_rows(job.rows, classes.labels)
        unanswered = classes.answers == 0
        converged = classes.converged and found.svd_converged
        outcome = Outcome(
            found.solver,
            classes.iterations,
            converged,
            classes.objective,
            classes.dtype,
            found.rank,
        )
        return Fit(
            method=method,
            labels=job.labels(classes.labels),
            theta=job.small(gaps.blank_unanswered(found.theta, unanswered, job.items).mT),
            class_sizes=job.sizes(classes.sizes),
            info=fit_info(job, outcome),
            rule=found.rule,
            singular_values=None if values is None else job.small(values),
            answered=job.answered(classes.answers, classes.sizes),
            nan_policy=job.nan_policy,
            absent=job.absent,
            weighted=job.rows.weights is not None,
            sampling_weights=job.sampling_weights,
            items=job.items,
            class_names=init.class_names if init else None,
        )


def refit_partition(
    steps: Steps, rows: Rows, fit: Fit, classes: Host, rng: np.random.Generator
) -> Refit:
    """A method's `refit`."""
    start = np.repeat(host_theta(fit)[:, classes], rows.n_problems, axis=0)
    estimate = steps(rows, len(classes), rng, _REFIT_EFFORT, start)
    found = estimate.classes
    theta = np.where(found.answers == 0, np.nan, estimate.theta)
    return Refit(theta, found.sizes, found.labels, found.converged and estimate.svd_converged)


def _check_classes_kept(found: Estimate, start: Host) -> None:
    """A class that no row is nearest to starts again elsewhere, and is then another class."""
    if not found.classes.sizes.all():
        raise TooFewRowsError(
            f"There are fewer distinct rows than the {start.shape[1]} classes of init. Leave out "
            "init, and ask for fewer."
        )
    answered = found.classes.answers > 0
    distances = np.stack(
        [
            np.linalg.norm(np.where(answered, found.theta - profile[:, None], 0), axis=2)
            for profile in start.swapaxes(0, 1)
        ],
        axis=2,
    )  # (B, K, K): from each class now to each class of the start
    warn_of_moved_classes(-distances)


def _warn_if_short(found: Estimate, effort: Effort) -> None:
    if not found.svd_converged:
        warn(
            "The SVD did not converge within its limit of passes: the K-th singular value is "
            "hard to tell from the next. Check whether the data support this many classes.",
            ConvergenceWarning,
        )
    if not found.classes.converged:
        warn(
            f"K-means did not converge in max_iter={effort.max_iter} iterations. The result "
            "describes the labels so far; raise max_iter to finish.",
            ConvergenceWarning,
        )
