"""A dense block and a task as the operands of a sweep, and the tiles in which it takes them."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..._core.arrays import Host
from ..._core.block import Block
from ..features import Value
from ..operand import Filled
from . import dense
from .emitter import ROWS, VECTOR_BYTES, WIDE
from .loading import Answered, Packed, Plane, loader
from .runtime import WORTH_A_THREAD, aligned_zeros, count_parts, filled, joined, run
from .tiles import Inputs, Outputs, Source

# Set with benchmarks.tuning.
_TILE_BYTES = 2**14  # a tile of short rows stays in L1
LEAST_HEIGHT = 32  # long rows: enough of them to repay loading the sums
_LONG_ROW = 2**13  # bytes: of longer rows half as many, so that a tile and the next stay in L2

_TRIANGLES = (dense.gram, dense.gram_of_pairs, dense.gram_of_quads)


class Task(NamedTuple):
    """What a sweep is to do."""

    vectors: Host  # (B, b, planes, J)
    planes: tuple[Plane, ...] = (Value(),)
    offsets: Host | None = None  # (B, S, K)
    lines: int = 0  # of sums
    values: int = 0  # lines of results to keep for each row
    labels: int = 0  # lines of labels to keep for each row
    in_place: bool = False  # whether the sweep can take plain rows where they lie
    rank: int = 0  # see `Inputs`
    classes: Host | None = None  # (B, n, S)
    members: Host | None = None  # (B, n, lines)


class Swept(NamedTuple):
    """What a sweep found."""

    sums: Host  # (B, lines, planes, J)
    tallies: Host  # (B, S, 2, K + 1)
    values: Host  # (B, n, lines)
    labels: Host  # (B, n, lines)


class Layout:
    """A block and a task as the operands of a sweep, with the items padded to whole `lanes`."""

    def __init__(self, block: Block, task: Task, lanes: int) -> None:
        values, frame, real = cast(Host, block.values), block.frame, task.vectors.dtype
        given, profiles = task.classes, None
        if isinstance(block.values, Filled):
            values, given, profiles = cast(tuple[Host, Host, Host], block.values)
        _, n_rows, n_items = values.shape
        weights = block.weights
        problems = max(len(values), len(task.vectors), 0 if weights is None else weights.shape[0])
        problems = max([problems, *(len(one) for one in (given, task.members) if one is not None)])
        padded = -(-n_items // lanes) * lanes
        self._planes = len(task.planes), padded
        self.width = len(task.planes) * padded
        work = n_rows * self.width * max(1, task.lines // 8)
        parts = count_parts(problems, work, task.lines * self.width)
        self.n_tasks = problems * parts if problems * work >= WORTH_A_THREAD else 1

        as_stored = frame.scale is frame.shift is None
        plain = as_stored and task.planes == (Value(),)
        packed = values.dtype == real and values[0].flags.c_contiguous and n_items >= lanes
        self.source = Source(
            address=values.ctypes.data,
            loader=loader(values.dtype, frame.dtype, task.planes, as_stored),
            itemsize=values.itemsize,
            n_rows=n_rows,
            n_items=n_items,
            problem_stride=values.strides[0] if len(values) > 1 else 0,
            row_stride=values.strides[1],
            item_stride=values.strides[2] if n_items > 1 else values.itemsize,
            plane_bytes=padded * real.itemsize,
            # A row's last vector then reaches into the next row, where the other operand is zero.
            in_place=task.in_place and plain and packed and profiles is None,
        )
        count, gaps = task.vectors.shape[1], Answered() in task.planes
        vectors = aligned_zeros((problems, count + 1 if gaps else count, *self._planes), real)
        vectors[:, :count, :, :n_items] = task.vectors
        if gaps:
            vectors[:, count, task.planes.index(Answered()), :n_items] = 1
        shift = np.zeros((problems, padded), real)
        if frame.shift is not None:
            shift[:, :n_items] = frame.shift[:, 0]
        offsets = np.empty((problems, 0, 0), real) if task.offsets is None else task.offsets
        fills = np.zeros((problems, 0 if profiles is None else profiles.shape[1], padded), real)
        if profiles is not None:
            fills[..., :n_items] = profiles
        self.inputs = Inputs(
            scale=filled(frame.scale, (problems, 1, 1), real, 1)[:, 0],
            shift=shift,
            weights=filled(weights, (problems, 0 if weights is None else n_rows), real, 1),
            vectors=vectors.reshape(*vectors.shape[:2], self.width),
            offsets=np.ascontiguousarray(offsets),
            gaps=gaps,
            rank=task.rank,
            classes=_by_line(given, problems, np.int32),
            members=_by_line(task.members, problems, real),
            fills=fills,
        )
        _, starts, k = offsets.shape
        self.outputs = Outputs(
            sums=np.zeros((problems, parts, task.lines, self.width)),
            tallies=np.zeros((problems, parts, starts, 2, k + 1)),
            values=np.empty((problems, task.values, n_rows), real),
            labels=np.empty((problems, task.labels, n_rows), np.int32),
        )

    def results(self) -> Swept:
        sums = joined(self.outputs.sums, 1)
        return Swept(
            sums=sums.reshape(*sums.shape[:2], *self._planes)[..., : self.source.n_items],
            tallies=joined(self.outputs.tallies, 1),
            values=self.outputs.values.mT,
            labels=self.outputs.labels.mT,
        )


def _by_line(values: Host | None, problems: int, dtype: Any) -> Host:
    """Values (B or 1, n, m) for each row, as m contiguous lines; or no lines."""
    lines = np.empty((1, 0, 0)) if values is None else values.mT
    return filled(lines, (problems, *lines.shape[1:]), dtype, 0)


def run_sweep(sweep: object, block: Block, task: Task) -> Swept:
    layout = Layout(block, task, lanes=VECTOR_BYTES // task.vectors.itemsize)
    row_bytes = layout.width * task.vectors.itemsize
    tiling = _height(sweep, task, row_bytes), _pace(sweep, task, row_bytes, layout.source)
    run(sweep, layout.n_tasks, layout.source, layout.inputs, layout.outputs, *tiling)
    return layout.results()


def _height(sweep: object, task: Task, row_bytes: int) -> int:
    """The rows of a tile."""
    if sweep is dense.gram_of_quads:
        return dense.QUAD_HEIGHT
    least = LEAST_HEIGHT
    if sweep in _TRIANGLES:
        least *= 2
    elif row_bytes > _LONG_ROW and task.lines <= LEAST_HEIGHT // 2:
        least //= 2
    room = 4 * _TILE_BYTES if sweep is dense.assign else _TILE_BYTES  # its loops run along the rows
    return max(least, room // row_bytes // 16 * 16)


def _pace(sweep: object, task: Task, row_bytes: int, source: Source) -> int:
    """Bytes to prefetch at each visit of a tile's vector, to have the next tile by the last."""
    together = task.planes[0].rows if isinstance(task.planes[0], Packed) else 1
    if source.row_stride != together * source.n_items * source.itemsize:
        return 0
    visits = -(-task.vectors.shape[1] // WIDE)
    if sweep is not dense.assign:
        visits += -(-task.lines // ROWS) // (2 if sweep in _TRIANGLES else 1)
    return -(-source.row_stride * VECTOR_BYTES // (row_bytes * max(1, visits)))
