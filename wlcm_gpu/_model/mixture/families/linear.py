"""Families whose log-likelihood is linear in features of each answer: exponential families.

An answer x has the log-likelihood `natural · features(x) - offset + log_base(x)`. So the E-step is
a matrix product, the sufficient statistics are the sums of the features, and the M-step sets each
class's expected features to their posterior means. A subclass gives `natural`. One whose
first feature is not the answer itself also gives `expected`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, cast

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._kernels.arithmetic import clipped
from ...._kernels.features import Square, Value
from ...._kernels.mixture import Features, class_scores, feature_totals
from ...._kernels.operand import Cells
from ...._solvers.starts import each
from .answers import Answers
from .base import AnyFamily, Family, LinearForm
from .coordinates import NOTHING, Coordinates, Free, bounded_exp, log_beyond_edge, raised
from .records import EDGE, ItemStatistics, Natural

P = TypeVar("P", bound="HasMeans")


class HasMeans(Protocol):
    """Parameters that include each class's expected features (B, S, K, F, J)."""

    @property
    def means(self) -> Any: ...
    def _replace(self, *, means: Any) -> Self: ...


class Means(NamedTuple):
    """Parameters that are nothing but the expected features."""

    means: Any  # (B, S, K, F, J): on the host, or for `log_prob` in the rows' library


@dataclass(frozen=True)
class LinearFamily(Family[P, Host]):
    """Its statistics are each class's sums of the features, (B, S, K, F, J).

    It is its own `LinearForm`, which documents the methods that have no docstring here.
    """

    parameters_type: ClassVar[Any] = Means
    takes_gaps: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = True

    @property
    def features(self) -> Features:
        return (Value(),)

    @abstractmethod
    def natural(self, parameters: P) -> Natural:
        """The natural parameters, by the array API."""

    def log_base(self, values: Array) -> Array:
        """The term that depends on the answer alone. It must be 0 at 0."""
        return values * 0

    def log_prob(self, parameters: P, x: Cells) -> Array:
        return self.scores(parameters, x) + x.apply(self.log_base).row_sums()[:, None, None, :]

    def scores(self, parameters: P, x: Cells) -> Array:
        scores = class_scores(x, [x.apply(f) for f in self.features], *self.natural(parameters))
        if (weights := self.square_weights(parameters)) is None:
            return scores
        return scores + x.apply(Square()).times(weights[:, :, 0, :])[:, :, None, :]

    def constant(self, answers: Answers) -> float:
        has_base = type(self).log_base is not LinearFamily.log_base
        return answers.sum_of(self.log_base) if has_base else 0.0

    def statistics(self, current: P | None, x: Cells, weights: Array) -> Any:
        return feature_totals([x.apply(feature) for feature in self.features], weights)

    def m_step(
        self, statistics: ItemStatistics[Host], current: P | None, pseudo_counts: Host | float
    ) -> P:
        return cast(P, Means(posterior_means(statistics, pseudo_counts)))

    def extrapolate(self, parameters: P, step: P) -> P:
        """The means move, but at most halfway to the edge of the support.

        The support says nothing of the range of other features, so their means stay put.
        """
        if self.features != (Value(),):
            return parameters
        means, support = parameters.means, self.support
        moved = np.clip(means + step.means, (means + support.low) / 2, (means + support.high) / 2)
        return parameters._replace(means=moved)

    def expected(self, parameters: P) -> Host:
        if self.features[0] != Value():
            raise NotImplementedError(f"The {self.name} family must say how its means give theta.")
        return parameters.means[..., 0, :]

    def free_parameters(self, pooled: ItemStatistics[Host], k: int) -> dict[str, int]:
        return {"means": k * len(self.features) * count_answered(pooled)}

    def log_patterns(self, pooled: ItemStatistics[Host]) -> float:
        if not self.has_levels:
            return math.inf
        n_levels = len(self.support.levels) or self.support.high - self.support.low + 1
        return count_answered(pooled) * math.log(n_levels)

    def check_parameters(self, parameters: P) -> None:
        if parameters.means.ndim != 5 or parameters.means.shape[3] != len(self.features):
            raise ValueError("its rule's parts disagree on the number of classes or levels")

    def statistics_of(self, parameters: P, answers: Host, sizes: Host) -> tuple[Host, Any]:
        return parameters.means * answers[..., None, :], None

    def coordinates(self, k: int, n_items: int) -> Coordinates[Any, Any]:
        """The usual link of a mean to its support."""
        if self.features != (Value(),) or self.support.low == -math.inf:
            return super().coordinates(k, n_items)
        return (Logits if self.support.high < math.inf else _Logarithms)(self, k, n_items)

    @property
    def linear(self) -> LinearForm[P, Host]:
        return self

    def used_features(self, n_items: int) -> Host:
        return np.full((len(self.features), n_items), True)

    def square_weights(self, parameters: P) -> Any:
        return None

    def shared_term(self, parameters: P, statistics: ItemStatistics[Host]) -> Host | float:
        return 0.0

    def from_totals(self, totals: Host) -> Host:
        return totals

    def totals(self, sums: Host) -> Host:
        return sums

    def feature_means(self, parameters: P) -> Host:
        return parameters.means

    def corrected(self, parameters: P, origin: P, goal: P) -> P:
        return self.extrapolate(parameters, each(np.subtract, goal, origin))


class Logits(Coordinates[AnyFamily, Means]):
    """Of the means' places between the two ends of the support."""

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (0,), (0,))

    def encode(self, parameters: Means, least: float) -> Free:
        _, low, high, *_ = self.family.support
        places = (parameters.means[0, 0, :, 0] - low) / (high - low)
        above, below = (log_beyond_edge(raised(one, least)) for one in (places, 1 - places))
        return Free(above - below, NOTHING, NOTHING)

    def decode(self, free: Free) -> tuple[AnyFamily, Means]:
        _, low, high, *_ = self.family.support
        places = EDGE + (1 - 2 * EDGE) / (1 + bounded_exp(-free.locations))
        means = low + (high - low) * places
        return self.family, Means(means[None, None, :, None, :])


class _Logarithms(Coordinates[AnyFamily, Means]):
    """Of the means' heights above the support's low end, each over its item's greatest."""

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (0,), (self.n_items,))

    def encode(self, parameters: Means, least: float) -> Free:
        support = self.family.support
        heights = parameters.means[0, 0, :, 0] - support.low
        # Only a class's counts can all be 0. Amounts may have any units.
        logs = log_beyond_edge(raised(heights, least)) if support.whole else np.log(heights)
        greatest = np.round(logs.max(axis=0))  # whole, so that any dtype holds it exactly
        return Free(logs - greatest, NOTHING, greatest)

    def decode(self, free: Free) -> tuple[AnyFamily, Means]:
        heights = bounded_exp(free.locations) * namespace(free.constants).exp(free.constants)
        support = self.family.support
        lowest = support.low + (EDGE if support.whole else 0)
        return self.family, Means(lowest + heights[None, None, :, None, :])


def posterior_means(statistics: ItemStatistics[Host], pseudo_counts: Host | float = 0.0) -> Host:
    """Each class's expected features: (its sums + c · the overall mean) / (its weight + c).

    A trace of the pseudo-counts c always stays, and stands in where a class has no answer.
    """
    totals, answers = statistics.sums, statistics.answers[..., None, :]
    added = pseudo_counts[..., None, :] if isinstance(pseudo_counts, np.ndarray) else pseudo_counts
    added = added + 1e-200
    overall = totals.sum(2, keepdims=True) / np.maximum(answers.sum(2, keepdims=True), 1e-300)
    return (totals + added * overall) / (answers + added)


def count_answered(pooled: ItemStatistics[Host]) -> int:
    """The items that anybody answered."""
    return int(np.count_nonzero(np.broadcast_to(pooled.answers.ravel(), pooled.sums.shape[-1:])))


def means_by_subject(parameters: HasMeans, labels: Host) -> Host:
    """(n, J): the expected first feature in each subject's class."""
    return parameters.means[0, 0, labels, 0]


def log_odds(p: Array) -> tuple[Array, Array]:
    """log(p / (1 - p)) and log(1 - p), both finite."""
    xp = namespace(p)
    p = clipped(p, EDGE, 1 - EDGE)
    failure = xp.log(clipped(1 - p, EDGE))  # in float32, 1 - EDGE is 1
    return xp.log(p) - failure, failure
