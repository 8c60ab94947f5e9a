"""The test of a mixture against a fuller one with the same classes."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from ..._core.arrays import UserArray
from ..._core.errors import InputError, warn
from ..._core.place import to_host
from ..job import Options, takes_options
from ..results.errors import Comparison
from ..results.fitted_mixture import FittedMixture
from ..results.refined_fit import RefinedFit
from ..results.transitions import Transitions
from .standard_errors import standard_errors

_SAME = 0.01  # log-likelihoods that are no further apart


@takes_options
def compare(
    responses: UserArray | Sequence[UserArray],
    restricted: RefinedFit | Transitions,
    full: RefinedFit | Transitions,
    **options: Unpack[Options],
) -> Comparison:
    """Test a restriction by the scaled likelihood ratio (Satorra and Bentler).

    With it you can test whether profiles are invariant over waves, whether moves are stationary,
    whether covariates matter, or whether classes share their variances. The restricted model must
    be a special case of the full one; that is for the caller to see to. The scaling keeps the test
    right under sampling weights.

    Parameters
    ----------
    responses : array of shape (N, J), or a list of waves
        Those of both fits.
    restricted, full : RefinedFit or Transitions
        Of the same subjects, and with the same number of classes.
    kernel, device, library, shortcuts, progress, group
        As in `sck`.
    sample_weight, sampling_weights, nan_policy, absent
        As in `bootstrap`.

    Returns
    -------
    Comparison
        With `scaled_lr`, `df` and `p_value`.

    Examples
    --------
    >>> data = wg.simulate("normal", 500, 6, 2, rho=4, random_state=0).responses
    >>> shared, own = (wg.lca(data, 2, family="normal", variances=v) for v in ("shared", "class"))
    >>> test = wg.compare(data, shared, own)
    >>> test.df, test.p_value > 0.01
    (6, True)
    """
    fits = restricted, full
    if all(isinstance(fit, FittedMixture) for fit in fits):
        _check_nested(restricted, full)
    scalings = [standard_errors(responses, fit, **options).scaling for fit in fits]
    found = Comparison(
        log_likelihoods=np.array([fit.log_likelihood for fit in fits]),
        n_parameters=np.array([fit.n_parameters for fit in fits]),
        scalings=np.array(scalings),
        bics=np.array([fit.bic for fit in fits]),
    )
    if found.lr < -2 * _SAME:
        raise InputError(
            "The full model is less likely than the restricted one. So it does not contain that, "
            "or it has ended at a poor optimum: fit it again from more starts."
        )
    if found.scaling <= 0:
        warn("The scaling factor of the difference is not positive, so the test is NaN. Go by BIC.")
    return found


def _check_nested(restricted: RefinedFit | Transitions, full: RefinedFit | Transitions) -> None:
    if restricted.n_clusters != full.n_clusters:
        raise InputError(
            f"The fits have {restricted.n_clusters} and {full.n_clusters} classes, and that "
            "ratio is not χ². Use the tests in the table of select_k."
        )
    if restricted.n_parameters >= full.n_parameters:
        raise InputError(
            f"The restricted model has {restricted.n_parameters} parameters, and the full one "
            f"{full.n_parameters}. Pass the one with fewer first."
        )
    if not np.array_equal(to_host(restricted.labels) >= 0, to_host(full.labels) >= 0):
        raise InputError(
            "The fits are of different subjects, as happens if some lack a covariate. Leave those "
            "out of the responses, and fit both models again."
        )
    if len({(fit.weighted, bool(fit.sampling_weights)) for fit in (restricted, full)}) > 1:
        raise InputError(
            "The fits differ in their weights or in sampling_weights, so their likelihoods are on "
            "different scales. Fit both in the same way."
        )
    rules = [fit.rule for fit in (restricted, full) if fit.rule]
    if len({tuple(rule.family.measured(rule.shape[1])) for rule in rules}) > 1:
        raise InputError(
            "One model gives an item a normal density and the other does not, so neither contains "
            "the other. Name the same family for both."
        )
    if len({any(part.is_given_totals for part in rule.family.of_parts) for rule in rules}) > 1:
        raise InputError(
            "One family takes each row's total as given and the other does not, so neither "
            "contains the other. Compare their BIC."
        )
