"""The E-step for items of several levels, by looking each answer up in a table.

Products with a plane for each level would mostly multiply zeros. The table has a line of a few
classes for each item and level. It stands in the place of a sweep's vectors, and the sums are laid
out like it.
"""

from typing import cast

import numpy as np

from ..._core.arrays import Host
from ..._core.block import Block
from .. import mixture
from ..features import Indicator
from . import dense, simd_sparse
from .dense import Scratch, Tile
from .dense_twins import MOST_PLANES, as_expectation, compares_in_float32
from .emitter import VECTOR_BYTES
from .layout import LEAST_HEIGHT, Layout, Task
from .loading import Coded, loader
from .runtime import aligned_zeros, inline, joined, run
from .simd_sparse import SPARSE_LANES
from .tiles import Inputs, Outputs, address

_FEW, _MANY = SPARSE_LANES
_LEAST_LEVELS = 3  # beside the first: with fewer, products are as quick
_MOST_LINES = 2048  # of a table, which has to stay near the core


@inline
def _lanes(count: int) -> int:
    """The classes in a line of a table. If there are more, each group has a table of its own."""
    return _FEW if count <= _FEW else _MANY


@dense.sweep_of
def look_up(tile: Tile, inputs: Inputs, outputs: Outputs, scratch: Scratch) -> None:
    (rows, stride, height), (_, starts, k) = tile.rows, inputs.offsets.shape
    products, by_row = scratch.products, scratch.tile[len(scratch.weights) :]
    n_classes, zero, items = starts * k, products.dtype.type(0), tile.n_items
    count = n_classes + inputs.gaps  # the one after the classes counts the answers
    lanes, tables = _lanes(count), inputs.vectors[tile.problem]
    size = tables.size * tables.itemsize // -(-count // lanes)

    for first in range(0, count, lanes):
        table = address(tables) + first // lanes * size
        for r in range(height):
            row = (rows + r * stride, items, table)
            simd_sparse.look_up(zero, (lanes, address(by_row) + r * stride, *row))
            simd_sparse.fetch_bytes(zero, (tile.ahead + r * tile.pace, 0 if first else tile.pace))
        for c in range(first, min(first + lanes, count)):
            line = products[c if c < n_classes else len(tables) - 1]
            for r in range(height):
                line[r] = by_row[r, c - first]

    dense.drop_silent_rows(tile, inputs, scratch)
    dense.to_posterior(tile, inputs, outputs, scratch)

    for first in range(0, n_classes, lanes):
        for c in range(first, min(first + lanes, n_classes)):
            for r in range(height):
                by_row[r, c - first] = products[c, r] * scratch.weights[r]
        sums = address(scratch.partial) + first // lanes * size
        for r in range(height):
            row = (rows + r * stride, items, sums)
            simd_sparse.add_at(zero, (lanes, address(by_row) + r * stride, *row))


def has_levels(features: mixture.Features, natural: Host, *args: object) -> bool:
    """Whether these arguments of `mixture.expect` suit a table."""
    distinct = all(isinstance(f, Indicator) for f in features) and len({*features}) == len(features)
    n_items = natural.shape[-1]
    fits = n_items >= _MANY and n_items * (len(features) + 2) <= _MOST_LINES
    return distinct and _LEAST_LEVELS <= len(features) <= MOST_PLANES and fits


def expect(
    block: Block,
    features: tuple[Indicator, ...],
    natural: Host,
    offsets: Host,
    log_shares: Host,
    keep: mixture.Keep,
) -> mixture.Expectation:
    """The twin of `mixture.expect`. Its scores are minus the portable ones, so the least wins."""
    (_problems, starts, k), gaps, n_items = log_shares.shape, block.frame.gaps, natural.shape[-1]
    n_classes, real = starts * k, natural.dtype
    lanes = _lanes.py_func(n_classes + gaps)
    groups = -(-(n_classes + gaps) // lanes)
    coded = Coded(tuple(feature.level for feature in features), lanes * real.itemsize, gaps)
    task = Task(
        vectors=np.empty((len(natural), 0, 1, n_items), real),
        planes=(coded,),
        offsets=-log_shares if gaps else offsets.sum(axis=3) - log_shares,
        lines=groups * coded.slots * lanes,
        values=n_classes if keep == "probabilities" else 0,
        labels=starts if keep == "labels" else 0,
    )
    layout = Layout(block, task, VECTOR_BYTES // real.itemsize)
    problems, width = len(layout.outputs.sums), layout.width

    scores = np.zeros((problems, groups * lanes, coded.slots, width), real)
    scores[:, :n_classes, 2:, :n_items] = -natural.reshape(len(natural), n_classes, -1, n_items)
    if gaps:
        scores[:, :n_classes, 1:, :n_items] += offsets.reshape(-1, n_classes, 1, n_items)
        scores[:, n_classes, 1:, :n_items] = 1
    tables = aligned_zeros((problems, groups, width, coded.slots, lanes), real)
    tables[...] = scores.reshape(problems, groups, lanes, coded.slots, width).swapaxes(2, 4)

    inputs = layout.inputs._replace(vectors=tables.reshape(problems, -1, width), gaps=gaps)
    source, outputs = layout.source, layout.outputs
    if compares_in_float32(block, features):  # twice as many at a time
        stored = cast(Host, block.values).dtype
        source = source._replace(loader=loader(stored, "float32", task.planes, True))
    pace = source.row_stride if source.row_stride == n_items * source.itemsize else 0
    run(look_up, layout.n_tasks, source, inputs, outputs, 2 * LEAST_HEIGHT, pace)

    by_class = joined(outputs.sums, 1).reshape(tables.shape).swapaxes(2, 4).reshape(scores.shape)
    sums = by_class[:, :n_classes, :, :n_items].reshape(problems, starts, k, -1, n_items)
    kept = None if keep is None else outputs.labels.mT if keep == "labels" else outputs.values.mT
    answers = sums[:, :, :, 1:].sum(axis=3) if gaps else None
    return as_expectation(sums[:, :, :, 2:], answers, joined(outputs.tallies, 1), kept)
