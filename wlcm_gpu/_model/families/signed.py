"""Votes for and against, as 1 and -1."""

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
class Signed(Example, name="signed"):
    has_levels: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        return Support("-1 and 1", -1, 1, whole=True, levels=(-1, 1))

    def natural(self, items: Items) -> Natural:
        odds, failure = log_odds((1 + items.means) / 2)
        return Natural(odds / 2, (-odds / 2 - failure)[..., 0, :])

    def categories(self, items: Items) -> Categories:
        both = np.concatenate([1 - items.means, 1 + items.means], axis=-2)
        return Categories((-1.0, 1.0), both / 2)

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        chances = (1 + subjects.means[:, 0]) / 2
        return np.where(rng.random(chances.shape) < chances, 1, -1)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=1, tau=2)
