"""Answers that are one of a few levels, in no order."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ...._core.arrays import Host
from ...._core.place import namespace
from ...._kernels.arithmetic import clipped, log_sum_exp
from .coordinates import NOTHING, Coordinates, Free, log_beyond_edge, raised
from .levels import OfLevels
from .linear import LinearFamily, Means, posterior_means
from .records import EDGE, ItemStatistics, Natural


@dataclass(frozen=True)
class Categorical(OfLevels[Means, Host], LinearFamily[Means], name="categorical"):
    """p(x) is a free probability for each level, as in Goodman's latent class model."""

    def feature_means(self, parameters: Means) -> Any:
        return parameters.means

    def on_levels(self, parameters: Means, levels: Iterable[float]) -> tuple[Self, Means]:
        family, given = self.with_levels(levels), self.categories(parameters)
        return family, Means(family.by_own_levels(given.probabilities, given.levels, 0)[..., 1:, :])

    def coordinates(self, k: int, n_items: int) -> "_LevelLogits":
        return _LevelLogits(self, k, n_items)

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

    def free_parameters(self, pooled: ItemStatistics[Host], k: int) -> dict[str, int]:
        """Each item has one for all but one of the levels that it shows."""
        return {"probabilities": k * int((self.count_shown(pooled) - 1).sum())}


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
