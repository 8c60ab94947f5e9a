"""Counts whose total says how much a subject answered, and nothing of its class."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, Host
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._kernels import classes, gaps, mixture, products
from ..._kernels.arithmetic import log_gamma
from ..._kernels.cells import Support
from ..._kernels.features import Square
from .answers import Answers
from .base import (
    EDGE,
    Choices,
    Evidence,
    Family,
    Items,
    Natural,
    Subjects,
    count_answered,
)
from .poisson import Poisson


@dataclass(frozen=True)
class Multinomial(Family, name="multinomial"):
    """A class is a set of proportions, so long documents and short ones fall into the same.

    The subjects' totals get one negative binomial, fitted by moments. That makes this a likelihood
    of all the answers, which BIC can compare with the other families'.

    With gaps, the counts that a subject gave are Poisson with the means s μ. Its exposure s is its
    total over the `usual` counts' total on the same items. That is a lower bound on the multinomial
    of those items, and equals it where the class has the usual total on them.
    """

    usual: tuple[float, ...] = ()  # each item's mean, if there are gaps

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> Family:
        if answers.are_complete or answers.mask is not None:
            return cls()
        return cls.about(answers.means)

    @classmethod
    def about(cls, means: Host) -> "Multinomial":
        """The family that takes gaps, given the items' means."""
        return cls(tuple(np.maximum(means, EDGE).tolist()))

    def view_of(self, rows: Rows) -> Rows:
        if not self.usual:
            return rows
        return rows.view(mixture.exposed, np.array([[self.usual]]), storage="operator")

    @property
    def support(self) -> Support:
        return Support("whole numbers from 0", low=0, whole=True)

    def natural(self, items: Items) -> Natural:
        if self.usual:
            return Poisson().natural(items)
        proportions = items.means / np.maximum(items.means.sum(axis=-1, keepdims=True), 1e-300)
        return Natural(np.log(np.maximum(proportions, EDGE)), np.zeros_like(items.means[..., 0, :]))

    def constant(self, answers: Answers) -> float:
        rows = answers.rows
        if rows.frame.gaps:  # a subject without any answer has no total
            rows = rows.weighted(rows.scan(gaps.answered_weights, 0).rows)
        ones = np.ones((1, 1, rows.n_items)) if answers.mask is None else answers.mask
        totals = rows.scan(products.project, ones).rows
        sums = totals.scan(classes.item_sums)
        n, mean = sums.sizes.item(), sums.totals.item() / sums.sizes.item()
        about_mean = totals.in_units(None, np.full((1, 1, 1), mean))
        variance = about_mean.scan(mixture.cell_sums, Square(), None).total.item() / n

        # The multinomial coefficient has log t! above the line, and both laws of t have it below.
        log_factorials = Poisson().constant(answers)
        if self.usual:
            usual = np.array([[self.usual]])
            log_factorials += rows.scan(mixture.exposure_terms, usual).total.item()
        if variance <= 1e-6:  # every subject has the same total, which is then certain
            return log_factorials + n * math.lgamma(mean + 1)
        if variance <= mean * (1 + 1e-6):  # the negative binomial's limit is Poisson's law
            return log_factorials + n * mean * (math.log(mean) - 1)
        size = mean**2 / (variance - mean)
        rising = totals.scan(
            mixture.cell_sums, functools.partial(_log_rising, size), None
        ).total.item()
        odds = size * math.log(size / (size + mean)) + mean * math.log(mean / (size + mean))
        return log_factorials + rising + n * odds

    def count_parameters(self, pooled: Evidence, k: int) -> int:
        return k * (count_answered(pooled) - 1) + 2

    def check_support(self, answers: Answers, given: Rows | None = None) -> None:
        super().check_support(answers, given)
        if not (self.usual or answers.are_complete):
            raise InputError(
                "Beside items of other families, the multinomial takes no gaps. Fill them with 0 "
                "if they mean none, or choose another family."
            )

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        """Each subject keeps its total."""
        assert subjects.answers is not None
        means = np.where(np.isnan(subjects.answers), 0, subjects.means[:, 0])
        totals = np.nansum(subjects.answers, axis=1).astype(np.int64)
        return rng.multinomial(totals, means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300))


def _log_rising(size: float, totals: Array) -> Array:
    return log_gamma(totals + size) - math.lgamma(size)
