"""The fused sweep over dense rows: load a few rows into cache, and do all work on them there.

The loop is written once. Each operation on a tile becomes a sweep of its own, which is compiled
only if a fit needs it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from . import simd
from .emitter import ROWS, VECTOR_BYTES
from .loading import Load, call_loader
from .posterior import dot, normalise
from .runtime import compiled, helper, inline, next_task
from .tiles import (
    Inputs,
    Lines,
    Outputs,
    Source,
    add_outer,
    add_triangle,
    address,
    aligned_lines,
    keep,
    multiply,
    nearest,
    rounding_of,
)

_FLUSH_ROWS = 512  # are summed in the working type before they go to float64: few digits are lost
QUAD_MOST, QUAD_HEIGHT = 15, 64  # a tile adds 64 x 2 x 15² to an int16, which just holds that


class Tile(NamedTuple):
    """A few rows in cache, and where their results belong."""

    rows: Lines
    n_items: int
    problem: int
    part: int
    start: int  # the first row's index in the block
    ahead: int  # the address of the next tile's stored rows
    pace: int  # bytes of those to prefetch whenever a product visits a vector of a row


class Scratch(NamedTuple):
    """One thread's working memory."""

    tile: Host  # (2 x height, J): the widened rows, then the same times their weights
    partial: Host  # (lines, J): sums in the working type
    products: Host  # (b, height)
    spare: Host  # (3, height)
    weights: Host  # (height,)
    labels: Host  # (height,)


def sweep_of(
    operate: Callable[[Tile, Inputs, Outputs, Scratch], None],
    triangle: bool = False,
    integers: bool = False,
) -> Any:
    """A compiled kernel that applies the operation to every tile.

    With `triangle`, the operation makes the upper half of symmetric sums. With `integers`, it
    leaves the bits of int32 in the partial sums.
    """

    def sweep(
        counter: Any, source: Source, inputs: Inputs, outputs: Outputs, height: int, pace: int
    ) -> None:
        problems, parts, _, _ = outputs.sums.shape
        scratch = _new_scratch(inputs, outputs, height)
        task = next_task(counter)
        while task < problems * parts:
            b, part = task // parts, task % parts
            end, pending = source.n_rows * (part + 1) // parts, 0
            for start in range(source.n_rows * part // parts, end, height):
                stored = source.address + b * source.problem_stride + start * source.row_stride
                rows = _load(source, inputs, scratch, b, start, min(height, end - start), stored)
                ahead = stored + height * source.row_stride
                tile = Tile(rows, source.n_items, b, part, start, ahead, pace)
                operation(tile, inputs, outputs, scratch)
                pending += rows.height
                if pending >= _FLUSH_ROWS or start + rows.height == end:
                    _flush(scratch.partial, outputs.sums[b, part], integers)
                    pending = 0
            if triangle:
                _mirror(outputs.sums[b, part])
            task = next_task(counter)

    operation = inline(operate)
    sweep.__qualname__ = f"{operate.__name__}_sweep"
    return compiled(sweep)


@helper
def _new_scratch(inputs: Inputs, outputs: Outputs, height: int) -> Scratch:
    real, (_, _, lines, padded) = inputs.scale.dtype, outputs.sums.shape
    spare = aligned_lines(4, height, real)
    weights = spare[3]
    for r in range(height):
        weights[r] = 1
    return Scratch(
        aligned_lines(2 * height, padded, real),
        aligned_lines(lines + ROWS, padded, real),
        aligned_lines(
            max(inputs.vectors.shape[1], inputs.members.shape[1]) + ROWS, height + 16, real
        ),
        spare,
        weights,
        np.empty(height, np.int32),
    )


@inline
def _load(
    source: Source, inputs: Inputs, scratch: Scratch, b: int, start: int, count: int, stored: int
) -> Lines:
    if inputs.weights.size:
        for r in range(count):
            scratch.weights[r] = inputs.weights[b, start + r]
    elif inputs.gaps:
        for r in range(count):
            scratch.weights[r] = 1
    # A product reads whole vectors of whole groups of rows, so the last tile is always copied.
    if source.in_place and start + len(scratch.weights) < source.n_rows:
        return Lines(stored, source.row_stride, count)
    tile, stride = address(scratch.tile), scratch.tile.strides[0]
    load = Load(
        source=stored,
        row_stride=source.row_stride,
        item_stride=source.item_stride,
        n_rows=count,
        n_items=source.n_items,
        scale=address(inputs.scale[b]),
        shift=address(inputs.shift[b]),
        tile=tile,
        tile_stride=stride,
        plane_bytes=source.plane_bytes,
    )
    call_loader(source.loader, load)
    if inputs.fills.size:
        for r in range(count):
            fill = address(inputs.fills[b, max(0, inputs.classes[b, 0, start + r])])
            simd.fill_row(
                scratch.tile.dtype.type(0), (tile + r * stride, fill, stride // VECTOR_BYTES)
            )
    return Lines(tile, stride, count)


@inline
def _flush(partial: Any, sums: Any, integers: bool) -> None:
    for line in range(len(sums)):
        totals, terms = sums[line], partial[line]
        for j in range(len(totals)):
            totals[j] += np.float32(terms[j]).view(np.int32) if integers else terms[j]
            terms[j] = 0


@inline
def _mirror(sums: Any) -> None:
    for line in range(len(sums)):
        for j in range(line):
            sums[line, j] = sums[j, line]


@inline
def _multiply(tile: Tile, inputs: Inputs, scratch: Scratch) -> int:
    """Fill the products, and take the weight off silent rows. Returns how far it has prefetched."""
    zero, vectors = scratch.weights.dtype.type(0), inputs.vectors[tile.problem]
    (rows, stride, count), ahead = tile.rows, tile.ahead
    planes = 2 if inputs.rank else 1
    size = vectors.strides[0] // planes
    for plane in range(planes):
        first, last = (inputs.rank, len(vectors)) if plane else (0, inputs.rank or len(vectors))
        factors = Lines(address(vectors[first:]) + plane * size, vectors.strides[0], last - first)
        part, products = Lines(rows + plane * stride // 2, stride, count), scratch.products[first:]
        ahead = multiply(zero, products, factors, part, size // VECTOR_BYTES, ahead, tile.pace)
    drop_silent_rows(tile, inputs, scratch)
    return ahead


@inline
def drop_silent_rows(tile: Tile, inputs: Inputs, scratch: Scratch) -> None:
    """Take their weight off. The last line of the products counts each row's answers."""
    if inputs.gaps:
        answers, weights = scratch.products[inputs.vectors.shape[1] - 1], scratch.weights
        for r in range(tile.rows.height):
            weights[r] = weights[r] if answers[r] > 0 else weights.dtype.type(0)


@inline
def _add_squares(products: Any, lines: int, rank: int, count: int, spare: Any) -> None:
    """Make the lines after the first `rank` the classes' scores: see `Inputs`."""
    for line in range(lines):
        for r in range(count):
            spare[r] = 0
        for i in range(rank):
            own, centre = products[i], products[(line + 1) * rank + i]
            for r in range(count):
                spare[r] += (own[r] - centre[r]) * (own[r] - centre[r])
        for r in range(count):
            products[rank + line, r] = spare[r]


@inline
def _keep_products(tile: Tile, outputs: Outputs, scratch: Scratch) -> None:
    values = outputs.values[tile.problem]
    for line in range(len(values)):
        keep(values, line, tile.start, scratch.products[line], tile.rows.height)


@inline
def _keep_labels(tile: Tile, s: int, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    if inputs.gaps:
        answers = scratch.products[inputs.vectors.shape[1] - 1]
        for r in range(tile.rows.height):
            scratch.labels[r] = scratch.labels[r] if answers[r] > 0 else -1
    keep(outputs.labels[tile.problem], s, tile.start, scratch.labels, tile.rows.height)


@inline
def _add_rows(tile: Tile, ahead: int, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """Add the rows to each line of the sums, times their weights and that line's products."""
    products, weights, lines = scratch.products, scratch.weights, outputs.sums.shape[2]
    if inputs.weights.size or inputs.gaps:
        for line in range(lines):
            for r in range(tile.rows.height):
                products[line, r] *= weights[r]
    zero = weights.dtype.type(0)
    add_outer(zero, scratch.partial[:lines], products, tile.rows, ahead, tile.pace)


@sweep_of
def project(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    _multiply(tile, inputs, scratch)
    _keep_products(tile, outputs, scratch)


@sweep_of
def gram_product(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    ahead = _multiply(tile, inputs, scratch)
    _keep_products(tile, outputs, scratch)
    _add_rows(tile, ahead, inputs, outputs, scratch)


@functools.partial(sweep_of, triangle=True)
def gram(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    rows, weights, left = scratch.tile, scratch.weights, tile.rows.address
    if inputs.weights.size:
        weighted = rows[len(weights) :]
        for r in range(tile.rows.height):
            for j in range(rows.shape[1]):
                weighted[r, j] = weights[r] * rows[r, j]
        left = address(weighted)
    zero = weights.dtype.type(0)
    add_triangle(zero, scratch.partial[:-ROWS], left, tile.rows, tile.ahead, tile.pace)


@functools.partial(sweep_of, triangle=True, integers=True)
def gram_of_pairs(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """`gram` of the plane `Packed(2)`, in int32.

    The integers lie in float32's scratch, whose code a fit then has to compile only once.
    A pair adds at most 2 x 255², so the sums are flushed long before they could overflow.
    """
    rows = tile.rows
    add_triangle(np.int32(0), scratch.partial[:-ROWS], rows.address, rows, tile.ahead, tile.pace)


@functools.partial(sweep_of, triangle=True, integers=True)
def gram_of_quads(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """The same for `Packed(4)`. The first tally counts the tiles that exceed `QUAD_MOST`."""
    rows, sums, bits = tile.rows, scratch.partial[:-ROWS], scratch.labels
    add_triangle(np.uint32(0), sums, rows.address, rows, tile.ahead, tile.pace)
    length = rows.height * rows.stride // VECTOR_BYTES
    simd.used_bits(np.uint32(0), (address(bits), rows.address, length))
    outputs.tallies[tile.problem, tile.part, 0, 0, 0] += bits[0] & ~(QUAD_MOST * 0x01010101) != 0


@sweep_of
def assign(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """The first line of the tallies has each class's weight, and then the cost."""
    _multiply(tile, inputs, scratch)
    least, norms, weights, labels = (
        scratch.spare[0],
        scratch.spare[1],
        scratch.weights,
        scratch.labels,
    )
    (rows, stride, count), (_, starts, k) = tile.rows, inputs.offsets.shape
    zero, length = weights.dtype.type(0), stride // VECTOR_BYTES
    rounding = rounding_of(weights)
    values_length = length // 2 if inputs.gaps else length  # the other plane marks the answers
    if inputs.rank:  # the scores are whole distances, and the norms stay 0
        _add_squares(scratch.products, starts * k, inputs.rank, count, least)
    else:
        for r in range(0, count, ROWS):
            simd.norms(zero, (address(norms[r:]), rows + r * stride, stride, values_length))
    for s in range(starts):
        scores = scratch.products[inputs.rank + s * k :]
        nearest(scores, inputs.offsets[tile.problem, s], count, least, labels)
        for r in range(count):
            distance = least[r] + norms[r]
            least[r] = zero if distance < rounding * norms[r] else distance
        sums, sizes = (
            address(scratch.partial[s * k]),
            outputs.tallies[tile.problem, tile.part, s, 0],
        )
        cost = 0.0
        for r in range(count):
            label, weight = np.uint32(labels[r]), weights[r]
            simd.add_row(weight, (sums + label * stride, rows + r * stride, length))
            sizes[label] += weight
            cost += weight * least[r] if weight > 0 else zero
        sizes[k] += cost
        keep(outputs.values[tile.problem], s, tile.start, least, count)
        _keep_labels(tile, s, inputs, outputs, scratch)


@sweep_of
def class_sums(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """By the given labels, or as one class. The first line of the tallies has their weights."""
    if inputs.gaps:
        _multiply(tile, inputs, scratch)
    (rows, stride, count), (_, starts, k) = tile.rows, inputs.offsets.shape
    for s in range(starts):
        sums, sizes = (
            address(scratch.partial[s * k]),
            outputs.tallies[tile.problem, tile.part, s, 0],
        )
        for r in range(count):
            label = inputs.classes[tile.problem, s, tile.start + r] if inputs.classes.size else 0
            if label >= 0:
                row = (sums + label * stride, rows + r * stride, stride // VECTOR_BYTES)
                simd.add_row(scratch.weights[r], row)
                sizes[label] += scratch.weights[r]


@sweep_of
def member_sums(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """By the given members. The first line of the tallies has the classes' weights."""
    ahead = _multiply(tile, inputs, scratch) if inputs.gaps else tile.ahead
    count, (_, starts, k) = tile.rows.height, inputs.offsets.shape
    for line in range(starts * k):
        shares, products = inputs.members[tile.problem, line, tile.start :], scratch.products[line]
        for r in range(count):
            products[r] = shares[r] if scratch.weights[r] > 0 else 0
        weight = dot(scratch.weights, products, count)
        outputs.tallies[tile.problem, tile.part, line // k, 0, line % k] += weight
    _add_rows(tile, ahead, inputs, outputs, scratch)


@sweep_of
def extremes(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """Each part has four lines of values: the fields of `Extremes`, and 1 for a NaN."""
    found = outputs.values[tile.problem, 4 * tile.part :]
    (rows, stride, count), weights = tile.rows, scratch.weights
    lines = (address(found), found.strides[0], rows, stride, address(weights))
    simd.extremes(weights.dtype.type(0), (*lines, count, stride // VECTOR_BYTES))


@inline
def to_posterior(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    """Turn the products into probabilities. The tallies are those of `normalise`."""
    _, starts, k = inputs.offsets.shape
    for s in range(starts):
        normalise(
            scratch.products[s * k :],
            tile.rows.height,
            inputs.offsets[tile.problem, s],
            scratch.weights,
            scratch.labels,
            outputs.tallies[tile.problem, tile.part, s],
            scratch.spare,
        )
        _keep_labels(tile, s, inputs, outputs, scratch)
    _keep_products(tile, outputs, scratch)


@sweep_of
def expect(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    ahead = _multiply(tile, inputs, scratch)
    to_posterior(tile, inputs, outputs, scratch)
    _add_rows(tile, ahead, inputs, outputs, scratch)
