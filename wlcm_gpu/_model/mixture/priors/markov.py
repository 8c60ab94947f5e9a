"""Classes that follow a Markov chain over waves. With it, a mixture is a hidden Markov model."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.rows import Rows
from ...._kernels import markov
from ...._kernels.mixture import Keep
from ...._rows.local import DenseStorage
from ...._solvers.starts import each
from ..likelihood import Likelihood
from ..records import EStep, Parameters, Statistics, Terms
from .base import Prior, as_shares, check_shares

_LEAST_PROBABILITY = 1e-12  # of a move, so that no subject's answers are ever impossible
_STAYING = 0.5  # at the start, beside moving at random
_UNSEEN_MOVES = 0.01  # of the moves at a start from a sample, which are made at random


class Chain(NamedTuple):
    """Probabilities as parameters, or the weight of each as statistics."""

    initial: Host  # (1, S, K): of each class in the first wave
    moves: Host  # (1, S, T - 1, K, K): from a row's class to a column's


@dataclass(frozen=True)
class MarkovChain(Prior[Chain, Chain], name="markov"):
    """p(z₁, ..., z_T) = π(z₁) Π Aₜ(zₜ, zₜ₊₁), for one problem whose rows are the waves in turn.

    A subject must have one weight in all waves, which is 0 if it never answered.
    """

    n_waves: int = 2
    stationary: bool = False  # whether one matrix A serves every step
    unknown_steps: tuple[int, ...] = ()  # those of which the answers say nothing
    parameters_type: ClassVar[Any] = Chain

    @property
    def rows_per_subject(self) -> int:
        return self.n_waves

    def start(self, shares: Host) -> Chain:
        moves = _STAYING * np.eye(shares.shape[2]) + (1 - _STAYING) * shares[:, :, None, None, :]
        return Chain(shares, np.repeat(moves, self.n_waves - 1, axis=2))

    def e_step(self, likelihood: Likelihood, parameters: Parameters, keep: Keep) -> EStep:
        """Baum and Welch's: a pass for the scores, forward-backward, and a pass for the sums."""
        rows, chain = likelihood.rows, parameters.prior
        (_, starts, k), xp = chain.initial.shape, rows.place.xp
        width = starts * k

        def stacked(by_wave: Rows) -> Rows:
            return rows.align(xp.reshape(by_wave.collect(), (1, rows.n_rows, -1)))

        subjects = self._by_wave(rows, likelihood.scores(parameters.family, width))
        found = subjects.scan(
            markov.forward_backward, chain.initial[0], chain.moves[0], width=2 * width
        )
        posterior = stacked(found.posterior)
        statistics = likelihood.sums_by_class(posterior, k, width, parameters.family)
        statistics = statistics._replace(prior=Chain(found.first[None], found.pairs[None]))
        kept = (
            stacked(found.posterior.scan(markov.likeliest).rows) if keep == "labels" else posterior
        )
        return EStep(statistics, found.log_likelihood[None], kept, lacks_shared_term=True)

    def log_likelihoods(self, log_probs: Rows, parameters: Chain) -> Rows:
        """(1, N, 1): each subject's, from those of its waves in each class, (1, T x N, K)."""
        args = parameters.initial[0], parameters.moves[0]
        subjects = self._by_wave(log_probs, log_probs)
        return subjects.scan(markov.log_likelihoods, *args, width=2 * log_probs.n_items).rows

    def draw(self, rng: np.random.Generator, parameters: Chain, n_subjects: int) -> Host:
        """(n, T): paths through the classes."""
        initial = parameters.initial[0, 0]
        path = [rng.choice(len(initial), n_subjects, p=as_shares(initial))]
        for moves in parameters.moves[0, 0]:
            bounds = moves.cumsum(axis=1)[path[-1], :-1]
            path.append(np.count_nonzero(rng.random((n_subjects, 1)) >= bounds, axis=1))
        return np.stack(path, axis=1)

    def _by_wave(self, rows: Rows, stacked: Rows) -> Rows:
        """Values for these rows as a source (T, N, width), under each subject's weight."""
        values = rows.place.xp.reshape(stacked.collect(), (self.n_waves, -1, stacked.n_items))
        subjects = Rows.of(DenseStorage(values), rows.context.twins, rows.monitor)
        if rows.weights is None:
            return subjects
        return subjects.using(DenseStorage(rows.weights.collect()[:, : subjects.n_rows, :]))

    def terms(self, parameters: Chain, statistics: Statistics) -> list[Terms]:
        pairs = zip(parameters, statistics.prior, strict=True)
        return [Terms(np.log(np.maximum(p, 1e-300)), weights) for p, weights in pairs]

    def m_step(self, sums: Chain, sizes: Host, current: Chain) -> Chain:
        moves = sums.moves
        if self.stationary:
            moves = np.broadcast_to(moves.sum(axis=2, keepdims=True), moves.shape)
        return Chain(_as_probabilities(sums.initial), _as_probabilities(moves))

    def extrapolate(self, parameters: Chain, step: Chain) -> Chain:
        """A probability can at most be halved."""
        return each(lambda p, by: _as_probabilities(np.maximum(p + by, p / 2)), parameters, step)

    def beyond_sample(self, parameters: Chain) -> Chain:
        k = parameters.initial.shape[2]
        return each(lambda p: (1 - _UNSEEN_MOVES) * p + _UNSEEN_MOVES / k, parameters)

    def free_parameters(self, k: int) -> dict[str, int]:
        known = self.n_waves - 1 - len(self.unknown_steps)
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
        chain = MarkovChain(n_waves, self.stationary, unknown)
        return chain, parameters._replace(moves=parameters.moves[:, :, steps])

    def check_parameters(self, parameters: Chain) -> None:
        k = parameters.initial.shape[2]
        if parameters.moves.shape != (1, 1, self.n_waves - 1, k, k):
            raise ValueError("its moves are for other waves or classes")
        each(check_shares, parameters)


def _as_probabilities(weights: Host) -> Host:
    least = _LEAST_PROBABILITY * weights.max(axis=-1, keepdims=True) + 1e-300
    return as_shares(np.maximum(weights, least))
