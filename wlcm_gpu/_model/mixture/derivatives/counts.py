"""The derivatives of the families with one mean for each item, and of those for counts."""

import functools
from typing import Any

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._kernels import gamma
from ...._kernels.arithmetic import clipped, keep_where
from ...._kernels.information import ClassTerms, RowCells
from ..families import DirichletMultinomial, Multinomial, NegativeBinomial
from ..families.linear import LinearFamily
from .base import (
    Derivatives,
    Variances,
    beside,
    diagonal,
    of_blocks,
    over_rows,
    own_variances,
    products,
    propagated,
    tied,
)

_MARGIN = 1e-9  # from an end of the support, within which a family may clip its means
_STEP = 1e-4  # of a central difference, as a share of the way to the nearer end


class OfMeans(Derivatives[LinearFamily[Any]]):
    """For an exponential family whose one feature is the answer, with the mean μ and variance v.

    In the natural parameter, the gradient is x - μ and the curvature v. For amounts, which have
    units, the coordinate is that parameter times √v.
    """

    @property
    def size(self) -> int:
        return self.n_items

    @functools.cached_property
    def _variances(self) -> Host:
        """(K, J): v is the derivative of μ in the natural parameter."""
        _, low, high, whole, _ = self.family.support
        means = self.parameters.means
        means = np.clip(means, low + _MARGIN, high - _MARGIN) if whole else means
        room = np.minimum(means - low, high - means)
        step = _STEP * np.where(np.isfinite(room), room, 1 + np.abs(means))
        above, below = (
            self.family.natural(self.parameters._replace(means=moved)).weights
            for moved in (means + step, means - step)
        )
        return np.asarray(2 * step / (above - below))[0, 0, :, 0]

    @functools.cached_property
    def _units(self) -> Host:
        return self._variances ** (0 if self.family.support.whole else 0.5)

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        own = self.parameters.means[0, 0, c, 0], self._variances[c] / self._units[c] ** 2
        means, variances, units = beside(x, *own, self._units[c])
        gradients = x.values - x.given * means
        gradients = gradients if self.family.support.whole else gradients / units
        return ClassTerms(gradients, diagonal(over_rows(weights, x.given) * variances))

    def variances(self, covariances: Host) -> Variances:
        theta = own_variances(covariances) * (self._variances / self._units) ** 2
        categories = self.family.categories(self.parameters)
        if categories is None:
            return Variances(theta)
        low, high = categories.levels
        return Variances(theta, np.stack([theta / (high - low) ** 2] * 2, axis=1))


class OfProportions(Derivatives[Multinomial]):
    """The coordinates are log μ. Θ̂ is the proportions times a total, which counts as known."""

    @property
    def size(self) -> int:
        return self.n_items

    @property
    def _means(self) -> Host:
        return np.asarray(self.parameters.means[0, 0, :, 0])

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        xp, own = namespace(weights), self._means[c]
        totals = xp.sum(x.values, axis=1, keepdims=True)
        if self.family.usual:  # with gaps, the counts are Poisson's at the row's exposure
            means, usual = beside(x, own, np.array(self.family.usual))
            expected = _sizes(x, usual) * x.given * means
            return ClassTerms(x.values - expected, diagonal(over_rows(weights, expected)))
        (shares,) = beside(x, own / max(own.sum(), 1e-300))
        covariance = diagonal(shares) - shares[:, None] * shares
        return ClassTerms(x.values - totals * shares, over_rows(weights, totals) * covariance)

    def variances(self, covariances: Host) -> Variances:
        if self.family.usual:
            return Variances(own_variances(covariances) * self._means**2)
        return Variances(_of_proportions(self._means, covariances))


class OfNegativeBinomial(Derivatives[NegativeBinomial]):
    """The coordinates are log μ, and then log θ. The rows' sizes count as known."""

    @property
    def size(self) -> int:
        return 2 * self.n_items

    def basis(self) -> Any:
        return tied(self.k, np.arange(self.size) >= self.n_items)

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        """With the mean m and q = m / (θ + m), log p is log Γ(θ + x) / Γ(θ) + log qˣ (1 - q)^θ."""
        xp, step, (means, shapes) = namespace(weights), self.family.step, self.parameters
        means, shapes, usual = beside(x, means[0, 0, c], shapes[0, 0], np.array(self.family.usual))
        sizes = _sizes(x, usual)
        rounded = xp.exp(xp.round(xp.log(clipped(sizes, 1e-30)) / step) * step)
        odds = keep_where(sizes > 0, rounded) * x.given * (means / shapes)
        q = odds / (1 + odds)
        first, second = gamma.slopes(shapes, x.values)

        in_mean = x.values - (x.values + shapes) * q
        rest = shapes * (first - xp.log1p(odds))
        of_mean, pull = (
            over_rows(weights, one) for one in ((x.values + shapes) * q * (1 - q), shapes * q)
        )
        of_shape = of_mean - 2 * pull - over_rows(weights, rest + shapes**2 * second)
        between = diagonal(pull - of_mean)
        return ClassTerms(
            gradients=xp.concat([in_mean, rest - in_mean], axis=1),
            curvature=of_blocks([[diagonal(of_mean), between], [between, diagonal(of_shape)]]),
        )

    def variances(self, covariances: Host) -> Variances:
        of_means, of_shapes = np.hsplit(own_variances(covariances), 2)
        means, shapes = (array[0, 0] for array in self.parameters)
        return Variances(of_means * means**2, dispersions=(of_shapes * shapes**2)[0])


class OfDirichletMultinomial(Derivatives[DirichletMultinomial]):
    """The coordinates are log α. Θ̂ is the proportions times a total, which counts as known."""

    @property
    def size(self) -> int:
        return self.n_items

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        xp, (alphas,) = namespace(weights), beside(x, self.parameters.alphas[0, 0, c : c + 1])
        answered = x.given * alphas
        totals, concentrations = (xp.sum(one, axis=1) for one in (x.values, answered))
        of_counts = gamma.slopes(alphas, x.values)
        of_totals = gamma.slopes(clipped(concentrations, 1e-10), totals)
        gradients = alphas * of_counts.first - answered * of_totals.first[:, None]
        own = over_rows(weights, gradients + alphas**2 * of_counts.second)
        return ClassTerms(gradients, products(weights * of_totals.second, answered) - diagonal(own))

    def variances(self, covariances: Host) -> Variances:
        theta, alphas = self.family.expected(self.parameters)[0, 0], self.parameters.alphas[0, 0]
        of_sums = propagated(alphas[:, None, :], covariances)[:, 0]
        return Variances(_of_proportions(theta, covariances), concentrations=of_sums)


def _sizes(x: RowCells, usual: Array) -> Array:
    """(n, 1): each row's total over the usual one, on the items that it answered."""
    xp = namespace(usual)
    own, others = (xp.sum(one, axis=1, keepdims=True) for one in (x.values, x.given * usual))
    return own / clipped(others, 1e-10)


def _of_proportions(theta: Host, covariances: Host) -> Host:
    """The variances of θ (K, J) with fixed sums, from the covariances of their logarithms."""
    shares = theta / np.maximum(theta.sum(axis=1, keepdims=True), 1e-300)
    slopes = theta[..., None] * (np.eye(theta.shape[1]) - shares[:, None, :])
    return propagated(slopes, covariances)
