"""Turn a fit into a mixture model by EM, which gives probabilities and fewer errors."""

import dataclasses
from typing import NamedTuple, TypeGuard, Unpack, cast

from ..._core.arrays import UserArray
from ..._solvers.em import MAX_ITER, Limits
from ..job import Options, takes_options
from ..job.checkpoint import CheckpointPath
from ..mixture.families import Answers, AnyFamily, Kinds
from ..mixture.families.candidates import (
    Candidates,
    Covariance,
    FamilyArgument,
    Variances,
    name_for_each,
)
from ..mixture.families.correlated import correlated_part
from ..results.fit import Fit, require_weights
from ..results.mixture_rule import Mixture
from ..results.refined_fit import RefinedFit
from ..results.rule import Rule
from .base import Method
from .from_fit import conflict_of_kinds, kinds_of_variances, start_from
from .long_job import open_long_job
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
    factors: int | None = None,
    covariance: Covariance | None = None,
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    checkpoint: CheckpointPath | None = None,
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
    family : str, a list of J str, or Kinds
        One of the paper's seven, "categorical", "ordinal", "multinomial", "negative_binomial",
        "dirichlet_multinomial" or "ratings"; or a list with one for each item.
        "auto" keeps the family of a fit that is a mixture, unless the next four
        arguments ask for another. Otherwise it chooses by BIC as `lca` does, but not a family
        that takes a row's total as given. A fit in such a family keeps it whatever `variances` and
        `trials` are. "uniform" uses the exponential's likelihood.
        `Kinds` are as "auto", but keep or choose only a family that suits each item's kind.
    variances : {"shared", "class", "auto"} or None
        Whether a normal item has one variance, or one in each class. "auto" goes by BIC. By default
        they are as in a fit that has any, and else shared.
    trials : int or None
        The binomial's m; by default the largest answer.
    factors, covariance
        As in `lca`. By default they are the fit's, unless `family` names another.
    max_iter : int
        The most iterations of EM.
    tol : float or None
        EM stops once a step gains less than this in log-likelihood for each subject. By default it
        stops once all that is left to gain is negligible.
    checkpoint : path or None
        As in `sck`.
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
        own = _asked_for(fit)
        # A factor or a full covariance goes with the fit's family, and is not carried to another.
        defaults = own
        if not _names_own(family, fit):
            defaults = own._replace(factors=0, covariance="diagonal")
        candidates = Candidates.checked(
            family,
            defaults.variances if variances is None else variances,
            trials,
            defaults.factors if factors is None else factors,
            defaults.covariance if covariance is None else covariance,
        )
        keeps_family = _without_kinds(candidates) == own
        but_for_variances = _without_kinds(candidates)._replace(variances=own.variances)
        if isinstance(fit.rule, Mixture) and fit.rule.family.is_given_totals:
            keeps_family = but_for_variances._replace(trials=None) == own  # it uses neither
        if not isinstance(family, Kinds):  # which need the answers
            candidates = _in_related_family(candidates, fit)
        return _Request(candidates, keeps_family, check_limits(max_iter, tol))

    require_weights(fit, options, "refine")
    with open_long_job("refine", responses, options, check, fit, checkpoint) as job:
        job.refuse_batch("refine")
        candidates, keeps_family, limits = job.settings
        with job.rows.monitor.stage("start"):
            answers = check_varied(Answers.for_many_passes(job.rows))
            if isinstance(family, Kinds) and isinstance(fit.rule, Mixture):
                if conflict_of_kinds(fit.rule.family, candidates, answers):
                    keeps_family = False
                else:
                    candidates = _in_related_family(candidates, fit)
            if keeps_family and _can_go_on(fit.rule, answers):
                families, name = [fit.rule.family], cast(RefinedFit, fit).family
            else:
                families, name = candidates.families(answers, job.rows), None
            if len(families) > 1:
                families = _rivals(families, fit.rule if keeps_family else None)
        target, start = start_from(families, answers, fit)
        found = finish(target, start, limits, label=True)
        name = name or candidates.name_of(target.model.family)
        refined = as_refined_fit(job, answers, found, "em", name, fit.items)
        return dataclasses.replace(refined, metadata=fit.metadata)


def _asked_for(fit: Fit) -> Candidates:
    """The arguments that keep a fit's model."""
    if not isinstance(fit.rule, Mixture):
        return Candidates("auto", "shared", None, 0, "diagonal")
    family = fit.rule.family
    variances: Variances = "class" if "class" in kinds_of_variances(family) else "shared"
    covariance: Covariance = "full" if correlated_part(family) else "diagonal"
    return Candidates("auto", variances, None, int(family.has_factor), covariance)


def _without_kinds(asked: Candidates) -> Candidates:
    return asked._replace(family="auto") if asked.is_automatic else asked


def _in_related_family(asked: Candidates, fit: Fit) -> Candidates:
    """If a fit is to keep its factor or its full covariance, no other family competes."""
    own = _asked_for(fit)
    if own.relates_items and _without_kinds(asked)._replace(variances=own.variances) == own:
        return asked._replace(family=cast(RefinedFit, fit).family)
    return asked


def _names_own(family: FamilyArgument, fit: Fit) -> bool:
    """Whether the argument is "auto", kinds, or the fit's own family."""
    own = ("auto", fit.family) if isinstance(fit, RefinedFit) else ("auto",)
    asked = Candidates.checked(family, "auto", None, 0, "diagonal").family
    return name_for_each(asked, fit.n_items) in [name_for_each(one, fit.n_items) for one in own]


def _rivals(families: list[AnyFamily], kept: Rule | None) -> list[AnyFamily]:
    """None that takes the totals as given, since the fit's classes may rest on them.

    But if the rule that is to be `kept` does so, its family alone: a multinomial of complete rows
    cannot go on with gaps, and needs the form that takes them.
    """
    name = kept.family.name if isinstance(kept, Mixture) else None
    own = [one for one in families if one.is_given_totals and one.name == name]
    return own or [one for one in families if not any(p.is_given_totals for p in one.of_parts)]


def _can_go_on(rule: Rule, answers: Answers) -> TypeGuard[Mixture]:
    """Whether the rule is a mixture whose family takes these answers."""
    return isinstance(rule, Mixture) and rule.family.refusal(answers) is None


METHOD = Method("em", None, refit_mixture)
