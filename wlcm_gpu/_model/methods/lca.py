"""Latent class analysis by maximum likelihood, from spectral starts."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Unpack

from ..._core.arrays import UserArray
from ..._solvers.em import MAX_ITER, Limits
from ..._solvers.starts import side_by_side
from ..job import Job, Options, takes_options
from ..job.checkpoint import CheckpointPath
from ..mixture.families import Answers
from ..mixture.families.candidates import Covariance, FamilyArgument, Variances
from ..mixture.priors.base import AnyPrior
from ..mixture.priors.shares import Shares
from ..mixture.search.runs import Runs, Tally
from ..mixture.search.under_prior import Start
from ..results.fit import Fit
from ..results.mixture_rule import Mixture
from ..results.refined_fit import RefinedFit
from .base import Method, check_classes
from .from_fit import check_classes_kept, check_same_model, start_at
from .long_job import check_init, open_long_job
from .mixture_fit import Request, as_refined_fit, check_varied, finish, refit_mixture, searched
from .mixture_warnings import warn_of_ignored_volume, warn_of_skewed_items
from .partition import Starts

_SHARES = Shares()


@takes_options
def lca(
    responses: UserArray,
    n_clusters: int,
    *,
    family: FamilyArgument = "auto",
    variances: Variances = "auto",
    trials: int | None = None,
    factors: int = 0,
    covariance: Covariance = "diagonal",
    n_init: Starts = "auto",
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    init: Fit | None = None,
    checkpoint: CheckpointPath | None = None,
    **options: Unpack[Options],
) -> RefinedFit:
    """Fit a mixture by EM, from spectral starts in several embeddings and with a family by BIC.

    This is latent class analysis by maximum likelihood, or a finite mixture model. It maximises
    Σᵢ wᵢ log Σₖ πₖ Πⱼ p(Rᵢⱼ | θⱼₖ), over the shares π and each family's parameters θ.

    It is the method for real data, where subjects differ in volume, items in their units, or
    codes have no order. On a large R it searches on a sample, and finishes on all rows.

    Parameters
    ----------
    responses : array of shape (N, J)
        Of any kind that `sck` takes.
    n_clusters : int
        K, the number of classes.
    family : str, a list of J str, or Kinds
        "auto", or any that `refine` takes. "auto" takes the least BIC on all rows, among the
        families that the values allow, for all items alike and item by item. It passes over the
        overdispersed families where the classes differ in their totals, and over "ordinal" where
        the levels' order explains too little: there they could win by BIC and lose the classes.
        The negative binomial's BIC is first corrected for scoring each row's total twice.
        `Kinds` are "auto" among the families that suit each item's kind.
    variances : {"auto", "shared", "class"}
        Whether a normal item has one variance, or one in each class. "auto" goes by BIC.
    trials : int or None
        The binomial's m; by default the largest answer.
    factors : {0, 1}
        With 1, ordinal and yes/no items share a normal factor within each class.
    covariance : {"diagonal", "full"}
        With "full", normal items may be correlated within a class. `variances` says whether the
        classes share one matrix.
    n_init : int or "auto"
        Random starts beside the spectral ones. "auto" is 64 for up to 24 items and 16 classes, and
        else none.
    max_iter, tol
        The limits on EM, as in `refine`.
    init : Fit or None
        An earlier fit to start from, in place of the search. Its classes keep their numbers. A
        mixture keeps its family, variances and levels too.
    checkpoint : path or None
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`.

    Returns
    -------
    RefinedFit
        With `labels` (N,), `theta` (J, K), `class_shares` (K,) and the criteria. `info.start` and
        `info.family` say which won, and `info.starts_at_best` how many starts got there.

    Examples
    --------
    >>> data = wg.simulate("poisson", 500, 40, 3, rho=3, random_state=0)
    >>> fit = wg.lca(data.responses, 3, random_state=0)
    >>> fit.family, fit.n_parameters
    ('poisson', 122)
    """
    model = family, variances, trials, factors, covariance
    check = partial(Request.checked, n_clusters, *model, n_init, max_iter, tol)
    return fit_mixture(responses, options, check, init=init, checkpoint=checkpoint)


def fit_mixture(
    responses: UserArray,
    options: Options,
    check: Callable[[], Request],
    rival: Mixture | None = None,
    prior: AnyPrior = _SHARES,
    side: UserArray | None = None,
    init: Fit | None = None,
    checkpoint: CheckpointPath | None = None,
) -> RefinedFit:
    """`lca`, under any prior of single rows, which may go by `side` columns (N, m).

    A `rival` from the table for K competes with the search. It settles the family too, unless a
    screened one wins, which that table may not have tried.
    """

    def check_all() -> Request:
        request = check()
        check_init(init, responses, request.k, request.random_starts)
        check_same_model(init, request.candidates)
        return request

    with open_long_job(
        "lca", responses, options, check_all, init, checkpoint, side, lambda request: request.k
    ) as job:
        job.refuse_batch("lca")
        k, candidates, _, limits = job.settings
        check_classes(job.rows, k)
        with job.rows.monitor.stage("start"):
            answers = check_varied(Answers.for_many_passes(job.rows))
        start = start_at(init, job, answers) if init else _best_start(job, answers, rival, prior)
        found = finish(start.target, start.parameters, limits, label=True)
        if init:
            check_classes_kept(init, job, answers, found)
        if isinstance(init, RefinedFit):
            name = init.family
        else:
            name = candidates.name_of(found.model.family)
        fit = as_refined_fit(
            job, answers, found, "lca", name, job.items, start, by_size=init is None
        )
        if candidates.is_automatic and not isinstance(init, RefinedFit):
            if candidates.covariance != "full":  # which asks for normal items
                warn_of_skewed_items(fit, answers)
            if isinstance(prior, Shares):
                warn_of_ignored_volume(start.target, found.parameters)
        return dataclasses.replace(fit, class_names=init.class_names if init else None)


def _best_start(
    job: Job[Request], answers: Answers, rival: Mixture | None, prior: AnyPrior
) -> Start:
    with job.rows.monitor.stage("start"):
        families = job.settings.candidates.families(answers, job.rows)
    if rival and (
        rival.family.has_screened_part or not any(one.has_screened_part for one in families)
    ):
        families = [rival.family]
    start = searched(job, answers, families, prior, answers.rows)
    if not rival:
        return start
    if (family := start.target.model.family) != rival.family:
        if family.has_screened_part:
            return start
        start = searched(job, answers, [rival.family], prior, answers.rows)
    given = rival.in_units(start.target.model.rows.frame).parameters
    both = side_by_side(start.parameters, given)
    names, tally = [start.name, "table"], start.tally.beside(Tally.of(1))
    return Start.at(Runs.of(start.target, both, names, Limits(1), tally=tally).best())


METHOD = Method("lca", lca, refit_mixture)
