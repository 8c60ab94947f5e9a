"""Kernels for classes that follow a Markov chain over T waves, for S chains at once."""

from typing import NamedTuple

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import keep_where, matmul, nearest, or_minus_one, row_weights, weigh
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


def _forward(block: Block, initial: Array, matrices: Array) -> _Forward:
    xp, (waves, n, _), (starts, k) = block.xp, block.values.shape, initial.shape
    logs = xp.reshape(block.array.mT, (waves, starts, k, n))
    peaks = xp.max(logs, axis=2, keepdims=True)
    evidence, log_likelihood = xp.exp(logs - peaks), xp.sum(peaks, axis=0)

    filtered, surprises, expected = [], [], initial[..., None]
    for t in range(waves):
        joint = expected * evidence[t, ...]
        total = xp.sum(joint, axis=1, keepdims=True)
        filtered.append(joint / total)
        surprises.append(evidence[t, ...] / total)
        log_likelihood = log_likelihood + xp.log(total)
        if t < waves - 1:
            expected = matrices[:, t, ...].mT @ filtered[t]
    return _Forward(filtered, surprises, log_likelihood)


def log_likelihoods(block: Block, initial: Array, matrices: Array) -> CheckedRows:
    """(1, n, 1), from a block of log-likelihoods in each class (T, n, K), for one chain.

    A subject without answers gets exactly 0, and not the rounding of the chain's probabilities.
    """
    has_answers = block.xp.any(block.array != 0, axis=(0, 2), keepdims=True)
    logs = keep_where(has_answers, _forward(block, initial, matrices).log_likelihood.mT)
    return CheckedRows(logs, check=block.xp.sum(logs))


def forward_backward(block: Block, initial: Array, matrices: Array) -> Smoothed:
    """From a block of scores (T, n, S x K), for shares (S, K) and matrices (S, T - 1, K, K)."""
    xp, (waves, n, _), (starts, k) = block.xp, block.values.shape, initial.shape
    filtered, surprises, log_likelihood = _forward(block, initial, matrices)

    posterior, pairs, later = [filtered[-1]], [], xp.ones_like(filtered[-1])
    for t in reversed(range(waves - 1)):
        arriving = surprises[t + 1] * later
        pairs.append(matrices[:, t, ...] * matmul(weigh(block, filtered[t]), arriving.mT))
        later = matrices[:, t, ...] @ arriving
        posterior.append(filtered[t] * later)
    return Smoothed(
        first=xp.sum(weigh(block, posterior[-1]), axis=-1),
        pairs=xp.stack(pairs[::-1], axis=1),
        log_likelihood=xp.sum(weigh(block, log_likelihood), axis=(1, 2)),
        posterior=xp.reshape(xp.stack(posterior[::-1]), (waves, starts * k, n)).mT,
    )


def likeliest(block: Block) -> PerRow:
    """Labels (T, n, 1) from a block of probabilities; -1 for a row without weight."""
    labels = nearest(block, -block.array.mT).labels
    return PerRow(or_minus_one(row_weights(block) > 0, labels)[..., None])
