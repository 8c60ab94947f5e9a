"""The fused sweep over CSR rows: each row serves both products while it is in cache."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.block import Block, Partial, fused
from ..._core.place import Host
from .. import mixture, portable
from ..operand import Sparse, widen
from . import posterior, simd_sparse
from .runtime import compiled, count_parts, filled, inline, joined, next_task, read_only, run
from .simd_sparse import SPARSE_LANES
from .tiles import address, aligned_lines

_EXPECT_HEIGHT = 64  # rows whose exponentials are taken together, so that they overlap


class _Arrays(NamedTuple):
    """A sweep's operands and results. The vectors of each problem go in groups of `lanes`.

    An array with an empty axis of rows, items or classes is skipped.
    """

    vectors: Host  # (groups, J, lanes); without them, the products are taken as given
    weights: Host  # (groups, n)
    offsets: Host  # (groups, K): with these, the products are turned into class probabilities
    products: Host  # (groups, n, lanes)
    labels: Host  # (groups, n)
    sums: Host  # (parts, groups, J, lanes)
    tallies: Host  # (parts, groups, 2, K + 1)


@inline
def _copy(source: Any, target: Any, lines: int, length: int) -> None:
    for line in range(lines):
        for i in range(length):
            target[line, i] = source[line, i]


@inline
def _task(part: int, g: int, csr: Any, scale: Any, arrays: _Arrays, *scratch: Any) -> None:
    """Sweep a range of rows with one group of vectors."""
    (data, indices, indptr), (table, tile, scores, spare, ones) = csr, scratch
    vectors, offsets, sums = arrays.vectors[g], arrays.offsets[g], arrays.sums[part, g]
    parts, n_rows, (most, lanes) = len(arrays.sums), len(indptr) - 1, tile.shape
    for j in range(len(vectors)):
        for lane in range(lanes):
            table[j, lane] = vectors[j, lane]
    left, right = address(table), address(table) + lanes * table.itemsize
    end = n_rows * (part + 1) // parts
    for start in range(n_rows * part // parts, end, most):
        height, limits = min(most, end - start), indptr[start:]
        own = arrays.products[g, start:] if arrays.products.size else tile
        weights = arrays.weights[g, start:] if arrays.weights.size else ones
        for r in range(height if len(vectors) else 0):
            row = (limits[r], limits[r + 1], address(own[r]))
            simd_sparse.dot(scale, (lanes, data, indices, left, *row))
        if len(offsets):
            results = arrays.labels[g, start:], arrays.tallies[part, g], spare
            _copy(own.T, scores, len(offsets), height)
            posterior.normalise(scores, height, offsets, weights, *results)
            _copy(scores, own.T, len(offsets), height)
        for r in range(height if len(sums) else 0):
            row = (limits[r], limits[r + 1], address(own[r]))
            simd_sparse.add(scale * weights[r], (lanes, data, indices, right, *row))
    for j in range(len(sums)):
        for lane in range(lanes):
            sums[j, lane], table[j, lanes + lane] = table[j, lanes + lane], 0


@compiled
def sweep(counter: Any, csr: Any, scale: Any, arrays: _Arrays) -> None:
    """products = X V and sums[part] = X'W products, for the tasks that the counter hands out."""
    (parts, groups, summed_items, lanes), real = arrays.sums.shape, arrays.sums.dtype
    # An item's sums lie beside its entries of V, so the second product finds them in cache.
    table = aligned_lines(max(arrays.vectors.shape[1], summed_items), 2 * lanes, real)
    height = _EXPECT_HEIGHT if arrays.offsets.size else 1
    tile, scores = np.zeros((height, lanes), real), np.zeros((lanes, height), real)
    scratch = table, tile, scores, np.zeros((3, height), real), np.ones(height, real)
    task = next_task(counter)
    while task < parts * groups:
        _task(task // groups, task % groups, csr, scale, arrays, *scratch)
        task = next_task(counter)


def _in_lanes(lines: Host, dtype: str) -> Host:
    """Lines (B, b, m) as (B x groups, m, lanes), padded with zeros."""
    (problems, count, length), (few, many) = lines.shape, SPARSE_LANES
    lanes = few if count <= few else many
    grouped = np.zeros((problems * -(-count // lanes), length, lanes), dtype)
    for group, first in enumerate(starts := range(0, count, lanes)):
        grouped[group :: len(starts), :, : count - first] = lines[:, first : first + lanes].mT
    return grouped


def _from_lanes(grouped: Host, like: Host) -> Host:
    """The inverse of `_in_lanes`, for as many lines as `like` has."""
    (groups, length, lanes), (problems, count, _) = grouped.shape, like.shape
    return grouped.mT.reshape(problems, groups // problems * lanes, length)[:, :count]


def _swept(
    block: Block,
    vectors: Host,
    want_sums: bool,
    keep: bool,
    factors: Host | None = None,
    offsets: Host | None = None,
) -> tuple[Any, Any, _Arrays]:
    """Sums (B, b, J) and products (B, n, b), for vectors (B, b, J) or else factors (B, b, n)."""
    (data, indices, indptr, n_items), (dtype, scale, *_) = block.values, block.frame
    lines, n_rows = _in_lanes(vectors, dtype), len(indptr) - 1
    groups, _, lanes = lines.shape
    weights = nothing = np.empty((groups, 0), dtype)
    if block.weights is not None:
        shape = len(vectors), groups // len(vectors), n_rows
        weights = filled(block.weights[:, None], shape, dtype, 1).reshape(groups, -1)
    if factors is None:
        products = np.empty((groups, n_rows * keep, lanes), dtype)
    else:
        products = _in_lanes(factors, dtype)
    offsets = nothing if offsets is None else offsets
    k = offsets.shape[1]
    # Sums stay in the working type within a task, so no task is long.
    parts = max(count_parts(groups, 4 * len(data), 32 * n_items * lanes), n_rows >> 16)
    labels = np.empty((groups, n_rows if k else 0), np.int32)
    sums = np.empty((parts, groups, n_items * want_sums, lanes), dtype)
    tallies = np.zeros((parts, groups, 2, k + 1))
    arrays = _Arrays(lines, weights, offsets, products, labels, sums, tallies)
    csr = read_only(data), read_only(indices), read_only(indptr)
    run(sweep, parts * groups, csr, lines.dtype.type(1 if scale is None else scale.item()), arrays)
    totals = _from_lanes(joined(sums, 0), vectors) if want_sums else None
    return totals, _from_lanes(products, vectors).mT if keep else None, arrays


class _Operand(Sparse):
    """A sparse operand whose two products are sweeps."""

    def __init__(self, block: Block) -> None:
        super().__init__(widen(block).csr, block.place)
        self._block = block._replace(weights=None)

    def times(self, vectors: Host) -> Host:
        return _swept(self._block, vectors, False, True)[1].mT.copy()

    def summed(self, factors: Host) -> Host:
        return _swept(self._block, factors[..., :0], True, False, factors)[0]


@fused
def project(block: Block, vectors: Host) -> Partial:
    """The twin of `portable.project`."""
    return Partial(rows=_swept(block, vectors, want_sums=False, keep=True)[1])


@fused
def gram_product(block: Block, vectors: Host, keep: bool) -> Partial:
    """The twin of `portable.gram_product`."""
    totals, products, _ = _swept(block, vectors, want_sums=True, keep=keep)
    return Partial((totals,), products)


def assign_sum(block: Block, centers: Host, keep: portable.Keep) -> Partial:
    """`portable.assign_sum`, with its products fused."""
    return portable.assign_sum(block._replace(values=_Operand(block)), centers, keep)


def expect(
    block: Block, natural: Host, offsets: Host, log_shares: Host, keep: mixture.Keep
) -> Partial:
    """The twin of `mixture.expect`, without levels. One sweep, if the classes fit in one group."""
    if natural.shape[1] > max(SPARSE_LANES):
        operand = block._replace(values=_Operand(block))
        return mixture.expect(operand, natural, offsets, log_shares, keep)
    vectors, fixed = posterior.scoring(natural, offsets, log_shares)
    totals, products, arrays = _swept(block, vectors, True, keep == "probabilities", offsets=fixed)
    rows = {None: None, "labels": arrays.labels[..., None], "probabilities": products}[keep]
    return posterior.as_partial(totals, joined(arrays.tallies, 0), rows)
