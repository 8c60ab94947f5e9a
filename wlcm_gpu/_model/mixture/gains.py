"""What a step of EM gains, where float32 cannot tell its two log-likelihoods apart.

In float32, the log-likelihood of a million rows is off by whole units, and EM's last steps gain
less than a thousandth of one. But the E-step also gives the slope. With a linear family, the
expected complete log-likelihood is c · s, where the coefficients c follow from the parameters and
s are the E-step's sums. By Fisher's identity, s is the gradient of the log-likelihood in c. So the
trapezoidal rule gives the gain of a step from c₀ to c₁ as

    (c₁ - c₀) · (s₀ + s₁) / 2.

Its own error is of the third order in the step, and its rounding shrinks with the step too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._solvers.em import Gain
from .records import Terms

EPS = float(np.finfo(np.float32).eps)
OF_A_SUM = 4 * EPS  # the relative error of an E-step's sums
_OF_A_SCORE = EPS / 4  # the typical error of a row's score, over the size of its terms
_LEAP = 0.3  # of a coefficient in one step


class Slope(NamedTuple):
    """The log-likelihood about one point, for S starts of B problems."""

    terms: Sequence[Terms]
    shared: Host | float  # (B, S): the part that no pass sums, and that is therefore exact

    @property
    def value(self) -> Host:
        """(B, S): the expected complete log-likelihood."""
        return _total([one.coefficients * one.sums for one in self.terms]) + self.shared

    @property
    def magnitude(self) -> Host:
        """(B, S): the sum of all products, without their signs."""
        return _total([np.abs(one.coefficients * one.sums) for one in self.terms])


def gain_along(before: Slope, after: Slope, summed: Host, weight: Host, overlap: Host) -> Gain:
    """The gain from one point to another, given the difference of their `summed` log-likelihoods.

    Of the `weight` of all subjects, about the `overlap` lies between classes. The rule's error is
    a twelfth of the third cumulant of the scores' change, summed over the subjects. That is taken
    as (their summed variance) x (their typical change) / 12.

    A loss that is within the error comes back as a gain of that size, so that its step is kept.
    """
    rule = _trapezoid(before.terms, after.terms)
    by_slopes = rule.gain + (after.shared - before.shared)
    score_error = _OF_A_SCORE * np.maximum(before.magnitude, after.magnitude) / weight

    # The rule is poor for a long step, and the log-likelihoods themselves for a short one.
    score_change = np.sqrt(rule.curvature / np.maximum(overlap, EPS * weight))
    rule_error, summed_error = rule.curvature * score_change / 12, weight * score_error
    value = np.where(rule_error <= summed_error, by_slopes, summed)
    # To take back a good step costs more passes than to keep one that has lost a little.
    value = np.where(value < -np.minimum(rule_error, summed_error), value, np.abs(value))
    # An error e in the scores moves only the subjects between classes, and costs e² for each.
    return Gain(value, rounding=rule.rounding + overlap * score_error**2)


class _Trapezoid(NamedTuple):
    """(B, S), for one step."""

    gain: Host  # (c₁ - c₀) · (s₀ + s₁) / 2
    rounding: Host
    curvature: Host  # (c₁ - c₀) · (s₁ - s₀): the posterior variance of the scores' change, in all


def _trapezoid(before: Sequence[Terms], after: Sequence[Terms]) -> _Trapezoid:
    gains, errors, curvatures = [], [], []
    for old, new in zip(before, after, strict=True):
        step = new.coefficients - old.coefficients
        products = step * (old.sums + new.sums) / 2
        gain, error = products.sum(axis=-1), OF_A_SUM * np.abs(products).sum(axis=-1)
        # A probability of 0 or 1 is all rounding, and its logarithm leaps at every step. That would
        # drown the other gains, so it is left out. `cost_of_rounding` says what it can hide.
        counts = (np.abs(gain) > error) | (np.abs(step).max(axis=-1) < _LEAP)
        gains.append(gain * counts)
        errors.append(error * counts)
        curvatures.append(np.vecdot(step, new.sums - old.sums) * counts)
    # A variance below 0 shows that the sums are worse than was assumed, and by how much.
    curvature = _total(curvatures)
    rounding = _total(errors) + 2 * np.maximum(-curvature, 0)
    return _Trapezoid(_total(gains), rounding, np.abs(curvature))


def _total(arrays: Sequence[Host]) -> Host:
    """(B, S): the sum of some arrays (B, S, ...)."""
    return np.sum([array.reshape(*array.shape[:2], -1).sum(axis=2) for array in arrays], axis=0)
