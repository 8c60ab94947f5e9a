"""Counts whose total says how much a subject answered, and nothing of its class."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import Place, namespace
from ...._core.rows import Rows
from ...._kernels import mixture
from ...._kernels.arithmetic import clipped, log_factorial, log_sum_exp
from ...._kernels.cells import Support
from ...._kernels.operand import Cells
from .answers import Answers
from .base import AnyFamily
from .coordinates import Coordinates, Free, bounded_exp, log_beyond_edge, raised
from .linear import LinearFamily, Means, count_answered, means_by_subject
from .poisson import Poisson
from .records import EDGE, Batch, Choices, ItemStatistics, Natural, Refusal
from .totals import (
    Totals,
    blended,
    draw_totals,
    log_prob_of_totals,
    of_whole_rows,
    scaled_to_own_total,
    setting_like,
)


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
    # The totals' mean and variance. Models that earlier releases saved lack them.
    total_moments: tuple[float, ...] = dataclasses.field(default=(), compare=False)
    is_given_totals: ClassVar[bool] = True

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

    def for_gaps(self) -> "Multinomial":
        return self if self.usual else _OfAnsweredItems(total_moments=self.total_moments)

    def with_totals_of(self, answers: Answers) -> "Multinomial":
        return dataclasses.replace(self, total_moments=Totals.of(answers).moments)

    @property
    def lacks_totals(self) -> bool:
        return not len(self.total_moments)

    def with_exposures(self, parameters: Means, means: Host) -> tuple["Multinomial", Means]:
        """In the form for gaps, given the items' means: every class has the usual total."""
        family = dataclasses.replace(self, usual=self.about(means).usual)
        return family, Means(_proportions(parameters.means) * means.sum())

    def taking(self, parameters: Means, batch: Batch) -> tuple["Multinomial", Means]:
        """The usual counts and the totals' moments move towards the batch's."""
        family, answers, step = self, batch.answers, batch.step
        if not (self.usual or answers.are_complete or answers.mask is not None):
            means = self.expected(parameters)[0, 0].mean(axis=0)
            family, parameters = self.with_exposures(parameters, means)
        if usual := family.usual:
            own = step * answers.weights / answers.n_subjects
            usual = self.about((1 - own) * usual + own * answers.means).usual
        moments = Totals.of(answers).moments
        moments = moments if self.lacks_totals else blended(self.total_moments, moments, step)
        return Multinomial(usual, moments), parameters

    def coordinates(self, k: int, n_items: int) -> "_LogProportions":
        return _LogProportions(self, k, n_items)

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
        if self.lacks_totals:
            return self._given_totals(parameters, x)
        took_gaps = x.place.xp.any(self._usual_beside(x) > 0)
        of_totals = log_prob_of_totals(x, self.total_moments, took_gaps)
        return self._given_totals(parameters, x) + of_totals

    def _given_totals(self, parameters: Means, x: Cells) -> Array:
        """log (t! / Π x!) + Σ x log μ - t (log u + m / u - 1), over the items that a row answered.

        There, the class's means μ add up to m, and the `usual` counts to u. Without those, u is m,
        and this is the exact multinomial. With them it is the lower bound.
        """
        xp, totals, usual = x.place.xp, x.row_sums()[:, None, :], self._usual_beside(x)
        has_usual, means = xp.any(usual > 0), parameters.means
        problems, starts, k, _, n_items = means.shape
        means = clipped(xp.where(has_usual, means, _proportions(means)), EDGE)
        means = xp.reshape(means, (problems, starts * k, n_items))
        m = clipped(x.over_answered(means), EDGE)
        u = xp.where(has_usual, clipped(x.over_answered(usual), EDGE), m)
        ways = log_factorial(totals) - x.apply(log_factorial).row_sums()[:, None, :]
        logs = ways + x.times(xp.log(means)) - totals * (xp.log(u) + m / u - 1)
        return xp.reshape(logs, (problems, starts, k, -1))

    def _usual_beside(self, x: Cells) -> Array:
        """(1, 1, J), with zeros if there are none."""
        return setting_like(x, self.usual if len(self.usual) else (0.0,) * x.shape[2])[
            None, None, :
        ]

    def own_terms(self, parameters: Means, x: Cells, posterior: Array) -> tuple[Array, Array]:
        """Each class's means are scaled to the row's own total, if it has answers."""
        _, offsets = super().own_terms(parameters, x, posterior)
        return scaled_to_own_total(x, parameters.means[:, 0, :, 0, :], posterior), offsets

    def constant(self, answers: Answers) -> float:
        totals = Totals.of(answers)
        constant = Poisson().constant(answers) + totals.sum_of_logs()
        if self.usual:
            constant += totals.of_rows.scan(
                mixture.exposure_terms, np.array([[self.usual]])
            ).total.item()
        return constant

    def free_parameters(self, pooled: ItemStatistics[Host], k: int) -> dict[str, int]:
        return {"proportions": k * (count_answered(pooled) - 1), "totals": 2}

    def refusal(self, answers: Answers, given: Rows | None = None) -> Refusal | None:
        if (found := super().refusal(answers, given)) or self.usual or answers.are_complete:
            return found
        return Refusal(
            "Beside items of other families, the multinomial takes no gaps",
            "Fill them with 0 if they mean none, or choose another family",
        )

    def drawn_means(self, parameters: Means) -> Any:
        """Θ has each class's own volume, but in the model all classes have the same."""
        place = Place.of(parameters.means)
        xp, mean_total = place.xp, place.put(self.total_moments)[0]
        usual_total = xp.sum(place.put(self.usual))
        total = xp.where(usual_total > 0, usual_total, mean_total)
        return _proportions(parameters.means)[..., 0, :] * total

    def draw(
        self, rng: np.random.Generator, parameters: Means, labels: Host, answers: Host | None = None
    ) -> Host:
        """A subject who gave answers keeps their total, and their gaps."""
        means = means_by_subject(parameters, labels)
        if answers is None:
            totals = draw_totals(rng, of_whole_rows(self.total_moments, self.usual), len(labels))
        else:
            means = np.where(np.isnan(answers), 0, means)
            totals = np.nansum(answers, axis=1).astype(np.int64)
        return rng.multinomial(totals, means / np.maximum(means.sum(axis=1, keepdims=True), 1e-300))


@dataclass(frozen=True)
class _OfAnsweredItems(Multinomial):
    """A multinomial of complete rows, on rows with gaps. It is not linear there."""

    @property
    def linear(self) -> None:  # type: ignore[override]
        return None

    def scores(self, parameters: Means, x: Cells) -> Array:
        return self._given_totals(parameters, x)

    def refusal(self, answers: Answers, given: Rows | None = None) -> Refusal | None:
        return LinearFamily.refusal(self, answers, given)


class _LogProportions(Coordinates[Multinomial, Means]):
    """But for a term that a class's items share.

    The constants are the totals' two moments, each class's total, and the `usual` counts or zeros.
    The dispersions are the logarithms of factors on those moments, so a certain total stays so.
    """

    @property
    def outline(self) -> Multinomial:
        return Multinomial()

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (2,), (2 + self.k + self.n_items,))

    def encode(self, parameters: Means, least: float) -> Free:
        family, means = self.family, parameters.means[0, 0, :, 0]
        totals = np.maximum(means.sum(axis=1), EDGE)
        constants = family.total_moments, totals, family.usual or np.zeros(self.n_items)
        values = raised(_proportions(means), least)
        if family.usual:  # the edge is then that of the means, and not of the proportions
            values = values * totals[:, None]
        return Free(log_beyond_edge(values), np.zeros(2), np.concatenate(constants))

    def decode(self, free: Free) -> tuple[Multinomial, Means]:
        xp, logs, constants = namespace(free.locations), free.locations, free.constants
        moments = constants[:2] * bounded_exp(free.dispersions)
        totals, usual = constants[2 : 2 + self.k, None], constants[2 + self.k :]
        edge = EDGE * xp.where(xp.any(usual > 0), xp.ones_like(totals), totals)
        means = edge + xp.exp(logs - log_sum_exp(logs, axis=1)) * totals
        return Multinomial(usual, moments), Means(means[None, None, :, None, :])

    def restore(self, free: Free) -> tuple[Multinomial, Means]:
        family, parameters = self.decode(free)
        usual = tuple(map(float, family.usual)) if any(family.usual) else ()
        return Multinomial(usual, tuple(map(float, family.total_moments))), parameters


def _proportions(means: Any) -> Any:
    xp = namespace(means)
    least = float(xp.finfo(means.dtype).smallest_normal)
    return means / clipped(xp.sum(means, axis=-1, keepdims=True), least)
