"""Inputs that break other libraries: each gives the right fit or an error with its cause."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from threadpoolctl import threadpool_info, threadpool_limits

import wlcm_gpu as wg
from tests.support import (
    assert_same_classes,
    assert_same_fit,
    exact_sck_theta,
    means_by_class,
    with_gaps,
)

pytestmark = pytest.mark.one_in(2)


@pytest.fixture(params=["sck-portable", "sck-fused", "rmk-portable", "rmk-fused"])
def fit(request):
    method, kernel = request.param.split("-")
    defaults = {"random_state": 0, "kernel": kernel}
    return lambda responses, k, **options: getattr(wg, method)(responses, k, **defaults | options)


@pytest.mark.parametrize("n_items", [20, 400])
def test_float32_with_a_large_offset(fit, n_items):
    data = wg.simulate("normal", 3000, n_items, 3, 0.3, variance=0.01, random_state=0)
    responses = (data.responses + 10_000).astype(np.float32)
    found = fit(responses, 3)
    assert_same_fit(found, fit(responses.astype(float), 3), atol=2e-3)
    np.testing.assert_array_equal(found.predict(responses), found.labels)


@pytest.mark.parametrize("factor", [1e20, 1e-20, 1e37, 1e-38])
def test_float32_at_the_ends_of_its_range(fit, clear, factor):
    found, plain = fit(clear.responses * np.float32(factor), 3), fit(clear.responses, 3)
    np.testing.assert_array_equal(found.labels, plain.labels)
    np.testing.assert_allclose(found.theta.astype(float) / factor, plain.theta, atol=1e-3)


@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_many_rows_of_float16(method):
    responses = wg.simulate("binomial", 20_000, 60, 3, 4, dtype="float16").responses * 100
    assert_same_fit(method(responses, 3), method(responses.astype(float), 3), atol=0.02)


def test_wide_integers_lose_no_digits(fit, clear):
    assert_same_classes(fit(clear.responses.astype(np.int64) + 2**40, 3).labels, clear.labels)


@pytest.mark.parametrize(
    ("responses", "k", "message"),
    [
        (np.repeat(np.eye(2), 10, axis=0), 3, "fewer distinct rows"),
        (np.ones((10, 3)), 2, "fewer distinct rows"),
        (np.zeros((10, 3)), 2, "All responses are zero"),
        (np.eye(3), 4, "more than the number of subjects"),
        (np.eye(3), 0, "at least 1"),
        (np.eye(3), 2.5, "whole number"),
        (np.eye(3), True, "whole number"),
        (np.empty((0, 3)), 1, "empty"),
        (np.empty((3, 0)), 1, "empty"),
        (np.arange(5.0), 2, "1-D"),
        (np.eye(3) * 1j, 2, "Complex"),
        (np.array([["a", "b"], ["c", "d"]]), 2, "read_responses"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), 2, "columns b"),
        ([[1, 2], [3]], 1, "differ in length"),
        ("survey.csv", 2, "read_responses"),
    ],
)
def test_unusable_input_names_its_cause(fit, responses, k, message):
    with pytest.raises(ValueError, match=message):
        fit(responses, k)


@pytest.mark.parametrize(
    "options",
    [
        {"n_init": 0},
        {"n_init": "many"},
        {"max_iter": 0},
        {"kernel": "fast"},
        {"nan_policy": "drop"},
        {"random_state": -1},
        {"sample_weight": np.ones(5)},
        {"sample_weight": -np.ones(600)},
        {"sample_weight": np.zeros(600)},
        {"sample_weight": np.full(600, np.nan)},
        {"library": "jax"},
        {"device": "nowhere"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(clear, options):
    with pytest.raises(wg.WlcmError, match=next(iter(options))):
        wg.sck(clear.responses, 3, **options)


def test_edge_shapes(fit):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(7, 9))
    assert fit(rows, 1).labels.tolist() == [0] * 7
    assert fit(rows[:1], 1).labels.tolist() == [0]
    each = fit(rows, 7)
    assert each.labels.tolist() == list(range(7))
    np.testing.assert_allclose(each.theta.T, rows, atol=1e-9)
    np.testing.assert_allclose(fit([[1], [1], [1], [5], [5], [9]], 3).theta, [[1, 5, 9]])
    wide = wg.simulate("normal", 30, 20_000, 3, 1, random_state=0)
    assert_same_classes(fit(wide.responses, 3).labels, wide.labels)


def test_constant_items(fit, clear):
    responses = np.hstack([clear.responses, np.zeros((600, 2)), np.full((600, 2), 7)])
    found = fit(responses, 3)
    assert_same_classes(found.labels, clear.labels)
    np.testing.assert_allclose(found.theta[-4:], [[0] * 3] * 2 + [[7] * 3] * 2, atol=0.1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n_items", [10, 500])
def test_noiseless_responses_of_rank_below_k(fit, dtype, n_items):
    rng = np.random.default_rng(0)
    theta = rng.random((n_items, 2)) @ [[1, 0, 1, 3], [0, 1, 1, 0]]
    labels = rng.integers(4, size=400)
    found = fit(theta.T[labels].astype(dtype), 4)
    assert_same_classes(found.labels, labels)
    assert wg.metrics.relative_l2_error(theta, found.theta) < 1e-5


@pytest.mark.parametrize(("n", "n_items", "rare"), [(100_000, 40, 20), (20_000, 500, 10)])
def test_a_tiny_class_at_the_end_of_sorted_rows(fit, n, n_items, rare):
    labels = np.repeat([0, 1, 2], [n // 2, n // 2 - rare, rare])
    data = wg.simulate(
        "normal", n_items=n_items, rho=12, labels=labels, dtype="float32", random_state=0
    )
    assert_same_classes(fit(data.responses, 3).labels, labels)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("shape", [(30_000, 20), (700, 900)])
def test_one_bad_cell_in_the_last_block_is_named(fit, value, shape):
    responses = np.random.default_rng(0).random(shape, np.float32)
    model = fit(responses[:50], 2)
    responses[-2, 7] = value
    for call in (lambda: fit(responses, 2), lambda: model.predict(responses)):
        with pytest.raises(ValueError, match=f"row {shape[0] - 2}, column 7"):
            call()


def test_every_layout_gives_the_same_fit_and_stays_unchanged(fit, clear, tmp_path):
    responses, expected = clear.responses, fit(clear.responses, 3)
    np.save(tmp_path / "r.npy", responses)
    layouts = [
        np.asfortranarray(responses),
        np.repeat(np.repeat(responses, 2, axis=0), 2, axis=1)[::2, ::2],
        responses[::-1, ::-1].copy()[::-1, ::-1],
        responses.astype(">f4"),
        responses.astype(">i2"),
        responses.astype(object),
        np.load(tmp_path / "r.npy", mmap_mode="r"),
        responses.tolist(),
        np.ma.masked_array(responses),
        pd.DataFrame(responses).astype("Int8"),
    ]
    for layout in layouts:
        assert_same_fit(fit(layout, 3), expected)
        np.testing.assert_array_equal(np.asarray(layout, float), responses)


def test_masked_and_nullable_cells_are_missing(clear):
    mask = np.random.default_rng(0).random(clear.responses.shape) < 0.2
    holes = np.where(mask, np.nan, clear.responses)
    expected = wg.sck(holes, 3, nan_policy="omit", random_state=0)
    masked = np.ma.masked_array(np.where(mask, 99, clear.responses).astype(np.int8), mask)
    for table in (masked, pd.DataFrame(holes).astype("Int8")):
        with pytest.raises(ValueError, match="nan_policy='omit'"):
            wg.sck(table, 3)
        assert_same_fit(wg.sck(table, 3, nan_policy="omit", random_state=0), expected)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "bool"])
def test_narrow_integers_do_not_wrap(fit, dtype):
    low, high = (0, 1) if dtype == "bool" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    rng = np.random.default_rng(0)
    profiles, labels = rng.choice([low, high], (3, 300)).astype(dtype), rng.integers(3, size=5000)
    found = fit(profiles[labels], 3)
    np.testing.assert_allclose(found.theta.T[found.labels], profiles[labels], atol=2e-3)


@pytest.mark.full
@pytest.mark.parametrize("kernel", ["portable", "fused"])
def test_counts_beyond_the_integers_of_float32(kernel):
    responses = np.full((2**24 + 4, 1), 127, np.int8)
    responses[-3:] = -128
    found = wg.rmk(responses, 2, random_state=0, kernel=kernel)
    assert found.class_sizes.tolist() == [2**24 + 1, 3]
    np.testing.assert_allclose(found.theta, [[127, -128]], rtol=1e-6)


def test_offsets_beyond_two_to_the_31():
    """Rows that overlap in memory: the last thousand lie wholly among the high values."""
    n, j = 2**19 + 2000, 4096
    line = np.ones(n + j, np.int8)
    line[n - 1000 :] = 9
    responses = np.lib.stride_tricks.sliding_window_view(line, j)[:n]
    found = wg.rmk(responses[::100], 2, random_state=0)
    assert responses.size > 2**31
    labels = found.predict(responses)
    np.testing.assert_array_equal(labels[::100], found.labels)
    assert labels[-1000:].all()


def test_max_iter_of_one(fit):
    responses = wg.simulate("poisson", 800, 30, 4, 0.3, random_state=0).responses
    with pytest.warns(wg.ConvergenceWarning, match="max_iter=1"):
        found = fit(responses, 4, max_iter=1, n_init=1)
    assert not found.info.converged
    theta = means_by_class(responses, found.labels)
    if found.method == "sck":
        theta = exact_sck_theta(responses, found.labels, 4)
    np.testing.assert_allclose(found.theta, theta, atol=1e-3)


@pytest.fixture(scope="module")
def noisy():
    return wg.simulate("poisson", 6000, 300, 4, 0.3, dtype="float32", random_state=0).responses


def test_one_seed_gives_one_answer_on_any_number_of_threads(fit, noisy):
    first = fit(noisy, 4)
    assert_same_fit(fit(noisy, 4), first, atol=0)
    with threadpool_limits(1):
        np.testing.assert_array_equal(fit(noisy, 4).labels, first.labels)


def test_fits_from_several_threads_leave_the_limits_as_they_were(fit, noisy):
    expected = fit(noisy, 4)
    before = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: fit(noisy, 4), range(4)):
            assert_same_fit(found, expected)
    assert [pool["num_threads"] for pool in threadpool_info()] == before


def _labels(responses):
    return wg.sck(responses, 4, random_state=0, kernel="fused").labels


def test_a_fit_in_a_forked_worker(noisy):
    expected = _labels(noisy)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(_labels, [noisy]).get(60), expected)


@pytest.mark.parametrize("far", [1e6, 1e30])
@pytest.mark.parametrize("row", [0, 301])
def test_a_far_subject_of_weight_zero_has_no_effect(fit, clear, far, row):
    responses = np.insert(clear.responses, row, far, axis=0)
    found, expected = (
        fit(responses, 3, sample_weight=np.arange(601) != row),
        fit(clear.responses, 3),
    )
    np.testing.assert_array_equal(np.delete(found.labels, row), expected.labels)
    np.testing.assert_allclose(found.theta, expected.theta, atol=1e-4)


@pytest.mark.parametrize("start", [0, 31_234, 59_984])
def test_tiny_distant_classes_in_adjacent_rows(start):
    rng = np.random.default_rng(start)
    labels = np.insert(rng.integers(2, size=59_984), start, np.repeat([2, 3, 4, 5], 4))
    means = rng.normal(size=(6, 18)) * [[2], [2], [30], [30], [30], [30]]
    responses = means[labels] + rng.normal(size=(60_000, 18))
    for seed in range(3):
        assert_same_classes(wg.rmk(responses, 6, random_state=seed).labels, labels)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n_items", [50, 600])
@pytest.mark.parametrize("cells", [(77, 5), 77], ids=["cell", "row"])
def test_a_huge_value_hides_no_class(fit, dtype, n_items, cells):
    data = wg.simulate("poisson", 500, n_items, 3, 9, dtype=dtype, random_state=0)
    data.responses[cells], data.labels[77] = -1e12, 3
    found = fit(data.responses, 4)
    assert_same_classes(found.labels, data.labels)
    expected = means_by_class(data.responses, found.labels)
    if found.method == "sck":
        expected = exact_sck_theta(data.responses, found.labels, 4)
    np.testing.assert_allclose(found.theta[:, :3], expected[:, :3], atol=5e-3)


@pytest.mark.filterwarnings("ignore:Where no member")
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_a_huge_value_among_gaps(method, clear):
    responses = with_gaps(clear.responses, 0.05)
    responses[77, 5] = 1e9
    labels = method(responses, 4, nan_policy="omit", random_state=0).labels
    answered = responses[:, 5] < 1e9  # nothing sets the others apart from that subject
    assert_same_classes(labels[answered], clear.labels[answered])


def test_a_value_beyond_any_precision_is_pointed_out(clear):
    responses = clear.responses.copy()
    responses[77] = 9.97e36  # netCDF's code for no value
    with pytest.warns(wg.DataWarning, match="stands for no answer"):
        wg.sck(responses, 4, random_state=0)


def test_empty_items_of_a_sparse_matrix_change_nothing():
    narrow = scipy.sparse.csr_array(
        wg.simulate("poisson", 400, 300, 3, 0.5, random_state=0).responses
    )
    wide = scipy.sparse.csr_array((narrow.data, narrow.indices * 100, narrow.indptr), (400, 30_000))
    one, other = (wg.sck(matrix, 3, random_state=0) for matrix in (narrow, wide))
    np.testing.assert_array_equal(other.predict(wide), one.labels)
    np.testing.assert_allclose(other.theta[::100], one.theta)
    assert np.count_nonzero(other.theta) == np.count_nonzero(other.theta[::100])
