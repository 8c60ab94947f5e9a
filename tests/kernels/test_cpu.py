"""Each Numba twin against its portable kernel."""

import itertools
import os

import numpy as np
import pytest
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

import wlcm_gpu as wg
from tests.kernels.twins import CALLS, assert_agree, assert_twins, random_block
from tests.support import python, stored_answers
from wlcm_gpu._core import threads
from wlcm_gpu._core.block import Frame
from wlcm_gpu._core.place import as_csr
from wlcm_gpu._kernels import cells, classes, cpu, gaps, markov, mixture, products, sampling
from wlcm_gpu._kernels.arithmetic import weigh
from wlcm_gpu._kernels.cpu.gapped_twins import Swept
from wlcm_gpu._kernels.features import Indicator, Square, Value
from wlcm_gpu._kernels.operand import widen

SHAPES = [
    (1, 1, 1),
    (1, 3, 5),
    (2, 1001, 3),
    (1, 600, 16),
    (1, 700, 50),
    (3, 65, 129),
    (1, 2500, 530),
]
LEVELS = tuple(map(Indicator, (1, 5, 2, 3)))


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "dtype", ["bool", "int8", "uint8", "int16", "float16", "float32", "int64", "float64"]
)
def test_dense_twins(call, dtype):
    for shape in SHAPES:
        for plain in (True, False):
            assert_twins(cpu.TWINS, call, random_block(shape, dtype, plain))


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("n_items", [7, 70])
def test_strided_rows(call, n_items):
    block = random_block((2, 90, n_items), "float32", plain=False)
    for values in (np.asfortranarray(block.values), np.repeat(block.values, 2, 2)[..., ::2]):
        assert_twins(cpu.TWINS, call, block._replace(values=values))


@pytest.mark.parametrize("call", [call for call in CALLS if call[0] is not products.gram])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("plain", [True, False])
def test_sparse_twins(call, dtype, plain):
    block = random_block((1, 900, 200), dtype, plain)
    dense = block.values[0] * (
        np.random.default_rng(0).random((900, 200)) < np.arange(900)[:, None] / 2000
    )
    csr = as_csr(scipy.sparse.csr_array(dense))
    assert_twins(
        cpu.TWINS, call, block._replace(values=csr, frame=block.frame._replace(shift=None))
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("n_vectors", [1, 5, 19])
def test_swept_entries_are_the_dense_rows_with_gaps(dtype, plain, n_vectors):
    rng, block = np.random.default_rng(0), random_block((1, 900, 200), dtype, plain)
    dense = np.where(rng.random((900, 200)) < np.arange(900)[:, None] / 900, block.values, np.nan)
    stored = stored_answers(dense[0])
    dense[dense == 7] = stored.data[stored.data == 7] = np.nan
    block = block._replace(frame=block.frame._replace(gaps=True))
    swept, exact = Swept.of(block, as_csr(stored)), widen(block._replace(values=dense))
    vectors, factors, members, profiles = (
        rng.normal(size=(1, *shape)).astype(dtype)
        for shape in ((n_vectors, 200), (n_vectors, 900), (2, 900), (2, 200))
    )
    left = exact.where_answered(exact.values - members.mT @ profiles)
    pairs = [(swept, exact.values), (swept.observed, exact.observed.values)]
    pairs += [(swept.apply(f), f(exact.values)) for f in (Square(), Indicator(3), np.abs)]
    for x, plane in [*pairs, (swept.less(members, profiles), left)]:
        limit = 200 * block.frame.eps * np.abs(plane).max() * 30
        np.testing.assert_allclose(x.as_dense().values, plane, atol=limit / 30)
        np.testing.assert_allclose(x.times(vectors), vectors @ plane.mT, atol=limit)
        np.testing.assert_allclose(x.summed(factors), factors @ plane, atol=limit)


def with_holes(block):
    """A tenth of the cells, and all of one row, are gaps."""
    values = np.where(
        np.random.default_rng(2).random(block.values.shape) < 0.1, np.nan, block.values
    )
    values[:, 1] = np.nan
    return block._replace(
        values=values.astype(block.values.dtype), frame=block.frame._replace(gaps=True)
    )


@pytest.mark.parametrize("call", [call for call in CALLS if call[0] is classes.assign])
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_the_assigning_twin_with_gaps(call, dtype):
    for shape, plain in itertools.product(SHAPES[1:], (True, False)):
        assert_twins(cpu.TWINS, call, with_holes(random_block(shape, dtype, plain)))


def test_every_float16_is_loaded_exactly():
    values = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(1, -1, 1)
    block = random_block((1, 1, 1), "float16", plain=True)._replace(values=values)
    found = cpu.dense_twins.project(block, np.ones((1, 1, 1), np.float32))
    np.testing.assert_array_equal(found.rows, values.astype(np.float32))


@pytest.mark.skipif(not cpu.emitter.MULTIPLIES_INTEGERS, reason="needs AVX2")
@pytest.mark.parametrize("dtype", ["int8", "uint8"])
@pytest.mark.parametrize("shape", [*SHAPES[1:], (1, 70_001, 20)])
def test_the_gram_matrix_of_bytes_is_exact(dtype, shape):
    limits = np.iinfo(dtype)
    values = np.random.default_rng(0).integers(limits.min, limits.max, shape, dtype, endpoint=True)
    values[..., 0] = limits.min or limits.max  # the sum that would overflow first
    block = random_block((1, 1, 1), dtype, plain=True)
    for stored in (values, values[:, ::-1], np.asfortranarray(values)):
        found = cpu.dense_twins.gram(block._replace(values=stored))
        np.testing.assert_array_equal(found.total, values.mT @ values.astype(np.float64))


@pytest.mark.skipif(not cpu.emitter.MULTIPLIES_INTEGERS, reason="needs AVX2")
@pytest.mark.parametrize("shape", [(1, 4, 9), (2, 7, 3), *SHAPES[2:], (1, 70_003, 20)])
@pytest.mark.parametrize("dtype", ["int8", "uint16", "int32", "int64", "float32", "float64"])
def test_the_gram_matrix_of_ratings_is_exact(shape, dtype):
    values = np.random.default_rng(0).integers(16, size=shape).astype(dtype)
    values[..., 0] = 15  # the sum that would overflow first
    block = random_block((1, 1, 1), dtype, plain=True)
    for stored in (values, values[:, ::-1], np.asfortranarray(values)):
        found = cpu.dense_twins.gram(block._replace(values=stored))
        np.testing.assert_array_equal(found.total, values.mT @ values.astype(np.float64))


@pytest.mark.parametrize(
    ("dtype", "strays"),
    [
        ("int8", [16, -1, -128]),
        ("int16", [16, -1, 256, 257]),
        ("int64", [-1, 2**32, 2**32 + 1]),
        ("float32", [0.5, 15.5, -1, 256, 2.0**32, np.inf, np.nan]),
        ("float64", [1 + 2**-20, -3, 257, 2.0**32, -np.inf, np.nan]),
    ],
)
def test_one_value_that_is_no_rating_still_counts_in_the_gram_matrix(dtype, strays):
    for stray, row in itertools.product(strays, [1, 2, 3, 8002]):
        values = np.random.default_rng(0).integers(3, size=(1, 8003, 21)).astype(dtype)
        values[0, row, -1] = stray
        block = random_block((1, 1, 1), dtype, plain=True)._replace(values=values)
        with np.errstate(invalid="ignore"):
            found, wide = cpu.dense_twins.gram(block).total, values.astype(np.float64)
            np.testing.assert_allclose(found, wide.mT @ wide, rtol=8 * block.frame.eps)


@pytest.mark.parametrize(("dtype", "exponent"), [("float32", 124), ("float64", 1020)])
@pytest.mark.parametrize("sign", [1, -1])
def test_sparse_entries_at_the_ends_of_the_float_range(dtype, exponent, sign):
    rng = np.random.default_rng(0)
    counts, vectors = rng.poisson(0.5, (300, 200)).clip(0, 3), rng.random((1, 3, 200), dtype)
    csr = as_csr(scipy.sparse.csr_array(np.ldexp(counts.astype(dtype), sign * exponent)))
    frame = Frame(dtype, np.full((1, 1, 1), 2.0 ** (-sign * exponent), dtype))
    block = random_block((1, 1, 1), dtype, plain=True)._replace(values=csr, frame=frame)
    found = cpu.sparse_twins.gram_product(block, vectors, True)
    np.testing.assert_allclose(found.products, counts @ vectors.mT, rtol=1e-5)
    np.testing.assert_allclose(found.images, vectors @ counts.T @ counts, rtol=1e-5)


@pytest.mark.parametrize("keep", [None, "labels", "probabilities"])
@pytest.mark.parametrize(("starts", "k"), [(1, 1), (1, 3), (1, 8), (1, 11), (4, 3)])
@pytest.mark.parametrize("spread", [0.001, 10])  # from even odds to ones that underflow
@pytest.mark.parametrize(
    "features", [(Value(),), (Indicator(7), Value(), Square()), LEVELS], ids=len
)
def test_the_twins_of_the_e_step(keep, starts, k, spread, features):
    rng, unit = np.random.default_rng(0), 2 ** np.round(np.log2(spread / 64))
    for shape, plain in itertools.product([(1, 3, 2), (3, 333, 50), (1, 900, 301)], (True, False)):
        block, (problems, _, j) = random_block(shape, "float64", plain), shape
        if not plain:  # with few binary digits in every operand, both sides get the same scores
            block = block._replace(frame=block.frame._replace(shift=block.frame.shift.round()))
        lead = problems, starts, k
        natural = rng.integers(-64, 64, (*lead, len(features), j)) * unit
        offsets, log_shares = rng.integers(0, 4, (*lead, j)) / 64, rng.integers(-99, 0, lead) / 32
        csr = as_csr(scipy.sparse.csr_array(block.values[0] * (rng.random(shape[1:]) < 0.3)))
        frame = Frame("float64", None if plain else block.frame.scale[:1])
        for rows in (block, with_holes(block), block._replace(values=csr, frame=frame)):
            assert_agree(
                cpu.TWINS, mixture.expect, rows, features, natural, offsets, log_shares, keep
            )


@pytest.mark.parametrize("dtype", ["int8", "float16", "float32", "int64", "float64"])
@pytest.mark.parametrize(("starts", "k"), [(1, 2), (1, 4), (1, 8), (3, 7)])
def test_levels_are_looked_up_as_their_planes_would_be_multiplied(dtype, starts, k):
    rng = np.random.default_rng(0)
    for problems, n, j in [(1, 3, 8), (2, 333, 9), (1, 5000, 41)]:
        values = rng.integers(7, size=(problems, n, j)).astype(dtype)
        block = random_block((1, 1, 1), "float64", plain=True)._replace(values=values)
        lead = problems, starts, k
        natural, offsets = rng.normal(size=(*lead, len(LEVELS), j)), rng.random((*lead, j))
        args = LEVELS, natural, offsets, rng.normal(size=lead), "probabilities"
        assert cpu.levels.has_levels(*args)
        by_columns = block._replace(values=np.asfortranarray(values))
        weighted = block._replace(weights=rng.integers(3, size=(problems, n)) / 2)
        gapped = with_holes(block) if "float" in dtype else block
        for rows in (block, by_columns, weighted, gapped):
            assert_agree(cpu.TWINS, mixture.expect, rows, *args)
            assert_agree(cpu.TWINS, mixture.sums_by_class, rows, LEVELS, None, 1)


@pytest.mark.parametrize("dtype", ["int8", "float32", "float64"])
@pytest.mark.parametrize(("starts", "k"), [(1, 1), (1, 5), (4, 3)])
@pytest.mark.parametrize("features", [(Value(),), (Value(), Square()), LEVELS], ids=len)
def test_the_two_halves_of_the_e_step(dtype, starts, k, features):
    rng = np.random.default_rng(0)
    for (n, j), plain in itertools.product([(3, 2), (333, 50), (2100, 131)], (True, False)):
        block = random_block((1, n, j), dtype, plain)
        shapes = (1, starts, k, len(features), j), (1, starts, k, j), (1, n, starts * k)
        natural, offsets, shares = (rng.normal(size=s).astype(block.frame.dtype) for s in shapes)
        for rows in (block, with_holes(block) if "float" in dtype else block):
            assert_agree(cpu.TWINS, markov.scores, rows, features, natural, offsets)
            assert_agree(cpu.TWINS, mixture.sums_by_class, rows, features, shares, k)


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("earlier", [True, False])
def test_the_seeding_twin_draws_the_same_rows(plain, earlier):
    block, rng = random_block((2, 777, 5), "float64", plain), np.random.default_rng(0)

    def distances(centers):
        offsets = widen(block).values[:, None] - centers[:, :, None]
        return weigh(block, (offsets**2).sum(axis=3).reshape(2, 3, -1, 777))

    mass = distances(rng.normal(size=(2, 3, 5)))[:, :, 0] if earlier else None
    args = block, distances, mass, int(earlier), rng.random((2, 3, 6, 4))
    np.testing.assert_array_equal(cpu.dense_twins.greedy_seeds(*args), sampling.greedy_seeds(*args))


def test_cpu_tensors_take_the_fused_path():
    data = wg.simulate("binomial", 30_000, 50, 3, 4, dtype="int8", library="torch", random_state=0)
    fit = wg.sck(data.responses, 3, random_state=0)
    assert fit.info.kernel == "fused"
    assert isinstance(fit.labels, torch.Tensor)
    assert wg.metrics.hamming_error(data.labels, fit.labels) == 0


def test_the_callers_thread_limit_is_kept(monkeypatch):
    monkeypatch.setattr(threads, "_pool", lambda _: pytest.fail("a second thread was used"))
    data = wg.simulate("binomial", 100_000, 50, 3, 4, dtype="int8", random_state=0)
    with threadpool_limits(1):
        assert wg.metrics.hamming_error(data.labels, wg.sck(data.responses, 3).labels) == 0


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_helpers_leave_one_core_to_the_caller_and_keep_to_its_limit():
    allowed, pool = os.sched_getaffinity(0), threads.Helpers(1, "test")

    def cores_of_helper():
        pool.keep_off_this_core()
        return pool.submit(os.sched_getaffinity, 0).result()

    try:
        cores_of_helper()  # starts the thread
        assert cores_of_helper() <= allowed
        assert len(cores_of_helper()) == max(1, len(allowed) - 1)
        assert os.sched_getaffinity(0) == allowed
        os.sched_setaffinity(0, {min(allowed)})
        assert cores_of_helper() == {min(allowed)}
    finally:
        os.sched_setaffinity(0, allowed)
        pool.close()


@pytest.mark.full
def test_with_the_narrowest_vectors():
    code = """
from tests.kernels.twins import CALLS, assert_twins, random_block
from wlcm_gpu._kernels import cpu
assert cpu.emitter.VECTOR_BYTES == 16
for call in CALLS:
    assert_twins(cpu.TWINS, call, random_block((2, 300, 37), "int8", False))
print("agreed")
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert python("-c", code, env=generic).stdout.strip() == "agreed"


@pytest.mark.parametrize("shape", SHAPES[1:])
@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("holes", [True, False])
def test_sums_and_extremes(shape, plain, holes):
    block = random_block(shape, "float64", plain)
    block = with_holes(block) if holes else block
    labels = np.random.default_rng(0).integers(-1, 3, (*shape[:2], 2))
    assert_agree(cpu.TWINS, cells.extremes, block._replace(values=block.values / 4))
    assert_agree(cpu.TWINS, cells.any_gap, block)
    assert_agree(cpu.TWINS, mixture.sums_by_class, block, (Square(), Indicator(3)), labels, 3)
    assert_agree(cpu.TWINS, mixture.sums_by_class, block, (Value(),), None, 1)


@pytest.mark.parametrize("shape", SHAPES[1:])
@pytest.mark.parametrize("plain", [True, False])
def test_gaps_filled_in_the_tile_and_distances_through_a_projection(shape, plain):
    block, rng = with_holes(random_block(shape, "float64", plain)), np.random.default_rng(0)
    problems, n, j = shape
    centers, projection = rng.normal(size=(problems, 2, 3, j)), rng.normal(size=(problems, 4, j))
    assert_agree(cpu.TWINS, classes.assign, block, centers, "labels", projection, None)
    filled = gaps.filled(block, rng.integers(3, size=(problems, n, 1)), centers[:, 0])
    assert_agree(cpu.TWINS, products.gram, filled)
    assert_agree(cpu.TWINS, products.gram_product, filled, projection, True)
