"""What a family of answers is.

A family is an exponential family: an answer x has the log-likelihood
`natural . features(x) - offset + log_base(x)`. So the E-step is a matrix product, and the M-step
sets each class's expected features to their posterior means.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._core.arrays import Array, Host
from ..._core.block import Frame
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels import cells
from ..._kernels.cells import Support
from ..._kernels.features import Value
from ..._kernels.mixture import Features
from ..._solvers.conditioning import Cell, locate
from .answers import Answers

# How near a parameter may come to the edge of its range. Clipping there is the constrained
# M-step, so the likelihood still cannot fall, and every logarithm is finite.
EDGE = 1e-10

REGISTRY: dict[str, type["Family"]] = {}


class Items(NamedTuple):
    """The items' parameters in each class, with any leading axes."""

    means: Host  # (..., K, F, J): the expected features
    variances: Host | None = None  # (..., K or 1, J), for a family that has them


class Natural(NamedTuple):
    """The same as the E-step takes them."""

    weights: Host  # (..., K, F, J): of the features
    offsets: Host  # (..., K, J)


class Evidence(NamedTuple):
    """What an M-step goes by. Every array has the axes (..., K or 1, F or 1, J or 1)."""

    totals: Host  # each class's sum of each feature
    answers: Host  # its weight on each item
    squares: Host | None  # each item's sum of squares, if any is `measured`
    frame: Frame
    subjects: Host  # (..., 1, 1, 1): the weight on the item that has most

    def pooled(self) -> "Evidence":
        """The same for all classes as one."""
        totals, answers = (
            self.totals.sum(axis=-3, keepdims=True),
            self.answers.sum(axis=-3, keepdims=True),
        )
        return self._replace(totals=totals, answers=answers)

    @property
    def one_subject(self) -> Host:
        """Its weight: less than 1 if all weights are small."""
        return np.minimum(1, self.subjects / 100)

    def means(self, prior: Host | float = 0.0) -> Host:
        """The expected features, with `prior` average subjects in each class.

        A trace of one always stays, and stands in where a class has no answer to an item.
        """
        pooled, prior = self.pooled(), prior + 1e-200
        overall = pooled.totals / np.maximum(pooled.answers, 1e-300)
        return (self.totals + prior * overall) / (self.answers + prior)


class Choices(NamedTuple):
    """The caller's say in a family's settings."""

    trials: int | None = None
    class_variances: bool = False


class Subjects(NamedTuple):
    """Those whose answers are to be drawn."""

    means: Host  # (n, F, J)
    variances: Host | float | None = None  # (n, J)
    answers: Host | None = None  # (n, J): what they really answered


class Categories(NamedTuple):
    """The distribution of answers that have a few levels."""

    levels: tuple[float, ...]  # rising
    chances: Host  # (..., K, L, J)


@dataclass(frozen=True)
class Family(ABC):
    """A subclass with a name can be fitted, saved and loaded. Its fields are saved with a model."""

    name: ClassVar[str]
    is_density: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False  # whether an item can take only a few values
    is_offered: ClassVar[bool] = True  # whether a caller can ask for it by its name

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            cls.name, REGISTRY[name] = name, cls

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> "Family":
        """The family with the settings that these answers call for."""
        return cls()

    @property
    def called(self) -> str | tuple[str, ...]:
        """As a caller asks for it."""
        return self.name

    @property
    def description(self) -> str:
        """For a reader."""
        return self.name

    def measured(self, n_items: int) -> Host:
        """Which items have a variance. Those it sees centred, and with their sums of squares."""
        return np.zeros(n_items, bool)

    @property
    @abstractmethod
    def support(self) -> Support:
        """The answers that have a likelihood."""

    @property
    def features(self) -> Features:
        """The F functions of an answer that the log-likelihood is linear in."""
        return (Value(),)

    def view_of(self, rows: Rows) -> Rows:
        """The rows as the E-step must see them."""
        return rows

    def supports_of_levels(self, n_items: int) -> list[tuple[Support, Host]]:
        """The supports that are a few levels, each with its items."""
        return [(self.support, np.arange(n_items))] if self.has_levels else []

    @abstractmethod
    def natural(self, items: Items) -> Natural:
        """The parameters for the E-step."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        """Answers (n, J)."""

    def log_base(self, values: Array) -> Array:
        """The term that depends on the answer alone. It must be 0 at 0."""
        return values * 0

    def constant(self, answers: Answers) -> float:
        """That term's sum."""
        return 0.0 if type(self).log_base is Family.log_base else answers.sum_of(self.log_base)

    def shared_term(self, items: Items, evidence: Evidence) -> Host | float:
        """What depends on the parameters, but is alike in all classes and so not in `natural`."""
        return 0.0

    def maximise(self, evidence: Evidence, prior: Host | float) -> Items:
        """The M-step, with `prior` average subjects in each class."""
        return Items(evidence.means(prior))

    def overshoot(self, items: Items, step: Host) -> Items:
        """The means moved by `step`, but at most halfway to the edge of their range."""
        means, support = items.means, self.support
        moved = np.clip(means + step, (means + support.low) / 2, (means + support.high) / 2)
        return items._replace(means=moved)

    def has_collapsed(self, items: Items, evidence: Evidence) -> Host:
        """For each mixture: whether a class has shrunk to a point, and its density unbounded."""
        return np.zeros(items.means.shape[:-3], bool)

    def rests_on_floor(self, items: Items, evidence: Evidence) -> Host:
        """For each mixture: whether any variance has shrunk to the least that it may be."""
        return self.has_collapsed(items, evidence)

    def negligible_items(self) -> list[int]:
        """Those that are too small to have a say in the classes."""
        return []

    def rounding_loss(self, items: Items, evidence: Evidence, steps: Host) -> Host | float:
        """What a density's log-likelihood loses if each answer is spread over its item's step."""
        return 0.0

    def log_patterns(self, pooled: Evidence) -> float:
        """The logarithm of the number of different rows of answers that there can be."""
        if not self.has_levels:
            return math.inf
        n_levels = len(self.support.levels) or self.support.high - self.support.low + 1
        return count_answered(pooled) * math.log(n_levels)

    def categories(self, items: Items) -> Categories | None:
        """Each level's probability, if the answers are levels."""
        return None

    def expected(self, items: Items) -> Host:
        """Θ' (..., K, J)."""
        return items.means[..., 0, :]

    def count_parameters(self, pooled: Evidence, k: int) -> int:
        """Of the items. One that nobody answered has none."""
        return k * count_answered(pooled)

    def check_support(self, answers: Answers, given: Rows | None = None) -> None:
        """Raise for the first answer that has no likelihood.

        If the answers are a sparse copy, the rows as they were `given` can say where a zero is.
        """
        rows, support = given or answers.rows, self.support
        in_range = support.low <= answers.low and answers.high <= support.high
        known = not support.levels or (
            answers.are_few_whole_numbers and set(answers.levels) <= set(support.levels)
        )
        if in_range and known and (answers.whole or not support.whole):
            return
        cell = locate(rows.scan(cells.first_outside, support, answers.mask), rows.n_problems)
        takes_zero = support.low <= 0 and (not support.levels or 0 in support.levels)
        if not cell and rows.is_sparse and not takes_zero and answers.include_zero():
            cell = Cell("an absent entry", 0)
        if cell:
            raise InputError(
                f"The {self.name} family takes {support.words}, but the responses hold "
                f"{cell.value:g} at {cell.where}. Correct it, or choose another family."
            )

    def settings(self) -> dict[str, Any]:
        """Its fields, as JSON can hold them."""
        return dataclasses.asdict(self)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """The family again. Settings that it does not have are passed over."""
        own = {f.name: settings[f.name] for f in dataclasses.fields(cls) if f.name in settings}
        return cls(**{name: tuple(v) if isinstance(v, list) else v for name, v in own.items()})


def count_answered(pooled: Evidence) -> int:
    """The items that anybody answered."""
    return int(np.count_nonzero(np.broadcast_to(pooled.answers.ravel(), pooled.totals.shape[-1:])))


class Noise(NamedTuple):
    """Upper bounds on γ, the largest variance of an answer, and τ, the largest |R - R₀|."""

    gamma: float
    tau: float


Noise.__module__ = "wlcm_gpu.theory"


@dataclass(frozen=True)
class Example(Family):
    """One of the paper's Examples 1 to 7, which `simulate` and `theory` know."""

    @abstractmethod
    def noise(self, rho: float, variance: float) -> Noise:
        """Given ρ, the largest |Θ|, and the normal's σ²."""

    def allows(self, theta: Host) -> Host:
        """Which expected answers the family can have."""
        return (theta >= self.support.low) & (theta <= self.support.high) & np.isfinite(theta)

    @property
    def theta_range(self) -> str:
        """The same, for a message."""
        low, high = self.support.low, self.support.high
        left = "[" if self.allows(np.array(low)) else "("
        return f"{left}{low:g}, {high:g}{')' if high == math.inf else ']'}"


def log_odds(p: Host) -> tuple[Host, Host]:
    """log(p / (1 - p)) and log(1 - p)."""
    p = np.minimum(np.maximum(p, EDGE), 1 - EDGE)
    failure = np.log(1 - p)
    return np.log(p) - failure, failure
