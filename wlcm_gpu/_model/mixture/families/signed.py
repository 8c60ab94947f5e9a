"""Votes for and against, as 1 and -1."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...._core.arrays import Host
from ...._kernels.cells import Support
from .example import Example, Noise
from .linear import Means, log_odds, means_by_subject
from .records import Categories, Natural


@dataclass(frozen=True)
class Signed(Example[Means], name="signed"):
    """p(x) = (1 + θ x) / 2."""

    has_levels: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        return Support("-1 and 1", -1, 1, whole=True, levels=(-1, 1))

    def natural(self, parameters: Means) -> Natural:
        odds, failure = log_odds((1 + parameters.means) / 2)
        return Natural(odds / 2, (-odds / 2 - failure)[..., 0, :])

    def categories(self, parameters: Means) -> Categories:
        both = np.concatenate([1 - parameters.means, 1 + parameters.means], axis=-2)
        return Categories((-1.0, 1.0), both / 2)

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        probabilities = (1 + means_by_subject(parameters, labels)) / 2
        return np.where(rng.random(probabilities.shape) < probabilities, 1, -1)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=1, tau=2)
