"""E-steps in which no row has a say in the classes that it is scored in.

With its `posterior` γ (1, n, K), a row scores a + γ (b - a) in a class: a goes by the class's sums,
and b by those sums less the row.
"""

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import clipped, weigh
from .mixture import Features, bayes, class_scores
from .operand import Cells, widen


class Step(Result):
    """The next posterior."""

    posterior: Stacked  # (1, n, K)
    moved: Summed  # (1,): the weight that changed its class
    log_likelihood: Summed  # (1, 1): of the rows, each left out


def of_levels(
    block: Block,
    posterior: Array,
    log_shares: Array,
    features: Features,
    natural: Array,
    offsets: Array,
) -> Step:
    """a and b are linear in the levels, as if they were the scores of two starts."""
    x = widen(block)
    scores = class_scores(x, [x.apply(feature) for feature in features], natural, offsets)
    return _step(block, x, posterior, scores[:, 0, ...], scores[:, 1, ...], log_shares)


def of_counts(
    block: Block, posterior: Array, log_shares: Array, sums: Array, added: Array, subject: float
) -> Step:
    """By the multinomial, for the classes' sums (1, K, J) and the pseudo-counts (1, 1, J).

    `subject` is the weight of one, which is what a row takes out of the sums.
    """
    xp, x = block.xp, widen(block)
    totals, all_added = x.row_sums()[:, None, :], x.over_answered(added)
    of_class = x.over_answered(sums)

    def less_row(c: int) -> Array:
        others = clipped(x.of_items(sums[:, c, None, :]) - subject * x.values, 0)
        return x.with_values(x.values * xp.log(others + x.of_items(added))).row_sums()

    a = x.times(xp.log(sums + added)) - totals * xp.log(of_class + all_added)
    b = xp.stack([less_row(c) for c in range(sums.shape[1])], axis=1)
    b = b - totals * xp.log(clipped(of_class - subject * totals, 0) + all_added)
    return _step(block, x, posterior, x.unless_silent(a), x.unless_silent(b), log_shares)


def _step(block: Block, x: Cells, posterior: Array, a: Array, b: Array, log_shares: Array) -> Step:
    xp, before = block.xp, block.real(posterior).mT
    joint = a + before * (b - a) + log_shares[..., None]
    found = bayes(block, x, joint[:, None, ...], None)
    after = found.probabilities[:, 0, ...]
    moved = weigh(block, x.unless_silent(xp.abs(after - before)))
    return Step(after.mT, xp.sum(moved, axis=(1, 2)) / 2, found.log_likelihood)
