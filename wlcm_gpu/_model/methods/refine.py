"""Turn a fit into a mixture model by EM, which gives probabilities and fewer errors."""

import dataclasses
import math
from typing import NamedTuple, TypeGuard, Unpack, cast

import numpy as np

from ..._core.arrays import UserArray
from ..._core.errors import InputError
from ..._core.tuning import tuned
from ..._kernels.features import Square
from ..._solvers.conditioning import checked
from ..._solvers.em import MAX_ITER, Limits
from ..._solvers.sampling import large_sample, takes_sample
from ..job import Options, takes_options
from ..mixture.families import Answers, Multinomial
from ..mixture.families.base import AnyFamily
from ..mixture.families.candidates import Candidates, FamilyArgument, Variances
from ..mixture.model import Target
from ..mixture.priors.shares import Shares
from ..mixture.records import Parameters
from ..mixture.search.optimum import Search
from ..mixture.search.runs import Runs
from ..mixture.search.starts import GivenStart
from ..mixture.search.subset import Subset, standing_for
from ..results.fit import Fit, RefinedFit, require_weights
from ..results.mixture_rule import Mixture
from ..results.rule import Rule
from .base import Method
from .mixture_fit import as_refined_fit, check_limits, check_varied, finish, refit_mixture


class _Request(NamedTuple):
    candidates: Candidates
    keeps_family: bool  # whether nothing is asked for that a mixture's own family would not give
    limits: Limits


@takes_options
def refine(
    responses: UserArray,
    fit: Fit,
    family: FamilyArgument = "auto",
    *,
    variances: Variances | None = None,
    trials: int | None = None,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    **options: Unpack[Options],
) -> RefinedFit:
    """Maximise a family's likelihood by EM, starting from the classes of a fit.

    The model is the finite mixture of `lca`, Σᵢ wᵢ log Σₖ πₖ Πⱼ p(Rᵢⱼ | θⱼₖ), but with one start.

    Parameters
    ----------
    responses : array of shape (N, J)
        Of any kind that `sck` takes.
    fit : Fit
        Whose classes are the start.
    family : str, or a list of J str
        One of the paper's seven, "categorical", "multinomial" or "ratings"; or a list with one for
        each item. "auto" keeps the family of a fit that is a mixture, unless `variances` or
        `trials` ask for something else. Otherwise it takes the least BIC among the families that
        `lca` would try, but for the multinomial. "uniform" uses the exponential's likelihood.
    variances : {"shared", "class", "auto"} or None
        Whether a normal item has one variance, or one in each class. "auto" goes by BIC. By default
        they are as in a fit that has any, and else shared.
    trials : int or None
        The binomial's m; by default the largest answer.
    max_iter : int
        The most iterations of EM.
    tol : float or None
        EM stops once a step gains less than this in log-likelihood for each subject. By default it
        stops once all that is left to gain is negligible.
    kernel, device, library, shortcuts, progress, group
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        Likewise. The last two are the fit's unless given, and a weighted fit needs its weights.

    Returns
    -------
    RefinedFit
        With `labels` (N,), `theta` (J, K), `class_shares` (K,) and the criteria.

    Examples
    --------
    >>> responses = wg.simulate("poisson", 500, 40, 3, rho=2, random_state=0).responses
    >>> fit = wg.refine(responses, wg.sck(responses, 3, random_state=0))
    >>> fit.family, fit.n_parameters
    ('poisson', 122)
    """

    def check() -> _Request:
        form = fit.rule.family.linear if isinstance(fit.rule, Mixture) else None
        usual: Variances = "class" if form and Square() in form.features else "shared"
        candidates = Candidates.checked(family, usual if variances is None else variances, trials)
        keeps = candidates.family == "auto" and trials is None and candidates.variances == usual
        return _Request(candidates, keeps, check_limits(max_iter, tol))

    require_weights(fit, options, "refine")
    with fit.opened(responses, options, check) as job:
        job.refuse_batch("refine")
        candidates, keeps_family, limits = job.settings
        with job.rows.monitor.stage("start"):
            answers = check_varied(Answers.for_many_passes(job.rows))
            if keeps_family and _can_go_on(fit.rule, answers):
                families, name = [fit.rule.family], cast(RefinedFit, fit).family
            else:
                families, name = candidates.families(answers, job.rows), None
            if len(families) > 1:
                families = [one for one in families if not isinstance(one, Multinomial)]
        target, start = _start(families, answers, fit, job.rng)
        found = finish(target, start, limits, label=True)
        name = name or candidates.name_of(target.model.family)
        refined = as_refined_fit(job, answers, found, "em", name, fit.items)
        return dataclasses.replace(refined, metadata=fit.metadata)


def _can_go_on(rule: Rule, answers: Answers) -> TypeGuard[Mixture]:
    """Whether the rule is a mixture whose family takes these answers."""
    return isinstance(rule, Mixture) and rule.family.refusal(answers) is None


def _start(
    families: list[AnyFamily], answers: Answers, fit: Fit, rng: np.random.Generator
) -> tuple[Target, Parameters]:
    """The family with the least BIC from the fit's classes, and where EM begins in it."""
    rows, k, tuning = answers.rows, fit.n_clusters, tuned().refine
    with rows.monitor.stage("start"):
        if isinstance(fit, RefinedFit) and families == [fit.rule.family]:
            target = Target.of(families[0], answers)
            return target, _going_on(target, fit)
        labels = checked(rows, fit.rule.labels)
        subset, own_labels = Subset(rows, rows), labels
        size = max(tuning.sample, tuning.sample_per_class * k)
        if len(families) > 1 and takes_sample(rows, size, "family sample"):
            # A fixed seed, so that the result depends on the fit alone.
            subset = standing_for(rows, large_sample(rows, size, np.random.default_rng(0)))
            own_labels = fit.rule.labels(subset.rows)
    search = Search(answers, subset, families, lambda _: GivenStart(fit.method, own_labels), rng)
    target = search.on_all_rows(search.best_family(k))
    return target, target.model.start(labels, k)


def _going_on(target: Target, fit: RefinedFit) -> Parameters:
    """The fit's own parameters; off the edges of their range, unless these are its own answers."""
    if not isinstance(fit.rule.prior, Shares):
        raise InputError(f"refine cannot go on from a fit with the {fit.rule.prior.name} prior.")
    parameters = fit.rule.in_units(target.model.rows.frame).parameters
    runs = Runs.of(target, parameters, [fit.method], Limits(1))
    own = math.isclose(runs.criteria.log_likelihood, fit.log_likelihood, rel_tol=1e-6)
    return parameters if own else target.model.softened(runs.ends.statistics, parameters)


METHOD = Method("em", None, refit_mixture)
