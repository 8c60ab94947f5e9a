"""Calls of every CUDA twin, at ragged sizes, each beside the portable kernel in float64."""

from typing import NamedTuple

import numpy as np

from wlcm_gpu._core.block import Block, Frame
from wlcm_gpu._core.checks import compute_dtype
from wlcm_gpu._core.place import HOST, to_host
from wlcm_gpu._kernels import burst, cells, classes, gaps, markov, mixture, products, sampling
from wlcm_gpu._kernels.cuda.shapes import C_TYPES, kernel_of, plan
from wlcm_gpu._kernels.cuda.sweeps import layout_of
from wlcm_gpu._kernels.cuda.twins import FUSED
from wlcm_gpu._kernels.features import Indicator, LogFactorial, NonZero, Square, Value

LEVELS = tuple(map(Indicator, (1, 2, 4)))


class Case(NamedTuple):
    operation: object
    dtype: str = "int8"
    n: int = 645  # two parts, of three tiles each, and the last has five rows
    j: int = 13
    k: int = 3
    starts: int = 2
    problems: int = 1
    real: str | None = None
    gaps: bool = False
    filled: bool = False
    framed: bool = False  # with a scale and a shift
    weighted: bool = False
    shared: bool = False  # whether the problems differ only in their weights
    layout: str = "rows"
    keep: object = None
    rank: int = 0
    features: tuple = (Value(),)
    given: str = "int32"  # the dtype of labels or probabilities, or "" for neither

    def __str__(self):
        own = [f"{n}={v}" for n, v in self._asdict().items() if v != self._field_defaults.get(n, v)]
        return f"{self.operation.__name__}({', '.join(own)})"


_ALL = {"framed": True, "weighted": True, "problems": 2}
_GAPS = {"dtype": "float32", "gaps": True}
_WIDE = {"j": 131, "n": 261}  # two chunks, of which the second is narrower

CASES = [
    *(Case(classes.assign, dtype, keep="labels") for dtype in C_TYPES),
    *(Case(classes.assign, n=n, keep="distances") for n in (1, 127, 128, 129, 1537)),
    *(Case(classes.assign, layout=layout) for layout in ("columns", "strided")),
    Case(classes.assign, j=1, k=1),
    Case(classes.assign, j=128, n=130),
    Case(classes.assign, **_ALL, shared=True),
    Case(classes.assign, **_ALL, **_GAPS, keep="labels"),
    Case(classes.assign, "bfloat16", gaps=True, keep="distances"),
    Case(classes.assign, **_ALL, **_GAPS, rank=2, keep="labels"),
    Case(classes.assign, **_ALL, **_GAPS, **_WIDE, rank=7, k=7, starts=1, keep="distances"),
    Case(classes.assign, **_ALL, **_WIDE, k=37, layout="columns"),
    Case(classes.assign, k=37, keep="labels", starts=1),
    Case(classes.distances_to_all, **_ALL, **_GAPS),
    Case(classes.distances_to_all, rank=2),
    Case(sampling.farthest, weighted=True),
    Case(burst.burst, **_ALL),
    Case(burst.burst, **_WIDE),
    Case(products.project, "float16", **_ALL),
    Case(products.project, **_WIDE, k=35),
    Case(products.embed, **_GAPS, framed=True),
    Case(products.gram, **_ALL),
    Case(products.gram, j=51, layout="columns"),
    Case(products.gram, **_ALL, **_GAPS, filled=True),
    Case(products.gram_product, keep=True, **_ALL),
    Case(products.gram_product, keep=False, **_ALL, **_GAPS, **_WIDE, filled=True),
    Case(sampling.norms, **_GAPS, framed=True),
    Case(gaps.answered_weights, **_GAPS, weighted=True),
    Case(classes.item_sums, **_ALL, **_GAPS),
    Case(classes.item_sums, **_ALL, **_GAPS, filled=True),
    Case(products.project, **_GAPS, filled=True),
    Case(classes.class_sums, starts=1, given="int64", **_ALL, shared=True),
    Case(classes.class_sums, starts=1, given="float32", **_GAPS),
    Case(mixture.sums_by_class, features=LEVELS, given="", **_GAPS),
    Case(mixture.sums_by_class, features=LEVELS, real="float64", **_WIDE),
    Case(mixture.sums_by_class, given="float32", **_GAPS, weighted=True),
    Case(mixture.cell_sums, features=(Square(),), weighted=True),
    Case(mixture.cell_sums, features=(NonZero(),), **_GAPS),
    Case(mixture.cell_sums, "uint16", features=(LogFactorial(),), real="float64"),
    Case(mixture.cell_sums, features=(LogFactorial(),), **_GAPS),
    Case(mixture.expect, features=LEVELS, keep="labels"),
    Case(mixture.expect, features=LEVELS, keep="probabilities", real="float64", **_GAPS),
    Case(mixture.expect, features=(Value(), Square()), **_ALL, shared=True),
    Case(mixture.expect, features=LEVELS, keep="labels", **_GAPS, **_WIDE, weighted=True),
    Case(markov.scores, features=LEVELS, **_GAPS),
    Case(mixture.own_class_score, features=LEVELS, starts=1, **_GAPS),
    Case(mixture.own_class_score, starts=1, k=35),
    Case(cells.extremes, **_ALL, **_GAPS),
    Case(cells.extremes, "int64", **_WIDE),
    Case(cells.minus_least_above, **_GAPS, weighted=True),
    Case(cells.any_gap, **_GAPS),
    Case(cells.any_gap, "float32"),
    Case(cells.peak, **_ALL, **_GAPS),
]


def _responses(case, rng):
    shape = 1 if case.shared else case.problems, case.n, case.j
    low, high = (0, 2) if case.dtype == "bool" else (0, 8) if case.dtype[0] == "u" else (-3, 6)
    values = rng.integers(low, high, shape).astype(float)
    values[:, 1::40, 0] += {"uint8": 2**7, "uint16": 2**15}.get(case.dtype, 0)  # with the top bit
    if "float" in case.dtype:
        values += rng.integers(0, 2, shape) * (rng.random(shape) < 0.2) / 4
    if case.gaps:
        values[rng.random(shape) < 0.2] = np.nan
        values[:, 7::50] = np.nan  # rows without any answer
    return values


def _arguments(case, rng, mean):
    """Sixteenths keep the scores exact, so that rounding decides no label."""
    b, s, k, j, operation = case.problems, case.starts, case.k, case.j, case.operation

    def small(*shape):
        return rng.integers(-32, 33, shape) / 16

    def labels():
        if "int" in case.given:
            return rng.integers(-1, k, (b, case.n, s)).astype(case.given)
        return rng.random((b, case.n, s * k)) if case.given else None

    centers, natural = mean + small(b, s, k, j), small(b, s, k, len(case.features), j) / 8
    scoring = [case.features, natural, small(b, s, k, j) / 8]
    projection = rng.integers(-2, 3, (b, case.rank, j)) / 2 if case.rank else None
    return {
        classes.assign: [centers, case.keep, projection, None],
        classes.distances_to_all: [centers[:, 0], projection, np.full((b, 1, 1), 4.0)],
        sampling.farthest: [centers],
        burst.burst: [centers + rng.normal(size=centers.shape) / 16, (0.0, 0.6)],  # without ties
        products.project: [small(b, k, j)],
        products.embed: [small(b, k, j), small(b, 1, k)],
        products.gram_product: [small(b, k, j), case.keep],
        gaps.answered_weights: [1],
        classes.class_sums: [labels(), k],
        mixture.sums_by_class: [case.features, labels(), k if case.given else 1],
        mixture.cell_sums: [case.features[0], rng.integers(0, 2, (1, 1, j)).astype(float)],
        mixture.expect: [*scoring, small(b, s, k), case.keep],
        markov.scores: scoring,
        mixture.own_class_score: [*scoring, labels()],
        cells.minus_least_above: [3 * small(1, 1, j)],
    }.get(operation, [])


def _stored(place, case, values):
    """In the case's dtype and layout."""
    if case.dtype == "bfloat16":
        return place.put(values, "float32").to(place.dtype("bfloat16"))
    if case.layout == "columns":
        return place.put(values.mT, case.dtype).mT
    if case.layout == "strided":
        return place.put(values.repeat(3, axis=1).repeat(2, axis=2), case.dtype)[:, 1::3, ::2]
    return place.put(values, case.dtype)


def call_at(place, case, real):
    """The block and the arguments."""
    rng, b = np.random.default_rng(0), case.problems

    def put(value):
        if not isinstance(value, np.ndarray):
            return value
        return place.put(value, real if value.dtype.kind == "f" else None)

    values = _responses(case, rng)
    units = (np.full((b, 1, 1), 0.5), rng.integers(-8, 8, (b, 1, case.j)) / 8)
    frame = Frame(real, *(map(put, units) if case.framed else (None, None)), case.gaps)
    weights = put(rng.integers(0, 4, (b, case.n)) / 2) if case.weighted else None
    stored = values if place is HOST else _stored(place, case, values)
    block = Block(stored, weights, 0, frame, place)
    if case.filled:
        filling = rng.integers(-1, 4, (b, case.n, 1), np.int32), rng.normal(size=(b, 4, case.j))
        block = gaps.filled(block, *map(put, filling))
    mean = np.nanmedian(values).round() * (not case.framed)
    return block, [*map(put, _arguments(case, rng, mean))]


def kernels_of(case):
    """The sweeps that a case launches."""
    block, args = call_at(HOST, case, case.real or compute_dtype(case.dtype))
    layout = layout_of(block)._replace(stored=case.dtype)
    return map(kernel_of, plan(FUSED[case.operation].form(*args), layout))


def _fields(result):
    return result._asdict() if isinstance(result, tuple) else vars(result)


def assert_right(place, case):
    twin, real = FUSED[case.operation], case.real or compute_dtype(case.dtype)
    with place.active():
        block, args = call_at(place, case, real)
        found = twin.run(block, twin.form(*args), *args)
    with HOST.active():
        exact, exact_args = call_at(HOST, case, "float64")
        expected = case.operation(exact, *exact_args)
    assert type(found) is type(expected)
    for name, truth in _fields(expected).items():
        value = _fields(found)[name]
        if name == "norms" or truth is None:  # only the portable kernel gains by keeping norms
            assert value is None
            continue
        assert tuple(value.shape) == np.shape(truth), name
        limit = 100 * block.frame.eps * np.abs(truth[np.isfinite(truth)]).max(initial=0)
        np.testing.assert_allclose(to_host(value), truth, rtol=0, atol=limit, err_msg=name)
