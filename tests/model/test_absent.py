"""Sparse rows whose absent entries are gaps. The tests of invariance compare them with NaN."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import wlcm_gpu as wg
from benchmarks.ratings import planted
from tests.support import Store, assert_same_fit, stored_answers, with_gaps

GAPPED = with_gaps(wg.simulate("poisson", 400, 30, 3, 4, random_state=0).responses, 0.4)
STORED = stored_answers(GAPPED)
MISSING = {"absent": "missing", "random_state": 0}
OMIT = {"nan_policy": "omit", "random_state": 0}


def in_torch(matrix):
    entries = matrix.tocoo()
    cells = np.stack([entries.row, entries.col])
    return torch.sparse_coo_tensor(cells, entries.data, matrix.shape, check_invariants=True)


@pytest.mark.parametrize("kernel", ["portable", "fused"])
@pytest.mark.parametrize(
    "store",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.coo_array,
        lambda matrix: matrix.astype("int8"),
        in_torch,
    ],
)
def test_a_stored_zero_is_an_answer(store, kernel):
    assert (STORED.data == 0).any()
    assert_same_fit(wg.rmk(store(STORED), 3, kernel=kernel, **MISSING), wg.rmk(GAPPED, 3, **OMIT))


@pytest.mark.parametrize("kernel", ["portable", "fused"])
def test_a_stored_nan_is_a_gap_too(kernel):
    every_other = np.arange(GAPPED.size).reshape(GAPPED.shape) % 2 == 0
    padded = stored_answers(np.where(np.isnan(GAPPED) & every_other, -1, GAPPED))
    padded.data[padded.data < 0] = np.nan
    assert_same_fit(wg.lca(padded, 3, kernel=kernel, **MISSING), wg.lca(GAPPED, 3, **OMIT))
    with pytest.raises(wg.InputError, match="absent='missing'"):
        wg.sck(padded, 3, absent="zero", **OMIT)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_a_table_with_sparse_and_dense_columns(fill):
    values = GAPPED + 1
    table = pd.DataFrame(np.nan_to_num(values, nan=fill)).astype(pd.SparseDtype(float, fill))
    table[0], table[1] = values[:, 0], pd.array(values[:, 1], "Int64")
    assert_same_fit(wg.rmk(table, 3, **MISSING), wg.rmk(values, 3, **OMIT))


@pytest.mark.filterwarnings("ignore:theta runs from:wlcm_gpu.DataWarning")
@pytest.mark.parametrize("method", [wg.sck, wg.lca, wg.gom])
def test_a_fit_remembers_it(method, tmp_path):
    method(STORED, 3, **MISSING).save(tmp_path / "fit.npz")
    fit = wg.load(tmp_path / "fit.npz")
    assert fit.absent == "missing"
    np.testing.assert_allclose(fit.predict(STORED), fit.predict(GAPPED), atol=1e-6)
    as_zeros = fit.predict(STORED, absent="zero")
    np.testing.assert_allclose(as_zeros, fit.predict(np.nan_to_num(GAPPED)), atol=1e-6)


def test_sparse_rows_where_gaps_are_expected_must_say_what_is_absent():
    with pytest.warns(wg.DataWarning, match="absent='missing'"):
        unsaid = wg.rmk(STORED, 3, **OMIT)
    assert_same_fit(unsaid, wg.rmk(STORED, 3, absent="zero", **OMIT))
    fit = wg.rmk(GAPPED, 3, **OMIT)
    with pytest.warns(wg.DataWarning, match="absent='missing'"):
        fit.predict(STORED)
    np.testing.assert_array_equal(fit.predict(STORED, absent="missing"), fit.labels)


@pytest.mark.parametrize("estimator", [wg.SCK, wg.RMK, wg.LCA])
def test_the_estimators_take_it(estimator):
    found, expected = estimator(3, **MISSING).fit(STORED), estimator(3, **OMIT).fit(GAPPED)
    np.testing.assert_array_equal(found.predict(STORED), expected.labels_)
    np.testing.assert_allclose(found.transform(STORED), expected.transform(GAPPED), atol=1e-4)
    assert found.score(STORED) == pytest.approx(expected.score(GAPPED))


@pytest.mark.parametrize("method", [wg.sck, wg.lca])
def test_the_bootstrap_takes_it_from_the_fit(method):
    found = wg.bootstrap(STORED, method(STORED, 3, **MISSING), 8, random_state=0)
    expected = wg.bootstrap(GAPPED, method(GAPPED, 3, **OMIT), 8, random_state=0)
    np.testing.assert_allclose(found.theta_error, expected.theta_error, atol=0.01)


def test_the_building_blocks():
    found, expected = wg.kmeans(STORED, 3, **MISSING), wg.kmeans(GAPPED, 3, **OMIT)
    np.testing.assert_allclose(found.centers, expected.centers)
    means = wg.class_means(STORED, found.labels, 3, absent="missing")
    np.testing.assert_allclose(means[:, 0], np.nanmean(GAPPED[found.labels == 0], axis=0))
    with pytest.raises(wg.InputError, match="neither weights nor gaps"):
        wg.top_svd(STORED, 3, absent="missing")


def test_entries_that_are_no_answers_are_refused():
    twice = scipy.sparse.coo_array(([4.0, 5, 1, 2], ([0, 0, 1, 2], [1, 1, 0, 1])))
    in_rows = scipy.sparse.csr_matrix(([4.0, 5, 1, 2], [1, 1, 0, 1], [0, 2, 3, 4]))
    for matrix, message in [
        (twice, "1 entries .* repeat"),
        (in_torch(twice), "1 entries .* repeat"),
        (STORED.tobsr((2, 2)), "BSR"),
        (Store(in_rows), "1 entries .* repeat"),
        (da.from_array(in_rows, (2, 2)), "1 entries .* repeat"),
    ]:
        with pytest.raises(wg.InputError, match=message):
            wg.rmk(matrix, 2, **MISSING)
    with pytest.raises(wg.InputError, match="absent"):
        wg.rmk(STORED, 2, absent="nan")


def test_a_bad_entry_is_named():
    bad = GAPPED.copy()
    bad[17, 4] = np.inf
    with pytest.raises(wg.InputError, match="row 17, column 4"):
        wg.sck(stored_answers(bad), 3, **MISSING)


@pytest.mark.one_in(4)
@pytest.mark.filterwarnings("ignore::wlcm_gpu.DataWarning", "ignore::wlcm_gpu.ConvergenceWarning")
@pytest.mark.parametrize("kernel", ["portable", "fused"])
@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca, wg.gom])
def test_memory_follows_the_entries(method, kernel):
    """Dense, these rows would take 1.6 GB in float32."""
    responses = planted(50_000, 8000, 150_000, taste=2)[0]
    method(STORED.astype("float32"), 2, kernel=kernel, **MISSING)  # the compiler has memory too
    tracemalloc.start()
    try:
        fit = method(responses, 2, kernel=kernel, **MISSING)
        fit.predict(responses, kernel=kernel)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
