"""Where EM begins if it starts from an earlier fit: in `refine`, and in `lca` with `init`."""

import dataclasses
import math

import numpy as np

from ..._core.errors import InputError
from ..._core.tuning import tuned
from ..._kernels.labels import confusion
from ..._solvers.conditioning import checked
from ..._solvers.em import Limits
from ..._solvers.sampling import large_sample, takes_sample
from ..job import Job
from ..mixture.families import Answers, Kinds, Multinomial
from ..mixture.families.base import AnyFamily
from ..mixture.families.binomial import Binomial
from ..mixture.families.by_kind import misfit
from ..mixture.families.candidates import Candidates, Variances, name_for_each
from ..mixture.families.correlated import correlated_part
from ..mixture.families.normal import Normal, NormalByClass
from ..mixture.families.ratings import Ratings
from ..mixture.model import Target
from ..mixture.priors.shares import Shares
from ..mixture.records import Parameters
from ..mixture.search.contest import Contest
from ..mixture.search.runs import Runs
from ..mixture.search.starts import GivenStart
from ..mixture.search.subset import Subset, standing_for
from ..mixture.search.under_prior import Start
from ..results.fit import Fit
from ..results.refined_fit import RefinedFit
from .long_job import warn_of_moved_classes
from .mixture_fit import Optimum, Request


def start_at(init: Fit, job: Job[Request], answers: Answers) -> Start:
    """For `lca`. A mixture keeps its model; from a partition, the families compete."""
    with job.rows.monitor.stage("start"):
        if isinstance(init, RefinedFit):
            _refuse(conflict_of_kinds(init.rule.family, job.settings.candidates, answers))
            init = _on_these_answers(init, job, answers)
            families = [init.rule.family]
        else:
            families = job.settings.candidates.families(answers, job.rows)
    return Start(*start_from(families, answers, init), "init")


def check_classes_kept(init: Fit, job: Job[Request], answers: Answers, found: Optimum) -> None:
    """Warn of a class with more members from another class of `init` than from its own."""
    if isinstance(init, RefinedFit):  # `predict` would warn of new answers, which the fit took in
        rule = _on_these_answers(init, job, answers).rule.in_units(found.model.rows.frame)
        earlier = found.model.classify(rule.parameters, "labels")
    else:
        earlier = checked(job.rows, init.rule.labels)
    k = init.n_clusters
    warn_of_moved_classes(found.labels.scan(confusion, earlier.blockwise, k, k, width=2 * k).total)


def _on_these_answers(init: RefinedFit, job: Job[Request], answers: Answers) -> RefinedFit:
    """The mixture in the form that takes them, or an error if there is none."""
    rule = init.rule
    if rule.family == Multinomial() and not answers.are_complete:
        rule = rule.with_family(
            *Multinomial().with_exposures(rule.parameters.family, answers.means)
        )
    if refusal := rule.family.refusal(answers, job.rows):
        raise InputError(
            f"{refusal.cause}. init keeps its model, so correct that answer, or leave out init."
        )
    return dataclasses.replace(init, rule=rule)


def check_same_model(init: Fit | None, asked: Candidates) -> None:
    """A mixture keeps its model, so no argument may ask for another."""
    if isinstance(init, RefinedFit):
        _refuse(conflict_with(init, asked))


def _refuse(conflict: str | None) -> None:
    if conflict:
        raise InputError(
            f"init keeps its model, which has {conflict}. Leave that argument out, or use refine "
            "to take a fit's classes to another model."
        )


def conflict_with(init: RefinedFit, asked: Candidates) -> str | None:
    """What a mixture has that the arguments ask otherwise, in words. Kinds need the answers."""
    family, parts = init.rule.family, init.rule.family.of_parts
    own_variances = kinds_of_variances(family)
    own_trials = {part.trials for part in parts if isinstance(part, Binomial)}
    agreeing = [name_for_each(one, init.n_items) for one in ("auto", init.family, family.called)]
    if name_for_each(asked.family, init.n_items) not in agreeing:
        return f"the family {family.description}, but family asks for another"
    if asked.variances != "auto" and own_variances - {asked.variances}:
        return f"{own_variances.pop()} variances, but variances is {asked.variances!r}"
    if asked.factors and not family.has_factor:
        return "no factor, but factors is 1"
    if asked.covariance == "full" and not correlated_part(family):
        return "no full covariance, but covariance is 'full'"
    if asked.trials is not None and own_trials - {asked.trials}:
        return f"{max(own_trials - {asked.trials})} trials, but trials is {asked.trials}"
    return None


def conflict_of_kinds(family: AnyFamily, asked: Candidates, answers: Answers) -> str | None:
    """What a mixture has that does not suit the items' kinds, in words, if any were given."""
    return misfit(family, asked.family, answers) if isinstance(asked.family, Kinds) else None


def kinds_of_variances(family: AnyFamily) -> set[Variances]:
    """The one that its normal items have, if it has any."""
    if correlated := correlated_part(family):
        return {"class" if correlated.by_class else "shared"}
    normals = (part for part in family.of_parts if isinstance(part, Normal))
    return {"class" if isinstance(part, NormalByClass) else "shared" for part in normals}


def start_from(families: list[AnyFamily], answers: Answers, fit: Fit) -> tuple[Target, Parameters]:
    """The family with the least BIC from the fit's classes, and where EM begins in it."""
    rows, k, tuning = answers.rows, fit.n_clusters, tuned().refine
    with rows.monitor.stage("start"):
        if isinstance(fit, RefinedFit) and families == [fit.rule.family]:
            own = fit.rule.family
            target = Target.of(own.spanning(answers) if isinstance(own, Ratings) else own, answers)
            return target, _going_on(target, fit)
        labels = checked(rows, fit.rule.labels)
        subset, own_labels = Subset(rows, rows), labels
        size = max(tuning.sample, tuning.sample_per_class * k)
        if len(families) > 1 and takes_sample(rows, size, "family sample"):
            # A fixed seed, so that the result depends on the fit alone.
            subset = standing_for(rows, large_sample(rows, size, np.random.default_rng(0)))
            own_labels = fit.rule.labels(subset.rows)
    start = GivenStart(fit.method, own_labels)
    contest = Contest(answers, subset, subset.part_of(answers), families, start)
    target = contest.on_all_rows(contest.best_family(k))
    return target, target.model.start(labels, k)


def _going_on(target: Target, fit: RefinedFit) -> Parameters:
    """The fit's own parameters; off the edges of their range, unless these are its own answers."""
    if not isinstance(fit.rule.prior, Shares):
        raise InputError(f"EM cannot go on from a fit with the {fit.rule.prior.name} prior.")
    parameters = fit.rule.in_units(target.model.rows.frame).parameters
    runs = Runs.of(target, parameters, [fit.method], Limits(1))
    own = math.isclose(runs.criteria.log_likelihood, fit.log_likelihood, rel_tol=1e-6)
    return parameters if own else target.model.softened(runs.ends.statistics, parameters)
