"""How the classes differ in other variables, corrected for uncertain labels."""

import functools
import math
from typing import NamedTuple, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, listing, warn
from ..._kernels import cells, structural
from ..job import Options, takes_options
from ..job.design import Scaling, with_all
from ..job.variables import variables_of
from ..results.refined_fit import RefinedFit
from ..results.relations import Outcomes
from .first_step import FirstStep, first_step

# So many coefficients of a class share their passes. The covariance grows as the square of that.
_AT_A_TIME = 32


@takes_options
def outcomes(
    responses: UserArray,
    fit: RefinedFit,
    Y: UserArray,
    covariates: UserArray | None = None,
    **options: Unpack[Options],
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
    covariates : table, array of shape (N, P), or None
        As `X` in `covariates`. Each outcome is then regressed on them within each class, and the
        classes are compared at the covariates' means.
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
        Also `contrasts` (Q, K, K) between the classes, and with covariates `slopes` (Q, P, K).

    Examples
    --------
    >>> data = wg.simulate("poisson", 500, 12, 2, rho=3, random_state=0)
    >>> score = 10 * data.labels + np.random.default_rng(0).normal(size=500)
    >>> found = wg.outcomes(data.responses, wg.lca(data.responses, 2, random_state=0), score)
    >>> round(float(np.ptp(found.means)))
    10
    """
    with first_step("outcomes", responses, fit, options, lambda: None) as job:
        step, n_rows = FirstStep(job, fit), job.rows.n_rows
        names, values, _ = variables_of("outcome", Y, n_rows, every_level=True)
        design = _design(covariates, step.weights_on_host())
        known = ~np.isnan(values) & (design.columns[:, :1] > 0)
        centres, units = _units(names, values, known)
        step.check_distinct(by_label=True)
        standard = np.where(known, (values - centres) / units, 0)
        _check_not_explained(names, standard, known, design.columns)
        n_groups = math.ceil(len(names) / max(1, _AT_A_TIME // design.columns.shape[1]))
        parts = [
            _regressions(step, standard[:, group], known[:, group], design.columns)
            for group in np.array_split(np.arange(len(names)), n_groups)
        ]
    coef, fixed, whole, members = (np.concatenate(fields) for fields in zip(*parts, strict=True))

    scarce = np.isnan(coef[:, 0])
    alone = ~scarce & (members < coef.shape[1] + 1)
    _warn_of_few(names, scarce, alone, bool(design.names))
    coef_units = units[:, None, None] / np.append(1, design.deviations)[:, None]
    scale = np.where((scarce | alone)[:, None], np.nan, coef_units)
    se, se_fixed = (scale * np.sqrt(np.einsum("qpkk->qpk", one)) for one in (whole, fixed))
    tested, coef = np.where(alone, np.nan, coef[:, 0]), coef * coef_units
    slopes = {"slopes": coef[:, 1:], "slopes_se": se[:, 1:], "slopes_se_fixed": se_fixed[:, 1:]}
    return Outcomes(
        names=names,
        means=centres[:, None] + coef[:, 0],
        se=se[:, 0],
        se_fixed=se_fixed[:, 0],
        wald=_wald(tested, whole[:, 0]),
        wald_fixed=_wald(tested, fixed[:, 0]),
        n_subjects=known.sum(axis=0),
        covariance=whole[:, 0] * units[:, None, None] ** 2,
        class_names=fit.class_names,
        covariates=design.names,
        references=design.references,
        covariate_means=design.means,
        **slopes if design.names else {},
    )


class _Design(NamedTuple):
    """An intercept, and any covariates about their means."""

    columns: Host  # (N, 1 + P), all 0 for a subject who is left out
    names: tuple[str, ...] = ()
    references: dict[str, str] | None = None
    means: Host = np.zeros(0)
    deviations: Host = np.zeros(0)


def _design(covariates: UserArray | None, weights: Host) -> _Design:
    if covariates is None:
        return _Design((weights > 0)[:, None].astype(float))
    variables = variables_of("covariate", covariates, len(weights), every_level=False)
    used = with_all(variables, weights)
    known = variables.values[used]
    means = np.average(known, axis=0, weights=weights[used])
    scaling = Scaling.of(variables.names, known)._replace(centres=means)
    columns = scaling.columns(variables.values, used)
    return _Design(columns, variables.names, variables.references, *scaling)


def _check_not_explained(names: tuple[str, ...], values: Host, known: Host, columns: Host) -> None:
    """The classes would differ in such an outcome by rounding alone. The values' range is 1."""
    for name, outcome, has_it in zip(names, values.T, known.T, strict=True):
        x, y = columns[has_it], outcome[has_it]
        if x.shape[1] > 1 and np.abs(y - x @ np.linalg.lstsq(x, y)[0]).max() < 1e-9:
            raise InputError(
                f"The outcome {name} follows from the covariates, so nothing is left for the "
                "classes to differ in. Leave it out of the one or the other."
            )


def _warn_of_few(names: tuple[str, ...], scarce: Host, alone: Host, has_covariates: bool) -> None:
    """Given the outcomes and classes (Q, K) that have no estimate, and that have no error."""
    too_few, just_enough = "Too few subjects have a value", "Only one subject has a value"
    if has_covariates:
        too_few = "The covariates hardly vary among those of a class who have a value"
        just_enough = "No more subjects have a value than there are coefficients"
    for entries, consequence in (
        (scarce, f"{too_few}, so the mean is NaN"),
        (alone, f"{just_enough}, so the standard error and the test are NaN"),
    ):
        if entries.any():
            lacking = listing([f"{names[q]} in class {c}" for q, c in np.argwhere(entries)])
            remedy = "Fit fewer classes" + (", or merge rare levels" if has_covariates else "")
            warn(f"{consequence}: {lacking}. {remedy}.")


class _Regressions(NamedTuple):
    """Of some standardised outcomes on P columns, within each class."""

    coef: Host  # (Q, P, K); NaN where too few have a value
    fixed: Host  # (Q, P, K, K): their covariances, with the fit taken as known
    whole: Host
    members: Host  # (Q, K): how many subjects with each label have a value


def _regressions(step: FirstStep, values: Host, known: Host, design: Host) -> _Regressions:
    """With BCH's weights v, each class solves (Σ v x x') b = Σ v x y."""
    import scipy.linalg

    data, posterior = step.beside(np.hstack([known, values, design])), step.posterior.blockwise
    (q, p), inverse = (values.shape[1], design.shape[1]), np.linalg.inv(step.errors)
    width = 2 * q * p * len(inverse)
    sums = data.scan(structural.sums_by_label, posterior, q, width=width)
    by_label = sums.products.reshape(q, -1, p, p), sums.totals.reshape(q, -1, p)
    products, totals = (np.einsum("qc...,ck->qk...", one, inverse) for one in by_label)
    counts = by_label[0][..., 0, 0]
    scarce = np.linalg.eigvalsh(products)[..., 0] <= 1e-9 * counts.sum(axis=1, keepdims=True)
    breads = np.linalg.inv(np.where(scarce[..., None, None], np.eye(p), products))
    breads[scarce] = 0
    coef = (breads @ totals[..., None])[..., 0]  # (Q, K, P)

    residuals = np.einsum("qcp,ca->qpa", by_label[1], inverse)[:, None]
    residuals = residuals - np.einsum("qcpr,qkr,ca->qkpa", by_label[0], coef, inverse)
    in_errors = -np.einsum("qkpa,bk->qkpab", residuals, inverse)
    through_table = step.through_table(in_errors.reshape(coef.size, *inverse.shape))
    terms = functools.partial(structural.outcome_terms, coef, inverse[None], through_table)
    bread = scipy.linalg.block_diag(*breads.reshape(-1, p, p))
    covariances = step.covariances(terms, data, bread, by_label=True)
    fixed, whole = (np.einsum("qkpqlp->qpkl", one.reshape(2 * coef.shape)) for one in covariances)

    if step.has_sampling_weights and data.weights is not None:  # each row is then one subject
        each_once = data.weighted(data.scan(cells.presence).rows)
        sums = each_once.scan(structural.sums_by_label, posterior, q, width=width)
        counts = sums.products.reshape(q, -1, p * p)[..., 0]
    return _Regressions(np.where(scarce[..., None], np.nan, coef).mT, fixed, whole, counts)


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
