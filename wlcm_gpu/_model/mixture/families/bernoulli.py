"""Yes/no answers, as 1 and 0."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...._core.arrays import Host
from ...._kernels.cells import Support
from .example import Example, Noise
from .linear import Means, log_odds, means_by_subject
from .records import Categories, Natural


@dataclass(frozen=True)
class Bernoulli(Example[Means], name="bernoulli"):
    """p(x) = θˣ (1 - θ)¹⁻ˣ. This is the classical latent class model of Lazarsfeld."""

    has_levels: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        return Support("0 and 1", 0, 1, whole=True)

    def natural(self, parameters: Means) -> Natural:
        odds, failure = log_odds(parameters.means)
        return Natural(odds, -failure[..., 0, :])

    def categories(self, parameters: Means) -> Categories:
        return Categories(
            (0.0, 1.0), np.concatenate([1 - parameters.means, parameters.means], axis=-2)
        )

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        probabilities = means_by_subject(parameters, labels)
        return rng.random(probabilities.shape) < probabilities

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho, tau=1)
