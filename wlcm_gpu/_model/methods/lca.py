"""Latent class analysis by maximum likelihood, from spectral starts."""

from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import UserArray
from ..._core.checks import check_count
from ..._solvers.compacting import compacted
from ..._solvers.em import MAX_ITER, Limits, em
from ..._solvers.starts import pick, side_by_side
from ..families import Answers
from ..families.candidates import FamilyArgument, Variances, Wish, all_candidates
from ..fit import RefinedFit
from ..job import Options, open_job, takes_options
from ..likelihood import Likelihood
from ..search.embeddings import papers_embedding, spectral_starts
from ..search.optimum import KMEANS_EFFORT, Optimum, Search
from ..search.subset import Subset, subset_of
from .base import Method, check_classes
from .mixture_fit import (
    Finished,
    as_refined_fit,
    check_limits,
    check_varied,
    finish,
    refit_mixture,
)
from .partition import Starts


class _Request(NamedTuple):
    k: int
    wish: Wish
    random_starts: int | None
    limits: Limits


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
        "auto", or any that `refine` takes. "auto" tries those that the values allow, and decides
        item by item where ratings or yes/no answers stand beside measurements.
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
    random_state, kernel, device, library, progress, group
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

    def check() -> _Request:
        return _Request(
            k=check_count("n_clusters", n_clusters),
            wish=Wish.checked(family, variances, trials),
            random_starts=None if n_init == "auto" else check_count("n_init", n_init, least=0),
            limits=check_limits(max_iter, tol),
        )

    with open_job(responses, options, check) as job:
        job.refuse_batch("lca")
        k, wish, random_starts, limits = job.settings
        check_classes(job.rows, k)
        with job.rows.monitor.stage("start"):
            answers = check_varied(Answers(compacted(job.rows.widened())))
            families = wish.families(answers, job.rows, all_candidates)
            subset = subset_of(answers.rows, k, job.rng)
        search = Search(subset.rows, families, k, job.rng, random_starts=random_starts)
        optimum = search.soundest(k, limits)
        found, start = on_all_rows(optimum, answers, subset, limits, job.rng)
        return as_refined_fit(job, found, "lca", wish.name_of(found.model.family), job.items, start)


def on_all_rows(
    optimum: Optimum, answers: Answers, subset: Subset, limits: Limits, rng: np.random.Generator
) -> tuple[Finished, str]:
    """Finish what the search found. Returns the winning start's name too."""
    rows, family, frame = answers.rows, optimum.model.family, optimum.model.rows.frame
    parameters, start = optimum.parameters, optimum.start
    model = Likelihood(rows.in_units(frame.scale, frame.shift), family)
    if subset.is_sample:
        # A faint signal can be lost in a sample, so SCK on all rows gets to compete.
        k = parameters.shares.shape[2]
        with rows.monitor.stage("svd"):
            labels = spectral_starts([papers_embedding(rows, k, rng)], k, rng, KMEANS_EFFORT).labels
        with rows.monitor.stage("em"):
            both = em(model, side_by_side(parameters, model.start(labels, k)), Limits(3)).climbs
        winner = both.log_likelihood.argmax(axis=1, keepdims=True)
        parameters, start = pick(both.parameters, winner), (start, "sck")[winner.item()]
    with rows.monitor.stage("em"):
        return finish(model, parameters, limits, family.constant(answers)), start


METHOD = Method("lca", lca, refit_mixture)
