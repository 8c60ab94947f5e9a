"""Kernels that pick rows: by chance in proportion to a mass, or the one with the most."""

import math
from collections.abc import Callable
from typing import TypeAlias

from .._core.arrays import Array
from .._core.block import Block
from .._core.csr import Csr
from .._core.place import Place
from .._core.results import Gathered, Result, Summed
from .arithmetic import keep_where, row_weights, weigh
from .classes import least_distances
from .operand import widen
from .resampling import KEYS, random_words
from .results import Largest, PerRow

ONE_BY_ONE = 16  # seeds; after those, a step adds several
_GROWTH = 4  # such a step adds this part of the seeds so far
_MOST_OPTIONS = 2**24  # distances that it holds

_MOST_BOOST, _MOST_RATIO = 16, 1e12

Distances: TypeAlias = Callable[[Array], Array]
"""From centres (B, S x m, J) to the rows' weighted squared distances to them, (B, S, m, n)."""


class Prioritised(Result):
    """Each block's rows with the highest priority, (B, m)."""

    indices: Gathered
    priorities: Gathered
    masses: Gathered  # their weight times their importance
    weights: Gathered
    total: Summed  # (B,): the weight of all rows


class Farthest(Result):
    """Each block's row that is farthest from its nearest centre, for S sets of centres."""

    distances: Gathered  # (B, 1, S), squared
    points: Gathered  # (B, 1, S, J)


def greedy_seeds(
    block: Block, distances: Distances, mass: Array | None, have: int, uniforms: Array
) -> Array:
    """New centres (B, S, m, J) by greedy k-means++, given uniforms (B, S, m, trials).

    `mass` (B, S, n) holds the distances to the `have` earlier centres, if there are any. No step
    waits for the device.
    """
    xp, n, take_rows = block.xp, block.values.shape[1], block.place.backend.take_rows
    (problems, starts, wanted, trials), side = uniforms.shape, math.isqrt(n - 1) + 1
    triangle, runs = xp.triu(block.zeros(side + 1, side) + 1), problems * starts
    draws, chosen, made = xp.reshape(uniforms, (problems, starts, -1, 1)), [], 0
    while made < wanted:
        count = 1 if have + made < ONE_BY_ONE else min((have + made) // _GROWTH, wanted - made)
        count = max(1, min(count, _MOST_OPTIONS // (runs * trials * n)))
        pool = slice(made * trials, made * trials + (1 if mass is None else count * trials))
        odds = row_weights(block)[:, None, :] if mass is None else mass
        running = _running_sums(odds, triangle)[:, :, None, :]
        below = running[..., : n - 1] < running[..., -1:] * draws[:, :, pool, :]
        rows = xp.sum(xp.astype(below, xp.int8), axis=-1)
        candidates = rows_at(block, xp.reshape(rows, (problems, -1)))
        options = distances(candidates)
        if mass is not None:
            options = xp.reshape(xp.minimum(options, mass[:, :, None, :]), (runs, -1, n))
            best = _best_options(options, mass, rows, count)
            candidates = take_rows(xp.reshape(candidates, (runs, count * trials, -1)), best)
            options = take_rows(options, best)
        mass = xp.reshape(options if count == 1 else xp.min(options, axis=1), (problems, starts, n))
        chosen.append(xp.reshape(candidates, (problems, starts, count, -1)))
        made += count
    return xp.concat(chosen, axis=2)


def _best_options(options: Array, mass: Array, rows: Array, count: int) -> Array:
    """(B x S, count): the candidates that leave the least mass.

    Each is one of the `rows` (B, S, T), and alone would leave its line of `options` (B x S, T, n).
    Two from one class must not both win, so a candidate is credited only with what it adds to the
    nearest better one.
    """
    place, (runs, pool, n) = Place.of(options), options.shape
    xp, take_rows = place.xp, place.backend.take_rows
    left = xp.sum(options, axis=-1)
    if count == 1:
        return xp.argmin(left, axis=-1, keepdims=True)
    order = xp.argsort(left, axis=-1, stable=True)
    options = take_rows(options, order)
    rows = xp.take_along_axis(xp.reshape(rows, (runs, pool)), order, axis=-1)
    apart = take_rows(options.mT, rows)  # [t, u]: the mass of t's row once u is a centre
    rivals = xp.argmin(apart + xp.triu(xp.full_like(apart, xp.inf)), axis=-1)
    before = xp.concat([xp.reshape(mass, (runs, 1, n)), take_rows(options, rivals[:, 1:])], axis=1)
    losses = xp.sum(xp.minimum(before, options) - before, axis=-1)
    return xp.take_along_axis(order, xp.argsort(losses, axis=-1, stable=True)[:, :count], axis=-1)


def _running_sums(mass: Array, triangle: Array) -> Array:
    """Along the last axis, which is padded. A GPU's own running sums vary from run to run.

    The `triangle` of ones is (side + 1, side). Without its first line, it leaves out the diagonal.
    """
    xp, side = Place.of(mass).xp, triangle.shape[1]
    groups = in_groups(mass, side)
    within = xp.reshape(xp.reshape(groups, (-1, side)) @ triangle[:side, :], groups.shape)
    count = groups.shape[-2]
    totals = xp.reshape(within[..., -1], (-1, count))
    before = xp.reshape(totals @ triangle[1 : count + 1, :count], (*groups.shape[:-1], 1))
    return xp.reshape(within + before, (*mass.shape[:-1], -1))


def in_groups(mass: Array, size: int) -> Array:
    """Mass (..., n) as (..., groups, size), padded with zeros."""
    place, (*lead, n) = Place.of(mass), mass.shape
    if n % size:
        padding = place.xp.zeros((*lead, -n % size), dtype=mass.dtype, device=place.device)
        mass = place.xp.concat([mass, padding], axis=-1)
    return place.xp.reshape(mass, (*lead, -1, size))


def prioritised(block: Block, count: int, key: Array | None) -> Prioritised:
    """From a block of importances (B, n, 1).

    A row's priority is its mass over a uniform random number from the `key` (1,). Without a key it
    is the importance itself, or 0 for a row without weight.
    """
    xp, importance, weights = block.xp, block.real(block.array[..., 0]), row_weights(block)
    masses = weigh(block, importance)
    if key is None:
        priorities = keep_where(weights > 0, importance)
    else:
        priorities = masses * (KEYS / (block.real(random_words(block, key)) + 1))
    best = block.place.backend.largest(priorities, min(count, priorities.shape[1]))
    return Prioritised(
        indices=best + block.start,
        priorities=xp.take_along_axis(priorities, best, axis=-1),
        masses=xp.take_along_axis(masses, best, axis=-1),
        weights=xp.take_along_axis(weights, best, axis=-1),
        total=xp.sum(weights, axis=-1),
    )


def importance_by_distance(block: Block, typical: Array) -> PerRow:
    """From a block of squared distances (B, n, 1), of which `typical` (B, 1, 1) is the mean.

    It is 1 + distance / typical, and up to 16 times that for a row beyond the typical distance, so
    that a few far rows are next to sure to be drawn.
    """
    xp, ratios = block.xp, block.real(block.array) / typical
    ones = xp.ones_like(typical)
    ratios = xp.minimum(ratios, _MOST_RATIO * ones)
    return PerRow((1 + ratios) * xp.minimum(xp.maximum(ratios, ones), _MOST_BOOST * ones))


def at_least(block: Block, floors: Array) -> PerRow:
    """A block of importances (B, n, 1), each raised to its own floor."""
    return PerRow(block.xp.maximum(block.real(block.array), block.real(floors)))


def farthest(block: Block, centers: Array) -> Farthest:
    """Among the rows with weight, for centres (B, S, K, J)."""
    return farthest_by(block, least_distances(block, centers))


def farthest_by(block: Block, distances: Array) -> Farthest:
    """The same, given the rows' squared distances (B, S, n)."""
    xp = block.xp
    if block.weights is not None:
        distances = keep_where(block.weights[:, None, :] > 0, distances)
    points = rows_at(block, xp.argmax(distances, axis=-1))
    return Farthest(xp.max(distances, axis=-1)[:, None, :], points[:, None, ...])


def greatest(block: Block) -> Largest:
    """(B,): among the rows with weight, for a block of distances (B, n, 1)."""
    distances = block.array[..., 0]
    if block.weights is not None:
        distances = keep_where(block.weights > 0, distances)
    return Largest(block.xp.max(distances, axis=-1))


def rows_at(block: Block, indices: Array) -> Array:
    """The block's rows (B, m), in the frame's units, as a dense (B, m, J)."""
    if isinstance(block.values, Csr):
        wanted = indices[..., None] == block.arange(block.values.shape[1])
        return widen(block).summed(block.real(wanted))
    return widen(block._replace(values=block.place.backend.take_rows(block.array, indices))).values


def norms(block: Block) -> PerRow:
    """Squared lengths (B, n, 1)."""
    return PerRow(widen(block).norms()[..., None])


def equal_importance(block: Block) -> PerRow:
    """Ones (B, n, 1), with which rows are drawn by their weight alone."""
    return PerRow(block.xp.ones_like(row_weights(block))[..., None])
