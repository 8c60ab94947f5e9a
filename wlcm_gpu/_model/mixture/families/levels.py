"""What the families share whose answers are one of a few levels, in any order or in none."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ...._core.arrays import Host
from ...._core.checks import dtype_name
from ...._core.place import Place
from ...._kernels.cells import Support
from ...._kernels.features import Indicator
from ...._kernels.mixture import Features
from .answers import Answers, check_level_count
from .base import AnyFamily, Family, P, T
from .records import Batch, Categories, Choices, ItemStatistics

NEVER = 1e-9  # the probability of a level that no subject with weight gave to its item


@dataclass(frozen=True)
class OfLevels(Family[P, T]):
    """Its features are the levels' indicators. An item need not show all levels.

    The first level has no feature of its own: its probability is what the others leave.

    If 0 is a level it comes first, since that is what gaps and absent entries look like.
    """

    levels: tuple[float, ...] = ()
    has_levels: ClassVar[bool] = True
    takes_gaps: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = True

    @abstractmethod
    def feature_means(self, parameters: P) -> Any:
        """(B, S, K, L - 1, J): the probabilities of the levels after the first, in any library."""

    @abstractmethod
    def on_levels(self, parameters: P, levels: Iterable[float]) -> tuple[Self, P]:
        """The same distribution on other levels, which lack none that has occurred."""

    def totals(self, sums: T) -> Any:
        """(B, S, K, L - 1, J): the sums of the features, from the statistics."""
        return sums

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        levels = answers.levels
        if len(levels) == 1:  # a second one, which nobody gave, keeps the arrays from being empty
            levels = (*levels, levels[0] + 1) if math.isfinite(levels[0]) else (0.0, 1.0)
        return cls.of(levels)

    @classmethod
    def of(cls, levels: Iterable[float]) -> Self:
        """With these levels, in any order."""
        return cls().with_levels(levels)

    def with_levels(self, levels: Iterable[float]) -> Self:
        """With these levels in place of its own."""
        zero_first = sorted(set(map(float, levels)), key=lambda level: (level != 0, level))
        return dataclasses.replace(self, levels=tuple(zero_first))

    def by_own_levels(self, values: Host, levels: Sequence[float], other: float) -> Host:
        """Values (..., levels, J) as (..., L, J), with `other` for a level that they lack."""
        by_level = dict(zip(levels, np.moveaxis(values, -2, 0), strict=True))
        lacking = np.full_like(values[..., 0, :], other)
        return np.stack([by_level.get(level, lacking) for level in self.levels], axis=-2)

    def taking(self, parameters: P, batch: Batch) -> tuple[Self, P]:
        """A new level has had no answers so far."""
        answers = batch.answers
        if answers.low > answers.high or (batch.was_chosen and not answers.whole):
            return self, parameters
        if set(answers.levels) <= set(self.levels):
            return self, parameters
        wider = {*self.levels, *answers.levels}
        check_level_count(len(wider))
        return self.on_levels(parameters, wider)

    @property
    def support(self) -> Support:
        return Support(f"the levels {sorted(self.levels)}", levels=self.levels)

    @property
    def features(self) -> Features:
        """The functions of an answer whose sums it needs."""
        return tuple(Indicator(level) for level in self.levels[1:])

    def expected(self, parameters: P) -> Host:
        """In the parameters' library."""
        (first, *others), means = self.levels, self.feature_means(parameters)
        steps = Place.of(means).put(np.array(others) - first, dtype_name(means.dtype))
        return first + steps @ means

    def categories(self, parameters: P) -> Categories:
        others = self.feature_means(parameters)
        first = np.maximum(1 - others.sum(axis=-2, keepdims=True), 0)
        probabilities = np.concatenate([first, others], axis=-2)
        return Categories(
            tuple(sorted(self.levels)), probabilities[..., np.argsort(self.levels), :]
        )

    def shown(self, pooled: ItemStatistics[T]) -> Host:
        """(B, S, 1, L, J): which levels each item's answers take."""
        totals, answers = self.totals(pooled.sums), pooled.answers[..., None, :]
        rounding = max(1e-9, 16 * pooled.frame.eps) * answers
        shows_first = answers - totals.sum(axis=-2, keepdims=True) > rounding
        return np.concatenate([shows_first, totals > 0], axis=-2)

    def count_shown(self, pooled: ItemStatistics[T]) -> Host:
        """(J,): how many levels each item's answers take, and at least 1."""
        return np.maximum(self.shown(pooled).sum(axis=-2).ravel(), 1)

    def log_patterns(self, pooled: ItemStatistics[T]) -> float:
        return float(np.log(self.count_shown(pooled)).sum())

    def draw(
        self, rng: np.random.Generator, parameters: P, labels: Host, answers: Host | None = None
    ) -> Host:
        means = self.feature_means(parameters)[0, 0, labels]
        passed = np.count_nonzero(rng.random(means[:, :1].shape) >= means.cumsum(axis=1), axis=1)
        return np.roll(self.levels, -1)[passed]
