"""Kernels that relate classes to other variables, and that trace each row's influence on that.

A second step solves q estimating equations, to which every row adds a term. A block of `data`
(1, n, m) holds the rows' other variables, and `posterior` (1, n, K) their class probabilities.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from .._core.arrays import Array, Host
from .._core.block import Block
from .._core.results import Result, Summed
from .arithmetic import matmul, nearest, one_hot, row_weights, weigh
from .mixture import Features, FeatureSums, class_scores, sums_of_members
from .operand import widen
from .results import Total


class Terms(NamedTuple):
    """What the rows add to the estimating equations."""

    own: Array  # (1, q, n), with the first step taken as known
    shared: Array  # (1, q, n): through their part in the table of classes against labels
    slopes: Array  # (1, q, K, n): the equations' derivatives in each row's class scores


TermsOf: TypeAlias = Callable[[Block, Array, Array], Terms]
"""From a block, its posterior (1, K, n) and its data (1, m, n)."""

InfluenceOf: TypeAlias = Callable[[Block, Array], Array]
"""From a block and its posterior (1, K, n) to each row's influence through the fit, (1, q, n)."""


class Agreement(Result):
    """Each class's weight by label and by class, (1, K, K)."""

    with_labels: Summed
    with_classes: Summed


class Logit(Result):
    """A multinomial regression's log-likelihood and its derivatives, for K x P coefficients."""

    log_likelihood: Summed  # (1,)
    gradient: Summed  # (1, K x P)
    hessian: Summed  # (1, K x P, K x P)


class InfluenceSquares(Result):
    """The sums of squares (1, q, q) of the rows' influence on the estimating equations."""

    fixed: Summed  # with the first step taken as known
    whole: Summed


def _labels(block: Block, posterior: Array) -> Array:
    """Each row's most probable class, as indicators (1, K, n)."""
    return one_hot(block, nearest(block, -posterior).labels, posterior.shape[1])


def _pairs(block: Block, left: Array, right: Array) -> Array:
    """Each row's outer product of its vectors in (1, a, n) and (1, b, n), as (1, a x b, n)."""
    return block.xp.reshape(left[:, :, None, :] * right[:, None, ...], (1, -1, left.shape[2]))


def agreement(block: Block) -> Agreement:
    """Σ w r 1(label)' and Σ w r r', from a block of posteriors r."""
    posterior = block.real(block.array).mT
    members = weigh(block, posterior)
    return Agreement(matmul(members, _labels(block, posterior).mT), matmul(members, posterior.mT))


# Covariates. The data's first column is the intercept, and all are 0 for a row that lacks any.


class _LogitPosterior(NamedTuple):
    prior: Array  # (1, K, n): given the covariates
    posterior: Array  # given the evidence too
    evidence: Array  # (1, n): its probability


def _logit_posterior(
    block: Block, posterior: Array, x: Array, coef: Array, table: Array, by_label: bool
) -> _LogitPosterior:
    """Bayes's rule, for the prior softmax(coef · x) and a row's evidence in each class."""
    xp, logits = block.xp, coef @ x
    odds = xp.exp(logits - xp.max(logits, axis=1, keepdims=True))
    prior = odds / xp.sum(odds, axis=1, keepdims=True)
    joint = prior * (table @ (_labels(block, posterior) if by_label else posterior))
    evidence = xp.sum(joint, axis=1) + float(xp.finfo(block.dtype).smallest_normal)
    return _LogitPosterior(prior, joint / evidence[:, None, :], evidence)


def logit(block: Block, posterior: Array, coef: Array, table: Array, by_label: bool) -> Logit:
    """The regression's likelihood on a block of data x, for coefficients (1, K, P).

    With the prior p and the posterior r of a row, the gradient is Σ w (r - p) ⊗ x, and the Hessian
    is Σ w [diag(r - p) + p p' - r r'] ⊗ x x'.

    The `table` (1, K, K) times a row's label, or else its posterior, is its evidence in each class.
    """
    xp, x, (_, k, p) = block.xp, block.real(block.array).mT, coef.shape
    found = _logit_posterior(block, posterior.mT, x, coef, table, by_label)
    before, after = _pairs(block, found.prior, x), _pairs(block, found.posterior, x)
    change = weigh(block, after - before)
    same_class = block.real(block.arange(k)[:, None] == block.arange(k))[:, None, :, None]
    by_class = xp.reshape(matmul(change, x.mT), (k, p, 1, p))
    within = xp.reshape(by_class * same_class, (1, k * p, k * p))
    of_prior, of_posterior = (matmul(weigh(block, pairs), pairs.mT) for pairs in (before, after))
    return Logit(
        log_likelihood=xp.sum(weigh(block, xp.log(found.evidence) * x[:, 0, :]), axis=-1),
        gradient=xp.sum(change, axis=-1),
        hessian=within + of_prior - of_posterior,
    )


def logit_terms(
    coef: Host, table: Host, through_table: Host | None, block: Block, posterior: Array, x: Array
) -> Terms:
    """Each row's term (r - p) ⊗ x of the gradient.

    If the evidence is the labels, `through_table` has the equations' derivatives in their table.
    """
    sent = block.place.put_floats([coef, table], block.frame.dtype)
    found = _logit_posterior(block, posterior, x, sent[0], sent[1], through_table is not None)
    own = _pairs(block, found.posterior - found.prior, x)
    if through_table is not None:
        return _with_table(block, own, posterior, through_table)
    return Terms(own, block.xp.zeros_like(own), _logit_slopes(block, found.posterior, x))


def _logit_slopes(block: Block, after: Array, x: Array) -> Array:
    """(1, K x P, K, n): the derivatives of a row's terms in the logarithms of its evidence."""
    k, p = after.shape[1], x.shape[1]
    own_class = block.real(block.arange(k * p)[:, None] // p == block.arange(k))[..., None]
    return _pairs(block, after, x)[:, :, None, :] * (own_class - after[:, None, ...])


def logit_slopes_by_label(block: Block, posterior: Array, coef: Array, table: Array) -> Total:
    """(1, K x P, K, K): the equations' derivatives in the logarithms of the table's entries."""
    x, labels = block.real(block.array).mT, _labels(block, posterior.mT)
    after = _logit_posterior(block, posterior.mT, x, coef, table, by_label=True).posterior
    return Total(matmul(_logit_slopes(block, after, x), weigh(block, labels).mT[:, None, ...]))


# Outcomes. The data have Q columns that are 1 where an outcome is known, then its Q values, and
# then the P columns x on which they are regressed.


class LabelSums(Result):
    """For each outcome and each most probable class, over the rows that have that outcome."""

    products: Summed  # (1, Q x K x P, P): Σ w x x'
    totals: Summed  # (1, Q x K, P): Σ w y x'


def sums_by_label(block: Block, posterior: Array, q: int) -> LabelSums:
    """From a block of data with q outcomes."""
    data, labels = block.real(block.array).mT, weigh(block, _labels(block, posterior.mT))
    known, values, x = data[:, :q, :], data[:, q : 2 * q, :], data[:, 2 * q :, :]
    return LabelSums(
        products=matmul(_pairs(block, _pairs(block, known, labels), x), x.mT),
        totals=matmul(_pairs(block, values, labels), x.mT),
    )


def outcome_terms(
    coef: Host, inverse: Host, through_table: Host, block: Block, posterior: Array, data: Array
) -> Terms:
    """Each row's term v (y - b · x) x, for coefficients b (Q, K, P).

    v is BCH's weight: the entry for the row's label and the class in the `inverse` (1, K, K) of the
    table of errors.
    """
    (slopes, weights), q = block.place.put_floats([coef, inverse], block.frame.dtype), len(coef)
    known, values, x = data[0, :q, None, :], data[0, q : 2 * q, None, :], data[:, 2 * q :, :]
    residuals = (weights.mT @ _labels(block, posterior)) * known * (values - slopes @ x)
    own = _pairs(block, block.xp.reshape(residuals, (1, -1, x.shape[2])), x)
    return _with_table(block, own, posterior, through_table)


def _with_table(block: Block, own: Array, posterior: Array, through_table: Host) -> Terms:
    """The terms of a step that goes by labels, given its derivatives (1, q, K, K) in their table.

    A row adds its posterior to the table's column for its label, and so moves the equations.
    """
    derivatives = block.place.put(through_table, block.frame.dtype)
    by_class = derivatives @ _labels(block, posterior)[:, None, ...]
    return Terms(own, *_averaged(block, posterior, by_class))


def _averaged(block: Block, posterior: Array, values: Array) -> tuple[Array, Array]:
    """The posterior mean (1, q, n) of values v (1, q, K, n), and its derivatives in the scores.

    The posterior r is the softmax of the class scores, so those derivatives are r (v - mean).
    """
    mean = block.xp.sum(posterior[:, None, ...] * values, axis=2)
    return mean, posterior[:, None, ...] * (values - mean[:, :, None, :])


# The first step, for a linear family of any size. These take a block of the responses.


def _scores(
    block: Block, features: Features, natural: Array, offsets: Array, log_shares: Array
) -> Array:
    x = widen(block)
    return class_scores(x, [x.apply(f) for f in features], natural, offsets) + log_shares[..., None]


def equation_derivatives(
    block: Block, features: Features, terms: TermsOf, posterior: Array, data: Array
) -> FeatureSums:
    """The equations' derivatives in the mixture's natural parameters, with q in the place of S."""
    return sums_of_members(block, features, terms(block, posterior.mT, block.real(data).mT).slopes)


def missing_information(
    block: Block,
    features: Features,
    posterior: Array,
    natural: Array,
    offsets: Array,
    log_shares: Array,
) -> FeatureSums:
    """Louis's missing information, times q directions of the natural parameters.

    That is how the E-step's sums move with the posteriors, as the class scores move.
    """
    scores = _scores(block, features, natural, offsets, log_shares)
    return sums_of_members(block, features, _averaged(block, posterior.mT, scores)[1])


def influence(
    features: Features, direction: Sequence[Host], block: Block, posterior: Array
) -> Array:
    """An `InfluenceOf`: a row's posterior mean of its class scores in q directions.

    Those are of the natural parameters: weights, offsets, log-shares and weights on the squares.
    """
    *natural, square_weights = block.place.put_floats(direction, block.frame.dtype)
    found, _ = _averaged(block, posterior, _scores(block, features, *natural))
    return found + widen(block).apply(block.xp.square).times(square_weights)


def influence_squares(
    block: Block,
    terms: TermsOf,
    through_fit: InfluenceOf | None,
    posterior: Array,
    data: Array,
    sampling: bool,
) -> InfluenceSquares:
    """Σ w a a' for each row's influence a on the equations, or Σ w² a a' for `sampling` weights."""
    found = terms(block, posterior.mT, block.real(data).mT)
    whole = found.own + found.shared
    whole = whole if through_fit is None else whole + through_fit(block, posterior.mT)

    def squares(influence: Array) -> Array:
        once = weigh(block, influence)
        return matmul(once * row_weights(block)[:, None, :] if sampling else once, influence.mT)

    return InfluenceSquares(squares(found.own), squares(whole))
