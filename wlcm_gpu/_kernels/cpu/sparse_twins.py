"""Twins for CSR blocks in NumPy arrays."""

import math
from typing import NamedTuple, cast

import numpy as np

from ..._core.arrays import Array, Host
from ..._core.block import Block, Frame
from ..._core.csr import Csr
from .. import classes, mixture
from ..features import Value
from ..operand import Sparse, widen
from ..products import GramProduct
from ..results import PerRow
from . import sparse
from .dense_twins import as_expectation
from .runtime import aligned_zeros, count_parts, filled, joined, read_only, run
from .simd_sparse import SPARSE_LANES

ROWS_IN_A_TASK = 2**16  # its sums stay in the working type, so no task is long


class _Swept(NamedTuple):
    """What a sweep found. What was not asked for has an empty axis."""

    sums: Host  # (B, b, J)
    products: Host  # (B, n, b)
    labels: Host  # (B, n)
    tallies: Host  # (B, 2, K + 1)


def in_lanes(lines: Host, dtype: str) -> Host:
    """Lines (B, b, m) as (B x groups, m, lanes), padded with zeros."""
    (problems, count, length), (few, many) = lines.shape, SPARSE_LANES
    lanes = few if count <= few else many
    grouped = aligned_zeros((problems * -(-count // lanes), length, lanes), dtype)
    for group, first in enumerate(starts := range(0, count, lanes)):
        grouped[group :: len(starts), :, : count - first] = lines[:, first : first + lanes].mT
    return grouped


def from_lanes(grouped: Host, like: Host) -> Host:
    """The inverse of `in_lanes`, for as many lines as `like` has."""
    (groups, length, lanes), (problems, count, _) = grouped.shape, like.shape
    return grouped.mT.reshape(problems, groups // problems * lanes, length)[:, :count]


def _halves(scale: Host | None) -> tuple[float, float]:
    """Two powers of two whose product is the scale.

    A sweep does not scale each entry, so a whole scale before or after a sum could overflow.
    """
    whole = 1.0 if scale is None else float(scale.item())
    half = 2.0 ** (math.frexp(whole)[1] // 2)
    return half, whole / half


def _sweep(
    block: Block,
    vectors: Host,
    *,
    want_sums: bool,
    want_products: bool,
    factors: Host | None = None,
    offsets: Host | None = None,
) -> _Swept:
    """Multiply by vectors (B, b, J), or else take the factors (B, b, n) as the products."""
    csr, dtype = cast(Csr, block.values), block.frame.dtype
    (_, n_rows, n_items), (inner, outer) = csr.shape, _halves(block.frame.scale)
    lines = in_lanes(vectors if outer == 1 else vectors * outer, dtype)
    groups, _, lanes = lines.shape
    weights = nothing = np.empty((groups, 0), dtype)
    if block.weights is not None:
        shape = len(vectors), groups // len(vectors), n_rows
        weights = filled(block.weights[:, None], shape, dtype, 1).reshape(groups, -1)
    if factors is None:
        products = np.empty((groups, n_rows if want_products else 0, lanes), dtype)
    else:
        products = in_lanes(factors, dtype)
    k = 0 if offsets is None else offsets.shape[1]
    parts = count_parts(groups, 4 * csr.data.shape[0], 32 * n_items * lanes)
    parts = max(parts, n_rows // ROWS_IN_A_TASK)
    arrays = sparse.Arrays(
        vectors=lines,
        weights=weights,
        offsets=nothing if offsets is None else np.ascontiguousarray(offsets),
        products=products,
        labels=np.empty((groups, n_rows if k else 0), np.int32),
        sums=aligned_zeros((parts, groups, n_items if want_sums else 0, lanes), dtype),
        tallies=np.zeros((parts, groups, 2, k + 1)),
    )
    entries = sparse.Entries(read_only(csr.data), read_only(csr.indices), read_only(csr.indptr))
    run(sparse.sweep, parts * groups, entries, lines.dtype.type(inner), arrays)
    sums = np.ascontiguousarray(from_lanes(joined(arrays.sums, 0), vectors))
    return _Swept(
        sums=sums if outer == 1 else sums * outer,
        products=from_lanes(products if want_products else products[:, :0], vectors).mT,
        labels=arrays.labels,
        tallies=joined(arrays.tallies, 0),
    )


class _Operand(Sparse):
    """A sparse operand whose two products are sweeps."""

    def times(self, vectors: Array) -> Host:
        swept = _sweep(self._block, np.asarray(vectors), want_sums=False, want_products=True)
        return swept.products.mT.copy()

    def summed(self, factors: Array) -> Host:
        given = np.asarray(factors)
        return _sweep(
            self._block, given[..., :0], want_sums=True, want_products=False, factors=given
        ).sums

    @property
    def _block(self) -> Block:
        return Block(self.csr, None, 0, Frame(np.asarray(self.values).dtype.name), self.place)


def _with_fused_products(block: Block) -> Block:
    return block._replace(values=_Operand(cast(Sparse, widen(block)).csr, block.place))


def project(block: Block, vectors: Host) -> PerRow:
    """The twin of `products.project`."""
    return PerRow(_sweep(block, vectors, want_sums=False, want_products=True).products)


def gram_product(block: Block, vectors: Host, keep: bool) -> GramProduct:
    """The twin of `products.gram_product`."""
    swept = _sweep(block, vectors, want_sums=True, want_products=keep)
    return GramProduct(swept.sums, swept.products if keep else None)


def assign(
    block: Block, centers: Host, keep: classes.Keep, _: None, norms: Host | None
) -> classes.Assignment:
    """`classes.assign`, with its products fused."""
    return classes.assign(_with_fused_products(block), centers, keep, None, norms)


def expect(
    block: Block,
    features: mixture.Features,
    natural: Host,
    offsets: Host,
    log_shares: Host,
    keep: mixture.Keep,
) -> mixture.Expectation:
    """The twin of `mixture.expect`: one sweep in the usual case, and else fused products."""
    _, starts, k = log_shares.shape
    if starts > 1 or k > max(SPARSE_LANES) or features != (Value(),):
        block = _with_fused_products(block)
        return mixture.expect(block, features, natural, offsets, log_shares, keep)
    swept = _sweep(
        block,
        -natural[:, 0, :, 0],
        want_sums=True,
        want_products=keep == "probabilities",
        offsets=(offsets.sum(axis=3) - log_shares)[:, 0],
    )
    kept = None if keep is None else swept.labels[..., None] if keep == "labels" else swept.products
    return as_expectation(swept.sums[:, None, :, None], None, swept.tallies[:, None], kept)
