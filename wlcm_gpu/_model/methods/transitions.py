"""Latent transition analysis: classes that subjects move between over waves."""

from collections.abc import Sequence
from functools import partial
from typing import Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import listing, warn
from ..._core.rows import Rows
from ..._kernels import markov
from ..._solvers.em import MAX_ITER
from ..job import Job, Options, gaps, open_job, takes_options
from ..job.waves import as_waves, weights_by_wave, with_subject_weights
from ..mixture.families import Answers
from ..mixture.families.answers import in_em_precision
from ..mixture.families.candidates import Covariance, FamilyArgument, Variances
from ..mixture.priors.markov import MarkovChain
from ..mixture.search.under_prior import Start
from ..results.transitions import Transitions
from .base import Method, check_classes
from .mixture_fit import (
    Optimum,
    Request,
    check_varied,
    finish,
    mixture_fields,
    searched,
)
from .partition import Starts


@takes_options
def transitions(
    waves: Sequence[UserArray],
    n_clusters: int,
    *,
    family: FamilyArgument = "auto",
    stationary: bool = False,
    variances: Variances = "auto",
    trials: int | None = None,
    factors: int = 0,
    covariance: Covariance = "diagonal",
    n_init: Starts = "auto",
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    **options: Unpack[Options],
) -> Transitions:
    """Fit classes that mean the same in every wave, and the moves between them.

    This is latent transition analysis, or a hidden Markov model, fitted by Baum and Welch's EM. A
    subject's likelihood is Σ π(z₁) Πₜ Aₜ(zₜ, zₜ₊₁) Πₜ p(answers in wave t | zₜ), where the sum runs
    over all its paths z through the classes.

    Parameters
    ----------
    waves : list of T arrays of shape (N, J)
        The same subjects in the same order, and the same items; tables are matched by name. Give a
        subject who missed a wave a row of NaN, and pass nan_policy="omit".
    n_clusters : int
        K, the number of classes.
    stationary : bool
        Whether one matrix serves every step.
    family, variances, trials, factors, covariance, max_iter, tol
        As in `lca`.
    n_init : int or "auto"
        Random starts beside the mixture of all waves. "auto" is 24 for up to 24 items, else none.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`, with a weight for each subject.
    random_state, kernel, device, library, shortcuts, progress
        As in `sck`.
    group
        Not supported: gather the subjects on one rank.

    Returns
    -------
    Transitions
        With `initial` (K,), `matrices` (T - 1, K, K), `theta` (J, K) and `labels` (N, T).

    Examples
    --------
    >>> before = np.repeat([[9, 0], [9, 0], [9, 0], [0, 9]], 20, axis=0)
    >>> after = np.repeat([[9, 0], [9, 0], [0, 9], [0, 9]], 20, axis=0)
    >>> wg.transitions([before, after], 2, family="poisson", random_state=0).matrices.round(2)
    array([[[0.67, 0.33],
            [0.  , 1.  ]]])
    """
    stack, items, options = as_waves(waves, options)
    model = family, variances, trials, factors, covariance
    check = partial(Request.checked, n_clusters, *model, n_init, max_iter, tol)
    with open_job(stack, options, check) as job:
        check_classes(job.rows, job.settings.k)
        by_wave = weights_by_wave(job.rows, len(waves))
        weights, rows = by_wave.max(axis=0), in_em_precision(job.rows)
        if job.sampling_weights and rows.weights is not None:  # a mean of 1 by subjects, not waves
            weights = weights / weights[weights > 0].mean()
            rows = with_subject_weights(rows, weights)
        answers = check_varied(Answers(rows))
        families = job.settings.candidates.families(answers, job.rows)
        unknown = _unknown_steps(by_wave > 0, bool(stationary))
        chain = MarkovChain(len(waves), bool(stationary), tuple(np.flatnonzero(unknown).tolist()))
        start = searched(job, answers, families, chain, with_subject_weights(rows, weights))
        found = finish(start.target, start.parameters, job.settings.limits, label=False)
        return _as_transitions(job, answers, found, chain, start, items)


def _unknown_steps(answered: Host, stationary: bool) -> Host:
    """(T - 1,): the steps of which the answers say nothing, given who answered each wave (T, N)."""
    direct = (answered[:-1] & answered[1:]).any(axis=1)
    before, after = (np.logical_or.accumulate(waves) for waves in (answered, answered[::-1]))
    spanned, held = (before[:-1] & after[::-1][1:]).any(axis=1), answered.max(axis=1)
    known = spanned & held[:-1] & held[1:]
    if stationary:
        direct, known = np.full_like(direct, direct.any()), np.full_like(known, spanned.any())
    for steps, consequence in (
        (~known, "so those probabilities of moving are NaN"),
        (
            known & ~direct,
            "so those probabilities of moving rest on other waves, and may not be unique",
        ),
    ):
        if steps.any():
            named = listing([f"{t} and {t + 1}" for t in np.flatnonzero(steps)])
            warn(f"No subject answered both of the waves {named}, {consequence}.")
    return ~known


def _as_transitions(
    job: Job[Request],
    answers: Answers,
    found: Optimum,
    chain: MarkovChain,
    start: Start,
    items: tuple[str, ...] | None,
) -> Transitions:
    """The public record, with the classes by their falling share in the first wave."""
    model = found.model
    order = np.argsort(-found.parameters.prior.initial[0, 0], stable=True)
    parameters = model.of_classes(found.parameters, order)
    last = chain.e_step(model.likelihood, parameters, "probabilities")
    statistics, posterior = last.statistics, last.kept
    found = found._replace(parameters=parameters, statistics=statistics)
    shared = mixture_fields(job, answers, found, start)

    def by_subject(stacked: Rows) -> Host:
        return stacked.on_host().reshape(1, chain.n_waves, -1, stacked.n_items).swapaxes(1, 2)

    labels = posterior.weighted(model.rows.weights).scan(markov.likeliest).rows
    matrices = parameters.prior.moves[0].copy()
    matrices[:, list(chain.unknown_steps)] = np.nan
    arrivals = statistics.prior.initial[0] + statistics.prior.moves[0].sum(axis=(1, 2))
    weights = statistics.answers[:, 0]
    unanswered = weights < found.criteria.n_subjects / job.rows.n_rows / 2
    unanswered = model.family.unestimated(unanswered, weights)
    counts_subjects = model.rows is model.given  # and not a multinomial's exposures
    return Transitions(
        initial=job.small(parameters.prior.initial[0]),
        matrices=job.small(matrices),
        theta=job.small(gaps.blank_unanswered(model.theta(parameters), unanswered, items).mT),
        labels=job.small(by_subject(labels)[..., 0], "int64"),
        probabilities=job.small(by_subject(posterior)),
        class_sizes=job.small(arrivals / chain.n_waves),
        answered=job.answered(weights, arrivals) if counts_subjects else None,
        stationary=chain.stationary,
        family=job.settings.candidates.name_of(model.family),
        items=items,
        **shared,
    )


METHOD = Method("transitions", None, None)
