"""What the methods that end in EM share: arguments, search, last run, record and refit."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.checks import check_count, check_real, check_repeats
from ..._core.errors import InputError, warn
from ..._core.rows import Rows
from ..._core.tuning import tuned
from ..._kernels import classes as class_kernels
from ..._solvers.em import LEFT_IN_FLOAT32, MAX_ITER, Limits, em
from ..._solvers.numbering import renumbered, size_order
from ..job import Job, gaps
from ..job.results import Settings
from ..job.weights import warn_of_population_weights
from ..mixture.families import Answers, Ratings
from ..mixture.families.base import AnyFamily
from ..mixture.families.candidates import Candidates, Covariance, FamilyArgument, Variances
from ..mixture.lookahead import last_run
from ..mixture.model import MixtureModel, Target
from ..mixture.priors.base import AnyPrior
from ..mixture.priors.shares import Shares
from ..mixture.records import Criteria, Parameters, Statistics
from ..mixture.search.optimum import Search
from ..mixture.search.subset import subset_of
from ..mixture.search.under_prior import Start, start_under
from ..results.fit import Fit
from ..results.info import Outcome, fit_info
from ..results.mixture_rule import Mixture
from ..results.refined_fit import RefinedFit
from .base import Refit
from .mixture_warnings import (
    warn_of_few_counts,
    warn_of_loadings,
    warn_of_ratings,
    warn_of_variances,
    warn_unless_converged,
    warn_unless_identified,
)
from .partition import Starts

_REFIT_LIMITS = Limits(tol=1e-6)  # resampling moves the optimum far more than this


def check_limits(max_iter: int, tol: float | None) -> Limits:
    """The limits on EM."""
    tol = None if tol is None else check_real("tol", tol, 0, math.inf)
    return Limits(check_count("max_iter", max_iter), tol)


class Request(NamedTuple):
    """The arguments that `lca` and `transitions` have in common."""

    k: int
    candidates: Candidates
    random_starts: int | None
    limits: Limits

    @staticmethod
    def checked(
        n_clusters: int,
        family: FamilyArgument = "auto",
        variances: Variances = "auto",
        trials: int | None = None,
        factors: int = 0,
        covariance: Covariance = "diagonal",
        n_init: Starts = "auto",
        max_iter: int = MAX_ITER,
        tol: float | None = None,
    ) -> "Request":
        """Or an error that names the argument."""
        return Request(
            k=check_count("n_clusters", n_clusters),
            candidates=Candidates.checked(family, variances, trials, factors, covariance),
            random_starts=None if n_init == "auto" else check_repeats("n_init", n_init, least=0),
            limits=check_limits(max_iter, tol),
        )


def searched(
    job: Job[Request], answers: Answers, families: list[AnyFamily], prior: AnyPrior, rows: Rows
) -> Start:
    """The best start under a prior, which sees the answers as `rows`."""
    (k, _, random_starts, limits), rng = job.settings, job.rng
    with rows.monitor.stage("start"):
        subset = subset_of(answers.rows, k, rng)
    if isinstance(prior, Shares):
        search = Search(answers, subset, families, k, rng, random_starts=random_starts)
        return Start.at(search.optimum(k, limits))
    search = Search(answers, subset, families, k, rng, random_starts=0)
    plain = search.optimum(k, Limits(tuned().prior.steps_to_choose))
    with rows.monitor.stage("search"):
        return start_under(prior, rows, plain, random_starts, limits, rng)


def check_varied(answers: Answers) -> Answers:
    """There must be more than one value."""
    if answers.low > answers.high:
        raise InputError("There are no answers: every cell is missing, or has no weight.")
    if not answers.low < answers.high:
        raise InputError("All answers are the same, so there is no likelihood to maximise.")
    return answers


class Optimum(NamedTuple):
    """One mixture at the end of its last run."""

    model: MixtureModel
    parameters: Parameters
    statistics: Statistics
    labels: Rows  # if they were asked for
    criteria: Criteria
    history: Host
    converged: bool
    fell: bool  # whether its last step lowered the likelihood
    stalled: bool  # whether float32 could not show what was left to gain

    def by_size(self) -> "Optimum":
        """With its classes numbered by the falling weight of the rows that they win."""
        order = size_order(self.labels, self.statistics.won[:, 0])
        return self._replace(
            parameters=self.model.of_classes(self.parameters, order[0]),
            statistics=self.statistics.regrouped(lambda sums: sums[:, :, order[0]]),
            labels=renumbered(self.labels, order),
        )


def finish(target: Target, start: Parameters, limits: Limits, label: bool) -> Optimum:
    """The last run of EM, from one start."""
    with target.model.rows.monitor.stage("em"):
        end, history, labels = last_run(target.model, start, limits, label)
    criteria = target.criteria(end.statistics, end.log_likelihood)
    is_coarse = target.model.cost_of_rounding(end.parameters, end.statistics) > LEFT_IN_FLOAT32
    stalled = bool(end.stalled.any() or (end.converged.all() and is_coarse))
    return Optimum(
        model=target.model,
        parameters=end.parameters,
        statistics=end.statistics,
        labels=labels,
        criteria=criteria,
        history=criteria.log_likelihood + (history - history[-1]).ravel(),
        converged=bool(end.converged.all()) and not stalled,
        fell=bool(end.fell.any()),
        stalled=stalled,
    )


def mixture_fields(
    job: Job[Settings], answers: Answers, found: Optimum, start: Start | None
) -> dict[str, Any]:
    """The fields that every record of a fitted mixture has, after the warnings that all share."""
    model, criteria, iterations = found.model, found.criteria, len(found.history)
    items = model.likelihood.item_statistics(found.statistics)
    on_floor = bool(model.family.rests_on_floor(found.parameters.family, items).any())
    fell = found.fell and not on_floor  # a floor moves with the classes, and has its own warning
    converged = found.converged and not fell
    warn_unless_converged(converged, fell, found.stalled, iterations)
    warn_of_variances(model.family, answers, on_floor)
    rule = Mixture.of(model, found.parameters)
    warn_of_loadings(rule)
    warn_of_few_counts(rule)
    warn_of_population_weights(job, model.prior.rows_per_subject)
    if are_ratings := isinstance(model.family, Ratings):
        warn_of_ratings(answers, job.absent is not None or job.nan_policy == "omit")

    family = model.family.with_totals_of(answers)
    objective = np.array([-criteria.log_likelihood])
    info = fit_info(job, Outcome("em", iterations, converged, objective, model.rows.frame.dtype))
    if start is not None:
        info = dataclasses.replace(
            info,
            start=start.name,
            family=model.family.description,
            starts=start.tally.tried,
            starts_at_best=start.tally.reached.item(),
        )
    return {
        "rule": dataclasses.replace(rule, family=family),
        "log_likelihood": criteria.log_likelihood,
        "n_parameters": criteria.n_parameters,
        "aic": criteria.aic,
        "bic": criteria.bic,
        "info": info,
        "nan_policy": "omit" if are_ratings else job.nan_policy,  # new raters will have gaps
        "absent": job.absent,
        "weighted": job.rows.weights is not None,
        "sampling_weights": job.sampling_weights,
    }


def as_refined_fit(
    job: Job[Settings],
    answers: Answers,
    found: Optimum,
    method: str,
    family: str | tuple[str, ...],
    items: tuple[str, ...] | None,
    start: Start | None = None,
    by_size: bool = True,
) -> RefinedFit:
    """The public record, after any warnings. `family` is the name to report.

    Unless they are numbered `by_size`, the classes keep the order of the start.
    """
    found = found.by_size() if by_size else found
    model, criteria, sizes = found.model, found.criteria, found.statistics.won[:, 0]
    k, weights = sizes.shape[1], found.statistics.answers[:, 0]
    if model.counts_exposures:
        labels = found.labels.blockwise
        weights = model.given.scan(class_kernels.class_sums, labels, k, width=k).answers
    # Members of other classes count too, as far as they may belong to this one.
    unanswered = gaps.unanswered_by_class(job.rows, found.labels, k)
    unanswered = unanswered & (weights < criteria.n_subjects / job.rows.n_rows / 2)
    unanswered = model.family.unestimated(unanswered, weights)

    own_labels = job.labels(found.labels)  # before the passes are counted: it may take one
    shared = mixture_fields(job, answers, found, start)
    if not sizes.all():
        warn("A class is nobody's most probable one; the data may support fewer classes.")
    warn_unless_identified(model, found.statistics, criteria.n_parameters)
    gaps.warn_of_silent_rows(job.rows, found.labels)
    theta = gaps.blank_unanswered(model.theta(found.parameters), unanswered, items)
    shares = model.prior.shares(found.parameters.prior, found.statistics.sizes)[:, 0]
    return RefinedFit(
        method=method,
        labels=own_labels,
        theta=job.small(theta.mT),
        class_sizes=job.sizes(sizes),
        answered=job.answered(weights, shares * criteria.n_subjects),
        items=items,
        family=family,
        likelihood=model.family.called_as_one,
        class_shares=job.small(shares),
        entropy=criteria.entropy,
        history=tuple(found.history.tolist()),
        **shared,
    )


def refit_mixture(rows: Rows, fit: Fit, classes: Host, rng: np.random.Generator) -> Refit:
    """A method's `refit`."""
    assert isinstance(fit.rule, Mixture)
    model, parameters = fit.rule.model_on(rows)
    with rows.monitor.stage("em"):
        # A probability of 0 would stay 0 in every resample, so EM starts a little off the edges.
        parameters = model.of_classes(parameters, classes)
        start = model.softened(model.e_step(parameters, label=False)[0].statistics, parameters)
        end, _, labels = em(model, start, _REFIT_LIMITS, label=True)
    sizes, answers = end.statistics.sizes, end.statistics.answers[:, 0]
    half_a_subject = sizes.sum(axis=-1)[..., None] / rows.n_rows / 2
    unanswered = model.family.unestimated(answers < half_a_subject, answers)
    theta = np.where(unanswered, np.nan, model.theta(end.parameters))
    shares = model.prior.shares(end.parameters.prior, sizes)[:, 0]
    return Refit(theta, shares, labels, bool(end.converged.all()))
