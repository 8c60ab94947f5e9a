"""Latent transition analysis: classes that subjects move between over waves."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Literal, TypeAlias, Unpack, get_args

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import check_choice
from ..._core.errors import InputError, listing, warn
from ..._kernels import markov
from ..._solvers.em import MAX_ITER, Limits
from ..._solvers.starts import each
from ..job import Job, Options, gaps, open_job, takes_options
from ..job.columns import side_columns
from ..job.variables import variables_by_wave
from ..job.waves import as_subjects, as_waves, by_subject, weights_by_wave
from ..job.weights import are_sampling_weights
from ..mixture.families import Answers
from ..mixture.families.candidates import Covariance, FamilyArgument, Variances
from ..mixture.model import MixtureModel, Target
from ..mixture.priors import LogitChain, MarkovChain
from ..mixture.priors.markov import Chain, as_probabilities
from ..mixture.records import Parameters, Statistics
from ..mixture.search.under_prior import Start
from ..results.regression import Regression
from ..results.transitions import Transitions
from ..results.transitions_by_wave import TransitionsByWave
from .base import Method, check_classes
from .mixture_fit import Optimum, Request, check_varied, finish, mixture_fields, searched
from .partition import Starts
from .with_covariates import at_optimum, moved_classes, warn_of_dropped

SlopesBy: TypeAlias = Literal["destination", "move"]


@takes_options
def transitions(
    waves: Sequence[UserArray],
    n_clusters: int,
    *,
    family: FamilyArgument = "auto",
    stationary: bool = False,
    covariates: UserArray | None = None,
    slopes_by: SlopesBy = "destination",
    invariant: bool = True,
    variances: Variances = "auto",
    trials: int | None = None,
    factors: int = 0,
    covariance: Covariance = "diagonal",
    n_init: Starts = "auto",
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    **options: Unpack[Options],
) -> Transitions:
    """Fit classes over several waves, and the moves between them.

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
    covariates : table, array of shape (N, P), list of T of them, or None
        The first wave's shares and each row of a matrix are then multinomial logits of these, as in
        `wg.covariates`. A move goes by the covariates of the wave that it leads into. A subject who
        lacks any is left out.
    slopes_by : {"destination", "move"}
        Whether a covariate has one slope for each class that subjects move to, as in Mplus, or one
        for each pair of classes, as in LMest.
    invariant : bool
        Whether a class has the same profile in every wave. If not, EM goes on from the fit in which
        it has. `compare` tests the one against the other.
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
        With `initial` (K,), `matrices` (T - 1, K, K), `theta` (J, K) and `labels` (N, T). With
        covariates, also their `initial_slopes`, `slopes` and standard errors.

    Examples
    --------
    >>> before = np.repeat([[9, 0], [9, 0], [9, 0], [0, 9]], 20, axis=0)
    >>> after = np.repeat([[9, 0], [9, 0], [0, 9], [0, 9]], 20, axis=0)
    >>> wg.transitions([before, after], 2, family="poisson", random_state=0).matrices.round(2)
    array([[[0.67, 0.33],
            [0.  , 1.  ]]])
    """
    stack, items, options = as_waves(waves, options)

    def check() -> Request:
        check_choice("slopes_by", slopes_by, get_args(SlopesBy))
        model = family, variances, trials, factors, covariance
        request = Request.checked(n_clusters, *model, n_init, max_iter, tol)
        if covariates is not None and request.k < 2:
            raise InputError("Covariates compare classes, but n_clusters is 1. Fit at least 2.")
        return request

    with open_job(stack, options, check, count_classes=lambda request: request.k) as job:
        check_classes(job.rows, job.settings.k)
        chain, regression = MarkovChain(len(waves), bool(stationary)), None
        if covariates is not None:
            weights = weights_by_wave(job.rows, len(waves)).max(axis=0)
            variables = variables_by_wave(covariates, len(weights), len(waves), every_level=False)
            regression = Regression.of(variables, weights, chain, slopes_by == "move")
            warn_of_dropped(regression, weights)
        subjects = as_subjects(job, len(waves), regression.used if regression else None)
        answers = check_varied(Answers(subjects.answers))
        families = job.settings.candidates.families(answers, job.rows)
        unknown = np.flatnonzero(_unknown_steps(subjects.answered, chain.stationary))
        chain = dataclasses.replace(chain, unknown_steps=tuple(unknown.tolist()))
        if regression:
            chain.require_known_steps("covariates")

        start = searched(job, answers, families, chain, subjects.rows)
        found = finish(start.target, start.parameters, job.settings.limits, label=False)
        if regression or not invariant:
            chain = dataclasses.replace(chain, by_wave=not invariant)
            found = _extended(start.target, found, chain, regression, job.settings.limits)
        return _as_transitions(job, answers, found, chain, regression, start, items)


def _extended(
    target: Target,
    plain: Optimum,
    chain: MarkovChain,
    regression: Regression | None,
    limits: Limits,
) -> Optimum:
    """With covariates, or with profiles for each wave, from the fit that has neither."""
    k, rows = plain.statistics.sizes.shape[2], plain.model.given
    if chain.by_wave:
        copies = np.tile(np.arange(k), chain.n_waves)
        statistics = plain.statistics.regrouped(lambda sums: sums[:, :, copies] / chain.n_waves)
        of_family = plain.model.softened(statistics, share=0).family
    else:
        of_family = plain.model.softened(plain.statistics, plain.parameters, share=0).family
    moves = chain.beyond_sample(plain.parameters.prior)  # EM could not fill a move that is empty
    model, start = MixtureModel(plain.model.likelihood, chain), Parameters(of_family, moves)
    if regression:
        side = regression.side(regression.values, chain.n_waves)
        prior = regression.prior(side, chain)
        assert isinstance(prior, LogitChain)
        model = MixtureModel(
            plain.model.of_rows(rows.beside(side_columns(side, rows))).likelihood, prior
        )
        start = Parameters(of_family, prior.at_chain(moves.initial[0, 0], moves.moves[0, 0]))
    found = finish(target._replace(model=model), start, limits, label=False)
    if not chain.by_wave:
        return found
    _warn_of_moved_classes(plain, found, chain.n_waves)
    return found._replace(criteria=found.criteria._replace(n_parameters=_count_by_wave(found, k)))


def _count_by_wave(found: Optimum, k: int) -> int:
    """The parameters. A wave has none for an item or a level that it lacks."""
    model, statistics = found.model, found.statistics

    def of_family(sums: Statistics, k: int) -> int:
        pooled = model.likelihood.item_statistics(sums).pooled()
        return sum(model.family.free_parameters(pooled, k).values())

    n_classes = statistics.sizes.shape[2]
    count = sum(model.prior.free_parameters(n_classes).values()) + of_family(statistics, 0)
    for classes in np.arange(n_classes).reshape(-1, k):
        own = statistics.regrouped(partial(np.take, indices=classes, axis=2))
        count += of_family(own, k) - of_family(own, 0)
    return count


def _warn_of_moved_classes(plain: Optimum, free: Optimum, n_waves: int) -> None:
    k = plain.statistics.sizes.shape[2]
    before, after = (
        by_subject(one.model.classify(one.parameters, "probabilities"), n_waves, k)
        for one in (plain, free)
    )
    weights = weights_by_wave(plain.model.given, n_waves)
    if waves := [
        t for t in range(n_waves) if moved_classes(before[:, t] * weights[t, :, None], after[:, t])
    ]:
        warn(
            f"With profiles of its own, wave {listing(waves)} has a class that is nearer to "
            "another of the shared profiles. So its number need not mean there what it does in "
            "other waves."
        )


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


def _flows(statistics: Statistics) -> Chain:
    """The weight of each class in the first wave, and of each move."""
    if isinstance(statistics.prior, Chain):
        return statistics.prior
    members, k = statistics.prior.members, statistics.prior.members.shape[3]
    return Chain(members[:, :, 0], members[:, :, 1:].reshape(1, 1, -1, k, k))


def _profiles(
    job: Job[Request], found: Optimum, sizes_per_wave: Host, items: tuple[str, ...] | None
) -> tuple[UserArray, UserArray | None]:
    """Θ̂ and `answered`, which are (J, K), or (T, J, K) if each wave has its own."""
    model, k, theta = found.model, job.settings.k, found.model.theta(found.parameters)
    weights = np.broadcast_to(found.statistics.answers[:, 0], theta.shape)
    is_scarce = weights < found.criteria.n_subjects / job.rows.n_rows / 2
    unanswered, are_free = model.family.unestimated(is_scarce, weights), theta.shape[1] > k

    def by_set(values: Host) -> Host:
        """(T or 1, K, J)."""
        return values.reshape(-1, k, values.shape[2])

    def public(values: Host) -> UserArray:
        return job.small(values.mT[None] if are_free else values.mT)

    theta = gaps.blank_unanswered(by_set(theta), by_set(unanswered), items)
    if not job.rows.frame.gaps or model.counts_exposures:
        return public(theta), None
    sizes = sizes_per_wave[0] if are_free else sizes_per_wave.sum(axis=1)
    answered = by_set(weights) / np.maximum(sizes, 1e-300)[..., None]
    return public(theta), public(np.minimum(answered, 1))


def _as_transitions(
    job: Job[Request],
    answers: Answers,
    found: Optimum,
    chain: MarkovChain,
    regression: Regression | None,
    start: Start,
    items: tuple[str, ...] | None,
) -> Transitions:
    """The public record, with the classes by their falling share in the first wave."""
    model, k, n_waves = found.model, job.settings.k, chain.n_waves
    first = _flows(found.statistics) if regression else found.parameters.prior
    parameters = model.of_classes(found.parameters, np.argsort(-first.initial[0, 0], stable=True))
    last = model.prior.e_step(model.likelihood, parameters, "probabilities")
    found = found._replace(parameters=parameters, statistics=last.statistics)
    fields, flows = mixture_fields(job, answers, found, start), _flows(last.statistics)

    probabilities, moves = by_subject(last.kept, n_waves, k), parameters.prior
    labels = by_subject(
        last.kept.weighted(model.rows.weights).scan(markov.likeliest).rows, n_waves, 1
    )
    if regression:
        fields["regression"] = at_optimum(regression, found, are_sampling_weights(job))
        moves = each(as_probabilities, flows)
        fields["rule"] = fields["rule"].with_prior(chain, moves)
        probabilities[~regression.used] = np.nan
    matrices = moves.moves[0].copy()
    matrices[:, list(chain.unknown_steps)] = np.nan

    sizes_per_wave = np.concatenate([flows.initial, flows.moves[0].sum(axis=2)], axis=1)
    theta, answered = _profiles(job, found, sizes_per_wave, items)
    return (TransitionsByWave if chain.by_wave else Transitions)(
        initial=job.small(moves.initial[0]),
        matrices=job.small(matrices),
        theta=theta,
        labels=job.small(np.where(labels < 0, -1, labels % k)[None, ..., 0], "int64"),
        probabilities=job.small(probabilities[None]),
        class_sizes=job.small(sizes_per_wave.mean(axis=1)),
        answered=answered,
        stationary=chain.stationary,
        family=job.settings.candidates.name_of(model.family),
        items=items,
        **fields,
    )


METHOD = Method("transitions", None, None)
