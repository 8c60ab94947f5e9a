"""The derivatives of the normal families: independent items, correlated ones, and ratings."""

import functools
from typing import Any

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import Place, namespace
from ...._kernels.arithmetic import clipped, matmul
from ...._kernels.information import ClassTerms, RowCells
from ...._kernels.multivariate import whiteners_of
from ..families import Ratings
from ..families.correlated import CorrelatedNormal
from ..families.normal import Normal, NormalByClass
from .base import (
    Derivatives,
    Penalty,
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


class OfNormal(Derivatives[Normal]):
    """The coordinates are the means in standard deviations, and then log σ²."""

    @property
    def size(self) -> int:
        return 2 * self.n_items

    def basis(self) -> Any:
        is_shared = not isinstance(self.family, NormalByClass)
        return tied(self.k, is_shared & (np.arange(self.size) >= self.n_items))

    @property
    def _variances(self) -> Host:
        return np.broadcast_to(self.parameters.variances[0, 0], (self.k, self.n_items))

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        xp, means = namespace(weights), self.parameters.means[0, 0, c, 0]
        centres, factors = beside(x, means, self._variances[c] ** -0.5)
        deviations = (x.values - centres) * (x.given * factors)
        gradients = xp.concat([deviations, (deviations * deviations - x.given) / 2], axis=1)
        totals, answers = over_rows(weights, gradients), over_rows(weights, x.given)
        between, of_variances = totals[: self.n_items], totals[self.n_items :] + answers / 2
        entries = [[answers, between], [between, of_variances]]
        return ClassTerms(gradients, of_blocks([list(map(diagonal, row)) for row in entries]))

    def variances(self, covariances: Host) -> Variances:
        of_means, of_logs = np.hsplit(own_variances(covariances), 2)
        return Variances(of_means * self._variances, variances=of_logs * self._variances**2)


class OfCorrelated(Derivatives[CorrelatedNormal]):
    """With the whitener W, the coordinates are W μ, and then the upper triangle of W Σ W'.

    In those units, let Q project on what a row answered, and u be its projected deviation. For a
    change E in Σ the gradient is tr E (u u' - Q) / 2, and for two the curvature is
    tr E Q F (u u' - Q / 2).
    """

    @property
    def size(self) -> int:
        return self.n_items * (self.n_items + 3) // 2

    def basis(self) -> Any:
        return tied(self.k, (not self.family.by_class) & (np.arange(self.size) >= self.n_items))

    @property
    def _whiteners(self) -> Host:
        shape = self.k, self.n_items, self.n_items
        return np.broadcast_to(self.parameters.whiteners[0, 0], shape)

    @functools.cached_property
    def _changes(self) -> Host:
        """(J², pairs): the symmetric matrix E of each coordinate of Σ, as a column."""
        rows, columns = np.triu_indices(self.n_items)
        changes = np.zeros((self.n_items, self.n_items, len(rows)))
        changes[rows, columns, np.arange(len(rows))] = 1
        return np.maximum(changes, changes.swapaxes(0, 1)).reshape(-1, len(rows))

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        xp, j = namespace(weights), self.n_items
        own = self.parameters.means[0, 0, c], self._whiteners[c], self._changes
        means, whitener, changes = beside(x, *own)
        projections = _projections(x.given, whitener)
        u = (projections @ (((x.values - means) * x.given) @ whitener.mT)[..., None])[..., 0]
        q = xp.reshape(projections, (projections.shape[0], j * j))
        squares = xp.reshape(u[:, :, None] * u[:, None, :], (u.shape[0], j * j))

        def with_q(values: Array) -> Array:
            """(J, J, m): Σ w Q v, for values (n, m)."""
            if q.shape[0] == weights.shape[0]:
                return xp.reshape(matmul(q.mT * weights, values), (j, j, -1))
            return xp.reshape(q.mT * over_rows(weights, values), (j, j, -1))

        between = xp.reshape(with_q(u), (j, j * j)) @ changes
        fourth = xp.permute_dims(xp.reshape(with_q(squares - q / 2), (j,) * 4), (0, 2, 1, 3))
        of_matrix = changes.mT @ xp.reshape(fourth, (j * j, j * j)) @ changes
        of_means = xp.reshape(over_rows(weights, q), (j, j))
        return ClassTerms(
            gradients=xp.concat([u, self._upper(squares - q, changes)], axis=1),
            curvature=of_blocks([[of_means, between], [between.mT, of_matrix]]),
        )

    def _upper(self, matrices: Array, changes: Array) -> Array:
        """tr E M / 2 for symmetric matrices (n, J²). It picks their entries, without a product."""
        place, (rows, columns) = Place.of(matrices), np.triu_indices(self.n_items)
        entries = place.xp.take(matrices, place.put(rows * self.n_items + columns), axis=1)
        return entries * (place.xp.sum(changes, axis=0) / 2)

    def variances(self, covariances: Host) -> Variances:
        j, roots = self.n_items, np.linalg.inv(self._whiteners)
        of_matrices = [
            propagated(np.kron(root, root) @ self._changes, own[j:, j:]).reshape(j, j)
            for root, own in zip(roots, covariances, strict=True)
        ]
        found = np.array(of_matrices)
        theta = propagated(roots, covariances[:, :j, :j])
        return Variances(theta, variances=own_variances(found), covariances=found)


def _projections(given: Array, whitener: Array) -> Array:
    """(n or 1, J, J): I less the projection on the whitener's columns for a row's gaps."""
    xp, gaps = namespace(given), 1 - given[:, None, :]
    identity, columns = diagonal(xp.ones_like(whitener[0, :])), whitener * gaps
    orthonormal = columns @ whiteners_of(columns.mT @ columns + identity * (1 - gaps)).mT
    return identity - orthonormal @ orthonormal.mT


class OfRatings(Derivatives[Ratings]):
    """The coordinates are the means in units of σ, then log σ², and then log τ².

    In those units, a row's n residuals have the variance 1 about their mean. That mean times √n has
    the variance v = 1 + n τ² / σ².
    """

    @property
    def size(self) -> int:
        return self.n_items + 2

    def basis(self) -> Any:
        return tied(self.k, np.arange(self.size) >= self.n_items)

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        xp, (means, _, _, variance, of_offsets) = namespace(weights), self.parameters
        (centres,) = beside(x, means[0, 0, c])
        residuals = (x.values - centres) * x.given / variance.item() ** 0.5
        count = xp.sum(x.given, axis=1, keepdims=True)
        mean = xp.sum(residuals, axis=1, keepdims=True) / clipped(count, 1)
        within, a = residuals - x.given * mean, 1 / (1 + count * (of_offsets / variance).item())
        pull, of_mean = x.given * (a * mean), a * count * mean * mean / 2
        of_rest = xp.sum(within * within, axis=1, keepdims=True) / 2
        excess, both = of_mean - 0.5, a * (1 - a)
        in_variances = [of_rest - (count - 1) / 2 + a * excess, (1 - a) * excess]

        def total(values: Array) -> Array:
            return over_rows(weights, values)[None, :]

        linked = products(weights * ((1 - a) / clipped(count, 1))[:, 0], x.given)
        with_noise, with_offsets = total(within + a * pull), total((1 - a) * pull)
        of_noise = total(of_rest + a * a * of_mean - both * excess)
        between = total(both * (of_mean + excess))
        blocks = [
            [diagonal(over_rows(weights, x.given)) - linked, with_noise.mT, with_offsets.mT],
            [with_noise, of_noise, between],
            [with_offsets, between, total((1 - a) ** 2 * of_mean - both * excess)],
        ]
        return ClassTerms(xp.concat([within + pull, *in_variances], axis=1), of_blocks(blocks))

    def penalty(self) -> Penalty:
        """The ridge, with the items' means and the grand mean at their best for each θ."""
        (k, j), c = (self.k, self.n_items), self.family.pseudo_count
        means, item_means, _, variance, _ = self.parameters
        to_means = np.kron(np.ones((k, k)), np.eye(j) + 1 / (k * j)) / (k + 1)
        at, of_noise = np.flatnonzero(np.arange(k * self.size) % self.size < j), j
        gradient, noise = np.zeros(k * self.size), np.zeros((k * self.size,) * 2)
        gradient[at] = c * (means - item_means).ravel() / variance.item() ** 0.5
        gradient[of_noise] = -self.family.penalty(self.parameters).item()
        noise[np.ix_(at, at)] = c * (np.eye(k * j) - to_means)
        curvature = noise.copy()
        curvature[of_noise] = curvature[:, of_noise] = -gradient  # as the ridge goes by 1 / σ²
        return Penalty(gradient, curvature, noise)

    def variances(self, covariances: Host) -> Variances:
        variance, of_offsets = (one.item() for one in self.parameters[3:])
        own = own_variances(covariances)
        return Variances(
            theta=own[:, :-2] * variance,
            variances=np.full((self.k, self.n_items), own[0, -2] * variance**2),
            offset_variance=np.array(own[0, -1] * of_offsets**2),
        )
