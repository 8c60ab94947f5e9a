"""Kernels that inspect the stored cells. They run when a fit has reason to look closer."""

import math
from typing import NamedTuple

from .._core.arrays import Array
from .._core.block import Block, Frame
from .._core.results import Gathered, Greatest, Result
from .arithmetic import keep_where, row_weights
from .operand import Cells, Entries, widen
from .results import Largest, PerRow


class FirstCell(Result):
    """Each block's first cell of some kind."""

    found: Gathered  # (1, 1): whether it has one
    index: Gathered  # (1, 1, 3): problem, row and item
    value: Gathered  # (1, 1)


class Extremes(Result):
    """The range of the answers, for each item (J,), or for all of a column together."""

    minus_low: Greatest
    high: Greatest
    fraction: Greatest  # the largest distance from a whole number


class Support(NamedTuple):
    """The answers that a family allows."""

    words: str  # for a message
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False
    levels: tuple[float, ...] = ()


def _stored(block: Block) -> Cells:
    """The cells without the frame's units, and with their NaN."""
    return widen(block._replace(frame=Frame(block.frame.dtype)))


def _has_weight(block: Block, x: Cells) -> Array:
    return x.of_rows(row_weights(block) > 0)


def _first_flagged(block: Block, x: Cells, flags: Array) -> FirstCell:
    xp = block.xp
    flat = xp.reshape(flags, (-1,))
    if flat.shape[0] == 0:  # sparse rows without an entry
        nothing = block.zeros(1, 1)
        return FirstCell(nothing > 0, xp.astype(block.zeros(1, 1, 3), xp.int64), nothing)
    at = xp.reshape(xp.argmax(xp.astype(flat, xp.int8)), (1,))
    if isinstance(x, Entries):
        problem = at * 0
        row, item = xp.astype(x.entry_rows[at], xp.int64), xp.astype(x.csr.indices[at], xp.int64)
    else:
        _, n, n_items = flags.shape
        problem, row, item = at // (n * n_items), at // n_items % n, at % n_items
    return FirstCell(
        found=xp.take(flat, at)[None, :],
        index=xp.concat([problem, row + block.start, item])[None, None, :],
        value=xp.take(xp.reshape(x.values, (-1,)), at)[None, :],
    )


def first_bad(block: Block) -> FirstCell:
    """The first infinity, or NaN unless the frame allows gaps."""
    xp, x = block.xp, _stored(block)
    bad = xp.isinf(x.values) if block.frame.gaps else ~xp.isfinite(x.values)
    return _first_flagged(block, x, bad)


def first_outside(block: Block, support: Support, items: Array | None) -> FirstCell:
    """The first answer with weight outside the support, among the `items` (1, 1, J) that are 1."""
    x = _stored(block)
    return _first_flagged(block, x, _outside(block, x, support, items) & _has_weight(block, x))


def within(block: Block, supports: tuple[Support, ...], items: Array, densely: bool) -> Block:
    """A view with a gap for each answer outside its support. `items` (1, S, J) say whose.

    Sparse rows whose absent entries are answers must be seen `densely`.
    """
    xp, x = block.xp, _stored(block).as_dense() if densely else _stored(block)
    values = x.values
    for s, support in enumerate(supports):
        outside = _outside(block, x, support, items[:, s : s + 1, :])
        values = xp.where(outside, xp.full_like(values, xp.nan), values)
    return block._replace(values=x.csr._replace(data=values) if isinstance(x, Entries) else values)


def _outside(block: Block, x: Cells, support: Support, items: Array | None) -> Array:
    xp, values = block.xp, x.values
    flags = (values < support.low) | (values > support.high)
    if support.whole:
        flags = flags | (values != xp.round(values))
    if support.levels:
        unknown = values != support.levels[0]
        for level in support.levels[1:]:
            unknown = unknown & (values != level)
        flags = flags | unknown
    if items is not None:
        flags = flags & (x.of_items(items) > 0)
    return flags & ~xp.isnan(values)


def any_gap(block: Block) -> Largest:
    """1 if there is a NaN, else 0."""
    return Largest(block.real(block.xp.any(block.xp.isnan(_stored(block).values))))


def peak(block: Block) -> Largest:
    """(B,): the largest magnitude in rows with weight, gaps aside."""
    xp, x = block.xp, _stored(block)
    sizes = xp.abs(keep_where(_has_weight(block, x) & ~xp.isnan(x.values), x.values))
    if isinstance(x, Entries):
        return Largest(xp.max(xp.concat([block.zeros(1), sizes]), keepdims=True))
    return Largest(xp.max(sizes, axis=(1, 2)))


def extremes(block: Block) -> Extremes:
    """Of each item's answers with weight. Sparse rows without gaps have 0 where none is stored."""
    xp, x = block.xp, _stored(block)
    return Extremes(
        minus_low=_greatest_by_item(block, x, -x.values, of_zero=0.0),
        high=_greatest_by_item(block, x, x.values, of_zero=0.0),
        fraction=_greatest_by_item(block, x, xp.abs(x.values - xp.round(x.values)), of_zero=0.0),
    )


def minus_least_above(block: Block, floors: Array) -> Largest:
    """(J,): minus each item's least answer with weight above its floor (1, 1, J), or -inf."""
    xp, x = block.xp, _stored(block)
    above = xp.where(x.values > x.of_items(floors), -x.values, xp.full_like(x.values, -xp.inf))
    floors = floors[0, 0, :]
    of_zero = xp.where(floors < 0, xp.zeros_like(floors), xp.full_like(floors, -xp.inf))
    return Largest(_greatest_by_item(block, x, above, of_zero))


def _greatest_by_item(block: Block, x: Cells, cells: Array, of_zero: Array | float) -> Array:
    """(J,): of a value for each stored cell, among the answers with weight; -inf without any.

    The absent entries of sparse rows have the value `of_zero`, unless they are gaps.
    """
    xp = block.xp
    if block.frame.gaps:
        cells = xp.where(xp.isnan(x.values), xp.full_like(cells, -xp.inf), cells)
    if block.weights is not None:
        cells = xp.where(_has_weight(block, x), cells, xp.full_like(cells, -xp.inf))
    if not isinstance(x, Entries):
        return xp.max(cells, axis=(0, 1))
    stored = block.place.backend.greatest_by_item(x.csr._replace(data=cells))
    if block.frame.gaps:
        return stored
    counted = block.real(row_weights(block) > 0)[:1, None, :]
    n_stored = x.with_values(xp.ones_like(cells)).summed(counted)[0, 0, :]
    with_zero = xp.maximum(stored, xp.zeros_like(stored) + of_zero)
    return xp.where(n_stored < xp.sum(counted), with_zero, stored)


def column_range(block: Block) -> Extremes:
    """Of all weights or labels, where a NaN must show."""
    xp, values = block.xp, block.real(block.array)
    return Extremes(-xp.min(values), xp.max(values), xp.max(xp.abs(values - xp.round(values))))


def presence(block: Block) -> PerRow:
    """1 for each row with weight, else 0."""
    return PerRow(block.real(row_weights(block) > 0)[..., None])
