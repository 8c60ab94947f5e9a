"""What the methods that end in EM share: the last climb, its record, and its refit."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.checks import check_count, check_real
from ..._core.errors import ConvergenceWarning, InputError, warn
from ..._core.rows import Rows
from ..._solvers.em import Limits, em
from ..._solvers.numbering import renumbered, size_order
from .. import gaps
from ..families import Answers
from ..fit import Fit, RefinedFit
from ..info import Outcome, fit_info
from ..job import Job
from ..job.results import Settings
from ..job.weights import warn_of_population_weights
from ..likelihood import Criteria, Likelihood, Moments, Parameters
from ..lookahead import Lookahead
from ..mixture import Mixture
from .base import Refit

_REFIT_LIMITS = Limits(tol=1e-6)  # resampling moves the optimum far more than this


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
    collapsed: bool


def finish(model: Likelihood, start: Parameters, limits: Limits, constant: float) -> Finished:
    """Climb from one start. `constant` is the family's for these answers."""
    climb, history, labels = em(Lookahead(model), start, limits, label=True)
    moments = climb.moments
    criteria = model.criteria(moments, climb.log_likelihood.item(), constant)
    order = size_order(labels, moments.won[:, 0])
    return Finished(
        model=model,
        parameters=climb.parameters.of_classes(order[0]),
        labels=renumbered(labels, order),
        sizes=moments.won[:, 0, order[0]],
        answers=moments.answers[:, 0, order[0]],
        criteria=criteria,
        history=criteria.log_likelihood + (history - history[-1]).ravel(),
        converged=bool(climb.converged.all()),
        collapsed=bool(model.has_collapsed(climb.parameters, moments).any()),
    )


def warn_unless_converged(converged: bool, iterations: int) -> None:
    """For the last climb of a fit."""
    if not converged:
        message = f"EM did not converge in max_iter={iterations} iterations; raise max_iter."
        warn(message, ConvergenceWarning)


def as_refined_fit(
    job: Job[Settings],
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
    if found.collapsed:
        warn(
            "A class has next to no variance on an item, so the likelihood is unbounded and rests "
            "on a floor. Pass variances='shared', another family for that item, or fewer classes."
        )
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
    rule = fit.rule.suited_to(rows)
    model = Likelihood(rows.widened().in_units(rule.scale, rule.shift), rule.family)
    with rows.monitor.stage("em"):
        climb, _, labels = em(model, rule.parameters.of_classes(classes), _REFIT_LIMITS, label=True)
    moments: Moments = climb.moments
    half_a_subject = moments.sizes.sum(axis=-1)[..., None] / rows.n_rows / 2
    theta = np.where(
        moments.answers[:, 0] < half_a_subject, np.nan, _theta(model, climb.parameters)
    )
    return Refit(theta, climb.parameters.shares[:, 0], labels, bool(climb.converged.all()))


def _theta(model: Likelihood, parameters: Parameters) -> Host:
    """Θ̂' (B, K, J) of one start, in the responses' units."""
    return model.rows.frame.decode(model.family.expected(parameters.items)[:, 0])
