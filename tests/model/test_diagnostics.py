"""G², X², the pairs and the classification table, against sums over every pattern."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import wlcm_gpu as wg
from tests.model.test_standard_errors import N, drawn, fitted
from tests.support import with_gaps

OF_LEVELS = ["bernoulli", "signed", "binomial", "categorical", "ordinal", "ordinal with a factor"]
WEIGHTS = np.random.default_rng(0).integers(3, size=N)


def whole_table(responses, fit):
    """Every pattern, and its probability by `log_prob`."""
    levels = [np.unique(column[~np.isnan(column)]) for column in responses.T]
    patterns = np.array(list(itertools.product(*levels)))
    return patterns, np.exp(fit.log_prob(patterns))


@pytest.mark.parametrize("name", OF_LEVELS)
def test_complete_answers_give_the_textbooks_sums(name):
    responses = drawn(name)
    fit = fitted(name, responses, sample_weight=WEIGHTS)
    found = wg.diagnostics(responses, fit, sample_weight=WEIGHTS)
    patterns, probabilities = whole_table(responses, fit)
    counts = (patterns[:, None] == responses).all(axis=2) @ WEIGHTS
    expected = probabilities * counts.sum()
    pearson = stats.chisquare(counts, expected, ddof=fit.n_parameters)
    assert (found.x2, found.x2_p) == pytest.approx(tuple(pearson), rel=1e-6)
    assert found.g2 == pytest.approx(2 * special.xlogy(counts, counts / expected).sum())
    assert found.df == len(patterns) - 1 - fit.n_parameters


@pytest.mark.parametrize("name", OF_LEVELS)
def test_a_pair_is_judged_by_those_who_answered_both(name):
    responses = drawn(name, gaps=True)
    fit = fitted(name, responses, sample_weight=WEIGHTS)
    found = wg.diagnostics(responses, fit, sample_weight=WEIGHTS)
    patterns, probabilities = whole_table(responses, fit)
    for a, b in itertools.combinations(range(responses.shape[1]), 2):
        counts = pd.crosstab(responses[:, a], responses[:, b], WEIGHTS, aggfunc="sum").fillna(0)
        shares = pd.crosstab(patterns[:, a], patterns[:, b], probabilities, aggfunc="sum")
        observed = counts.to_numpy().ravel()
        pearson = stats.chisquare(observed, shares.to_numpy().ravel() * observed.sum()).statistic
        assert found.pairs[a, b] == found.pairs[b, a] == pytest.approx(pearson, rel=1e-5)
    assert found.table["pearson"][0] == np.nanmax(found.pairs)
    assert found.correlations is None


def test_with_gaps_the_saturated_table_is_the_likeliest():
    responses = with_gaps(drawn("bernoulli")[:, :4], 0.1)
    fit = fitted("bernoulli", responses)
    patterns, _ = whole_table(responses, fit)
    agrees = ((patterns == responses[:, None]) | np.isnan(responses[:, None])).all(axis=2)
    best = optimize.minimize(lambda v: -np.log(agrees @ special.softmax(v)).sum(), np.zeros(16))
    assert wg.diagnostics(responses, fit).g2 == pytest.approx(
        -2 * (best.fun + fit.log_likelihood), abs=2e-3
    )


def test_the_classification_table_and_the_odds():
    responses = np.vstack([drawn("bernoulli", gaps=True), np.full((1, 5), np.nan)])
    weights = np.append(WEIGHTS, 50)
    with pytest.warns(wg.DataWarning, match="no answers"):
        fit = fitted("bernoulli", responses, sample_weight=weights)
    found, posterior = (
        wg.diagnostics(responses, fit, sample_weight=weights),
        fit.predict_proba(responses),
    )
    members = (fit.labels[:, None] == [0, 1]) * weights[:, None]
    np.testing.assert_allclose(found.classification, posterior.T @ members)
    means = members.T @ posterior / members.sum(axis=0)[:, None]
    np.testing.assert_allclose(found.average_posteriors, means)
    odds = np.exp(special.logit(means.diagonal()) - special.logit(fit.class_shares))
    np.testing.assert_allclose(found.odds, odds, rtol=1e-3)


@pytest.mark.parametrize("gaps", [False, True])
def test_measurements_have_their_correlations_within_the_classes(gaps):
    responses = drawn("normal", gaps)
    fit = fitted("normal", responses)
    found, posterior = wg.diagnostics(responses, fit), fit.predict_proba(responses)
    both = ~np.isnan(responses[:, [0, 3]]).any(axis=1)
    one, other = (responses[both, j, None] - fit.theta[j] for j in (0, 3))
    sums = [(posterior[both] * product).sum() for product in (one * other, one**2, other**2)]
    assert found.correlations[0, 3] == pytest.approx(sums[0] / np.sqrt(sums[1] * sums[2]))
    assert np.isnan(found.g2)
    assert "not all items have a few levels" in found.summary()
    assert wg.diagnostics(responses, fitted("normal, correlated", responses)).table.empty


@pytest.mark.parametrize(
    ("n_items", "missing", "note"),
    [(45, 0, "far too many cells"), (30, 0.5, "gaps leave too much"), (12, 0, "unreliable")],
)
def test_a_large_table_says_what_it_lacks(n_items, missing, note):
    responses = wg.simulate("bernoulli", 500, n_items, 2, rho=0.9, random_state=0).responses
    responses = with_gaps(responses, missing)
    found = wg.diagnostics(responses, wg.lca(responses, 2, nan_policy="omit", random_state=0))
    assert note in found.note
    assert np.isnan(found.g2) == (note != "unreliable")
    assert len(found.table) == n_items * (n_items - 1) // 2


def test_sampling_weights_have_no_p_values():
    responses, weights = drawn("bernoulli"), WEIGHTS + 0.5
    fit = fitted("bernoulli", responses, sample_weight=weights)
    found = wg.diagnostics(responses, fit, sample_weight=weights)
    assert np.isnan(found.g2_p)
    assert "sampling weights" in found.note
    options = {"sample_weight": 1.5 * weights, "sampling_weights": True}
    rescaled = wg.diagnostics(responses, fitted("bernoulli", responses, **options), **options)
    assert found.g2 == pytest.approx(rescaled.g2, abs=0.01)


@pytest.mark.parametrize("name", ["bernoulli", "signed", "binomial", "categorical", "ordinal"])
def test_an_item_that_all_answer_alike_changes_nothing(name):
    responses = drawn(name)
    wider = np.column_stack([responses, np.full(N, responses.min())])
    plain, found = (wg.diagnostics(values, fitted(name, values)) for values in (responses, wider))
    assert (found.g2, found.df) == (pytest.approx(plain.g2, abs=0.01), plain.df)
    pd.testing.assert_frame_equal(found.table, plain.table, atol=0.02)


def test_items_that_nobody_answered_change_nothing():
    responses = drawn("bernoulli", gaps=True)
    wider = np.column_stack([np.full((N, 70), np.nan), responses])
    with pytest.warns(wg.DataWarning, match="have no answers"):
        plain, found = (
            wg.diagnostics(rows, fitted("bernoulli", rows)) for rows in (responses, wider)
        )
    assert (found.x2, found.df) == (pytest.approx(plain.x2, abs=0.02), plain.df)
