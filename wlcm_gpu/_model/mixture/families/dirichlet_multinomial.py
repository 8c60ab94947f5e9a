"""Counts that come in bursts, as a word does in a document that has used it once."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import Place, namespace
from ...._core.rows import Rows
from ...._kernels import gamma
from ...._kernels.arithmetic import clipped, keep_where, log_sum_exp
from ...._kernels.gamma import Slopes
from ...._kernels.histogram import Slots, log_multichoose_by_cell
from ...._kernels.operand import Cells, Dense
from ...._solvers.starts import each
from .answers import Answers
from .base import AnyFamily
from .coordinates import Free, bounded_exp, raised
from .overdispersed import (
    CountCoordinates,
    Overdispersed,
    flat,
    largest_counts,
    like,
    newton_step,
    raised_highs,
    totals_of,
    usual_counts,
    within_halves,
    without_weights,
)
from .records import EDGE, Choices, ItemStatistics
from .totals import setting_like

# Of the concentration A. A total t has (A + t) / (A + 1) times the multinomial's variance.
_LEAST_CONCENTRATION = 1e-4
_MOST_IN_TOTALS = 1e8  # times the usual total
_FIRST_ROUNDS = 4  # of both updates, in a start


class Concentrations(NamedTuple):
    """The parameters: on the host, or for `log_prob` in the rows' library."""

    alphas: Any  # (B, S, K, J)


class Histograms(NamedTuple):
    """Each class's sums.

    A row's total t enters the likelihood as -g(A), where g(A) = log Γ(A + t) / Γ(A), and A is the
    sum of the α that it answered. Complete rows share their A, so a histogram holds them all. Each
    row with gaps has its own, and stands here by the derivatives of g at the current one.
    """

    counts: Any  # (B, S, K, M): the items' histograms
    totals: Any  # (B, S, K, slots): the histogram of the complete rows' totals
    tangents: Any  # (B, S, K, J or 1): Σ g' of the other rows that answered each item
    curvature: Any  # (B, S, K, 1): their sum of the second derivative of g in log A
    rising: Any  # (B, S, K, 1): the same with the factors t / (A + t)


Sums: TypeAlias = ItemStatistics[Histograms]


@dataclass(frozen=True)
class DirichletMultinomial(Overdispersed[Concentrations, Histograms], name="dirichlet_multinomial"):
    """A multinomial whose proportions each subject draws from its class's Dirichlet(α).

    With A = Σ α, p(x | t) = t! Γ(A) / Γ(A + t) Π Γ(αⱼ + xⱼ) / (Γ(αⱼ) xⱼ!). With gaps, the same
    holds for the answered items and their total. The totals get the multinomial's distribution.
    """

    high_total: tuple[float, ...] = dataclasses.field(default=(), compare=False)  # as `highs`
    parameters_type: ClassVar[Any] = Concentrations

    @classmethod
    def for_answers(cls, answers: Answers, choices: Choices) -> AnyFamily:
        return cls(usual_counts(answers))

    def for_rows(self, rows: Rows, items: Host | None = None) -> Self:
        found = without_weights(rows, items).scan(largest_counts)
        return self.with_layout(
            highs=raised_highs(self.highs, found.of_items),
            high_total=raised_highs(self.high_total, found.total),
        )

    @functools.cached_property
    def _total_slots(self) -> Slots:
        return Slots(np.array(self.high_total or (1.0,)))

    @property
    def sums_per_item(self) -> int:
        return self.slots.size // len(self.usual)

    # On a block of rows

    def log_prob(self, parameters: Concentrations, x: Cells) -> Array:
        alphas = flat(parameters.alphas)
        logs = log_multichoose_by_cell(x, alphas) - _ways_of_totals(x, alphas)
        return like(logs, parameters.alphas) + self.log_prob_of_totals(x)

    def scores(self, parameters: Concentrations, x: Cells) -> Array:
        xp, alphas = x.place.xp, flat(parameters.alphas)
        if x.has_gaps:
            of_totals = _ways_of_totals(x, alphas)
        else:
            concentrations = xp.sum(alphas, axis=-1, keepdims=True)
            of_totals = self._total_slots.log_multichoose(_totals_as_item(x), concentrations)
        return like(self.slots.log_multichoose(x, alphas) - of_totals, parameters.alphas)

    def statistics(self, current: Concentrations | None, x: Cells, weights: Array) -> Histograms:
        """Before there are parameters, the tangents are taken at the usual counts."""
        xp, factors = x.place.xp, flat(weights)
        of_complete = factors
        tangents = curvature = rising = xp.zeros_like(factors[..., :1])
        if x.has_gaps:
            is_complete = (x.n_answers == x.shape[2])[:, None, :]
            of_complete, others = (keep_where(own, factors) for own in (is_complete, ~is_complete))
            usual = setting_like(x, self.usual)[None, None, :]
            own = clipped(x.over_answered(flat(current.alphas) if current else usual), EDGE)
            totals = totals_of(x)[:, None, :]
            first, second = gamma.slopes(own, totals)
            tangents = x.answers(others * first, xp.sum(others * first, axis=-1))
            bends = others * clipped(own * (first + own * second), 0)
            curvature = xp.sum(bends, axis=-1, keepdims=True)
            rising = xp.sum(bends * totals / (own + totals), axis=-1, keepdims=True)
        return Histograms(
            counts=like(self.slots.summed(x, factors), weights),
            totals=like(self._total_slots.summed(_totals_as_item(x), of_complete), weights),
            tangents=like(tangents, weights),
            curvature=like(curvature, weights),
            rising=like(rising, weights),
        )

    # On the host

    def m_step(
        self, statistics: Sums, current: Concentrations | None, pseudo_counts: Host | float
    ) -> Concentrations:
        """Minka's fixed-point update, and then Newton's step for each class's concentration.

        The first alone would creep wherever the counts are nearly multinomial.
        """
        sums = _with_typical_subjects(statistics, pseudo_counts)
        if current is None:
            counts = np.maximum(self.slots.sums_of_counts(sums.counts), 1e-300)
            alphas = np.maximum(_proportions(counts) * sum(self.usual), EDGE)
            for _ in range(_FIRST_ROUNDS):
                alphas = self._rescaled(sums, self._fixed_point(sums, alphas))
            return Concentrations(alphas)
        alphas = self._rescaled(sums, self._fixed_point(sums, current.alphas))
        if not sums.curvature.any():
            return Concentrations(alphas)
        # A tangent holds the concentration back, and the curvature frees only a change of scale.
        rival = self._rescaled(sums, current.alphas, current.alphas)
        is_better = self._bound(sums, rival, current.alphas) > self._bound(sums, alphas)
        return Concentrations(np.where(is_better, rival, alphas))

    def _fixed_point(self, sums: Histograms, alphas: Host) -> Host:
        """α Σ (ψ(α + x) - ψ(α)) / Σ (ψ(A + t) - ψ(A)), which maximises a lower bound."""
        of_counts = self.slots.slopes(sums.counts, alphas).first
        of_totals = self._total_slots.slopes(sums.totals, _sum(alphas)).first + sums.tangents
        factors = np.divide(of_counts, of_totals, out=np.ones_like(alphas), where=of_totals > 0)
        return np.maximum(alphas * factors, EDGE)

    def _rescaled(self, sums: Histograms, alphas: Host, origin: Host | None = None) -> Host:
        """After Newton's step for `_bound` in log A."""
        concentrations, tangent = _sum(alphas), _sum(sums.tangents * alphas)
        of_counts = self.slots.slopes(sums.counts, alphas)
        of_totals = self._total_slots.slopes(sums.totals, concentrations)
        first = _sum(alphas * of_counts.first) - concentrations * of_totals.first
        second = first + _sum(alphas**2 * of_counts.second) - concentrations**2 * of_totals.second
        steps = newton_step(
            lambda steps: self._bound(sums, alphas * np.exp(steps), origin),
            self._bound(sums, alphas, origin),
            Slopes(first - tangent, second - (tangent if origin is None else sums.curvature)),
            np.minimum(np.log(_LEAST_CONCENTRATION / concentrations), 0),
            np.maximum(np.log(_MOST_IN_TOTALS * sum(self.usual) / concentrations), 0),
        )
        return alphas * np.exp(steps)

    def _bound(self, sums: Histograms, alphas: Host, origin: Host | None = None) -> Host:
        """(B, S, K, 1): at most each class's expected log-likelihood, but for a constant.

        The rows with gaps have a closer bound if the α are e^u times those at the `origin`, where
        the sums were made. The second derivative of g in u is at most e^-u times that at 0, but
        for its `rising` share, which may be e^u times if that is more.
        """
        of_counts = np.vecdot(sums.counts, self.slots.terms(alphas))
        of_totals = np.vecdot(sums.totals, self._total_slots.terms(_sum(alphas)))
        if origin is None:
            of_others = _sum(sums.tangents * alphas)
        else:
            u = np.log(_sum(alphas) / _sum(origin))
            of_others = _sum(sums.tangents * origin) * (1 + u)
            of_others += (sums.curvature - sums.rising) * (np.expm1(-u) + u)
            of_others += sums.rising * (np.expm1(np.abs(u)) - np.abs(u))
        return (of_counts - of_totals)[..., None] - of_others

    def extrapolate(self, parameters: Concentrations, step: Concentrations) -> Concentrations:
        return Concentrations(within_halves(parameters.alphas, step.alphas))

    def expected(self, parameters: Concentrations) -> Host:
        """At the usual total, and in the parameters' library."""
        place = Place.of(parameters.alphas)
        return _proportions(parameters.alphas) * place.xp.sum(place.put(self.usual))

    def free_parameters(self, pooled: Sums, k: int) -> dict[str, int]:
        n_items = self.count_answered(pooled)
        return {"proportions": k * (n_items - 1), "concentrations": k, "totals": 2}

    def statistics_of(
        self, parameters: Concentrations, answers: Host, sizes: Host
    ) -> tuple[Histograms, None]:
        """Rows of the usual total. In the place of their histograms stand the tangents."""
        alphas = parameters.alphas
        tangents = answers * gamma.slopes(_sum(alphas), np.array(sum(self.usual))).first
        sums = Histograms(
            counts=self.slots.of_ones(tangents * alphas),
            totals=np.zeros((*sizes.shape, self._total_slots.size)),
            tangents=tangents,
            curvature=_sum(tangents * alphas),
            rising=_sum(tangents * alphas),
        )
        return sums, None

    def coordinates(self, k: int, n_items: int) -> "_LogProportionsAndConcentrations":
        return _LogProportionsAndConcentrations(self, k, n_items)

    def check_parameters(self, parameters: Concentrations) -> None:
        if parameters.alphas.shape[3:] != (len(self.usual),):
            raise ValueError("its rule's parts disagree on the number of items")
        if not (parameters.alphas > 0).all():
            raise ValueError("its concentrations are damaged")

    def drawn_means(self, parameters: Concentrations) -> Any:
        return self.expected(parameters) * self.mean_size(Place.of(parameters.alphas))

    def draw(
        self,
        rng: np.random.Generator,
        parameters: Concentrations,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        """A subject who gave answers keeps their total, and their gaps."""
        alphas = parameters.alphas[0, 0, labels]
        # A gamma variate of a small shape underflows, but its logarithm does not.
        logs = np.log(rng.gamma(alphas + 1)) - rng.exponential(size=alphas.shape) / alphas
        if answers is None:
            totals = self.draw_totals(rng, len(labels))
        else:
            logs = np.where(np.isnan(answers), -1e300, logs)
            totals = np.nansum(answers, axis=1).astype(np.int64)
        return rng.multinomial(totals, _proportions(np.exp(logs - logs.max(axis=1, keepdims=True))))


class _LogProportionsAndConcentrations(CountCoordinates[DirichletMultinomial, Concentrations]):
    """The proportions lack a term that a class's items share."""

    @property
    def shapes(self) -> Free:
        return Free((self.k, self.n_items), (2 + self.k,), (self.n_constants,))

    def encode(self, parameters: Concentrations, least: float) -> Free:
        alphas = parameters.alphas[0, 0]
        return Free(
            locations=np.log(raised(_proportions(alphas), least)),
            dispersions=np.concatenate([np.zeros(2), np.log(alphas.sum(axis=1))]),
            constants=self.constants(),
        )

    def decode(self, free: Free) -> tuple[DirichletMultinomial, Concentrations]:
        logs = free.locations - log_sum_exp(free.locations, axis=1)
        alphas = bounded_exp(logs + free.dispersions[2:, None])
        return DirichletMultinomial(**self.settings(free)), Concentrations(alphas[None, None])


def _with_typical_subjects(statistics: Sums, pseudo_counts: Host | float) -> Histograms:
    """A trace of them always stays, and stands in for an empty class."""
    added = np.atleast_1d(pseudo_counts).max(axis=-1, keepdims=True)
    share = added / np.maximum(statistics.subjects, 1e-300) + 1e-200
    return each(lambda sums: sums + share * sums.sum(axis=2, keepdims=True), statistics.sums)


def _totals_as_item(x: Cells) -> Cells:
    return x.keeping("totals as an item", lambda: Dense(totals_of(x)[..., None], x.place))


def _ways_of_totals(x: Cells, alphas: Array) -> Array:
    """(B, b, n): log Γ(A + t) / (Γ(A) t!), over the items that each row answered."""
    concentrations = x.over_answered(alphas)
    concentrations = concentrations + x.place.xp.astype(concentrations == 0, x.dtype)  # of none
    return gamma.log_multichoose(concentrations, x.row_sums()[:, None, :])


def _sum(values: Host) -> Host:
    """Over the items."""
    return values.sum(axis=-1, keepdims=True)


def _proportions(values: Any) -> Any:
    return values / namespace(values).sum(values, axis=-1, keepdims=True)
