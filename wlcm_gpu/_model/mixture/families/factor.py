"""Ordinal and yes/no answers that share a factor within each class: a factor mixture."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._kernels.arithmetic import log_sum_exp
from ...._kernels.mixture import class_scores, feature_totals
from ...._kernels.operand import Cells
from .base import AnyFamily
from .mixed import Mixed, Part
from .ordinal import AtNodes, Logits, OrderedLevels, Ordinal, numbers_like
from .records import Batch, ItemStatistics

_YES_NO = {"bernoulli": (0.0, 1.0), "signed": (-1.0, 1.0)}
TAKE_A_FACTOR = ("ordinal", *_YES_NO)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_FIRST_LENGTH = 0.3  # of the vector of standardised loadings: so weak that no class is lost to it
_LEAST_DEVIATION = 0.1  # steps between levels, so that an item that hardly varies begins as weak


class FactorSums(NamedTuple):
    """Under each row's posterior over the classes and the nodes."""

    totals: Any  # (B, S, K, L - 1, J): of the levels' indicators
    products: Any  # (B, S, K, J): of the factor times the answer's score
    at_nodes: Any  # (B, S, K, Q, J): the weight on each item


@dataclass(frozen=True)
class OrdinalWithFactor(OrderedLevels[FactorSums], name="ordinal with a factor"):
    """p(answers | k) = Σₜ p(t) Πⱼ p(xⱼ | k, t), for a standard normal t on 7 Gauss-Hermite nodes.

    The factor t moves a subject's answers together, by loadings that all classes share. For yes/no
    items, each class is a two-parameter logistic model. The E-step is that of 7K ordinal classes.
    """

    kind: str = "ordinal"  # the name that its items were given, which for yes/no fixes the levels
    is_offered: ClassVar[bool] = False
    nodes: ClassVar[tuple[float, ...]] = tuple(_NODES.tolist())
    masses: ClassVar[tuple[float, ...]] = tuple((_WEIGHTS / _WEIGHTS.sum()).tolist())

    @property
    def called(self) -> str:
        return self.kind

    @property
    def description(self) -> str:
        return f"{self.kind} with a factor"

    def taking(self, parameters: Logits, batch: Batch) -> tuple[Self, Logits]:
        return (self, parameters) if self.kind in _YES_NO else super().taking(parameters, batch)

    # The E-step

    def log_prob(self, parameters: Logits, x: Cells) -> Array:
        """The added 0 keeps it a function of the answers for Torch, as in the other families."""
        return self.scores(parameters, x) + x.with_values(x.values * 0).row_sums()[:, None, None, :]

    def scores(self, parameters: Logits, x: Cells) -> Array:
        return log_sum_exp(self._joint(parameters, x, self._planes(x)), axis=3)[:, :, :, 0, :]

    def statistics(self, current: Logits | None, x: Cells, weights: Array) -> FactorSums:
        """Without `current`, the answers say nothing of the factor."""
        xp, (problems, starts, k, n), planes = x.place.xp, weights.shape, self._planes(x)
        if current is None:
            within, factor = numbers_like(weights, self.masses)[:, None], xp.zeros_like(weights)
        else:
            within = self._within(current, x, planes)
            factor = xp.sum(within * numbers_like(weights, self.nodes)[:, None], axis=3)

        by_node = xp.reshape(weights[:, :, :, None, :] * within, (problems, -1, n))
        at_nodes = x.answers(by_node, xp.sum(by_node, axis=-1))
        at_nodes = xp.reshape(at_nodes, (problems, starts, k, len(self.nodes), -1))
        scores = numbers_like(weights, self.level_scores[1:])[:, None]
        return FactorSums(
            totals=feature_totals(planes, weights),
            products=xp.sum(feature_totals(planes, weights * factor) * scores, axis=3),
            at_nodes=xp.broadcast_to(at_nodes, (*at_nodes.shape[:4], x.shape[2])),
        )

    def held_by_row(self, width: int, n_items: int) -> int:
        return super().held_by_row(width * len(self.nodes), n_items) + len(self.levels) * n_items

    def _planes(self, x: Cells) -> list[Cells]:
        return [x.apply(feature) for feature in self.features]

    def _joint(self, parameters: Logits, x: Cells, planes: list[Cells]) -> Array:
        """(B, S, K, Q, n): log p(answers, node | class)."""
        xp, logs = x.place.xp, class_scores(x, planes, *self.natural_at_nodes(parameters))
        logs = xp.reshape(logs, (*parameters.slopes.shape[:3], len(self.nodes), -1))
        return logs + numbers_like(logs, [math.log(mass) for mass in self.masses])[:, None]

    def _within(self, parameters: Logits, x: Cells, planes: list[Cells]) -> Array:
        """(B, S, K, Q, n): p(node | answers, class)."""
        xp, joint = x.place.xp, self._joint(parameters, x, planes)
        odds = xp.exp(joint - xp.max(joint, axis=3, keepdims=True))
        return odds / xp.sum(odds, axis=3, keepdims=True)

    # The M-step

    def totals(self, sums: FactorSums) -> Host:
        return sums.totals

    def m_step(
        self,
        statistics: ItemStatistics[FactorSums],
        current: Logits | None,
        pseudo_counts: Host | float,
    ) -> Logits:
        """Statistics that say nothing of the factor give the loadings from which EM finds it."""
        _, products, at_nodes = statistics.sums
        at_nodes = np.maximum(at_nodes, 0) + 1e-300 * np.array(self.masses)[:, None]
        weights = at_nodes.sum(axis=3)
        along = AtNodes(at_nodes / weights[..., None, :], products * (weights > 1e-200) / weights)
        found = self.fitted(statistics, along, current, pseudo_counts)
        is_blind = ~products.any(axis=(2, 3), keepdims=True)
        if current is not None or not is_blind.any():
            return found
        seeds = self._first_loadings(found, weights)
        return found._replace(loadings=np.where(is_blind, seeds, found.loadings))

    def _first_loadings(self, parameters: Logits, weights: Host) -> Host:
        """Small, and equal for standardised items.

        While loadings are small, a step of EM multiplies them by the items' correlations within the
        classes. So its first steps are the power method, and find the residuals' first direction.
        """
        means, scores = self.feature_means(parameters), np.array(self.level_scores[1:])
        variances = scores**2 @ means - (scores @ means) ** 2
        within = np.average(variances, axis=2, weights=weights, keepdims=True)
        steps = self.least_steps(parameters)
        deviations = np.sqrt(np.maximum(within, (_LEAST_DEVIATION * steps) ** 2))
        return _FIRST_LENGTH / math.sqrt(weights.shape[3]) / deviations

    def statistics_of(
        self, parameters: Logits, answers: Host, sizes: Host
    ) -> tuple[FactorSums, None]:
        at_nodes = answers[..., None, :] * np.array(self.masses)[:, None]
        counts = at_nodes[..., None, :] * np.exp(self.logs_at_nodes(parameters))
        products = np.array(self.nodes) @ (np.array(self.level_scores) @ counts)
        return FactorSums(counts.sum(axis=3)[..., 1:, :], products, at_nodes), None

    def free_parameters(self, pooled: ItemStatistics[FactorSums], k: int) -> dict[str, int]:
        loadings = int((self.count_shown(pooled) > 1).sum())
        return super().free_parameters(pooled, k) | {"loadings": loadings}

    # What a fit can say of it

    @property
    def has_factor(self) -> bool:
        return True

    def loadings(self, parameters: Logits) -> Host:
        """The factor's sign is arbitrary, and is taken so that they add up to 0 or more."""
        loadings = parameters.loadings[:, :, 0]
        return np.where(loadings.sum(axis=2, keepdims=True) < 0, -loadings, loadings)

    def at_nodes(self, parameters: Logits) -> tuple[Ordinal, Logits]:
        """In the parameters' library."""
        intercepts, slopes, loadings = parameters
        xp, (problems, starts, _, n_items) = namespace(slopes), slopes.shape
        moves = loadings[:, :, :, None, :] * numbers_like(slopes, self.nodes)[:, None]
        slopes = xp.reshape(slopes[:, :, :, None, :] + moves, (problems, starts, -1, n_items))
        return Ordinal(self.levels), Logits(intercepts, slopes, xp.zeros_like(loadings))

    def own_terms(self, parameters: Logits, x: Cells, posterior: Array) -> tuple[Array, Array]:
        """Its answers also say where on the factor a row lies."""
        xp, (problems, starts, _, n) = x.place.xp, posterior.shape
        weights = posterior[:, :, :, None, :] * self._within(parameters, x, self._planes(x))
        return super().own_terms(parameters, x, xp.reshape(weights, (problems, starts, -1, n)))

    def draw(
        self,
        rng: np.random.Generator,
        parameters: Logits,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        nodes = rng.choice(len(self.nodes), len(labels), p=self.masses)
        plain, at_nodes = self.at_nodes(parameters)
        return plain.draw(rng, at_nodes, labels * len(self.nodes) + nodes)


def with_factor(family: AnyFamily) -> AnyFamily:
    """The family of several items, with one factor for all that are ordinal or yes/no."""
    if not isinstance(family, Mixed):
        return _joined([family])
    own = [part for part in family.parts if part.family.name in TAKE_A_FACTOR]
    items = tuple(sorted(item for part in own for item in part.items))
    joined = Part(_joined([part.family for part in own]), items)
    return Mixed.of([joined, *(part for part in family.parts if part not in own)])


def _joined(families: list[AnyFamily]) -> OrdinalWithFactor:
    levels = [level for one in families for level in _YES_NO.get(one.name, one.support.levels)]
    kind = families[0].name if len(families) == 1 else "ordinal"
    return OrdinalWithFactor(kind=kind).with_levels(levels)
