"""The further columns of the table for K, and its chosen model."""

import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import wlcm_gpu as wg
from tests.model import by_autograd as auto
from tests.model.test_standard_errors import N, drawn
from wlcm_gpu._model.analysis import chosen
from wlcm_gpu._model.mixture.information.lo_mendell_rubin import tail

SEED = {"random_state": 0}


@pytest.mark.parametrize("x", [0.01, 3, 40, 900])
@pytest.mark.parametrize("df", [1, 2, 7, 300])
def test_equal_weights_give_chi_square(df, x):
    weights = np.append(np.full(df, 2.5), 0)
    assert tail(weights, 2.5 * x) == pytest.approx(stats.chi2.sf(x, df), rel=1e-5)


@pytest.mark.parametrize("x", [0.1, 5, 60])
def test_weights_of_both_signs(x):
    expected, _ = integrate.quad(
        lambda v: stats.chi2.pdf(v, 4) * stats.chi2.sf(x + 3 * v, 2), 0, np.inf, epsabs=0
    )
    assert tail(np.array([1, 1, -3, -3, -3, -3.0]), x) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["bernoulli", "poisson"])
def test_the_null_law_under_sampling_weights(name):
    responses, weights = drawn(name, gaps=True), np.random.default_rng(0).uniform(1, 9, N)
    options = {"sample_weight": weights, "sampling_weights": True, "nan_policy": "omit", **SEED}
    with pytest.warns(wg.DataWarning, match="still falls"):
        table = wg.select_k(responses, "bic", 2, family=name, **options).table
    weights, x = weights / weights.mean(), auto.tensor(responses)
    fits = [wg.lca(responses, k, family=name, **options) for k in (2, 1)]
    one = auto.Sandwich(*auto.with_shares(*auto.one_mean(x, fits[0]), fits[0]), weights, True)
    model, start = auto.one_mean(x, fits[1])
    other = auto.Sandwich(lambda **own: (model(**own)[0][:, 0], {}), start, weights, True)
    scores = torch.hstack([one.scores, other.scores]) * auto.tensor(weights)[:, None]
    matrix = scores.T @ scores @ torch.block_diag(one.covariance, -other.covariance)
    values, row = torch.linalg.eigvals(matrix).real.numpy(), table.iloc[1]
    assert (row["lr_mean"], row["lr_sd"]) == pytest.approx(
        (values.sum(), np.sqrt(2 * values @ values)), rel=1e-3
    )
    assert row["lr"] == pytest.approx(2 * (one.log_likelihood - other.log_likelihood), abs=1e-3)
    assert np.log(row["vlmr_p"]) == pytest.approx(np.log(tail(values, row["lr"])), rel=1e-3)
    assert row["caic"] == pytest.approx(
        row["n_parameters"] * (np.log(N) + 1) - 2 * row["log_likelihood"]
    )


def test_a_model_that_is_not_identified_has_no_test():
    choice = wg.select_k(drawn("bernoulli")[:, :4], max_k=4, **SEED)
    assert choice.table["lmr_p"].isna().tolist() == [True, False, True, True]
    assert "not identified" in choice.summary()
    assert choice.table["replications"].between(1, choice.table["starts"]).all()


def test_a_class_for_each_subject_has_no_test():
    with pytest.warns(wg.DataWarning, match="by chance"):
        table = wg.select_k(np.random.default_rng(0).normal(size=(10, 3)), **SEED).table
    assert table.loc[table["lmr_p"].isna(), "k"].tolist() == [1, 10]


def test_the_chosen_model_is_that_of_its_row_and_is_made_once(tmp_path):
    responses = drawn("bernoulli")
    with mock.patch.object(chosen, "finish", wraps=chosen.finish) as finish:
        choice = wg.select_k(responses, max_k=3, **SEED)
        assert (repr(choice), finish.call_count) == (choice.summary(), 0)
        assert choice.fit is choice.fit
        assert finish.call_count == 1
    row, fit = choice.table.iloc[choice.k - 1], choice.fit
    assert fit.bic == pytest.approx(row["bic"], abs=1e-3)
    assert (fit.info.starts_at_best, fit.info.starts) == (row["replications"], row["starts"])
    np.testing.assert_array_equal(fit.labels, wg.lca(responses, 2, **SEED).labels)
    wg.select_k(responses, max_k=3, **SEED).save(tmp_path / "choice.npz")
    for again in (wg.load(tmp_path / "choice.npz"), pickle.loads(pickle.dumps(choice))):
        np.testing.assert_array_equal(again.fit.predict(responses), fit.labels)


def test_after_a_sample_the_chosen_model_is_the_optimum_of_all_rows():
    responses = wg.simulate("binomial", 60_000, 20, 3, rho=3, random_state=0).responses
    choice = wg.select_k(responses, max_k=4, **SEED)
    assert choice.n_sampled
    expected = wg.lca(responses, 3, family=choice.fit.family, **SEED)
    assert choice.fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)


def test_a_rule_without_mixtures_chooses_a_fit_by_sck(clear):
    fit = wg.select_k(clear.responses, "edge", 5, **SEED).fit
    assert (fit.method, wg.metrics.hamming_error(clear.labels, fit.labels)) == ("sck", 0)


def test_responses_that_changed_meanwhile_are_refused():
    responses = drawn("bernoulli")
    choice = wg.select_k(responses, max_k=3, **SEED)
    responses[:, 0] = 1 - responses[:, 0]
    with pytest.raises(wg.InputError, match="changed since select_k"):
        _ = choice.fit
