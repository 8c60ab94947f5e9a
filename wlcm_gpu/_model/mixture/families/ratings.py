"""Ratings on one scale, of which most may be missing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import InputError
from ...._core.place import namespace
from ...._core.tuning import tuned
from ...._kernels import cells
from ...._kernels.operand import Cells
from .answers import Answers
from .base import AnyFamily, Family
from .coordinates import Coordinates, Free, Units, bounded_exp
from .records import Batch, Choices, ItemStatistics

_ROUNDING = 1e4  # machine epsilons of the mean square: a smaller variance has too few digits
_LEAST_OFFSETS = 1e-9  # their variance, as a share of the pooled one
_MANY_ITEMS = 50  # with fewer, mostly missing answers are likelier a questionnaire's
_USED_TOP = 0.01  # of the answers: at least so many give the top of a scale


class Tastes(NamedTuple):
    """The parameters: on the host, or for `log_prob` in the rows' library."""

    means: Any  # (B, S, K, J): θ
    item_means: Any  # (B, S, 1, J): m
    grand_mean: Any  # (B, S, 1, J): μ, which is one number but for the items' shifts
    variance: Any  # (B, S, 1, 1): σ²
    offset_variance: Any  # (B, S, 1, 1): τ²


class RatingSums(NamedTuple):
    """Each class's expected sums, over its ratings x and its subjects' offsets u."""

    totals: Any  # (B, S, K, J): of x
    offsets: Any  # (B, S, K, J): of u, over the item's raters
    squares: Any  # (B, S, K, 1): of x², over all ratings
    products: Any  # (B, S, K, 1): of x u, over all ratings
    offset_squares: Any  # (B, S, K, 1): of u², over all ratings
    by_subject: Any  # (B, S, K, 3): of 1, u and u², over the subjects


Sums: TypeAlias = ItemStatistics[RatingSums]


class _Offsets(NamedTuple):
    """The normal posterior of each row's offset in each class, (B, S, K, n)."""

    means: Array
    variances: Array
    residuals: Array  # the sums of x - θ that it rests on


@dataclass(frozen=True)
class Ratings(Family[Tastes, RatingSums], name="ratings"):
    """xᵢⱼ = θⱼₖ + uᵢ + eᵢⱼ, with the subject's offset u ~ N(0, τ²) and the noise e ~ N(0, σ²).

    The offset is a random intercept, which the likelihood integrates out. EM maximises that less
    a ridge penalty, c [Σ (θⱼₖ - mⱼ)² + Σ (mⱼ - μ)²] / 2σ². So each class has c further ratings at
    the item's mean mⱼ, which is itself drawn towards the grand mean μ.
    """

    pseudo_count: float = 5.0  # c
    low: float = -math.inf  # the ends of the scale, as far as the fit has seen them
    high: float = math.inf
    shape_gain: float | None = None  # see `_shape_gain`
    parameters_type: ClassVar[Any] = Tastes
    takes_gaps: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = True
    is_density: ClassVar[bool] = True
    is_shrunk: ClassVar[bool] = True

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        if answers.mask is not None:
            raise InputError(
                "The ratings family takes all items or none, since they share a subject's offset. "
                "Fit the rated items alone, or give them the family 'normal'."
            )
        weights = answers.rows.weights  # if all are small, so is what one rating weighs
        unit = 1.0 if weights is None else min(1.0, float(weights.scan(cells.column_range).high))
        pseudo_count = tuned().ratings.pseudo_count * unit
        return cls(pseudo_count, answers.low, answers.high, _shape_gain(answers))

    # On a block of rows

    def log_prob(self, parameters: Tastes, x: Cells) -> Array:
        """With r = x - θ on n items, -2 log p = (Σr² - û Σr) / σ² + log |2π (σ² I + τ² 11')|."""
        xp, means, variance = x.place.xp, parameters.means, parameters.variance
        offsets, count = self._offsets(parameters, x), x.n_answers[:, None, None, :]
        squares = _by_class(x.over_answered, means * means) - 2 * _by_class(x.times, means)
        squares = squares + x.norms()[:, None, None, :]
        volume = count * xp.log(2 * math.pi * variance)
        volume = volume + xp.log(1 + count * parameters.offset_variance / variance)
        return -((squares - offsets.means * offsets.residuals) / variance + volume) / 2

    def _offsets(self, parameters: Tastes | None, x: Cells) -> _Offsets:
        """Before there are parameters, a row's offset is its shrunken mean."""
        count, sums = x.n_answers[:, None, None, :], x.row_sums()[:, None, None, :]
        if parameters is None:
            return _Offsets(sums / (count + tuned().ratings.pseudo_count), sums * 0, sums)
        residuals = sums - _by_class(x.over_answered, parameters.means)
        precision = count + parameters.variance / parameters.offset_variance
        return _Offsets(residuals / precision, parameters.variance / precision, residuals)

    def statistics(self, current: Tastes | None, x: Cells, weights: Array) -> RatingSums:
        xp, offsets = x.place.xp, self._offsets(current, x)
        first = weights * offsets.means
        second = first * offsets.means + weights * offsets.variances

        def over_rows(values: Array) -> Array:
            return xp.sum(values, axis=-1, keepdims=True)

        def by_item(factors: Array) -> Array:
            return x.answers(factors, xp.sum(factors, axis=-1))

        totals = _by_class(x.summed, weights)
        return RatingSums(
            totals=totals,
            offsets=xp.broadcast_to(_by_class(by_item, first), totals.shape),
            squares=over_rows(weights * x.norms()[:, None, None, :]),
            products=over_rows(first * x.row_sums()[:, None, None, :]),
            offset_squares=over_rows(second * x.n_answers[:, None, None, :]),
            by_subject=xp.concat([over_rows(one) for one in (weights, first, second)], axis=-1),
        )

    def own_terms(self, parameters: Tastes, x: Cells, posterior: Array) -> tuple[Array, Array]:
        offsets = posterior * self._offsets(parameters, x).means
        return posterior, x.place.xp.sum(offsets, axis=2, keepdims=True)

    # On the host

    def m_step(
        self, statistics: Sums, current: Tastes | None, pseudo_counts: Host | float
    ) -> Tastes:
        """The means, and then the variances. The penalty does the work of any `pseudo_counts`.

        Plain EM would creep, since offsets and means can stand in for each other. So this step
        also fits the offsets' own mean and scale, and folds those back in: parameter expansion
        (Liu, Rubin and Wu).
        """
        sums, counts = (
            statistics.sums,
            np.broadcast_to(statistics.answers, statistics.sums.totals.shape),
        )
        shift = 0.0 if statistics.frame.shift is None else statistics.frame.shift[:, None]
        means, item_means, grand_mean = self._shrunken(sums.totals - sums.offsets, counts, shift)

        covariance = _total(sums.products) - _total(means * sums.offsets)
        scale = covariance / np.maximum(_total(sums.offset_squares), 1e-300)
        squares = _total(sums.squares) - _total(means * (2 * sums.totals - counts * means))
        squares += self._ridge(means, item_means, grand_mean) - scale * covariance
        least = _ROUNDING * statistics.frame.eps * _total(sums.squares) + 1e-100
        variance = np.maximum(squares, least) / np.maximum(_total(counts), 1e-300)

        subjects, first, second = np.split(sums.by_subject.sum(axis=2, keepdims=True), 3, axis=-1)
        subjects = np.maximum(subjects, 1e-300)
        move = scale * first / subjects
        offset_variance = np.maximum(
            scale**2 * second / subjects - move**2, _LEAST_OFFSETS * variance
        )
        return Tastes(means + move, item_means + move, grand_mean + move, variance, offset_variance)

    def _shrunken(self, totals: Host, counts: Host, shift: Host | float) -> tuple[Host, Host, Host]:
        """θ, m and μ that minimise the squares and the penalty together, from the top down.

        With θ at its best, a class's n ratings tell m as much as n c / (n + c) would on their own.
        """
        c = self.pseudo_count
        to_item = c / (counts + c)
        item_totals, item_counts = (
            (one * to_item).sum(2, keepdims=True) for one in (totals, counts)
        )
        to_grand = c / (item_counts + c)
        grand_total = _total((item_totals + shift * item_counts) * to_grand)
        grand_mean = grand_total / np.maximum(_total(item_counts * to_grand), 1e-300) - shift
        item_means = (item_totals + c * grand_mean) / (item_counts + c)
        means = (totals + c * item_means) / (counts + c)
        return means, item_means, np.broadcast_to(grand_mean, item_means.shape)

    def _ridge(self, means: Host, item_means: Host, grand_mean: Host) -> Host:
        squares = _total((means - item_means) ** 2) + _total((item_means - grand_mean) ** 2)
        return self.pseudo_count * squares

    def penalty(self, parameters: Tastes) -> Host:
        ridge = self._ridge(parameters.means, parameters.item_means, parameters.grand_mean)
        return (ridge / (2 * parameters.variance))[..., 0, 0]

    def statistics_of(
        self, parameters: Tastes, answers: Host, sizes: Host
    ) -> tuple[RatingSums, None]:
        """The M-step run backwards, for offsets that have the mean 0 among each item's raters."""
        means, item_means, grand_mean, variance, of_offsets = parameters
        totals = answers * means + self.pseudo_count * (means - item_means)
        counts = answers.sum(axis=3, keepdims=True)
        fitted = (means * (2 * totals - answers * means)).sum(axis=3, keepdims=True)
        ridge = self._ridge(means, item_means, grand_mean) * counts / _total(counts)
        subjects = sizes[..., None]
        sums = RatingSums(
            totals=totals,
            offsets=np.zeros_like(totals),
            squares=fitted + counts * (variance + of_offsets) - ridge,
            products=counts * of_offsets,
            offset_squares=counts * of_offsets,
            by_subject=np.concatenate([subjects, 0 * subjects, subjects * of_offsets], axis=-1),
        )
        return sums, None

    def spanning(self, answers: Answers) -> "Ratings":
        """Expected ratings are held within the ends of the scale, which new rows may show wider."""
        return replace(self, low=min(self.low, answers.low), high=max(self.high, answers.high))

    def taking(self, parameters: Tastes, batch: Batch) -> tuple["Ratings", Tastes]:
        return self.spanning(batch.answers), parameters

    def coordinates(self, k: int, n_items: int) -> "_MeansAndLogVariances":
        return _MeansAndLogVariances(self, k, n_items)

    def extrapolate(self, parameters: Tastes, step: Tastes) -> Tastes:
        """Only the means move."""
        return parameters._replace(
            means=parameters.means + step.means,
            item_means=parameters.item_means + step.item_means,
            grand_mean=parameters.grand_mean + step.grand_mean,
        )

    def expected(self, parameters: Tastes) -> Host:
        return parameters.means

    @property
    def expected_range(self) -> tuple[float, float]:
        return self.low, self.high

    def free_parameters(self, pooled: Sums, k: int) -> dict[str, int]:
        """A mean of n ratings counts as n / (n + c) of a parameter, for classes of equal size."""
        counts = np.broadcast_to(pooled.answers, pooled.sums.totals.shape)
        of_items = counts / (counts + self.pseudo_count)
        of_classes = (k - 1) * counts / (counts + k * self.pseudo_count)
        return {"means": math.ceil((of_items + of_classes).sum() - 1e-6), "variances": 2}

    def measured(self, n_items: int) -> Host:
        return np.full(n_items, True)

    def in_units(self, parameters: Tastes, factor: Host, move: Host) -> Tastes:
        squared = factor[..., :1] ** 2  # all items have one scale
        return Tastes(
            means=parameters.means * factor + move,
            item_means=parameters.item_means * factor + move,
            grand_mean=parameters.grand_mean * factor + move,
            variance=parameters.variance * squared,
            offset_variance=parameters.offset_variance * squared,
        )

    def variances(self, parameters: Tastes) -> Host:
        return np.broadcast_to(parameters.variance, parameters.item_means.shape)

    def rounding_loss(self, parameters: Tastes, statistics: Sums, steps: Host) -> Host:
        """As for the normal family, with each item's mean square at the pooled variance."""
        if self.shape_gain is not None:
            answers = np.broadcast_to(statistics.answers, statistics.sums.totals.shape)
            return -self.shape_gain * answers.sum(axis=(2, 3))
        scale = 1 if statistics.frame.scale is None else statistics.frame.scale.flat[0]
        widened = np.log1p((steps * scale) ** 2 / 12 / parameters.variance)
        return (statistics.answers * widened).sum(axis=(2, 3)) / 2

    def check_parameters(self, parameters: Tastes) -> None:
        problems, starts, _, n_items = parameters.means.shape
        by_item, single = (problems, starts, 1, n_items), (problems, starts, 1, 1)
        if [one.shape for one in parameters[1:]] != [by_item, by_item, single, single]:
            raise ValueError("its rule's parts disagree on the number of items")
        if not ((parameters.variance > 0) & (parameters.offset_variance > 0)).all():
            raise ValueError("its variances are damaged")

    def draw(
        self,
        rng: np.random.Generator,
        parameters: Tastes,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        means = parameters.means[0, 0, labels]
        offsets = rng.normal(0, parameters.offset_variance.item() ** 0.5, (len(labels), 1))
        return rng.normal(means + offsets, parameters.variance.item() ** 0.5)


class _MeansAndLogVariances(Coordinates[Ratings, Tastes]):
    """The constants are the first three settings, and the means towards which θ is shrunk."""

    @property
    def outline(self) -> Ratings:
        return Ratings()

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (2,), (3 + 2 * self.n_items,))

    def encode(self, parameters: Tastes, least: float) -> Free:
        family, (means, item_means, grand_mean, *variances) = self.family, parameters
        constants = [family.pseudo_count, family.low, family.high], item_means, grand_mean
        return Free(means[0, 0], np.log(variances).ravel(), np.concatenate(constants, axis=None))

    def decode(self, free: Free) -> tuple[Ratings, Tastes]:
        xp, constants = namespace(free.locations), free.constants
        targets = xp.reshape(constants[3:], (2, 1, 1, 1, self.n_items))
        variances = xp.reshape(bounded_exp(free.dispersions), (2, 1, 1, 1, 1))
        parameters = Tastes(
            free.locations[None, None], targets[0], targets[1], variances[0], variances[1]
        )
        return Ratings(constants[0], constants[1], constants[2]), parameters

    def restore(self, free: Free) -> tuple[Ratings, Tastes]:
        return Ratings(*free.constants[:3].tolist()), self.decode(free)[1]

    def units(self, parameters: Tastes, shares: Host) -> Units:
        """All items have one scale."""
        deviation = math.sqrt((parameters.variance + parameters.offset_variance).item())
        return Units(shares @ parameters.means[0, 0], np.full(self.n_items, deviation))


def _shape_gain(answers: Answers) -> float | None:
    """For stars on many items: what their histogram gains on a normal density, for each answer.

    A family for whole numbers gains about that much by fitting the scale's steps and its skew,
    which says nothing of tastes. So "auto" credits this family with it too.
    """
    if not answers.are_few_whole_numbers or len(answers.items) < _MANY_ITEMS:
        return None
    shares = answers.level_shares
    if not _USED_TOP <= shares[-1] < 1:  # counts thin out towards their largest
        return None
    levels, used = np.arange(len(shares)), shares[shares > 0]
    variance = shares @ (levels - shares @ levels) ** 2
    return float(used @ np.log(used) + np.log(2 * math.pi * math.e * variance) / 2)


def _total(sums: Host) -> Host:
    """(B, S, 1, 1): over the classes and the items."""
    return sums.sum(axis=(2, 3), keepdims=True)


def _by_class(product: Callable[[Array], Array], values: Array) -> Array:
    """One of an operand's products, which takes (B, b, m), for values (B, S, K, m)."""
    xp, (problems, starts, k, _) = namespace(values), values.shape
    found = product(xp.reshape(values, (problems, starts * k, -1)))
    return xp.reshape(found, (problems, starts, k, -1))
