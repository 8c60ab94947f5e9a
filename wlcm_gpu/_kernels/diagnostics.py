"""Kernels that count what a mixture's fit is judged by: patterns, pairs and residual products."""

from .._core.arrays import Array
from .._core.block import Block
from .arithmetic import keep_where, matmul, row_weights
from .information import class_members, of_members, row_cells
from .results import PerRow, Total


def _indicators(block: Block, items: Array, levels: Array) -> tuple[Array, Array]:
    """(n, m): whether each row gave each item this level; and `RowCells.given`."""
    (x,) = row_cells(block, row_weights(block)[0, :])
    xp, values = block.xp, x.values
    if block.frame.gaps:
        values = xp.where(x.given > 0, values, xp.full_like(values, xp.nan))
    return xp.take(values, items, axis=1) == levels, x.given


def pattern_codes(block: Block, items: Array, levels: Array, digits: Array) -> PerRow:
    """(1, n, 1): the sum of the whole numbers `digits` (m,), over the levels that a row gave."""
    xp, (indicators, _) = block.xp, _indicators(block, items, levels)
    return PerRow(xp.sum(xp.astype(indicators, digits.dtype) * digits, axis=1)[None, :, None])


def pair_counts(block: Block, items: Array, levels: Array, answered: Array) -> Total:
    """H' diag(w) H, for the indicators of these levels and then of answering the items `answered`.

    Without gaps, one column of ones stands for all of those.
    """
    xp, (indicators, given) = block.xp, _indicators(block, items, levels)
    given = xp.take(given, answered, axis=1) if block.frame.gaps else given[:, :1]
    given = xp.broadcast_to(given > 0, (indicators.shape[0], given.shape[1]))
    # float32 counts a block's rows exactly, and twice as fast.
    dtype = xp.float32 if block.weights is None else block.dtype
    columns = xp.astype(xp.concat([indicators, given], axis=1), dtype)
    if block.weights is not None:
        columns *= xp.sqrt(block.weights).mT
    return Total(matmul(columns.mT, columns))


def residual_products(block: Block, means: Array, floors: Array, posteriors: Array) -> Total:
    """(1 or 2, J, J): Σ w Σₖ rₖ e e', for the answers' residuals e from the class's means (K, J).

    With gaps, the second matrix sums a row's e² on one item wherever it answered the other.
    """
    xp, weights, posterior = block.xp, row_weights(block)[0, :], block.real(posteriors)[0, ...]
    (x,) = row_cells(block, weights)
    members, found = class_members(block, posterior, floors), []
    for c in range(means.shape[0]):
        own, w = of_members(x, members, c, weights * posterior[:, c])
        residuals = own.values - means[c, :]
        if block.frame.gaps:
            residuals = keep_where(own.given > 0, residuals)
        residuals *= xp.sqrt(w)[:, None]
        squares = [matmul((residuals * residuals).mT, own.given)] if block.frame.gaps else []
        found.append(xp.stack([matmul(residuals.mT, residuals), *squares]))
    return Total(xp.sum(xp.stack(found), axis=0))
