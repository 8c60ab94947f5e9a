"""A family on some rows: the passes that give its scores, its statistics and the posteriors."""

from ...._core.arrays import Host
from ...._core.rows import Rows
from ..families.base import AnyFamily
from .general import Likelihood
from .linear import LinearLikelihood

__all__ = ["Likelihood", "LinearLikelihood", "likelihood_of"]


def likelihood_of(family: AnyFamily, rows: Rows, present: Host | None = None) -> Likelihood:
    """The quickest kind for this family. `present` is as in `LinearLikelihood`."""
    if family.linear is None:
        return Likelihood(family, rows)
    return LinearLikelihood(family, family.linear, rows, present)
