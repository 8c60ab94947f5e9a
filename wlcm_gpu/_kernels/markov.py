"""Kernels for classes that follow a Markov chain over T waves, for S chains at once."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from .._core.arrays import Array
from .._core.block import Block
from .._core.place import namespace
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import keep_where, matmul, nearest, or_minus_one, row_weights, weigh
from .logit import LogitSums, log_softmax, logit_sums
from .mixture import Features, class_scores
from .operand import widen
from .results import CheckedRows, PerRow


class Smoothed(Result):
    """What all of a subject's waves say about each."""

    first: Summed  # (S, K): the classes' weight in the first wave
    pairs: Summed  # (S, T - 1, K, K): the weight of each move
    log_likelihood: Summed  # (S,), without what is the same in every class
    posterior: Stacked  # (T, n, S x K)


def scores(block: Block, features: Features, natural: Array, offsets: Array) -> PerRow:
    """(1, n, S x K): each row's log-likelihood in each class; 0 for a row without answers."""
    x = widen(block)
    found = class_scores(x, [x.apply(feature) for feature in features], natural, offsets)
    return PerRow(block.xp.reshape(found, (1, -1, x.shape[1])).mT)


class _Forward(NamedTuple):
    """What the waves up to each say about it. The lists have an array (S, K, n) for each wave."""

    filtered: list[Array]  # the classes' probabilities
    surprises: list[Array]  # the wave's likelihood in each class, over that given the earlier ones
    log_likelihood: Array  # (S, 1, n), of all waves


class _Backward(NamedTuple):
    """What all waves say about each, likewise."""

    posterior: list[Array]
    arriving: list[Array]  # from the second wave on: a move has the posterior filtered x A x this


def _forward(scores: Array, initial: Array, matrices: Sequence[Array]) -> _Forward:
    """For scores (T, n, S x K) and shares (S, K, n or 1).

    Each step has one matrix (S, K, K) for all subjects, or their own (S, K, K, n).
    """
    xp, (waves, n, _), (starts, k, _) = namespace(scores), scores.shape, initial.shape
    logs = xp.reshape(scores.mT, (waves, starts, k, n))
    peaks = xp.max(logs, axis=2, keepdims=True)
    evidence, log_likelihood = xp.exp(logs - peaks), xp.sum(peaks, axis=0)

    filtered, surprises, expected = [], [], initial
    for t in range(waves):
        joint = expected * evidence[t, ...]
        total = xp.sum(joint, axis=1, keepdims=True)
        filtered.append(joint / total)
        surprises.append(evidence[t, ...] / total)
        log_likelihood = log_likelihood + xp.log(total)
        if t < waves - 1 and matrices[t].ndim == 3:
            expected = matrices[t].mT @ filtered[t]
        elif t < waves - 1:
            expected = xp.sum(matrices[t] * filtered[t][:, :, None, :], axis=1)
    return _Forward(filtered, surprises, log_likelihood)


def _backward(forward: _Forward, matrices: Sequence[Array]) -> _Backward:
    filtered, surprises, _ = forward
    xp = namespace(filtered[0])
    posterior, arriving, later = [filtered[-1]], [], xp.ones_like(filtered[-1])
    for t in reversed(range(len(matrices))):
        arriving.append(surprises[t + 1] * later)
        if matrices[t].ndim == 3:
            later = matrices[t] @ arriving[-1]
        else:
            later = xp.sum(matrices[t] * arriving[-1][:, None, ...], axis=2)
        posterior.append(filtered[t] * later)
    return _Backward(posterior[::-1], arriving[::-1])


def _by_step(matrices: Array) -> list[Array]:
    return [matrices[:, t, ...] for t in range(matrices.shape[1])]


def _stacked(posterior: list[Array]) -> Array:
    """(T, n, S x K)."""
    xp = namespace(posterior[0])
    return xp.reshape(xp.stack(posterior), (len(posterior), -1, posterior[0].shape[2])).mT


def _of_answering(block: Block, log_likelihood: Array) -> CheckedRows:
    """A subject without answers gets exactly 0, and not the rounding of its probabilities."""
    has_answers = block.xp.any(block.array != 0, axis=(0, 2), keepdims=True)
    logs = keep_where(has_answers, log_likelihood.mT)
    return CheckedRows(logs, check=block.xp.sum(logs))


def log_likelihoods(block: Block, initial: Array, matrices: Array) -> CheckedRows:
    """(1, n, 1), from a block of log-likelihoods in each class (T, n, K), for one chain."""
    forward = _forward(block.array, initial[..., None], _by_step(matrices))
    return _of_answering(block, forward.log_likelihood)


def forward_backward(block: Block, initial: Array, matrices: Array) -> Smoothed:
    """From a block of scores (T, n, S x K), for shares (S, K) and matrices (S, T - 1, K, K)."""
    xp, steps = block.xp, _by_step(matrices)
    forward = _forward(block.array, initial[..., None], steps)
    posterior, arriving = _backward(forward, steps)
    pairs = [
        matrix * matmul(weigh(block, before), after.mT)
        for matrix, before, after in zip(steps, forward.filtered, arriving, strict=False)
    ]
    return Smoothed(
        first=xp.sum(weigh(block, posterior[0]), axis=-1),
        pairs=xp.stack(pairs, axis=1),
        log_likelihood=xp.sum(weigh(block, forward.log_likelihood), axis=(1, 2)),
        posterior=_stacked(posterior),
    )


# With covariates. The first wave has one multinomial logit, and each later wave one for each class
# that a subject can come from. Those are the R = 1 + (T - 1) K origins.


class Paths(NamedTuple):
    """Each list has an array for each wave, with 1 origin in the first and K in the others."""

    priors: list[Array]  # (S, origins, K, n): given the origin and the covariates
    pairs: list[Array]  # (S, origins, K, n): the posterior of both the origin and the class
    log_likelihood: Array  # (S, 1, n)

    @staticmethod
    def of(scores: Array, x: Array, coef: Array) -> "Paths":
        """For scores (T, n, S x K), covariates (T, n, P) and coefficients (S, R, K, P)."""
        xp, k = namespace(x), coef.shape[2]
        ends = [0, *range(1, coef.shape[1] + 1, k)]
        priors = [
            xp.exp(log_softmax(coef[:, first:stop, ...] @ x[t, ...].mT))
            for t, (first, stop) in enumerate(itertools.pairwise(ends))
        ]
        forward = _forward(scores, priors[0][:, 0, ...], priors[1:])
        posterior, arriving = _backward(forward, priors[1:])
        moves = [
            before[:, :, None, :] * matrix * after[:, None, ...]
            for matrix, before, after in zip(priors[1:], forward.filtered, arriving, strict=False)
        ]
        return Paths(priors, [posterior[0][:, None, ...], *moves], forward.log_likelihood)

    def sums(self, weights: Array, x: Array) -> LogitSums:
        """Of all R origins, under the subjects' weights (n,)."""
        waves = enumerate(zip(self.priors, self.pairs, strict=True))
        found = [logit_sums(prior, pairs * weights, x[t, ...].mT) for t, (prior, pairs) in waves]
        return LogitSums._make(namespace(x).concat(one, axis=1) for one in zip(*found, strict=True))


class SmoothedWithCovariates(Result):
    """`LogitSums` for the R origins, and then the last two fields of `Smoothed`."""

    members: Summed
    gradient: Summed
    curvature: Summed
    log_likelihood: Summed
    posterior: Stacked


def forward_backward_with_covariates(block: Block, x: Array, coef: Array) -> SmoothedWithCovariates:
    """From a block of scores, with the arguments of `Paths.of`."""
    xp, weights, x = block.xp, row_weights(block)[0, :], block.real(x)
    paths = Paths.of(block.array, x, coef)
    return SmoothedWithCovariates(
        *paths.sums(weights, x),
        log_likelihood=xp.sum(weigh(block, paths.log_likelihood), axis=(1, 2)),
        posterior=_stacked([xp.sum(pairs, axis=1) for pairs in paths.pairs]),
    )


def log_likelihoods_with_covariates(block: Block, x: Array, coef: Array) -> CheckedRows:
    """As `log_likelihoods`, with the arguments of `Paths.of`."""
    return _of_answering(block, Paths.of(block.array, block.real(x), coef).log_likelihood)


def likeliest(block: Block) -> PerRow:
    """Labels (T, n, 1) from a block of probabilities; -1 for a row without weight."""
    labels = nearest(block, -block.array.mT).labels
    return PerRow(or_minus_one(row_weights(block) > 0, labels)[..., None])
