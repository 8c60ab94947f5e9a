"""Measurements that stay correlated within a class."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import InputError
from ...._core.place import Place
from ...._core.rows import Rows
from ...._kernels import mixture
from ...._kernels.arithmetic import keep_where, matmul
from ...._kernels.features import Square, Value
from ...._kernels.multivariate import (
    completed,
    diagonals,
    distances,
    log_determinant,
    weighted_products,
    whiteners_of,
)
from ...._kernels.operand import Cells, WithGaps
from .answers import Answers
from .base import AnyFamily, Family
from .coordinates import Coordinates, Free, Units, bounded_exp
from .item_variances import ItemVariances
from .records import Choices, ItemStatistics

_MOST_ITEMS = 2048  # one matrix then takes 32 MB, and a search holds hundreds

# Without a floor under the covariances, the likelihood has no maximum. It is the larger of:
_LEAST_VARIANCE = 1e-10  # of an item's variance, which leaves a factorisation six digits
_ROUNDING = 256  # machine epsilons of its mean square, below which the sums have too few digits
_OF_CONSTANT = 1e-6  # the floor of an item with one value, as a share of that value's square
_COLLAPSED = 1e-6  # a class's variance in some direction, as a share of that within all classes
_NEARLY_COLLINEAR = 1e3  # the factor by which the later items cut an item's variance


class Ellipsoids(NamedTuple):
    """The parameters: on the host, or for `log_prob` in the rows' library."""

    means: Any  # (B, S, K, J)
    whiteners: Any  # (B, S, K or 1, J, J): the inverse of each covariance's Cholesky factor


class Products(NamedTuple):
    """Each class's weighted sums, with the gaps as the parameters expect them.

    Without parameters, the gaps are left blank, and the M-step fills them. With b = 1 for such a
    blank, it needs the last two sums. For complete rows those are (B, S, K, 1, 1).
    """

    sizes: Any  # (B, S, K)
    totals: Any  # (B, S, K, J): of x
    squares: Any  # (B, S, K, J, J): of x x'
    with_blanks: Any  # of x b'
    blanks: Any  # of b b'


class ItemSums(NamedTuple):
    """Of all answers, (B, 1, 1, J)."""

    totals: Host
    squares: Host


Sums: TypeAlias = ItemStatistics[Products]  # whose `overall` is an `ItemSums`


@dataclass(frozen=True)
class CorrelatedNormal(Family[Ellipsoids, Products], name="correlated normal"):
    """p(x) = exp(-(x - θ)' Σ⁻¹ (x - θ) / 2) / √det(2πΣ), of the items that a row answered.

    This is a Gaussian mixture with full covariances. EM fills the gaps by regression on the row's
    answers, and adds the covariance that this leaves, so it maximises the answers' own likelihood.
    """

    by_class: bool = False  # whether each class has a Σ of its own
    parameters_type: ClassVar[Any] = Ellipsoids
    takes_gaps: ClassVar[bool] = True
    is_density: ClassVar[bool] = True
    is_offered: ClassVar[bool] = False

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        if (n_items := len(answers.items)) > _MOST_ITEMS:
            raise InputError(
                f"covariance='full' takes up to {_MOST_ITEMS:,} normal items, but there are "
                f"{n_items:,}. Pass their first principal components, or leave out covariance."
            )
        return cls(choices.class_variances)

    @property
    def called(self) -> str:
        return "normal"

    @property
    def description(self) -> str:
        return f"normal with {'class' if self.by_class else 'shared'} covariances"

    def log_prob(self, parameters: Ellipsoids, x: Cells) -> Array:
        xp, volumes = x.place.xp, log_determinant(parameters.whiteners)[..., None]
        volumes = volumes + math.log(2 * math.pi) * x.n_answers[:, None, None, :]
        if not isinstance(x, WithGaps):
            return -(distances(x.values, *parameters) + volumes) / 2
        rows = completed(x, *parameters)
        squares = xp.sum(xp.square(parameters.whiteners @ rows.deviations), axis=-2)
        logs = -(squares + volumes + rows.log_determinants) / 2
        return keep_where(x.n_answers[:, None, None, :] > 0, logs)

    def statistics(self, current: Ellipsoids | None, x: Cells, weights: Array) -> Products:
        xp, sizes = x.place.xp, x.place.xp.sum(weights, axis=-1)
        if isinstance(x, WithGaps) and current is not None:
            rows = completed(x, *current, weights)
            filled = rows.deviations + current.means[..., None]
            weighted = filled * weights[..., None, :]
            squares = matmul(weighted, filled.mT) + rows.uncertainty
            nothing = xp.zeros_like(squares)
            return Products(sizes, xp.sum(weighted, axis=-1), squares, nothing, nothing)
        totals = mixture.feature_totals([x], weights)[..., 0, :]
        squares = weighted_products(x.values, x.values, weights)
        if not isinstance(x, WithGaps):
            nothing = xp.zeros_like(sizes)[..., None, None]
            return Products(sizes, totals, squares, nothing, nothing)
        blanks = 1 - x.observed.values
        with_blanks = weighted_products(x.values, blanks, weights)
        among_blanks = weighted_products(blanks, blanks, weights)
        return Products(sizes, totals, squares, with_blanks, among_blanks)

    def overall_statistics(self, rows: Rows) -> ItemSums:
        totals = rows.scan(mixture.sums_by_class, (Value(), Square()), None, 1, planes=2).totals
        return ItemSums(totals[..., 0, :], totals[..., 1, :])

    def m_step(
        self, statistics: Sums, current: Ellipsoids | None, pseudo_counts: Host | float
    ) -> Ellipsoids:
        """A trace of the pseudo-counts always stays, and stands in for an empty class."""
        sizes, totals, squares = _filled(statistics)
        added = np.max(np.atleast_1d(pseudo_counts), axis=-1, keepdims=True) + 1e-200
        everyone = np.maximum(_pooled(sizes), 1e-300)
        means = (totals + added * _pooled(totals) / everyone) / (sizes + added)
        if self.by_class:
            squares = squares + (added / everyone)[..., None] * _pooled(squares)
            covariances = squares / (sizes + added)[..., None] - _outer(means, means)
        else:
            fitted = means.mT @ (totals - sizes * means / 2)
            covariances = (_pooled(squares) - (fitted + fitted.mT)[:, :, None]) / everyone[
                ..., None
            ]
        return Ellipsoids(means, _floored_whiteners(covariances, _floors(statistics)))

    def extrapolate(self, parameters: Ellipsoids, step: Ellipsoids) -> Ellipsoids:
        """A matrix stays if it may lie on its floor, or if it would change beyond recognition."""
        whiteners, pivots = parameters.whiteners, diagonals(parameters.whiteners)
        is_sound = (whiteners**2).sum(axis=-2) < _NEARLY_COLLINEAR * pivots**2
        moves = (is_sound & (np.abs(diagonals(step.whiteners)) < pivots / 4)).all(axis=-1)
        moved = whiteners + moves[..., None, None] * step.whiteners
        return Ellipsoids(parameters.means + step.means, moved)

    def of_classes(self, parameters: Ellipsoids, classes: Host) -> Ellipsoids:
        means, whiteners = parameters
        own = whiteners[:, :, classes] if self.by_class else whiteners
        return Ellipsoids(means[:, :, classes], own)

    def expected(self, parameters: Ellipsoids) -> Host:
        return parameters.means

    def own_terms(self, parameters: Ellipsoids, x: Cells, posterior: Array) -> tuple[Array, Array]:
        """In a gap, each class adds its regression on the row's answers to its mean."""
        if not isinstance(x, WithGaps):
            return super().own_terms(parameters, x, posterior)
        deviations = completed(x, *parameters).deviations
        offsets = x.place.xp.sum(posterior[..., None, :] * deviations, axis=2)
        return posterior, offsets * (1 - x.observed.values.mT[:, None, ...])

    def free_parameters(self, pooled: Sums, k: int) -> dict[str, int]:
        answers = np.broadcast_to(pooled.answers.ravel(), pooled.sums.totals.shape[-1:])
        n_items, n_matrices = int(np.count_nonzero(answers)), k if self.by_class else 1
        return {"means": k * n_items, "covariances": n_matrices * n_items * (n_items + 1) // 2}

    def measured(self, n_items: int) -> Host:
        return np.full(n_items, True)

    def in_units(self, parameters: Ellipsoids, factor: Host, move: Host) -> Ellipsoids:
        means, whiteners = parameters
        return Ellipsoids(means * factor + move, whiteners / factor[..., None, :])

    def covariances(self, parameters: Ellipsoids) -> Host:
        """(B, S, K or 1, J, J)."""
        roots = _roots(parameters)
        return roots @ roots.mT

    def variances(self, parameters: Ellipsoids) -> Host:
        return np.square(_roots(parameters)).sum(axis=-1)

    def has_collapsed(self, parameters: Ellipsoids, statistics: Sums) -> Host:
        """Whether a class is flat in more directions than all classes are together.

        Constant and collinear items make every class flat, and no other start would mend that.
        """
        if not self.by_class:
            return super().has_collapsed(parameters, statistics)
        own, within = self._in_floors(parameters, statistics)
        is_flatter = _flat_directions(own - _COLLAPSED * within) > _flat_directions(within)
        return np.asarray(is_flatter.any(axis=2))

    def rests_on_floor(self, parameters: Ellipsoids, statistics: Sums) -> Host:
        own, within = self._in_floors(parameters, statistics)
        n_constant = (_item_variances(statistics).variances == 0).sum(axis=-1)
        return (_flat_directions(own - _COLLAPSED * within) > n_constant).any(axis=2)

    def _in_floors(self, parameters: Ellipsoids, statistics: Sums) -> tuple[Host, Host]:
        """The covariances, and their mean over the subjects, in units in which the floor is I."""
        roots = _roots(parameters) / np.sqrt(_floors(statistics))[..., None]
        own, sizes = roots @ roots.mT, statistics.sums.sizes[..., None, None]
        return own, _pooled(sizes * own) / np.maximum(_pooled(sizes), 1e-300)

    def statistics_of(
        self, parameters: Ellipsoids, answers: Host, sizes: Host
    ) -> tuple[Products, ItemSums]:
        means = parameters.means
        squares = self.covariances(parameters) + _outer(means, means)
        overall = ItemSums(_pooled(answers * means), _pooled(answers * diagonals(squares)))
        totals, squares = sizes[..., None] * means, sizes[..., None, None] * squares
        nothing = np.zeros((*sizes.shape, 1, 1))
        return Products(sizes, totals, squares, nothing, nothing), overall

    def coordinates(self, k: int, n_items: int) -> "_MeansAndLogCholesky":
        return _MeansAndLogCholesky(self, k, n_items)

    def check_parameters(self, parameters: Ellipsoids) -> None:
        means, whiteners = parameters
        if means.ndim != 4:
            raise ValueError("its means are damaged")
        problems, starts, k, n_items = means.shape
        fits = whiteners.shape == (problems, starts, k if self.by_class else 1, n_items, n_items)
        if not (fits and (diagonals(whiteners) > 0).all()) or np.triu(whiteners, 1).any():
            raise ValueError("its covariances are damaged")

    def draw(
        self,
        rng: np.random.Generator,
        parameters: Ellipsoids,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        means, roots = parameters.means[0, 0, labels], _roots(parameters)[0, 0]
        noise = rng.standard_normal(means.shape)
        for c, root in enumerate(roots):
            members = labels == c if self.by_class else slice(None)
            noise[members] = noise[members] @ root.T
        return means + noise


def correlated_part(family: AnyFamily) -> CorrelatedNormal | None:
    """The family itself or one of its parts, if either has full covariances."""
    return next((part for part in family.of_parts if isinstance(part, CorrelatedNormal)), None)


class _MeansAndLogCholesky(Coordinates[CorrelatedNormal, Ellipsoids]):
    """Each class has a matrix, which holds its whitener's entries below the diagonal.

    On the diagonal is the logarithm of each item's variance, given the items before it. A shared
    covariance goes by the mean of these matrices. The constant is 1 for class covariances.
    """

    @property
    def outline(self) -> CorrelatedNormal:
        return CorrelatedNormal()

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (self.k, self.n_items, self.n_items), (1,))

    def encode(self, parameters: Ellipsoids, least: float) -> Free:
        means, whiteners = (array[0, 0] for array in parameters)
        logs = -2 * np.log(diagonals(whiteners))
        matrices = np.where(np.eye(self.n_items), logs[..., None], whiteners)
        by_class = np.array([self.family.by_class], float)
        return Free(means, np.broadcast_to(matrices, self.shapes.dispersions), by_class)

    def decode(self, free: Free) -> tuple[CorrelatedNormal, Ellipsoids]:
        place = Place.of(free.locations)
        xp, items = place.xp, place.xp.arange(self.n_items, device=place.device)
        shared = xp.sum(free.dispersions, axis=0, keepdims=True) / self.k
        matrices = xp.where(free.constants[0] > 0.5, free.dispersions, shared)
        pivots = 1 / xp.sqrt(bounded_exp(diagonals(matrices)))
        diagonal = keep_where(items[:, None] == items, pivots[..., None])
        whiteners = xp.where(items[:, None] > items, matrices, diagonal)
        parameters = Ellipsoids(free.locations[None, None], whiteners[None, None, ...])
        return CorrelatedNormal(by_class=True), parameters

    def restore(self, free: Free) -> tuple[CorrelatedNormal, Ellipsoids]:
        family, (means, whiteners) = self.decode(free)
        if free.constants[0] > 0.5:
            return family, Ellipsoids(means, whiteners)
        return dataclasses.replace(family, by_class=False), Ellipsoids(means, whiteners[:, :, :1])

    def units(self, parameters: Ellipsoids, shares: Host) -> Units:
        """Among all subjects."""
        means, variances = parameters.means[0, 0], self.family.variances(parameters)[0, 0]
        centres = shares @ means
        return Units(centres, np.sqrt(shares @ ((means - centres) ** 2 + variances)))


def _pooled(by_class: Host) -> Host:
    return by_class.sum(axis=2, keepdims=True)


def _outer(left: Host, right: Host) -> Host:
    return left[..., :, None] * right[..., None, :]


def _roots(parameters: Ellipsoids) -> Host:
    """The covariances' Cholesky factors."""
    return np.linalg.inv(parameters.whiteners)


def _item_variances(statistics: Sums) -> ItemVariances:
    answers = np.maximum(statistics.pooled_answers, 1e-300)
    return ItemVariances.of(
        statistics.overall.totals / answers, statistics.overall.squares / answers
    )


def _filled(statistics: Sums) -> tuple[Host, Host, Host]:
    """The sizes (B, S, K, 1), totals and squares, as if the items were independent in any blanks.

    A blank has its class's mean, and its item's variance within all classes.
    """
    sizes, totals, squares, with_blanks, blanks = statistics.sums
    sizes = sizes[..., None]
    if not blanks.any():
        return sizes, totals, squares
    n_blank = diagonals(blanks)
    answers, trace = np.maximum(sizes - n_blank, 0), 1e-6 * statistics.one_subject
    means = (totals + trace * _item_variances(statistics).means) / (answers + trace)
    scatter = _pooled(diagonals(squares) - means * (2 * totals - answers * means))
    variances = np.maximum(scatter, 0) / (_pooled(answers) + trace)
    cross = with_blanks * means[..., None, :]
    among_blanks = blanks * (_outer(means, means) + variances[..., None] * np.eye(means.shape[-1]))
    return sizes, totals + n_blank * means, squares + cross + cross.mT + among_blanks


def _floors(statistics: Sums) -> Host:
    """(B, S, 1, J): the diagonal matrix that no covariance may fall below in any direction.

    No class changes it, so a constant or collinear item adds the same to every start's likelihood.
    """
    moments, frame = _item_variances(statistics), statistics.frame
    least = np.maximum(
        _LEAST_VARIANCE * moments.variances, _ROUNDING * frame.eps * moments.mean_squares
    )
    of_constant = np.maximum(least, _OF_CONSTANT * moments.squared_values(frame))
    return np.where(moments.variances > 0, least, of_constant)


def _floored_whiteners(covariances: Host, floors: Host) -> Host:
    """Of the likeliest covariances above the floor: in its units, eigenvalues are raised to 1."""
    units = np.sqrt(floors)
    matrices = covariances / _outer(units, units)
    with np.errstate(all="ignore"):
        whiteners = np.asarray(whiteners_of(matrices))
        # The trace of the inverse is at least 1 over the least eigenvalue.
        may_be_flat = ~(np.square(whiteners).sum(axis=(-2, -1)) < 1)
    if may_be_flat.any():
        values, vectors = np.linalg.eigh(matrices[may_be_flat])
        # The QL decomposition makes a whitener triangular, and loses no digits of a flat one.
        unrotated = vectors.mT / np.sqrt(np.maximum(values, 1))[..., None]
        lower = np.flip(np.linalg.qr(unrotated[..., ::-1], mode="r"), axis=(-2, -1))
        whiteners[may_be_flat] = lower * np.sign(diagonals(lower))[..., None]
    return whiteners / units[..., None, :]


def _flat_directions(in_floors: Host) -> Host:
    """How many eigenvalues of each matrix are near the floor, or below it."""
    return np.count_nonzero(np.linalg.eigvalsh(in_floors) < 2, axis=-1)
