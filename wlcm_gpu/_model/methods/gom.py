"""Grades of membership: each subject as a mixture of K extreme profiles."""

from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import check_count
from ..._core.errors import ConvergenceWarning, InputError, warn
from ..._core.rows import Rows
from ..._kernels import classes, grades, mixture, products
from ..._kernels import gaps as gap_kernels
from ..._kernels.features import Square, Value
from ..._solvers.conditioning import conditioned, item_means
from ..._solvers.corners import corners
from ..._solvers.svd import Spectrum, top_svd
from ..job import Options, gaps, open_job, takes_options
from ..mixture.families import Answers
from ..results.grades import GradeFit, memberships_in
from ..results.info import Outcome, fit_info
from .base import Method, check_classes

_MOST_FILLS, _SETTLED = 200, 1e-4  # SVDs of rows with gaps, and the last change of its values
_LEAST_OUTSIDE = 0.25  # of an item's noise that the residual is taken to show
_OUTSIDE = 0.01  # of the answers' range: Θ̂ may leave it by this much without a warning


@takes_options
def gom(responses: UserArray, n_clusters: int, **options: Unpack[Options]) -> GradeFit:
    """Fit E[R] = ΠΘ', where each subject's row of Π is a set of shares and not a single class.

    This is the grade-of-membership model of Woodbury, Clive and Garson, by a spectral method. The
    subjects' scores in a centred SVD fill a simplex, whose corners are the extreme profiles. So it
    needs some subjects who are nearly pure.

    Parameters
    ----------
    responses : array of shape (N, J)
        Of any kind that `sck` takes.
    n_clusters : int
        K, the number of extreme profiles: from 2 to J + 1.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`.
    sample_weight, nan_policy, absent
        As in `sck`.

    Returns
    -------
    GradeFit
        With `memberships` (N, K) and `theta` (J, K).

    Examples
    --------
    >>> wg.gom([[8, 0], [8, 0], [4, 4], [0, 8]], 2, random_state=0).memberships.round(2)
    array([[1. , 0. ],
           [1. , 0. ],
           [0.5, 0.5],
           [0. , 1. ]])
    """
    with open_job(responses, options, lambda: check_count("n_clusters", n_clusters, 2)) as job:
        job.refuse_batch("gom")
        k = job.settings
        check_classes(job.rows, k)
        found = conditioned(job.rows, lambda rows: _extreme_profiles(rows, k, job.rng))
        _warn_if_doubtful(found, Answers(job.rows))
        with job.rows.monitor.stage("memberships"):
            memberships = memberships_in(found.profiles, job.rows)
        counted = memberships.in_frame(memberships.frame._replace(gaps=job.rows.frame.gaps))
        sizes = counted.scan(classes.item_sums).totals[0, 0]
        order = np.argsort(-sizes, stable=True)
        profiles, spectrum = found.profiles[order], found.spectrum
        ordered = memberships.scan(products.project, np.eye(k)[None, order]).rows
        theta = gaps.blank_unanswered(profiles[None], found.answers == 0, job.items)
        outcome = Outcome(spectrum.solver, 1, spectrum.converged, found.squares, spectrum.dtype)
        return GradeFit(
            method="gom",
            memberships=job.per_row(ordered),
            theta=job.small(theta.mT),
            class_sizes=job.small(sizes[None, order]),
            answered=job.answered(
                np.repeat(found.answers, k, axis=1), np.full((1, k), found.answers.max())
            ),
            profiles=profiles,
            info=fit_info(job, outcome),
            nan_policy=job.nan_policy,
            absent=job.absent,
            weighted=job.rows.weights is not None,
            sampling_weights=job.sampling_weights,
            items=job.items,
        )


class _Profiles(NamedTuple):
    profiles: Host  # (K, J), in the responses' units
    spectrum: Spectrum
    answers: Host  # (1, 1, J or 1): the weight on each item
    squares: Host  # (1,): of the residual


def _extreme_profiles(rows: Rows, k: int, rng: np.random.Generator) -> _Profiles:
    rows = gaps.by_answers(rows if rows.can_shift else rows.widened(), power=1)
    means = item_means(rows)
    rows = rows.in_units(rows.frame.scale, means) if rows.can_shift else rows
    with rows.monitor.stage("svd"):
        spectrum = _centred_svd(rows, means, k - 1, rng)
    sums = rows.scan(mixture.sums_by_class, (Value(), Square()), None, 1)
    weight, answers = sums.sizes.item(), sums.answers[0, 0]
    first, second = sums.totals[0, 0, 0] / np.maximum(answers, 1e-300)
    values = spectrum.values[0]
    if np.count_nonzero(values > 100 * rows.frame.eps * np.sqrt(weight * second.sum())) < k - 1:
        raise InputError(
            f"The answers vary in fewer than the {k - 1} directions that {k} extreme profiles "
            "need. Ask for fewer, or add items."
        )

    # In units that give each score a variance of 1.
    loadings = values[:, None] * spectrum.vectors[0] / weight**0.5
    scores = spectrum.embedding.scan(products.project, weight**0.5 * np.eye(k - 1)[None]).rows
    residual = np.maximum(second - first**2 - (loadings**2).sum(axis=0), 0)
    projection = spectrum.projection[0] * weight**0.5
    # The residual lacks the part of each item's noise that lies along the singular vectors.
    outside = np.maximum(1 - (spectrum.vectors[0] ** 2).sum(axis=0), _LEAST_OUTSIDE)
    noise = projection * (residual / outside) @ projection.T * weight / answers.mean()
    with rows.monitor.stage("corners"):
        profiles = rows.frame.unscale(means + corners(scores, noise, rng) @ loadings)[0]
    squares = rows.frame.unscale(rows.frame.unscale((residual * answers).sum(axis=1)))
    return _Profiles(profiles, spectrum, answers[None], squares)


def _centred_svd(rows: Rows, means: Host, rank: int, rng: np.random.Generator) -> Spectrum:
    """With gaps, that of the matrix which its own approximation completes."""
    if not rows.frame.gaps:
        centred = rows if rows.can_shift else rows.view(grades.centred, means)
        return top_svd(centred, rank, rng, shifted=False)
    found = top_svd(rows.view(gap_kernels.inflated), rank, rng, shifted=False)
    for _ in range(_MOST_FILLS):
        loadings, before = found.values[..., None] * found.vectors, found.values
        filled = rows.view(grades.completed, found.embedding.blockwise, loadings)
        found = top_svd(filled, rank, rng, guess=found.vectors, shifted=False)
        if (np.abs(found.values - before) <= _SETTLED * before).all():
            return found
    return found._replace(converged=False)


def _warn_if_doubtful(found: _Profiles, answers: Answers) -> None:
    if not found.spectrum.converged:
        warn("The SVD did not converge. The data may support fewer profiles.", ConvergenceWarning)
    known = np.where(found.answers[0] == 0, np.nan, found.profiles)
    low, high, slack = np.nanmin(known), np.nanmax(known), _OUTSIDE * (answers.high - answers.low)
    if low < answers.low - slack or high > answers.high + slack:
        warn(
            f"theta runs from {low:.3g} to {high:.3g}, outside the answers' range of "
            f"{answers.low:.3g} to {answers.high:.3g}: the extreme profiles are linear estimates. "
            "Read such a value as the end of the scale, or try fewer profiles."
        )


METHOD = Method("gom", None, None)
