"""Yes/no answers, as 1 and 0."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._core.arrays import Host
from ..._kernels.cells import Support
from .base import (
    Categories,
    Example,
    Items,
    Natural,
    Noise,
    Subjects,
    log_odds,
)


@dataclass(frozen=True)
class Bernoulli(Example, name="bernoulli"):
    has_levels: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        return Support("0 and 1", 0, 1, whole=True)

    def natural(self, items: Items) -> Natural:
        odds, failure = log_odds(items.means)
        return Natural(odds, -failure[..., 0, :])

    def categories(self, items: Items) -> Categories:
        return Categories((0.0, 1.0), np.concatenate([1 - items.means, items.means], axis=-2))

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        chances = subjects.means[:, 0]
        return rng.random(chances.shape) < chances

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=rho, tau=1)
