"""A fitted mixture as a distribution: the rows' log-likelihoods, and drawn subjects."""

import pickle
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy import special, stats

import wlcm_gpu as wg
from tests.model.families import FAMILIES, answers_of, fit_of, scipys_log_prob
from tests.support import Store, stored_answers, with_gaps
from wlcm_gpu._core.place import Place, to_host

pytestmark = pytest.mark.one_in(2)


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("name", FAMILIES)
def test_log_prob_is_scipys_and_adds_up_to_the_fits(name, gaps):
    responses, fit = answers_of(name, gaps), fit_of(name, gaps)
    found = fit.log_prob(responses)
    np.testing.assert_allclose(found, scipys_log_prob(name, fit, responses), atol=1e-6)
    assert found.sum() == pytest.approx(fit.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(fit.log_prob(responses[:3]), found[:3], atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_of_complete_rows_scores_rows_with_gaps(name):
    fit, gapped = fit_of(name), answers_of(name, 0.15).copy()
    gapped[0] = np.nan
    found = fit.log_prob(gapped, nan_policy="omit")
    assert found[0] == 0
    np.testing.assert_allclose(found[1:], scipys_log_prob(name, fit, gapped[1:]), atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_log_prob_in_every_library(xp, name):
    responses, dtype = answers_of(name, 0.15), "float64" if xp.has_float64 else "float32"
    sent, fit = xp.put(responses, dtype), fit_of(name, 0.15)
    found = fit.log_prob(sent)
    assert Place.of(found) == Place.of(sent)
    atol = 1e-8 if xp.has_float64 else 1e-3
    np.testing.assert_allclose(to_host(found), fit.log_prob(responses), atol=atol)


SOURCES = {
    "streamed": Store,
    "dask": lambda values: da.from_array(values, (250, -1)),
    "blocks": lambda values: wg.blocks(np.array_split(values, 3)),
    "csr": stored_answers,
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", FAMILIES)
def test_log_prob_of_every_source(name, source):
    responses, fit = answers_of(name, 0.15), fit_of(name, 0.15)
    with dask.config.set(scheduler="synchronous"):
        found = np.asarray(fit.log_prob(SOURCES[source](responses), absent="missing"))
    np.testing.assert_allclose(found, fit.log_prob(responses), atol=1e-8)


@pytest.mark.parametrize("name", FAMILIES)
def test_log_prob_of_sparse_rows_whose_absent_entries_are_zeros(name):
    responses, fit = answers_of(name), fit_of(name)
    found = fit.log_prob(scipy.sparse.csr_array(responses), absent="zero")
    np.testing.assert_allclose(found, fit.log_prob(responses), atol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "multinomial", "ratings"])
def test_the_sum_is_under_the_weights(name):
    responses = answers_of(name)
    weights = np.random.default_rng(0).integers(3, size=len(responses))
    fit = wg.lca(responses, 3, family=name, sample_weight=weights, n_init=0, random_state=0)
    assert weights @ fit.log_prob(responses) == pytest.approx(fit.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_measurements_in_any_units(unit):
    responses = answers_of("normal", 0.15) * unit
    fit = wg.lca(responses, 3, nan_policy="omit", n_init=0, random_state=0, **FAMILIES["normal"])
    np.testing.assert_allclose(fit.log_prob(responses), scipys_log_prob("normal", fit, responses))
    drawn = fit.sample(5000, random_state=0).responses
    np.testing.assert_allclose(drawn.mean(axis=0), np.nanmean(responses, axis=0), rtol=0.01)


@pytest.mark.parametrize("totals", ["certain", "poisson"])
def test_totals_that_vary_little(totals):
    rng = np.random.default_rng(0)
    sizes = np.full(300, 30) if totals == "certain" else rng.binomial(60, 0.5, 300)
    counts = rng.multinomial(sizes, rng.dirichlet(np.ones(8), 2)[np.arange(300) % 2])
    fit = wg.lca(counts, 2, family="multinomial", random_state=0)
    logs = [stats.multinomial.logpmf(counts, sizes, p / p.sum()) for p in fit.theta.T]
    expected = special.logsumexp(logs, axis=0, b=fit.class_shares[:, None])
    expected += 0 if totals == "certain" else stats.poisson.logpmf(sizes, sizes.mean())
    np.testing.assert_allclose(fit.log_prob(counts), expected, atol=1e-6)
    assert expected.sum() == pytest.approx(fit.log_likelihood)
    drawn = fit.sample(4000, random_state=0).responses.sum(axis=1)
    assert drawn.var() == pytest.approx(0 if totals == "certain" else sizes.mean(), rel=0.1)


def test_a_level_that_the_fit_never_saw_has_the_least_probability():
    fit, changed, gapped = fit_of("categorical"), *(answers_of("categorical").copy() for _ in "ab")
    changed[4, :2], gapped[4, :2] = 77, np.nan
    with pytest.warns(wg.DataWarning, match="never saw"):
        found = fit.log_prob(changed)
    expected = fit.log_prob(gapped, nan_policy="omit")
    expected[4] += 2 * np.log(1e-10)
    np.testing.assert_allclose(found, expected)


def test_an_impossible_answer_is_named_even_without_weight():
    responses = answers_of("poisson").copy()
    responses[5, 2] = -1
    with pytest.raises(wg.InputError, match="-1 at row 5"):
        fit_of("poisson").log_prob(responses, sample_weight=np.arange(len(responses)) != 5)


def test_an_overflow_is_an_error():
    with pytest.raises(wg.InputError, match="infinity"):
        fit_of("normal").log_prob(answers_of("normal") * 1e200)


def test_an_item_that_nobody_answered_has_no_likelihood_and_is_not_drawn():
    responses = answers_of("normal")
    without = np.where(np.arange(responses.shape[1]) == 3, np.nan, responses)
    with warnings.catch_warnings(action="ignore"):
        fit = wg.lca(without, 3, family="normal", nan_policy="omit", n_init=0, random_state=0)
    with pytest.warns(wg.DataWarning, match="Nobody in the fit answered the items 3"):
        np.testing.assert_allclose(fit.log_prob(responses), fit.log_prob(without))
    np.testing.assert_array_equal(np.isnan(fit.sample(9).responses), np.isnan(without[:9]))


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "negative_binomial"])
def test_a_fit_of_drawn_subjects_is_the_fit_they_came_from(name):
    """Not the negative binomial's, which takes a row's size from its noisy total."""
    fit = fit_of(name)
    responses, labels = fit.sample(20_000, random_state=0)
    np.testing.assert_allclose(np.bincount(labels) / 20_000, fit.class_shares, atol=0.012)
    again = wg.lca(responses, 3, init=fit)
    # Twice the gain is χ², with as many degrees of freedom as there are parameters.
    gain = again.log_likelihood - fit.log_prob(responses).sum()
    assert 0 < 2 * gain < stats.chi2.isf(1e-4, fit.n_parameters)
    assert (fit.predict(responses) == labels).mean() > 0.9


def test_a_seed_draws_the_same_subjects_in_every_library():
    responses = answers_of("poisson").astype("float32")
    own, other = (
        wg.lca(store(responses), 3, family="poisson", random_state=0).sample(50, random_state=1)
        for store in (np.asarray, torch.tensor)
    )
    assert (other.responses.dtype, other.labels.dtype) == (torch.float32, torch.int64)
    np.testing.assert_array_equal(other.responses, own.responses)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(own)).labels, other.labels)


@pytest.mark.parametrize("name", ["multinomial", "mixed"])
def test_a_saved_model_is_the_same_distribution(name, tmp_path):
    fit, responses = fit_of(name), answers_of(name)[:20]
    fit.save(tmp_path / "model.npz")
    loaded = wg.load(tmp_path / "model.npz")
    np.testing.assert_array_equal(loaded.log_prob(responses), fit.log_prob(responses))
    np.testing.assert_array_equal(loaded.sample(9, 0).responses, fit.sample(9, 0).responses)


def test_a_multinomial_that_was_saved_without_its_totals(tmp_path):
    fit, responses = fit_of("multinomial"), answers_of("multinomial")
    stored = {k: v for k, v in fit.rule.to_arrays().items() if k != "total_moments"}
    earlier = type(fit)(**vars(fit) | {"rule": fit.rule.from_arrays(stored)})
    with pytest.warns(wg.DataWarning, match="taken from these rows"):
        np.testing.assert_allclose(earlier.log_prob(responses), fit.log_prob(responses))
    with pytest.raises(wg.InputError, match="init=fit"):
        earlier.sample(3)
    assert wg.lca(responses, 3, init=earlier).sample(3).responses.shape == (3, 12)


def test_a_multinomial_of_complete_rows_classifies_by_the_answered_items():
    fit, gapped = fit_of("multinomial"), with_gaps(answers_of("multinomial")[:40], 0.4)
    for row, found in zip(gapped, fit.predict_proba(gapped, nan_policy="omit"), strict=True):
        counts, means = row[~np.isnan(row)], fit.theta[~np.isnan(row)]
        logs = [stats.multinomial.logpmf(counts, counts.sum(), p / p.sum()) for p in means.T]
        np.testing.assert_allclose(
            found, special.softmax(logs + np.log(fit.class_shares)), atol=1e-7
        )


def test_the_estimator_scores_and_draws():
    table = pd.DataFrame(answers_of("multinomial")).add_prefix("q")
    model = wg.LCA(3, family="multinomial", random_state=0).fit(table[:400])
    scores = model.score_samples(table[400:])
    np.testing.assert_array_equal(scores, model.fit_.log_prob(table[400:]))
    assert model.score(table[400:]) == pytest.approx(scores.mean())
    responses, labels = model.sample(7)
    assert (responses.shape, labels.shape) == ((7, 12), (7,))
