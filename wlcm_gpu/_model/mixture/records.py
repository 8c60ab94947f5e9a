"""What EM passes between its two steps, for S mixtures of each of B problems."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._solvers.starts import each


class Parameters(NamedTuple):
    """Each part's own: a named tuple of arrays (B, S, ...)."""

    family: Any
    prior: Any


class Statistics(NamedTuple):
    """The sums over the rows that an E-step makes."""

    family: Any  # the family's sufficient statistics
    sizes: Host  # (B, S, K): each class's weight
    answers: Host  # (B, S, K, J or 1): its weight on each item
    prior: Any = None  # the prior's sufficient statistics, if it needs more than the sizes
    # These two come only from an E-step in which each row has its own posterior.
    entropy: Any = None  # (B, S)
    won: Any = None  # (B, S, K): the weight of the rows that each class is most probable for
    penalty: Any = None  # (B, S): what a family's penalty took off that E-step's log-likelihood

    def regrouped(self, change: Callable[[Host], Host]) -> "Statistics":
        """With a change, such as a merger, to each array (B, S, K, ...); without the prior's."""
        family, sizes, answers, won = each(
            change, (self.family, self.sizes, self.answers, self.won)
        )
        return Statistics(family, sizes, answers, None, self.entropy, won)


class EStep(NamedTuple):
    """The result of an E-step."""

    statistics: Statistics
    log_likelihood: Host  # (B, S), as the pass summed it
    kept: Rows  # labels (B, N, S) or probabilities (B, N, S x K), if they were asked for
    lacks_shared_term: bool  # whether `Likelihood.shared_term` is still to be added to that sum


class Terms(NamedTuple):
    """Some of the expected complete log-likelihood, as a sum of products of arrays (B, S, ..., m).

    The m terms on the last axis belong to one distribution, such as an item's in one class.
    """

    coefficients: Host  # which follow from the parameters
    sums: Host  # which an E-step makes


class Criteria(NamedTuple):
    """How well one mixture fits."""

    log_likelihood: float
    n_parameters: int
    n_subjects: float
    entropy: float  # 1 - (the posterior's entropy) / (N log K)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2p - 2 log L."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, p log N - 2 log L."""
        return self.n_parameters * math.log(self.n_subjects) - 2 * self.log_likelihood

    @property
    def caic(self) -> float:
        """Bozdogan's consistent AIC, which is BIC + p."""
        return self.bic + self.n_parameters

    @property
    def adjusted_bic(self) -> float:
        """Sclove's, which puts (N + 2) / 24 in the place of N."""
        return self.n_parameters * math.log((self.n_subjects + 2) / 24) - 2 * self.log_likelihood
