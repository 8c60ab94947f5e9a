"""A fitted mixture on its own responses, for the functions that say more of it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..._core.arrays import UserArray
from ..._core.errors import InputError, warn
from ..._core.rows import Rows
from ..._solvers.conditioning import checked
from ..job import Job, Options
from ..job.waves import as_subjects, as_waves
from ..job.weights import are_sampling_weights
from ..mixture.families import Answers
from ..mixture.model import MixtureModel
from ..mixture.records import Criteria, Parameters, Statistics
from ..results.covariate_fit import CovariateFit
from ..results.fit import require_own_weights, require_subjects, require_weights
from ..results.refined_fit import RefinedFit
from ..results.transitions import Transitions

_ROUNDING = 1e-5  # of a log-likelihood, which a fit in float32 may be off by


class AtFit(NamedTuple):
    """The model on its rows, and what an E-step finds there."""

    model: MixtureModel
    parameters: Parameters
    statistics: Statistics
    posterior: Rows
    criteria: Criteria
    sampling: bool  # whether the rows have sampling weights


def are_equally_likely(one: float, other: float) -> bool:
    """Whether two log-likelihoods differ by no more than rounding."""
    return math.isclose(one, other, rel_tol=_ROUNDING, abs_tol=0.01)


def check_mixture(function: str, fit: RefinedFit, options: Options) -> None:
    """That it is a mixture of one wave, with rows and with the weights that it had."""
    require_weights(fit, options, function)
    if not isinstance(fit, RefinedFit):
        raise InputError(
            f"{function} needs class probabilities, which a fit by {fit.method} lacks. Pass a fit "
            "from wg.lca, or wg.refine(responses, fit)."
        )
    if options.get("group") is None:  # a rank's own shard may be empty
        require_subjects(fit, function)


@contextlib.contextmanager
def own_responses(
    function: str,
    responses: UserArray,
    fit: RefinedFit,
    options: Options,
    check: Callable[[], None] = lambda: None,
) -> Iterator[Job[None]]:
    """Open responses that have as many subjects as the fit."""
    with fit.opened(responses, options, check) as job:
        job.refuse_batch(function)
        if fit.labels.shape[0] not in (job.rows.n_rows, job.rows.storage.n_local_rows):
            raise InputError(
                f"The fit has {fit.labels.shape[0]:,} subjects, not {job.rows.n_rows:,}. Pass its "
                "own responses; to leave a subject out of a regression, give it NaN as a variable."
            )
        yield job


@contextlib.contextmanager
def at_fit(
    function: str, responses: UserArray, fit: RefinedFit | Transitions, options: Options
) -> Iterator[AtFit]:
    """It warns unless the responses give the fit's log-likelihood."""
    n_waves = 1
    if isinstance(fit, Transitions):
        require_own_weights(fit, options, function)
        waves, n_waves = as_waves(responses, options, fit.items), fit.labels.shape[1]
        if len(responses) != n_waves:
            raise InputError(f"The fit has {n_waves} waves. Pass those to {function}.")
        working = fit.over(n_waves)
        opened, rule = working.opened(waves.stack, waves.options, lambda: None), working.rule
    else:
        check_mixture(function, fit, options)
        opened, rule = own_responses(function, responses, fit, options), fit.rule
    assert rule is not None
    regression = fit.regression if isinstance(fit, CovariateFit | Transitions) else None

    with opened as job:
        answers = rows = job.rows
        if n_waves > 1 and rows.n_rows != n_waves * fit.labels.shape[0]:
            raise InputError(f"The fit has {fit.labels.shape[0]:,} subjects. Pass their waves.")
        if regression or n_waves > 1:
            answers, rows, _ = as_subjects(job, n_waves, regression.used if regression else None)
        if regression:
            applied = regression.applied(rule, None, len(regression.used))
            rule, rows = applied.rule, applied.beside(rows)

        def evaluate(rows: Rows) -> AtFit:
            model, parameters = rule.model_on(rows)
            found = model.prior.e_step(model.likelihood, parameters, "probabilities")
            total = found.log_likelihood + model.family.constant(Answers(answers.widened()))
            if found.lacks_shared_term:
                total += model.likelihood.shared_term(parameters.family, found.statistics)
            criteria = model.criteria(found.statistics, total.item())
            sampling = are_sampling_weights(job)
            return AtFit(model, parameters, found.statistics, found.kept, criteria, sampling)

        found = checked(rows, evaluate)
        own = found.criteria.log_likelihood
        if not are_equally_likely(own, fit.log_likelihood):
            warn(
                f"These responses have the log-likelihood {own:,.1f}, and those of the fit had "
                f"{fit.log_likelihood:,.1f}. Pass its own responses and weights, or the results of "
                f"{function} are wrong."
            )
        yield found
