import numpy as np
import pytest
import scipy.sparse
from sklearn.cluster import KMeans

import wlcm_gpu as wg
from tests.support import assert_same_classes, assert_same_fit, exact_sck_theta, with_gaps
from wlcm_gpu._core.place import to_host

error = wg.metrics.hamming_error


@pytest.fixture(scope="module")
def ordered():
    """Four classes from low to high on all items, so that Θ has rank 1."""
    theta = np.outer(np.random.default_rng(0).uniform(0.7, 1.3, 30), [1, 4, 8, 14])
    return wg.simulate("poisson", 800, theta=theta, dtype="float32", random_state=0)


def test_a_rank_is_k_means_on_that_many_exact_singular_vectors(clear):
    fit = wg.sck(clear.responses, 3, rank=2, random_state=0)
    left = np.linalg.svd(clear.responses.astype(float), full_matrices=False).U[:, :2]
    assert_same_classes(fit.labels, KMeans(3, n_init=20, random_state=0).fit_predict(left))
    np.testing.assert_allclose(
        fit.theta, exact_sck_theta(clear.responses, fit.labels, 2), atol=0.01
    )
    assert (fit.info.rank, fit.embed(clear.responses).shape[1]) == (2, 2)


def test_the_default_stays_algorithm_2_and_names_a_better_rank(ordered, xp):
    responses = xp.put(ordered.responses)
    with pytest.warns(wg.DataWarning, match="first 1 singular.*rank='auto'"):
        default = wg.sck(responses, 4, random_state=0)
    assert_same_fit(default, wg.sck(responses, 4, rank=4, random_state=0))
    fit = wg.sck(responses, 4, rank="auto", random_state=0)
    assert (default.info.rank, fit.info.rank) == (4, 1)
    assert error(ordered.labels, to_host(fit.labels)) < 0.01 < error(ordered.labels, default.labels)


@pytest.mark.parametrize(
    "pose",
    [
        lambda x: (scipy.sparse.csr_array(x), {}),
        lambda x: (with_gaps(x, 0.1), {"nan_policy": "omit"}),
        lambda x: (x, {"sample_weight": np.arange(800) % 3}),
        lambda x: (x + np.float64(1e6), {}),
        lambda x: (x * np.float32(1e20), {"shortcuts": False}),
    ],
)
def test_auto_finds_ordered_classes_in_any_form(ordered, pose):
    responses, options = pose(ordered.responses)
    fit = wg.sck(responses, 4, rank="auto", random_state=0, **options)
    assert fit.info.rank <= 2
    assert error(ordered.labels, fit.labels) < 0.01
    np.testing.assert_array_equal(fit.predict(responses), fit.labels)


def test_each_problem_of_a_batch_has_its_own_rank(ordered, tmp_path):
    full = wg.simulate("poisson", 800, 30, 4, 9, dtype="float32", random_state=0)
    batch = np.stack([full.responses, ordered.responses])
    fit = wg.sck(batch, 4, rank="auto", random_state=0)
    fit.save(tmp_path / "model.npz")
    assert fit.info.rank.tolist() == wg.load(tmp_path / "model.npz").info.rank.tolist() == [4, 1]
    assert max(map(error, (full.labels, ordered.labels), fit.labels)) < 0.01
    with pytest.warns(wg.DataWarning, match="In problem 1"):
        wg.sck(batch, 4, random_state=0)


def test_what_takes_a_fit_further_keeps_its_rank(ordered, tmp_path):
    wg.SCK(4, rank=1, random_state=0).fit(ordered.responses).fit_.save(tmp_path / "model.npz")
    fit = wg.load(tmp_path / "model.npz")
    assert wg.bootstrap(ordered.responses, fit, 20, random_state=0).stability.mean() > 0.99
    np.testing.assert_array_equal(fit.predict(ordered.responses), fit.labels)


def test_clear_classes_keep_their_rank_without_a_further_k_means(clear, monkeypatch):
    monkeypatch.setattr("wlcm_gpu._model.methods.rank.even_sample", None)
    assert wg.sck(clear.responses, 3, rank="auto", random_state=0).info.rank == 3


@pytest.mark.parametrize("rank", [0, 4, 1.5, "full", True])
def test_a_bad_rank_is_named(clear, rank):
    with pytest.raises(wg.WlcmError, match="rank is"):
        wg.sck(clear.responses, 3, rank=rank)


@pytest.mark.parametrize(("seed", "k"), [(5, 4), (9, 4), (1, 6), (3, 6), (6, 6)])
def test_far_classes_do_not_hide_that_two_near_ones_were_joined(seed, k):
    rng = np.random.default_rng(seed)
    labels = rng.integers(k, size=2000 if k == 4 else 20_000)
    profiles = 9 * rng.normal(size=(k, 3)) @ np.linalg.qr(rng.normal(size=(30, 3))).Q.T
    responses = profiles[labels] + rng.normal(size=(len(labels), 30))
    fit, best = (wg.sck(responses, k, rank=rank, random_state=0) for rank in ("auto", 3))
    assert error(labels, fit.labels) <= error(labels, best.labels) + 0.005


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_the_edge_test_counts_ordered_classes(ordered, gaps):
    responses = with_gaps(ordered.responses, gaps)
    assert wg.select_k(responses, "edge", 5, nan_policy="omit", random_state=0).k == 4
