"""The fused sweep over CSR rows: a tile of rows serves both products while it is in cache."""

from typing import Any, NamedTuple

from ..._core.arrays import Host
from . import posterior, simd_sparse
from .runtime import compiled, inline, next_task
from .tiles import address, aligned_lines

# Rows that take one product before the other, so that V and the sums take turns in the cache.
_HEIGHT = 1024


class Entries(NamedTuple):
    """CSR rows."""

    data: Host
    indices: Host
    indptr: Host


class Arrays(NamedTuple):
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


class _Scratch(NamedTuple):
    """One thread's working memory."""

    tile: Host  # (height, lanes): the products, if they are not kept
    scores: Host  # (lanes, height)
    spare: Host  # (3, height)
    ones: Host  # (height,)


@inline
def _copy(source: Any, target: Any, lines: int, length: int) -> None:
    for line in range(lines):
        for i in range(length):
            target[line, i] = source[line, i]


@inline
def _task(part: int, g: int, csr: Entries, scale: Any, arrays: Arrays, scratch: _Scratch) -> None:
    """Sweep a range of rows with one group of vectors."""
    (data, indices, indptr), (tile, scores, spare, ones) = csr, scratch
    vectors, offsets, sums = arrays.vectors[g], arrays.offsets[g], arrays.sums[part, g]
    parts, n_rows, (most, lanes) = len(arrays.sums), len(indptr) - 1, tile.shape
    left, right, line = address(vectors), address(sums), lanes * tile.itemsize
    end = n_rows * (part + 1) // parts
    for start in range(n_rows * part // parts, end, most):
        height, limits = min(most, end - start), indptr[start:]
        own = arrays.products[g, start:] if arrays.products.size else tile
        weights = arrays.weights[g, start:] if arrays.weights.size else ones
        if len(vectors):
            for r in range(height):
                row = (limits[r], limits[r + 1], address(own) + r * line)
                simd_sparse.dot(scale, (lanes, data, indices, left, *row))
        if len(offsets):
            labels, tallies = arrays.labels[g, start:], arrays.tallies[part, g]
            _copy(own.T, scores, len(offsets), height)
            posterior.normalise(scores, height, offsets, weights, labels, tallies, spare)
            _copy(scores, own.T, len(offsets), height)
        if len(sums):
            for r in range(height):
                row = (limits[r], limits[r + 1], address(own) + r * line)
                simd_sparse.add(scale * weights[r], (lanes, data, indices, right, *row))


@compiled
def sweep(counter: Any, csr: Entries, scale: Any, arrays: Arrays) -> None:
    """products = X V and sums[part] = X'W products, for the tasks that the counter hands out.

    X is the entries times the scale.
    """
    (parts, groups, _, lanes), real = arrays.sums.shape, arrays.sums.dtype
    tile, lines = aligned_lines(_HEIGHT, lanes, real), aligned_lines(lanes + 4, _HEIGHT, real)
    ones = lines[lanes + 3]
    for r in range(_HEIGHT):
        ones[r] = 1
    scratch = _Scratch(tile, lines[:lanes], lines[lanes : lanes + 3], ones)
    task = next_task(counter)
    while task < parts * groups:
        _task(task // groups, task % groups, csr, scale, arrays, scratch)
        task = next_task(counter)
