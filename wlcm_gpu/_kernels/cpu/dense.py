"""The fused sweep over dense rows: widen a few rows into cache, and do all work on them there."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.place import Host
from . import simd
from .runtime import compiled, inline
from .simd import ROWS, VECTOR_BYTES, WIDE

PROJECT, GRAM_PRODUCT, GRAM, ASSIGN = range(4)

# Set with benchmarks.tuning.
_TILE_BYTES = 2**14  # a tile of short rows stays in L1
_LEAST_HEIGHT = 16  # long rows: enough of them to repay loading the sums
_PANEL = 24  # vectors of a long row that are multiplied at a time, to keep both sides in L1
_FLUSH_ROWS = 512  # rows summed in the working type before they go to float64


class Source(NamedTuple):
    """Stored rows of any dtype and strides, so that one compiled sweep serves them all."""

    address: int
    stored_type: int  # an index into simd.STORED_TYPES
    itemsize: int
    n_rows: int
    n_items: int
    problem_stride: int
    row_stride: int
    item_stride: int


class Inputs(NamedTuple):
    """The small operands. J is padded with zeros to whole vectors."""

    scale: Host  # (B,)
    shift: Host  # (B, J)
    weights: Host  # (B, n), or (B, 0) for none
    vectors: Host  # (B, b, J)
    offsets: Host  # (B, S, K): the centres' squared lengths


class Outputs(NamedTuple):
    """What a sweep fills in. Those without rows are not wanted."""

    sums: Host  # (B, parts, lines, J), float64
    sizes: Host  # (B, parts, S, K + 1), float64; the last entry is the cost
    values: Host  # (B, n, b) products, or (B, n, S) distances
    labels: Host  # (B, n, S)


class _Scratch(NamedTuple):
    """One thread's working memory."""

    tile: Host  # (2 x height, J): the widened rows, then the same times their weights
    partial: Host  # (lines, J): sums in the working type
    products: Host  # (b, height)
    least: Host  # (height,), as are the rest
    norms: Host
    weights: Host
    labels: Host


@inline
def _address(array: Any) -> int:
    return np.int64(array.ctypes.data)


@inline
def _multiply(zero: Any, products: Any, tile: int, vectors: Any, height: int, *hint: int) -> int:
    """products[c, r] = tile[r] . vectors[c]. Returns how far it has prefetched."""
    ahead, pace = hint
    count, stride, line = len(vectors), vectors.strides[0], products.strides[0]
    length = stride // VECTOR_BYTES
    for first in range(0, length, _PANEL):
        depth, along = min(_PANEL, length - first), first * VECTOR_BYTES
        for r in range(0, height, ROWS):
            x, c = tile + r * stride + along, 0
            while c < count:
                out = _address(products) + c * line + r * products.itemsize
                q = _address(vectors) + c * stride + along
                args = (out, line, first, x, q, stride, depth, ahead, pace)
                if count - c >= WIDE:
                    simd.dots_wide(zero, args)
                    c += WIDE
                elif count - c >= 2:
                    simd.dots_two(zero, args)
                    c += 2
                else:
                    simd.dots_one(zero, args)
                    c += 1
                ahead += depth * pace
    return ahead


@inline
def _add_outer(zero: Any, sums: int, lines: int, upper: bool, *args: int) -> None:
    """sums[c] += the sum over r of factors[c, r] * tile[r]; if `upper`, from the diagonal on."""
    factors, line, step, tile, stride, height, ahead, pace = args
    length = stride // VECTOR_BYTES
    for last in range(length, 0, -WIDE):  # from the right, where a triangle's lines are whole
        for c in range(0, lines, ROWS):
            v = max(0, last - WIDE, c * line // VECTOR_BYTES if upper else 0)
            while v < last:
                along = v * VECTOR_BYTES
                out, p = sums + c * stride + along, factors + c * line
                tiling = (out, p, line, step, tile + along, stride, height, ahead, pace)
                width = WIDE if last - v == WIDE else 1
                if lines - c <= ROWS // 2:
                    if width == WIDE:
                        simd.half_outer_wide(zero, tiling)
                    else:
                        simd.half_outer_one(zero, tiling)
                elif width == WIDE:
                    simd.outer_wide(zero, tiling)
                elif last - v >= 2:
                    simd.outer_two(zero, tiling)
                    width = 2
                else:
                    simd.outer_one(zero, tiling)
                v += width
                ahead += height * pace


@inline
def _nearest(scores: Any, offsets: Any, height: int, least: Any, labels: Any) -> None:
    """The first class with the least scores[k, r] + offsets[k]; vectorised over the rows."""
    for r in range(height):
        least[r], labels[r] = scores[0, r] + offsets[0], 0
    for k in range(1, len(offsets)):
        line, offset = scores[k], offsets[k]
        for r in range(height):
            score = line[r] + offset
            closer = score < least[r]
            labels[r] = np.int32(k) if closer else labels[r]
            least[r] = score if closer else least[r]


@inline
def _tally(sums: int, sizes: Any, tile: int, stride: int, height: int, *columns: Any) -> None:
    """Add each row to its class, and turn its least score into its distance."""
    labels, least, norms, weights = columns
    zero, cost = least.dtype.type(0), 0.0
    for r in range(height):
        distance = least[r] + norms[r]
        least[r] = zero if distance < 0 else distance
    for r in range(height):
        k, weight = np.uint32(labels[r]), weights[r]
        simd.add_row(weight, (sums + k * stride, tile + r * stride, stride // VECTOR_BYTES))
        sizes[k] += weight
        cost += weight * least[r] if weight > 0 else zero
    sizes[-1] += cost


@inline
def _keep(target: Any, start: int, column: int, values: Any, height: int) -> None:
    if len(target):
        rows = target[start : start + height]
        for r in range(height):
            rows[r, column] = values[r]


@inline
def _pace(mode: int, source: Source, count: int, lines: int, length: int) -> int:
    """Bytes to prefetch in each step of this tile's products, to have the next tile by their end."""
    if source.row_stride != source.n_items * source.itemsize:
        return 0
    steps = length * ((count + WIDE - 1) // WIDE) / ROWS
    if mode == GRAM_PRODUCT or mode == GRAM:
        outer_steps = ((length + WIDE - 1) // WIDE) * ((lines + ROWS - 1) // ROWS)
        steps += 0.75 * outer_steps if mode == GRAM else outer_steps
    return min(128, int(source.row_stride / steps) + 1)


@inline
def _assign(b: int, part: int, start: int, height: int, *groups: Any) -> None:
    """Label a tile whose products with the centres are known, for each set of centres."""
    inputs, outputs, (tile, partial, products, least, norms, weights, labels) = groups
    _, starts, k = inputs.offsets.shape
    zero, stride = tile.dtype.type(0), tile.strides[0]
    for r in range(0, height, ROWS):
        simd.norms(zero, (_address(norms[r:]), _address(tile[r]), stride, stride // VECTOR_BYTES))
    for s in range(starts):
        _nearest(products[s * k :], inputs.offsets[b, s], height, least, labels)
        sums, sizes = _address(partial[s * k]), outputs.sizes[b, part, s]
        _tally(sums, sizes, _address(tile), stride, height, labels, least, norms, weights)
        _keep(outputs.values[b], start, s, least, height)
        _keep(outputs.labels[b], start, s, labels, height)


@inline
def _task(b: int, part: int, mode: int, source: Source, *groups: Any) -> None:
    """Sweep one range of rows of one problem."""
    inputs, outputs, scratch = groups
    _, parts, lines, padded = outputs.sums.shape
    most, count, weights = len(scratch.weights), inputs.vectors.shape[1], scratch.weights
    tile, stride, products = _address(scratch.tile), scratch.tile.strides[0], scratch.products
    zero, length, weighted = weights.dtype.type(0), stride // VECTOR_BYTES, inputs.weights.size > 0
    pace, shift = _pace(mode, source, count, lines, length), _address(inputs.shift[b])
    pending, end = 0, source.n_rows * (part + 1) // parts

    for start in range(source.n_rows * part // parts, end, most):
        height = min(most, end - start)
        at = source.address + b * source.problem_stride + start * source.row_stride
        stored = (source.stored_type, at, source.row_stride, source.item_stride)
        simd.stage(inputs.scale[b], (*stored, tile, stride, height, source.n_items, shift))
        for r in range(height if weighted else 0):
            weights[r] = inputs.weights[b, start + r]
        ahead = at + most * source.row_stride

        if mode == GRAM:
            for r in range(height if weighted else 0):
                for j in range(padded):
                    scratch.tile[most + r, j] = weights[r] * scratch.tile[r, j]
            factors = (tile + most * stride * weighted, weights.itemsize, stride)
        else:
            ahead = _multiply(zero, products, tile, inputs.vectors[b], height, ahead, pace)
            factors = (_address(products), products.strides[0], weights.itemsize)

        if mode == ASSIGN:
            _assign(b, part, start, height, inputs, outputs, scratch)
        else:
            for c in range(count):
                _keep(outputs.values[b], start, c, products[c], height)
                for r in range(height if weighted else 0):
                    products[c, r] *= weights[r]
            sums = _address(scratch.partial)
            _add_outer(zero, sums, lines, mode == GRAM, *factors, tile, stride, height, ahead, pace)

        pending += height
        if pending >= _FLUSH_ROWS or start + height == end:
            pending = 0
            for line in range(lines):
                totals, partial = outputs.sums[b, part, line], scratch.partial[line]
                for j in range(padded):
                    totals[j] += partial[j]
                    partial[j] = 0


@compiled
def sweep(counter: Any, mode: int, source: Source, inputs: Inputs, outputs: Outputs) -> None:
    """Do the tasks that the counter hands out."""
    real, itemsize = inputs.scale.dtype, inputs.scale.itemsize
    problems, parts, lines, padded = outputs.sums.shape
    least = 4 * _LEAST_HEIGHT if mode == GRAM else _LEAST_HEIGHT
    height = max(least, _TILE_BYTES // (padded * itemsize) // 16 * 16)
    tile_lines = 2 * height if mode == GRAM else height
    n_lines = tile_lines + lines + ROWS
    room = np.zeros(n_lines * padded + 16, real)
    skip = -_address(room) % 64 // itemsize  # start on a cache line
    aligned = room[skip : skip + n_lines * padded].reshape(n_lines, padded)
    scratch = _Scratch(
        aligned[:tile_lines],
        aligned[tile_lines:],
        np.zeros((inputs.vectors.shape[1] + ROWS, height + 16), real),
        np.zeros(height, real),
        np.zeros(height, real),
        np.ones(height, real),
        np.zeros(height, np.int32),
    )
    task = simd.next_task(counter)
    while task < problems * parts:
        _task(task // parts, task % parts, mode, source, inputs, outputs, scratch)
        task = simd.next_task(counter)
