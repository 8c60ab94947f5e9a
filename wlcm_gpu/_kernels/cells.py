"""Kernels that inspect the stored cells. They run when a fit has reason to look closer."""

import functools
import math

from .._core.block import Block, Frame, Partial
from .._core.place import Array
from .operand import Sparse, keep_where, row_weights, widen


def _stored(block: Block) -> Array:
    return widen(block._replace(frame=Frame(block.frame.dtype)))


def first_flagged(block: Block, x: Array, flags: Array) -> Partial:
    """Picks (1, 1, ...): whether a cell of x is flagged, the first one's index, and its value."""
    xp = block.place.xp
    flat = xp.reshape(flags, (-1,))
    if flat.shape[0] == 0:  # sparse rows without an entry
        flat = xp.zeros(1, dtype=xp.bool, device=block.place.device)
        nowhere = xp.zeros((1, 1, 3), dtype=xp.int64, device=block.place.device)
        return Partial(picks=(flat[None, :], nowhere, xp.astype(flat, block.dtype)[None, :]))
    at = xp.reshape(xp.argmax(xp.astype(flat, xp.int8)), (1,))
    if isinstance(x, Sparse):
        row, item = (xp.astype(a[at], xp.int64) for a in (x.entry_rows(), x.csr.indices))
        index = [at * 0, row + block.start, item]
    else:
        _, n, n_items = flags.shape
        index = [at // (n * n_items), at // n_items % n + block.start, at % n_items]
    value = xp.take(xp.reshape(x.values, (-1,)), at)
    return Partial(
        picks=(xp.take(flat, at)[None, :], xp.concat(index)[None, None, :], value[None, :])
    )


def first_bad(block: Block) -> Partial:
    """Picks: the first infinity, or NaN unless the frame allows gaps; see `first_flagged`."""
    xp, x = block.place.xp, _stored(block)
    return first_flagged(
        block, x, xp.isinf(x.values) if block.frame.gaps else ~xp.isfinite(x.values)
    )


def any_gap(block: Block) -> Partial:
    """Sum: the number of blocks with a NaN."""
    xp = block.place.xp
    gap = xp.any(xp.isnan(_stored(block).values))
    return Partial((xp.reshape(xp.astype(gap, block.dtype), (1,)),))


def peak(block: Block) -> Partial:
    """Picks: the largest magnitude in rows with weight, gaps aside, (B, 1)."""
    xp, x = block.place.xp, _stored(block)
    sizes = xp.abs(keep_where(~xp.isnan(x.values), x.values))
    if isinstance(x, Sparse):
        zero = xp.zeros((1, 1), dtype=block.dtype, device=block.place.device)
        sizes = xp.concat([zero, keep_where(_counted(block, x), sizes)[None, :]], axis=1)
    else:
        sizes = keep_where(row_weights(block) > 0, xp.max(sizes, axis=-1))
    return Partial(picks=(xp.max(sizes, axis=1, keepdims=True),))


def extremes(block: Block) -> Partial:
    """Picks (1, 1, 3): the least and greatest answer with weight, and the largest fraction."""
    xp, values = block.place.xp, _answers(block)
    sides = [values, values, xp.abs(values - xp.round(values))]
    if block.frame.gaps or block.weights is not None:
        absent, fills = xp.isnan(values), (xp.inf, -xp.inf, 0)
        sides = [xp.where(absent, xp.full_like(v, f), v) for v, f in zip(sides, fills, strict=True)]
    low, high, fractions = sides
    return Partial(picks=(xp.stack([xp.min(low), xp.max(high), xp.max(fractions)])[None, None, :],))


def least_above(block: Block, floor: float) -> Partial:
    """Picks (1, 1): the least answer with weight above `floor`, or infinity."""
    xp, values = block.place.xp, _answers(block)
    least = xp.min(xp.where(values > floor, values, xp.full_like(values, xp.inf)))
    return Partial(picks=(xp.reshape(least, (1, 1)),))


def _answers(block: Block) -> Array:
    """The values in rows with weight, NaN elsewhere. Absent sparse entries show as one 0."""
    xp, x = block.place.xp, _stored(block)
    values = x.values
    if block.weights is not None:
        values = xp.where(_counted(block, x), values, xp.full_like(values, xp.nan))
    if isinstance(x, Sparse) and values.shape[0] < math.prod(x.csr.shape):
        values = xp.concat([values, xp.zeros(1, dtype=block.dtype, device=block.place.device)])
    return values


def _counted(block: Block, x: Array) -> Array:
    """Whether each of x's values lies in a row with weight."""
    counted = row_weights(block) > 0
    return counted[0, x.entry_rows()] if isinstance(x, Sparse) else counted[..., None]


def first_outside(block: Block, low: float, high: float, whole: bool, levels: Array) -> Partial:
    """Picks: the first answer with weight that breaks these rules; see `first_flagged`."""
    xp, x = block.place.xp, _stored(block)
    values = x.values
    flags = (values < low) | (values > high)
    if whole:
        flags = flags | (values != xp.round(values))
    if levels:
        flags = flags | functools.reduce(xp.logical_and, [values != level for level in levels])
    return first_flagged(block, x, flags & _counted(block, x) & ~xp.isnan(values))


def column_range(block: Block) -> Partial:
    """Picks (1, 1, 3): as `extremes`, for weights or labels, where a NaN must show."""
    xp = block.place.xp
    values = xp.astype(block.values, block.dtype)
    fraction = xp.max(xp.abs(values - xp.round(values)))
    return Partial(picks=(xp.stack([xp.min(values), xp.max(values), fraction])[None, None, :],))
