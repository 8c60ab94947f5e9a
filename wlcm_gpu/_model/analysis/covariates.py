"""Who is in each class: a regression of class on covariates, corrected for uncertain labels."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, Unpack, get_args

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import check_choice
from ..._core.errors import ConvergenceWarning, listing, warn
from ..._core.rows import Rows
from ..._kernels import structural
from ..job import Options, takes_options
from ..job.design import Scaling, drawn_in, with_all
from ..job.variables import Variables, variables_of
from ..results.refined_fit import RefinedFit
from ..results.regression import SEPARATED
from ..results.relations import Covariates
from .first_step import FirstStep, first_step
from .one_step import in_one_step

Correction: TypeAlias = Literal["two-step", "ml", "one-step"]

_MOST_STEPS, _LONGEST_STEP = 100, 3.0  # of Newton's, in logits for a standard deviation
_SETTLED = 0.1  # logits


@takes_options
def covariates(
    responses: UserArray,
    fit: RefinedFit,
    X: UserArray,
    method: Correction = "two-step",
    **options: Unpack[Options],
) -> Covariates:
    """Regress class on covariates.

    The model is the multinomial logit p(class k | x) ∝ exp(βₖ · x). A regression on the labels
    would shrink every slope, as it takes them for certain. By default it is fitted in a second
    step, with the classes' profiles held at the fit's. The standard errors then allow for the
    fit's own, by Louis's information and Murphy and Topel's correction.

    Parameters
    ----------
    responses : array of shape (N, J)
        Those of the fit.
    fit : RefinedFit
        From `lca` or `refine`.
    X : table, or array of shape (N, P)
        Rows go by position. Text and categories become indicators. A subject who lacks a value
        counts for the fit, but not for the regression.
    method : {"two-step", "ml", "one-step"}
        "two-step" goes by the answers' likelihood in each class (Bakk and Kuha). "ml" goes by the
        labels and their rates of error (Vermunt's three-step). "one-step" fits the profiles anew,
        together with the regression, on the subjects who have all covariates.
    kernel, device, library, shortcuts, progress
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `bootstrap`.
    group
        Not supported: gather the subjects on one rank.

    Returns
    -------
    Covariates
        With `coef`, `se`, `odds_ratios` and `p_values` (1 + P, K), and all of them as a `table`.
        In one step, also the new `fit` and its `log_likelihood`.

    Examples
    --------
    >>> data = wg.simulate("poisson", 500, 12, 2, rho=3, random_state=0)
    >>> age = 40 + 5 * data.labels + np.random.default_rng(0).normal(0, 10, 500)
    >>> fit = wg.lca(data.responses, 2, random_state=0)
    >>> found = wg.covariates(data.responses, fit, {"age": age})
    >>> found.names, bool(found.p_values[1, 1] < 0.01)
    (('intercept', 'age'), True)
    """

    def check() -> None:
        check_choice("method", method, get_args(Correction))

    with first_step("covariates", responses, fit, options, check) as job:
        variables = variables_of("covariate", X, job.rows.n_rows, every_level=False)
        if method == "one-step":
            return in_one_step(job, fit, variables)
        found = _in_second_step(FirstStep(job, fit), variables, method)
    return dataclasses.replace(found, class_names=fit.class_names)


def _in_second_step(step: FirstStep, variables: Variables, method: str) -> Covariates:
    weights, by_label = step.weights_on_host(), method == "ml"
    used = with_all(variables, weights)
    scaling = Scaling.of(variables.names, variables.values[used])
    design = scaling.columns(variables.values, used)
    step.check_distinct(by_label)
    data, posterior = step.beside(design), step.posterior.blockwise
    table = (step.errors if by_label else np.diag(1 / step.shares))[None]
    k, p = len(step.shares), design.shape[1]

    def maximum(columns: Host, rows: Rows, start: Host) -> _Maximum:
        def evaluate(coef: Host) -> structural.Logit:
            return rows.scan(
                structural.logit, posterior, coef, table, by_label, width=4 * k * p, threaded=True
            )

        return _newton(evaluate, start, np.abs(columns).max(axis=0), rows.frame.eps)

    starts = [np.zeros((1, k, p))]
    starts[0][0, :, 0] = np.log(step.shares / step.shares[0])
    with data.monitor.stage("regression"):
        if (near := drawn_in(design)) is not None:
            starts.append(maximum(near, step.beside(near), starts[0]).coef)
        maxima = [maximum(design, data, start) for start in starts]
    coef, inverse, converged, _ = max(maxima, key=lambda found: found.log_likelihood)

    through_table = None
    if by_label:
        args = posterior, coef, table
        logs = data.scan(structural.logit_slopes_by_label, *args, width=2 * k * k * p).total[0]
        through_table = step.through_table(np.where(table > 0, logs / table, 0))
    terms = functools.partial(structural.logit_terms, coef, table, through_table)
    in_own_units = np.kron(np.eye(k), scaling.to_own_units)
    covariances = step.covariances(terms, data, in_own_units @ inverse, by_label)

    names = ("intercept", *variables.names)
    loose = _separated(np.diag(inverse).reshape(k, p) * weights[used].mean(), names)
    if not (converged or loose.any()):
        warn(
            "The regression did not converge, so its coefficients may be wrong. Look for far "
            "values of a covariate, such as codes for no answer.",
            ConvergenceWarning,
        )
    fixed, whole = (
        np.where(loose[:, None] | loose, np.nan, one).reshape(k, p, k, p).transpose(1, 0, 3, 2)
        for one in covariances
    )
    return Covariates(
        method=method,
        names=names,
        coef=scaling.to_own_units @ coef[0].T,
        covariance=whole,
        covariance_fixed=fixed,
        references=variables.references,
        n_subjects=int(used.sum()),
    )


class _Maximum(NamedTuple):
    coef: Host
    inverse: Host  # of the information
    converged: bool
    log_likelihood: float


def _newton(
    evaluate: Callable[[Host], structural.Logit], coef: Host, reach: Host, eps: float
) -> _Maximum:
    """The maximum with class 0 held at zeros. `reach` is each covariate's largest magnitude."""
    found, p = evaluate(coef), coef.shape[2]
    for _ in range(_MOST_STEPS):
        # The likelihood need not be concave, so each direction goes by the size of its curvature.
        values, vectors = np.linalg.eigh(-found.hessian[0, p:, p:])
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max())
        inverse = np.pad(vectors / values @ vectors.T, (p, 0))
        step = inverse @ found.gradient[0]
        # A tiny step can still move the logit of a subject with a far value.
        moves = np.abs(step.reshape(coef.shape) * reach).max()
        if np.abs(step).max() < 100 * eps ** (2 / 3) and moves < _SETTLED:
            return _Maximum(coef, inverse, True, found.log_likelihood.item())
        step = step.reshape(coef.shape) * min(1, _LONGEST_STEP / np.abs(step).max())
        floor = found.log_likelihood - 64 * eps * np.abs(found.log_likelihood)
        while (found := evaluate(coef + step)).log_likelihood < floor:
            step = step / 2
        coef = coef + step
    return _Maximum(coef, inverse, False, found.log_likelihood.item())


def _separated(variances: Host, names: tuple[str, ...]) -> Host:
    """Which of the K x (1 + P) coefficients have no finite estimate. A warning names them."""
    loose = variances > SEPARATED**2
    if loose.any():
        which = [names[a] for a in np.flatnonzero(loose.any(axis=0)) if a] or names[:1]
        warn(
            f"Separation: some values of {listing(which)} rule out a class, so the odds of class "
            f"{listing(np.flatnonzero(loose.any(axis=1)).tolist())} against class 0 have no finite "
            "estimate, and NaN errors. Merge rare levels, or leave that covariate out."
        )
    return loose.ravel()
