"""Kernels and views that only rows with missing answers need."""

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Gathered, Result, Summed
from .arithmetic import clipped, keep_where, or_minus_one, row_weights
from .operand import Filled, Gapped, Scaled, SparseGapped, WithGaps, widen
from .results import Largest, PerRow


class SilentRows(Result):
    """The rows without any answer."""

    count: Summed  # (B,)
    first: Gathered  # (B, few): their indices, padded with -1


def _gapped(block: Block) -> WithGaps:
    x = widen(block)
    assert isinstance(x, WithGaps)
    return x


def answered_weights(block: Block, power: int) -> PerRow:
    """Each row's weight times the share of items that it answered, to a power; 0 if none."""
    return weights_by_share(block, _gapped(block).answered_share, power)


def weights_by_share(block: Block, shares: Array, power: int) -> PerRow:
    """The same, given those shares (B, n)."""
    return PerRow(keep_where(shares > 0, row_weights(block) * shares**power)[..., None])


def labelled_weights(block: Block) -> PerRow:
    """From a block of labels (B, n, 1): each row's weight, or 0 if it has -1."""
    return PerRow(keep_where(block.array[..., 0] >= 0, row_weights(block))[..., None])


def unless_weightless(block: Block) -> PerRow:
    """A block of labels (B, n, 1), with -1 for the rows without weight."""
    return PerRow(or_minus_one(row_weights(block)[..., None] > 0, block.array))


def any_silent(block: Block) -> Largest:
    """From a block of labels (B, n, 1): 1 if one is -1, and else less."""
    return Largest(-block.real(block.xp.min(block.array)))


def silent_rows(block: Block, most: int) -> SilentRows:
    """From a block of labels (B, n, 1), in which they have -1."""
    xp, silent = block.xp, block.array[..., 0] < 0
    order = xp.argsort(xp.astype(~silent, xp.int8), axis=-1, stable=True)
    first = order[:, : min(most, order.shape[1])]
    return SilentRows(
        count=xp.sum(block.real(silent), axis=-1),
        first=or_minus_one(xp.take_along_axis(silent, first, axis=-1), first + block.start),
    )


def inflated(block: Block) -> Block:
    """A view of centred rows, each divided by its share of answers.

    Its expectation is the complete row's however little the subject answered, if gaps fall at
    random within the row.
    """
    x = _gapped(block)
    if isinstance(x, SparseGapped):
        return block.showing(
            Scaled(x, keep_where(x.answered_share > 0, 1 / x.answered_share), None)
        )
    shares = x.answered_share[..., None]
    return block.showing(keep_where(shares > 0, x.values / shares))


def filled(block: Block, labels: Array, profiles: Array) -> Block:
    """A view with each gap filled from the profile (B, K, J) of the row's class."""
    return block._replace(values=Filled(block.array, labels, profiles))


def mean_filled(block: Block, means: Array) -> Block:
    """A view with each gap as its item's mean (1, 1, J)."""
    xp, (problems, n_rows, _) = block.xp, block.values.shape
    one_class = xp.zeros((problems, n_rows, 1), dtype=xp.int32, device=block.place.device)
    return filled(block, one_class, means)


def imputed(
    block: Block,
    factors: Array,
    profiles: Array,
    bounds: tuple[float, float],
    levels: Array,
    chances: Array,
    dtype: str,
) -> PerRow:
    """The cells in `dtype`, with factors (1, n, r) times profiles (1, r, J) in the gaps.

    An item with `levels` (L, J) gets the one for which the factors times its `chances` (L, r, J)
    are greatest, and the first of several. Any other item has no chances but 0.
    """
    xp, x, factors = block.xp, widen(block).as_dense(), block.real(factors)
    cells = x.values
    if isinstance(x, Gapped):
        fills, best = clipped(factors @ profiles, *bounds), block.zeros(1, 1, 1)
        for i in range(levels.shape[0]):
            chance = factors @ chances[i, ...]
            fills, best = xp.where(chance > best, levels[i, :], fills), xp.maximum(chance, best)
        cells = xp.where(x.observed.values > 0, cells, fills)
    return PerRow(xp.astype(cells, block.place.dtype(dtype), copy=True))
