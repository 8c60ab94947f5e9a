"""From class scores to class probabilities: the middle of the E-step, for dense and sparse rows."""

import math
from typing import Any

import numpy as np

from .runtime import contracting, inline, reducing
from .tiles import nearest

_NEGLIGIBLE = -700.0  # a lower score would make a subnormal number, on which arithmetic crawls
_ROUNDER = 1.5 * 2**52  # adding this leaves a number's nearest integer in the lowest bits
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # n times the first is exact
_TAYLOR = tuple(1 / math.factorial(i) for i in range(13, -1, -1))
_ATANH = tuple(2 / i for i in range(21, 0, -2))
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))


@reducing
def dot(left: Any, right: Any, height: int) -> float:
    """Of two lines with a value for each row."""
    total = 0.0
    for r in range(height):
        total += left[r] * right[r]
    return total


@contracting
def _exponentials(scores: Any, offset: float, height: int, spare: Any) -> None:
    """One class's odds against each row's best, as 2^n exp(rest): `math.exp` does not vectorise."""
    least, totals, means = spare[0], spare[1], spare[2]
    for r in range(height):
        score = least[r] - (scores[r] + offset)
        rounded = np.float64(score * (1 / math.log(2)) + _ROUNDER)
        n = rounded - _ROUNDER
        rest, series = score - n * _LN2_HIGH - n * _LN2_LOW, 0.0
        for i in range(len(_TAYLOR)):
            series = series * rest + _TAYLOR[i]
        power = np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
        scores[r] = odds = 0.0 if score < _NEGLIGIBLE else series * power
        totals[r] += odds
        means[r] += odds * score


@contracting
def _log(value: float) -> float:
    """As n log 2 + 2 atanh(rest), for a value of at least 1: `math.log` does not vectorise."""
    n = (np.float64(value).view(np.int64) - _ROOT_HALF) >> 52
    near_one = value * np.int64((1023 - n) << 52).view(np.float64)
    rest, series = (near_one - 1) / (near_one + 1), 0.0
    for i in range(len(_ATANH)):
        series = series * (rest * rest) + _ATANH[i]
    return np.int32(n) * math.log(2) + rest * series


@inline
def normalise(
    scores: Any, height: int, offsets: Any, weights: Any, labels: Any, tallies: Any, spare: Any
) -> None:
    """Turn the scores into probabilities, in place, and label the rows.

    scores[k, r] + offsets[k] is minus the log of a joint probability, so the least one wins.
    The tallies (2, K + 1) gain each class's weight and the log-likelihood; then the weight of the
    rows that each class wins, and the entropy. `spare` has three lines for a value of each row.
    """
    k = len(offsets)
    least, totals, means = spare[0], spare[1], spare[2]
    nearest(scores, offsets, height, least, labels)
    for r in range(height):
        totals[r] = means[r] = 0
    for c in range(k):
        _exponentials(scores[c], offsets[c], height, spare)
    for r in range(height):  # the lines become log-likelihoods, entropies and 1 / totals
        logarithm, share, counts = _log(totals[r]), 1 / totals[r], weights[r] > 0
        likelihood, entropy = logarithm - least[r], logarithm - means[r] * share
        least[r], means[r] = likelihood if counts else 0.0, entropy if counts else 0.0
        totals[r] = share
    tallies[0, k] += dot(weights, least, height)
    tallies[1, k] += dot(weights, means, height)
    for r in range(height):
        tallies[1, np.uint32(labels[r])] += weights[r]
    for c in range(k):
        line = scores[c]
        for r in range(height):
            line[r] *= totals[r]
        tallies[0, c] += dot(weights, line, height)
