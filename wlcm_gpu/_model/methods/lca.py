"""Latent class analysis by maximum likelihood, from spectral starts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Unpack

from ..._core.arrays import UserArray
from ..._core.checks import check_count, check_repeats
from ..._solvers.em import MAX_ITER, Limits
from ..families import Answers
from ..families.candidates import FamilyArgument, Variances, Wish
from ..fit import RefinedFit
from ..job import Options, open_job, takes_options
from ..mixture import Mixture
from ..search.optimum import Search
from ..search.subset import subset_of
from .base import Method, check_classes
from .mixture_fit import (
    as_refined_fit,
    check_limits,
    check_varied,
    finish,
    refit_mixture,
    warn_of_skewed_items,
)
from .partition import Starts


class Request(NamedTuple):
    """The arguments of `lca` that are its own."""

    k: int
    wish: Wish
    random_starts: int | None
    limits: Limits

    @staticmethod
    def checked(
        n_clusters: int,
        family: FamilyArgument = "auto",
        variances: Variances = "auto",
        trials: int | None = None,
        n_init: Starts = "auto",
        max_iter: int = MAX_ITER,
        tol: float | None = None,
    ) -> "Request":
        """Or an error that names the argument."""
        return Request(
            k=check_count("n_clusters", n_clusters),
            wish=Wish.checked(family, variances, trials),
            random_starts=None if n_init == "auto" else check_repeats("n_init", n_init, least=0),
            limits=check_limits(max_iter, tol),
        )


@takes_options
def lca(
    responses: UserArray,
    n_clusters: int,
    *,
    family: FamilyArgument = "auto",
    variances: Variances = "auto",
    trials: int | None = None,
    n_init: Starts = "auto",
    max_iter: int = MAX_ITER,
    tol: float | None = None,
    **options: Unpack[Options],
) -> RefinedFit:
    """Fit a mixture by EM, from spectral starts in several embeddings and with a family by BIC.

    This is the method for real data, where subjects differ in volume, items in their units, or
    codes have no order. On a large R it searches on a sample, and finishes on all rows.

    Parameters
    ----------
    responses : array of shape (N, J)
        Of any kind that `sck` takes.
    n_clusters : int
        K, the number of classes.
    family : str, or a list of J str
        "auto", or any that `refine` takes. "auto" takes the least BIC on all rows, among the
        families that the values allow, for all items alike and item by item.
    variances : {"auto", "shared", "class"}
        Whether a normal item has one variance, or one in each class. "auto" goes by BIC.
    trials : int or None
        The binomial's m; by default the largest answer.
    n_init : int or "auto"
        Random starts beside the spectral ones. "auto" is 64 for up to 24 items, and else none.
    max_iter, tol
        The limits on EM, as in `refine`.
    sample_weight, sampling_weights, nan_policy
        As in `sck`.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `sck`.

    Returns
    -------
    RefinedFit
        With `labels` (N,), `theta` (J, K), `class_shares` (K,) and the criteria. `info.start` and
        `info.family` say which won.

    Examples
    --------
    >>> data = wg.simulate("poisson", 500, 40, 3, rho=3, random_state=0)
    >>> fit = wg.lca(data.responses, 3, random_state=0)
    >>> fit.family, fit.n_parameters
    ('poisson', 122)
    """
    check = partial(Request.checked, n_clusters, family, variances, trials, n_init, max_iter, tol)
    return fit_mixture(responses, options, check)


def fit_mixture(
    responses: UserArray,
    options: Options,
    check: Callable[[], Request],
    rival: Mixture | None = None,
) -> RefinedFit:
    """`lca`. A `rival` from the table for K settles the family, and competes with the search."""
    with open_job(responses, options, check) as job:
        job.refuse_batch("lca")
        k, wish, random_starts, limits = job.settings
        check_classes(job.rows, k)
        with job.rows.monitor.stage("start"):
            answers = check_varied(Answers.for_many_passes(job.rows))
            families = [rival.family] if rival else wish.families(answers, job.rows)
            subset = subset_of(answers.rows, k, job.rng)
        search = Search(answers, subset, families, k, job.rng, random_starts=random_starts)
        best = search.optimum(k, limits)
        with job.rows.monitor.stage("em"):
            if rival:
                given = rival.in_units(best.model.rows.frame).parameters
                best = best.beside(best.target.run(given, ["table"], Limits(1))).best()
            found = finish(best.target, best.climbs.parameters, limits)
        name = wish.name_of(best.model.family)
        fit = as_refined_fit(job, answers, found, "lca", name, job.items, best.names[0])
        if wish.family == "auto":
            warn_of_skewed_items(fit, answers)
        return fit


METHOD = Method("lca", lca, refit_mixture)
