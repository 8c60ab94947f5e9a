"""What a family is given, and what it gives back."""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ...._core.arrays import Host
from ...._core.block import Frame
from ...._core.errors import InputError
from ...._solvers.starts import each
from .answers import Answers

T = TypeVar("T")  # sufficient statistics

# How near a parameter may come to the edge of its range. Clipping there is the constrained
# M-step, so the likelihood still cannot fall, and every logarithm is finite.
EDGE = 1e-10


class ItemStatistics(NamedTuple, Generic[T]):
    """What a family's M-step goes by."""

    sums: T  # the family's own sufficient statistics, (B, S, K, ...)
    answers: Host  # (B, S, K, J or 1): each class's weight on each item
    overall: Any  # what the family's `overall_statistics` gave for all rows
    frame: Frame  # the units of the answers
    subjects: Host  # (B, S, 1, 1): the weight on the item that has most

    @staticmethod
    def of(sums: T, answers: Host, overall: Any, frame: Frame) -> "ItemStatistics[T]":
        """With the `subjects` that these answers imply."""
        subjects = answers.sum(axis=2, keepdims=True).max(axis=3, keepdims=True)
        return ItemStatistics(sums, answers, overall, frame, subjects)

    def pooled(self) -> "ItemStatistics[T]":
        """The statistics of all classes together, with 1 in the place of K."""
        sums = each(lambda array: array.sum(axis=2, keepdims=True), self.sums)
        return ItemStatistics(sums, self.pooled_answers, self.overall, self.frame, self.subjects)

    @property
    def pooled_answers(self) -> Host:
        """(B, S, 1, J or 1): the weight of all classes on each item."""
        return self.answers.sum(axis=2, keepdims=True)

    @property
    def one_subject(self) -> Host:
        """What one subject weighs: 1, or less if all weights are small."""
        return np.minimum(1, self.subjects / 100)

    @property
    def one_answer(self) -> Host:
        """What one answer to each item weighs: 1, or less if the item has little weight."""
        return np.minimum(1, self.pooled_answers / 100)


class Choices(NamedTuple):
    """The caller's say in a family's settings."""

    trials: int | None = None
    class_variances: bool = False
    full_covariance: bool = False


class Batch(NamedTuple):
    """Further rows for a fitted mixture."""

    answers: Answers
    step: float  # their share of the statistics from now on
    trials: int | None  # the caller's
    was_chosen: bool  # whether "auto" chose the family, which other answers might have changed


class Categories(NamedTuple):
    """The distribution of answers that have a few levels."""

    levels: tuple[float, ...]  # rising
    probabilities: Host  # (B, S, K, L, J)


class Natural(NamedTuple):
    """An answer x to item j adds Σ weights[f, j] feature_f(x) - offsets[j] to a class's score."""

    weights: Any  # (B, S, K, F, J), in the parameters' library
    offsets: Any  # (B, S, K, J)


class Refusal(NamedTuple):
    """Why a family cannot take some answers, and what to do about it."""

    cause: str
    remedy: str

    def error(self) -> InputError:
        """To raise."""
        return InputError(f"{self.cause}. {self.remedy}.")
