"""Turn a fit into a mixture model by EM, which gives probabilities and fewer errors."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeGuard, Unpack, cast

import numpy as np

from ..._core.arrays import UserArray
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels.features import Square
from ..._solvers.conditioning import checked
from ..._solvers.em import MAX_ITER, Limits
from ..._solvers.sampling import large_sample, takes_sample
from ..families import Answers, Family, Multinomial
from ..families.candidates import FamilyArgument, Variances, Wish
from ..fit import Fit, RefinedFit, require_weights
from ..job import Options, takes_options
from ..likelihood import Parameters
from ..mixture import Mixture
from ..rule import Rule
from ..search.family import STEPS_ON_ALL_ROWS, least_bic
from ..search.runs import Runs, Target, race
from ..search.subset import standing_for
from .base import Method
from .mixture_fit import as_refined_fit, check_limits, check_varied, finish, refit_mixture

_SAMPLE, _SAMPLE_PER_CLASS = 2**14, 512


class _Request(NamedTuple):
    wish: Wish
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

    Parameters
    ----------
    responses : array of shape (N, J)
        Of any kind that `sck` takes.
    fit : Fit
        Whose classes are the start.
    family : str, or a list of J str
        One of the paper's seven, "categorical" or "multinomial"; or a list with one for each item.
        "auto" keeps the family of a fit that is a mixture. For any other fit it takes the least
        BIC among the families that `lca` would try, but for the multinomial. "uniform" uses the
        exponential's likelihood.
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
    kernel, device, library, sample_weight, sampling_weights, nan_policy, shortcuts, progress, group
        As in `sck`. `nan_policy` is the fit's unless given, and a weighted fit needs its weights.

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
        own = fit.rule.family.features if isinstance(fit.rule, Mixture) else ()
        usual: Variances = "class" if Square() in own else "shared"
        wish = Wish.checked(family, usual if variances is None else variances, trials)
        keeps = wish.family == "auto" and trials is None and wish.variances == usual
        return _Request(wish, keeps, check_limits(max_iter, tol))

    require_weights(fit, options, "refine")
    with fit.opened(responses, options, check) as job:
        job.refuse_batch("refine")
        wish, keeps_family, limits = job.settings
        with job.rows.monitor.stage("start"):
            answers = check_varied(Answers.for_many_passes(job.rows))
            if keeps_family and _can_go_on(fit.rule, answers):
                families, name = [fit.rule.family], cast(RefinedFit, fit).family
            else:
                families, name = wish.families(answers, job.rows), None
            if len(families) > 1:
                families = [one for one in families if not isinstance(one, Multinomial)]
            target, start = _start(families, answers, fit)
        with job.rows.monitor.stage("em"):
            found = finish(target, start, limits)
        name = name or wish.name_of(target.model.family)
        refined = as_refined_fit(job, answers, found, "em", name, fit.items)
        return dataclasses.replace(refined, metadata=fit.metadata)


def _can_go_on(rule: Rule, answers: Answers) -> TypeGuard[Mixture]:
    """Whether the rule is a mixture whose family takes these answers."""
    if not isinstance(rule, Mixture):
        return False
    try:
        rule.family.check_support(answers)
    except InputError:
        return False
    return True


def _start(families: list[Family], answers: Answers, fit: Fit) -> tuple[Target, Parameters]:
    """The family with the least BIC from the fit's classes, and where EM begins in it."""
    on_all_rows = functools.cache(lambda family: Target.of(family, answers))
    rows, rule, k = answers.rows, fit.rule, fit.n_clusters
    if isinstance(fit, RefinedFit) and families == [fit.rule.family]:
        return (target := on_all_rows(families[0])), _going_on(target, fit)

    def first_steps(targets: list[Target], labels: Rows) -> list[Runs]:
        few = Limits(STEPS_ON_ALL_ROWS)
        return [one.run(one.model.start(labels, k), [fit.method], few) for one in targets]

    family, size = families[0], max(_SAMPLE, _SAMPLE_PER_CLASS * k)
    labels = checked(rows, rule.labels)
    if len(families) > 1 and takes_sample(rows, size, "family sample"):
        # A fixed seed, so that the result depends on the fit alone.
        subset = standing_for(rows, large_sample(rows, size, np.random.default_rng(0)))
        some = Answers(subset.rows)
        targets = [Target.of(family, answers, some) for family in families]
        rivals = first_steps(targets, rule.labels(subset.rows))
        family = least_bic(rivals, subset.weight, on_all_rows).model.family
    elif len(families) > 1:
        rivals = first_steps([on_all_rows(family) for family in families], labels)
        family = race(rivals, STEPS_ON_ALL_ROWS).model.family
    return (target := on_all_rows(family)), target.model.start(labels, k)


def _going_on(target: Target, fit: RefinedFit) -> Parameters:
    """The fit's own parameters; off the edges of their range, unless these are its own answers."""
    parameters = fit.rule.in_units(target.model.rows.frame).parameters
    runs = target.run(parameters, [fit.method], Limits(1))
    own = math.isclose(runs.criteria.log_likelihood, fit.log_likelihood, rel_tol=1e-6)
    return parameters if own else target.model.softened(runs.climbs.moments)


METHOD = Method("em", None, refit_mixture)
