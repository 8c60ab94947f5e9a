"""Counts."""

import math
from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._kernels.arithmetic import clipped
from ...._kernels.cells import Support
from ...._kernels.features import LogFactorial
from .answers import Answers
from .example import Example, Noise
from .linear import Means, means_by_subject
from .records import EDGE, Natural


@dataclass(frozen=True)
class Poisson(Example[Means], name="poisson"):
    """p(x) = θˣ exp(-θ) / x!."""

    @property
    def support(self) -> Support:
        return Support("whole numbers from 0", low=0, whole=True)

    def natural(self, parameters: Means) -> Natural:
        xp = namespace(parameters.means)
        rates = clipped(parameters.means, EDGE)
        return Natural(xp.log(rates), rates[..., 0, :])

    def log_base(self, values: Array) -> Array:
        return -LogFactorial()(values)

    def constant(self, answers: Answers) -> float:
        return -answers.sum_of(LogFactorial())

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        return rng.poisson(means_by_subject(parameters, labels))

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho, tau=math.inf)
