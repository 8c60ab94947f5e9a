"""How the classes differ in other variables, corrected for uncertain labels."""

import functools
import math
from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, listing, warn
from ..._kernels import cells, structural
from ..job import Options, takes_options
from ..results.refined_fit import RefinedFit
from ..results.relations import Outcomes
from .first_step import FirstStep, first_step
from .variables import variables_of

_AT_A_TIME = 32  # outcomes that share their passes; their joint covariance grows as the square


@takes_options
def outcomes(
    responses: UserArray, fit: RefinedFit, Y: UserArray, **options: Unpack[Options]
) -> Outcomes:
    """Each class's mean of other variables, by the method of Bolck, Croon and Hagenaars (BCH).

    Means by label lie too close together, as each label has members of other classes. With D[k, c]
    as the share of class k that gets the label c, a subject with the label c counts D⁻¹[c, k] in
    the mean of class k. Many of those weights are negative, so a share near 0 or 1 can come out
    beyond it. The standard errors allow for the fit's own, as in `covariates`.

    Parameters
    ----------
    responses : array of shape (N, J)
        Those of the fit.
    fit : RefinedFit
        From `lca` or `refine`.
    Y : table, or array of shape (N, Q)
        Rows go by position. Text and categories become indicators. Each outcome uses the subjects
        who have it.
    kernel, device, library, shortcuts, progress
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `bootstrap`.
    group
        Not supported: gather the subjects on one rank.

    Returns
    -------
    Outcomes
        With `means` and `se` (Q, K), `wald` and `p_values` (Q,), and all of them as a `table`.

    Examples
    --------
    >>> data = wg.simulate("poisson", 500, 12, 2, rho=3, random_state=0)
    >>> score = 10 * data.labels + np.random.default_rng(0).normal(size=500)
    >>> found = wg.outcomes(data.responses, wg.lca(data.responses, 2, random_state=0), score)
    >>> round(float(np.ptp(found.means)))
    10
    """
    with first_step("outcomes", responses, fit, options, lambda: None) as step:
        names, values, _ = variables_of("outcome", Y, step.rows.n_rows, every_level=True)
        known = ~np.isnan(values) & (step.weights_on_host() > 0)[:, None]
        centres, units = _units(names, values, known)
        step.check_distinct(by_label=True)
        standard = np.where(known, (values - centres) / units, 0)
        groups = np.array_split(np.arange(len(names)), math.ceil(len(names) / _AT_A_TIME))
        parts = [_class_means(step, standard[:, group], known[:, group]) for group in groups]
    means, fixed, whole, members = (np.concatenate(fields) for fields in zip(*parts, strict=True))

    scarce, alone = np.isnan(means), ~np.isnan(means) & (members < 2)
    for entries, consequence in (
        (scarce, "Too few subjects have a value, so the mean is NaN"),
        (alone, "Only one subject has a value, so the standard error and the test are NaN"),
    ):
        if entries.any():
            lacking = listing([f"{names[q]} in class {c}" for q, c in np.argwhere(entries)])
            warn(f"{consequence}: {lacking}. Fit fewer classes.")
    scale, tested = np.where(scarce | alone, np.nan, units[:, None]), np.where(alone, np.nan, means)
    return Outcomes(
        names=names,
        means=centres[:, None] + units[:, None] * means,
        se=scale * np.sqrt(whole.diagonal(axis1=1, axis2=2)),
        se_fixed=scale * np.sqrt(fixed.diagonal(axis1=1, axis2=2)),
        wald=_wald(tested, whole),
        wald_fixed=_wald(tested, fixed),
        n_subjects=known.sum(axis=0),
    )


class _Means(NamedTuple):
    """Of some standardised outcomes."""

    means: Host  # (Q, K); NaN where too few have a value
    fixed: Host  # (Q, K, K): their covariances, with the fit taken as known
    whole: Host
    members: Host  # (Q, K): how many subjects with each label have a value


def _class_means(step: FirstStep, values: Host, known: Host) -> _Means:
    data, posterior = step.beside(np.hstack([known, values])), step.posterior.blockwise
    sums = data.scan(structural.sums_by_label, posterior).total[0]
    counts, totals = np.split(sums.T, 2)  # (Q, K), by label
    inverse = np.linalg.inv(step.errors)
    sizes = counts @ inverse
    scarce = sizes <= 1e-9 * counts.sum(axis=1, keepdims=True)
    sizes[scarce] = np.inf
    means = totals @ inverse / sizes

    residuals = totals[:, None, :] - means[..., None] * counts[:, None, :]
    in_errors = -np.einsum("qka,bk->qkab", residuals @ inverse, inverse)
    through_table = step.through_table(in_errors.reshape(means.size, *inverse.shape))
    terms = functools.partial(structural.mean_terms, means[None], inverse[None], through_table)
    covariances = step.covariances(terms, data, np.diag(1 / sizes.ravel()), by_label=True)
    fixed, whole = (np.einsum("qkql->qkl", one.reshape(2 * means.shape)) for one in covariances)

    members = counts
    if step.has_sampling_weights and data.weights is not None:  # each row is then one subject
        each_once = data.weighted(data.scan(cells.presence).rows)
        members = np.split(each_once.scan(structural.sums_by_label, posterior).total[0].T, 2)[0]
    return _Means(np.where(scarce, np.nan, means), fixed, whole, members)


def _units(names: tuple[str, ...], values: Host, known: Host) -> tuple[Host, Host]:
    """Each outcome's mean and range, which keep a device's sums exact."""
    ranges = values.max(0, where=known, initial=-np.inf) - values.min(
        0, where=known, initial=np.inf
    )
    if constant := [name for name, span in zip(names, ranges, strict=True) if not span > 0]:
        raise InputError(
            f"The outcomes {listing(constant)} are constant or empty, so the classes cannot differ "
            "in them. Leave them out."
        )
    return values.mean(axis=0, where=known), ranges


def _wald(means: Host, covariances: Host) -> Host:
    """(Q,): against class 0, which gives the same as any other contrasts."""
    k = means.shape[1]
    contrasts = np.eye(k)[1:] - np.eye(k)[0]
    values, vectors = np.linalg.eigh(contrasts @ covariances @ contrasts.T)
    along = ((means @ contrasts.T)[:, None] @ vectors)[:, 0]
    return (along**2 / np.maximum(values, 1e-200)).sum(axis=1)
