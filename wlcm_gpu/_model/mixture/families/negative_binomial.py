"""Counts that vary more than Poisson's, each item in its own measure: genes, or species."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.block import Block
from ...._core.place import HOST, Place, namespace
from ...._core.rows import Rows
from ...._kernels import cells
from ...._kernels.arithmetic import clipped, keep_where, row_weights
from ...._kernels.gamma import Slopes
from ...._kernels.histogram import Slots, log_multichoose_by_cell
from ...._kernels.operand import Cells, Entries, columns_of, widen
from ...._kernels.results import PerRow, Total
from .answers import Answers
from .base import AnyFamily
from .coordinates import Free, bounded_exp, log_beyond_edge, raised
from .overdispersed import (
    CountCoordinates,
    Overdispersed,
    flat,
    largest_counts,
    like,
    newton_step,
    raised_highs,
    totals_of,
    usual_counts,
    within_halves,
    without_weights,
)
from .records import EDGE, Choices, ItemStatistics
from .totals import setting_like

# The step between the logarithms of the sizes. Rounding to a tenth adds a thousandth to 1 / θ. A
# total t is itself uncertain by 1 / √t, so small totals are rounded to twice that.
_FINEST_STEP, _STEP_IN_ERRORS, _COARSEST_STEP = 0.1, 2.0, 0.5
_LEAST_SHAPE, _MOST_SHAPE = 1e-8, 1e8  # at which the counts are Poisson's
_FIRST_SHAPES = 1e-3, 1e3  # the range in which moments can be trusted
_FIRST_ROUNDS = 2  # of both updates, in a start


class MeansAndShapes(NamedTuple):
    """The parameters: on the host, or for `log_prob` in the rows' library."""

    means: Any  # (B, S, K, J): μ, at the size 1
    shapes: Any  # (B, S, 1, J): θ


class SumsBySize(NamedTuple):
    """Each class's sums over the rows of each of G sizes."""

    counts: Any  # (B, S, K, G, J)
    answers: Any  # (B, S, K, G, J or 1): their weight


Sums: TypeAlias = ItemStatistics[SumsBySize]


class _Group(NamedTuple):
    """A block's rows of one size."""

    size_bin: int
    cells: Cells  # on the host only theirs, and on a device those of all rows
    rows: Any  # their indices on the host, and on a device a mask (B, 1, n)


@dataclass(frozen=True)
class NegativeBinomial(Overdispersed[MeansAndShapes, SumsBySize], name="negative_binomial"):
    """xᵢⱼ has the mean m = sᵢ μⱼₖ and the variance m + m² / θⱼ.

    A row's size s is its total over the `usual` counts' total, both on the items that it answered.
    Its logarithm is rounded to a whole number of steps, the row's bin, so that the rows of a
    bin share one product. Any bin can be scored. A row of zeros has the size 0.

    The totals get the multinomial's distribution besides. So the counts pay for their total twice,
    and BIC errs against this family. The choice of a family makes up for that.
    """

    step: float = _FINEST_STEP
    bins: tuple[int, ...] = dataclasses.field(default=(0,), compare=False)  # of the statistics
    parameters_type: ClassVar[Any] = MeansAndShapes

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        usual = usual_counts(answers)
        step = np.clip(_STEP_IN_ERRORS / math.sqrt(sum(usual)), _FINEST_STEP, _COARSEST_STEP)
        return cls(usual, step=float(step))

    def for_rows(self, rows: Rows, items: Host | None = None) -> Self:
        rows = without_weights(rows, items)
        of_rows = rows.scan(_bins_of_block, np.array([[self.usual]]), self.step).rows
        ends = of_rows.scan(cells.column_range)
        between = np.arange(-ends.minus_low.item(), ends.high.item() + 1)
        taken = between[of_rows.scan(_count_bins, between, width=len(between)).total > 0]
        return self.with_layout(
            highs=raised_highs(self.highs, rows.scan(largest_counts).of_items),
            bins=tuple(sorted({*self.bins, *map(int, taken)})),
        )

    @property
    def sums_per_item(self) -> int:
        return len(self.bins)

    # On a block of rows

    def log_prob(self, parameters: MeansAndShapes, x: Cells) -> Array:
        by_products = x.place is HOST or isinstance(x, Entries)
        scores = self.scores(parameters, x) if by_products else self._scores_by_cell(parameters, x)
        ways = log_multichoose_by_cell(x, flat(parameters.shapes))
        return scores + like(ways, parameters.shapes) + self.log_prob_of_totals(x)

    def scores(self, parameters: MeansAndShapes, x: Cells) -> Array:
        """Σ x log (m / (θ + m)) - θ log (1 + m / θ). The rest is the `omitted_term`."""
        xp, (means, shapes) = x.place.xp, parameters
        odds = means / shapes
        log_odds = xp.log(odds)
        shape = *flat(means).shape[:2], x.shape[1]
        scores = xp.zeros(shape, dtype=x.dtype, device=x.place.device)
        for size_bin, own, rows in self._groups(x):
            logs = xp.log1p(odds * math.exp(size_bin * self.step))
            found = own.times(flat(log_odds + size_bin * self.step - logs))
            found = found - own.over_answered(flat(shapes * logs))
            if _is_grouped(x):
                scores[..., rows] = found
            else:
                scores = xp.where(rows, found, scores)
        return like(scores, means)

    def _scores_by_cell(self, parameters: MeansAndShapes, x: Cells) -> Array:
        """The same for dense rows. It reads no setting, and Torch can differentiate it."""
        xp, (means, shapes), step = x.place.xp, parameters, setting_like(x, self.step)
        bins = _bins(x, setting_like(x, self.usual)[None, None, :], step)
        odds = xp.exp(bins * step)[:, None, None, :, None] * (means / shapes)[..., None, :]
        logs = xp.log1p(odds)
        terms = x.values[:, None, None, ...] * (xp.log(odds) - logs) - shapes[..., None, :] * logs
        is_answered = x.where_answered(xp.ones_like(x.values))[:, None, None, ...]
        return keep_where(totals_of(x)[:, None, None, :] > 0, xp.sum(terms * is_answered, axis=-1))

    def statistics(self, current: MeansAndShapes | None, x: Cells, weights: Array) -> SumsBySize:
        xp, factors = x.place.xp, flat(weights)
        leading, width = (*factors.shape[:2], len(self.bins)), x.shape[2] if x.has_gaps else 1
        counts, answers = (
            xp.zeros((*leading, length), dtype=x.dtype, device=x.place.device)
            for length in (x.shape[2], width)
        )
        for size_bin, own, rows in self._groups(x):
            if size_bin in self.bins:  # as all are, but that of the made-up row
                members = factors[..., rows] if _is_grouped(x) else keep_where(rows, factors)
                at = self.bins.index(size_bin)
                counts[:, :, at, :] = own.summed(members)
                answers[:, :, at, :] = own.answers(members, xp.sum(members, axis=-1))
        shape = *weights.shape[:3], len(self.bins), -1
        return SumsBySize(xp.reshape(counts, shape), xp.reshape(answers, shape))

    def _groups(self, x: Cells) -> list[_Group]:
        """Rows of zeros are in none."""

        def groups() -> Iterator[_Group]:
            bins: Any = _bins(x, setting_like(x, self.usual)[None, None, :], self.step)
            has_counts = totals_of(x) > 0
            if not _is_grouped(x):
                for size_bin in self.bins:
                    yield _Group(size_bin, x, ((bins == size_bin) & has_counts)[:, None, :])
                return
            for size_bin in np.unique(bins[has_counts]):
                rows = np.flatnonzero((bins == size_bin) & has_counts)
                yield _Group(int(size_bin), x.rows_on_host(rows), rows)

        return x.keeping("sizes", lambda: list(groups())) if _is_grouped(x) else list(groups())

    # On the host

    def overall_statistics(self, rows: Rows) -> Host:
        """The items' histograms (B, 1, 1, M)."""
        return rows.scan(_histograms, self.slots).total[:, None]

    def overall_statistics_of(self, rows: Rows, items: Host) -> Host:
        return self.overall_statistics(columns_of(rows, items))

    def omitted_term(self, parameters: MeansAndShapes, statistics: Sums) -> Host:
        """Σ log Γ(θ + x) / (Γ(θ) x!)."""
        return np.vecdot(statistics.overall, self.slots.terms(parameters.shapes))[..., 0]

    @property
    def _sizes(self) -> Host:
        """(G,)."""
        return np.exp(np.array(self.bins) * self.step)

    def m_step(
        self, statistics: Sums, current: MeansAndShapes | None, pseudo_counts: Host | float
    ) -> MeansAndShapes:
        """A step for the means, and then one for the shapes."""
        counts, answers = statistics.sums
        totals, exposures = counts.sum(axis=3), self._sizes @ answers
        overall = totals.sum(2, keepdims=True) / np.maximum(exposures.sum(2, keepdims=True), 1e-300)
        added = pseudo_counts + 1e-200  # a trace stands in where a class has no answer
        parameters = current
        if parameters is None:
            means = np.maximum((totals + added * overall) / (exposures + added), EDGE)
            parameters = MeansAndShapes(means, self._shapes_by_moments(statistics, means))
        for _ in range(_FIRST_ROUNDS if current is None else 1):
            means = self._next_means(statistics.sums, parameters, added, overall)
            shapes = self._next_shapes(statistics, means, parameters.shapes)
            parameters = MeansAndShapes(means, shapes)
        return parameters

    def _shapes_by_moments(self, statistics: Sums, means: Host) -> Host:
        """From E x (x - 1) = m² (1 + 1 / θ)."""
        squares = (self._sizes**2 @ statistics.sums.answers * means**2).sum(axis=2, keepdims=True)
        excess = self.slots.sums_of_pairs(statistics.overall) / np.maximum(squares, 1e-300) - 1
        least, most = _FIRST_SHAPES
        return 1 / np.where(excess > -1, np.clip(excess, 1 / most, 1 / least), 1)

    def _next_means(
        self, sums: SumsBySize, current: MeansAndShapes, added: Host | float, overall: Host
    ) -> Host:
        """Σ w x / Σ w s, with w = 1 / (1 + m / θ). The added answers have the size 1.

        That is Fisher's scoring. It cannot lose, as the logarithms of Σ w x and of Σ w m each
        change more slowly than log μ does.
        """
        odds, sizes = current.means / current.shapes, self._sizes
        weights = odds[..., None, :] * sizes[:, None]
        weights += 1
        np.reciprocal(weights, out=weights)
        added = added / (1 + odds)
        totals = _over_sizes(weights, sums.counts) + added * overall
        exposures = _over_sizes(weights, sums.answers * sizes[:, None]) + added
        return np.maximum(totals / exposures, EDGE)

    def _next_shapes(self, statistics: Sums, means: Host, shapes: Host) -> Host:
        """By Newton's step in log θ.

        With X and n for a class's counts and answers at one size, an item's terms in θ are
        Σ log Γ(θ + x) / Γ(θ) - Σ X log θ - Σ (X + n θ) log (1 + m / θ).
        """
        (counts, answers), histograms, slots = statistics.sums, statistics.overall, self.slots
        sizes, totals = self._sizes[:, None], counts.sum(axis=(2, 3))[:, :, None]

        def over_all(values: Host, weights: Host) -> Host:
            return _over_sizes(values, weights).sum(axis=2, keepdims=True)

        def objective(shapes: Host, of_counts: Host, of_answers: Host) -> Host:
            ways = slots.by_item(histograms * slots.terms(shapes))
            return ways - totals * np.log(shapes) - of_counts - shapes * of_answers

        def after(steps: Host) -> Host:
            moved = shapes * np.exp(steps)
            logs = (means / moved)[..., None, :] * sizes
            np.log1p(logs, out=logs)
            return objective(moved, over_all(logs, counts), over_all(logs, answers))

        odds = (means / shapes)[..., None, :] * sizes
        work = np.log1p(odds)
        count_logs, answer_logs = over_all(work, counts), over_all(work, answers)
        shares = np.divide(odds, np.add(odds, 1, out=work), out=odds)  # m / (θ + m)
        count_shares, answer_shares = over_all(shares, counts), over_all(shares, answers)
        squares = np.square(shares, out=shares)
        count_squares, answer_squares = over_all(squares, counts), over_all(squares, answers)

        ways = slots.slopes(histograms, shapes)
        first = shapes * (ways.first + answer_shares - answer_logs) - totals + count_shares
        second = first + shapes * (shapes * ways.second + answer_squares)
        second += totals - 2 * count_shares + count_squares
        steps = newton_step(
            after,
            objective(shapes, count_logs, answer_logs),
            Slopes(np.where(totals > 0, first, 0), second),  # zeros alone say nothing of θ
            np.minimum(np.log(_LEAST_SHAPE / shapes), 0),
            np.maximum(np.log(_MOST_SHAPE / shapes), 0),
        )
        return shapes * np.exp(steps)

    def paid_twice(self, parameters: MeansAndShapes, statistics: Sums, sizes: Host) -> float:
        """-Σ log p(t | size, class), where t is taken as normal and at its mean: ½ log (2π Var t).

        With gaps, each row counts as giving its class's mean number of answers.
        """
        means = parameters.means[..., None, :] * self._sizes[:, None]
        answers = np.broadcast_to(statistics.sums.answers, means.shape)
        of_classes = np.broadcast_to(statistics.answers, parameters.means.shape).sum(axis=3)
        rows = answers.sum(axis=4) * (sizes / np.maximum(of_classes, 1e-300))[..., None]
        variances = np.vecdot(answers, means + means**2 / parameters.shapes[..., None, :])
        variances /= np.maximum(rows, 1e-300)
        return float(np.sum(rows * np.log(np.maximum(2 * math.pi * variances, 1))) / 2)

    def extrapolate(self, parameters: MeansAndShapes, step: MeansAndShapes) -> MeansAndShapes:
        """Only the means move. Newton's steps need no help."""
        return parameters._replace(means=within_halves(parameters.means, step.means))

    def expected(self, parameters: MeansAndShapes) -> Host:
        return parameters.means

    def free_parameters(self, pooled: Sums, k: int) -> dict[str, int]:
        n_items = self.count_answered(pooled)
        return {"means": k * n_items, "shapes": n_items, "totals": 2}

    def statistics_of(
        self, parameters: MeansAndShapes, answers: Host, sizes: Host
    ) -> tuple[SumsBySize, Host]:
        """Rows of the size 1. Their histograms are those that the model expects."""
        means, shapes = parameters
        by_size = answers[..., None, :] * (np.array(self.bins) == 0)[:, None]
        slopes = (answers * np.log1p(means / shapes)).sum(axis=2, keepdims=True)
        tails = ((answers * tail).sum(axis=2, keepdims=True) for tail in _tails(parameters))
        histograms = self.slots.standing_for(tails, shapes, slopes)
        return SumsBySize(by_size * means[..., None, :], by_size), histograms

    def coordinates(self, k: int, n_items: int) -> "_LogMeansAndShapes":
        return _LogMeansAndShapes(self, k, n_items)

    def check_parameters(self, parameters: MeansAndShapes) -> None:
        means, shapes = parameters
        if means.shape[3:] != (len(self.usual),) or shapes.shape[2:] != (1, len(self.usual)):
            raise ValueError("its rule's parts disagree on the number of items")
        if not ((means > 0).all() and (shapes > 0).all() and self.step > 0):
            raise ValueError("its means or its dispersions are damaged")

    def draw(
        self,
        rng: np.random.Generator,
        parameters: MeansAndShapes,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        """A subject who gave answers keeps their size."""
        usual, shapes = np.array(self.usual), parameters.shapes[0, 0]
        if answers is None:
            sizes = self.draw_totals(rng, len(labels)) / usual.sum()
        else:
            sizes = np.nansum(answers, axis=1) / np.maximum(~np.isnan(answers) @ usual, EDGE)
        means = sizes[:, None] * parameters.means[0, 0, labels]
        return rng.poisson(rng.gamma(shapes, means / shapes))

    def drawn_means(self, parameters: MeansAndShapes) -> Any:
        return parameters.means * self.mean_size(Place.of(parameters.means))


class _LogMeansAndShapes(CountCoordinates[NegativeBinomial, MeansAndShapes]):
    """The last constant is the step between the sizes."""

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (2 + self.n_items,), (self.n_constants + 1,))

    def encode(self, parameters: MeansAndShapes, least: float) -> Free:
        return Free(
            locations=log_beyond_edge(raised(parameters.means[0, 0], least)),
            dispersions=np.concatenate([np.zeros(2), np.log(parameters.shapes.ravel())]),
            constants=np.append(self.constants(), self.family.step),
        )

    def decode(self, free: Free) -> tuple[NegativeBinomial, MeansAndShapes]:
        means, shapes = EDGE + bounded_exp(free.locations), bounded_exp(free.dispersions[2:])
        family = NegativeBinomial(**self.settings(free), step=free.constants[-1])
        return family, MeansAndShapes(means[None, None], shapes[None, None, None])


def _is_grouped(x: Cells) -> bool:
    """Whether a bin's rows are taken out. A device would have to wait for their number."""
    return x.place is HOST and x.shape[0] == 1


def _bins(x: Cells, usual: Array, step: Any) -> Array:
    """(B, n), given the usual counts (1, 1, J). A row of zeros gets 0."""
    xp, totals = namespace(usual), totals_of(x)
    sizes = totals / clipped(x.over_answered(usual)[:, 0, :], EDGE)
    return xp.round(xp.log(xp.where(totals > 0, sizes, xp.ones_like(sizes))) / step)


def _bins_of_block(block: Block, usual: Array, step: float) -> PerRow:
    return PerRow(_bins(widen(block), usual, step)[..., None])


def _count_bins(block: Block, bins: Array) -> Total:
    """From a block of bins (B, n, 1): how many rows have each of these."""
    return Total(block.xp.sum(block.real(block.array == bins), axis=(0, 1)))


def _histograms(block: Block, slots: Slots) -> Total:
    return Total(slots.summed(widen(block), row_weights(block)[:, None, :]))


def _tails(parameters: MeansAndShapes) -> Iterator[Host]:
    """(B, S, K, J): the probabilities of 1 or more at the size 1, of 2 or more, and so on."""
    means, shapes = parameters
    log_of_zero = -shapes * np.log1p(means / shapes)
    probability, tail = np.exp(log_of_zero), -np.expm1(log_of_zero)
    for count in itertools.count(1):
        yield tail
        probability = probability * (shapes + count - 1) / count * means / (shapes + means)
        tail = np.maximum(tail - probability, 0)


def _over_sizes(values: Host, weights: Host) -> Host:
    """(B, S, K, J): the sums of values (B, S, K, G, J) under weights (B, S, K, G, J or 1)."""
    if weights.shape[-1] == 1:
        return (weights.mT @ values)[..., 0, :]
    return np.einsum("...gj,...gj->...j", values, weights)
