"""The standard errors of a mixture's estimates, from its information."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import listing, warn
from ..._core.place import to_host
from ..job import Options, takes_options
from ..methods.with_covariates import FAULTS
from ..mixture.derivatives import derivatives_of
from ..mixture.derivatives.base import propagated
from ..mixture.information.identification import cannot_be_identified
from ..mixture.information.sandwich import Sandwich, sandwich
from ..mixture.information.sums import Information, check_size, information_of
from ..mixture.priors import OverWaves
from ..results.errors import StandardErrors
from ..results.fitted_mixture import FittedMixture
from ..results.refined_fit import RefinedFit
from ..results.transitions import Transitions
from .at_fit import at_fit
from .estimates import Estimate, estimates_table, interval, range_of

_SEVERAL = 1.5  # subjects


@takes_options
def standard_errors(
    responses: UserArray | Sequence[UserArray],
    fit: RefinedFit | Transitions,
    **options: Unpack[Options],
) -> StandardErrors:
    """The standard errors of a mixture's profiles, probabilities, variances and shares.

    They come from the sandwich A⁻¹ B A⁻¹ and the delta method, as Mplus's do by default. A is the
    observed information, by Louis's identity, and B holds the products of the subjects' scores.
    Estimates on the boundary are marked and held fixed. A model that is not identified gives a
    warning, and NaN.

    A model may have up to 4,000 parameters. Those that the classes share count once for each class,
    and an ordinal item counts as a categorical one. For a larger model, use `bootstrap`.

    Parameters
    ----------
    responses : array of shape (N, J), or a list of waves
        Those of the fit.
    fit : RefinedFit or Transitions
        From `lca`, `refine`, `transitions`, or `covariates` in one step.
    kernel, device, library, shortcuts, progress, group
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `bootstrap`.

    Returns
    -------
    StandardErrors
        With `theta` (J, K), `category_probabilities` (J, L, K), `class_shares` (K,), `variances`
        (J, K) and `scaling`, and all of them beside their estimates in `table`.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(4, (400, 3))
    >>> wg.standard_errors(counts, wg.lca(counts, 1, family="poisson")).theta.round(2).T
    array([[0.1, 0.1, 0.1]])
    """
    if isinstance(fit, FittedMixture) and fit.rule is not None:
        if isinstance(fit.rule.prior, OverWaves):
            fit.rule.prior.require_known_steps("standard errors")
        check_size(derivatives_of(fit.rule.family, fit.rule.parameters.family))
    with at_fit("standard_errors", responses, fit, options) as found:
        with found.model.rows.monitor.stage("standard errors"):
            args = found.model, found.parameters, found.sampling, found.posterior
            information = information_of(*args)
        is_hopeless = cannot_be_identified(
            found.model, found.parameters, found.statistics, fit.n_parameters
        )
        scale = found.model.rows.frame.scale
    inverse = sandwich(information, is_hopeless)
    if inverse.fault:
        warn(FAULTS[inverse.fault])

    errors = _of_prior(information, inverse, fit)
    errors |= _of_family(information, inverse, fit, 1.0 if scale is None else scale.item())
    if not found.model.family.is_shrunk:
        answers = np.broadcast_to(
            found.statistics.answers[0, 0], (information.family.k, fit.n_items)
        )
        _blank_lone_answers(errors, answers / information.unit, fit)
    estimates = {name: Estimate.of(getattr(fit, name), *own) for name, own in errors.items()}
    arrays: dict[str, Any] = {name: one.se for name, one in estimates.items()}
    low, high = interval(estimates["theta"], *range_of("theta", fit))
    return StandardErrors(
        table=estimates_table(estimates, fit),
        theta_low=low,
        theta_high=high,
        on_boundary={name: one.on_boundary for name, one in estimates.items()},
        fault=inverse.fault,
        scaling=float(inverse.scaling(fit.n_parameters)),
        n_parameters=fit.n_parameters,
        **arrays,
    )


def _blank_lone_answers(
    errors: dict[str, tuple[Host, Host]], answers: Host, fit: FittedMixture
) -> None:
    """The sandwich goes by how the answers (K, J) scatter, so it would give 0 for a single one."""
    theta = to_host(fit.theta)
    is_lone = answers.reshape(-1, fit.n_clusters, fit.n_items).mT.reshape(theta.shape) < _SEVERAL
    se, on_boundary = errors["theta"]
    if cells := np.argwhere(is_lone & ~np.isnan(theta) & (on_boundary | ~np.isnan(se))).tolist():
        named = [f"item {fit.items[j] if fit.items else j} in class {c}" for *_, j, c in cells]
        warn(
            f"Where an estimate rests on one subject, its standard error is NaN: {listing(named)}."
        )
    se[is_lone], on_boundary[is_lone] = np.nan, False
    if "category_probabilities" in errors:
        se, on_boundary = (np.moveaxis(one, -2, -1) for one in errors["category_probabilities"])
        se[is_lone], on_boundary[is_lone] = np.nan, False


def _of_family(
    information: Information, inverse: Sandwich, fit: FittedMixture, scale: float
) -> dict[str, tuple[Host, Host]]:
    """The errors and the marks of the boundary, under the fit's names and in its layout."""
    family, k = information.family, fit.n_clusters
    spans = [slice(c * family.size, (c + 1) * family.size) for c in range(family.k)]
    by_class = inverse.of_each(spans)
    errors, marks = by_class.errors(family.variances)

    def as_in_fit(name: str, values: Host) -> Host:
        if name in ("loadings", "dispersions", "offset_variance"):
            return values
        values = values.reshape(-1, k, *values.shape[1:])  # with a set of classes for each wave
        if name not in ("covariances", "concentrations"):
            values = values.transpose(0, *range(values.ndim - 1, 0, -1))
        return values if fit.theta.ndim == 3 else values[0]

    units = {
        "theta": scale,
        **dict.fromkeys(["variances", "covariances", "offset_variance"], scale**2),
    }
    found = {}
    for name, own, is_held in zip(errors._fields, errors, marks, strict=True):
        if own is not None:
            public = "category_probabilities" if name == "probabilities" else name
            found[public] = as_in_fit(name, own / units.get(name, 1)), as_in_fit(name, is_held)
    return found


def _of_prior(
    information: Information, inverse: Sandwich, fit: FittedMixture
) -> dict[str, tuple[Host, Host]]:
    """Of each origin's probabilities. With covariates, those are means over the subjects.

    The derivative of the mean of pₖ is the row of the logit's curvature for class k's intercept,
    over the origin's weight. And pₖ(x) has the variance p̄ (1 - p̄) - E pₖ (1 - pₖ) among them.
    """
    (n_origins, k), p = information.members.shape, information.layout.places.shape[1]
    first, sizes = len(information.complete) - n_origins * k * p, information.members.sum(axis=1)
    spans = [slice(first + r * k * p, first + (r + 1) * k * p) for r in range(n_origins)]
    sizes = np.maximum(sizes, 1e-300)[:, None]
    slopes = np.array([information.complete[span, span][::p] for span in spans]) / sizes[..., None]
    by_origin = inverse.of_each(spans)
    errors, marks = by_origin.errors(lambda covariances: propagated(slopes, covariances))
    if p > 1:  # the covariates are a sample too, so their subjects' own probabilities scatter
        shares = information.members / sizes
        scatter = shares * (1 - shares) - slopes[:, np.arange(k), np.arange(k) * p]
        errors = np.sqrt(errors**2 + np.maximum(scatter, 0) * information.unit / sizes)

    found: dict[str, Any] = {"initial" if n_origins > 1 else "class_shares": (errors[0], marks[0])}
    if isinstance(fit, Transitions):
        found["matrices"] = tuple(
            one[1:].reshape(to_host(fit.matrices).shape) for one in (errors, marks)
        )
    return found
