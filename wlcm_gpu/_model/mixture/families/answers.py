"""What values the answers take, which decides the families that they allow."""

import functools
import math

import numpy as np

from ...._core.arrays import Host
from ...._core.checks import compute_dtype
from ...._core.errors import InputError
from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._kernels import cells, classes, mixture
from ...._kernels.features import Indicator, Square
from ...._kernels.operand import CellFunction
from ...._solvers.compacting import compacted
from ...._solvers.conditioning import check_cells

FEW_LEVELS = 20  # whole numbers within a smaller range may be ratings or codes, and are counted
# Of a categorical item, and of all together: each level costs as much as a family of one feature.
MOST_LEVELS, _MOST_LEVELS_IN_ALL = 64, 1024
_FAR = 1e4  # times an item's range: beyond this from 0, its variance needs it centred


def in_em_precision(rows: Rows) -> Rows:
    """The rows as a mixture's results see them: in float64, if their device has it.

    EM stops by gains in the log-likelihood that are far below float32's rounding of that sum.
    """
    return rows.widened()


def takes_float32_steps(rows: Rows) -> bool:
    """Whether EM on these rows, in its own precision, may begin with steps in float32."""
    was_widened = compute_dtype(rows.storage.dtype) == "float32" and rows.frame.dtype == "float64"
    is_large = rows.n_stored >= tuned().em.float32_from
    return was_widened and is_large and "float32 steps" in rows.shortcuts.allowed


def check_level_count(count: int) -> None:
    """Of all categorical items together."""
    if count > _MOST_LEVELS_IN_ALL:
        raise InputError(
            f"The categorical items have {count:,} different codes among them, and may have "
            f"{_MOST_LEVELS_IN_ALL:,}. Number each item's own levels from 0."
        )


class Answers:
    """The answers with weight to some items. Each question costs a pass at most once."""

    def __init__(
        self, rows: Rows, items: Host | None = None, of_all: "Answers | None" = None
    ) -> None:
        self.rows = rows
        self.items = np.arange(rows.n_items) if items is None else items
        self._parent = of_all
        if of_all is None:
            self._extremes = rows.scan(cells.extremes)
        found, every = self._of_all._extremes, (rows.n_items,)
        self.lows: Host = -np.broadcast_to(found.minus_low, every)[self.items]
        self.highs: Host = np.broadcast_to(found.high, every)[self.items]
        self.wholes: Host = np.broadcast_to(found.fraction, every)[self.items] <= 0
        self.low, self.high = float(self.lows.min()), float(self.highs.max())
        self.whole = bool(self.wholes.all())
        if of_all is None and not math.isfinite(self.high - self.low):
            check_cells(rows)

    @property
    def _of_all(self) -> "Answers":
        """A stored reference to itself would hold the rows until garbage is collected."""
        return self._parent or self

    @staticmethod
    def for_many_passes(rows: Rows) -> "Answers":
        """In EM's precision, and from a sparse copy if that pays and loses nothing."""
        wide = in_em_precision(rows)
        answers = Answers(compacted(wide))
        if answers.rows is not wide and answers.are_far.any():
            rows.shortcuts.withdraw("sparse copy")
            return Answers(wide)
        return answers

    def to(self, items: Host) -> "Answers":
        """The answers to some of these items."""
        return Answers(self.rows, self.items[items], self._of_all)

    @property
    def mask(self) -> Host | None:
        """(1, 1, J): 1 for these items and 0 for the others, if there are others."""
        if len(self.items) == self.rows.n_items:
            return None
        return np.isin(np.arange(self.rows.n_items), self.items)[None, None].astype(float)

    @property
    def vary(self) -> Host:
        """For each item: whether it has at least two different answers."""
        return self.lows < self.highs

    @property
    def are_few_whole_numbers(self) -> bool:
        """Whether they may be ratings or codes."""
        return self.whole and 0 <= self.high - self.low < FEW_LEVELS

    @property
    def are_far(self) -> Host:
        """For each item: whether its answers vary, but by very little beside their size."""
        spans = self.highs - self.lows
        return (spans > 0) & (np.abs(self.lows) > _FAR * spans)

    @functools.cached_property
    def _sums(self) -> classes.ClassSums:
        return self.rows.scan(classes.item_sums)

    @property
    def n_subjects(self) -> float:
        """The weight of all rows."""
        return float(self._of_all._sums.sizes.sum())

    @property
    def weights(self) -> Host:
        """Of each item's answers."""
        return np.broadcast_to(self._of_all._sums.answers[0, 0], self.rows.n_items)[self.items]

    @property
    def means(self) -> Host:
        """Of each item's answers; 0 without any."""
        totals, weights = self._of_all._sums.totals[0, 0, self.items], self.weights
        return np.where(weights > 0, np.clip(totals / weights, self.lows, self.highs), 0)

    @functools.cached_property
    def _squares(self) -> Host:
        peak = np.full((1, 1, 1), max(-self.low, self.high))
        scale = np.ldexp(1.0, -np.frexp(peak)[1])
        sums = self.rows.in_units(scale, None).scan(mixture.sums_by_class, (Square(),), None, 1)
        return sums.totals[0, 0, 0, 0] / scale.item() ** 2

    @property
    def deviations(self) -> Host:
        """Each item's standard deviation, to the few digits that say what kind of item it is."""
        squares = self._of_all._squares[self.items] / np.maximum(self.weights, 1e-300)
        return np.sqrt(np.maximum(squares - self.means**2, 0))

    @property
    def answered_share(self) -> float:
        """Of all cells with weight."""
        return float(self.weights.mean()) / max(self.n_subjects, 1e-300)

    @property
    def are_scarce(self) -> bool:
        """Whether so few are answered that rows with their gaps filled are nearly all alike."""
        return self.rows.frame.gaps and self.answered_share < tuned().ratings.scarce

    @property
    def are_complete(self) -> bool:
        """Whether every subject with weight gave them."""
        if not self.rows.frame.gaps:
            return True
        return bool((self.weights >= self.n_subjects * (1 - 64 * self.rows.frame.eps)).all())

    @functools.cached_property
    def _counts(self) -> Host:
        """The weight of each whole number from `low` to `high`."""
        levels = np.arange(self.low, self.high + 1)
        features = tuple(Indicator(level) for level in levels.tolist() if level) or (Indicator(1),)
        sums = self.rows.scan(mixture.sums_by_class, features, None, 1, planes=len(features))
        counts = np.zeros(len(levels))
        counts[levels != 0] = sums.totals[0, 0, 0][: np.count_nonzero(levels), self.items].sum(
            axis=1
        )
        # Gaps and absent entries also look like 0, so that has what is left.
        answers = np.broadcast_to(sums.answers.ravel(), self.rows.n_items)[self.items].sum()
        counts[levels == 0] = answers - counts.sum()
        return counts

    @functools.cached_property
    def levels(self) -> tuple[float, ...]:
        """The distinct answers, in rising order."""
        if self.are_few_whole_numbers:
            is_zero = np.arange(self.low, self.high + 1) == 0  # whose count is a difference
            present = self._counts > is_zero * 4 * self.rows.frame.eps * self._counts.sum()
            present[[0, -1]] = True
            return tuple((self.low + np.flatnonzero(present)).tolist())
        found = self._rising_levels
        levels = np.unique(found[np.isfinite(found)])
        if len(found) > MOST_LEVELS:
            raise InputError(
                f"The answers to item {self.items[np.isfinite(found[-1]).argmax()]} take more than "
                f"{MOST_LEVELS} values, too many for a categorical item or an ordinal one. Bin "
                "them, or choose another family."
            )
        check_level_count(len(levels))
        return tuple(levels.tolist()) or (self.low,)

    @functools.cached_property
    def _rising_levels(self) -> Host:
        """Each item's least level, its next, and so on, up to one more than it may have."""
        found = [self.lows]
        while (found[-1] < self.highs).any() and len(found) <= MOST_LEVELS:
            found.append(self._least_above(found[-1]))
        return np.array(found)

    @property
    def level_counts(self) -> Host:
        """Each item's number of distinct answers, up to one more than `MOST_LEVELS`."""
        return np.isfinite(self._rising_levels).sum(axis=0)

    @functools.cached_property
    def have_three_levels(self) -> Host:
        """For each item: whether any answer lies between its least and its greatest."""
        return self._least_above(self.lows) < self.highs

    @property
    def level_shares(self) -> Host:
        """The share of the answers at each of a few whole numbers, from `low` to `high`."""
        counts = np.maximum(self._counts, 0)
        return counts / counts.sum()

    def _least_above(self, floors: Host) -> Host:
        """Each item's least answer above its floor, or infinity."""
        of_all = np.full((1, 1, self.rows.n_items), np.inf)
        of_all[..., self.items] = floors
        return -self.rows.scan(cells.minus_least_above, of_all).value[self.items]

    def include_zero(self) -> bool:
        """Whether any answer is 0."""
        below_zero = np.full(len(self.items), -float(np.finfo(np.float32).tiny))
        return bool((self._least_above(below_zero) == 0).any())

    def sum_of(self, function: CellFunction) -> float:
        """The weighted sum of a function of each answer."""
        if not self.are_few_whole_numbers:
            return float(self.rows.scan(mixture.cell_sums, function, self.mask).total.sum())
        return float(self._counts @ np.asarray(function(np.arange(self.low, self.high + 1))))
