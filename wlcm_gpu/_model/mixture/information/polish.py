"""A few more steps of EM, before the information is taken.

EM stops within a hundredth of a standard error of the maximum. That is near enough for the
estimates. But where the likelihood is flat, it moves their errors in the third digit, and it can
leave a probability at 10⁻⁴ that is on its way to 0.
"""

from typing import NamedTuple

from ...._solvers.em import Limits, em
from ..model import MixtureModel
from ..records import Parameters

_TOL = 1e-14  # of a step's gain for each subject
_FEWEST_STEPS, _MOST_STEPS = 20, 400
_MOST_WORK = 2**27  # steps x cells x classes: the likelihood of more is sharp enough
NEAR = 0.5  # in log-likelihood, which estimates gain if they move by a standard error


class Polished(NamedTuple):
    """Where those steps end."""

    parameters: Parameters
    is_near: bool  # whether they gained little. If not, the fit had not converged on these rows.


def one_subject(mean_weight: float, sampling: bool) -> float:
    """The weight that counts as one subject: a repeat is one, unless all weights are small."""
    return float(mean_weight if sampling else min(1, mean_weight))


def polished(model: MixtureModel, parameters: Parameters, sampling: bool) -> Polished:
    """From one start. Many rows get one step, only to judge it, and keep the very same."""
    k = model.family.expected(parameters.family).shape[2]
    steps = min(_MOST_STEPS, _MOST_WORK // max(1, k * model.rows.n_stored))
    are_few = steps >= _FEWEST_STEPS
    ends, history, _ = em(model, parameters, Limits(steps if are_few else 2, _TOL))
    weight = ends.statistics.sizes.sum() / model.rows.n_rows
    is_near = (history[-1] - history[0]).item() < NEAR * one_subject(weight, sampling)
    return Polished(ends.parameters if are_few and is_near else parameters, is_near)
