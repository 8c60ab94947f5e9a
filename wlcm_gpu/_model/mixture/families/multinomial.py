"""Counts whose total says how much a subject answered, and nothing of its class."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._core.rows import Rows
from ...._kernels import classes, gaps, mixture, products
from ...._kernels.arithmetic import clipped, log_gamma
from ...._kernels.cells import Support
from ...._kernels.features import Square
from ...._kernels.operand import Cells
from .answers import Answers
from .base import EDGE, AnyFamily, Choices, ItemStatistics, Natural, Refusal
from .linear import LinearFamily, Means, count_answered, means_by_subject
from .poisson import Poisson


@dataclass(frozen=True)
class Multinomial(LinearFamily[Means], name="multinomial"):
    """p(x | t) = t! Π pⱼ^xⱼ / xⱼ! for a row with the total t: the mixture of unigrams.

    A class is a set of proportions p, so long documents and short ones fall into the same.

    The subjects' totals get one negative binomial, fitted by moments. That makes this a likelihood
    of all the answers, which BIC can compare with the other families'.

    With gaps, the counts that a subject gave are Poisson with the means s μ. Its exposure s is its
    total over the `usual` counts' total on the same items. That is a lower bound on the multinomial
    of those items, and equals it where the class has the usual total on them.
    """

    usual: tuple[float, ...] = ()  # each item's mean, if there are gaps

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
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

    def for_gaps(self, parameters: Means, shares: Host) -> tuple["Multinomial", Means]:
        if self.usual:
            return self, parameters
        proportions = _proportions(parameters.means)
        return self.about(shares[0, 0] @ proportions[0, 0, :, 0]), Means(proportions)

    @property
    def support(self) -> Support:
        return Support("whole numbers from 0", low=0, whole=True)

    def natural(self, parameters: Means) -> Natural:
        if self.usual:
            return Poisson().natural(parameters)
        xp, means = namespace(parameters.means), parameters.means
        logs = xp.log(clipped(_proportions(means), EDGE))
        return Natural(logs, xp.zeros_like(means[..., 0, :]))

    def log_prob(self, parameters: Means, x: Cells) -> Array:
        """The multinomial of the items that each row answered, given its total on those."""
        xp, totals = x.place.xp, x.row_sums()[:, None, :]
        proportions = clipped(_proportions(parameters.means), EDGE)
        problems, starts, k, _, n_items = proportions.shape
        proportions = xp.reshape(proportions, (problems, starts * k, n_items))
        answered = clipped(x.over_answered(proportions), EDGE)
        ways = log_gamma(totals + 1) + x.apply(Poisson().log_base).row_sums()[:, None, :]
        logs = ways + x.times(xp.log(proportions)) - totals * xp.log(answered)
        return xp.reshape(logs, (problems, starts, k, -1))

    def own_terms(self, parameters: Means, x: Cells, posterior: Array) -> tuple[Array, Array]:
        """Each class's means are scaled to the row's own total, if it has answers."""
        _, offsets = super().own_terms(parameters, x, posterior)
        usual = clipped(x.over_answered(parameters.means[:, 0, :, 0, :]), EDGE)
        factors = 1 + x.unless_silent(x.row_sums()[:, None, :] / usual - 1)
        return posterior * factors[:, None, ...], offsets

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

    def free_parameters(self, pooled: ItemStatistics[Host], k: int) -> dict[str, int]:
        return {"proportions": k * (count_answered(pooled) - 1), "totals": 2}

    def refusal(self, answers: Answers, given: Rows | None = None) -> Refusal | None:
        if (found := super().refusal(answers, given)) or self.usual or answers.are_complete:
            return found
        return Refusal(
            "Beside items of other families, the multinomial takes no gaps",
            "Fill them with 0 if they mean none, or choose another family",
        )

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        """Each subject keeps its total."""
        assert answers is not None
        means = np.where(np.isnan(answers), 0, means_by_subject(parameters, labels))
        totals = np.nansum(answers, axis=1).astype(np.int64)
        return rng.multinomial(totals, means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300))


def _proportions(means: Any) -> Any:
    xp = namespace(means)
    least = float(xp.finfo(means.dtype).smallest_normal)
    return means / clipped(xp.sum(means, axis=-1, keepdims=True), least)


def _log_rising(size: float, totals: Array) -> Array:
    return log_gamma(totals + size) - math.lgamma(size)
