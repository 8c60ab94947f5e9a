"""Classes that go by covariates: multinomial logits for the shares, and for any moves.

The covariates are the rows' side columns, of which the first is all 1. There is a logit for each
*origin*: one for the first wave, and in each later wave one for each class that a subject can come
from. Origins share some of their coefficients. Those are called *terms*, and there are m of them.
"""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._core.rows import Rows
from ...._kernels import markov
from ...._kernels.logit import LogitSums, log_softmax, logit_sums
from ..records import Statistics
from .base import RowPrior
from .markov import OverWaves, Smoothing

_STRIDE = 2.0  # in log-odds: about the furthest that a step goes where the likelihood is flat
_RIDGE = 1e-10  # of the greatest curvature, for the directions in which no probability changes


class Coefficients(NamedTuple):
    """The log-odds of each class, for one unit of each term."""

    coef: Any  # (B, S, K, m)


class Term(NamedTuple):
    """What a coefficient belongs to."""

    wave: int  # that of arrival; 1 stands for all later ones too, if the moves are stationary
    origin: int | None  # None if it serves all classes that a subject can come from
    column: int  # of the covariates, where 0 is the intercept


class Layout(NamedTuple):
    """Which term each origin uses for each covariate."""

    terms: list[Term]
    places: Host  # (R, P): positions among the terms

    @staticmethod
    def of(
        n_columns: int,
        n_waves: int = 1,
        k: int = 1,
        stationary: bool = False,
        by_move: bool = False,
    ) -> "Layout":
        """Unless they go `by_move`, the slopes depend on the destination alone.

        With two waves, two classes and one covariate, `places` is then [[0, 1], [2, 4], [3, 4]].
        """

        def term(wave: int, origin: int, column: int) -> Term:
            is_by_origin = by_move or column == 0
            return Term(1 if stationary else wave, origin if is_by_origin else None, column)

        used = [[Term(0, None, column) for column in range(n_columns)]]
        for wave, origin in itertools.product(range(1, n_waves), range(k)):
            used.append([term(wave, origin, column) for column in range(n_columns)])
        distinct = {term for of_origin in used for term in of_origin}
        terms = sorted(distinct, key=lambda term: (term.wave, term.column, term.origin or 0))
        return Layout(terms, np.array([list(map(terms.index, of_origin)) for of_origin in used]))

    def by_origin(self, coef: Host) -> Host:
        """Coefficients (..., K, m) as (..., R, K, P)."""
        return np.ascontiguousarray(coef[..., self.places].swapaxes(-3, -2))

    def in_order(self, order: Host) -> Host:
        """(m,): where each term stood, before the classes came into this order."""
        earlier = [
            t if t.origin is None else t._replace(origin=order[t.origin]) for t in self.terms
        ]
        return np.array(list(map(self.terms.index, earlier)))

    def basis(self, k: int) -> Host:
        """(R x K x P, K x m): the same, as a matrix."""
        size = k * len(self.terms)
        return self.by_origin(np.eye(size).reshape(size, k, -1)).reshape(size, -1).T

    def newton_step(self, sums: LogitSums, reach: Host, current: Coefficients) -> Coefficients:
        """For sums (1, S, R, ...), and each covariate's largest magnitude (P,).

        If a step changes no row's log-odds by more than d, the curvature grows at most e^d times
        on the way. So the share log (1 + d) / d of it cannot lower the likelihood (Bach).
        """
        (_, starts, k, m), (n_origins, _) = current.coef.shape, self.places.shape
        basis = self.basis(k).reshape(n_origins, -1, k * m)
        gradient = np.einsum("sra,ram->sm", sums.gradient[0], basis)
        curvature = (basis.mT @ sums.curvature[0] @ basis).sum(axis=1)
        ridge = _RIDGE * curvature.max(axis=(1, 2))[:, None] + 1e-100
        damped = curvature + (np.abs(gradient) / _STRIDE + ridge)[..., None] * np.eye(k * m)
        step = np.linalg.solve(damped, gradient[..., None]).reshape(1, starts, k, m)
        furthest = (np.ptp(self.by_origin(step), axis=-2) @ reach).max(axis=-1) + 1e-100
        return Coefficients(current.coef + (np.log1p(furthest) / furthest)[..., None, None] * step)


def _within_stride(parameters: Coefficients, step: Coefficients) -> Coefficients:
    return Coefficients(parameters.coef + np.clip(step.coef, -_STRIDE, _STRIDE))


@dataclass(frozen=True)
class Logit(RowPrior[Coefficients, LogitSums], name="logit"):
    """p(class k | x) ∝ exp(βₖ · x), as in Dayton and Macready's concomitant-variable model."""

    reach: tuple[float, ...] = (1.0,)  # each side column's largest magnitude
    parameters_type: ClassVar[Any] = Coefficients

    @property
    def n_side_columns(self) -> int:
        return len(self.reach)

    def layout(self, k: int) -> Layout:
        """Of its one origin."""
        return Layout.of(len(self.reach))

    def start(self, shares: Host) -> Coefficients:
        return Coefficients(np.log(shares)[..., None] * np.eye(len(self.reach))[0])

    def log_prior(self, parameters: Coefficients, side: Array | None) -> Array:
        assert side is not None
        return log_softmax(parameters.coef @ side[0, ...].mT)

    def statistics(self, current: Coefficients, side: Array | None, weights: Array) -> LogitSums:
        assert side is not None
        prior = namespace(side).exp(self.log_prior(current, side))
        return logit_sums(prior[:, :, None, ...], weights[:, :, None, ...], side[0, ...].mT)

    def m_step(self, sums: LogitSums, sizes: Host, current: Coefficients) -> Coefficients:
        return self.layout(sizes.shape[2]).newton_step(sums, np.array(self.reach), current)

    def extrapolate(self, parameters: Coefficients, step: Coefficients) -> Coefficients:
        return _within_stride(parameters, step)

    def free_parameters(self, k: int) -> dict[str, int]:
        return {"coefficients": (k - 1) * len(self.reach)}


@dataclass(frozen=True)
class LogitChain(OverWaves[Coefficients, LogitSums], name="logit chain"):
    """A Markov chain whose first shares and moves are logits. A wave's covariates lead into it."""

    reach: tuple[float, ...] = (1.0,)  # as in `Logit`
    by_move: bool = False  # whether each origin has slopes of its own
    idle: tuple[tuple[int, int], ...] = ()  # the waves and columns in which a covariate is all 0
    parameters_type: ClassVar[Any] = Coefficients

    @property
    def n_side_columns(self) -> int:
        return len(self.reach)

    def layout(self, k: int) -> Layout:
        """For K classes."""
        return Layout.of(len(self.reach), self.n_waves, k, self.stationary, self.by_move)

    def start(self, shares: Host) -> Coefficients:
        k = self._k(shares.shape[2])
        return self.at_chain(shares[0, 0, :k], np.tile(shares[0, 0, :k], (self.n_waves - 1, k, 1)))

    def at_chain(self, initial: Host, moves: Host) -> Coefficients:
        """Without slopes, and with these probabilities (K,) and (T - 1, K, K)."""
        terms, places = self.layout(len(initial))
        coef = np.zeros((len(initial), len(terms)))
        coef[:, places[:, 0]] = np.log(np.vstack([initial, *moves])).T
        return Coefficients(coef[None, None])

    def _by_origin(self, parameters: Coefficients) -> Host:
        return self.layout(parameters.coef.shape[2]).by_origin(parameters.coef[0])

    def smoothing(self, scores: Rows, side: Rows | None, parameters: Coefficients) -> Smoothing:
        assert side is not None
        kernel, coef = markov.forward_backward_with_covariates, self._by_origin(parameters)
        width = 3 * scores.n_items * coef[0, 0].size
        found = scores.scan(kernel, side.blockwise, coef, width=width)
        sums = LogitSums(found.members[None], found.gradient[None], found.curvature[None])
        return Smoothing(sums, found.log_likelihood, found.posterior)

    def log_likelihoods(self, log_probs: Rows, side: Rows | None, parameters: Coefficients) -> Rows:
        assert side is not None
        scores = self.own_scores(log_probs, log_probs)
        args = self.subjects(side).blockwise, self._by_origin(parameters)
        kernel = markov.log_likelihoods_with_covariates
        return scores.scan(kernel, *args, width=3 * scores.n_items**2).rows

    def m_step(self, sums: LogitSums, sizes: Host, current: Coefficients) -> Coefficients:
        return self.layout(current.coef.shape[2]).newton_step(sums, np.array(self.reach), current)

    def extrapolate(self, parameters: Coefficients, step: Coefficients) -> Coefficients:
        return _within_stride(parameters, step)

    def free_parameters(self, k: int) -> dict[str, int]:
        k = self._k(k)
        known = [term for term in self.layout(k).terms if (term.wave, term.column) not in self.idle]
        return {"coefficients": (k - 1) * len(known)}

    def of_classes(self, parameters: Coefficients, classes: Host) -> Coefficients:
        """All of them, in another order."""
        terms = self.layout(len(classes)).in_order(classes)
        return Coefficients(parameters.coef[:, :, classes][..., terms])

    def count_subjects(self, statistics: Statistics) -> Host:
        return np.asarray(statistics.prior.members[:, :, 0].sum(axis=2))
