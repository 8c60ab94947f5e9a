"""What `simulate` and `theory` need of the families that are the paper's Examples 1 to 7."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ...._core.arrays import Host
from .linear import HasMeans, LinearFamily, Means

P = TypeVar("P", bound=HasMeans)


class Noise(NamedTuple):
    """Upper bounds on γ, the largest variance of an answer, and τ, the largest |R - R₀|."""

    gamma: float
    tau: float


Noise.__module__ = "wlcm_gpu.theory"


@dataclass(frozen=True)
class Example(LinearFamily[P]):
    """A family whose first feature is the answer itself, so that those means are Θ."""

    @abstractmethod
    def noise(self, rho: float, variance: float) -> Noise:
        """Given ρ, the largest |Θ|, and the normal's σ²."""

    def with_theta(self, theta: Host, variance: float) -> P:
        """The parameters for Θ (J, K), and the normal's σ²."""
        return cast(P, Means(np.ascontiguousarray(theta.T)[None, None, :, None]))

    def allows(self, theta: Host) -> Host:
        """Which expected answers the family can have."""
        return (theta >= self.support.low) & (theta <= self.support.high) & np.isfinite(theta)

    @property
    def theta_range(self) -> str:
        """The interval of those answers, for a message."""
        low, high = self.support.low, self.support.high
        left = "[" if self.allows(np.array(low)) else "("
        return f"{left}{low:g}, {high:g}{')' if high == math.inf else ']'}"
