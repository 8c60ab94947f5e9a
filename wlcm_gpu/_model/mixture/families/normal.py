"""Measurements."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ...._core.arrays import Host
from ...._core.checks import compute_dtype
from ...._core.place import namespace
from ...._core.rows import Rows
from ...._kernels import mixture
from ...._kernels.features import Square, Value
from ...._kernels.mixture import Features
from .answers import Answers
from .base import AnyFamily
from .coordinates import Coordinates, Free, Units, bounded_exp
from .correlated import CorrelatedNormal
from .example import Example, Noise
from .item_variances import ItemVariances
from .linear import count_answered, means_by_subject, posterior_means
from .records import Choices, ItemStatistics, Natural

# Without a floor under the variances, the likelihood has no maximum.
_LEAST_VARIANCE = 1e-6  # of a class, as a share of the variance within all classes
_ROUNDING = 1e4  # machine epsilons of an item's mean square: a smaller variance has too few digits
_THIN = 5  # answers for each class: an item with fewer cannot show its variance within them
# An item is negligible if float16 would store it as 0, and it is this far below the typical item.
_UNDERFLOW, _NEGLIGIBLE = 1e-7, 1e-5


class Gaussians(NamedTuple):
    """A normal family's parameters: on the host, or for `log_prob` in the rows' library."""

    means: Any  # (B, S, K, F, J): of the answers, and with class variances of their squares too
    variances: Any  # (B, S, K or 1, J)


Sums: TypeAlias = ItemStatistics[Host]  # whose `overall` has each item's sum of squares


@dataclass(frozen=True)
class Normal(Example[Gaussians], name="normal"):
    """p(x) = exp(-(x - θ)² / 2σ²) / √(2πσ²), with a σ² for each item that all classes share.

    This is latent profile analysis, or a Gaussian mixture with one diagonal covariance.
    """

    negligible: tuple[int, ...] = ()  # items that hold only the rounding of a dead feature
    resolution: float = 0.0  # the least standard deviation of those, which keeps them from counting
    is_density: ClassVar[bool] = True
    parameters_type: ClassVar[Any] = Gaussians

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        if choices.full_covariance:
            return CorrelatedNormal.for_answers(answers, choices)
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

    def natural(self, parameters: Gaussians) -> Natural:
        xp, means = namespace(parameters.means), parameters.means[..., 0, :]
        slopes = means / parameters.variances
        offsets = (means * slopes + xp.log(2 * math.pi * parameters.variances)) / 2
        return Natural(slopes[..., None, :], offsets)

    def square_weights(self, parameters: Gaussians) -> Any:
        return -0.5 / parameters.variances

    def shared_term(self, parameters: Gaussians, statistics: Sums) -> Host | float:
        return -(statistics.overall / (2 * parameters.variances)).sum(axis=(2, 3))

    def overall_statistics(self, rows: Rows) -> Host:
        return rows.scan(mixture.cell_sums, Square(), None).total[:, None]

    def m_step(
        self, statistics: Sums, current: Gaussians | None, pseudo_counts: Host | float
    ) -> Gaussians:
        means = posterior_means(statistics, pseudo_counts)
        return Gaussians(means, np.maximum(_within(statistics, means), self._floor(statistics)))

    def _floor(self, statistics: Sums) -> Host:
        """The least variance of each item."""
        floor = _least_variances(statistics)
        if statistics.frame.gaps:
            floor = np.maximum(floor, _of_thin_items(statistics))
        if self.negligible:
            floor[..., self.negligible] = (self.resolution * _scale(statistics)) ** 2
        return floor

    def extrapolate(self, parameters: Gaussians, step: Gaussians) -> Gaussians:
        """Only the means move."""
        return parameters._replace(means=parameters.means + step.means)

    def corrected(self, parameters: Gaussians, origin: Gaussians, goal: Gaussians) -> Gaussians:
        """The variances change by a ratio, which keeps them positive."""
        ratios = np.where(origin.variances > 0, goal.variances / origin.variances, 1)
        moved = super().corrected(parameters, origin, goal)
        return moved._replace(variances=parameters.variances * ratios)

    def free_parameters(self, pooled: Sums, k: int) -> dict[str, int]:
        return {"means": k * count_answered(pooled), "variances": count_answered(pooled)}

    def measured(self, n_items: int) -> Host:
        return np.full(n_items, True)

    def in_units(self, parameters: Gaussians, factor: Host, move: Host) -> Gaussians:
        means = self.expected(parameters) * factor + move
        return self.with_moments(means, parameters.variances * factor**2)

    def with_moments(self, means: Any, variances: Any) -> Gaussians:
        """The parameters for means (B, S, K, J) and variances, in their library."""
        by_feature = {Value(): means, Square(): means**2 + variances}
        features = [by_feature[feature] for feature in self.features]
        return Gaussians(namespace(means).stack(features, axis=-2), variances)

    def statistics_of(self, parameters: Gaussians, answers: Host, sizes: Host) -> tuple[Host, Host]:
        means, variances = self.expected(parameters), parameters.variances
        squares = (answers * (means**2 + variances)).sum(axis=2, keepdims=True)
        return self.with_moments(means, variances).means * answers[..., None, :], squares

    def coordinates(self, k: int, n_items: int) -> "_MeansAndLogVariances":
        return _MeansAndLogVariances(self, k, n_items)

    def variances(self, parameters: Gaussians) -> Host:
        return parameters.variances

    def rests_on_floor(self, parameters: Gaussians, statistics: Sums) -> Host:
        return _is_near(parameters, _least_variances(statistics), statistics)

    def negligible_items(self) -> list[int]:
        return list(self.negligible)

    def rounding_loss(self, parameters: Gaussians, statistics: Sums, steps: Host) -> Host | float:
        """An answer that is uniform over a step h adds h²/12 to both variance and squared distance.

        For whole numbers, what is left is a lower bound on their log-probability.
        """
        added, variances = (steps * _scale(statistics)) ** 2 / 12, parameters.variances
        squares = np.maximum(self._mean_squares(statistics, parameters.means), 0)
        widened = np.log1p(added / variances) + (squares + added) / (variances + added)
        return (statistics.answers * (widened - squares / variances)).sum(axis=(2, 3)) / 2

    def _mean_squares(self, statistics: Sums, means: Host) -> Host:
        """Of the answers' distances from their class's mean, for each variance."""
        return _within(statistics, means)

    def from_arrays(self, arrays: Mapping[str, Host]) -> Gaussians:
        """Beside items of other families, a shared variance is stored once for each class."""
        means, variances = super().from_arrays(arrays)
        return Gaussians(means, variances if Square() in self.features else variances[:, :, :1])

    def check_parameters(self, parameters: Gaussians) -> None:
        super().check_parameters(parameters)
        problems, starts, k, n_items = self.expected(parameters).shape
        shape = (problems, starts, k if Square() in self.features else 1, n_items)
        if parameters.variances.shape != shape or not (parameters.variances > 0).all():
            raise ValueError("its variances are damaged")

    def with_theta(self, theta: Host, variance: float) -> Gaussians:
        means = super().with_theta(theta, variance).means
        return Gaussians(means, np.full((1, 1, 1, len(theta)), float(variance)))

    def draw(
        self,
        rng: np.random.Generator,
        parameters: Gaussians,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        means, deviations = (
            means_by_subject(parameters, labels),
            np.sqrt(parameters.variances[0, 0]),
        )
        deviations = deviations[labels] if len(deviations) > 1 else deviations
        return means + deviations * rng.standard_normal(means.shape)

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

    def natural(self, parameters: Gaussians) -> Natural:
        slopes, offsets = super().natural(parameters)
        of_squares = -0.5 / parameters.variances[..., None, :]
        return Natural(namespace(slopes).concat([slopes, of_squares], axis=-2), offsets)

    def square_weights(self, parameters: Gaussians) -> Any:
        return None

    def shared_term(self, parameters: Gaussians, statistics: Sums) -> Host | float:
        return 0.0

    def m_step(
        self, statistics: Sums, current: Gaussians | None, pseudo_counts: Host | float
    ) -> Gaussians:
        means = posterior_means(statistics, pseudo_counts)
        floor = np.maximum(self._floor(statistics), _LEAST_VARIANCE * _within(statistics, means))
        return Gaussians(means, np.maximum(means[..., 1, :] - means[..., 0, :] ** 2, floor))

    def _mean_squares(self, statistics: Sums, means: Host) -> Host:
        own, centres = posterior_means(statistics), means[..., 0, :]
        return own[..., 1, :] - centres * (2 * own[..., 0, :] - centres)

    def has_collapsed(self, parameters: Gaussians, statistics: Sums) -> Host:
        within = _within(statistics, posterior_means(statistics))
        floor = np.maximum(_least_variances(statistics), _LEAST_VARIANCE * within)
        return _is_near(parameters, floor, statistics)

    def rests_on_floor(self, parameters: Gaussians, statistics: Sums) -> Host:
        return self.has_collapsed(parameters, statistics)

    def free_parameters(self, pooled: Sums, k: int) -> dict[str, int]:
        return {"means": k * count_answered(pooled), "variances": k * count_answered(pooled)}


class _MeansAndLogVariances(Coordinates[Normal, Gaussians]):
    """Shared variances are the mean of the classes' own coordinates, so both kinds have one shape.

    The constants are 1 for class variances, the `resolution`, and 1 for each negligible item.
    """

    @property
    def outline(self) -> Normal:
        return Normal()

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (self.k, self.n_items), (2 + self.n_items,))

    def encode(self, parameters: Gaussians, least: float) -> Free:
        family, means = self.family, self.family.expected(parameters)[0, 0]
        logs = np.broadcast_to(np.log(parameters.variances[0, 0]), means.shape)
        is_negligible = np.isin(np.arange(self.n_items), family.negligible)
        by_class = isinstance(family, NormalByClass)
        return Free(means, logs, np.array([by_class, family.resolution, *is_negligible]))

    def decode(self, free: Free) -> tuple[Normal, Gaussians]:
        xp, family = namespace(free.locations), NormalByClass()
        shared = xp.sum(free.dispersions, axis=0, keepdims=True) / self.k
        variances = bounded_exp(xp.where(free.constants[0] > 0.5, free.dispersions, shared))
        return family, family.with_moments(free.locations[None, None], variances[None, None])

    def restore(self, free: Free) -> tuple[Normal, Gaussians]:
        by_class, resolution, *is_negligible = free.constants.tolist()
        kind = NormalByClass if by_class > 0.5 else Normal
        family = kind(tuple(j for j, is_so in enumerate(is_negligible) if is_so > 0.5), resolution)
        variances = self.decode(free)[1].variances[:, :, : self.k if by_class > 0.5 else 1]
        return family, family.with_moments(free.locations[None, None], variances)

    def units(self, parameters: Gaussians, shares: Host) -> Units:
        """Among all subjects."""
        means = self.family.expected(parameters)[0, 0]
        centres = shares @ means
        variances = shares @ ((means - centres) ** 2 + parameters.variances[0, 0])
        return Units(centres, np.sqrt(variances))


def _scale(statistics: Sums) -> float:
    return 1 if statistics.frame.scale is None else statistics.frame.scale.flat[0]


def _within(statistics: Sums, means: Host) -> Host:
    """(B, S, 1, J): each item's mean squared distance from the classes' means."""
    means, totals = means[..., 0, :], statistics.sums[..., 0, :]
    fitted = (means * (2 * totals - statistics.answers * means)).sum(axis=2, keepdims=True)
    return (statistics.overall - fitted) / np.maximum(statistics.pooled_answers, 1e-300)


def _is_near(parameters: Gaussians, floor: Host, statistics: Sums) -> Host:
    """(B, S): whether an item that varies has a variance on this floor."""
    near = (parameters.variances <= 2 * floor) & (_overall(statistics).variances > 0)
    return np.asarray(near.any(axis=(2, 3)))


def _overall(statistics: Sums) -> ItemVariances:
    pooled = statistics.pooled()
    squares = statistics.overall / np.maximum(pooled.answers, 1e-300)
    return ItemVariances.of(posterior_means(pooled)[..., 0, :], squares)


def _least_variances(statistics: Sums) -> Host:
    """The least variances that rounding still lets the sums tell from 0."""
    overall, frame = _overall(statistics), statistics.frame
    variances = overall.variances
    least = np.minimum(_ROUNDING * frame.eps * overall.mean_squares, _LEAST_VARIANCE * variances)
    if variances.all():
        return least
    return np.where(variances > 0, least, _LEAST_VARIANCE * overall.squared_values(frame))


def _of_thin_items(statistics: Sums) -> Host | float:
    """A floor for items that few answered, whose classes can fit those answers by chance.

    It starts at the larger of the item's own variance and the median item's, and falls to 0 as the
    answers reach `_THIN` for each class, or half of the subjects.
    """
    k, answers = statistics.answers.shape[2], statistics.pooled_answers
    enough = np.minimum(_THIN * k * statistics.one_subject, statistics.subjects / 2)
    if (answers >= enough).all():
        return 0.0
    overall = _overall(statistics)
    own = overall.variances
    typical = np.ma.median(np.ma.masked_equal(own, 0), axis=-1, keepdims=True).filled(0)
    own = np.where(own > 0, own, overall.squared_values(statistics.frame))
    return np.maximum(own, typical) * np.maximum(1 - answers / enough, 0)
