"""A few more steps of EM, before the information is taken.

EM stops within a hundredth of a standard error of the maximum. That is near enough for the
estimates. But where the likelihood is flat, it moves their errors in the third digit, and it can
leave a probability at 10⁻⁴ that is on its way to 0.
"""

from ...._solvers.em import Limits, em
from ..model import MixtureModel
from ..records import Parameters

_TOL = 1e-14  # of a step's gain for each subject
_FEWEST_STEPS, _MOST_STEPS = 20, 400
_MOST_WORK = 2**27  # steps x cells x classes: the likelihood of more is sharp enough
_NEAR = 0.5  # in log-likelihood: a fit that gains more had not converged, and is left as it is


def polished(model: MixtureModel, parameters: Parameters) -> Parameters:
    """The parameters of one start, or the very same if the rows are many."""
    k = model.family.expected(parameters.family).shape[2]
    steps = min(_MOST_STEPS, _MOST_WORK // max(1, k * model.rows.n_stored))
    if steps < _FEWEST_STEPS:
        return parameters
    ends, history, _ = em(model, parameters, Limits(steps, _TOL))
    weight = min(1, ends.statistics.sizes.sum() / model.rows.n_rows)
    return ends.parameters if (history[-1] - history[0]).item() < _NEAR * weight else parameters
