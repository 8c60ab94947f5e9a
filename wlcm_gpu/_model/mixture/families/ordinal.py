"""Answers that are one of a few levels, in the order of their values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import Place, namespace
from ...._kernels.arithmetic import clipped, log_sum_exp
from ...._solvers.starts import each
from .adjacent import Coefficients, Tables, maximised
from .base import T
from .coordinates import NOTHING, Coordinates, Free
from .levels import OfLevels
from .linear import LinearFamily
from .records import EDGE, ItemStatistics, Natural

_ABSENT = -1e12  # the intercept of a level that its item never had
_NEVER = EDGE / 100  # such a level's probability stays below this, even under an optimiser
_MANY_SUBJECTS = 2**13
_LEAP = 2.0  # in log-odds: the furthest that momentum carries a coefficient
_FURTHEST = 1e6  # a coordinate is held within this, so that sums of logits fit into float32


class Logits(NamedTuple):
    """An ordinal family's parameters: on the host, or for `log_prob` in the rows' library."""

    intercepts: Any  # (B, S, 1, L, J)
    slopes: Any  # (B, S, K, J), for each unit of the answer
    loadings: Any  # (B, S, 1, J), likewise; 0 without a factor


class AtNodes(NamedTuple):
    """How the answers lie along a factor."""

    shares: Host  # (B, S, K, Q, J): of a class's weight on an item, at each node
    products: Host  # (B, S, K, J): the sums of the factor times the score, over that weight


@dataclass(frozen=True)
class OrderedLevels(OfLevels[Logits, T]):
    """log p(x | class k, factor t) = aₓ + x (bₖ + c t) - log Z, for each item.

    These are adjacent-category logits. The score of a level is its value and not its rank, so it
    does not depend on which other levels occur. Scores are counted from the first level, which
    changes no probability. The factor takes the values `nodes`, with the probabilities `masses`.
    """

    parameters_type: ClassVar[Any] = Logits
    nodes: ClassVar[tuple[float, ...]] = (0.0,)
    masses: ClassVar[tuple[float, ...]] = (1.0,)

    @property
    def level_scores(self) -> tuple[float, ...]:
        """Of its levels."""
        return tuple(level - self.levels[0] for level in self.levels)

    # Probabilities, in the parameters' library

    def logs_at_nodes(self, parameters: Logits) -> Any:
        """(B, S, K, Q, L, J): each level's log-probability."""
        intercepts, slopes, loadings = parameters
        nodes, scores = (
            numbers_like(slopes, one)[:, None] for one in (self.nodes, self.level_scores)
        )
        slopes = slopes[:, :, :, None, :] + loadings[:, :, :, None, :] * nodes
        logits = intercepts[:, :, :, None, :, :] + slopes[..., None, :] * scores
        return logits - log_sum_exp(logits, axis=4)

    def natural_at_nodes(self, parameters: Logits) -> Natural:
        """Those of K x Q classes. A level that its item never had is as unlikely in all of them."""
        logs = self.logs_at_nodes(parameters)
        xp, (problems, starts, k, q, n_levels, n_items) = namespace(logs), logs.shape
        logs = xp.reshape(logs, (problems, starts, k * q, n_levels, n_items))
        likeliest = xp.exp(xp.max(logs, axis=2, keepdims=True))
        logs = xp.where(likeliest < _NEVER, xp.log(likeliest + EDGE), logs)
        return Natural(logs[..., 1:, :] - logs[..., :1, :], -logs[..., 0, :])

    def feature_means(self, parameters: Logits) -> Any:
        logs = self.logs_at_nodes(parameters)[..., 1:, :]
        xp = namespace(logs)
        return xp.sum(xp.exp(logs) * numbers_like(logs, self.masses)[:, None, None], axis=3)

    # The M-step

    def fitted(
        self,
        statistics: ItemStatistics[T],
        at_nodes: AtNodes,
        current: Logits | None,
        pseudo_counts: Host | float,
    ) -> Logits:
        """The maximum, or a Newton step from `current` towards it."""
        counts = self._counts(statistics)
        overall = _shares_of_levels(counts.sum(axis=2, keepdims=True))
        weights = counts.sum(axis=3)
        # A trace of typical answers keeps the slopes finite, also that of a class without answers.
        added = pseudo_counts + EDGE * weights + 1e-100 * weights.sum(axis=2, keepdims=True)
        added = added + 1e-200
        counts = counts + added[..., None, :] * overall
        sizes = weights[..., None, :] * at_nodes.shares
        sizes = sizes + added[..., None, :] * np.array(self.masses)[:, None]
        whole = (weights + added).sum(axis=2, keepdims=True)

        items = _Items(np.array(self.level_scores), overall)
        counts, sizes = items.of_levels(counts / whole[..., None, :]), sizes / whole[..., None, :]
        products = _flat((weights * at_nodes.products / whole).sum(axis=2))
        of_factor = _flat(np.array(self.nodes) @ sizes.sum(axis=2))
        tables = Tables(
            scores=items.scores,
            counts=counts.sum(axis=0),
            class_sums=(counts * items.scores).sum(axis=1),
            factor_sums=items.vary * (products - items.centres * of_factor) / items.steps,
            sizes=_flat(sizes),
        )
        start, is_fresh = items.start(current, len(counts))
        return items.logits(maximised(tables, np.array(self.nodes), start, to_top=is_fresh))

    def _counts(self, statistics: ItemStatistics[T]) -> Host:
        """(B, S, K, L, J): the weight of each level, without any that is only rounding."""
        others = self.totals(statistics.sums)
        first = statistics.answers[..., None, :] - others.sum(axis=3, keepdims=True)
        counts = np.concatenate([first, others], axis=3)
        return np.maximum(counts, 0) * self.shown(statistics.pooled())

    def extrapolate(self, parameters: Logits, step: Logits) -> Logits:
        """An item's step is shortened as a whole, since intercepts and slopes offset each other."""
        steps = self.least_steps(parameters)
        moves = step.intercepts[:, :, 0], step.slopes * steps, step.loadings * steps
        longest = np.abs(np.concatenate(moves, axis=2)).max(axis=2, keepdims=True)
        share = _LEAP / np.maximum(longest, _LEAP)
        return Logits(
            parameters.intercepts + share[..., None, :] * step.intercepts,
            parameters.slopes + share * step.slopes,
            parameters.loadings + share * step.loadings,
        )

    def least_steps(self, parameters: Logits) -> Host:
        """(B, S, 1, J): the least distance between two levels that an item has had."""
        return _least_steps(np.array(self.level_scores), parameters.intercepts > _ABSENT / 2)

    def free_parameters(self, pooled: ItemStatistics[T], k: int) -> dict[str, int]:
        """The intercepts can stand in for one class's slope. An item with one level has none."""
        shown = self.count_shown(pooled)
        return {"intercepts": int((shown - 1).sum()), "slopes": (k - 1) * int((shown > 1).sum())}

    # Other classes, levels and coordinates

    def of_classes(self, parameters: Logits, classes: Host) -> Logits:
        return parameters._replace(slopes=parameters.slopes[:, :, classes])

    def on_levels(self, parameters: Logits, levels: Iterable[float]) -> tuple[Self, Logits]:
        family = self.with_levels(levels)
        intercepts = family.by_own_levels(parameters.intercepts, self.levels, _ABSENT)
        return family, parameters._replace(intercepts=intercepts)

    def check_parameters(self, parameters: Logits) -> None:
        intercepts, slopes, loadings = parameters
        shared, n_items = (*slopes.shape[:2], 1), slopes.shape[-1]
        shapes = (*shared, len(self.levels), n_items), (*shared, n_items)
        if slopes.ndim != 4 or (intercepts.shape, loadings.shape) != shapes:
            raise ValueError("its rule's parts disagree on the number of items or levels")

    def coordinates(self, k: int, n_items: int) -> "_SlopesAndIntercepts":
        return _SlopesAndIntercepts(self, k, n_items)


@dataclass(frozen=True)
class Ordinal(OrderedLevels[Host], LinearFamily[Any], name="ordinal"):
    """p(x) ∝ exp(aₓ + x bₖ): an item has one shape, which each class tilts up or down.

    It lies between the binomial, whose shape is fixed, and the categorical, whose statistics it
    has. A class's expected answer is the mean of its answers.
    """

    is_screened: ClassVar[bool] = True

    def natural(self, parameters: Logits) -> Natural:
        return self.natural_at_nodes(parameters)

    def m_step(
        self, statistics: ItemStatistics[Host], current: Logits | None, pseudo_counts: Host | float
    ) -> Logits:
        """Without `current` it is the maximum to nearly all digits, as standard errors need.

        So it is for one start on many subjects, where that costs less than a further pass.
        """
        if statistics.subjects.size == 1 and statistics.subjects.item() > _MANY_SUBJECTS:
            current = None
        return self.fitted(statistics, AtNodes(np.ones(1), np.zeros(1)), current, pseudo_counts)

    def statistics_of(self, parameters: Logits, answers: Host, sizes: Host) -> tuple[Host, None]:
        return self.feature_means(parameters) * answers[..., None, :], None

    def corrected(self, parameters: Logits, origin: Logits, goal: Logits) -> Logits:
        """An item that lacks some of the goal's levels, as a sample may, goes to the goal."""
        lowest = np.minimum(parameters.intercepts, origin.intercepts)
        lacks = ((lowest < _ABSENT / 2) & (goal.intercepts > _ABSENT / 2)).any(axis=3)
        moved = self.extrapolate(parameters, each(np.subtract, goal, origin))
        return Logits(
            np.where(lacks[..., None, :], goal.intercepts, moved.intercepts),
            np.where(lacks, goal.slopes, moved.slopes),
            moved.loadings,
        )


class _Items:
    """The M items of all starts as `maximised` takes them, and the way back.

    Its scores count an item's least steps from its mean. Where no item shows most of the levels,
    each keeps only its own.
    """

    def __init__(self, scores: Host, overall: Host) -> None:
        """For the levels' scores (L,) and their shares (B, S, 1, L, J) of each item's answers."""
        self._shape, shown = overall.shape, _flat(overall[:, :, 0] > 0)
        self._order: Host | None = None
        if (most := shown.sum(axis=0).max()) <= len(scores) / 2:
            self._order = np.argsort(~shown, axis=0, stable=True)[:most]
        self._shares = self.of_levels(overall)[0]
        self.vary = shown.sum(axis=0) > 1
        self.steps = _flat(_least_steps(scores, overall > 0))[0]
        self.centres = _flat(scores @ overall)[0]
        own = scores[:, None] if self._order is None else scores[self._order]
        self.scores = np.where(self.vary & (self._shares > 0), own - self.centres, 0) / self.steps

    def of_levels(self, values: Host) -> Host:
        """(B, S, K, L, J) as (K, the kept levels, M)."""
        flat = _flat(values)
        return flat if self._order is None else np.take_along_axis(flat, self._order[None], axis=1)

    def start(self, current: Logits | None, k: int) -> tuple[Coefficients, Host]:
        """With the items that begin afresh: all, or those that have a new level."""
        shown, n_items = self._shares > 0, len(self.steps)
        pooled = np.log(np.where(shown, self._shares, 1))
        start = fresh = Coefficients(pooled, np.zeros((k, n_items)), np.zeros(n_items))
        is_fresh = np.full(n_items, True)
        if current is not None:
            starts = self._shape[:2]
            current = each(lambda one: np.broadcast_to(one, starts + one.shape[2:]), current)
            intercepts = self.of_levels(current.intercepts)[0]
            slopes, loadings = _flat(current.slopes), _flat(current.loadings)[0]
            warm = Coefficients(intercepts, slopes * self.steps, loadings * self.steps)
            is_fresh = (shown & (intercepts < _ABSENT / 2)).any(axis=0) | ~self.vary
            start = each(lambda one, other: np.where(is_fresh, one, other), fresh, warm)
        return start._replace(intercepts=np.where(shown, start.intercepts, _ABSENT)), is_fresh

    def logits(self, found: Coefficients) -> Logits:
        """In the answers' units. The slopes add up to 0, and so do the intercepts."""
        problems, starts, _, n_levels, n_items = self._shape
        common, shown = found.slopes.mean(axis=0), self._shares > 0
        own = found.intercepts + common * self.scores
        intercepts = own = np.where(shown, own - own.mean(axis=0, where=shown), _ABSENT)
        if self._order is not None:
            intercepts = np.full((n_levels, len(self.steps)), _ABSENT)
            np.put_along_axis(intercepts, self._order, own, axis=0)

        def by_start(flat: Host) -> Host:
            return np.moveaxis(flat.reshape(-1, problems, starts, n_items), 0, 2).copy()

        slopes, loadings = (found.slopes - common) / self.steps, found.loadings / self.steps
        return Logits(by_start(intercepts)[:, :, None], by_start(slopes), by_start(loadings))


def _flat(values: Host) -> Host:
    """(B, S, ..., J) as (..., M)."""
    moved = np.moveaxis(values, (0, 1), (-3, -2))
    return np.ascontiguousarray(moved).reshape(*moved.shape[:-3], -1)


def _shares_of_levels(counts: Host) -> Host:
    """Of counts (..., L, J). An item that nobody answered gets the first level."""
    totals = counts.sum(axis=-2, keepdims=True)
    first = np.arange(counts.shape[-2])[:, None] == 0
    return np.where(totals > 0, counts / np.where(totals > 0, totals, 1), first)


def _least_steps(scores: Host, shown: Host) -> Host:
    """(..., J): the least distance between two levels that are `shown` (..., L, J), or 1."""
    order = scores.argsort()
    if shown.all():
        return np.full_like(shown[..., 0, :], np.diff(scores[order]).min(), float)
    rising, shown = scores[order, None], shown[..., order, :]
    below = np.maximum.accumulate(np.where(shown, rising, -np.inf), axis=-2)[..., :-1, :]
    least = np.where(shown[..., 1:, :], rising[1:] - below, np.inf).min(axis=-2)
    return np.where(least < np.inf, least, 1)


def numbers_like(like: Array, numbers: Sequence[float]) -> Any:
    """A few numbers as an array of the same kind. It is made on the device, without an upload."""
    if isinstance(like, np.ndarray):
        return np.array(numbers, like.dtype)
    place = Place.of(like)
    zero = place.xp.zeros((), dtype=like.dtype, device=place.device)
    return place.xp.stack([zero + number for number in numbers])


class _SlopesAndIntercepts(Coordinates[OrderedLevels[Any], Logits]):
    """The locations are the slopes. The dispersions are the intercepts, and then any loadings.

    Slopes and loadings are for a mean step between levels, so one learning rate suits any units.
    """

    @property
    def shapes(self) -> Free:
        n_shared = len(self.family.levels) + (len(self.family.nodes) > 1)
        return Free((self.k, self.n_items), (n_shared, self.n_items), (0,))

    @property
    def _step(self) -> float:
        levels = self.family.levels
        return (max(levels) - min(levels)) / (len(levels) - 1)

    def encode(self, parameters: Logits, least: float) -> Free:
        """A level that its item never had comes up to just below `_NEVER`, where it can learn."""
        intercepts, slopes, loadings = (array[0, 0] for array in parameters)
        tilts = slopes[:, None] + np.array(self.family.nodes)[:, None] * loadings
        tilted = tilts[:, :, None] * np.array(self.family.level_scores)[:, None]
        highest = (tilted - log_sum_exp(intercepts + tilted, axis=2)).max(axis=(0, 1))
        intercepts = np.where(intercepts > _ABSENT / 2, intercepts, np.log(_NEVER / 10) - highest)
        shared = np.vstack([intercepts[0], loadings * self._step])[: self.shapes.dispersions[0]]
        return Free(slopes * self._step, shared, NOTHING)

    def decode(self, free: Free) -> tuple[OrderedLevels[Any], Logits]:
        xp, n_levels = namespace(free.locations), len(self.family.levels)
        slopes, shared = (clipped(one, -_FURTHEST, _FURTHEST) for one in free[:2])
        has_factor = len(self.family.nodes) > 1
        loadings = shared[n_levels:, :] if has_factor else xp.zeros_like(shared[:1, :])
        return self.family, Logits(
            shared[None, None, None, :n_levels, :],
            slopes[None, None, ...] / self._step,
            loadings[None, None, ...] / self._step,
        )

    def restore(self, free: Free) -> tuple[OrderedLevels[Any], Logits]:
        """A level that is still below `_NEVER` has not occurred, and is no parameter."""
        family, found = self.decode(free)
        never = family.logs_at_nodes(found).max(axis=(2, 3))[:, :, None] < np.log(_NEVER)
        return family, found._replace(intercepts=np.where(never, _ABSENT, found.intercepts))
