"""Kernels that pick rows: by chance in proportion to a mass, or the one with the most."""

import math
from collections.abc import Callable
from typing import TypeAlias

from .._core.arrays import Array
from .._core.block import Block
from .._core.csr import Csr
from .._core.place import Place
from .._core.results import Gathered, Result
from .arithmetic import keep_where, row_weights, weigh
from .classes import least_distances
from .operand import widen
from .results import Largest, PerRow

ONE_BY_ONE = 16  # seeds; after those, a step adds several
_GROWTH = 4  # such a step adds this part of the seeds so far
_MOST_OPTIONS = 2**24  # distances that it holds

_MOST_BOOST = 16
_MOST_WEIGHT = 4  # of a drawn row, in those of its stratum: ordinary rows stay well below
_LEAST_STRATA = 16  # of a block: a short chunk or shard may be all distant classes

Distances: TypeAlias = Callable[[Array], Array]
"""From centres (B, S x m, J) to the rows' weighted squared distances to them, (B, S, m, n)."""


class Drawn(Result):
    """A weighted sample of the rows."""

    indices: Gathered  # (B, m)
    weights: Gathered  # (B, m): what each stands for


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
    triangle, runs = xp.triu(block.zeros(side, side) + 1), problems * starts
    chances, chosen, made = xp.reshape(uniforms, (problems, starts, -1, 1)), [], 0
    while made < wanted:
        count = 1 if have + made < ONE_BY_ONE else min((have + made) // _GROWTH, wanted - made)
        count = max(1, min(count, _MOST_OPTIONS // (runs * trials * n)))
        pool = slice(made * trials, made * trials + (1 if mass is None else count * trials))
        odds = row_weights(block)[:, None, :] if mass is None else mass
        running = _running_sums(odds, triangle)[:, :, None, :]
        below = running[..., : n - 1] < running[..., -1:] * chances[:, :, pool, :]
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
    """Along the last axis, which is padded. A GPU's own running sums vary from run to run."""
    xp, side = Place.of(mass).xp, triangle.shape[0]
    groups = in_groups(mass, side)
    within = xp.reshape(xp.reshape(groups, (-1, side)) @ triangle, groups.shape)
    count = groups.shape[-2]
    totals = xp.reshape(within[..., -1], (-1, count))
    before = xp.reshape(totals @ triangle[:count, :count] - totals, (*groups.shape[:-1], 1))
    return xp.reshape(within + before, (*mass.shape[:-1], -1))


def choose(mass: Array, uniforms: Array) -> Array:
    """Indices (..., T) drawn in proportion to mass (..., n), given uniforms (..., T, 2).

    First a group of about √n entries is drawn, then an entry of it: that reads the mass once,
    and needs no long running sum, which would round badly and vary from run to run on a GPU.
    """
    xp, n = Place.of(mass).xp, mass.shape[-1]
    side = math.isqrt(n - 1) + 1
    groups = in_groups(mass, side)
    group = _invert(_group_sums(groups)[..., None, :], uniforms[..., 0])
    flat = xp.reshape(groups, (-1, side))
    firsts = xp.arange(0, flat.shape[0], groups.shape[-2], device=Place.of(mass).device)
    chosen = xp.reshape(firsts, (*group.shape[:-1], 1)) + group
    members = xp.reshape(xp.take(flat, xp.reshape(chosen, (-1,)), axis=0), (*group.shape, side))
    return group * side + _invert(members, uniforms[..., 1])


def in_groups(mass: Array, size: int) -> Array:
    """Mass (..., n) as (..., groups, size), padded with zeros."""
    place, (*lead, n) = Place.of(mass), mass.shape
    if n % size:
        padding = place.xp.zeros((*lead, -n % size), dtype=mass.dtype, device=place.device)
        mass = place.xp.concat([mass, padding], axis=-1)
    return place.xp.reshape(mass, (*lead, -1, size))


def _group_sums(groups: Array) -> Array:
    place, size = Place.of(groups), groups.shape[-1]
    ones = place.xp.ones(size, dtype=groups.dtype, device=place.device)
    return place.xp.reshape(place.xp.reshape(groups, (-1, size)) @ ones, groups.shape[:-1])


def _invert(mass: Array, uniforms: Array) -> Array:
    """The first entry with mass at which the running sum reaches a uniform share of the total."""
    place, size = Place.of(mass), mass.shape[-1]
    xp = place.xp
    before = xp.triu(xp.ones((size, size), dtype=mass.dtype, device=place.device))
    running = xp.reshape(xp.reshape(mass, (-1, size)) @ before, mass.shape)
    reached = (running >= running[..., -1:] * (0.99999 * uniforms[..., None])) & (mass > 0)
    return xp.argmax(xp.astype(reached, xp.int8), axis=-1)


def draw(block: Block, stride: int, typical: Array, uniforms: Array) -> Drawn:
    """One row from each stratum of about `stride`, and the weight that it stands for.

    The block holds squared distances (B, n, 1). A row's chance is in proportion to its weight
    times (its distance + `typical` (B, 1)), and more if it lies beyond that, so that a few far rows
    are next to sure. The weighted picks estimate any sum with next to no bias.
    Neighbours go to different strata, so that distant classes in adjacent rows do not compete.
    """
    xp, n = block.xp, block.values.shape[1]
    distances = block.real(block.array[..., 0])
    boost = xp.minimum(
        xp.maximum(distances, typical) / (_MOST_BOOST * typical), xp.ones_like(typical)
    )
    importance = (distances + typical) * boost
    n_strata = max(-(-n // stride), min(n, _LEAST_STRATA))
    strata = in_groups(weigh(block, importance), n_strata).mT
    numbers = block.arange(n_strata)
    chances = xp.take(uniforms, (numbers + block.start // stride) % uniforms.shape[0], axis=0)
    chances = xp.broadcast_to(chances, (strata.shape[0], n_strata, 1, 2))
    rows = choose(strata, chances)[..., 0] * n_strata + numbers
    totals = xp.sum(strata, axis=-1)
    weights = keep_where(totals > 0, totals / xp.take_along_axis(importance, rows, axis=-1))
    # An ordinary row that wins against a far one by luck would otherwise pass for a class.
    most = _MOST_WEIGHT * xp.sum(in_groups(row_weights(block), n_strata), axis=-2)
    return Drawn(rows + block.start, xp.minimum(weights, most))


def farthest(block: Block, centers: Array) -> Farthest:
    """Among the rows with weight, for centres (B, S, K, J)."""
    xp, distances = block.xp, least_distances(block, centers)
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


def no_distances(block: Block) -> PerRow:
    """Zeros (B, n, 1), with which `draw` goes by weight alone."""
    return PerRow(row_weights(block)[..., None] * 0)
