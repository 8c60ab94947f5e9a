import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests.support import assert_same_fit, means_by_class, with_gaps
from wlcm_gpu._core.place import to_host

METHODS = pytest.mark.parametrize("method", [wg.sck, wg.rmk])
OMIT = {"nan_policy": "omit", "random_state": 0}


@METHODS
@pytest.mark.parametrize("seed", range(3))
def test_half_the_cells_missing_at_uneven_rates(method, seed):
    data = wg.simulate("binomial", 4000, 120, 4, 3, random_state=seed)
    rates = 0.85 * np.random.default_rng(seed).random((4000, 1)) ** 0.7
    responses = with_gaps(data.responses, rates, seed + 9)
    assert 0.48 < np.isnan(responses).mean() < 0.52
    fit = method(responses, 4, **OMIT)
    assert wg.metrics.hamming_error(data.labels, fit.labels) < 0.01
    assert wg.metrics.relative_l2_error(data.theta, fit.theta) < 0.05
    assert fit.theta.std() == pytest.approx(data.theta.std(), rel=0.02)  # filling would shrink it
    np.testing.assert_array_equal(fit.predict(responses), fit.labels)


@METHODS
def test_gaps_on_every_library(xp, method, clear):
    responses = with_gaps(clear.responses, 0.3)
    assert_same_fit(method(xp.put(responses), 3, **OMIT), method(responses, 3, **OMIT), 1e-3)


def test_rmk_gives_the_means_of_the_observed_cells(clear):
    responses = with_gaps(clear.responses, 0.3)
    fit = wg.rmk(responses, 3, **OMIT)
    np.testing.assert_allclose(fit.theta, means_by_class(responses, fit.labels), atol=1e-5)


@METHODS
def test_complete_data_stay_the_papers(method, clear):
    assert_same_fit(
        method(clear.responses, 3, **OMIT), method(clear.responses, 3, random_state=0), 0
    )


@METHODS
def test_a_silent_subject_and_an_unanswered_item_are_named(method, clear):
    table = pd.DataFrame(clear.responses).add_prefix("q")
    table.iloc[17] = table["q5"] = np.nan
    with pytest.warns(wg.DataWarning) as caught:
        fit = method(table, 3, **OMIT)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "row 17" in messages
    assert "q5" in messages
    assert np.flatnonzero(fit.labels < 0).tolist() == [17]
    assert np.flatnonzero(np.isnan(fit.theta).any(axis=1)).tolist() == [5]
    assert fit.class_sizes.sum() == 599


@METHODS
def test_a_complete_fit_predicts_rows_with_gaps(xp, method, clear):
    fit, rows = method(clear.responses, 3, random_state=0), xp.put(with_gaps(clear.responses, 0.3))
    with pytest.raises(ValueError, match="nan_policy='omit'"):
        fit.predict(rows)
    np.testing.assert_array_equal(to_host(fit.predict(rows, nan_policy="omit")), fit.labels)


@METHODS
def test_gaps_with_weights_and_in_a_batch(method, clear):
    responses, weights = with_gaps(clear.responses, 0.3), np.arange(600) % 3
    weighted = method(responses, 3, sample_weight=weights, **OMIT)
    repeated = method(np.repeat(responses, weights, axis=0), 3, **OMIT)
    np.testing.assert_allclose(weighted.theta, repeated.theta, atol=1e-3)
    batch = method(np.stack([clear.responses, responses]), 3, **OMIT)
    np.testing.assert_allclose(batch.theta[1], method(responses, 3, **OMIT).theta, atol=1e-3)


def test_sparse_gaps_are_refused(clear):
    with pytest.raises(ValueError, match="sparse matrix cannot have gaps"):
        wg.sck(scipy.sparse.csr_array(with_gaps(clear.responses, 0.1)), 3, **OMIT)


@pytest.fixture
def branched(clear):
    """Item 4 was asked of classes 0 and 2 alone."""
    responses, labels = clear.responses.astype(float), wg.rmk(clear.responses, 3).labels
    responses[labels == 1, 4] = np.nan
    return responses


@METHODS
def test_an_item_that_one_class_was_never_asked(method, branched):
    with pytest.warns(wg.DataWarning, match="item 4 in class 1"):
        fit = method(branched, 3, **OMIT)
    with pytest.warns(wg.DataWarning, match="item 4 in class 1"):
        refined = wg.refine(branched, fit)
    for found in (fit, refined):
        spread = wg.bootstrap(branched, found, 10, random_state=0)
        for values in (found.theta, spread.theta_low, spread.theta_error):
            assert np.argwhere(np.isnan(values)).tolist() == [[4, 1]]
        assert "nan" not in repr(found)


def test_a_large_survey_with_overlapping_classes_and_one_gap_is_fitted_as_if_complete():
    rng = np.random.default_rng(0)
    means = 3 + rng.normal(size=(3, 15)) * 0.5
    complete = means[rng.integers(3, size=300_000)] + rng.normal(size=(300_000, 15))
    responses = complete.copy()
    responses[7, 3] = np.nan
    fit = wg.sck(responses, 3, nan_policy="omit", random_state=0)
    expected = wg.sck(complete, 3, random_state=0)
    assert wg.metrics.hamming_error(expected.labels, fit.labels) < 0.005
    assert fit.info.objective == pytest.approx(expected.info.objective, rel=1e-4)
    assert fit.info.passes <= 10


@pytest.mark.parametrize("rare", [0, 12])
def test_a_large_survey_is_settled_on_a_sample_unless_that_lacks_a_class(rare):
    rng = np.random.default_rng(0)
    labels = rng.integers(2 if rare else 3, size=140_000)
    labels[rng.choice(len(labels), rare, replace=False)] = 2
    means = np.kron(np.diag([8, 8, 300 if rare else 8]), np.ones(5))
    responses = means[labels] + rng.normal(size=(len(labels), 15))
    responses[rng.random(responses.shape) < 0.05] = np.nan
    for seed in range(3):
        fit = wg.sck(responses, 3, nan_policy="omit", random_state=seed)
        assert wg.metrics.hamming_error(labels, fit.labels) < 2e-5
        assert rare or fit.info.passes < 6
