"""Views in which the answers look as `lca`'s embeddings need them. Sparse rows stay sparse."""

from typing import cast

from .._core.arrays import Array
from .._core.block import Block
from .._core.csr import Csr
from .arithmetic import keep_where
from .features import Indicator
from .operand import (
    Cells,
    Entries,
    Filled,
    LessLowRank,
    Scaled,
    Sparse,
    SparseGapped,
    as_operand,
    filled_from,
    widen,
)
from .results import PerRow


def indicators(block: Block, levels: tuple[float, ...], items: Array | None) -> Block:
    """L columns for each item, with 1 for its answer's level; 0 for the `items` that are 0.

    Gaps stay gaps. Sparse rows cannot show where 0 is the answer, so they show where it is not,
    which is the same once the columns are centred.
    """
    xp, x = block.xp, widen(block)
    if isinstance(x, Sparse):
        return block.showing(_sparse_indicators(block, x, levels, items))
    planes = [Indicator(level)(x.values) for level in levels]
    planes = [plane if items is None else plane * x.of_items(items) for plane in planes]
    if block.frame.gaps:
        answered = x.where_answered(xp.ones_like(x.values))
        planes = [plane * answered / answered for plane in planes]  # NaN in the gaps
    shown = block.showing(
        _side_by_side(block, x.csr, planes) if isinstance(x, Entries) else xp.concat(planes, axis=2)
    )
    return shown._replace(frame=shown.frame._replace(gaps=block.frame.gaps))


def _side_by_side(block: Block, csr: Csr, planes: list[Array]) -> Csr:
    """Each entry becomes one for each plane, in neighbouring columns."""
    xp, count = block.xp, len(planes)
    indices = xp.astype(csr.indices, xp.int64)[:, None] * count + block.arange(count)
    data, indptr = xp.stack(planes, axis=1), xp.astype(csr.indptr, xp.int64) * count
    return Csr(xp.reshape(data, (-1,)), xp.reshape(indices, (-1,)), indptr, csr.n_items * count)


def _sparse_indicators(
    block: Block, x: Sparse, levels: tuple[float, ...], items: Array | None
) -> Sparse:
    """Each entry becomes two: in its item's first column, and in that of its level."""
    xp, csr = block.xp, x.csr
    others = [level for level in levels if level != 0]
    slots = xp.ones_like(csr.indices)
    for slot, level in enumerate(others[1:], start=1):
        slots = slots + xp.astype(x.values == level, slots.dtype) * slot
    present = block.real(x.values != 0)
    present = present if items is None else present * x.of_items(items)
    first = csr.indices * (len(others) + 1)

    def interleaved(left: Array, right: Array) -> Array:
        return xp.reshape(xp.stack([left, right], axis=1), (-1,))

    data, indices = interleaved(present, present), interleaved(first, first + slots)
    return Sparse(Csr(data, indices, csr.indptr * 2, csr.n_items * (len(others) + 1)), block.place)


def standardised(block: Block, means: Array, factors: Array) -> Block:
    """(x - means) * factors, for both (1, 1, J). Gaps become 0."""
    x = widen(block)
    if isinstance(x, Sparse):
        scaled = x.with_values(x.values * x.of_items(factors))
        return block.showing(LessLowRank(scaled, _everyone(block), means * factors))
    if isinstance(x, SparseGapped):
        return block.showing(Scaled(x.less(_everyone(block), means), None, factors))
    return block.showing(x.where_answered((x.values - means) * factors))


def _everyone(block: Block) -> Array:
    """(1, 1, n): all rows as the members of one class."""
    return block.zeros(1, 1, block.values.shape[1]) + 1


def less_offsets(block: Block, means: Array, pseudo_count: float) -> Block:
    """Each answer less its item's mean (1, 1, J), and less its row's mean of what is then left.

    That mean is shrunk, as if the row had a `pseudo_count` of further answers on the items' means.
    """
    xp, x = block.xp, widen(block)
    ones = xp.ones_like(means)
    left = x.row_sums()[:, None, :] - x.over_answered(means)
    offsets = left / (x.n_answers[:, None, :] + pseudo_count)
    members, profiles = (
        xp.concat([_everyone(block), offsets], axis=1),
        xp.concat([means, ones], axis=1),
    )
    return block.showing(x.less(members, profiles))


def roots(block: Block) -> Block:
    """Square roots, which even out the variances of counts. Rows without weight may be negative."""
    xp, filled = block.xp, block.values

    def root(values: Array) -> Array:
        return xp.sqrt(xp.abs(values))

    if isinstance(filled, Filled) and isinstance(filled.stored, Csr):
        assert filled.profiles.shape[1] == 1  # the items' means, so that no label matters
        stored = cast(SparseGapped, widen(block._replace(values=filled.stored)))
        return block.showing(
            filled_from(stored.apply(root), _everyone(block), root(filled.profiles))
        )
    x = widen(block)
    return block.showing(x.shown(root(x.values)))


def log_counts(block: Block, usual: Array) -> Block:
    """log(1 + x / s), where s is a row's total over the `usual` counts' (1, 1, J) on its items."""
    xp, x = block.xp, widen(block)
    counts = x.apply(xp.abs)  # rows without weight may be negative
    totals, expected = counts.row_sums(), x.over_answered(usual)[:, 0, :]
    logs = xp.log(1 + counts.values * x.of_rows(keep_where(totals > 0, expected / totals)))
    if block.frame.gaps:
        answered = x.where_answered(xp.ones_like(logs))
        logs = logs * answered / answered  # NaN in the gaps
    shown = block.showing(x.csr._replace(data=logs) if isinstance(x, Entries) else logs)
    return shown._replace(frame=shown.frame._replace(gaps=block.frame.gaps))


def balanced(block: Block, usual_row: float, item_factors: Array) -> Block:
    """Each cell over the root of its row's sum plus the usual one, times its item's factor."""
    x = as_operand(block)
    row_factors = 1 / block.xp.sqrt(x.row_sums() + usual_row)
    if not isinstance(x, Cells):
        return block.showing(Scaled(x, row_factors, item_factors))
    return block.showing(x.shown(x.values * x.of_rows(row_factors) * x.of_items(item_factors)))


def written_out(block: Block) -> PerRow:
    """The values that a view of dense rows shows."""
    return PerRow(widen(block).values)


def scaled_leading(block: Block, factors: Array) -> PerRow:
    """The first r columns, times factors (1, 1, r)."""
    return PerRow(block.real(block.array[..., : factors.shape[2]]) * factors)


def unit_leading(block: Block, width: int) -> PerRow:
    """The first columns, with each row scaled to the length 1."""
    xp, leading = block.xp, block.array[..., :width]
    lengths = xp.sqrt(xp.sum(leading * leading, axis=-1, keepdims=True))
    return PerRow(keep_where(lengths > 0, leading / lengths))


def beside(block: Block, *others: Array) -> PerRow:
    """This block and the others side by side."""
    return PerRow(block.xp.concat([block.array, *others], axis=2))
