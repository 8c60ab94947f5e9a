"""SCK and RMK against independent answers, on every array library."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wlcm_gpu as wg
from benchmarks.accuracy import HARD
from tests.support import (
    assert_same_classes,
    assert_same_fit,
    exact_sck_labels,
    exact_sck_theta,
    means_by_class,
)
from wlcm_gpu._core.place import Place, to_host

METHODS = pytest.mark.parametrize("method", [wg.sck, wg.rmk])


@METHODS
@pytest.mark.parametrize("shape", [(5000, 20), (400, 300)], ids=["few items", "many items"])
def test_fit_matches_the_definition_where_the_responses_are(xp, method, shape):
    data = wg.simulate("normal", *shape, 3, 6, dtype="float32", random_state=0)
    responses = xp.put(data.responses)
    fit = method(responses, 3, random_state=0, kernel="portable")
    for array in (fit.labels, fit.theta, fit.class_sizes, predicted := fit.predict(responses)):
        assert Place.of(array) == xp
    assert_same_classes(fit.labels, data.labels)
    np.testing.assert_array_equal(to_host(predicted), to_host(fit.labels))
    np.testing.assert_array_equal(to_host(fit.class_sizes), np.sort(np.bincount(data.labels))[::-1])
    theta = means_by_class(data.responses, fit.labels)
    if method is wg.sck:
        theta = exact_sck_theta(data.responses, fit.labels, 3)
    np.testing.assert_allclose(to_host(fit.theta), theta, atol=1e-3)


@METHODS
def test_a_batch_is_its_problems_one_by_one(xp, method):
    sets = [wg.simulate("poisson", 150, 40, 3, 9, dtype="int8", random_state=s) for s in range(3)]
    batch = xp.put(np.stack([data.responses for data in sets]))
    fit = method(batch, 3, random_state=0)
    np.testing.assert_array_equal(to_host(fit.predict(batch)), to_host(fit.labels))
    for b, data in enumerate(sets):
        alone = method(data.responses, 3, random_state=0)
        np.testing.assert_array_equal(to_host(fit.labels)[b], alone.labels)
        np.testing.assert_allclose(to_host(fit.theta)[b], alone.theta, atol=1e-3)


@pytest.mark.parametrize(("family", "n", "rho"), HARD)
def test_sck_is_as_accurate_as_an_exact_svd_with_twenty_starts(family, n, rho):
    excess = []
    for seed in range(8):
        data = wg.simulate(family, n, rho=rho, variance=2, random_state=seed)
        ours, exact = (
            wg.sck(data.responses, 3, random_state=seed),
            exact_sck_labels(data.responses, 3),
        )
        errors = [wg.metrics.hamming_error(data.labels, found) for found in (ours.labels, exact)]
        excess.append(errors[0] - errors[1])
    assert np.mean(excess) <= 0.005


def test_theta_of_sck_is_the_projection_and_not_the_class_means():
    responses = wg.simulate("poisson", 500, 100, 3, 0.4, random_state=0).responses
    fit = wg.sck(responses, 3, random_state=0)
    np.testing.assert_allclose(fit.theta, exact_sck_theta(responses, fit.labels, 3), atol=1e-3)
    assert np.abs(fit.theta - means_by_class(responses, fit.labels)).max() > 5e-3


@METHODS
def test_classes_of_one_size_are_numbered_by_first_member(method):
    labels = np.array([2, 0, 1, 1, 0, 2, 3, 3, 3])
    assert method(np.eye(4)[labels], 4).labels.tolist() == [1, 2, 3, 3, 2, 1, 0, 0, 0]


@METHODS
def test_global_random_state_is_left_alone(method, clear):
    before = np.random.get_state()[1:3]
    method(clear.responses, 3)
    np.testing.assert_equal(np.random.get_state()[1:3], before)


def test_info_tells_how_the_fit_was_made():
    few = wg.sck(wg.simulate("binomial", 50_000, 30, 3, 4, dtype="int8").responses, 3).info
    assert (few.solver, few.kernel, few.passes, few.converged) == ("gram", "fused", 2, True)
    assert set(few.seconds) == {"svd", "kmeans", "theta"}
    many = wg.sck(wg.simulate("poisson", 500, 900, 3, 2, random_state=0).responses, 3).info
    assert (many.solver, many.kernel) == ("krylov", "portable")
    assert many.passes <= 6


def test_progress_goes_to_standard_error(clear, capsys):
    wg.sck(clear.responses, 3, progress=True)
    shown = capsys.readouterr()
    assert not shown.out
    assert all(word in shown.err for word in ("svd", "kmeans", "passes"))


PROBLEMS = st.builds(
    lambda n, j, k, seed: wg.simulate("normal", n, j, k, 50, random_state=seed),
    st.integers(20, 200),
    st.integers(12, 90),
    st.integers(1, 5),
    st.integers(0, 10**6),
)


@METHODS
@settings(max_examples=25)
@given(PROBLEMS, st.integers(0, 99))
def test_reordering_rows_and_items_reorders_the_fit(method, data, seed):
    rows, items = map(np.random.default_rng(seed).permutation, data.responses.shape)
    k = data.theta.shape[1]
    fit, moved = (
        method(r, k, random_state=0) for r in (data.responses, data.responses[rows][:, items])
    )
    assert_same_classes(moved.labels, fit.labels[rows])
    assert wg.metrics.relative_l2_error(fit.theta[items], moved.theta) < 1e-5


@METHODS
@settings(max_examples=25)
@given(PROBLEMS, st.floats(-200, 200), st.sampled_from([-1, 1]))
def test_rescaling_rescales_theta(method, data, power, sign):
    k, factor = data.theta.shape[1], sign * 10.0**power
    fit, scaled = (method(data.responses * f, k, random_state=0) for f in (1, factor))
    np.testing.assert_array_equal(scaled.labels, fit.labels)
    np.testing.assert_allclose(scaled.theta / factor, fit.theta, atol=1e-4)


@METHODS
@settings(max_examples=25)
@given(PROBLEMS)
def test_noiseless_responses_give_back_the_truth(method, data):
    fit = method(data.expected, data.theta.shape[1], random_state=0)
    assert_same_classes(fit.labels, data.labels)
    assert wg.metrics.relative_l2_error(data.theta, fit.theta) < 1e-9


@METHODS
@pytest.mark.parametrize("kernel", ["portable", "fused"])
def test_whole_weights_repeat_rows(method, kernel, clear):
    weights = np.random.default_rng(0).integers(0, 4, 600)
    weighted = method(clear.responses, 3, sample_weight=weights, random_state=0, kernel=kernel)
    repeated = method(np.repeat(clear.responses, weights, axis=0), 3, random_state=0)
    np.testing.assert_array_equal(np.repeat(weighted.labels, weights), repeated.labels)
    np.testing.assert_allclose(weighted.theta, repeated.theta, atol=1e-4)
    np.testing.assert_allclose(weighted.class_sizes, repeated.class_sizes)


@METHODS
def test_weights_on_every_library(xp, method, clear):
    weights = np.random.default_rng(0).random(600, np.float32)
    fit = method(xp.put(clear.responses), 3, sample_weight=xp.put(weights), random_state=0)
    assert_same_fit(fit, method(clear.responses, 3, sample_weight=weights, random_state=0))
