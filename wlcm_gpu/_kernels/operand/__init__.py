"""A block in its frame's units, with the few operations that the portable kernels need.

Whether rows are dense, sparse or have gaps is a property of the operand, so that a kernel is
written once for all of them.
"""

from .base import CellFunction, Cells, Operand, WithGaps
from .dense import Dense, Gapped
from .implicit import LessLowRank, Scaled
from .sparse import Entries, Sparse, SparseGapped
from .widening import Filled, as_operand, columns_of, filled_from, widen

__all__ = [
    "CellFunction",
    "Cells",
    "Dense",
    "Entries",
    "Filled",
    "Gapped",
    "LessLowRank",
    "Operand",
    "Scaled",
    "Sparse",
    "SparseGapped",
    "WithGaps",
    "as_operand",
    "columns_of",
    "filled_from",
    "widen",
]
