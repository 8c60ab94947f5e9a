"""Twins for dense NumPy blocks: each lays out its operands, runs a sweep, and reads the results."""

from typing import cast

import numpy as np

from ..._core.arrays import Host
from ..._core.block import Block, Frame
from ..._core.checks import compute_dtype
from .. import cells, classes, mixture, sampling
from ..burst import Burst
from ..features import Indicator, Value
from ..operand import widen
from ..products import GramProduct
from ..results import Largest, PerRow, Total
from . import dense, narrow, seeds
from .emitter import MULTIPLIES_INTEGERS, VECTOR_BYTES
from .layout import LEAST_HEIGHT, Layout, Swept, Task, run_sweep
from .loading import Answered, Packed, Plane
from .runtime import WORTH_A_THREAD, filled, run

_PROBE_ROWS = 63
MOST_PLANES = 64  # of a loader, whose code grows with them


def project(block: Block, vectors: Host) -> PerRow:
    """The twin of `products.project`."""
    task = Task(vectors[:, :, None], values=vectors.shape[1], in_place=True)
    return PerRow(run_sweep(dense.project, block, task).values)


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


def _probe(values: Host) -> Host:
    """A few evenly spaced rows."""
    problems, n_rows, _ = values.shape
    return values[:, :: max(1, problems * n_rows // _PROBE_ROWS)].astype(np.float64)


def _seem_ratings(values: Host) -> bool:
    """Whether a few rows hold only whole numbers small enough for `dense.gram_of_quads`."""
    probe = _probe(values)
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


def _gram(sweep: object, block: Block, plane: Plane) -> Swept:
    n_items, dtype = block.values.shape[2], block.frame.dtype
    one_tally = np.empty((1, 1, 0), dtype)
    task = Task(np.empty((1, 0, 1, n_items), dtype), (plane,), one_tally, lines=n_items)
    return run_sweep(sweep, block, task)


def gram_product(block: Block, vectors: Host, keep: bool) -> GramProduct:
    """The twin of `products.gram_product`."""
    count = vectors.shape[1]
    task = Task(vectors[:, :, None], lines=count, values=count if keep else 0, in_place=True)
    swept = run_sweep(dense.gram_product, block, task)
    return GramProduct(swept.sums[:, :, 0], swept.values if keep else None)


def assign(
    block: Block, centers: Host, keep: classes.Keep, projection: Host | None, _: object
) -> classes.Assignment:
    """The twin of `classes.assign`."""
    problems, starts, k, n_items = centers.shape
    flat, gaps = centers.reshape(problems, starts * k, 1, n_items), block.frame.gaps
    task = Task(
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
    if projection is not None:
        rank, terms = projection.shape[1], flat * projection[:, None]
        vectors = np.zeros((problems, (1 + starts * k) * rank, 2, n_items), centers.dtype)
        vectors[:, :rank, 0] = projection
        vectors[:, rank:, 1] = terms.reshape(problems, -1, n_items)
        offsets, planes = np.zeros_like(centers[..., 0]), (Value(), Answered())
        task = task._replace(vectors=vectors, planes=planes, offsets=offsets, rank=rank)
    if n_items <= narrow.MOST_ITEMS and len(task.planes) == 1:
        layout = Layout(block, task, lanes=1)
        run(narrow.assign, layout.n_tasks, layout.source, layout.inputs, layout.outputs)
        swept = layout.results()
    else:
        swept = run_sweep(dense.assign, block, task)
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
    """Whether these arguments give labels or no classes at all, and not probabilities."""
    return classes is None or "int" in str(classes.dtype)


def sums_by_class(
    block: Block, features: tuple[Plane, ...], classes: Host | None, k: int
) -> mixture.FeatureSums:
    """The twin of `mixture.sums_by_class`."""
    labels, members = (classes, None) if by_labels(classes, k) else (None, classes)
    are_counts = members is None and block.weights is None  # which float32 adds exactly
    if are_counts and compares_in_float32(block, features):
        block = block._replace(frame=block.frame._replace(dtype="float32"))
    (problems, _, n_items), gaps = block.values.shape, block.frame.gaps
    planes = (*features, Answered()) if gaps else features
    starts = 1 if classes is None else classes.shape[2] // (1 if members is None else k)
    task = Task(
        vectors=np.empty((problems, 0, len(planes), n_items), block.frame.dtype),
        planes=planes,
        offsets=np.zeros((1, starts, k), block.frame.dtype),
        lines=starts * k,
        classes=labels,
        members=members,
    )
    swept = run_sweep(dense.class_sums if members is None else dense.member_sums, block, task)
    sums = swept.sums.reshape(-1, starts, k, len(planes), n_items)
    sizes = swept.tallies[:, :, 0, :k]
    answers = sums[:, :, :, -1] if gaps else sizes[..., None]
    return mixture.FeatureSums(sums[:, :, :, : len(features)], sizes, answers)


def compares_in_float32(block: Block, features: tuple[Plane, ...]) -> bool:
    """Whether the features are all indicators, which float32 is enough to find."""
    stored = compute_dtype(cast(Host, block.values).dtype.name)
    if stored != "float32" or not (block.frame.scale is block.frame.shift is None):
        return False
    return all(isinstance(f, Indicator) and float(np.float32(f.level)) == f.level for f in features)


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
    if np.isnan(_probe(cast(Host, block.values))).any():
        return Largest(np.ones((), block.frame.dtype))
    *_, gaps = _greatest_by_item(block._replace(weights=None))
    return Largest(gaps.max())


def _greatest_by_item(block: Block) -> Host:
    """The four lines of `simd.extremes`, for the stored values."""
    dtype, n_items = compute_dtype(cast(Host, block.values).dtype.name), block.values.shape[2]
    task = Task(np.empty((1, 0, 1, n_items), dtype))
    layout = Layout(block._replace(frame=Frame(dtype)), task, VECTOR_BYTES // task.vectors.itemsize)
    problems, parts = layout.outputs.sums.shape[:2]
    found = np.full((problems, parts, 4, layout.width), -np.inf, dtype)
    found[:, :, 3] = 0
    outputs = layout.outputs._replace(values=found.reshape(problems, 4 * parts, -1))
    run(dense.extremes, layout.n_tasks, layout.source, layout.inputs, outputs, LEAST_HEIGHT, 0)
    return found.max(axis=(0, 1))[:, :n_items]


def burst(block: Block, centers: Host, momenta: tuple[float, ...]) -> Burst:
    """The twin of `burst.burst`, for narrow rows. A start that has settled stops early."""
    problems, starts, k, n_items = centers.shape
    tiles = narrow.as_tiles(cast(Host, widen(block).values), cast(Host, block.weights), problems)
    found = Burst(
        centers.copy(), np.zeros((problems, starts, k, n_items + 1)), np.zeros((problems, starts))
    )
    n_tasks = problems * starts if centers.size * block.values.shape[1] >= WORTH_A_THREAD else 1
    run(narrow.burst, n_tasks, tiles, np.array(momenta), found)
    return found


def has_planes(features: mixture.Features, *args: object) -> bool:
    """Whether the twin can take these arguments of a kernel over features."""
    known = all(isinstance(feature, Plane) for feature in features)
    return known and len(features) <= MOST_PLANES


def expect(
    block: Block,
    features: tuple[Plane, ...],
    natural: Host,
    offsets: Host,
    log_shares: Host,
    keep: mixture.Keep,
) -> mixture.Expectation:
    """The twin of `mixture.expect`. Its scores are minus the portable ones, so the least wins."""
    (_, starts, k), gaps = log_shares.shape, block.frame.gaps
    task = _scoring(features, -natural, -offsets, gaps)._replace(
        offsets=-log_shares if gaps else offsets.sum(axis=3) - log_shares,
        lines=starts * k,
        values=starts * k if keep == "probabilities" else 0,
        labels=starts if keep == "labels" else 0,
    )
    swept = run_sweep(dense.expect, block, task)
    sums = swept.sums.reshape(-1, starts, k, *task.vectors.shape[2:])
    kept = None if keep is None else swept.labels if keep == "labels" else swept.values
    answers = sums[:, :, :, -1] if gaps else None
    return as_expectation(sums[:, :, :, : len(features)], answers, swept.tallies, kept)


def scores(block: Block, features: tuple[Plane, ...], natural: Host, offsets: Host) -> PerRow:
    """The twin of `markov.scores`."""
    (problems, starts, k, _), gaps = offsets.shape, block.frame.gaps
    task = _scoring(features, natural, offsets, gaps)._replace(values=starts * k)
    found = run_sweep(dense.project, block, task).values
    if not gaps:
        found -= offsets.sum(axis=3).reshape(problems, 1, -1)
    return PerRow(found)


def _scoring(features: tuple[Plane, ...], natural: Host, offsets: Host, gaps: bool) -> Task:
    """The products for the classes' scores. They take off the offsets only if there are gaps."""
    vectors = np.concatenate([natural, -offsets[:, :, :, None]], axis=3) if gaps else natural
    problems, starts, k, *of_class = vectors.shape
    return Task(
        vectors=vectors.reshape(problems, starts * k, *of_class),
        planes=(*features, Answered()) if gaps else features,
        in_place=True,
    )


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
