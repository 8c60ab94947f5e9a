"""What the models with covariates share: their logits' standard errors, and their warnings."""

from typing import Any

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import listing, warn
from ..mixture.information.sandwich import Sandwich, sandwich
from ..mixture.information.sums import Information, TooManyParametersError, information_of
from ..results.classes import Names
from ..results.regression import Regression
from ..results.relations import Covariates
from .mixture_fit import Optimum

_SEPARATED = 50  # a standard error for a standard deviation, which no overlap of classes gives

FAULTS = {
    "not identified": "The model is not identified: other estimates fit these responses as well, "
    "or better. So its standard errors are NaN. Fit fewer classes, or add items.",
    "not at its maximum": "The fit is not at a maximum of these responses' likelihood, so its "
    "standard errors are NaN. Let it converge on them, with init= and the default tol.",
}


def logits_of(
    found: Optimum, regression: Regression, sampling: bool, method: str, class_names: Names = None
) -> Covariates:
    """The fitted regression against class 0, in the covariates' own units."""
    (k, m), names = regression.coef.shape, regression.term_names(len(regression.coef), class_names)
    against_first = np.eye(k) - np.eye(k)[0]
    to_own = np.kron(against_first, regression.to_own_units(k))
    whole = fixed = np.full((k * m, k * m), np.nan)
    try:
        information = information_of(found.model, found.parameters, sampling)
    except TooManyParametersError:
        warn("The model has too many parameters for standard errors, so they are NaN.")
    else:
        both = sandwich(information), sandwich(information, of_prior_alone=True)
        if both[0].fault:
            warn(FAULTS[both[0].fault])
        (whole, is_loose), (fixed, _) = (_of_terms(information, one, k) for one in both)
        is_idle = [
            t.column and regression.idle[t.wave, t.column - 1] for t in information.layout.terms
        ]
        _warn_of_separation(is_loose & ~np.array(is_idle, bool), names)
        unknown = is_loose.ravel()[:, None] | is_loose.ravel()
        whole, fixed = (
            np.where(unknown, np.nan, to_own @ one @ to_own.T) for one in (whole, fixed)
        )
    return Covariates(
        method=method,
        names=names,
        coef=(to_own @ regression.coef.ravel()).reshape(k, m).T,
        covariance=whole.reshape(k, m, k, m).transpose(1, 0, 3, 2),
        covariance_fixed=fixed.reshape(k, m, k, m).transpose(1, 0, 3, 2),
        references=regression.references,
        n_subjects=int(regression.used.sum()),
        class_names=class_names,
    )


def _of_terms(information: Information, found: Sandwich, k: int) -> tuple[Host, Any]:
    """The covariance of the K x m coefficients, and which have no estimate against class 0."""
    basis = information.layout.basis(k)
    of_origins, back = found.of(slice(-len(basis), None)), (basis / basis.sum(axis=0)).T
    contrasts = np.kron(np.eye(k) - np.eye(k)[0], np.eye(len(back) // k)) @ back
    own, held = (np.vecdot(contrasts @ one, contrasts).reshape(k, -1) for one in of_origins)
    return back @ of_origins.estimated @ back.T, (held > own) | (own > _SEPARATED**2)


def _warn_of_separation(is_loose: Host, names: tuple[str, ...]) -> None:
    if is_loose.any():
        which = [names[a] for a in np.flatnonzero(is_loose.any(axis=0))]
        warn(
            "Separation: next to nobody is in some class, or makes some move. So the odds against "
            f"class 0 have no finite estimate, and NaN errors, for {listing(which)}. Merge rare "
            "levels, or leave a covariate out."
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
