"""Amounts that are uniform from 0 to twice their mean."""

from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Host
from .answers import Answers
from .base import AnyFamily
from .example import Noise
from .exponential import Exponential
from .linear import Means, means_by_subject
from .records import Choices


@dataclass(frozen=True)
class Uniform(Exponential, name="uniform"):
    """Its likelihood hangs on each class's largest answer, and is of no use to EM.

    So it is fitted as the exponential, whose variance also goes with the squared mean.
    """

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        return Exponential()

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        means = means_by_subject(parameters, labels)
        return 2 * means * rng.random(means.shape)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho**2 / 3, tau=2 * rho)
