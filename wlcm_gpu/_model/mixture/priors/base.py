"""What a prior is: the probability of each class, before a subject's answers are seen."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._kernels.mixture import Keep
from ...._solvers.starts import arrays_of
from ..component import Component, named, register
from ..likelihood import Likelihood
from ..records import EStep, Parameters, Statistics, Terms

P = TypeVar("P")  # parameters
T = TypeVar("T")  # sufficient statistics

REGISTRY: dict[str, type["Prior[Any, Any]"]] = {}


@dataclass(frozen=True)
class Prior(Component[P], Generic[P, T]):
    """A subclass with a name can be fitted, saved and loaded. Most derive from `RowPrior`."""

    def __init_subclass__(cls, name: str | None = None) -> None:
        super().__init_subclass__()
        if name:
            register(name, cls, REGISTRY)

    @abstractmethod
    def start(self, shares: Host) -> P:
        """Parameters to begin from, given the shares (B, S, K) of a mixture without this prior."""

    @abstractmethod
    def e_step(self, likelihood: Likelihood, parameters: Parameters, keep: Keep) -> EStep:
        """The posteriors that this prior and a likelihood give, and their statistics."""

    @abstractmethod
    def m_step(self, sums: T, sizes: Host, current: P) -> P:
        """The likeliest parameters for its statistics and the classes' sizes, or a step there.

        A step must not lower the likelihood. On a sample, a group of subjects may have no weight.
        """

    @abstractmethod
    def free_parameters(self, k: int) -> dict[str, int]:
        """How many of each kind k classes have."""

    @property
    def rows_per_subject(self) -> int:
        """With N subjects, the rows i, N + i, 2N + i, ... are those of subject i."""
        return 1

    @property
    def n_side_columns(self) -> int:
        """How many other variables of each row it goes by."""
        return 0

    def family_classes(self, classes: Host) -> Host:
        """The family's classes that stand for all of its own, in this order."""
        return classes

    def count_subjects(self, statistics: Statistics) -> Host:
        """(B, S): the weight of all subjects."""
        return statistics.sizes.sum(axis=2)

    def shares(self, parameters: P, sizes: Host) -> Host:
        """(B, S, K): each class's share of all subjects, given the classes' weights."""
        return as_shares(sizes)

    def terms(self, parameters: P, statistics: Statistics) -> list[Terms] | None:
        """Its log-probabilities, each beside its weight. EM needs them to converge in float32."""
        return None

    def beyond_sample(self, parameters: P) -> P:
        """Parameters that were fitted to a sample, changed so that they rule out nothing."""
        return parameters

    def check_layout(self, k: int) -> None:
        """Raise unless `of_classes` reorders the classes of its parameters, and nothing else."""
        shares, order = as_shares(np.arange(1.0, k + 1))[None, None], np.roll(np.arange(k), 1)
        reordered, expected = (
            self.of_classes(self.start(shares), order),
            self.start(shares[..., order]),
        )
        for one, other in zip(arrays_of(reordered), arrays_of(expected), strict=True):
            if one.shape != other.shape or not np.allclose(one, other):
                raise TypeError(
                    f"The {self.name} prior must have its classes on axis 2 of each array."
                )


@dataclass(frozen=True)
class RowPrior(Prior[P, T]):
    """A prior under which the rows are independent. It may go by their side columns.

    Its two methods see one block's side columns (1, n, m) on their device, and use the array API.
    """

    @abstractmethod
    def log_prior(self, parameters: P, side: Array | None) -> Array:
        """(B, S, K, n or 1): log p(class | side columns)."""

    @abstractmethod
    def statistics(self, current: P, side: Array | None, weights: Array) -> T:
        """Its sufficient statistics (B, S, ...), for the rows' weights (B, S, K, n) in classes."""

    def e_step(self, likelihood: Likelihood, parameters: Parameters, keep: Keep) -> EStep:
        return likelihood.e_step(self, parameters, keep)


AnyPrior: TypeAlias = Prior[Any, Any]


def prior_named(name: str) -> type[AnyPrior]:
    """The one that a saved model names."""
    return named("prior", name, REGISTRY)


def as_shares(sizes: Host) -> Host:
    """The sizes over their sum, along the last axis."""
    return sizes / sizes.sum(axis=-1, keepdims=True)


def check_shares(shares: Host) -> None:
    """Raise `ValueError` unless loaded shares are probabilities along their last axis."""
    if (shares < 0).any() or not np.allclose(shares.sum(axis=-1), 1):
        raise ValueError("its classes' shares do not add up to 1")
