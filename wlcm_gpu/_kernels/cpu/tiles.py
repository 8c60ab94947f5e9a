"""What the two dense sweeps share: their operands, and products of a tile that lies in cache."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..arithmetic import ROUNDING
from . import simd
from .emitter import ROWS, VECTOR_BYTES, WIDE
from .runtime import helper, inline

# Vectors of a long row that are taken at a time, to keep both sides in L1 (benchmarks.tuning).
_PANEL = 4096 // VECTOR_BYTES  # by `multiply`
_STRIP = WIDE * (WIDE + 1)  # by the sums: whole register tiles of either width


class Source(NamedTuple):
    """Stored rows of any dtype and strides, so that one compiled sweep serves them all."""

    address: int
    loader: int  # the address of the function that widens them; see `loading`
    itemsize: int
    n_rows: int
    n_items: int
    problem_stride: int
    row_stride: int
    item_stride: int
    plane_bytes: int  # from one feature of a widened row to the next
    in_place: bool  # whether the rows can be multiplied where they lie


class Inputs(NamedTuple):
    """The small operands. J is padded with zeros to whole vectors, and has a plane per feature."""

    scale: Host  # (B, 1)
    shift: Host  # (B, J)
    weights: Host  # (B, n), or (B, 0) for none
    vectors: Host  # (B, b, J). With gaps, the last one counts a row's answers.
    offsets: Host  # (B, S, K): added to the products, to give the classes' scores
    gaps: bool
    # If not 0, the first `rank` vectors project the plane of values. Then each class has as many,
    # which project its centre on the answered items. A score is the squared distance of the two.
    rank: int
    classes: Host  # (B, S, n): labels that are given, or without rows if there are none
    members: Host  # (B, b, n): likewise, each row's share in each line of the sums
    fills: Host  # (B, K, J): what stands in for NaN, by those labels; or without rows


class Outputs(NamedTuple):
    """What a sweep fills in. Those without rows are not wanted."""

    sums: Host  # (B, parts, lines, J), float64
    tallies: Host  # (B, parts, S, 2, K + 1), float64; each operation says what they hold
    values: Host  # (B, b, n): products, distances or probabilities
    labels: Host  # (B, S, n)


class Lines(NamedTuple):
    """Rows in the working type."""

    address: int
    stride: int  # bytes
    height: int


@inline
def address(array: Any) -> Any:
    """Where an array starts."""
    return np.int64(array.ctypes.data)


@inline
def rounding_of(values: Any) -> Any:
    """The share of a row's squared norm below which its distance is all rounding."""
    eps = 2.0**-23 if values.itemsize == 4 else 2.0**-52  # `np.finfo` is slow to compile
    return values.dtype.type(ROUNDING * eps)


@inline
def multiply(
    zero: Any, products: Any, vectors: Lines, tile: Lines, length: int, ahead: int, pace: int
) -> int:
    """products[c, r] = tile[r] . vectors[c], over `length` SIMD vectors.

    Returns how far it has prefetched.
    """
    (q_start, q_stride, count), (start, stride, height), line = vectors, tile, products.strides[0]
    for first in range(0, length, _PANEL):
        depth, along = min(_PANEL, length - first), first * VECTOR_BYTES
        for r in range(0, height, ROWS):
            x, c = start + r * stride + along, 0
            while c < count:
                out = address(products) + c * line + r * products.itemsize
                q = q_start + c * q_stride + along
                args = (out, line, first, x, stride, q, q_stride, depth, ahead, pace)
                if count - c >= WIDE and (count - c, WIDE) != (4, 3):  # 2 + 2 beats 3 + 1
                    simd.dots_wide(zero, args)
                    c += WIDE
                elif count - c >= 2:
                    simd.dots_two(zero, args)
                    c += 2
                else:
                    simd.dots_one(zero, args)
                    c += 1
                ahead += ROWS * depth * pace
    return ahead


@inline
def _next_group(left: int) -> int:
    """How many of the lines that are left to take together. Two are slow, and one is wasteful."""
    if left <= 2:
        return 2
    return 3 if (left % 3 == 0 and left < 12) or left == 5 else 4


@inline
def add_outer(zero: Any, sums: Any, factors: Any, tile: Lines, ahead: int, pace: int) -> None:
    """sums[c] += the sum over r of factors[c, r] * tile[r].

    One line past the end of the sums may be overwritten.
    """
    (start, stride, height), lines, length = tile, len(sums), sums.strides[0] // VECTOR_BYTES
    for first in range(0, length, _STRIP):
        width, along, c = min(_STRIP, length - first), first * VECTOR_BYTES, 0
        while c < lines:
            group = _next_group(lines - c)
            out = (address(sums) + c * sums.strides[0] + along, sums.strides[0])
            p = (address(factors) + c * factors.strides[0], factors.strides[0])
            args = (width, *out, *p, start + along, stride, height, ahead, pace)
            if group == 2:
                simd.outer_2(zero, args)
            elif group == 3:
                simd.outer_3(zero, args)
            else:
                simd.outer_4(zero, args)
            ahead += width * height * pace
            c += group


@inline
def add_triangle(zero: Any, sums: Any, left: int, tile: Lines, ahead: int, pace: int) -> None:
    """sums += L' tile from the diagonal on, where L lies at `left` and is laid out like the tile.

    A few lines past the end of the sums may be overwritten.
    """
    (start, stride, height), lanes = tile, VECTOR_BYTES // sums.itemsize
    for end in range(stride // VECTOR_BYTES, 0, -_STRIP):  # from the right, where lines are whole
        for c in range(0, min(len(sums), end * lanes), simd.GRAM_LINES):
            first = max(end - _STRIP, c // lanes)
            along = first * VECTOR_BYTES
            out, p = address(sums) + c * stride + along, left + c * sums.itemsize
            simd.outer_of_rows(
                zero, (end - first, out, p, start + along, stride, height, ahead, pace)
            )
            ahead += (end - first) * height * pace


@inline
def nearest(scores: Any, offsets: Any, height: int, least: Any, labels: Any) -> None:
    """The first class with the least scores[k, r] + offsets[k]; vectorised over the rows."""
    for r in range(height):
        least[r], labels[r] = scores[0, r] + offsets[0], 0
    for k in range(1, len(offsets)):
        line, offset = scores[k], offsets[k]
        for r in range(height):
            score, before = line[r] + offset, least[r]
            # Without a branch, which would become a masked store: those are slow on AMD.
            labels[r] = max(labels[r], np.int32(k) * np.int32(score < before))
            least[r] = min(before, score)


@inline
def keep(target: Any, line: int, start: int, values: Any, height: int) -> None:
    """Copy a tile's values to a line of the target, if that is wanted."""
    if target.size:
        kept = target[line, start : start + height]
        for r in range(height):
            kept[r] = values[r]


@helper
def aligned_lines(count: int, length: int, real: Any) -> Any:
    """Zeros (count, length) that start on a cache line."""
    room = np.empty(count * length + 16, real)
    for i in range(len(room)):  # which compiles sooner than `np.zeros`
        room[i] = 0
    skip = -address(room) % 64 // room.itemsize
    return room[skip : skip + count * length].reshape(count, length)
