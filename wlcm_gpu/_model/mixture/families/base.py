"""What a family is: the distribution of a subject's answers within a class.

A new family needs `parameters_type`, `log_prob`, `statistics`, `m_step`, `expected` and
`free_parameters`. One whose log-likelihood is linear in features of each answer needs far less, and
gets the fused kernels: see `LinearFamily`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import InputError
from ...._core.rows import Rows
from ...._kernels import cells
from ...._kernels.cells import Support
from ...._kernels.mixture import Features
from ...._kernels.operand import Cells
from ...._solvers.conditioning import Cell, locate
from ...._solvers.starts import each
from ..component import Component, named, register
from .answers import Answers
from .coordinates import Coordinates
from .records import Batch, Categories, Choices, ItemStatistics, Natural, Refusal

P = TypeVar("P")  # parameters
T = TypeVar("T")  # sufficient statistics

REGISTRY: dict[str, type["Family[Any, Any]"]] = {}

_HELD_BY_CLASS = 4  # values for each row
_IN_FORMAT_1 = {
    "bernoulli",
    "binomial",
    "poisson",
    "normal",
    "exponential",
    "signed",
    "categorical",
}
_IN_FORMAT_2 = {"multinomial", "normal by class"}


class LinearForm(Protocol[P, T]):
    """A family's log-likelihood as one product with F features of all J items."""

    @property
    def features(self) -> Features:
        """The functions of an answer that the log-likelihood is linear in."""

    def used_features(self, n_items: int) -> Host:
        """(F, J): which features of which items it depends on."""

    def natural(self, parameters: P) -> Natural:
        """The natural parameters."""

    def square_weights(self, parameters: P) -> Any:
        """(B, S, 1, J): a weight on each answer's square that all classes share, or None."""

    def shared_term(self, parameters: P, statistics: ItemStatistics[T]) -> Host | float:
        """(B, S): what those weights add to the log-likelihood of all rows."""

    def from_totals(self, totals: Host) -> T:
        """The sufficient statistics, from each class's sums of the features (B, S, K, F, J)."""

    def totals(self, sums: T) -> Host:
        """The sums of the features that the statistics were made from."""

    def feature_means(self, parameters: P) -> Host:
        """(B, S, K, F, J): each class's expected features."""

    def corrected(self, parameters: P, origin: P, goal: P) -> P:
        """The parameters, changed as from `origin` to `goal`, but at most halfway to any edge."""


@dataclass(frozen=True)
class Family(Component[P], Generic[P, T]):
    """A subclass with a name can be fitted, saved and loaded.

    The methods that take `Cells` see one block of rows on its device, and use the array API alone.
    Its answers are `x.values` (B or 1, n, J), in which a gap shows as 0. `x.where_answered(cells)`
    sets the terms of gaps to 0, and `x.over_answered(vectors)` sums over the answered items. Rows
    without weight are there too, and may hold answers outside the support. All other methods work
    on the host, in float64.
    """

    takes_gaps: ClassVar[bool] = False  # whether its methods pass over unanswered cells
    takes_sparse: ClassVar[bool] = False  # if not, each block is made dense for it
    is_density: ClassVar[bool] = False
    is_shrunk: ClassVar[bool] = False  # whether a class estimates items that it never answered
    has_levels: ClassVar[bool] = False  # whether an item can take only a few values
    is_given_totals: ClassVar[bool] = False  # whether a row's total says nothing of its class
    is_offered: ClassVar[bool] = True  # whether a caller can ask for it by its name
    is_screened: ClassVar[bool] = False  # whether "auto" first tries it from another's classes

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__()
        if name:
            register(name, cls, REGISTRY)

    # What every family gives

    @abstractmethod
    def log_prob(self, parameters: P, x: Cells) -> Array:
        """(B, S, K, n): log p(answers | class) for the rows x (B or 1, n, J)."""

    @abstractmethod
    def statistics(self, current: P | None, x: Cells, weights: Array) -> T:
        """The sufficient statistics (B, S, K, ...), for the rows' weights (B, S, K, n) in classes.

        They must add up over rows and over classes, so every array has all K. They may depend on
        the `current` parameters, which a start from labels lacks. To learn their shapes, this is
        also called on one made-up row in NumPy.
        """

    @abstractmethod
    def m_step(
        self, statistics: ItemStatistics[T], current: P | None, pseudo_counts: Host | float
    ) -> P:
        """The likeliest parameters for these statistics, or a step from `current` towards them.

        A step must not lower the likelihood. `current` is None for a start, such as one from labels
        or from two merged classes, and the result need then only be near the maximum.

        `pseudo_counts` (B, S, K or 1, J or 1) is a weight of typical answers to add to each class.
        It is 0 in a fit's last run, and keeps the search's starts off the edges of their range.
        """

    @abstractmethod
    def expected(self, parameters: P) -> Host:
        """Θ' (B, S, K, J): each class's expected answers."""

    @abstractmethod
    def free_parameters(self, pooled: ItemStatistics[T], k: int) -> dict[str, int]:
        """How many of each kind k classes have. An item that nobody answered has none."""

    def penalty(self, parameters: P) -> Host | None:
        """(B, S): what EM takes off the log-likelihood, if the M-step maximises a penalised one."""
        return None

    # Its name and its settings

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> "Family[Any, Any]":
        """The family with the settings that these answers call for."""
        return cls()

    @property
    def called(self) -> str | tuple[str, ...]:
        """As a caller asks for it."""
        return self.name

    @property
    def called_as_one(self) -> str:
        """The same, with "mixed" in the place of a name for each item."""
        return self.called if isinstance(self.called, str) else "mixed"

    @property
    def of_parts(self) -> "list[Family[Any, Any]]":
        """The families that its items have: itself, unless it is a `Mixed`."""
        return [self]

    @property
    def has_screened_part(self) -> bool:
        """Whether the family of any of its items `is_screened`, and so the whole is."""
        return any(part.is_screened for part in self.of_parts)

    @property
    def description(self) -> str:
        """For a reader."""
        return self.name

    @property
    def format_version(self) -> int:
        """The first version of saved models that can hold it."""
        return 1 if self.name in _IN_FORMAT_1 else 2 if self.name in _IN_FORMAT_2 else 3

    # The answers that it takes

    @property
    def support(self) -> Support:
        """The answers that have a likelihood."""
        return Support("any number")

    def supports_of_levels(self, n_items: int) -> list[tuple[Support, Host]]:
        """The supports that are a few levels, each with its items."""
        return [(self.support, np.arange(n_items))] if self.has_levels else []

    def refusal(self, answers: Answers, given: Rows | None = None) -> Refusal | None:
        """About the first answer that has no likelihood, if there is one.

        If the answers are a sparse copy, the rows as they were `given` can say where a zero is.
        """
        if not (self.takes_gaps or answers.are_complete):
            cause = f"The {self.name} family takes no gaps"
            return Refusal(cause, "Fill them, or choose another family")
        rows, support = given or answers.rows, self.support
        in_range = support.low <= answers.low and answers.high <= support.high
        known = not support.levels or (
            answers.are_few_whole_numbers and set(answers.levels) <= set(support.levels)
        )
        if in_range and known and (answers.whole or not support.whole):
            return None
        cell = locate(rows.scan(cells.first_outside, support, answers.mask), rows.n_problems)
        takes_zero = support.low <= 0 and (not support.levels or 0 in support.levels)
        if not cell and rows.absent_is_zero and not takes_zero and answers.include_zero():
            cell = Cell("an absent entry", 0)
        if not cell:
            return None
        return Refusal(
            f"The {self.name} family takes {support.words}, but the responses hold "
            f"{cell.value:g} at {cell.where}",
            "Correct it, or choose another family",
        )

    def check_support(self, answers: Answers, given: Rows | None = None) -> None:
        """Raise the `refusal`, if there is one."""
        if refusal := self.refusal(answers, given):
            raise refusal.error()

    def view_of(self, rows: Rows) -> Rows:
        """The rows as the E-step must see them. A part of a `Mixed` is not asked."""
        return rows

    def for_rows(self, rows: Rows, items: Host | None = None) -> "Family[P, T]":
        """The same family, with room in its statistics for these rows' answers to its `items`."""
        return self

    def for_gaps(self) -> "Family[P, T]":
        """The family for new rows with gaps, with the same parameters."""
        return self

    def with_totals_of(self, answers: Answers) -> "Family[P, T]":
        """With the distribution of the rows' totals, if it has one that no class changes.

        EM has no need of that. It is fitted at the end, for `log_prob` and `draw`.
        """
        return self

    @property
    def lacks_totals(self) -> bool:
        """Whether that distribution is still to be fitted."""
        return False

    # Ways to do less work in each pass

    def held_by_row(self, width: int, n_items: int) -> int:
        """The values that a pass for `width` classes holds for one row.

        A family that takes sparse rows works by products. Another may hold one for each cell.
        """
        return width * (_HELD_BY_CLASS if self.takes_sparse else n_items)

    @property
    def linear(self) -> LinearForm[P, T] | None:
        """The form that the fused kernels take, if it has one."""
        return None

    def scores(self, parameters: P, x: Cells) -> Array:
        """`log_prob`, less any term that depends on the answers alone, and the `omitted_term`."""
        return self.log_prob(parameters, x)

    def constant(self, answers: Answers) -> float:
        """What the log-likelihood of all rows has beyond their `scores`."""
        return 0.0

    def overall_statistics(self, rows: Rows) -> Any:
        """Sums by item (B, 1, 1, J) that no class changes, and that are therefore taken once."""
        return None

    def overall_statistics_of(self, rows: Rows, items: Host) -> Any:
        """Those of some of the rows' items, as a part of a `Mixed`."""
        return each(lambda sums: sums[..., items], self.overall_statistics(rows))

    def omitted_term(self, parameters: P, statistics: ItemStatistics[T]) -> Host | float:
        """(B, S): what the `scores` of all rows lack that depends on the parameters."""
        return 0.0

    @property
    def sums_per_item(self) -> int:
        """About how many statistics a class has for each item. With many, a block is taller."""
        return 1

    # Measurements, which have units and variances

    def measured(self, n_items: int) -> Host:
        """Which items it sees centred and scaled. A family with any must give `in_units` too."""
        return np.full(n_items, False)

    def in_units(self, parameters: P, factor: Host, move: Host) -> P:
        """The parameters once each measurement x is x · factor + move, for both (B, 1, 1, J)."""
        if self.measured(move.shape[-1]).any():
            raise NotImplementedError(f"The {self.name} family has measured items but no in_units.")
        return parameters

    def variances(self, parameters: P) -> Host | None:
        """(B, S, K or 1, J): those that are parameters; NaN for an item that has none."""
        return None

    def has_collapsed(self, parameters: P, statistics: ItemStatistics[T]) -> Host:
        """(B, S): whether a class has shrunk to a point, so that its density is unbounded."""
        return np.full(statistics.answers.shape[:2], False)

    def rests_on_floor(self, parameters: P, statistics: ItemStatistics[T]) -> Host:
        """(B, S): whether any variance has shrunk to the least that it may be."""
        return self.has_collapsed(parameters, statistics)

    def negligible_items(self) -> list[int]:
        """The items that are too small to have a say in the classes."""
        return []

    def rounding_loss(
        self, parameters: P, statistics: ItemStatistics[T], steps: Host
    ) -> Host | float:
        """What a density's log-likelihood loses if each answer is uniform over its item's step."""
        return 0.0

    def paid_twice(self, parameters: P, statistics: ItemStatistics[T], sizes: Host) -> float:
        """What one start's log-likelihood lacks, if it scores the rows' totals a second time.

        The classes have the weights `sizes` (1, 1, K).
        """
        return 0.0

    # For mini-batches, and for gradients

    def statistics_of(self, parameters: P, answers: Host, sizes: Host) -> tuple[T, Any]:
        """The sums and the `overall` sums whose M-step gives these parameters.

        They are of classes with the weights `sizes` (B, S, K), and `answers` (B, S, K, J) by item.
        """
        raise InputError(f"The {self.name} family cannot be fitted in batches. Fit all rows.")

    def taking(self, parameters: P, batch: Batch) -> "tuple[Family[P, T], P]":
        """It and its parameters, with any settings that a later batch calls for."""
        return self, parameters

    def coordinates(self, k: int, n_items: int) -> Coordinates[Any, P]:
        """Its parameters as an optimiser takes them."""
        raise InputError(f"The {self.name} family has no coordinates for a Torch module.")

    # What a fit can say of it

    def unestimated(self, unanswered: Host, weights: Host) -> Host:
        """(B, K, J): which `unanswered` cells of Θ' stay blank, given the answers' weights."""
        by_nobody = (weights == 0).all(axis=1, keepdims=True)
        return unanswered & by_nobody if self.is_shrunk else unanswered

    @property
    def has_factor(self) -> bool:
        """Whether some of its items share one within each class."""
        return False

    def loadings(self, parameters: P) -> Host | None:
        """(B, S, J): on that factor, if it has one; NaN for an item without."""
        return None

    def at_nodes(self, parameters: P) -> "tuple[Family[Any, Any], Any]":
        """A family without a factor, whose K x Q classes are its own at each node of its factor."""
        return self, parameters

    def own_terms(self, parameters: P, x: Cells, posterior: Array) -> tuple[Array, Array]:
        """A row's expected answers: weights on Θ' `at_nodes`, and offsets.

        The weights are (B, S, K x Q, n), and the offsets (B, S, J or 1, n).
        """
        return posterior, x.place.xp.zeros_like(posterior[:, :, :1, :])

    @property
    def expected_range(self) -> tuple[float, float]:
        """The bounds within which those are kept, in the responses' units."""
        return -math.inf, math.inf

    def categories(self, parameters: P) -> Categories | None:
        """Each level's probability, if the answers are levels."""
        return None

    def log_patterns(self, pooled: ItemStatistics[T]) -> float:
        """The logarithm of the number of different rows of answers that there can be."""
        return math.inf

    def drawn_means(self, parameters: P) -> Any:
        """(B, S, K, J): the means of what `draw` gives new subjects."""
        return self.expected(parameters)

    def draw(
        self, rng: np.random.Generator, parameters: P, labels: Host, answers: Host | None = None
    ) -> Host:
        """Answers (n, J) of subjects in the classes `labels`, who may really have given some."""
        raise InputError(
            f"The {self.name} family cannot draw answers, as sample and n_resamples need."
        )


AnyFamily: TypeAlias = Family[Any, Any]


def family_named(name: str) -> type[AnyFamily]:
    """The one that a saved model names."""
    return named("family", name, REGISTRY)
