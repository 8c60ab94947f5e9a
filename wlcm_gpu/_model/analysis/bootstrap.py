"""How much a fit would change with other subjects."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.block import Frame
from ..._core.checks import check_real, check_repeats
from ..._core.errors import ConvergenceWarning, InputError, listing, warn
from ..._core.place import to_host
from ..._core.rows import Rows
from ..._kernels import cells, classes, resampling
from ..._kernels import labels as label_kernels
from ..._solvers.conditioning import checked, conditioned
from ..._solvers.numbering import matching, relabelled
from ..._solvers.starts import pick
from ..job import Options, takes_options, value_range
from ..methods import METHODS
from ..methods.base import Refit
from ..results.fit import Fit, require_plain, require_weights, warn_of_other_responses
from ..results.fitted import host_theta
from ..results.intervals import Intervals
from ..results.mixture_rule import Mixture

_BATCH_VALUES = 2**22  # of the embeddings or sums of one batch of resamples: some tens of MB


class _Request(NamedTuple):
    n_resamples: int
    level: float


class _Resamples(NamedTuple):
    """The refits of all resamples, in the fit's numbering."""

    thetas: Host  # (n, K, J)
    shares: Host  # (n, K)
    agreed: Rows  # (1, N, 1): how many gave each subject its own label


@takes_options
def bootstrap(
    responses: UserArray,
    fit: Fit,
    n_resamples: int = 200,
    *,
    level: float = 0.95,
    **options: Unpack[Options],
) -> Intervals:
    """Percentile intervals for Θ̂ and the class shares, and each subject's stability.

    This is the Poisson bootstrap: in a resample, each row gets a weight that is drawn from
    Poisson(1). So R is never copied, and many resamples share each pass. Each is refitted by the
    fit's method, starting from its classes.

    Parameters
    ----------
    responses : array of shape (N, J)
        Those of the fit.
    fit : Fit
        By any method.
    n_resamples : int
        How many to draw.
    level : float
        The intervals' coverage.
    sample_weight, sampling_weights, nan_policy, absent
        As in `sck`.
    random_state, kernel, device, library, shortcuts, progress, group
        As in `refine`. Whole-number weights are taken as repeated subjects, and others as sampling
        weights.

    Returns
    -------
    Intervals
        With `theta_low`, `theta_high` and `theta_error` (J, K), `shares_low` and `shares_high`
        (K,), and `stability` (N,).

    Examples
    --------
    >>> responses = wg.simulate("poisson", 300, 20, 2, rho=4, random_state=0).responses
    >>> fit = wg.rmk(responses, 2, random_state=0)
    >>> intervals = wg.bootstrap(responses, fit, 100, random_state=0)
    >>> bool((intervals.theta_low <= fit.theta).all())
    True
    """

    def check() -> _Request:
        return _Request(
            check_repeats("n_resamples", n_resamples, 2), check_real("level", level, 0, 1)
        )

    require_weights(fit, options, "bootstrap")
    require_plain(fit, "bootstrap")
    with fit.opened(responses, options, check) as job:
        job.refuse_batch("bootstrap")
        labels = checked(job.rows, fit.rule.labels)
        warn_of_other_responses(fit, labels)
        if isinstance(fit.rule, Mixture) and fit.rule.family.is_shrunk:
            warn(
                "The fit's means are shrunk, and resamples do not show that bias, so the intervals "
                "of an item with few ratings cover less often than asked. For intervals, fit "
                "family='normal'."
            )
        labels = labels.weighted(None)
        found = conditioned(
            job.rows, lambda rows: _resample(rows, fit, labels, n_resamples, job.rng)
        )
        low, high = (1 - level) / 2, (1 + level) / 2
        thetas = _blank_unsupported(job.rows, labels, found.thetas, low, fit).mT

        def bound(values: Host, share: float) -> UserArray:
            # These order statistics cover as asked on average; the default ones are too narrow.
            return job.small(np.nanquantile(values, share, axis=0, method="weibull")[None])

        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where all are NaN
            return Intervals(
                theta_low=bound(thetas, low),
                theta_high=bound(thetas, high),
                theta_error=job.small(np.nanstd(thetas, axis=0, ddof=1)[None]),
                shares_low=bound(found.shares, low),
                shares_high=bound(found.shares, high),
                stability=job.column(found.agreed) / n_resamples,
                level=level,
                n_resamples=n_resamples,
                items=fit.items,
                class_names=fit.class_names,
            )


def _resample(
    rows: Rows, fit: Fit, labels: Rows, count: int, rng: np.random.Generator
) -> _Resamples:
    agreed: Rows | None = None
    thetas, shares, converged = [], [], True
    for keys in _batches_of_keys(rows, count, fit.n_clusters, rng):
        for present, alike in _by_classes_present(rows, labels, keys, fit):
            found = _refit(rows.weighted(alike), fit, labels.weighted(rows.weights), present, rng)
            thetas.append(found.theta)
            shares.append(found.sizes / found.sizes.sum(axis=1, keepdims=True))
            so_far = None if agreed is None else agreed.blockwise
            agreed = labels.scan(
                label_kernels.count_agreement,
                found.labels.blockwise,
                so_far,
                width=len(found.theta),
            ).rows
            converged &= found.converged
    if not converged:
        warn(
            "Some resamples did not converge; the intervals may be too narrow.", ConvergenceWarning
        )
    assert agreed is not None
    return _Resamples(np.concatenate(thetas), np.concatenate(shares), agreed)


def _are_repeats(rows: Rows) -> bool:
    return rows.weights is None or value_range(rows.weights).whole


def _batches_of_keys(rows: Rows, count: int, k: int, rng: np.random.Generator) -> list[Host]:
    """A key for each resample, in batches of about equal size."""
    batch = max(1, _BATCH_VALUES // (k * max(rows.n_rows, 16 * rows.n_items)))
    if rows.absent_is_gap:  # its entries cannot be filled in another way for each resample
        batch = 1
    return np.array_split(rng.integers(resampling.KEYS, size=count), math.ceil(count / batch))


def _weights(rows: Rows, labels: Rows, keys: Host) -> Rows:
    """(B, N, 1) for these resamples. Only a repeated row's are drawn on the host."""
    if rows.weights is None or not _are_repeats(rows):
        like = labels.weighted(rows.weights).in_frame(Frame(rows.frame.dtype))
        return like.scan(resampling.poisson_weights, keys, width=len(keys)).rows
    own, first = rows.weights.on_host()[0], rows.storage.first_row
    drawn = [np.random.default_rng([key, first]).poisson(own) for key in keys.tolist()]
    return rows.align(np.array(drawn, rows.frame.dtype))


def _by_classes_present(
    rows: Rows, labels: Rows, keys: Host, fit: Fit
) -> Iterator[tuple[Host, Rows]]:
    """Sets of classes, each with the resamples that have members of just those.

    A resample without any member of a class is fitted without it, or it would split another.
    """
    weights = _weights(rows, labels, keys)
    sizes = labels.weighted(weights).scan(label_kernels.class_sizes, fit.n_clusters).total
    if not sizes.any(axis=1).all():
        raise InputError(f"{rows.n_rows} subjects are too few to resample; collect more.")
    drawn = (sizes > 0) | (to_host(fit.class_sizes) == 0)
    for present in np.unique(drawn, axis=0):
        alike = (drawn == present).all(axis=1)
        yield (
            np.flatnonzero(present),
            weights if alike.all() else _weights(rows, labels, keys[alike]),
        )


def _refit(rows: Rows, fit: Fit, labels: Rows, present: Host, rng: np.random.Generator) -> Refit:
    """The resamples' classes under the fit's numbers, with NaN and no size for absent ones."""
    refit = METHODS[fit.method].refit
    assert refit is not None
    found = refit(rows, fit, present, rng)
    # Classes are matched by their members, which no item's units or coding can change.
    k, width = fit.n_clusters, fit.n_clusters * len(found.theta)
    shared = labels.scan(
        label_kernels.confusion, found.labels.blockwise, k, len(present), width=width
    ).total[:, present]
    order = matching(shared + 1e-6 * shared.max() * np.eye(len(present)))  # a tie moves none
    theta = np.full((len(order), fit.n_clusters, rows.n_items), np.nan)
    sizes = np.zeros((len(order), fit.n_clusters))
    theta[:, present], sizes[:, present] = pick(found.theta, order), pick(found.sizes, order)
    return Refit(
        theta, sizes, relabelled(found.labels, present[order.argsort(axis=1)]), found.converged
    )


def _blank_unsupported(rows: Rows, labels: Rows, thetas: Host, tail: float, fit: Fit) -> Host:
    """The resamples' Θ̂', with NaN where one subject's answer is all that there is."""
    if not _are_repeats(rows):
        rows = rows.weighted(rows.scan(cells.presence).rows)
    answers = rows.scan(classes.class_sums, labels.blockwise, fit.n_clusters).answers
    known = ~np.isnan(host_theta(fit))
    alone = known & (answers < 2) & (answers > 0)
    shaky = known & ~alone & (np.isnan(thetas).mean(axis=0) > tail)
    for entries, consequence in (
        (alone, "rest on one subject, so their intervals are NaN"),
        (shaky, "rest on so few subjects that many resamples lack them; their intervals are rough"),
    ):
        if entries.any():
            named = listing(np.flatnonzero(entries.any(axis=(0, 2))).tolist())
            warn(f"{entries.sum():,} entries of theta, in class {named}, {consequence}.")
    return np.where(known & ~alone, thetas, np.nan)
