"""Measurements."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.checks import compute_dtype
from ..._kernels.cells import Support
from ..._kernels.features import Square, Value
from ..._kernels.mixture import Features
from .answers import Answers
from .base import (
    Choices,
    Evidence,
    Example,
    Family,
    Items,
    Natural,
    Noise,
    Subjects,
    count_answered,
)

# Without a floor under the variances, the likelihood has no maximum.
_LEAST_VARIANCE = 1e-6  # of a class, as a share of the variance within all classes
_ROUNDING = 1e4  # machine epsilons of an item's mean square: a smaller variance has too few digits
_THIN = 5  # answers for each class: an item with fewer cannot show its variance within them
# An item is negligible if float16 would store it as 0, and it is this far below the typical item.
_UNDERFLOW, _NEGLIGIBLE = 1e-7, 1e-5


@dataclass(frozen=True)
class Normal(Example, name="normal"):
    """Each item has a variance, which all classes share."""

    negligible: tuple[int, ...] = ()  # items that hold only the rounding of a dead feature
    resolution: float = 0.0  # the least standard deviation of those, which keeps them from counting
    is_density: ClassVar[bool] = True

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> Family:
        kind = NormalByClass if choices.class_variances else Normal
        peaks = np.maximum(-answers.lows, answers.highs)
        if compute_dtype(answers.rows.storage.dtype) == "float32" and (peaks > 0).any():
            typical = np.quantile(peaks[peaks > 0], 0.75)
            dead = (peaks > 0) & (peaks < min(_UNDERFLOW, _NEGLIGIBLE * typical))
            if dead.any():
                return kind(
                    tuple(np.flatnonzero(dead).tolist()), float(100 * _NEGLIGIBLE * typical)
                )
        return kind()

    def measured(self, n_items: int) -> Host:
        return np.ones(n_items, bool)

    @property
    def support(self) -> Support:
        return Support("any number")

    def natural(self, items: Items) -> Natural:
        assert items.variances is not None
        means = items.means[..., 0, :]
        slopes = means / items.variances
        return Natural(
            slopes[..., None, :], (means * slopes + np.log(2 * np.pi * items.variances)) / 2
        )

    def shared_term(self, items: Items, evidence: Evidence) -> Host | float:
        assert items.variances is not None
        assert evidence.squares is not None
        return -(evidence.squares[..., 0, :] / (2 * items.variances[..., :1, :])).sum(axis=(-2, -1))

    def maximise(self, evidence: Evidence, prior: Host | float) -> Items:
        means = evidence.means(prior)
        return Items(means, np.maximum(_within(evidence, means), self._floor(evidence))[..., 0, :])

    def _floor(self, evidence: Evidence) -> Host:
        """The least variance of each item."""
        floor = _least_variances(evidence)
        if evidence.frame.gaps:
            floor = np.maximum(floor, _of_thin_items(evidence))
        if self.negligible:
            scale = 1 if evidence.frame.scale is None else evidence.frame.scale.flat[0]
            floor[..., self.negligible] = (self.resolution * scale) ** 2
        return floor

    def rests_on_floor(self, items: Items, evidence: Evidence) -> Host:
        return _is_near(items, _least_variances(evidence), evidence)

    def negligible_items(self) -> list[int]:
        return list(self.negligible)

    def rounding_loss(self, items: Items, evidence: Evidence, steps: Host) -> Host | float:
        """An answer that is uniform over a step h adds h²/12 to both variance and squared distance.

        For whole numbers, what is left is a lower bound on their log-probability.
        """
        assert items.variances is not None
        scale = 1 if evidence.frame.scale is None else evidence.frame.scale.flat[0]
        added, variances = (steps * scale) ** 2 / 12, items.variances[..., None, :]
        squares = np.maximum(self._mean_squares(evidence, items.means), 0)
        widened = np.log1p(added / variances) + (squares + added) / (variances + added)
        return (evidence.answers * (widened - squares / variances)).sum(axis=(-3, -2, -1)) / 2

    def _mean_squares(self, evidence: Evidence, means: Host) -> Host:
        """Of the answers' distances from their class's mean, for each variance."""
        return _within(evidence, means)

    def count_parameters(self, pooled: Evidence, k: int) -> int:
        return (k + 1) * count_answered(pooled)

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        assert subjects.variances is not None
        means = subjects.means[:, 0]
        return means + np.sqrt(subjects.variances) * rng.standard_normal(means.shape)

    def noise(self, rho: float, variance: float) -> Noise:
        return Noise(gamma=variance, tau=math.inf)


@dataclass(frozen=True)
class NormalByClass(Normal, name="normal by class"):
    """Each item has a variance in each class."""

    is_offered: ClassVar[bool] = False

    @property
    def called(self) -> str:
        return Normal.name

    @property
    def description(self) -> str:
        return "normal with class variances"

    @property
    def features(self) -> Features:
        return Value(), Square()

    def natural(self, items: Items) -> Natural:
        assert items.variances is not None
        slopes, offsets = super().natural(items)
        return Natural(
            np.concatenate([slopes, -0.5 / items.variances[..., None, :]], axis=-2), offsets
        )

    def shared_term(self, items: Items, evidence: Evidence) -> Host | float:
        return 0.0

    def maximise(self, evidence: Evidence, prior: Host | float) -> Items:
        means = evidence.means(prior)
        floor = np.maximum(self._floor(evidence), _LEAST_VARIANCE * _within(evidence, means))
        return Items(
            means, np.maximum(means[..., 1:, :] - means[..., :1, :] ** 2, floor)[..., 0, :]
        )

    def _mean_squares(self, evidence: Evidence, means: Host) -> Host:
        own, centres = evidence.means(), means[..., :1, :]
        return own[..., 1:, :] - centres * (2 * own[..., :1, :] - centres)

    def has_collapsed(self, items: Items, evidence: Evidence) -> Host:
        within = _within(evidence, evidence.means())
        floor = np.maximum(_least_variances(evidence), _LEAST_VARIANCE * within)
        return _is_near(items, floor, evidence)

    def rests_on_floor(self, items: Items, evidence: Evidence) -> Host:
        return self.has_collapsed(items, evidence)

    def count_parameters(self, pooled: Evidence, k: int) -> int:
        return 2 * k * count_answered(pooled)


def _within(evidence: Evidence, means: Host) -> Host:
    """Each item's mean squared distance from the classes' means."""
    means, totals = means[..., :1, :], evidence.totals[..., :1, :]
    fitted = (means * (2 * totals - evidence.answers * means)).sum(axis=-3, keepdims=True)
    return (evidence.squares - fitted) / np.maximum(evidence.pooled().answers, 1e-300)


def _is_near(items: Items, floor: Host, evidence: Evidence) -> Host:
    """For each mixture: whether an item that varies has a variance on this floor."""
    assert items.variances is not None
    near = (items.variances[..., None, :] <= 2 * floor) & (_Overall.of(evidence).variances > 0)
    return np.asarray(near.any(axis=(-3, -2, -1)))


class _Overall(NamedTuple):
    """Each item among all subjects."""

    mean_squares: Host
    variances: Host  # exactly 0 if it has a single value

    @staticmethod
    def of(evidence: Evidence) -> "_Overall":
        assert evidence.squares is not None
        pooled = evidence.pooled()
        squares = evidence.squares / np.maximum(pooled.answers, 1e-300)
        variances = squares - pooled.means()[..., :1, :] ** 2
        return _Overall(squares, np.where(variances > 1e-12 * squares, variances, 0))


def _squared_values(evidence: Evidence) -> Host:
    """What stands in for the variance of an item with a single value: its square, or 1 for 0."""
    values, frame = evidence.pooled().means()[..., :1, :], evidence.frame
    values = values if frame.shift is None else values + frame.shift[:, None, None]
    return np.where(values, values, 1 if frame.scale is None else frame.scale[:, None, None]) ** 2


def _least_variances(evidence: Evidence) -> Host:
    """Those that rounding still lets the sums tell from 0."""
    squares, variances = _Overall.of(evidence)
    least = np.minimum(_ROUNDING * evidence.frame.eps * squares, _LEAST_VARIANCE * variances)
    if variances.all():
        return least
    return np.where(variances > 0, least, _LEAST_VARIANCE * _squared_values(evidence))


def _of_thin_items(evidence: Evidence) -> Host | float:
    """A floor for items that few answered, whose classes can fit those answers by chance.

    It starts at the larger of the item's own variance and the median item's, and falls to 0 as the
    answers reach `_THIN` for each class, or half of the subjects.
    """
    k, answers = evidence.totals.shape[-3], evidence.pooled().answers
    enough = np.minimum(_THIN * k * evidence.one_subject, evidence.subjects / 2)
    if (answers >= enough).all():
        return 0.0
    own = _Overall.of(evidence).variances
    typical = np.ma.median(np.ma.masked_equal(own, 0), axis=-1, keepdims=True).filled(0)
    own = np.where(own > 0, own, _squared_values(evidence))
    return np.maximum(own, typical) * np.maximum(1 - answers / enough, 0)
