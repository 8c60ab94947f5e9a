"""Answers that are one of a few levels, in no order."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...._core.arrays import Host
from ...._core.checks import dtype_name
from ...._core.place import Place, namespace
from ...._kernels.arithmetic import clipped, log_sum_exp
from ...._kernels.cells import Support
from ...._kernels.features import Indicator
from ...._kernels.mixture import Features
from .answers import Answers, check_level_count
from .base import AnyFamily
from .coordinates import NOTHING, Coordinates, Free, log_beyond_edge, raised
from .linear import LinearFamily, Means, posterior_means
from .records import EDGE, Batch, Categories, Choices, ItemStatistics, Natural


@dataclass(frozen=True)
class Categorical(LinearFamily[Means], name="categorical"):
    """p(x) is a free probability for each level, as in Goodman's latent class model.

    The first level has no feature of its own: its probability is what the others leave.

    If 0 is a level it comes first, since that is what gaps and absent entries look like.
    """

    levels: tuple[float, ...] = ()
    has_levels: ClassVar[bool] = True

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        levels = answers.levels
        if len(levels) == 1:  # a second one, which nobody gave, keeps the arrays from being empty
            levels = (*levels, levels[0] + 1) if math.isfinite(levels[0]) else (0.0, 1.0)
        return cls.of(levels)

    @classmethod
    def of(cls, levels: Iterable[float]) -> "Categorical":
        """With these levels, in any order."""
        return cls(tuple(sorted(set(map(float, levels)), key=lambda level: (level != 0, level))))

    def taking(self, parameters: Means, batch: Batch) -> tuple["Categorical", Means]:
        """A new level has had no answers so far."""
        answers = batch.answers
        if answers.low > answers.high or (batch.was_chosen and not answers.whole):
            return self, parameters
        if set(answers.levels) <= set(self.levels):
            return self, parameters
        wider = Categorical.of([*self.levels, *answers.levels])
        check_level_count(len(wider.levels))
        return wider, wider.with_categories(self.categories(parameters))

    def with_categories(self, given: Categories) -> Means:
        """Its parameters, from the probabilities of levels that are its own or never occur."""
        *leading, _, n_items = given.probabilities.shape
        by_level = dict(zip(given.levels, np.moveaxis(given.probabilities, -2, 0), strict=True))
        never = np.zeros((*leading, n_items))
        return Means(np.stack([by_level.get(level, never) for level in self.levels[1:]], axis=-2))

    def coordinates(self, k: int, n_items: int) -> "_LevelLogits":
        return _LevelLogits(self, k, n_items)

    @property
    def support(self) -> Support:
        return Support(f"the levels {sorted(self.levels)}", levels=self.levels)

    @property
    def features(self) -> Features:
        return tuple(Indicator(level) for level in self.levels[1:])

    def natural(self, parameters: Means) -> Natural:
        xp, others = namespace(parameters.means), parameters.means
        first = clipped(1 - xp.sum(others, axis=-2), EDGE)
        return Natural(xp.log(clipped(others, EDGE) / first[..., None, :]), -xp.log(first))

    def m_step(
        self, statistics: ItemStatistics[Host], current: Means | None, pseudo_counts: Host | float
    ) -> Means:
        """Sums in float32 can give more than 1 in all, which would make the likelihood too high."""
        means = posterior_means(statistics, pseudo_counts)
        return Means(means / np.maximum(means.sum(axis=-2, keepdims=True), 1))

    def extrapolate(self, parameters: Means, step: Means) -> Means:
        before = parameters.means
        means = np.clip(before + step.means, before / 2, (before + 1) / 2)
        most = (1 + before.sum(axis=-2, keepdims=True)) / 2  # for the first level's sake
        return Means(means / np.maximum(means.sum(axis=-2, keepdims=True) / most, 1))

    def expected(self, parameters: Means) -> Host:
        """In the parameters' library."""
        (first, *others), means = self.levels, parameters.means
        steps = Place.of(means).put(np.array(others) - first, dtype_name(means.dtype))
        return first + steps @ means

    def categories(self, parameters: Means) -> Categories:
        first = np.maximum(1 - parameters.means.sum(axis=-2, keepdims=True), 0)
        probabilities = np.concatenate([first, parameters.means], axis=-2)
        return Categories(
            tuple(sorted(self.levels)), probabilities[..., np.argsort(self.levels), :]
        )

    def free_parameters(self, pooled: ItemStatistics[Host], k: int) -> dict[str, int]:
        """Each item has one for all but one of the levels that it shows."""
        return {"probabilities": k * int((_levels_shown(pooled) - 1).sum())}

    def log_patterns(self, pooled: ItemStatistics[Host]) -> float:
        return float(np.log(_levels_shown(pooled)).sum())

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        means = parameters.means[0, 0, labels]
        passed = np.count_nonzero(rng.random(means[:, :1].shape) >= means.cumsum(axis=1), axis=1)
        return np.roll(self.levels, -1)[passed]


class _LevelLogits(Coordinates[Categorical, Means]):
    """The logarithm of each level's probability, but for a term that a class's levels share."""

    @property
    def shapes(self) -> Free:
        return Free((self.k, len(self.family.levels), self.n_items), (0,), (0,))

    def encode(self, parameters: Means, least: float) -> Free:
        others = parameters.means[0, 0]
        probabilities = np.concatenate([1 - others.sum(axis=1, keepdims=True), others], axis=1)
        return Free(log_beyond_edge(raised(probabilities, least)), NOTHING, NOTHING)

    def decode(self, free: Free) -> tuple[Categorical, Means]:
        probabilities = EDGE + (1 - len(self.family.levels) * EDGE) * _softmax(free.locations)
        return self.family, Means(probabilities[None, None, :, 1:, :])

    def restore(self, free: Free) -> tuple[Categorical, Means]:
        """A level that is still at the edge has never occurred, and is no parameter."""
        probabilities = _softmax(free.locations)
        probabilities = np.where(probabilities > EDGE / 100, EDGE + probabilities, 0)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return self.family, Means(probabilities[None, None, :, 1:, :])


def _softmax(logits: Any) -> Any:
    """Over the levels."""
    return namespace(logits).exp(logits - log_sum_exp(logits, axis=1))


def _levels_shown(pooled: ItemStatistics[Host]) -> Host:
    """(J,): how many levels each item's answers take, and at least 1."""
    rounding = max(1e-9, 16 * pooled.frame.eps) * pooled.answers
    shows_first = pooled.answers - pooled.sums.sum(axis=-2) > rounding
    return np.maximum(np.count_nonzero(pooled.sums, axis=-2).ravel() + shows_first.ravel(), 1)
