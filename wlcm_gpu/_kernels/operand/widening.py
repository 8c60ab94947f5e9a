"""From a block's stored values to an operand."""

from typing import NamedTuple, cast

from ..._core.arrays import Array, Host, Shape
from ..._core.block import Block, Values
from ..._core.csr import Csr
from ..._core.rows import Rows
from ..arithmetic import one_hot, product
from .base import Cells, Operand
from .dense import Dense, Gapped
from .implicit import LessLowRank
from .sparse import Sparse, SparseGapped


class Filled(NamedTuple):
    """Stored rows whose gaps are to be filled from their class's profile, once they are loaded."""

    stored: Array
    labels: Array  # (B, n, 1); a row with -1 must have no weight
    profiles: Array  # (B, K, J), in the frame's units

    @property
    def shape(self) -> Shape:
        """(B, n, J)."""
        return self.stored.shape


def widen(block: Block) -> Cells:
    """The block's cells in its frame's units."""
    frame, values = block.frame, block.values
    if isinstance(values, Cells):
        return values
    if isinstance(values, Filled):
        cells = widen(block._replace(values=values.stored, frame=frame._replace(gaps=False))).values
        members = one_hot(block, values.labels[..., 0], values.profiles.shape[1])
        expected = product(members.mT, values.profiles)
        return Dense(block.xp.where(cells == cells, cells, expected), block.place)
    if isinstance(values, Csr) and frame.gaps:
        return cast(Cells, (block.opener or SparseGapped.of)(block, values))
    if isinstance(values, Csr):  # never shifted, which would fill it
        data = block.real(values.data)
        data = data if frame.scale is None else data * frame.scale[0, 0, :]
        return Sparse(values._replace(data=data), block.place)
    x = block.real(block.array)
    if frame.scale is not None:
        x = x * frame.scale
    if frame.shift is not None:
        x = x - frame.shift
    return Gapped(x, block.place) if frame.gaps else Dense(x, block.place)


def columns_of(rows: Rows, items: Host | None) -> Rows:
    """A view of some of the items, for kernels that `widen` it; or the rows, if those are all."""
    if items is None or len(items) == rows.n_items:
        return rows
    return rows.view(_columns, items, n_items=len(items), storage="operator")


def _columns(block: Block, items: Array) -> Block:
    return block.showing(widen(block).columns(items))


def as_operand(block: Block) -> Operand:
    """The same for a kernel that needs only products, which is all that some views offer."""
    values = block.values
    if isinstance(values, Filled) and isinstance(stored := cast(Values, values.stored), Csr):
        x = cast(SparseGapped, widen(block._replace(values=stored)))
        members = one_hot(block, values.labels[..., 0], values.profiles.shape[1])
        return filled_from(x, members, values.profiles)
    return values if isinstance(values, Operand) else widen(block)


def filled_from(x: SparseGapped, members: Array, profiles: Array) -> Operand:
    """Sparse rows with members' (1, K, n) profiles (1, K, J) in their gaps.

    That is those profiles in every cell, plus a sparse residual.
    """
    return LessLowRank(x.less(members, profiles), members, -profiles)
