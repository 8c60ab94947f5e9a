"""Answers that are one of a few levels, in no order."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._core.arrays import Host
from ..._kernels.cells import Support
from ..._kernels.features import Indicator
from ..._kernels.mixture import Features
from .answers import Answers
from .base import EDGE, Categories, Choices, Evidence, Family, Items, Natural, Subjects


@dataclass(frozen=True)
class Categorical(Family, name="categorical"):
    """The first level has no feature of its own: its probability is what the others leave.

    If 0 is a level it comes first, since that is what gaps and absent entries look like.
    """

    levels: tuple[float, ...] = ()
    has_levels: ClassVar[bool] = True

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> Family:
        levels = answers.levels
        if len(levels) == 1:  # a second one, which nobody gave, keeps the arrays from being empty
            levels = (*levels, levels[0] + 1) if math.isfinite(levels[0]) else (0.0, 1.0)
        return cls(tuple(sorted(levels, key=lambda level: level != 0)))

    @property
    def support(self) -> Support:
        return Support(f"the levels {sorted(self.levels)}", levels=self.levels)

    @property
    def features(self) -> Features:
        return tuple(Indicator(level) for level in self.levels[1:])

    def natural(self, items: Items) -> Natural:
        first = np.maximum(1 - items.means.sum(axis=-2), EDGE)
        return Natural(np.log(np.maximum(items.means, EDGE) / first[..., None, :]), -np.log(first))

    def overshoot(self, items: Items, step: Host) -> Items:
        means = np.clip(items.means + step, items.means / 2, (items.means + 1) / 2)
        most = (1 + items.means.sum(axis=-2, keepdims=True)) / 2  # for the first level's sake
        return Items(means / np.maximum(means.sum(axis=-2, keepdims=True) / most, 1))

    def expected(self, items: Items) -> Host:
        first, *others = self.levels
        return first + np.einsum("f,...fj->...j", np.array(others) - first, items.means)

    def categories(self, items: Items) -> Categories:
        first = np.maximum(1 - items.means.sum(axis=-2, keepdims=True), 0)
        chances = np.concatenate([first, items.means], axis=-2)
        return Categories(tuple(sorted(self.levels)), chances[..., np.argsort(self.levels), :])

    def count_parameters(self, pooled: Evidence, k: int) -> int:
        """Each item has one for all but one of the levels that it shows."""
        return k * int((_levels_shown(pooled) - 1).sum())

    def log_patterns(self, pooled: Evidence) -> float:
        return float(np.log(_levels_shown(pooled)).sum())

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        uniforms = rng.random(subjects.means[:, :1].shape)
        passed = np.count_nonzero(uniforms >= subjects.means.cumsum(axis=1), axis=1)
        return np.roll(self.levels, -1)[passed]


def _levels_shown(pooled: Evidence) -> Host:
    """(J,): how many levels each item's answers take, and at least 1."""
    shows_first = pooled.answers - pooled.totals.sum(axis=-2) > 1e-9 * pooled.answers
    return np.maximum(np.count_nonzero(pooled.totals, axis=-2).ravel() + shows_first.ravel(), 1)
