"""Twins for dense NumPy blocks: each lays out its operands, runs a sweep, and reads the results."""

from typing import NamedTuple, cast

import numpy as np

from ..._core.arrays import Host
from ..._core.block import Block, Frame
from ..._core.checks import compute_dtype
from .. import cells, classes, mixture, sampling
from ..burst import Burst
from ..features import Value
from ..operand import Filled, widen
from ..products import GramProduct
from ..results import Largest, PerRow, Total
from . import dense, narrow, seeds
from .emitter import MULTIPLIES_INTEGERS, ROWS, VECTOR_BYTES, WIDE
from .loading import Answered, Packed, Plane, loader
from .runtime import WORTH_A_THREAD, aligned_zeros, count_parts, filled, joined, run
from .tiles import Inputs, Outputs, Source

# Set with benchmarks.tuning.
_TILE_BYTES = 2**14  # a tile of short rows stays in L1
_LEAST_HEIGHT = 32  # long rows: enough of them to repay loading the sums
_LONG_ROW = 2**13  # bytes: of longer rows half as many, so that a tile and the next stay in L2

_PROBE_ROWS = 64
_TRIANGLES = (dense.gram, dense.gram_of_pairs, dense.gram_of_quads)


class _Task(NamedTuple):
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


class _Swept(NamedTuple):
    """What a sweep found."""

    sums: Host  # (B, lines, planes, J)
    tallies: Host  # (B, S, 2, K + 1)
    values: Host  # (B, n, lines)
    labels: Host  # (B, n, lines)


class _Layout:
    """A block and a task as the operands of a sweep, with the items padded to whole `lanes`."""

    def __init__(self, block: Block, task: _Task, lanes: int) -> None:
        values, frame, real = cast(Host, block.values), block.frame, task.vectors.dtype
        given, profiles = task.classes, None
        if isinstance(block.values, Filled):
            values, given, profiles = cast(tuple[Host, Host, Host], block.values)
        _, n_rows, n_items = values.shape
        weights = block.weights
        problems = max(len(values), len(task.vectors), 0 if weights is None else weights.shape[0])
        problems = problems if given is None else max(problems, len(given))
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
        by_row = np.empty((1, 0, 0)) if given is None else given.mT
        self.inputs = Inputs(
            scale=filled(frame.scale, (problems, 1, 1), real, 1)[:, 0],
            shift=shift,
            weights=filled(weights, (problems, 0 if weights is None else n_rows), real, 1),
            vectors=vectors.reshape(*vectors.shape[:2], self.width),
            offsets=np.ascontiguousarray(offsets),
            gaps=gaps,
            rank=task.rank,
            classes=filled(by_row, (problems, *by_row.shape[1:]), np.int32, 0),
            fills=fills,
        )
        _, starts, k = offsets.shape
        self.outputs = Outputs(
            sums=np.zeros((problems, parts, task.lines, self.width)),
            tallies=np.zeros((problems, parts, starts, 2, k + 1)),
            values=np.empty((problems, task.values, n_rows), real),
            labels=np.empty((problems, task.labels, n_rows), np.int32),
        )

    def results(self) -> _Swept:
        sums = joined(self.outputs.sums, 1)
        return _Swept(
            sums=sums.reshape(*sums.shape[:2], *self._planes)[..., : self.source.n_items],
            tallies=joined(self.outputs.tallies, 1),
            values=self.outputs.values.mT,
            labels=self.outputs.labels.mT,
        )


def _sweep(sweep: object, block: Block, task: _Task) -> _Swept:
    layout = _Layout(block, task, lanes=VECTOR_BYTES // task.vectors.itemsize)
    row_bytes = layout.width * task.vectors.itemsize
    tiling = _height(sweep, task, row_bytes), _pace(sweep, task, row_bytes, layout.source)
    run(sweep, layout.n_tasks, layout.source, layout.inputs, layout.outputs, *tiling)
    return layout.results()


def _height(sweep: object, task: _Task, row_bytes: int) -> int:
    """The rows of a tile."""
    if sweep is dense.gram_of_quads:
        return dense.QUAD_HEIGHT
    least = _LEAST_HEIGHT
    if sweep in _TRIANGLES:
        least *= 2
    elif row_bytes > _LONG_ROW and task.lines <= _LEAST_HEIGHT // 2:
        least //= 2
    room = 4 * _TILE_BYTES if sweep is dense.assign else _TILE_BYTES  # its loops run along the rows
    return max(least, room // row_bytes // 16 * 16)


def _pace(sweep: object, task: _Task, row_bytes: int, source: Source) -> int:
    """Bytes to prefetch at each visit of a tile's vector, to have the next tile by the last."""
    together = task.planes[0].rows if isinstance(task.planes[0], Packed) else 1
    if source.row_stride != together * source.n_items * source.itemsize:
        return 0
    visits = -(-task.vectors.shape[1] // WIDE)
    if sweep is not dense.assign:
        visits += -(-task.lines // ROWS) // (2 if sweep in _TRIANGLES else 1)
    return -(-source.row_stride * VECTOR_BYTES // (row_bytes * max(1, visits)))


def project(block: Block, vectors: Host) -> PerRow:
    """The twin of `products.project`."""
    task = _Task(vectors[:, :, None], values=vectors.shape[1], in_place=True)
    return PerRow(_sweep(dense.project, block, task).values)


def gram(block: Block) -> Total:
    """The twin of `products.gram`."""
    values, frame = block.values, block.frame
    plain = block.weights is frame.scale is frame.shift is None and isinstance(values, np.ndarray)
    if plain and MULTIPLIES_INTEGERS and values.shape[1] >= 4:
        if _seem_ratings(cast(Host, values)) and (found := _gram_in_integers(block, 4)):
            return found
        if cast(Host, values).itemsize == 1 and (found := _gram_in_integers(block, 2)):
            return found
    return Total(_gram(dense.gram, block, Value()).sums[:, :, 0])


def _seem_ratings(values: Host) -> bool:
    """Whether a few rows hold only whole numbers small enough for `dense.gram_of_quads`."""
    problems, n_rows, _ = values.shape
    probe = values[:, :: max(1, problems * n_rows // _PROBE_ROWS)].astype(np.float64)
    return values.dtype != np.float16 and (probe.round().clip(0, dense.QUAD_MOST) == probe).all()


def _gram_in_integers(block: Block, together: int) -> Total | None:
    """Exact, with two or four rows in each product; or None if a value does not allow that."""
    values = cast(Host, block.values)
    whole = values.shape[1] // together * together
    firsts = block._replace(values=values[:, :whole:together], frame=Frame("float32"))
    sweep = dense.gram_of_quads if together == 4 else dense.gram_of_pairs
    swept = _gram(sweep, firsts, Packed(together))
    if swept.tallies.any():
        return None
    total = swept.sums[:, :, 0]
    if whole < values.shape[1]:
        last = values[:, whole:].astype(np.float64)
        total += last.mT @ last
    return Total(total)


def _gram(sweep: object, block: Block, plane: Plane) -> _Swept:
    n_items, dtype = block.values.shape[2], block.frame.dtype
    one_tally = np.empty((1, 1, 0), dtype)
    task = _Task(np.empty((1, 0, 1, n_items), dtype), (plane,), one_tally, lines=n_items)
    return _sweep(sweep, block, task)


def gram_product(block: Block, vectors: Host, keep: bool) -> GramProduct:
    """The twin of `products.gram_product`."""
    count = vectors.shape[1]
    task = _Task(vectors[:, :, None], lines=count, values=count if keep else 0, in_place=True)
    swept = _sweep(dense.gram_product, block, task)
    return GramProduct(swept.sums[:, :, 0], swept.values if keep else None)


def assign(
    block: Block, centers: Host, keep: classes.Keep, projection: Host | None, _: object
) -> classes.Assignment:
    """The twin of `classes.assign`."""
    problems, starts, k, n_items = centers.shape
    flat, gaps = centers.reshape(problems, starts * k, 1, n_items), block.frame.gaps
    task = _Task(
        vectors=-2 * flat,
        offsets=np.vecdot(centers, centers),
        lines=starts * k,
        values=starts if keep == "distances" else 0,
        labels=starts if keep == "labels" else 0,
        in_place=n_items * centers.itemsize % VECTOR_BYTES == 0,  # its norms take whole vectors
    )
    if gaps:  # a centre's length then depends on the items that the row answered
        task = task._replace(
            vectors=np.concatenate([-2 * flat, flat * flat], axis=2),
            planes=(Value(), Answered()),
            offsets=np.zeros_like(centers[..., 0]),
        )
    if projection is not None:  # each product is a coordinate of a row's offset from a centre
        terms = (flat * projection[:, None]).reshape(problems, -1, n_items)
        vectors = np.stack([np.tile(projection, (1, starts * k, 1)), -terms], axis=2)
        offsets, planes = np.zeros_like(centers[..., 0]), (Value(), Answered())
        task = task._replace(
            vectors=vectors, planes=planes, offsets=offsets, rank=projection.shape[1]
        )
    if n_items <= narrow.MOST_ITEMS and len(task.planes) == 1:
        layout = _Layout(block, task, lanes=1)
        run(narrow.assign, layout.n_tasks, layout.source, layout.inputs, layout.outputs)
        swept = layout.results()
    else:
        swept = _sweep(dense.assign, block, task)
    sizes = swept.tallies[:, :, 0, :k]
    return classes.Assignment(
        totals=swept.sums[:, :, 0].reshape(centers.shape),
        sizes=sizes,
        answers=swept.sums[:, :, 1].reshape(centers.shape) if gaps else sizes[..., None],
        cost=swept.tallies[:, :, 0, k],
        kept=None if keep is None else swept.labels if keep == "labels" else swept.values,
        norms=None,
    )


def by_labels(classes: Host | None, k: int) -> bool:
    """Whether these arguments give no probabilities, which the twins of the sums do not take."""
    return classes is None or "int" in str(classes.dtype)


def planes_by_labels(features: mixture.Features, classes: Host | None, k: int) -> bool:
    """Whether the twin can take these arguments of `mixture.sums_by_class`."""
    return has_planes(features, None) and by_labels(classes, k)


def sums_by_class(
    block: Block, features: tuple[Plane, ...], labels: Host | None, k: int
) -> mixture.FeatureSums:
    """The twin of `mixture.sums_by_class`."""
    (problems, _, n_items), gaps = block.values.shape, block.frame.gaps
    starts, planes = (
        1 if labels is None else labels.shape[2],
        (*features, Answered()) if gaps else features,
    )
    task = _Task(
        vectors=np.empty((problems, 0, len(planes), n_items), block.frame.dtype),
        planes=planes,
        offsets=np.zeros((1, starts, k), block.frame.dtype),
        lines=starts * k,
        classes=labels,
    )
    swept = _sweep(dense.class_sums, block, task)
    sums = swept.sums.reshape(-1, starts, k, len(planes), n_items)
    sizes = swept.tallies[:, :, 0, :k]
    answers = sums[:, :, :, -1] if gaps else sizes[..., None]
    return mixture.FeatureSums(sums[:, :, :, : len(features)], sizes, answers)


def class_sums(block: Block, labels: Host | None = None, k: int = 1) -> classes.ClassSums:
    """The twin of `classes.class_sums`, and without labels of `classes.item_sums`."""
    found = sums_by_class(block, (Value(),), labels, k)
    return classes.ClassSums(found.totals[:, 0, :, 0], found.sizes[:, 0], found.answers[:, 0])


def extremes(block: Block) -> cells.Extremes:
    """The twin of `cells.extremes`. A NaN without leave shows as an infinite answer."""
    minus_low, high, fraction, gaps = _greatest_by_item(block)
    high = high if block.frame.gaps else np.where(gaps, np.inf, high)
    return cells.Extremes(minus_low, high, fraction)


def any_gap(block: Block) -> Largest:
    """The twin of `cells.any_gap`."""
    *_, gaps = _greatest_by_item(block._replace(weights=None))
    return Largest(gaps.max())


def _greatest_by_item(block: Block) -> Host:
    """The four lines of `simd.extremes`, for the stored values."""
    dtype, n_items = compute_dtype(cast(Host, block.values).dtype.name), block.values.shape[2]
    task = _Task(np.empty((1, 0, 1, n_items), dtype))
    layout = _Layout(
        block._replace(frame=Frame(dtype)), task, VECTOR_BYTES // task.vectors.itemsize
    )
    problems, parts = layout.outputs.sums.shape[:2]
    found = np.full((problems, parts, 4, layout.width), -np.inf, dtype)
    found[:, :, 3] = 0
    outputs = layout.outputs._replace(values=found.reshape(problems, 4 * parts, -1))
    run(dense.extremes, layout.n_tasks, layout.source, layout.inputs, outputs, _LEAST_HEIGHT, 0)
    return found.max(axis=(0, 1))[:, :n_items]


def burst(block: Block, centers: Host, momenta: tuple[float, ...]) -> Burst:
    """The twin of `burst.burst`, for narrow rows. A start that has settled stops early."""
    problems, starts, k, n_items = centers.shape
    by_item = np.ascontiguousarray(cast(Host, block.values).mT).mT  # as every step loads them
    layout = _Layout(block._replace(values=by_item), _Task(centers[:, 0, :0, None]), lanes=1)
    found = Burst(
        centers.copy(), np.zeros((problems, starts, k, n_items + 1)), np.zeros((problems, starts))
    )
    n_tasks = problems * starts if centers.size * block.values.shape[1] >= WORTH_A_THREAD else 1
    run(narrow.burst, n_tasks, layout.source, layout.inputs, np.array(momenta), found)
    return found


def has_planes(features: mixture.Features, *args: object) -> bool:
    """Whether the twin can take these arguments of `mixture.expect`: the last is `row_priors`."""
    return all(isinstance(feature, Plane) for feature in features) and args[-1] is None


def expect(
    block: Block,
    features: tuple[Plane, ...],
    natural: Host,
    offsets: Host,
    log_shares: Host,
    keep: mixture.Keep,
    _: None,
) -> mixture.Expectation:
    """The twin of `mixture.expect`. Its scores are minus the portable ones, so the least wins."""
    (problems, starts, k), gaps = log_shares.shape, block.frame.gaps
    vectors = np.concatenate([-natural, offsets[:, :, :, None]], axis=3) if gaps else -natural
    task = _Task(
        vectors=vectors.reshape(problems, starts * k, *vectors.shape[3:]),
        planes=(*features, Answered()) if gaps else features,
        offsets=-log_shares if gaps else offsets.sum(axis=3) - log_shares,
        lines=starts * k,
        values=starts * k if keep == "probabilities" else 0,
        labels=starts if keep == "labels" else 0,
        in_place=True,
    )
    swept = _sweep(dense.expect, block, task)
    sums = swept.sums.reshape(-1, *vectors.shape[1:])
    kept = None if keep is None else swept.labels if keep == "labels" else swept.values
    answers = sums[:, :, :, -1] if gaps else None
    return as_expectation(sums[:, :, :, : len(features)], answers, swept.tallies, kept)


def as_expectation(
    totals: Host, answers: Host | None, tallies: Host, kept: Host | None
) -> mixture.Expectation:
    """From the tallies (B, S, 2, K + 1) of `posterior.normalise`."""
    sizes = tallies[:, :, 0, :-1]
    return mixture.Expectation(
        totals=totals,
        sizes=sizes,
        answers=sizes[..., None] if answers is None else answers,
        log_likelihood=tallies[:, :, 0, -1],
        entropy=tallies[:, :, 1, -1],
        won=tallies[:, :, 1, :-1],
        kept=kept,
    )


def one_by_one(distances: sampling.Distances, mass: Host | None, have: int, uniforms: Host) -> bool:
    """Whether these arguments of `sampling.greedy_seeds` ask for one seed in each step."""
    return have + uniforms.shape[2] <= sampling.ONE_BY_ONE


def greedy_seeds(
    block: Block, distances: sampling.Distances, mass: Host | None, have: int, uniforms: Host
) -> Host:
    """The twin of `sampling.greedy_seeds`, for narrow rows."""
    problems, starts, steps = uniforms.shape[:3]
    (_, n_rows, n_items), dtype = block.values.shape, block.frame.dtype
    items = filled(widen(block).values.mT, (problems, n_items, n_rows), dtype, 0)
    weights = filled(block.weights, (problems, n_rows), dtype, 1)
    given = filled(mass, (problems, starts, 0 if mass is None else n_rows), dtype, 0)
    chosen = np.empty((problems, starts, steps), np.int64)
    n_tasks = problems * starts if chosen.size * n_items * n_rows >= WORTH_A_THREAD else 1
    run(seeds.sweep, n_tasks, items, weights, given, uniforms, chosen)
    return items.mT[np.arange(problems)[:, None, None], chosen]
