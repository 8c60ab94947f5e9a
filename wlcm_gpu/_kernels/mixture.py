"""Kernels for EM. Every family's log-likelihood is linear in a few features of the answers.

The features are the answer itself, or for categorical items an indicator of each level but one.
"""

import math
from typing import Literal, TypeAlias

from .._core.block import Block, Partial
from .._core.place import Array, namespace
from .operand import keep_where, nearest, one_hot, row_weights, weigh, widen

Keep: TypeAlias = Literal["labels", "probabilities"] | None


def _features(block: Block, x: Array, levels: tuple[float, ...]) -> list[Array]:
    def indicator(level: float) -> Array:
        return x.apply(lambda values: block.place.xp.astype(values == level, block.dtype))

    return [indicator(level) for level in levels] or [x]


def _moments(block: Block, x: Array, features: list[Array], members: Array) -> tuple[Array, ...]:
    """Each class's feature sums (B, K, F, J), weight (B, K), and weight on each item."""
    xp, members = block.place.xp, weigh(block, members)
    sizes = xp.sum(members, axis=-1)
    counts = sizes[..., None] if x.observed is None else x.observed.summed(members)
    totals = xp.stack([feature.summed(members) for feature in features], axis=2)
    return totals, sizes, counts[:, :, None, :]


def label_moments(block: Block, labels: Array, k: int, levels: tuple[float, ...]) -> Partial:
    """Sums: the `_moments` of hard labels (B, n, 1)."""
    x = widen(block)
    return Partial(
        _moments(block, x, _features(block, x, levels), one_hot(block, labels[..., 0], k))
    )


def expect(
    block: Block,
    natural: Array,
    offsets: Array,
    log_shares: Array,
    keep: Keep,
    levels: tuple[float, ...] = (),
) -> Partial:
    """The E-step, in the log domain, for natural parameters (B, K, F, J) and offsets (B, K, J).

    Sums: the `_moments` of the posterior; the log-likelihood without its `constant`, (B,); the
    posterior's entropy (B,); and the weight of the rows that each class wins, (B, K).
    """
    xp, x = block.place.xp, widen(block)
    features = _features(block, x, levels)
    if x.observed is None:
        scores = (log_shares - xp.sum(offsets, axis=-1))[..., None]
    else:
        scores = log_shares[..., None] - x.observed.times(offsets)
    for i, feature in enumerate(features):
        scores = scores + feature.times(natural[:, :, i, :])
    labels, least = nearest(block, -scores)
    scores = scores + least[:, None, :]
    odds = xp.exp(scores)
    total = xp.sum(odds, axis=1)
    posterior = odds / total[:, None, :]
    entropy = xp.log(total) - xp.sum(posterior * scores, axis=1)
    if x.observed is not None:
        labels = keep_where(x.observed.row_sums() > 0, labels + 1) - 1
    won = one_hot(block, labels, log_shares.shape[1])
    by_row = (xp.sum(weigh(block, v), axis=-1) for v in (xp.log(total) - least, entropy, won))
    rows = {None: None, "labels": labels[..., None], "probabilities": posterior.mT}[keep]
    return Partial((*_moments(block, x, features, posterior), *by_row), rows)


def constant(block: Block, term: Literal["square", "poisson", "binomial"], trials: int) -> Partial:
    """Sum (B, 1, J): the part of the log-likelihood that is the same in every class."""

    def of(values: Array) -> Array:
        if term == "square":
            return values * values
        if term == "poisson":
            return keep_where(values > 1, -_log_factorial(values))
        ways = math.lgamma(trials + 1) - _log_factorial(values) - _log_factorial(trials - values)
        return keep_where((values > 0) & (values < trials), ways)

    return Partial((widen(block).apply(of).summed(row_weights(block)[:, None, :]),))


def _log_factorial(values: Array) -> Array:
    """log x!, which the array API lacks: Stirling's series at x + 9, stepped back down."""
    xp, z = namespace(values), values + 9
    inverse = 1 / (z * z)
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / z
    steps = math.prod((values + i) / z for i in range(1, 9))
    return (z - 8.5) * xp.log(z) - z + 0.5 * math.log(2 * math.pi) + series - xp.log(steps)
