"""The derivatives of the families whose answers are levels."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import Place
from ...._kernels.arithmetic import log_sum_exp
from ...._kernels.information import ClassTerms, RowCells, SharedFeatures
from ..families.levels import NEVER, OfLevels
from .base import Derivatives, Variances, beside, diagonal, over_rows, products, propagated


class _Cells(NamedTuple):
    """The levels that occur, but for each item's commonest, against which they are set."""

    levels: Host  # (m,): positions among the family's levels
    items: Host  # (m,)
    commonest: Host  # (J,)


class OfCategories(Derivatives[OfLevels[Any, Any]]):
    """The coordinates are the levels' log-odds against their item's commonest level.

    With the levels' indicators z and their probabilities p, the gradient is z - p. The curvature
    is their covariance, which within an item is diag(p) - p p'.
    """

    @property
    def size(self) -> int:
        return len(self._cells.items)

    @functools.cached_property
    def _probabilities(self) -> Host:
        """(K, L, J), in the order of the family's levels."""
        others = self.family.feature_means(self.parameters)[0, 0]
        return np.concatenate([np.maximum(1 - others.sum(axis=1, keepdims=True), 0), others], 1)

    @functools.cached_property
    def _cells(self) -> _Cells:
        occurs = self._probabilities.max(axis=0) > NEVER
        commonest = self._probabilities.sum(axis=0).argmax(axis=0)
        occurs[commonest, np.arange(self.n_items)] = False
        levels, items = np.nonzero(occurs)
        return _Cells(levels, items, commonest)

    @functools.cached_property
    def _of_item(self) -> Host:
        """(m, J): whether each cell is each item's."""
        return np.asarray(self._cells.items[:, None] == np.arange(self.n_items))

    @functools.cached_property
    def _scores(self) -> Host:
        """(m, J): each cell's value less that of its item's commonest level; 0 for other items."""
        (levels, items, commonest), values = self._cells, np.array(self.family.levels)
        return np.asarray(self._of_item * (values[levels] - values[commonest[items]])[:, None])

    def _indicators(self, x: RowCells, dtype: Any) -> RowCells:
        """The rows' indicators of the cells, and whether they answered each cell's item."""
        place, (levels, items, _) = Place.of(x.values), self._cells
        xp, (values,) = place.xp, beside(x, np.array(self.family.levels)[levels])
        answers, given = (
            xp.take(one, place.put(items), axis=1)
            for one in (x.values, xp.astype(x.given, dtype, copy=False))
        )
        indicators = xp.astype(answers == values, dtype)
        return RowCells(indicators * given if x.may_have_gaps else indicators, given)

    def _covariance(self, p: Array) -> Array:
        """(m, m): of the indicators, for their probabilities (m,) in any library."""
        place = Place.of(p)
        items = place.put(self._cells.items)
        return diagonal(p) - place.xp.astype(items[:, None] == items, p.dtype) * p[:, None] * p

    def _in_class(self, c: int) -> Host:
        return self._probabilities[c, self._cells.levels, self._cells.items]

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        z, (p,) = self._indicators(x, weights.dtype), beside(x, self._in_class(c))
        gradients = z.values
        gradients -= z.given * p
        return ClassTerms(gradients, self._covariance(p) * over_rows(weights, z.given))

    def shared_features(self, x: RowCells, dtype: Any) -> SharedFeatures | None:
        means = self._probabilities[:, self._cells.levels, self._cells.items]
        return SharedFeatures(*self._indicators(x, dtype), *beside(x, means))

    def _slopes(self, c: int) -> Host:
        """(m, D): the derivatives of the cells' probabilities."""
        return np.asarray(self._covariance(self._in_class(c)))

    def variances(self, covariances: Host) -> Variances:
        (levels, items, commonest), every_item = self._cells, np.arange(self.n_items)
        slopes = np.array([self._slopes(c) for c in range(self.k)])
        found = np.full(self._probabilities.shape, np.nan)
        found[:, levels, items] = propagated(slopes, covariances)
        found[:, commonest, every_item] = propagated(self._of_item.T @ slopes, covariances)
        theta = propagated(self._scores.T @ slopes, covariances)
        return Variances(theta, found[:, np.argsort(self.family.levels)])


class OfOrdinal(OfCategories):
    """The same log-odds are a shared intercept, plus the class's slope times the level's value."""

    @functools.cached_property
    def _steps(self) -> Host:
        """(m, J): the scores, in each item's least step from its commonest level."""
        return self._scores / self._step

    @functools.cached_property
    def _step(self) -> Host:
        least = np.abs(self._scores).min(axis=0, where=self._of_item, initial=np.inf)
        return np.where(np.isfinite(least), least, 1)

    def basis(self) -> Any:
        import scipy.sparse as sparse

        steps = np.pad(self._steps, ((0, self.size - len(self._steps)), (0, 0)))
        shared = sparse.kron(np.ones((self.k, 1)), sparse.eye_array(self.size))
        return sparse.hstack([shared, sparse.kron(sparse.eye_array(self.k), steps)], format="csr")


class OfFactor(OfOrdinal):
    """The loadings follow the log-odds. At the node t, they add t times a level's score to those.

    Within a class the node is latent too, so Louis's identity gives the class's own curvature: its
    mean over the nodes, less the covariance of their gradients.
    """

    @property
    def size(self) -> int:
        return len(self._cells.items) + self.n_items

    @functools.cached_property
    def _logs(self) -> Host:
        """(K, Q, L, J): the levels' log-probabilities at each node."""
        family: Any = self.family
        return np.asarray(family.logs_at_nodes(self.parameters)[0, 0])

    @property
    def _nodes(self) -> list[tuple[float, float]]:
        """Each with its probability."""
        family: Any = self.family
        return list(zip(family.nodes, family.masses, strict=True))

    def _at_nodes(self, c: int) -> Host:
        """(Q, m): the cells' log-probabilities."""
        return self._logs[c][:, self._cells.levels, self._cells.items]

    def _within(self, c: int, x: RowCells, z: RowCells) -> Array:
        """(n, Q): p(node | answers, class)."""
        of_commonest = self._logs[c][:, self._cells.commonest, np.arange(self.n_items)]
        odds = self._at_nodes(c) - of_commonest[:, self._cells.items]
        masses = np.log([mass for _, mass in self._nodes])
        log_odds, base, log_masses = beside(x, odds.T, of_commonest.T, masses)
        joint = z.values @ log_odds + x.given @ base + log_masses
        return Place.of(joint).xp.exp(joint - log_sum_exp(joint, axis=1))

    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms:
        xp, z = Place.of(weights).xp, self._indicators(x, weights.dtype)
        within = self._within(c, x, z)
        (p, steps) = beside(x, np.exp(self._at_nodes(c)), self._steps)

        def with_loadings(values: Array, node: float) -> Array:
            return xp.concat([values, node * (values @ steps)], axis=1)

        curvature: Any = 0
        for q, (node, _) in enumerate(self._nodes):
            members = weights * within[:, q]
            own = self._covariance(p[q, :]) * over_rows(members, z.given)
            own = own - products(members, z.values - z.given * p[q, :])
            curvature = curvature + with_loadings(with_loadings(own, node).mT, node)
        (nodes,) = beside(x, np.array([node for node, _ in self._nodes]))
        of_odds, along = (
            z.values * xp.sum(shares, axis=1, keepdims=True) - z.given * (shares @ p)
            for shares in (within, within * nodes)
        )
        gradients = xp.concat([of_odds, along @ steps], axis=1)
        return ClassTerms(gradients, curvature + products(weights, gradients))

    def shared_features(self, x: RowCells, dtype: Any) -> None:
        """Each class weighs the nodes in its own way."""

    def _slopes(self, c: int) -> Host:
        slopes = np.zeros((len(self._cells.items), self.size))
        for (node, mass), logs in zip(self._nodes, self._at_nodes(c), strict=True):
            own = np.asarray(self._covariance(np.exp(logs)))
            slopes += mass * np.hstack([own, node * own @ self._steps])
        return slopes

    def variances(self, covariances: Host) -> Variances:
        loadings = covariances[0].diagonal()[-self.n_items :] / self._step**2
        return super().variances(covariances)._replace(loadings=loadings)
