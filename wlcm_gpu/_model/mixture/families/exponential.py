"""Positive amounts whose standard deviation equals their mean."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...._core.arrays import Host
from ...._core.place import namespace
from ...._kernels.cells import Support
from .example import Example, Noise
from .linear import Means, means_by_subject, posterior_means
from .records import EDGE, ItemStatistics, Natural


@dataclass(frozen=True)
class Exponential(Example[Means], name="exponential"):
    """p(x) = exp(-x / θ) / θ."""

    is_density: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        return Support("numbers from 0", low=0)

    def natural(self, parameters: Means) -> Natural:
        means = parameters.means
        return Natural(-1 / means, namespace(means).log(means[..., 0, :]))

    def m_step(
        self, statistics: ItemStatistics[Host], current: Means | None, pseudo_counts: Host | float
    ) -> Means:
        overall = posterior_means(statistics.pooled())
        least = EDGE * np.where(overall > 0, overall, overall.max())
        return Means(np.maximum(posterior_means(statistics, pseudo_counts), least))

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        means = means_by_subject(parameters, labels)
        return means * rng.standard_exponential(means.shape)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho**2, tau=math.inf)

    def allows(self, theta: Host) -> Host:
        return super().allows(theta) & (theta > 0)
