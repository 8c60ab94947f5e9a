"""Lloyd's step for rows of a few values, such as those of U.

Such a row would leave most of a vector empty. So the tile is held transposed, with a line for
each item, and every loop runs along the subjects.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from . import simd
from .emitter import ROWS, VECTOR_BYTES
from .loading import Load, call_loader
from .runtime import aligned_zeros, compiled, helper, inline, next_task, reducing
from .tiles import (
    Inputs,
    Lines,
    Outputs,
    Source,
    address,
    aligned_lines,
    keep,
    multiply,
    rounding_of,
)

# Set with benchmarks.tuning --workloads survey k20.
MOST_ITEMS = 16
_HEIGHT = 256


# After a line for each item, a tile has these. A product may read them all, in whole groups.
_ONES, _WEIGHTS, _NORMS, _EXTRA = -4, -3, -2, 4


class _Scratch(NamedTuple):
    """One thread's working memory. All but `sums` have a value for each row of a tile."""

    members: Host  # (K, height)
    sums: Host  # (K, J + 1)
    least: Host
    labels: Host
    zeros: Host


def as_tiles(rows: Host, weights: Host | None, problems: int) -> Host:
    """All tiles (B, tiles, J + _EXTRA, height) of widened rows (B or 1, n, J)."""
    _, n_rows, n_items = rows.shape
    count = -(-n_rows // _HEIGHT)
    tiles = aligned_zeros((problems, count, n_items + _EXTRA, _HEIGHT), rows.dtype)
    whole, rest = divmod(n_rows, _HEIGHT)
    given = np.ones((1, n_rows), rows.dtype) if weights is None else weights
    for lines, values in ((slice(n_items), rows), (slice(_WEIGHTS, _NORMS), given[..., None])):
        by_tile = values[:, : n_rows - rest].reshape(len(values), whole, _HEIGHT, values.shape[2])
        tiles[:, :whole, lines] = by_tile.mT
        tiles[:, whole:, lines, :rest] = values[:, None, n_rows - rest :].mT
    items = tiles[:, :, :n_items]
    tiles[:, :, _ONES], tiles[:, :, _NORMS] = 1, np.einsum("btjr,btjr->btr", items, items)
    return tiles


@inline
def _load(
    b: int, start: int, count: int, source: Source, inputs: Inputs, tile: Any, zeros: Any
) -> None:
    weights, norms = tile[_WEIGHTS], tile[_NORMS]
    transposed = Load(
        source=source.address + b * source.problem_stride + start * source.row_stride,
        row_stride=source.item_stride,
        item_stride=source.row_stride,
        n_rows=source.n_items,
        n_items=count,
        scale=address(inputs.scale[b]),
        shift=address(zeros),
        tile=address(tile),
        tile_stride=tile.strides[0],
        plane_bytes=0,
    )
    call_loader(source.loader, transposed)
    for r in range(_HEIGHT):
        tile[_ONES, r], weights[r], norms[r] = 1, r < count, 0
    if inputs.weights.size:
        given = inputs.weights[b, start:]
        for r in range(count):
            weights[r] = given[r]
    for j in range(source.n_items):
        line, shift = tile[j], inputs.shift[b, j]
        for r in range(count):
            line[r] -= shift
            norms[r] += line[r] * line[r]


@reducing
def _cost(least: Any, norms: Any, weights: Any) -> Any:
    """Turn the least scores into distances, and add those up."""
    zero = total = least.dtype.type(0)
    rounding = rounding_of(least)
    for r in range(_HEIGHT):
        distance = least[r] + norms[r]
        least[r] = distance = zero if distance < rounding * norms[r] else distance
        total += weights[r] * distance if weights[r] > 0 else zero
    return total


@inline
def _assign(
    tile: Any, centers: Any, offsets: Any, totals: Any, tallies: Any, scratch: _Scratch
) -> None:
    """Label the tile by one set of centres, and add its rows to their classes."""
    (k, n_items), weights, labels = centers.shape, tile[_WEIGHTS], scratch.labels
    zero, here, stride = tile.dtype.type(0), address(tile), tile.strides[0]
    lines = (address(scratch.least), address(labels), here, stride, n_items)
    classes = (address(centers), centers.strides[0], address(offsets), k)
    simd.nearest_of_lines(zero, (*lines, *classes, stride // VECTOR_BYTES))
    tallies[k] += _cost(scratch.least, tile[_NORMS], weights)
    for c in range(k):
        line, label = scratch.members[c], tile.dtype.type(c)
        for r in range(_HEIGHT):
            weight = weights[r]
            line[r] = weight if labels[r] == label else zero
    members, items = Lines(address(scratch.members), stride, k), Lines(here, stride, n_items + 1)
    multiply(zero, scratch.sums, members, items, stride // VECTOR_BYTES, here, 0)
    for c in range(k):
        for j in range(n_items):
            totals[c, j] += scratch.sums[c, j]
        tallies[c] += scratch.sums[c, n_items]


@helper
def _new_scratch(n_items: int, k: int, real: Any) -> _Scratch:
    lines = aligned_lines(3, _HEIGHT, real)
    members, sums = aligned_lines(k, _HEIGHT, real), aligned_lines(k, n_items + ROWS, real)
    return _Scratch(members, sums, lines[0], lines[1], lines[2])


@compiled
def assign(counter: Any, source: Source, inputs: Inputs, outputs: Outputs) -> None:
    """As `dense.assign`."""
    (problems, parts, _, _), (_, starts, k) = outputs.sums.shape, inputs.offsets.shape
    scratch = _new_scratch(source.n_items, k, inputs.scale.dtype)
    tile = aligned_lines(source.n_items + _EXTRA, _HEIGHT, inputs.scale.dtype)
    task = next_task(counter)
    while task < problems * parts:
        b, part = task // parts, task % parts
        end = source.n_rows * (part + 1) // parts
        for start in range(source.n_rows * part // parts, end, _HEIGHT):
            count = min(_HEIGHT, end - start)
            _load(b, start, count, source, inputs, tile, scratch.zeros)
            for s in range(starts):
                centers = inputs.vectors[b, s * k : (s + 1) * k]
                totals, tallies = outputs.sums[b, part, s * k :], outputs.tallies[b, part, s, 0]
                _assign(tile, centers, inputs.offsets[b, s], totals, tallies, scratch)
                keep(outputs.values[b], s, start, scratch.least, count)
                keep(outputs.labels[b], s, start, scratch.labels, count)
        task = next_task(counter)


@inline
def _move(centers: Any, earlier: Any, sums: Any, momentum: float) -> bool:
    """Put the centres at or past the means. Returns whether any has moved."""
    (k, n_items), moved = centers.shape, False
    for c in range(k):
        for j in range(n_items):
            mean = sums[c, j] / sums[c, n_items] if sums[c, n_items] > 0 else centers[c, j]
            before, centers[c, j] = centers[c, j], mean + momentum * (mean - earlier[c, j])
            earlier[c, j] = mean
            moved |= centers[c, j] != before
    return moved


@compiled
def burst(counter: Any, tiles: Any, momenta: Any, found: Any) -> None:
    """Take each start's steps, and fill in a `Burst` that holds the first centres.

    Every step reads every row, so the `tiles` are made beforehand.
    """
    (problems, starts, k, n_items), real = found.centers.shape, tiles.dtype
    scratch, tallies = _new_scratch(n_items, k, real), np.empty(k + 1)
    vectors, earlier = aligned_lines(k, n_items, real), aligned_lines(k, n_items, real)
    lengths = aligned_lines(1, k, real)[0]
    task = next_task(counter)
    while task < problems * starts:
        b, s = task // starts, task % starts
        centers, sums = found.centers[b, s], found.sums[b, s]
        for step in range(len(momenta) + 1):
            tallies[k] = 0
            for c in range(k):
                tallies[c] = lengths[c] = 0
                for j in range(n_items):
                    vectors[c, j], sums[c, j] = -2 * centers[c, j], 0
                    lengths[c] += centers[c, j] * centers[c, j]
                    earlier[c, j] = earlier[c, j] if step else centers[c, j]
            for i in range(tiles.shape[1]):
                _assign(tiles[b, i], vectors, lengths, sums, tallies, scratch)
            for c in range(k):
                sums[c, n_items] = tallies[c]
            if step == len(momenta) or not _move(centers, earlier, sums, momenta[step]):
                break
        found.cost[b, s] = tallies[k]
        task = next_task(counter)
