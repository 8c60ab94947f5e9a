"""Kernels that put rows in their nearest class, and add up each class."""

from typing import Literal, TypeAlias

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import members_of, nearest, one_hot, row_weights, weigh, without_rounding
from .operand import Cells, as_operand, widen
from .results import CheckedRows

Keep: TypeAlias = Literal["labels", "distances"] | None


class ClassSums(Result):
    """What m classes hold."""

    totals: Summed  # (B, m, J): of their rows
    sizes: Summed  # (B, m): their weight
    answers: Summed  # (B, m, J or 1): their weight on each item


class Assignment(Result):
    """One step of Lloyd's iteration, for S sets of K centres."""

    totals: Summed  # (B, S, K, J)
    sizes: Summed  # (B, S, K)
    answers: Summed  # (B, S, K, J or 1)
    cost: Summed  # (B, S): the squared distances to the nearest centre
    kept: Stacked  # (B, n, S): those distances or the labels, if asked for
    norms: Stacked  # (B, n, 1): the rows' squared lengths, if they were made and are worth keeping


def assign(
    block: Block, centers: Array, keep: Keep, projection: Array | None, norms: Array | None
) -> Assignment:
    """Give each row to its nearest of centres (B, S, K, J), on the items that it answered.

    With a projection (B, r, J), distances are measured in its image. `norms` are those of an
    earlier step, if there was one.
    """
    xp, x = block.xp, widen(block)
    problems, starts, k, n_items = centers.shape
    flat, by_start = xp.reshape(centers, (problems, starts * k, n_items)), (problems, starts, k, -1)
    made = None
    if projection is None:  # a row's own length is the same for every class, and is added after
        labels, least = nearest(block, xp.reshape(_scores(x, flat), by_start))
        if norms is None:
            norms = made = x.norms()[..., None]
        distances = without_rounding(least + norms.mT, norms.mT)
    else:
        labels, distances = nearest(block, xp.reshape(_projected(x, flat, projection), by_start))
    labels = x.labelled(labels)

    # A one-hot product, because scattered additions vary from run to run on a GPU.
    members = xp.reshape(weigh(block, one_hot(block, labels, k)), (problems, starts * k, -1))
    sizes = xp.sum(members, axis=-1)
    return Assignment(
        totals=xp.reshape(x.summed(members), by_start),
        sizes=xp.reshape(sizes, (problems, starts, k)),
        answers=xp.reshape(x.answers(members, sizes), by_start),
        cost=xp.sum(weigh(block, distances), axis=-1),
        kept=None if keep is None else (labels if keep == "labels" else distances).mT,
        norms=made,
    )


def least_distances(block: Block, centers: Array) -> Array:
    """(B, S, n): each row's squared distance to its nearest of centres (B, S, K, J)."""
    xp, x, (problems, starts, k, n_items) = block.xp, widen(block), centers.shape
    scores = _scores(x, xp.reshape(centers, (problems, starts * k, n_items)))
    norms = x.norms()[:, None, :]
    least = xp.min(xp.reshape(scores, (problems, starts, k, -1)), axis=2)
    return without_rounding(least + norms, norms)


def is_plain(centers: Array, keep: Keep, projection: Array | None, norms: Array | None) -> bool:
    """Whether these arguments of `assign` ask for ordinary distances."""
    return projection is None


def distances_to_all(
    block: Block, profiles: Array, projection: Array | None, unit: Array | None
) -> CheckedRows:
    """Each row's distance (B, n, K) to each profile, times `unit`; NaN without any answer."""
    xp, x = block.xp, widen(block)
    if projection is None:
        norms = x.norms()[:, None, :]
        found = xp.sqrt(without_rounding(norms + _scores(x, profiles), norms))
    else:
        found = xp.sqrt(_projected(x, profiles, projection))
    found = found if unit is None else found * unit
    return CheckedRows((found / x.unless_silent(xp.ones_like(found))).mT, check=xp.sum(found))


def _scores(x: Cells, profiles: Array) -> Array:
    """(B, m, n): squared distances to profiles (B, m, J), less the rows' squared lengths."""
    return x.times(-2 * profiles) + x.over_answered(profiles * profiles)


def _projected(x: Cells, profiles: Array, projection: Array) -> Array:
    """(B, m, n): squared distances in the image of the projection.

    A row's gaps are filled from the very profile that it is compared with, so they favour none.
    """
    xp, (problems, m, n_items) = x.place.xp, profiles.shape
    terms = xp.reshape(profiles[:, :, None, :] * projection[:, None, ...], (problems, -1, n_items))
    centers = xp.reshape(x.over_answered(terms), (problems, m, projection.shape[1], -1))
    offsets = x.times(projection)[:, None, ...] - centers
    return xp.sum(offsets * offsets, axis=2)


def class_sums(block: Block, classes: Array, k: int) -> ClassSums:
    """For labels (B, n, 1), or probabilities (B, n, K)."""
    return _sums(block, weigh(block, members_of(block, classes, k)[:, 0, ...]))


def item_sums(block: Block) -> ClassSums:
    """For all rows as one class."""
    return _sums(block, row_weights(block)[:, None, :])


def _sums(block: Block, members: Array) -> ClassSums:
    x, sizes = as_operand(block), block.xp.sum(members, axis=-1)
    return ClassSums(x.summed(members), sizes, x.answers(members, sizes))
