"""Successes out of a fixed number of trials, such as ratings from 0 to m."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._core.arrays import Array, Host
from ..._kernels.arithmetic import keep_where, log_gamma
from ..._kernels.cells import Support
from .answers import Answers
from .base import (
    Choices,
    Example,
    Family,
    Items,
    Natural,
    Noise,
    Subjects,
    log_odds,
)


@dataclass(frozen=True)
class Binomial(Example, name="binomial"):
    trials: int = 1
    has_levels: ClassVar[bool] = True

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> Family:
        return cls(choices.trials or int(max(1, answers.high)))

    @property
    def support(self) -> Support:
        return Support(f"whole numbers from 0 to trials={self.trials}", 0, self.trials, whole=True)

    def natural(self, items: Items) -> Natural:
        odds, failure = log_odds(items.means / self.trials)
        return Natural(odds, -self.trials * failure[..., 0, :])

    def log_base(self, values: Array) -> Array:
        m = self.trials
        ways = math.lgamma(m + 1) - log_gamma(values + 1) - log_gamma(m - values + 1)
        return keep_where((values > 0) & (values < m), ways)

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        return rng.binomial(self.trials, subjects.means[:, 0] / self.trials)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho, tau=self.trials)
