"""`partial_fit`, against `lca` on all rows at once."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import wlcm_gpu as wg
from tests.model.families import FAMILIES, answers_of, drawn, fit_of
from tests.support import ROOT, Store, stored_answers, with_gaps
from wlcm_gpu._core.place import Place, to_host
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._model.results.first_rows import FirstRows
from wlcm_gpu._model.results.running import Running
from wlcm_gpu._solvers.starts import arrays_of

pytestmark = pytest.mark.one_in(2)
every_family = pytest.mark.parametrize("name", FAMILIES)
QUICK = {"nan_policy": "omit", "n_init": 0, "random_state": 0}


@pytest.fixture
def short_search():
    """So that a few hundred rows are past it."""
    with using(Tuning().replace({"stepwise.first_rows": 300, "stepwise.first_rows_per_class": 1})):
        yield


def estimator(name, **options):
    return wg.LCA(3, **FAMILIES[name] | QUICK | options)


def streamed(model, batches):
    for batch in batches:
        model.partial_fit(batch)
    return model


def shortfall(model, name, responses, **options):
    """A row, from the log-likelihood of `lca`."""
    return estimator(name, **options).fit(responses).score(responses) - model.score(responses)


@every_family
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_the_statistics_that_parameters_imply_give_those_parameters(name, gaps):
    running = Running.of(fit_of(name, gaps))
    family, parameters = running.rule.family, running.rule.parameters.family
    again = family.m_step(running.statistics(), parameters, 0.0)
    for found, expected in zip(arrays_of(again), arrays_of(parameters), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.one_in(6)
@every_family
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_one_pass_over_forty_batches_reaches_the_optimum(name, gaps):
    responses = with_gaps(drawn(name, 16_000), gaps)
    batches = np.array_split(responses, 40)
    model = streamed(estimator(name), batches)
    assert abs(shortfall(model, name, responses)) < 0.002
    np.testing.assert_array_equal(model.labels_, model.predict(batches[-1]))
    assert model.class_sizes_.sum() == pytest.approx(16_000)
    assert model._running.first_rows is None


@pytest.mark.one_in(6)
@every_family
def test_steps_alone_mend_a_poor_start_in_the_module(name):
    x = torch.tensor(with_gaps(drawn(name, 16_000), 0.15), dtype=torch.float32)
    best = wg.lca(x, 3, **FAMILIES[name], **QUICK).log_likelihood / len(x)
    layer = wg.nn.Mixture(12, 3, **FAMILIES[name])
    with warnings.catch_warnings(action="ignore"):
        layer.fit(x[:100], **QUICK)
    assert layer.log_prob(x).mean() < best - 0.1
    assert streamed(layer, x.chunk(40)).log_prob(x).mean() > best - 0.02


def test_a_step_is_that_of_the_textbook():
    responses = drawn("poisson", 2400)
    model, later = estimator("poisson").fit(responses[:800]), np.split(responses[800:], 2)
    sizes = model.fit_.class_shares
    totals = model.theta_ * sizes
    for t, batch in enumerate(later):
        posterior, step = model.predict_proba(batch), (t + 2) ** -0.7
        sizes = (1 - step) * sizes + step * posterior.mean(axis=0)
        totals = (1 - step) * totals + step * batch.T @ posterior / len(batch)
        model.partial_fit(batch)
        # The E-step adds one pseudo-count to each class.
        np.testing.assert_allclose(model.theta_, totals / sizes, rtol=1e-3)
        np.testing.assert_allclose(model.fit_.class_shares, sizes, rtol=1e-3)


@pytest.mark.parametrize("size", [300, 5000])
def test_a_first_batch_is_fitted_by_lca(size):
    responses = drawn("mixed", size)
    whole, batch = estimator("mixed").fit(responses), estimator("mixed").partial_fit(responses)
    np.testing.assert_allclose(batch.theta_, whole.theta_)
    np.testing.assert_array_equal(batch.labels_, whole.labels_)
    assert np.isnan([batch.fit_.bic, batch.inertia_]).all()
    assert batch.fit(responses).fit_.bic == whole.fit_.bic


@pytest.mark.usefixtures("short_search")
def test_single_rows_add_up_as_batches_do():
    responses = drawn("normal", 700)
    by_row = streamed(estimator("normal"), [responses[:300], *responses[300:, None]])
    by_hundred = streamed(estimator("normal"), np.split(responses, [300, 400, 500, 600]))
    np.testing.assert_allclose(by_row.theta_, by_hundred.theta_, atol=0.1)


def test_the_classes_keep_their_numbers_through_the_searches():
    responses, model = drawn("binomial", 4500, seed=3), estimator("binomial")
    labels = fit_of("binomial").predict(responses)
    last_class_first = np.argsort(~((labels == 2) & (np.arange(4500) < 300)), stable=True)
    batches = np.array_split(responses[last_class_first], 45)
    first = model.partial_fit(batches[0]).predict(responses)
    with warnings.catch_warnings(action="ignore"):
        streamed(model, batches[1:])
    assert (model.predict(responses) == first).mean() > 0.95
    assert model.class_sizes_.argmin() == 0


@pytest.mark.one_in(3)
@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize("stop", [1, 5])  # while rows are kept, and after
@pytest.mark.parametrize("name", ["mixed", "multinomial", "ratings"])
@pytest.mark.parametrize("store", [np.asarray, stored_answers])
def test_the_state_survives_a_pickle_and_a_state_dict(name, stop, store):
    batches = [store(rows) for rows in np.split(with_gaps(drawn(name, 800), 0.1), 8)]
    whole = streamed(estimator(name, absent="missing"), batches)
    half = pickle.dumps(streamed(estimator(name, absent="missing"), batches[:stop]))
    np.testing.assert_array_equal(streamed(pickle.loads(half), batches[stop:]).theta_, whole.theta_)

    def go_on(layer, batches):
        for batch in batches:
            layer.partial_fit(batch, absent="missing", **QUICK)
        return layer

    first, second = (wg.nn.Mixture(12, 3, **FAMILIES[name]) for _ in range(2))
    torch.save(go_on(first, batches[:stop]).state_dict(), stored := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    third = pickle.loads(pickle.dumps(first))
    thetas = [go_on(layer, batches[stop:]).theta for layer in (first, second, third)]
    assert torch.equal(thetas[0], thetas[1])
    assert torch.equal(thetas[0], thetas[2])
    np.testing.assert_allclose(thetas[0], whole.theta_, rtol=1e-4)


@pytest.mark.usefixtures("short_search")
def test_batches_of_any_library_and_source(xp):
    batches = np.split(drawn("mixed", 800), 8)
    stores = [
        scipy.sparse.csr_array,
        Store,
        lambda rows: xp.put(rows, "float64" if xp.has_float64 else "float32"),
    ]
    given = [stores[t % 3](rows) for t, rows in enumerate(batches)] + [stores[2](batches[0])]
    found = streamed(estimator("mixed", absent="zero"), given)
    assert Place.of(found.theta_) == Place.of(given[-1])
    expected = streamed(estimator("mixed"), [*batches, batches[0]]).theta_
    np.testing.assert_allclose(
        to_host(found.theta_), expected, atol=1e-6 if xp.has_float64 else 1e-2
    )


@pytest.mark.usefixtures("short_search")
def test_weights_are_repeats():
    responses, weights = drawn("poisson", 2000), np.random.default_rng(0).integers(3, size=2000)
    weighted, repeated = estimator("poisson"), estimator("poisson")
    for rows, own in zip(np.split(responses, 4), np.split(weights, 4), strict=True):
        weighted.partial_fit(rows, sample_weight=own)
        repeated.partial_fit(np.repeat(rows, own, axis=0))
    np.testing.assert_allclose(weighted.theta_, repeated.theta_, rtol=1e-4)
    assert weighted.fit_.weighted
    with pytest.raises(wg.InputError, match="sampling weights"):
        estimator("poisson", sampling_weights=True).partial_fit(responses, sample_weight=weights)


@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize(
    ("name", "late"), [("categorical", 10), ("categorical", 0), ("mixed", 0), ("binomial", 5)]
)
def test_a_level_that_comes_late_is_learnt(name, late):
    responses = drawn(name, 12_400)
    is_late = (responses == late) & ((np.arange(12) % 4 == 2) | (name != "mixed"))
    first = np.where(is_late, 3, responses)[:400]
    model = streamed(estimator(name), [first, *np.split(responses[400:], 40)])
    assert shortfall(model, name, responses[400:]) < 0.005


@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize("name", ["multinomial", "normal", "categorical"])
def test_gaps_that_come_late(name):
    responses = with_gaps(drawn(name, 12_000), 0.2)
    model = streamed(estimator(name), [drawn(name, 400, seed=1), *np.split(responses, 40)])
    assert shortfall(model, name, responses) < 0.005
    np.testing.assert_allclose(model.fit_.answered, 0.8, atol=0.04)


@pytest.mark.usefixtures("short_search")
def test_an_item_that_comes_late():
    responses = drawn("normal by class", 12_000)
    first = np.where(np.arange(12) == 5, np.nan, responses[:400])
    with pytest.warns(wg.DataWarning, match="no answers"):
        model = estimator("normal by class").partial_fit(first)
    assert np.isnan(model.theta_[5]).all()
    assert shortfall(streamed(model, np.split(responses, 40)), "normal by class", responses) < 0.005


def test_auto_chooses_again_while_it_has_the_first_rows():
    responses, model = drawn("binomial", 700), wg.LCA(3, **QUICK)
    assert model.partial_fit(np.minimum(responses[:600], 1)).fit_.family == "bernoulli"
    assert model.partial_fit(responses[600:]).fit_.family != "bernoulli"


@pytest.mark.parametrize(
    ("name", "options", "value", "message"),
    [
        ("bernoulli", {}, 2, "hold 2 at row 7"),
        ("poisson", {}, 0.5, "hold 0.5 at row 7"),
        ("binomial", {"trials": 5}, 6, "trials=5"),
        ("binomial", {"family": "auto"}, 99, "trials=5"),
        ("normal", {}, np.inf, "row 7"),
        ("normal", {"nan_policy": "raise"}, np.nan, "row 7"),
    ],
)
def test_an_impossible_answer_is_named_and_changes_nothing(name, options, value, message):
    model, batch = estimator(name, **options).fit(answers_of(name)), drawn(name, 50, seed=1)
    before, batch[7, 2] = model.theta_, value
    with pytest.raises(wg.InputError, match=message):
        model.partial_fit(batch)
    assert model.theta_ is before


def test_other_columns_are_refused():
    table = pd.DataFrame(drawn("poisson", 400)).add_prefix("q")
    model = estimator("poisson").partial_fit(table)
    for other in (table.iloc[:, ::-1], table.iloc[:, 1:], table.add_suffix("a")):
        with pytest.raises(ValueError, match="feature names"):
            model.partial_fit(other)
    with pytest.raises(wg.InputError, match="the family poisson"):
        model.set_params(family="normal").partial_fit(table)
    with pytest.raises(wg.InputError, match="n_clusters is now 4"):
        model.set_params(n_clusters=4).partial_fit(table)

    by_name, in_order = (wg.nn.Mixture(12, 3, "poisson").fit(table, **QUICK) for _ in range(2))
    assert torch.equal(
        by_name.partial_fit(table.iloc[:, ::-1]).theta, in_order.partial_fit(table).theta
    )
    with pytest.raises(wg.InputError, match="12 items"):
        by_name.partial_fit(torch.zeros(5, 11))


def test_rows_in_the_order_of_their_classes_are_warned_of():
    responses = drawn("poisson", 12_000)
    in_order = responses[np.argsort(fit_of("poisson").predict(responses), stable=True)]
    with pytest.warns(wg.DataWarning, match="Shuffle the rows"):
        streamed(estimator("poisson"), np.split(in_order, 40))


def test_a_batch_with_other_means_is_warned_of_though_it_falls_into_the_classes_alike():
    responses = drawn("poisson", 6000) * np.arange(1, 13)
    model = wg.LCA(1, family="poisson").fit(responses[:5000]).partial_fit(responses[5000:])
    with pytest.warns(wg.DataWarning, match="keep the items in one order"):
        model.partial_fit(responses[5000:, ::-1])


def test_measurements_are_no_new_levels_for_a_family_that_auto_chose():
    model = wg.LCA(3, **QUICK).fit(answers_of("categorical"))
    with pytest.raises(wg.InputError, match="keeps the family"):
        model.partial_fit(drawn("normal", 5))


def test_what_needs_a_fit_of_the_rows_says_how_to_get_one():
    responses = answers_of("poisson")
    fit = estimator("poisson").partial_fit(responses).fit_
    assert "by label" not in fit.summary()
    with pytest.raises(wg.InputError, match="init=fit"):
        wg.covariates(responses, fit, responses[:, 0])
    assert wg.lca(responses, 3, init=fit).bic == pytest.approx(fit_of("poisson").bic)


def test_a_stored_state_goes_on():
    """Both were stored after the first 40 of these rows, which they still keep."""
    responses, folder = drawn("mixed", 600), ROOT / "tests" / "data" / "models"
    expected = streamed(estimator("mixed"), [responses[:40], responses[40:]]).theta_
    model = pickle.loads((folder / "v3-batches.pickle").read_bytes())
    np.testing.assert_allclose(model.partial_fit(responses[40:]).theta_, expected, atol=1e-2)
    layer = wg.nn.Mixture(12, 3, **FAMILIES["mixed"])
    layer.load_state_dict(torch.load(folder / "v3-mixture.pt", weights_only=True))
    np.testing.assert_allclose(
        layer.partial_fit(responses[40:], **QUICK).theta, expected, atol=1e-2
    )


def test_a_fixed_step_follows_rows_that_drift():
    layer, usual = (wg.nn.Mixture(12, 3) for _ in range(2))
    for t in range(60):
        x = torch.tensor(drawn("normal", 500, seed=t)) + 0.1 * t
        layer.partial_fit(x, step=0.3, **QUICK)
        with warnings.catch_warnings(action="ignore"):
            usual.partial_fit(x, **QUICK)
    lags = [(x.mean() - one.distribution().mean.mean()).item() for one in (layer, usual)]
    assert lags[0] == pytest.approx(0.1 * 0.7 / 0.3, abs=0.1)
    assert lags[1] > 1
    with pytest.raises(wg.InputError, match="step is 2"):
        layer.partial_fit(x, step=2)


@every_family
def test_a_vanishing_step_changes_nothing(name):
    model = estimator(name, tol=1e-12).fit(answers_of(name))
    before = model.theta_
    for _ in range(20):
        model.partial_fit(answers_of(name)[:200], step=1e-9)
    np.testing.assert_allclose(model.theta_, before, atol=1e-4)


@pytest.mark.usefixtures("short_search")
def test_a_large_second_batch_is_not_copied(monkeypatch):
    responses, sizes, copy = drawn("poisson", 20_000), [], FirstRows.of
    monkeypatch.setattr(
        FirstRows, "of", lambda rows, dtype: sizes.append(rows.n_rows) or copy(rows, dtype)
    )
    model = streamed(estimator("poisson"), [responses[:50], responses[50:]])
    assert max(sizes) <= 300
    assert model.class_sizes_.sum() == pytest.approx(20_000)
    assert shortfall(model, "poisson", responses) < 0.002


@pytest.mark.full
def test_with_many_parameters_no_rows_are_forgotten():
    data = wg.simulate("poisson", 8000, 600, 3, rho=2, random_state=0)
    model = streamed(wg.LCA(3, family="poisson", **QUICK), np.split(data.responses, 40))
    means = [data.responses[model.predict(data.responses) == k].mean(axis=0) for k in range(3)]
    np.testing.assert_allclose(model.cluster_centers_, means, atol=1e-9)


def test_a_batch_without_answers_changes_nothing():
    model = estimator("poisson").fit(answers_of("poisson"))
    before = model.theta_
    np.testing.assert_array_equal(model.partial_fit(np.full((4, 12), np.nan)).theta_, before)
    assert model.labels_.tolist() == [-1] * 4


def test_it_goes_on_from_what_an_optimiser_made():
    x = torch.tensor(drawn("normal", 5000))
    layer = wg.nn.Mixture(12, 3, trainable=True).fit(x, **QUICK)
    with torch.no_grad():
        layer.locations += 0.2
    moved = layer.theta.detach()
    torch.testing.assert_close(layer.partial_fit(x[:5]).theta, moved, atol=0.05, rtol=0)
