"""Successes out of a fixed number of trials, such as ratings from 0 to m."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._kernels.arithmetic import log_factorial
from ...._kernels.cells import Support
from .answers import Answers
from .base import AnyFamily
from .coordinates import Free
from .example import Example, Noise
from .linear import Logits, Means, log_odds, means_by_subject
from .records import Batch, Choices, Natural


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
        if batch.trials or batch.was_chosen:
            return self, parameters
        return Binomial(int(max(self.trials, batch.answers.high))), parameters

    @property
    def support(self) -> Support:
        return Support(f"whole numbers from 0 to trials={self.trials}", 0, self.trials, whole=True)

    def natural(self, parameters: Means) -> Natural:
        odds, failure = log_odds(parameters.means / self.trials)
        return Natural(odds, -self.trials * failure[..., 0, :])

    def log_base(self, values: Array) -> Array:
        m = self.trials
        return self._log_of_all() - log_factorial(m - values) - log_factorial(values)

    def _log_of_all(self) -> Any:
        """log m!."""
        return math.lgamma(self.trials + 1)

    def coordinates(self, k: int, n_items: int) -> "_LogitsAndTrials":
        return _LogitsAndTrials(self, k, n_items)

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        return rng.binomial(self.trials, means_by_subject(parameters, labels) / self.trials)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho, tau=self.trials)


@dataclass(frozen=True)
class _TrialsOnDevice(Binomial):
    """Its trials are an array, which must not be read."""

    @property
    def support(self) -> Support:
        return Support("whole numbers from 0 to its trials", 0, self.trials, whole=True)

    def _log_of_all(self) -> Any:
        trials: Any = self.trials
        return log_factorial(trials)


class _LogitsAndTrials(Logits):
    """The trials are the one constant."""

    @property
    def outline(self) -> Binomial:
        return Binomial()

    @property
    def shapes(self) -> Free:
        return super().shapes._replace(constants=(1,))

    def encode(self, parameters: Means, least: float) -> Free:
        trials = np.array([self.family.support.high])
        return super().encode(parameters, least)._replace(constants=trials)

    def decode(self, free: Free) -> tuple[AnyFamily, Means]:
        return Logits(_TrialsOnDevice(free.constants[0]), self.k, self.n_items).decode(free)

    def restore(self, free: Free) -> tuple[AnyFamily, Means]:
        return Logits(Binomial(round(free.constants[0])), self.k, self.n_items).decode(free)
