"""Successes out of a fixed number of trials, such as ratings from 0 to m."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._kernels.arithmetic import log_factorial
from ...._kernels.cells import Support
from .answers import Answers
from .base import AnyFamily, Batch, Choices, Natural
from .example import Example, Noise
from .linear import Means, log_odds, means_by_subject


@dataclass(frozen=True)
class Binomial(Example[Means], name="binomial"):
    """p(x) = C(m, x) pˣ (1 - p)ᵐ⁻ˣ for m trials, with p = θ / m."""

    trials: int = 1
    has_levels: ClassVar[bool] = True

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        return cls(choices.trials or int(max(1, answers.high)))

    def taking(self, parameters: Means, batch: Batch) -> tuple["Binomial", Means]:
        """The means are the likeliest for any number of trials."""
        trials = batch.choices.trials or int(max(self.trials, batch.answers.high))
        return Binomial(max(trials, self.trials)), parameters

    @property
    def support(self) -> Support:
        return Support(f"whole numbers from 0 to trials={self.trials}", 0, self.trials, whole=True)

    def natural(self, parameters: Means) -> Natural:
        odds, failure = log_odds(parameters.means / self.trials)
        return Natural(odds, -self.trials * failure[..., 0, :])

    def log_base(self, values: Array) -> Array:
        m = self.trials
        return math.lgamma(m + 1) - log_factorial(m - values) - log_factorial(values)

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        return rng.binomial(self.trials, means_by_subject(parameters, labels) / self.trials)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho, tau=self.trials)
