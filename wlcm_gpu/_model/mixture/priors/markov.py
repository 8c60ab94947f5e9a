"""Classes that follow a Markov chain over waves. With it, a mixture is a hidden Markov model."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import InputError, listing
from ...._core.rows import Rows
from ...._kernels import markov
from ...._kernels.mixture import Keep
from ...._rows.local import DenseStorage
from ...._solvers.starts import each
from ..likelihood import Likelihood
from ..records import EStep, Parameters, Statistics, Terms
from .base import P, Prior, T, as_shares, check_shares

_LEAST_PROBABILITY = 1e-12  # of a move, so that no subject's answers are ever impossible
_STAYING = 0.5  # at the start, beside moving at random
_UNSEEN_MOVES = 0.01  # of the moves at a start from a sample, which are made at random


class Chain(NamedTuple):
    """Probabilities as parameters, or the weight of each as statistics."""

    initial: Host  # (1, S, K): of each class in the first wave
    moves: Host  # (1, S, T - 1, K, K): from a row's class to a column's


class Smoothing(NamedTuple):
    """What forward-backward gives."""

    sums: Any  # the prior's sufficient statistics
    log_likelihood: Host  # (S,)
    posterior: Rows  # (T, N, S x K)


@dataclass(frozen=True)
class OverWaves(Prior[P, T]):
    """A prior for one problem whose rows are the waves in turn.

    A subject must have one weight in all waves, which is 0 if it never answered. If the profiles
    are free `by_wave`, the family has T x K classes, of which each wave has its own K. There is
    then only one start.
    """

    n_waves: int = 2
    stationary: bool = False  # whether the moves are the same in every step
    unknown_steps: tuple[int, ...] = ()  # those of which the answers say nothing
    by_wave: bool = False

    @property
    def rows_per_subject(self) -> int:
        return self.n_waves

    @abstractmethod
    def smoothing(self, scores: Rows, side: Rows | None, parameters: P) -> Smoothing:
        """For the subjects' scores (T, N, S x K) and their side columns (T, N, m)."""

    @abstractmethod
    def log_likelihoods(self, log_probs: Rows, side: Rows | None, parameters: P) -> Rows:
        """(1, N, 1): each subject's, from those of its waves in the family's classes."""

    def e_step(self, likelihood: Likelihood, parameters: Parameters, keep: Keep) -> EStep:
        """Baum and Welch's: a pass for the scores, forward-backward, and a pass for the sums."""
        rows = likelihood.rows
        (_, starts, k, _) = likelihood.family.expected(parameters.family).shape
        xp, width = rows.place.xp, starts * k

        def stacked(values: Array) -> Rows:
            return rows.align(xp.reshape(values, (1, rows.n_rows, -1)))

        scores = self.own_scores(likelihood.scores(parameters.family, width), rows)
        found = self.smoothing(scores, rows.side and self.subjects(rows.side), parameters.prior)
        members = found.posterior.collect()
        if self.by_wave:
            own = rows.place.put(np.eye(self.n_waves), found.posterior.frame.dtype)
            members = members[:, :, None, :] * own[:, None, :, None]
        kept = posterior = stacked(members)
        statistics = likelihood.sums_by_class(posterior, k, width, parameters.family)
        if keep == "labels":
            kept = stacked(found.posterior.scan(markov.likeliest).rows.collect())
        statistics = statistics._replace(prior=found.sums)
        return EStep(statistics, found.log_likelihood[None], kept, lacks_shared_term=True)

    def subjects(self, stacked: Rows) -> Rows:
        """Values for the waves in turn, as a source (T, N, width) without weights."""
        values = stacked.place.xp.reshape(stacked.collect(), (self.n_waves, -1, stacked.n_items))
        return Rows.of(DenseStorage(values), stacked.context.twins, stacked.monitor)

    def own_scores(self, scores: Rows, rows: Rows) -> Rows:
        """(T, N, S x K): those in each wave's own classes, under the weights of the `rows`."""
        found = self.subjects(scores)
        if self.by_wave:
            shape = self.n_waves, found.n_rows, self.n_waves, -1
            values = rows.place.xp.reshape(found.collect(), shape)
            own = rows.place.xp.stack([values[t, :, t, :] for t in range(self.n_waves)])
            found = Rows.of(DenseStorage(own), rows.context.twins, rows.monitor)
        if rows.weights is None:
            return found
        return found.using(DenseStorage(rows.weights.collect()[:, : found.n_rows, :]))

    def require_known_steps(self, purpose: str) -> None:
        """Raise if the answers say nothing of some step."""
        if self.unknown_steps:
            steps = listing([f"{t} and {t + 1}" for t in self.unknown_steps])
            raise InputError(
                f"The moves between the waves {steps} are unknown, so there can be no {purpose}. "
                "Leave out a wave that nobody answered, or fit the waves on either side apart."
            )

    def family_classes(self, classes: Host) -> Host:
        n_sets = self.n_waves if self.by_wave else 1
        return (classes + len(classes) * np.arange(n_sets)[:, None]).ravel()

    def _k(self, of_family: int) -> int:
        """K, from the number of the family's classes."""
        return of_family // self.n_waves if self.by_wave else of_family


@dataclass(frozen=True)
class MarkovChain(OverWaves[Chain, Chain], name="markov"):
    """p(z₁, ..., z_T) = π(z₁) Π Aₜ(zₜ, zₜ₊₁)."""

    parameters_type: ClassVar[Any] = Chain

    def start(self, shares: Host) -> Chain:
        shares = as_shares(shares[..., : self._k(shares.shape[2])]) if self.by_wave else shares
        moves = _STAYING * np.eye(shares.shape[2]) + (1 - _STAYING) * shares[:, :, None, None, :]
        return Chain(shares, np.repeat(moves, self.n_waves - 1, axis=2))

    def smoothing(self, scores: Rows, side: Rows | None, parameters: Chain) -> Smoothing:
        args = parameters.initial[0], parameters.moves[0]
        found = scores.scan(markov.forward_backward, *args, width=2 * scores.n_items)
        sums = Chain(found.first[None], found.pairs[None])
        return Smoothing(sums, found.log_likelihood, found.posterior)

    def log_likelihoods(self, log_probs: Rows, side: Rows | None, parameters: Chain) -> Rows:
        args = (parameters.initial[0], parameters.moves[0])
        scores = self.own_scores(log_probs, log_probs)
        return scores.scan(markov.log_likelihoods, *args, width=2 * scores.n_items).rows

    def draw(self, rng: np.random.Generator, parameters: Chain, n_subjects: int) -> Host:
        """(n, T): paths through the classes."""
        initial = parameters.initial[0, 0]
        path = [rng.choice(len(initial), n_subjects, p=as_shares(initial))]
        for moves in parameters.moves[0, 0]:
            bounds = moves.cumsum(axis=1)[path[-1], :-1]
            path.append(np.count_nonzero(rng.random((n_subjects, 1)) >= bounds, axis=1))
        return np.stack(path, axis=1)

    def terms(self, parameters: Chain, statistics: Statistics) -> list[Terms]:
        pairs = zip(parameters, statistics.prior, strict=True)
        return [Terms(np.log(np.maximum(p, 1e-300)), weights) for p, weights in pairs]

    def m_step(self, sums: Chain, sizes: Host, current: Chain) -> Chain:
        moves = sums.moves
        if self.stationary:
            moves = np.broadcast_to(moves.sum(axis=2, keepdims=True), moves.shape)
        return Chain(as_probabilities(sums.initial), as_probabilities(moves))

    def extrapolate(self, parameters: Chain, step: Chain) -> Chain:
        """A probability can at most be halved."""
        return each(lambda p, by: as_probabilities(np.maximum(p + by, p / 2)), parameters, step)

    def beyond_sample(self, parameters: Chain) -> Chain:
        k = parameters.initial.shape[2]
        return each(lambda p: (1 - _UNSEEN_MOVES) * p + _UNSEEN_MOVES / k, parameters)

    def free_parameters(self, k: int) -> dict[str, int]:
        k, known = self._k(k), self.n_waves - 1 - len(self.unknown_steps)
        n_matrices = min(1, known) if self.stationary else known
        return {"initial": k - 1, "moves": n_matrices * k * (k - 1)}

    def count_subjects(self, statistics: Statistics) -> Host:
        return statistics.prior.initial.sum(axis=2)

    def of_classes(self, parameters: Chain, classes: Host) -> Chain:
        moves = parameters.moves[..., classes[:, None], classes]
        return Chain(as_shares(parameters.initial[..., classes]), as_shares(moves))

    def over_waves(self, parameters: Chain, n_waves: int) -> tuple["MarkovChain", Chain]:
        """The chain for its first few waves; or if it is stationary, for any number."""
        steps = np.zeros(n_waves - 1, int) if self.stationary else np.arange(n_waves - 1)
        unknown = tuple(np.flatnonzero(np.isin(steps, self.unknown_steps)).tolist())
        chain = MarkovChain(n_waves, self.stationary, unknown, self.by_wave)
        return chain, parameters._replace(moves=parameters.moves[:, :, steps])

    def check_parameters(self, parameters: Chain) -> None:
        k = parameters.initial.shape[2]
        if parameters.moves.shape != (1, 1, self.n_waves - 1, k, k):
            raise ValueError("its moves are for other waves or classes")
        each(check_shares, parameters)


def as_probabilities(weights: Host) -> Host:
    """Along the last axis, and none of them 0."""
    least = _LEAST_PROBABILITY * weights.max(axis=-1, keepdims=True) + 1e-300
    return as_shares(np.maximum(weights, least))
