"""The usual prior: each class has one share of all subjects."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, final

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._kernels.arithmetic import clipped
from ...._kernels.mixture import Keep
from ..likelihood import Likelihood, LinearLikelihood
from ..records import EStep, Parameters, Statistics, Terms
from .base import RowPrior, as_shares, check_shares


class Proportions(NamedTuple):
    """The mixing proportions."""

    shares: Any  # (B, S, K)


@final
@dataclass(frozen=True)
class Shares(RowPrior[Proportions, None], name="shares"):
    """p(class k) = πₖ. Its M-step needs only the classes' sizes: πₖ = nₖ / N."""

    parameters_type: ClassVar[Any] = Proportions

    def __init_subclass__(cls, name: str | None = None) -> None:
        raise TypeError("The search would take a subclass of Shares for Shares. Use RowPrior.")

    def start(self, shares: Host) -> Proportions:
        return Proportions(shares)

    def log_prior(self, parameters: Proportions, side: Array | None) -> Array:
        xp, shares = namespace(parameters.shares), parameters.shares
        least = max(1e-300, float(xp.finfo(shares.dtype).smallest_normal))
        return xp.log(clipped(shares, least))[..., None]

    def statistics(self, current: Proportions, side: Array | None, weights: Array) -> None:
        return None

    def e_step(self, likelihood: Likelihood, parameters: Parameters, keep: Keep) -> EStep:
        if not isinstance(likelihood, LinearLikelihood):
            return super().e_step(likelihood, parameters, keep)
        return likelihood.e_step_with_shares(parameters.family, _logs(parameters.prior), keep)

    def terms(self, parameters: Proportions, statistics: Statistics) -> list[Terms]:
        return [Terms(_logs(parameters), statistics.sizes)]

    def m_step(self, sums: None, sizes: Host, current: Proportions | None) -> Proportions:
        return Proportions(as_shares(sizes))

    def extrapolate(self, parameters: Proportions, step: Proportions) -> Proportions:
        """A share can at most be halved."""
        shares = parameters.shares
        return Proportions(as_shares(np.maximum(shares + step.shares, shares / 2)))

    def free_parameters(self, k: int) -> dict[str, int]:
        return {"shares": k - 1}

    def shares(self, parameters: Proportions, sizes: Host) -> Host:
        return parameters.shares

    def of_classes(self, parameters: Proportions, classes: Host) -> Proportions:
        return Proportions(as_shares(parameters.shares[..., classes]))

    def check_parameters(self, parameters: Proportions) -> None:
        check_shares(parameters.shares)


def _logs(parameters: Proportions) -> Host:
    """Of shares on the host."""
    return np.log(np.maximum(parameters.shares, 1e-300))
