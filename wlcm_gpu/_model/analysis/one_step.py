"""Covariates in the model: the profiles and the regression of the classes, fitted together."""

import dataclasses

import numpy as np

from ..._core.errors import listing, warn
from ..._core.place import to_host
from ..._solvers.conditioning import checked
from ..._solvers.em import Limits, em
from ..job import Job
from ..job.columns import side_columns
from ..job.design import drawn_in
from ..job.variables import Variables
from ..job.waves import as_subjects, weights_by_wave
from ..job.weights import are_sampling_weights
from ..methods.mixture_fit import as_refined_fit, finish
from ..methods.with_covariates import at_optimum, moved_classes, warn_of_dropped
from ..mixture.derivatives import derivatives_of
from ..mixture.families import Answers
from ..mixture.information.sums import check_size
from ..mixture.model import MixtureModel, Target
from ..mixture.priors import Shares
from ..mixture.priors.base import as_shares
from ..results.covariate_fit import CovariateFit
from ..results.fit import require_plain, warn_of_other_responses
from ..results.refined_fit import RefinedFit
from ..results.regression import Regression
from ..results.relations import Covariates


def in_one_step(job: Job[None], fit: RefinedFit, variables: Variables) -> Covariates:
    """From the plain fit, whose classes keep their numbers."""
    require_plain(fit, "The method 'one-step'")
    remedy = "Use the method 'two-step', which takes a model of any size"
    check_size(derivatives_of(fit.rule.family, fit.rule.parameters.family), remedy=remedy)
    warn_of_other_responses(fit, checked(job.rows, fit.rule.labels))
    weights = weights_by_wave(job.rows, 1)[0]
    regression = Regression.of(variables._replace(values=variables.values[None]), weights)
    warn_of_dropped(regression, weights)
    rows, side = as_subjects(job, 1, regression.used).rows, regression.side(regression.values, 1)
    answers = Answers(rows.beside(side_columns(side, rows)))

    # The baseline is the plain mixture of the same subjects.
    plain = Target.of(fit.rule.family, answers)
    own = fit.rule.in_units(plain.model.rows.frame).parameters
    statistics = plain.model.e_step(own, label=False)[0].statistics
    baseline = finish(plain, plain.model.softened(statistics, own, share=0), Limits(), label=False)

    model = MixtureModel(plain.model.likelihood, regression.prior(side, Shares()), plain.constant)
    starts = [model.softened(baseline.statistics, baseline.parameters, share=0)]
    if (near := drawn_in(side)) is not None:
        likelihood = plain.model.of_rows(rows.beside(side_columns(near, rows))).likelihood
        tamed = MixtureModel(likelihood, regression.prior(near, Shares()))
        starts.append(em(tamed, starts[0], Limits()).ends.parameters)
    ends = [finish(plain._replace(model=model), start, Limits(), label=True) for start in starts]
    found = max(ends, key=lambda end: end.criteria.log_likelihood)
    before, after = (
        one.classify(parameters, "probabilities").on_host()[0, regression.used]
        for one, parameters in ((plain.model, own), (model, found.parameters))
    )
    if moved := moved_classes(before * weights[regression.used, None], after):
        warn(
            f"The covariates have changed class {listing(moved)} so much that its number no longer "
            "means what it did. Look at the new profiles in fit, or use the method 'two-step'."
        )

    regression = at_optimum(regression, found, are_sampling_weights(job), fit.class_names)
    record = as_refined_fit(job, answers, found, "lca", fit.family, fit.items, by_size=False)
    record = dataclasses.replace(
        record,
        rule=record.rule.with_prior(Shares(), Shares().start(as_shares(found.statistics.sizes))),
        labels=job.small(np.where(regression.used, to_host(record.labels), -1)[None], "int64"),
        class_names=fit.class_names,
        metadata=fit.metadata,
    )
    return dataclasses.replace(
        Covariates.of(regression, "one-step", fit.class_names),
        fit=CovariateFit.of(record, regression),
        baseline_log_likelihood=baseline.criteria.log_likelihood,
    )
