"""What the methods that end in EM share: the last climb, its record, and its refit."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.checks import check_count, check_real
from ..._core.errors import ConvergenceWarning, InputError, listing, warn
from ..._core.place import to_host
from ..._core.rows import Rows
from ..._kernels import classes as class_kernels
from ..._solvers.em import Limits, em
from ..._solvers.numbering import renumbered, size_order
from .. import gaps
from ..families import Answers, Family
from ..families.base import Evidence
from ..fit import Fit, RefinedFit
from ..info import Outcome, fit_info
from ..job import Job
from ..job.results import Settings
from ..job.weights import warn_of_population_weights
from ..likelihood import Criteria, Likelihood, Moments, Parameters
from ..lookahead import last_climb
from ..mixture import Mixture
from ..search.runs import Target
from .base import Refit

_REFIT_LIMITS = Limits(tol=1e-6)  # resampling moves the optimum far more than this
_SKEWED = 0.8  # an amount's standard deviation over its mean
# An item shapes the classes if they leave this share of its variance, or differ in it this much.
_LEFT_WITHIN, _UNEQUAL = 0.7, 6


def check_limits(max_iter: int, tol: float | None) -> Limits:
    """The limits on EM."""
    tol = None if tol is None else check_real("tol", tol, 0, math.inf)
    return Limits(check_count("max_iter", max_iter), tol)


def check_varied(answers: Answers) -> Answers:
    """There must be more than one value."""
    if not answers.low < answers.high:
        raise InputError("All answers are the same, so there is no likelihood to maximise.")
    return answers


class Finished(NamedTuple):
    """One mixture at its optimum, with its classes by falling size."""

    model: Likelihood
    parameters: Parameters
    labels: Rows
    sizes: Host  # (1, K): the weight of the rows that each class is most probable for
    answers: Host  # (1, K, J or 1): the posterior weight of each class's answers to each item
    criteria: Criteria
    history: Host
    converged: bool
    evidence: Evidence  # with the classes as EM left them
    on_floor: bool  # whether a variance is the least that it may be


def finish(target: Target, start: Parameters, limits: Limits) -> Finished:
    """Climb from one start."""
    model, constant, _ = target
    climb, history, labels = last_climb(model, start, limits, label=True)
    moments = climb.moments
    criteria = model.criteria(moments, climb.log_likelihood.item(), constant)
    order, answers = size_order(labels, moments.won[:, 0]), moments.answers[:, 0]
    if model.rows is not model.given:  # the E-step has counted exposures, and not subjects
        k = order.shape[1]
        answers = model.given.scan(class_kernels.class_sums, labels.blockwise, k, width=k).answers
    evidence = model.evidence(moments.totals, moments.answers)
    return Finished(
        model=model,
        parameters=climb.parameters.of_classes(order[0]),
        labels=renumbered(labels, order),
        sizes=moments.won[:, 0, order[0]],
        answers=answers[:, order[0]],
        criteria=criteria,
        history=criteria.log_likelihood + (history - history[-1]).ravel(),
        converged=bool(climb.converged.all()),
        evidence=evidence,
        on_floor=bool(model.family.rests_on_floor(climb.parameters.items, evidence).any()),
    )


def warn_unless_converged(converged: bool, iterations: int) -> None:
    """For the last climb of a fit."""
    if not converged:
        message = f"EM did not converge in max_iter={iterations} iterations; raise max_iter."
        warn(message, ConvergenceWarning)


def warn_of_variances(family: Family, answers: Answers, on_floor: bool) -> None:
    """Where a normal item's variance is not the answers' own."""
    if on_floor:
        warn(
            "A class has next to no variance on an item, so the likelihood is unbounded and rests "
            "on a floor. Pass variances='shared', another family for that item, or fewer classes."
        )
    if (
        answers.rows.is_sparse
        and (far := answers.are_far & family.measured(len(answers.items))).any()
    ):
        warn(
            f"The items {listing(np.flatnonzero(far).tolist())} vary by very little beside their "
            "size, and sparse rows cannot be centred, so their variances may have lost their "
            "digits. Subtract a typical value from each, or pass a dense array."
        )
    if dead := family.negligible_items():
        warn(
            f"The items {listing(dead)} are smaller than the rounding of the others in "
            f"{answers.rows.storage.dtype}, so they were given no say in the classes. If they are "
            "measurements in small units, rescale them or pass float64."
        )


def warn_of_skewed_items(fit: RefinedFit, answers: Answers) -> None:
    """Where a long-tailed amount, taken as normal beside other items, shapes the classes."""
    if fit.likelihood != "mixed" or fit.variances is None:
        return
    variances, shares = to_host(fit.variances).astype(float), to_host(fit.class_shares)
    if not (amounts := (answers.lows >= 0) & ~np.isnan(variances).any(axis=1)).any():
        return
    skewed = amounts & (answers.deviations > _SKEWED * answers.means)
    parts_them = variances @ shares < _LEFT_WITHIN * answers.deviations**2
    holds_tail = variances.max(axis=1) > _UNEQUAL * variances.min(axis=1)
    if len(items := np.flatnonzero(skewed & (parts_them | holds_tail))):
        names = [fit.items[j] if fit.items else j for j in items.tolist()]
        warn(
            f"The items {listing(names)} have a long tail or a mass at 0, but were fitted as "
            "normal and shape the classes, which may then only split that tail. Try log(1 + x) of "
            "them, or a few bands."
        )


def _warn_unless_identified(found: Finished) -> None:
    log_patterns = found.model.family.log_patterns(found.evidence.pooled())
    if math.log(found.criteria.n_parameters + 1) > log_patterns + 1e-9:
        warn(
            f"The model has {found.criteria.n_parameters} parameters, but the patterns of answers "
            f"have only {round(math.exp(log_patterns)) - 1} free frequencies, so other estimates "
            "fit just as well. Fit fewer classes, or add items."
        )


def as_refined_fit(
    job: Job[Settings],
    answers: Answers,
    found: Finished,
    method: str,
    family: str | tuple[str, ...],
    items: tuple[str, ...] | None,
    start: str | None = None,
) -> RefinedFit:
    """The public record, after any warnings. `family` is the name to report."""
    model, criteria, k = found.model, found.criteria, found.sizes.shape[1]
    warn_unless_converged(found.converged, len(found.history))
    if not found.sizes.all():
        warn("A class is nobody's most probable one; the data may support fewer classes.")
    warn_of_variances(model.family, answers, found.on_floor)
    _warn_unless_identified(found)
    warn_of_population_weights(job)
    gaps.warn_of_silent_rows(job.rows, found.labels)
    # Members of other classes count too, as far as they may belong to this one.
    unanswered = gaps.unanswered_by_class(job.rows, found.labels, k)
    unanswered = unanswered & (found.answers < criteria.n_subjects / job.rows.n_rows / 2)
    objective = np.array([-criteria.log_likelihood])
    outcome = Outcome("em", len(found.history), found.converged, objective, model.rows.frame.dtype)
    info = fit_info(job, outcome)
    if start is not None:
        info = dataclasses.replace(info, start=start, family=model.family.description)
    return RefinedFit(
        method=method,
        labels=job.labels(found.labels),
        theta=job.small(
            gaps.blank_unanswered(_theta(model, found.parameters), unanswered, items).mT
        ),
        class_sizes=job.sizes(found.sizes),
        info=info,
        rule=Mixture.of(model.family, model.rows, found.parameters),
        answered=job.answered(found.answers, found.parameters.shares[:, 0] * criteria.n_subjects),
        nan_policy=job.nan_policy,
        weighted=job.rows.weights is not None,
        sampling_weights=job.sampling_weights,
        items=items,
        family=family,
        likelihood=called if isinstance(called := model.family.called, str) else "mixed",
        class_shares=job.small(found.parameters.shares[:, 0]),
        log_likelihood=criteria.log_likelihood,
        n_parameters=criteria.n_parameters,
        aic=criteria.aic,
        bic=criteria.bic,
        entropy=criteria.entropy,
        history=tuple(found.history.tolist()),
    )


def refit_mixture(rows: Rows, fit: Fit, classes: Host, rng: np.random.Generator) -> Refit:
    """A method's `refit`."""
    assert isinstance(fit.rule, Mixture)
    model, parameters = fit.rule.likelihood_on(rows)
    with rows.monitor.stage("em"):
        # A probability of 0 would stay 0 in every resample, so EM starts a little off the edges.
        first, _ = model.expect(parameters.of_classes(classes), label=False)
        climb, _, labels = em(model, model.softened(first.moments), _REFIT_LIMITS, label=True)
    moments: Moments = climb.moments
    half_a_subject = moments.sizes.sum(axis=-1)[..., None] / rows.n_rows / 2
    theta = np.where(
        moments.answers[:, 0] < half_a_subject, np.nan, _theta(model, climb.parameters)
    )
    return Refit(theta, climb.parameters.shares[:, 0], labels, bool(climb.converged.all()))


def _theta(model: Likelihood, parameters: Parameters) -> Host:
    """Θ̂' (B, K, J) of one start, in the responses' units."""
    return model.rows.frame.decode(model.family.expected(parameters.items)[:, 0])
