import numpy as np
import pytest
import scipy.sparse

import wlcm_gpu as wg
from benchmarks.accuracy import clear_set
from tests.support import with_gaps


def test_the_papers_curve_is_the_norm_of_the_residual():
    responses = wg.simulate("poisson", 300, 200, 3, 3, random_state=0).responses
    choice = wg.select_k(responses, "paper", 5, random_state=0)
    assert choice.table["k"].tolist() == [1, 2, 3, 4, 5]
    assert choice.k == choice.table["residual_norm"].idxmin() + 1
    for k in (1, 3):
        fit = wg.sck(responses, k, random_state=0)
        exact = np.linalg.norm(responses - fit.theta.T[fit.labels], 2)
        assert choice.table["residual_norm"][k - 1] == pytest.approx(exact, rel=2e-3)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("index", range(14))
def test_the_edge_test_finds_k(index):
    data = clear_set(index)
    choice = wg.select_k(data.responses, max_k=7, random_state=0)
    assert (choice.k, choice.method) == (data.theta.shape[1], "edge")


def test_the_same_evidence_on_every_library(xp, clear):
    found, expected = (
        wg.select_k(r, max_k=3, random_state=0) for r in (xp.put(clear.responses), clear.responses)
    )
    np.testing.assert_allclose(found.table.astype(float), expected.table.astype(float), rtol=1e-3)


def test_sparse_rows_gaps_and_weights(clear):
    options = {"max_k": 4, "random_state": 0}
    dense = wg.select_k(clear.responses, **options).table.astype(float)
    sparse = wg.select_k(scipy.sparse.csr_array(clear.responses), **options).table.astype(float)
    np.testing.assert_allclose(sparse[:3], dense[:3], rtol=1e-3)
    assert wg.select_k(with_gaps(clear.responses, 0.3), nan_policy="omit", **options).k == 3
    assert wg.select_k(clear.responses, sample_weight=np.arange(600) % 4, **options).k == 3


def test_correlated_items_are_judged_by_their_gains(clear):
    rng = np.random.default_rng(0)
    responses = clear.responses + rng.normal(size=(600, 1)) * rng.normal(0, 0.5, 60)
    with pytest.warns(wg.DataWarning, match="accepts no k"):
        assert wg.select_k(responses, "edge", 4, random_state=0).k is None
    with pytest.warns(wg.DataWarning, match="max_k=3"):
        assert wg.select_k(responses, "auto", 3, random_state=0).method == "gain"
    assert wg.select_k(responses, max_k=6, random_state=0).k == 3


@pytest.mark.filterwarnings("ignore:The residual is least")
def test_the_limits_on_kmeans_apply():
    responses = wg.simulate("poisson", 300, 20, 4, 1, random_state=0).responses
    rough, usual = (
        wg.select_k(responses, "paper", 5, random_state=0, **limits).table["residual_norm"]
        for limits in ({"n_init": 1, "max_iter": 1}, {"n_init": 5, "tol": 1e-6})
    )
    assert rough[0] == pytest.approx(usual[0])
    assert rough[1:].sum() > usual[1:].sum()


@pytest.fixture(scope="module")
def few_items():
    theta = np.repeat([[0.8, 0.8, 0.2], [0.8, 0.2, 0.2]], 3, axis=0)
    return with_gaps(wg.simulate("bernoulli", 1500, theta=theta, random_state=0).responses, 0.02)


def test_the_fit_indices_are_those_of_lca(few_items):
    choice = wg.select_k(few_items, max_k=4, nan_policy="omit", random_state=0)
    assert (choice.k, choice.method, choice.family) == (3, "bic", "bernoulli")
    line, fit = choice.table.iloc[2], wg.lca(few_items, 3, nan_policy="omit", random_state=0)
    for name in ("log_likelihood", "n_parameters", "aic", "bic", "entropy"):
        assert line[name] == pytest.approx(getattr(fit, name), abs=2e-3)
    assert line["smallest_share"] == pytest.approx(fit.class_shares.min(), abs=1e-3)
    assert line["adjusted_bic"] == pytest.approx(20 * np.log(1502 / 24) - 2 * fit.log_likelihood)


@pytest.mark.full
def test_the_likelihood_ratio_test_stops_at_the_true_k(few_items):
    choice = wg.select_k(few_items, "bic", 4, n_resamples=9, nan_policy="omit", random_state=0)
    assert choice.table["p_value"][1:3].tolist() == [0.1, 0.1]  # the least that nine draws allow
    assert choice.table["p_value"][3] > 0.1
    with pytest.raises(wg.InputError, match="whole subjects"):
        wg.select_k(np.eye(4), "bic", 2, n_resamples=9, sample_weight=[0.5, 1, 1, 1.5])


def test_a_populations_weights_are_pointed_out_and_can_be_rescaled(few_items):
    options = {"sample_weight": np.full(1500, 200), "nan_policy": "omit", "random_state": 0}
    with pytest.warns(wg.DataWarning) as caught:
        assert wg.select_k(few_items, "bic", 4, **options).k == 4
    assert "sampling_weights=True" in str(caught[0].message)
    assert wg.select_k(few_items, "bic", 4, sampling_weights=True, **options).k == 3


def test_a_large_matrix_is_judged_on_a_sample_that_keeps_a_distant_class():
    labels = np.repeat([0, 1, 2], [30_000, 29_980, 20])
    theta = np.random.default_rng(0).normal(size=(30, 3)) * [1, 1, 20]
    responses = wg.simulate("normal", theta=theta, labels=labels, random_state=0).responses
    choice = wg.select_k(responses, max_k=4, random_state=0)
    assert choice.k == 3
    assert choice.n_sampled < 6000
    exact = wg.select_k(responses, "bic", 4, random_state=0)
    assert (exact.k, exact.n_sampled) == (3, None)
    assert exact.table["bic"][2] == pytest.approx(wg.lca(responses, 3).bic)
