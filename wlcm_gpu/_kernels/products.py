"""Kernels that multiply: the passes of the SVD, and the small steps on its results."""

from .._core.arrays import Array
from .._core.block import Block
from .._core.csr import Csr
from .._core.results import Result, Summed
from .._core.rows import Stacked
from .arithmetic import clipped, weigh
from .operand import as_operand
from .results import CheckedRows, PerRow, Total


class GramProduct(Result):
    """Both products with some vectors V."""

    images: Summed  # (B, b, J): V X'WX
    products: Stacked  # (B, n, b): X V', if kept


def project(block: Block, vectors: Array) -> PerRow:
    """X V', for vectors V (B, b, J)."""
    return PerRow(as_operand(block).times(vectors).mT)


def gram(block: Block) -> Total:
    """X'WX, (B, J, J)."""
    return Total(as_operand(block).gram(block.weights))


def gram_product(block: Block, vectors: Array, keep: bool) -> GramProduct:
    """One step of a Krylov method on X'WX."""
    x = as_operand(block)
    products = x.times(vectors)
    return GramProduct(x.summed(weigh(block, products)), products.mT if keep else None)


def combine(block: Block, mixing: Array, *others: Array) -> PerRow:
    """This block and the others side by side, times mixing (B, total width, b)."""
    parts = [part.mT for part in (block.array, *others)]
    if not block.place.on_host:  # two launches, however many the parts
        return PerRow((mixing.mT @ block.xp.concat(parts, axis=1)).mT)
    start = parts[0].shape[1]
    total = mixing.mT[..., :start] @ parts[0]
    for part in parts[1:]:
        total += mixing.mT[..., start : start + part.shape[1]] @ part
        start += part.shape[1]
    return PerRow(total.mT)


def embed(block: Block, vectors: Array, offset: Array) -> CheckedRows:
    """X V' + offset."""
    rows = as_operand(block).times(vectors).mT + offset
    return CheckedRows(rows, check=block.xp.sum(rows))


def clipped_product(block: Block, right: Array, low: float, high: float) -> PerRow:
    """The block times `right` (B, r, m), kept from `low` to `high`. A NaN stays."""
    return PerRow(clipped(block.real(block.array) @ right, low, high))


def translate(block: Block, offset: Array) -> PerRow:
    """The block plus an offset (B, 1, r)."""
    return PerRow(block.array + offset)


def leading(block: Block, width: int) -> PerRow:
    """The first columns."""
    return PerRow(block.array[..., :width])


def compact(block: Block) -> Csr | None:
    """One dense matrix's stored values as CSR, NaN included; or None if that would be no gain.

    The standard has no sparse products, so only a twin ever gains.
    """
    return None
