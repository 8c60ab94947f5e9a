"""What the models with covariates share: their logits' standard errors, and their warnings."""

import dataclasses

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import listing, warn
from ..mixture.information.sandwich import sandwich
from ..mixture.information.sums import Information, TooManyParametersError, information_of
from ..results.classes import Names
from ..results.regression import Regression
from .mixture_fit import Optimum

FAULTS = {
    "not identified": "The model is not identified: other estimates fit these responses as well, "
    "or better. So its standard errors are NaN. Fit fewer classes, or add items.",
    "not at its maximum": "The fit is not at a maximum of these responses' likelihood, so its "
    "standard errors are NaN. Let it converge on them, with init= and the default tol.",
}


def at_optimum(
    regression: Regression, found: Optimum, sampling: bool, class_names: Names = None
) -> Regression:
    """The regression with the optimum's coefficients and their covariances."""
    coef = found.parameters.prior.coef[0, 0]
    try:
        covariances = _covariances(information_of(found.model, found.parameters, sampling))
    except TooManyParametersError:
        warn("The model has too many parameters for standard errors, so they are NaN.")
        covariances = np.full((3, coef.size, coef.size), np.nan)
    covariances = covariances.reshape(3, *coef.shape, *coef.shape)
    regression = dataclasses.replace(regression, coef=coef, covariances=covariances)
    _warn_of_separation(regression, class_names)
    return regression


def _covariances(information: Information) -> Host:
    """Those that `Regression` keeps, from the covariances of the origins' coefficients."""
    basis = information.layout.basis(information.members.shape[1])
    to_terms, of_origins = (basis / basis.sum(axis=0)).T, slice(-len(basis), None)
    inverse = sandwich(information)
    if inverse.fault:
        warn(FAULTS[inverse.fault])
    whole, held = inverse.of(of_origins)
    fixed = sandwich(information, of_prior_alone=True).of(of_origins).estimated
    return np.asarray(to_terms @ np.array([whole, fixed, held]) @ to_terms.T)


def _warn_of_separation(regression: Regression, class_names: Names) -> None:
    k = len(regression.coef)
    is_loose = np.asarray(regression.against_first().is_loose.any(axis=1))
    terms = zip(regression.layout(k).terms, regression.term_names(k, class_names), strict=True)
    if which := [
        name
        for (term, name), lacks_estimate in zip(terms, is_loose, strict=True)
        if lacks_estimate and not (term.column and regression.idle[term.wave, term.column - 1])
    ]:
        warn(
            "Separation: next to nobody is in some class, or makes some move. So the odds against "
            f"class 0 have no finite estimate, and NaN errors, for {listing(which)}. Merge rare "
            "levels, leave a covariate out, or relabel to make another class the reference."
        )


def warn_of_dropped(regression: Regression, weights: Host) -> None:
    """Given the weights (N,) of the subjects who have any answer."""
    if count := int(((weights > 0) & ~regression.used).sum()):
        warn(
            f"{count:,} subject(s) lack a covariate, so the model leaves them out, and they get "
            "the label -1. Compare its likelihood only with that of the same subjects."
        )


def moved_classes(earlier: Host, later: Host) -> list[int]:
    """Those with more of their weight from another class than their own, for posteriors (n, K)."""
    table = later.T @ earlier
    return np.flatnonzero(table.max(axis=1) > table.diagonal()).tolist()
