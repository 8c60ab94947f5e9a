"""The fused sweep over CSR rows: each row serves both products while it is in cache."""

from typing import Any

import numpy as np

from ..._core.block import Block, Partial, fused
from ..._core.place import Host
from .. import portable
from ..operand import Sparse, widen
from . import simd
from .runtime import compiled, count_parts, filled, inline, run
from .simd import SPARSE_LANES
from .tiles import address, aligned_lines


@inline
def _task(rows: Any, csr: Any, scale: Any, weights: Any, *arrays: Any) -> None:
    """Sweep a range of rows with one group of vectors."""
    (data, indices, indptr), (vectors, sums, products, table, row) = csr, arrays
    for j in range(len(table)):
        for lane in range(SPARSE_LANES):
            table[j, lane] = vectors[j, lane] if len(vectors) else 0
            table[j, SPARSE_LANES + lane] = 0
    left, right = address(table), address(table) + SPARSE_LANES * table.itemsize
    for i in range(rows[0], rows[1]):
        first, last = np.int64(indptr[i]), np.int64(indptr[i + 1])
        own = address(products[i] if len(products) else row)
        if len(vectors):
            simd.sparse_dot(scale, (data, indices, first, last, left, own))
        if len(sums):
            factor = scale * weights[i] if len(weights) else scale
            simd.sparse_add(factor, (data, indices, first, last, right, own))
    for j in range(len(sums)):
        for lane in range(SPARSE_LANES):
            sums[j, lane] = table[j, SPARSE_LANES + lane]


@compiled
def sweep(
    counter: Any, csr: Any, scale: Any, weights: Any, vectors: Any, sums: Any, products: Any
) -> None:
    """products = X V and sums[part] = X'WX V, SPARSE_LANES columns of V at a time.

    vectors is (groups, J, lanes), weights (groups, n), sums (parts, groups, J, lanes) and products
    (groups, n, lanes). An array with an empty axis of rows or items is skipped; without vectors,
    the products are taken as given.
    """
    (parts, groups), n_rows = sums.shape[:2], len(csr[2]) - 1
    # An item's sums lie beside its entries of V, so the second product finds them in cache.
    table = aligned_lines(max(vectors.shape[1], sums.shape[2]), 2 * SPARSE_LANES, vectors.dtype)
    row = np.zeros(SPARSE_LANES, vectors.dtype)
    task = simd.next_task(counter)
    while task < parts * groups:
        part, g = divmod(task, groups)
        rows = n_rows * part // parts, n_rows * (part + 1) // parts
        _task(rows, csr, scale, weights[g], vectors[g], sums[part, g], products[g], table, row)
        task = simd.next_task(counter)


def _in_lanes(lines: Host, dtype: str) -> Host:
    """Lines (B, b, m) as (B x groups, m, SPARSE_LANES), padded with zeros."""
    problems, count, length = lines.shape
    grouped = np.zeros((problems, -(-count // SPARSE_LANES), length, SPARSE_LANES), dtype)
    for group in range(grouped.shape[1]):
        columns = lines[:, group * SPARSE_LANES : (group + 1) * SPARSE_LANES].mT
        grouped[:, group, :, : columns.shape[-1]] = columns
    return grouped.reshape(problems * grouped.shape[1], length, SPARSE_LANES)


def _from_lanes(grouped: Host, problems: int) -> Host:
    """The inverse of `_in_lanes`, with its padding."""
    return grouped.mT.reshape(problems, len(grouped) // problems * SPARSE_LANES, grouped.shape[1])


def _read_only(array: Host) -> Host:
    """One compiled sweep then serves writable and read-only input."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _swept(
    block: Block, vectors: Host, want_sums: bool, keep: bool, factors: Host | None = None
) -> Partial:
    """Sweep a block with vectors (B, b, J); or with empty ones and `factors` (B, b, n)."""
    csr, dtype, lines = block.values, block.frame.dtype, _in_lanes(vectors, block.frame.dtype)
    (problems, count, _), (_, n_rows, n_items), groups = vectors.shape, csr.shape, len(lines)
    each, summed_items = groups // problems, n_items * want_sums
    weights = np.empty((groups, 0), dtype)
    if block.weights is not None:
        weights = filled(block.weights[:, None], (problems, each, n_rows), dtype, 1)
    # Sums stay in the working type within a task, so no task is long.
    parts = count_parts(groups, 4 * len(csr.data), 32 * n_items * SPARSE_LANES)
    sums = np.empty((max(parts, n_rows >> 16), groups, summed_items, SPARSE_LANES), dtype)
    products = np.empty((groups, n_rows * keep, SPARSE_LANES), dtype)
    if factors is not None:
        products = _in_lanes(factors, dtype)
    scale = np.dtype(dtype).type(1 if block.frame.scale is None else block.frame.scale.item())
    operands = tuple(map(_read_only, csr[:3])), scale, weights.reshape(groups, -1), lines
    run(sweep, len(sums) * groups, *operands, sums, products)

    totals = _from_lanes(sums.sum(axis=0, dtype=np.float64), problems)
    rows = _from_lanes(products, problems)[:, :count].mT
    return Partial((totals[:, :count],) if want_sums else (), rows if keep else None)


class _Operand(Sparse):
    """A sparse operand whose two products are sweeps."""

    def __init__(self, block: Block) -> None:
        super().__init__(widen(block).csr, block.place)
        self._block = block._replace(weights=None)

    def times(self, vectors: Host) -> Host:
        return np.asarray(project(self._block, vectors).rows).mT.copy()

    def summed(self, factors: Host) -> Host:
        return _swept(self._block, factors[..., :0], True, False, factors).sums[0]


@fused
def project(block: Block, vectors: Host) -> Partial:
    """The twin of `portable.project`."""
    return _swept(block, vectors, want_sums=False, keep=True)


@fused
def gram_product(block: Block, vectors: Host, keep: bool) -> Partial:
    """The twin of `portable.gram_product`."""
    return _swept(block, vectors, want_sums=True, keep=keep)


def assign_sum(block: Block, centers: Host, keep: portable.Keep) -> Partial:
    """`portable.assign_sum`, with its products fused."""
    return portable.assign_sum(block._replace(values=_Operand(block)), centers, keep)
