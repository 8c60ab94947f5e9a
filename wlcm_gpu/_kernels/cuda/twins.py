"""The CUDA twins. Each states the form of its sweep, lays out its operands, and reads the sums.

The portable kernels say what each computes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from ..._core.arrays import Array
from ..._core.block import Block, Frame
from ..._core.twins import Operation
from .. import cells, classes, gaps, markov, mixture, products, sampling
from ..arithmetic import are_labels, keep_where
from ..burst import Burst
from ..burst import burst as portable_burst
from ..features import Indicator, LogFactorial, NonZero, Square, Value
from ..mixture import Features
from ..operand import CellFunction
from ..results import CheckedRows, Largest, PerRow, Total
from .shapes import Form
from .sweeps import Operands, Pass, advanced

Run = TypeVar("Run", bound=Operation)

_EXPRESSIONS = {Value: "x", Square: "x * x", NonZero: "x != 0", LogFactorial: "log_factorial(x)"}


class Fused(NamedTuple):
    """One operation on the GPU."""

    operation: Operation
    form: Callable[..., Form]  # of its arguments, whether they are on the host or on the device
    run: Operation  # given the block, that form and the arguments


FUSED: dict[Operation, Fused] = {}


def _twin_of(operation: Operation, form: Callable[..., Form]) -> Callable[[Run], Run]:
    def register(run: Run) -> Run:
        FUSED[operation] = Fused(operation, form, run)
        return run

    return register


def _written(features: Sequence[CellFunction]) -> tuple[str, ...]:
    """The features in C++; "" for one that no kernel knows."""

    def expression(feature: CellFunction) -> str:
        if isinstance(feature, Indicator):
            return f"x == real({float(feature.level)!r})"
        return _EXPRESSIONS.get(type(feature), "")

    return tuple(map(expression, features))


def _by_line(block: Block, array: Array) -> Array:
    """(B, S, K, ...) as (B, S x K, the rest)."""
    problems, starts, k = array.shape[:3]
    return block.xp.reshape(array, (problems, starts * k, -1))


def _as_labels(block: Block, labels: Array) -> Array:
    """(B, n, S) as the kernel reads them."""
    return block.xp.astype(labels, block.xp.int32, copy=False).mT


# Products


def _products(block: Block, form: Form, starts: int, operands: Operands) -> Array:
    """(B, S x K, n)."""
    sweep = Pass.of(block, form, starts, operands.vectors)
    values = sweep.per_row(form.k)
    sweep.run(operands._replace(values=values))
    return values


def _row_sums(block: Block, form: Form) -> Array:
    """(B, n): of the form's one feature."""
    one = block.xp.ones(1, dtype=block.dtype, device=block.place.device)
    ones = block.xp.broadcast_to(one, (1, 1, block.values.shape[2]))
    return _products(block, form, 1, Operands(ones))[:, 0, :]


@_twin_of(products.project, lambda vectors: Form("PRODUCTS", vectors.shape[1]))
def _project(block: Block, form: Form, vectors: Array) -> PerRow:
    return PerRow(_products(block, form, 1, Operands(vectors)).mT)


@_twin_of(products.embed, lambda vectors, _: Form("PRODUCTS", vectors.shape[1]))
def _embed(block: Block, form: Form, vectors: Array, offset: Array) -> CheckedRows:
    rows = _products(block, form, 1, Operands(vectors, constants=offset))
    return CheckedRows(rows.mT, check=block.xp.sum(rows))


@_twin_of(products.gram, lambda: Form("ITEMS", summed=True))
def _gram(block: Block, form: Form) -> Total:
    return Total(Pass.of(block, form).run(Operands())["totals"][:, 0, :, 0, :])


@_twin_of(products.gram_product, lambda vectors, _: Form("PRODUCTS", vectors.shape[1], summed=True))
def _gram_product(block: Block, form: Form, vectors: Array, keep: bool) -> products.GramProduct:
    sweep = Pass.of(block, form, 1, vectors)
    values = sweep.per_row(form.k) if keep else None
    images = sweep.run(Operands(vectors, values=values))["totals"][:, 0, :, 0, :]
    return products.GramProduct(images, None if values is None else values.mT)


@_twin_of(sampling.norms, lambda: Form("PRODUCTS", features=("x * x",)))
def _norms(block: Block, form: Form) -> PerRow:
    return PerRow(_row_sums(block, form)[..., None])


@_twin_of(gaps.answered_weights, lambda _: Form("PRODUCTS", features=("answered",)))
def _answered_weights(block: Block, form: Form, power: int) -> PerRow:
    return gaps.weights_by_share(block, _row_sums(block, form) / block.values.shape[2], power)


# Nearest centres


def _distance_form(centers: Array, projection: Array | None = None) -> Form:
    rank = 0 if projection is None else projection.shape[1]
    return Form("NEAREST", centers.shape[-2], offset=True, rank=rank)


def _step_form(centers: Array, _: object, projection: Array | None = None, *__: object) -> Form:
    return _distance_form(centers, projection)._replace(summed=True, sized=True)


@_twin_of(classes.assign, _step_form)
def _assign(
    block: Block,
    form: Form,
    centers: Array,
    keep: classes.Keep,
    projection: Array | None,
    norms: Array | None,
) -> classes.Assignment:
    sweep = Pass.of(block, form, centers.shape[1], centers)
    labels = sweep.per_row(1, "int32") if keep == "labels" else None
    least = sweep.per_row(1) if keep == "distances" else None
    vectors, kept = _by_line(block, centers), least if labels is None else labels
    sums = sweep.run(Operands(vectors, projection=projection, labels=labels, least=least))
    return classes.Assignment(
        totals=sums["totals"][..., 0, :],
        sizes=sums["sizes"],
        answers=sums["answers"],
        cost=sums["objective"],
        kept=None if kept is None else kept.mT,
        norms=None,
    )


@_twin_of(portable_burst, _step_form)
def _burst(block: Block, form: Form, centers: Array, momenta: tuple[float, ...]) -> Burst:
    """Two launches a step. One launch for all steps would leave each start to a single block."""
    xp, sweep = block.xp, Pass.of(block, form, centers.shape[1], centers)
    vectors = means = _by_line(block, centers)
    for momentum in momenta:
        partial = sweep.partial_sums(Operands(vectors))
        vectors, means = advanced(block, partial, vectors, means, momentum)
    sums = sweep.run(Operands(vectors))
    joined = xp.concat([sums["totals"][..., 0, :], sums["answers"]], axis=3)
    return Burst(xp.reshape(vectors, centers.shape), joined, sums["objective"])


@_twin_of(sampling.farthest, _distance_form)
def _farthest(block: Block, form: Form, centers: Array) -> sampling.Farthest:
    sweep = Pass.of(block, form, centers.shape[1], centers)
    least = sweep.per_row(1)
    sweep.run(Operands(_by_line(block, centers), least=least))
    return sampling.farthest_by(block, least)


@_twin_of(classes.distances_to_all, lambda centers, image, _: _distance_form(centers, image))
def _distances_to_all(
    block: Block, form: Form, profiles: Array, projection: Array | None, unit: Array | None
) -> CheckedRows:
    xp, sweep = block.xp, Pass.of(block, form, 1, profiles)
    labels, found = sweep.per_row(1, "int32"), sweep.per_row(form.k)
    sweep.run(Operands(profiles, projection=projection, labels=labels, values=found))
    found = found if unit is None else found * unit
    shown = found / block.real(labels >= 0) if block.frame.gaps else found  # 0 / 0 if silent
    return CheckedRows(shown.mT, check=xp.sum(found))


# Sums by class


def _sums_form(features: Features, classes: Any, k: int) -> Form:
    if classes is None:
        return Form("ALL", 1, _written(features), summed=True, sized=True)
    by_labels = "int" in str(classes.dtype)
    return Form("LABELS" if by_labels else "SHARES", k, _written(features), summed=True, sized=True)


def _class_sums(
    block: Block, form: Form, classes: Array | None, only_answering: bool
) -> mixture.FeatureSums:
    if classes is None:
        starts, operands = 1, Operands()
    elif are_labels(block, classes):
        starts, operands = classes.shape[2], Operands(labels=_as_labels(block, classes))
    else:
        starts, operands = classes.shape[2] // form.k, Operands(values=block.real(classes).mT)
    sums = Pass.of(block, form, starts, classes).run(operands, only_answering)
    return mixture.FeatureSums(sums["totals"], sums["sizes"], sums["answers"])


@_twin_of(mixture.sums_by_class, _sums_form)
def _sums_by_class(
    block: Block, form: Form, features: Features, classes: Array | None, k: int
) -> mixture.FeatureSums:
    return _class_sums(block, form, classes, only_answering=True)


@_twin_of(classes.item_sums, lambda: _sums_form((Value(),), None, 1))
@_twin_of(classes.class_sums, lambda given, k: _sums_form((Value(),), given, k))
def _value_sums(
    block: Block, form: Form, given: Array | None = None, k: int = 1
) -> classes.ClassSums:
    found: Any = _class_sums(block, form, given, only_answering=False)
    return classes.ClassSums(found.totals[:, 0, :, 0, :], found.sizes[:, 0], found.answers[:, 0])


@_twin_of(mixture.cell_sums, lambda f, _: Form("WEIGHTY", 1, _written([f]), summed=True))
def _cell_sums(block: Block, form: Form, function: CellFunction, items: Array | None) -> Total:
    total = Pass.of(block, form).run(Operands())["totals"][:, 0, :, 0, :]
    return Total(total if items is None else keep_where(items > 0, total))


# Mixtures


def _score_form(features: Features, natural: Array, *_: object) -> Form:
    return Form("PRODUCTS", natural.shape[2], _written(features), offset=True)


def _expect_form(*args: Any) -> Form:
    return _score_form(*args)._replace(rule="BAYES", summed=True, sized=True)


@_twin_of(mixture.expect, _expect_form)
def _expect(
    block: Block,
    form: Form,
    features: Features,
    natural: Array,
    offsets: Array,
    log_shares: Array,
    keep: mixture.Keep,
) -> mixture.Expectation:
    sweep = Pass.of(block, form, natural.shape[1], natural)
    labels = sweep.per_row(1, "int32") if keep == "labels" else None
    values = sweep.per_row(form.k) if keep == "probabilities" else None
    table, kept = (_by_line(block, natural), _by_line(block, offsets)), labels
    kept = values if kept is None else kept
    sums = sweep.run(Operands(*table, constants=log_shares, labels=labels, values=values))
    return mixture.Expectation(
        totals=sums["totals"],
        sizes=sums["sizes"],
        answers=sums["answers"],
        log_likelihood=sums["objective"],
        entropy=sums["entropy"],
        won=sums["won"],
        kept=None if kept is None else kept.mT,
    )


@_twin_of(markov.scores, _score_form)
def _scores(block: Block, form: Form, features: Features, natural: Array, offsets: Array) -> PerRow:
    operands = Operands(_by_line(block, natural), _by_line(block, offsets))
    return PerRow(_products(block, form, natural.shape[1], operands).mT)


@_twin_of(mixture.own_class_score, lambda *args: _score_form(*args)._replace(rule="OWN"))
def _own_class_score(
    block: Block, form: Form, features: Features, natural: Array, offsets: Array, labels: Array
) -> PerRow:
    sweep = Pass.of(block, form, 1, natural, labels)
    table, own = (_by_line(block, natural), _by_line(block, offsets)), sweep.per_row(1)
    sweep.run(Operands(*table, labels=_as_labels(block, labels), least=own))
    return PerRow(own.mT)


# The stored cells


def _greatest_form(*features: str) -> Form:
    return Form("WEIGHTY", 1, features, summed=True, greatest=True)


def _greatest(block: Block, form: Form, shift: Any = None) -> Array:
    """(B, F, J): of each feature of the stored cells in rows with weight, passing over NaN."""
    stored = block._replace(frame=Frame(block.frame.dtype, shift=shift))
    return Pass.of(stored, form).run(Operands())["totals"][:, 0, 0, ...]


def _of_all_problems(block: Block, found: Array) -> Array:
    return found[0, ...] if found.shape[0] == 1 else block.xp.max(found, axis=0)


@_twin_of(cells.extremes, lambda: _greatest_form("-x", "x", "fabs(x - rint(x))", "x != x"))
def _extremes(block: Block, form: Form) -> cells.Extremes:
    xp, found = block.xp, _of_all_problems(block, _greatest(block, form))
    ranges = found[:3, :]
    if not block.frame.gaps and "float" in str(block.array.dtype):  # a NaN without leave shows
        ranges = xp.where(found[3:, :] > 0, xp.full_like(ranges, xp.nan), ranges)
    return cells.Extremes(ranges[0, :], ranges[1, :], ranges[2, :])


@_twin_of(cells.any_gap, lambda: _greatest_form("x != x"))
def _any_gap(block: Block, form: Form) -> Largest:
    return Largest(block.xp.max(_greatest(block._replace(weights=None), form)))


@_twin_of(cells.peak, lambda: _greatest_form("fabs(x)"))
def _peak(block: Block, form: Form) -> Largest:
    found = block.xp.max(_greatest(block, form), axis=(1, 2))
    return Largest(keep_where(found > 0, found))


@_twin_of(cells.minus_least_above, lambda _: _greatest_form("raw > shift ? -raw : -infinity()"))
def _minus_least_above(block: Block, form: Form, floors: Array) -> Largest:
    return Largest(_of_all_problems(block, _greatest(block, form, shift=floors))[0, :])
