"""Numba twins of the hot kernels, for NumPy blocks. See `portable` for what each computes."""

import numpy as np

from ..._core.block import Block, Csr, Kernels, Partial, fused
from ..._core.place import Host
from .. import mixture, portable, sampling
from ..operand import widen
from . import compact, dense, narrow, posterior, seeds, sparse
from .emitter import VECTOR_BYTES
from .runtime import WORTH_A_THREAD, aligned_zeros, count_parts, filled, joined, run
from .simd import STORED_TYPES
from .tiles import Inputs, Outputs, Source

_TYPE_CODES = {np.dtype(name): code for code, name in enumerate(STORED_TYPES)}
_TYPE_CODES[np.dtype(bool)] = STORED_TYPES.index("uint8")


def _dense(
    block: Block, mode: int, vectors: Host, n_values: int = 0, offsets: Host | None = None
) -> Outputs:
    """Sweep a dense block. A row keeps `n_values` results; if that is negative, labels."""
    values, frame, real = block.values, block.frame, vectors.dtype
    _, n_rows, n_items = values.shape
    problems = max(len(values), len(vectors), 0 if block.weights is None else len(block.weights))
    transposed = mode == dense.ASSIGN and n_items <= narrow.MOST_ITEMS
    lanes = 1 if transposed else VECTOR_BYTES // vectors.itemsize
    padded, count = -(-n_items // lanes) * lanes, vectors.shape[1]
    lines = {dense.PROJECT: 0, dense.GRAM: n_items}.get(mode, count)
    work = n_rows * padded * max(1, lines // 8)
    parts = count_parts(problems, work, lines * padded)
    n_tasks = problems * parts if problems * work >= WORTH_A_THREAD else 1

    source = Source(
        values.ctypes.data,
        _TYPE_CODES[values.dtype],
        values.itemsize,
        n_rows,
        n_items,
        values.strides[0] if len(values) > 1 else 0,
        values.strides[1],
        values.strides[2] if n_items > 1 else values.itemsize,
        # A row's last vector then reaches into the next row, where the other operand is zero.
        mode not in (dense.GRAM, dense.ASSIGN)
        and frame.scale is frame.shift is None
        and values.dtype == real
        and values[0].flags.c_contiguous
        and n_items >= lanes,
    )
    inputs = Inputs(
        filled(frame.scale, (problems, 1, 1), real, 1).ravel(),
        np.zeros((problems, padded), real),
        filled(block.weights, (problems, n_rows * (block.weights is not None)), real, 1),
        aligned_zeros((problems, count, padded), real),
        np.empty((problems, 0, 0), real) if offsets is None else offsets,
    )
    inputs.vectors[..., :n_items] = vectors
    if frame.shift is not None:
        inputs.shift[:, :n_items] = frame.shift[:, 0]
    _, starts, k = inputs.offsets.shape
    outputs = Outputs(
        np.zeros((problems, parts, lines, padded)),
        np.zeros((problems, parts, 2 if mode == dense.EXPECT else starts, k + 1)),
        np.empty((problems, max(n_values, 0), n_rows), real),
        np.empty((problems, max(-n_values, 0), n_rows), np.int32),
    )
    if transposed:
        run(narrow.sweep, n_tasks, source, inputs, outputs)
    else:
        run(dense.sweep, n_tasks, mode, source, inputs, outputs)
    sums, sizes, kept, labels = outputs
    return Outputs(joined(sums, 1)[..., :n_items], joined(sizes, 1), kept.mT, labels.mT)


@fused
def project(block: Block, vectors: Host) -> Partial:
    """The twin of `portable.project`."""
    return Partial(rows=_dense(block, dense.PROJECT, vectors, vectors.shape[1]).values)


@fused
def gram(block: Block) -> Partial:
    """The twin of `portable.gram`."""
    nothing = np.empty((1, 0, block.values.shape[2]), block.frame.dtype)
    upper = _dense(block, dense.GRAM, nothing).sums
    return Partial((np.triu(upper) + np.triu(upper, 1).mT,))


@fused
def gram_product(block: Block, vectors: Host, keep: bool) -> Partial:
    """The twin of `portable.gram_product`."""
    outputs = _dense(block, dense.GRAM_PRODUCT, vectors, vectors.shape[1] * keep)
    return Partial((outputs.sums,), outputs.values if keep else None)


@fused
def assign_sum(block: Block, centers: Host, keep: portable.Keep) -> Partial:
    """The twin of `portable.assign_sum`."""
    problems, starts, k, n_items = centers.shape
    vectors = (-2 * centers).reshape(problems, starts * k, n_items)
    n_values = {None: 0, "distances": starts, "labels": -starts}[keep]
    offsets = np.ascontiguousarray(np.vecdot(centers, centers))
    outputs = _dense(block, dense.ASSIGN, vectors, n_values, offsets)
    sizes = outputs.sizes
    rows = {None: None, "distances": outputs.values, "labels": outputs.labels}[keep]
    return Partial((outputs.sums.reshape(centers.shape), sizes[..., :k], sizes[..., k]), rows)


@fused
def expect(
    block: Block, natural: Host, offsets: Host, log_shares: Host, keep: mixture.Keep
) -> Partial:
    """The twin of `mixture.expect`, without levels."""
    n_values = {None: 0, "probabilities": natural.shape[1], "labels": -1}[keep]
    vectors, fixed = posterior.scoring(natural, offsets, log_shares)
    outputs = _dense(block, dense.EXPECT, vectors, n_values, fixed[:, None])
    rows = {None: None, "probabilities": outputs.values, "labels": outputs.labels}[keep]
    return posterior.as_partial(outputs.sums, outputs.sizes, rows)


def compacted(block: Block) -> tuple[Csr, Kernels] | None:
    """Rows that are mostly zeros as CSR, with the kernels for those."""
    csr = compact.as_csr(block)
    return csr and (csr, FUSED_SPARSE)


def greedy_seeds(
    block: Block, distances: sampling.Distances, mass: Host | None, uniforms: Host
) -> Host:
    """The twin of `sampling.greedy_seeds`. On wider rows, its own matrix products are faster."""
    if block.values.shape[2] > narrow.MOST_ITEMS:
        return sampling.greedy_seeds(block, distances, mass, uniforms)
    steps, problems, starts = uniforms.shape[:3]
    values, dtype = widen(block).values, block.frame.dtype
    _, n_rows, n_items = values.shape
    items = filled(values.mT, (problems, n_items, n_rows), dtype, 0)
    weights = filled(block.weights, (problems, n_rows), dtype, 1)
    given = filled(mass, (problems, starts, n_rows * (mass is not None)), dtype, 0)
    picks = np.empty((problems, starts, steps), np.int64)
    n_tasks = problems * starts if picks.size * items[0].size >= WORTH_A_THREAD else 1
    run(seeds.sweep, n_tasks, items, weights, given, uniforms, picks)
    return items.mT[np.arange(problems)[:, None, None], picks]


FUSED = Kernels("fused", project, gram, gram_product, assign_sum, expect, greedy_seeds, compacted)
FUSED_SPARSE = portable.PORTABLE._replace(
    name="fused",
    project=sparse.project,
    gram_product=sparse.gram_product,
    assign_sum=sparse.assign_sum,
    expect=sparse.expect,
    derived=FUSED,
)
