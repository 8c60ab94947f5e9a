"""Kernels for EM: Bayes's rule, and the passes for a likelihood that is linear in F features."""

from typing import Literal, NamedTuple, TypeAlias

from .._core.arrays import Array
from .._core.block import Block, Frame
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import keep_where, members_of, nearest, one_hot, row_weights, weigh
from .operand import CellFunction, Cells, widen
from .results import PerRow, Total

Keep: TypeAlias = Literal["labels", "probabilities"] | None
Features: TypeAlias = tuple[CellFunction, ...]


class FeatureSums(Result):
    """What the M-step needs of S sets of K classes."""

    totals: Summed  # (B, S, K, F, J)
    sizes: Summed  # (B, S, K): their weight
    answers: Summed  # (B, S, K, J or 1): their weight on each item


class Expectation(Result):
    """The E-step: the posterior's `FeatureSums`, and how good the mixtures are."""

    totals: Summed
    sizes: Summed
    answers: Summed
    log_likelihood: Summed  # (B, S), without what is the same in every class
    entropy: Summed  # (B, S)
    won: Summed  # (B, S, K): the weight of the rows that each class is most probable for
    kept: Stacked  # (B, n, S) labels or (B, n, S x K) probabilities, if asked for


class Posterior(NamedTuple):
    """What Bayes's rule makes of a block's rows, still on the device."""

    probabilities: Array  # (B, S, K, n)
    log_likelihood: Array  # these four are as in `Expectation`
    entropy: Array
    won: Array
    kept: Array | None


class Members(NamedTuple):
    """The rows' weight in each class, still on the device."""

    weights: Array  # (B, S, K, n): 0 for a row without any answer
    sizes: Array  # these two are as in `FeatureSums`
    answers: Array


def expect(
    block: Block, features: Features, natural: Array, offsets: Array, log_shares: Array, keep: Keep
) -> Expectation:
    """The E-step for natural parameters (B, S, K, F, J), offsets and log shares (B, S, K)."""
    x = widen(block)
    planes = [x.apply(feature) for feature in features]
    joint = class_scores(x, planes, natural, offsets) + log_shares[..., None]
    posterior = bayes(block, x, joint, keep)
    members = weighted_members(block, x, posterior.probabilities)
    return Expectation(
        totals=feature_totals(planes, members.weights),
        sizes=members.sizes,
        answers=members.answers,
        log_likelihood=posterior.log_likelihood,
        entropy=posterior.entropy,
        won=posterior.won,
        kept=posterior.kept,
    )


def bayes(block: Block, x: Cells, joint: Array, keep: Keep) -> Posterior:
    """From log(prior x likelihood) (B, S, K, n).

    A row without any answer has its prior as its posterior, and counts for nothing.
    """
    xp, (problems, starts, k, _) = block.xp, joint.shape
    labels, least = nearest(block, -joint)
    joint = joint + least[:, :, None, :]  # the best is 0, so that nothing underflows
    odds = xp.exp(joint)
    total = xp.sum(odds, axis=2)
    probabilities = odds / total[:, :, None, :]
    entropy = xp.log(total) - xp.sum(probabilities * joint, axis=2)
    labels = x.labelled(labels)
    kept = labels if keep == "labels" else xp.reshape(probabilities, (problems, starts * k, -1))
    return Posterior(
        probabilities=probabilities,
        log_likelihood=xp.sum(weigh(block, x.unless_silent(xp.log(total) - least)), axis=-1),
        entropy=xp.sum(weigh(block, x.unless_silent(entropy)), axis=-1),
        won=xp.sum(weigh(block, one_hot(block, labels, k)), axis=-1),
        kept=None if keep is None else kept.mT,
    )


def class_scores(x: Cells, planes: list[Cells], natural: Array, offsets: Array) -> Array:
    """(B, S, K, n): each row's log-likelihood in each class, but for what all classes share."""
    xp, (problems, starts, k, n_items) = x.place.xp, offsets.shape
    flat = (problems, starts * k, n_items)
    scores = -x.over_answered(xp.reshape(offsets, flat))
    if x.exposure is not None:
        scores = scores * x.exposure[:, None, :]
    for f, plane in enumerate(planes):
        scores = scores + plane.times(xp.reshape(natural[:, :, :, f, :], flat))
    return xp.reshape(scores, (problems, starts, k, -1))


def weighted_members(block: Block, x: Cells, memberships: Array) -> Members:
    """From each row's share (B, S, K, n) in each class."""
    xp, weights = block.xp, weigh(block, memberships)
    problems, starts, k, n = weights.shape
    weights = x.unless_silent(xp.reshape(weights, (problems, starts * k, n)))
    sizes = xp.sum(weights, axis=-1)
    if x.exposure is None:
        answers = x.answers(weights, sizes)
    else:
        exposed = weights * x.exposure[:, None, :]
        answers = x.answers(exposed, xp.sum(exposed, axis=-1))
    return Members(
        weights=xp.reshape(weights, (problems, starts, k, n)),
        sizes=xp.reshape(sizes, (problems, starts, k)),
        answers=xp.reshape(answers, (problems, starts, k, -1)),
    )


def feature_totals(planes: list[Cells], weights: Array) -> Array:
    """(B, S, K, F, J): each plane's sums over the rows, under weights (B, S, K, n)."""
    xp, (problems, starts, k, n) = planes[0].place.xp, weights.shape
    weights = xp.reshape(weights, (problems, starts * k, n))
    totals = xp.stack([plane.summed(weights) for plane in planes], axis=2)
    return xp.reshape(totals, (problems, starts, k, len(planes), -1))


def sums_by_class(block: Block, features: Features, classes: Array | None, k: int) -> FeatureSums:
    """For labels (B, n, S) as integers, probabilities (B, n, S x K), or None for one class."""
    if classes is None:
        members = block.xp.ones_like(row_weights(block))[:, None, None, :]
    else:
        members = members_of(block, classes, k)
    return sums_of_members(block, features, members)


def sums_of_members(block: Block, features: Features, members: Array) -> FeatureSums:
    """For each row's share (B, S, K, n) in each class."""
    x = widen(block)
    found = weighted_members(block, x, members)
    totals = feature_totals([x.apply(f) for f in features], found.weights)
    return FeatureSums(totals, found.sizes, found.answers)


def design_matrix(
    block: Block, others: tuple[tuple[CellFunction, int], ...], items: Array, levels: Array
) -> Block:
    """A dense view in which column d is one feature of the item `items[d]`. Gaps stay gaps.

    First come the `others`, each with its number of columns. The rest are indicators of `levels`.
    """
    xp, gaps = block.xp, block.frame.gaps
    values = widen(block._replace(frame=block.frame._replace(gaps=False))).values
    values = xp.take(values, items, axis=2)
    columns, first = [], 0
    for feature, count in others:
        columns.append(feature(values[..., first : first + count]))
        first += count
    if levels.shape[0]:
        columns.append(block.real(values[..., first:] == levels))
    design = xp.concat(columns, axis=2) if len(columns) > 1 else columns[0]
    design = xp.where(xp.isnan(values), values, design) if gaps else design
    return block._replace(values=design, frame=Frame(block.frame.dtype, gaps=gaps))


def own_class_score(
    block: Block, features: Features, natural: Array, offsets: Array, labels: Array
) -> PerRow:
    """(B, n, 1): each row's score in its own class, if positive, over √(its answers)."""
    xp, x = block.xp, widen(block)
    scores = class_scores(x, [x.apply(f) for f in features], natural, offsets)[:, 0, ...]
    own = xp.sum(scores * one_hot(block, labels[..., 0], offsets.shape[2]), axis=1, keepdims=True)
    n_answers = x.over_answered(xp.ones_like(offsets[:, 0, :1, :]))
    return PerRow(keep_where(own > 0, own / xp.sqrt(n_answers)).mT)


def exposed(block: Block, usual: Array) -> Block:
    """A view of counts in which a row's exposure is its total, over the `usual` counts' (1, 1, J).

    Both are of the items that it answered.
    """
    x = widen(block)
    x.exposure = keep_where(x.row_sums() > 0, x.row_sums() / x.over_answered(usual)[:, 0, :])
    return block.showing(x)


def exposure_terms(block: Block, usual: Array) -> Total:
    """(B,): the sum over the rows of t (1 - log u), for the total t and the usual total u."""
    x = widen(block)
    terms = x.row_sums() * (1 - block.xp.log(x.over_answered(usual)[:, 0, :]))
    return Total(block.xp.sum(weigh(block, keep_where(x.row_sums() > 0, terms)), axis=-1))


def answer_counts(block: Block) -> PerRow:
    """(B, n, 1): how many items each row answered."""
    x = widen(block)
    return PerRow((x.n_answers + block.zeros(*x.shape[:2]))[..., None])


def with_unseen(block: Block, given: Array, seen: Array, log_probability: float) -> PerRow:
    """A block of log-likelihoods (B, n, K), with a term for each answer that was not seen."""
    return PerRow(block.array + block.real(given - seen) * log_probability)


def cell_sums(block: Block, function: CellFunction, items: Array | None) -> Total:
    """(B, 1, J): each item's sum of a function of its answers; 0 where `items` (1, 1, J) is 0."""
    x = widen(block)
    if items is not None:
        x = x.with_values(x.values * x.of_items(items))
    if block.weights is not None and block.weights.shape[0] == 1:
        # A row without weight may hold anything, even what the function cannot take.
        x = x.with_values(keep_where(x.of_rows(block.weights > 0), x.values))
    return Total(x.apply(function).summed(row_weights(block)[:, None, :]))
