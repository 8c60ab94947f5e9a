"""The fused sweep over CSR rows: each row serves both products while it is in cache."""

from typing import Any

import numpy as np

from ..._core.block import Block, Partial, fused
from ..._core.place import Host
from .. import portable
from ..operand import Sparse, widen
from . import simd
from .runtime import aligned_zeros, compiled, count_parts, filled, run
from .simd import SPARSE_LANES


@compiled
def sweep(
    counter: Any, csr: Any, scale: Any, weights: Any, vectors: Any, sums: Any, products: Any
) -> None:
    """products = X V and sums[part] = X'WX V, SPARSE_LANES columns of V at a time.

    vectors is (groups, J, lanes), weights (groups, n), sums (parts, groups, J, lanes) and products
    (n, groups, lanes). An array with an empty axis of rows or items is skipped; without vectors,
    the products are taken as given.
    """
    data, indices, indptr = csr
    parts, groups = sums.shape[:2]
    n_rows = len(indptr) - 1
    row = np.zeros(SPARSE_LANES, vectors.dtype)
    own = np.int64(row.ctypes.data)
    task = simd.next_task(counter)
    while task < parts * groups:
        part, group = divmod(task, groups)
        source = np.int64(vectors[group].ctypes.data)
        target = np.int64(sums[part, group].ctypes.data)
        for i in range(n_rows * part // parts, n_rows * (part + 1) // parts):
            first, last = np.int64(indptr[i]), np.int64(indptr[i + 1])
            if not vectors.size:
                for lane in range(SPARSE_LANES):
                    row[lane] = products[i, group, lane]
            else:
                simd.sparse_dot(scale, (data, indices, first, last, source, own))
            if len(products):
                for lane in range(SPARSE_LANES):
                    products[i, group, lane] = row[lane]
            if sums.shape[2]:
                factor = scale * weights[group, i] if weights.shape[1] else scale
                simd.sparse_add(factor, (data, indices, first, last, target, own))
        task = simd.next_task(counter)


def _in_lanes(lines: Host, dtype: str) -> Host:
    """Lines (B, b, m) as (B x groups, m, SPARSE_LANES), padded with zeros."""
    problems, count, length = lines.shape
    grouped = aligned_zeros((problems, -(-count // SPARSE_LANES), length, SPARSE_LANES), dtype)
    for group in range(grouped.shape[1]):
        columns = lines[:, group * SPARSE_LANES : (group + 1) * SPARSE_LANES].mT
        grouped[:, group, :, : columns.shape[-1]] = columns
    return grouped.reshape(problems * grouped.shape[1], length, SPARSE_LANES)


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
    parts = count_parts(groups, 4 * len(csr.data), 8 * n_items * SPARSE_LANES)
    sums = aligned_zeros((max(parts, n_rows >> 16), groups, summed_items, SPARSE_LANES), dtype)
    products = np.empty((n_rows * keep, groups, SPARSE_LANES), dtype)
    if factors is not None:
        products = np.ascontiguousarray(_in_lanes(factors, dtype).swapaxes(0, 1))
    scale = np.dtype(dtype).type(1 if block.frame.scale is None else block.frame.scale.item())
    operands = tuple(map(_read_only, csr[:3])), scale, weights.reshape(groups, -1), lines
    run(sweep, len(sums) * groups, *operands, sums, products)

    width = each * SPARSE_LANES
    totals = sums.sum(axis=0, dtype=np.float64).mT.reshape(problems, width, summed_items)
    rows = products.reshape(len(products), problems, width).swapaxes(0, 1)[..., :count]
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
