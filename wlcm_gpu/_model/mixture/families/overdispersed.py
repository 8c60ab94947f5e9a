"""What the families of overdispersed counts share: totals, histograms and Newton's step."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.block import Block
from ...._core.place import Place, namespace
from ...._core.results import Greatest, Result
from ...._core.rows import Rows
from ...._kernels.arithmetic import clipped, keep_where
from ...._kernels.cells import Support
from ...._kernels.gamma import Slopes
from ...._kernels.histogram import Slots
from ...._kernels.operand import Cells, Entries, columns_of, widen
from .answers import Answers
from .base import Family
from .coordinates import Coordinates, Free, bounded_exp
from .records import EDGE, Batch, ItemStatistics
from .totals import (
    Totals,
    blended,
    draw_totals,
    log_prob_of_totals,
    of_whole_rows,
    scaled_to_own_total,
    setting_like,
)

P = TypeVar("P")  # parameters
T = TypeVar("T")  # sufficient statistics
F = TypeVar("F", bound="Overdispersed[Any, Any]")

LARGEST_COUNT = 2.0**53  # beyond it, floats are not all the whole numbers
FEW_COUNTS = 10  # items: these families do not suit fewer
_HALVINGS = 6  # of a step that lowers the likelihood, before it is given up
_SURE = 1e-3  # so short a step in a logarithm is Newton's own, and only rounding can show a loss


@dataclass(frozen=True)
class Overdispersed(Family[P, T]):
    """Counts given their row's total, and the totals as the multinomial has them.

    The `highs` lay out the statistics, and are no part of the model: other rows may raise them.
    """

    usual: tuple[float, ...] = ()  # each item's mean
    total_moments: tuple[float, ...] = dataclasses.field(default=(), compare=False)
    took_gaps: bool = dataclasses.field(default=False, compare=False)  # in those totals
    highs: tuple[float, ...] = dataclasses.field(default=(), compare=False)  # of each item
    takes_gaps: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = True
    is_given_totals: ClassVar[bool] = True
    is_screened: ClassVar[bool] = True

    @property
    def support(self) -> Support:
        return Support("whole numbers from 0", low=0, high=LARGEST_COUNT, whole=True)

    @functools.cached_property
    def slots(self) -> Slots:
        """Of the items' histograms."""
        return Slots(np.array(self.highs or np.ones(len(self.usual))))

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @abstractmethod
    def for_rows(self, rows: Rows, items: Host | None = None) -> Self: ...

    def with_layout(self, **layout: Any) -> Self:
        """Itself, with all that it has cached, unless these settings are new."""
        is_same = all(getattr(self, name) == value for name, value in layout.items())
        return self if is_same else dataclasses.replace(self, **layout)

    def with_totals_of(self, answers: Answers) -> Self:
        moments = Totals.of(answers).moments
        return dataclasses.replace(self, total_moments=moments, took_gaps=not answers.are_complete)

    @property
    def lacks_totals(self) -> bool:
        return not len(self.total_moments)

    def taking(self, parameters: P, batch: Batch) -> tuple[Self, P]:
        """The totals' moments move towards the batch's. The usual counts are units, and stay."""
        answers = batch.answers
        family = dataclasses.replace(
            self.for_rows(answers.rows, answers.items),
            total_moments=blended(self.total_moments, Totals.of(answers).moments, batch.step),
            took_gaps=self.took_gaps or not answers.are_complete,
        )
        return family, parameters

    def constant(self, answers: Answers) -> float:
        return Totals.of(answers).log_likelihood()

    def log_prob_of_totals(self, x: Cells) -> Array | float:
        """(B, 1, 1, n)."""
        if self.lacks_totals:
            return 0.0
        return log_prob_of_totals(x, self.total_moments, setting_like(x, self.took_gaps) > 0.5)

    def own_terms(self, parameters: P, x: Cells, posterior: Array) -> tuple[Array, Array]:
        _, offsets = super().own_terms(parameters, x, posterior)
        return scaled_to_own_total(x, self.expected(parameters)[:, 0], posterior), offsets

    def draw_totals(self, rng: np.random.Generator, n: int) -> Host:
        """Of n subjects who answer every item."""
        moments = of_whole_rows(self.total_moments, self.usual if self.took_gaps else ())
        return draw_totals(rng, moments, n)

    def mean_size(self, place: Place) -> Array:
        """The mean of those totals over the usual total, from which batches may have moved it."""
        xp = place.xp
        size = place.put(self.total_moments)[0] / xp.sum(place.put(self.usual))
        return xp.where(place.put(self.took_gaps) > 0.5, xp.ones_like(size), size)

    def count_answered(self, pooled: ItemStatistics[T]) -> int:
        """The items that anybody answered."""
        return int(np.count_nonzero(np.broadcast_to(pooled.answers.ravel(), len(self.usual))))


def usual_counts(answers: Answers) -> tuple[float, ...]:
    """Each item's mean, off the edge."""
    return tuple(np.maximum(answers.means, EDGE).tolist())


class LargestCounts(Result):
    """The largest counts of all rows, whatever their weights."""

    of_items: Greatest  # (J,)
    total: Greatest  # (1,)


def largest_counts(block: Block) -> LargestCounts:
    """Of one block."""
    xp, x = block.xp, widen(block)
    if isinstance(x, Entries):
        of_items = block.place.backend.greatest_by_item(x.csr)
    else:
        of_items = xp.max(x.values, axis=(0, 1))
    return LargestCounts(of_items, xp.max(xp.reshape(x.row_sums(), (-1,)), keepdims=True))


def raised_highs(highs: tuple[float, ...], found: Host) -> tuple[float, ...]:
    """The greater of each, as whole numbers. A row without weight may hold anything."""
    found = np.clip(np.ceil(np.nan_to_num(found)), 1, LARGEST_COUNT)
    return tuple(np.maximum(highs or 1, found).tolist())


def without_weights(rows: Rows, items: Host | None) -> Rows:
    """The answers that a layout must hold: a row without weight still gets a label."""
    return columns_of(rows.weighted(None), items)


def totals_of(x: Cells) -> Array:
    """(B, n). Those of rows without weight are kept within the support too."""
    totals = x.keeping("totals", x.row_sums)
    return clipped(keep_where(totals > 0, totals), 0, LARGEST_COUNT)


def newton_step(
    objective: Callable[[Host], Host], here: Host, slopes: Slopes, low: Host, high: Host
) -> Host:
    """Steps from `low` to `high` in some logarithms, none of which lowers its own objective.

    The objective is a function of the steps. At 0 it has the values `here`, and these slopes. A
    step is at most 1 long, which also serves where the objective is not concave.
    """
    first, second = slopes
    steps = np.clip(first / np.maximum(np.maximum(-second, np.abs(first)), 1e-300), low, high)
    for _ in range(_HALVINGS):
        is_unsure = np.abs(steps) > _SURE
        if not is_unsure.any() or not (falls := is_unsure & (objective(steps) < here)).any():
            return steps
        steps = np.where(falls, steps / 2, steps)
    return np.where(falls, 0, steps)


class CountCoordinates(Coordinates[F, P]):
    """The constants begin with the totals' two moments, `took_gaps` and the `usual` counts.

    The dispersions begin with the logarithms of factors on those moments, as the multinomial's do.
    """

    @property
    def outline(self) -> F:
        return type(self.family)()

    @property
    def n_constants(self) -> int:
        """Of those."""
        return 3 + self.n_items

    def constants(self) -> Host:
        """Their values."""
        family = self.family
        return np.concatenate([family.total_moments, [family.took_gaps], family.usual])

    def settings(self, free: Free) -> dict[str, Any]:
        """The family's, as arrays."""
        constants = free.constants
        return {
            "total_moments": constants[:2] * bounded_exp(free.dispersions[:2]),
            "took_gaps": constants[2],
            "usual": clipped(constants[3 : self.n_constants], EDGE),
        }

    def restore(self, free: Free) -> tuple[F, P]:
        family, parameters = self.decode(free)
        plain = {name: np.asarray(value).tolist() for name, value in vars(family).items()}
        return family.from_settings(plain | {"took_gaps": plain["took_gaps"] > 0.5}), parameters


def within_halves(values: Host, step: Host) -> Host:
    """Positive values after a step, which at most halves or doubles them."""
    return np.clip(values + step, values / 2, values * 2)


def flat(values: Array) -> Array:
    """(B, S, K, m) as (B, S x K, m), which an operand's products take."""
    return namespace(values).reshape(values, (values.shape[0], -1, values.shape[3]))


def like(values: Array, by_class: Array) -> Array:
    """(B, S x K, m) with the leading axes of an array (B, S, K, ...)."""
    return namespace(values).reshape(values, (*by_class.shape[:3], values.shape[2]))
