"""Ordinal items, and a factor within the classes, against brute force and a general optimiser."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
from scipy import special

import wlcm_gpu as wg
from tests.model.families import answers_of, at_nodes, fit_of, level_logs
from tests.support import with_gaps
from wlcm_gpu._cli import main
from wlcm_gpu._core.block import Frame
from wlcm_gpu._core.place import Place, to_host
from wlcm_gpu._kernels.operand import Gapped
from wlcm_gpu._model.mixture.families import Ordinal, OrdinalWithFactor, adjacent
from wlcm_gpu._model.mixture.families.ordinal import Logits
from wlcm_gpu._model.mixture.families.records import ItemStatistics
from wlcm_gpu._solvers.starts import each

pytestmark = pytest.mark.one_in(2)
QUICK = {"nan_policy": "omit", "n_init": 0, "random_state": 0}
WITH_FACTOR = "ordinal with a factor"
both_models = pytest.mark.parametrize("factors", [0, 1])


def quadrature(factors):
    nodes, masses = special.roots_hermitenorm(7 if factors else 1)
    return nodes, masses / masses.sum()


def by_class(x, levels, intercepts, slopes, loadings, factors):
    """(n, K) log-likelihoods, for intercepts (L, J), slopes (K, J) and loadings (J,)."""
    nodes, masses = quadrature(factors)
    tilts = slopes[:, None] + nodes[:, None] * loadings
    levels = np.array(levels, float)[:, None]
    logs = special.log_softmax(intercepts + tilts[:, :, None] * levels, axis=2)
    joint = np.einsum("nlj,kqlj->nkq", x[:, None] == levels, logs)
    return special.logsumexp(joint, axis=2, b=masses)


def planted(levels, loadings, n=800, seed=0):
    """Answers of two classes, and those classes. The factor lies on the model's nodes."""
    rng, levels = np.random.default_rng(seed), np.array(levels, float)
    labels, signs = rng.choice(2, n, p=[0.6, 0.4]), np.resize([1, 1, -1, -1], len(loadings))
    slopes = np.outer([1.5, -1.5], signs) / np.ptp(levels)
    nodes, masses = quadrature(1)
    tilts = slopes[labels] + rng.choice(nodes, (n, 1), p=masses) * loadings
    shapes = rng.normal(0, 0.4, (len(loadings), len(levels)))
    logits = shapes + tilts[..., None] * (levels - levels.mean())
    return levels[(logits + rng.gumbel(size=logits.shape)).argmax(axis=2)], labels


def as_statistics(counts):
    """From counts (S, K, L, J)."""
    return ItemStatistics.of(
        counts[None, :, :, 1:], counts.sum(axis=2)[None], None, Frame("float64")
    )


# The density


def density_case(factors):
    rng, levels = np.random.default_rng(0), (0.0, -2.0, 0.5, 3.0)
    arrays = rng.normal(size=(4, 3)), rng.normal(size=(2, 3)), factors * rng.normal(size=3)
    x = with_gaps(rng.choice(levels, (9, 3)), 0.2)
    parameters = Logits(
        arrays[0][None, None, None], arrays[1][None, None], arrays[2][None, None, None]
    )
    family = (OrdinalWithFactor if factors else Ordinal)(levels)
    return family, parameters, x[None], by_class(x, levels, *arrays, factors).T


@both_models
def test_the_density_is_its_formula_in_every_library(xp, factors):
    family, parameters, x, expected = density_case(factors)
    dtype = "float64" if xp.has_float64 else "float32"
    sent = each(lambda array: xp.put(array, dtype), parameters)
    with xp.active():
        found = family.log_prob(sent, Gapped(xp.put(x, dtype), xp))
    np.testing.assert_allclose(
        to_host(found)[0, 0], expected, atol=1e-9 if xp.has_float64 else 1e-4
    )


@both_models
def test_torch_differentiates_the_density(factors):
    family, parameters, x, _ = density_case(factors)
    cells = Gapped(values := torch.tensor(x), Place.of(values))
    leaves = [torch.tensor(array, requires_grad=True) for array in parameters]
    assert torch.autograd.gradcheck(lambda *own: family.log_prob(Logits(*own), cells), leaves)


@both_models
def test_all_patterns_add_up_to_one_and_give_theta(factors):
    x, _ = planted((1, 2, 4), np.full(5, 0.5))
    fit = wg.lca(x, 2, family="ordinal", factors=factors, **QUICK)
    patterns = np.array(list(itertools.product((1, 2, 4), repeat=5)), float)
    chances = np.exp(fit.log_prob(patterns))
    assert chances.sum() == pytest.approx(1)
    joint = chances[:, None] * fit.predict_proba(patterns)
    np.testing.assert_allclose(patterns.T @ joint / fit.class_shares, fit.theta)


# The maximum


@both_models
def test_the_fit_is_a_general_optimisers_maximum(factors):
    levels, j = (-1, 0, 2), 6
    x = with_gaps(planted(levels, np.full(j, 0.5 * factors), n=400)[0], 0.1)
    weights = np.random.default_rng(1).integers(1, 3, len(x))

    def loss(free):
        shared, slopes, loadings, share = np.split(free, [2 * j, 3 * j, -1])
        intercepts = np.vstack([np.zeros(j), shared.reshape(2, j)])
        slopes, loadings = np.vstack([slopes, -slopes]), loadings if factors else np.zeros(j)
        logs = by_class(x, levels, intercepts, slopes, loadings, factors)
        return -weights @ special.logsumexp(logs + special.log_softmax([0, *share]), axis=1)

    start = np.r_[np.zeros(2 * j), np.resize([0.5, 0.5, -0.5, -0.5], j), [0.5] * j * factors, 0]
    best = scipy.optimize.minimize(loss, start, method="BFGS")
    options = QUICK | {"sample_weight": weights, "sampling_weights": False}
    fit = wg.lca(x, 2, family="ordinal", factors=factors, **options)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert fit.n_parameters == len(start)
    assert (np.diff(fit.history) > -1e-8).all()
    if factors:
        np.testing.assert_allclose(fit.loadings, best.x[3 * j : -1], atol=5e-3)


def hard_tables(seed, scores):
    """(S, K, L, J): of classes that lie far apart, have few answers or none, or lack levels."""
    rng, shape = np.random.default_rng(seed), (8, 4, len(scores), 6)
    counts = rng.gamma(0.3, 100, shape) * (rng.random(shape) < 0.5)
    return (
        counts
        * rng.choice([0, 1e-3, 1, 1e3], (8, 4, 1, 6))
        * (rng.random((8, 1, *shape[2:])) < 0.8)
    )


SCALES = [(0, 1), (1, 2, 3, 4, 5), (0, -3, 0.5, 1, 40), (1e6, 1e6 + 1, 1e6 + 2), (0, 1e-8, 3e-8)]


@pytest.mark.parametrize("levels", SCALES)
def test_one_m_step_from_the_categoricals_statistics_solves_the_likelihood_equations(levels):
    """The likelihood is concave, so it is greatest where the fitted sums are the observed ones."""
    family = Ordinal.of(levels)
    counts = hard_tables(0, levels)
    found = family.m_step(as_statistics(counts), None, 0.0)
    misfit = np.exp(family.logs_at_nodes(found))[0, :, :, 0] * counts.sum(axis=2, keepdims=True)
    misfit = (misfit - counts) / np.maximum(counts.sum(axis=(1, 2), keepdims=True), 1e-300)
    np.testing.assert_allclose(misfit.sum(axis=1), 0, atol=1e-8)
    np.testing.assert_allclose(
        np.array(family.level_scores) / np.ptp(levels) @ misfit, 0, atol=1e-8
    )


@pytest.mark.parametrize("levels", SCALES)
def test_no_m_step_lowers_the_likelihood_even_from_far_away(levels):
    family = Ordinal.of(levels)
    counts = hard_tables(1, levels)

    def per_answer(parameters):
        logs = family.logs_at_nodes(parameters)[0, :, :, 0]
        return (counts * logs).sum(axis=(1, 2)) / np.maximum(counts.sum(axis=(1, 2)), 1e-300)

    best = per_answer(family.m_step(as_statistics(counts), None, 0.0))
    now = family.m_step(as_statistics(hard_tables(2, levels)), None, 0.0)
    for _ in range(60):
        before, now = now, family.m_step(as_statistics(counts), now, 0.0)
        assert (per_answer(now) >= per_answer(before) - 1e-8).all()
    np.testing.assert_allclose(per_answer(now), best, atol=1e-7)


def test_an_m_step_of_em_takes_about_one_newton_step(monkeypatch):
    items, steps = [], []
    step, m_step = adjacent._newton_step, Ordinal.m_step

    def counted_step(tables, *args):
        steps.append(len(tables.factor_sums))
        return step(tables, *args)

    def counted_m_step(family, statistics, *args):
        items.append(statistics.sums[:, :, 0, 0].size)
        return m_step(family, statistics, *args)

    monkeypatch.setattr(adjacent, "_newton_step", counted_step)
    monkeypatch.setattr(Ordinal, "m_step", counted_m_step)
    wg.lca(answers_of("ordinal"), 3, family="ordinal", random_state=0)
    assert sum(items) <= sum(steps) < 1.5 * sum(items)


def test_of_two_levels_it_is_the_bernoulli_down_to_the_standard_errors():
    x, labels = planted((0, 1), np.zeros(8))
    age = labels + np.random.default_rng(0).normal(size=len(x))
    own, other = (wg.lca(x, 2, family=name, **QUICK) for name in ("ordinal", "bernoulli"))
    assert own.bic == pytest.approx(other.bic, abs=1e-3)
    found, expected = (wg.covariates(x, fit, age) for fit in (own, other))
    np.testing.assert_allclose(found.se, expected.se, rtol=1e-3)


def test_it_lies_between_the_binomial_and_the_categorical():
    x, _ = planted(range(5), np.zeros(12))
    names = "binomial", "ordinal", "categorical"
    low, own, high = (wg.lca(x, 2, family=name, **QUICK) for name in names)
    assert low.log_likelihood < own.log_likelihood < high.log_likelihood
    assert own.bic < min(low.bic, high.bic)


# Levels


@both_models
def test_each_item_may_have_its_own_levels_in_any_units(factors):
    x = with_gaps(planted((0, 1, 2), np.full(8, 0.6))[0], 0.1)
    options = QUICK | {"family": "ordinal", "factors": factors}
    units, origins = np.array([1, 1, 0.5, 10, 1, 2, 1, 1]), np.arange(-30, 50, 10)
    expected, found = wg.lca(x, 2, **options), wg.lca(x * units + origins, 2, **options)
    assert found.bic == pytest.approx(expected.bic, abs=1e-2)
    np.testing.assert_allclose((found.theta.T - origins) / units, expected.theta.T, atol=1e-2)
    if factors:
        np.testing.assert_allclose(found.loadings * units, expected.loadings, atol=1e-2)


@both_models
def test_items_with_one_answer_or_none_add_nothing(factors):
    x, _ = planted((1, 2, 3), np.full(8, 0.6))
    options = QUICK | {"family": "ordinal", "factors": factors}
    expected = wg.lca(x, 2, **options)
    with pytest.warns(wg.DataWarning):
        found = wg.lca(np.c_[x, np.full((len(x), 2), [2, np.nan])], 2, **options)
    assert found.bic == pytest.approx(expected.bic, abs=1e-2)
    np.testing.assert_allclose(found.theta[8:], [[2, 2], [np.nan, np.nan]])
    if factors:
        np.testing.assert_array_equal(found.loadings[8:], [0, np.nan])


@both_models
@pytest.mark.parametrize("level", [3, 9])
def test_a_level_that_an_item_never_had_is_a_gap(factors, level):
    x, _ = planted((1, 2, 3), np.full(8, 0.6))
    x[:, 0] = np.minimum(x[:, 0], 2)
    fit = wg.lca(x, 2, family="ordinal", factors=factors, **QUICK)
    new, gapped = (np.c_[np.full(20, first), x[:20, 1:]] for first in (level, np.nan))
    with pytest.warns(wg.DataWarning, match="count as gaps"):
        logs = fit.log_prob(new)
    np.testing.assert_allclose(logs, fit.log_prob(gapped) + np.log(1e-10))


@both_models
def test_a_later_batch_may_bring_a_level(factors):
    x, _ = planted((0, 1, 2), np.full(8, 0.6))
    model = wg.LCA(2, family="ordinal", factors=factors, **QUICK).fit(np.maximum(x, 1))
    for _ in range(12):
        model.partial_fit(x, step=0.9)
    best = wg.lca(x, 2, family="ordinal", factors=factors, **QUICK)
    assert model.score(x) == pytest.approx(best.log_likelihood / len(x), abs=0.02)


@both_models
def test_one_class_can_be_repeated(factors):
    fit = wg.lca(answers_of("ordinal"), 1, family="ordinal", factors=factors, **QUICK)
    family, parameters = fit.rule.family, fit.rule.parameters.family
    twice = family.of_classes(parameters, np.array([0, 0]))
    family.check_parameters(twice)
    np.testing.assert_allclose(family.expected(twice)[0, 0].T, fit.theta[:, [0, 0]])


# The factor


@pytest.mark.parametrize("signs", [[1], [1, -1, -1, 1, 1]])
def test_the_factor_finds_planted_loadings_and_the_classes_that_it_would_hide(signs):
    loadings = np.resize(signs, 30) * np.linspace(0.4, 0.9, 30)
    x, labels = planted(range(4), loadings, n=1500)
    plain, fit = (wg.lca(x, 2, family="ordinal", factors=f, **QUICK) for f in (0, 1))
    assert plain.loadings is None
    np.testing.assert_allclose(fit.loadings, loadings, atol=0.2)
    own, without = (wg.metrics.hamming_error(labels, one.labels) for one in (fit, plain))
    assert own < min(0.1, without / 3)
    np.testing.assert_allclose(wg.lca(-x, 2, factors=1, **QUICK).loadings, fit.loadings, atol=1e-2)


def test_yes_no_items_take_a_factor_under_any_name():
    x, _ = planted((0, 1), np.full(12, 1.0))
    expected = wg.lca(x, 2, factors=1, **QUICK)
    assert expected.family == "ordinal"
    half = np.c_[x[:, :6], 2 * x[:, 6:] - 1]
    for family, answers, units in [
        ("bernoulli", scipy.sparse.csr_array(x), 1),
        ("signed", 2 * x - 1, 2),
        (("bernoulli", "ordinal") * 3 + ("signed",) * 6, half, np.repeat([1, 2], 6)),
    ]:
        fit = wg.lca(answers, 2, family=family, factors=1, absent="zero", **QUICK)
        assert (fit.family, fit.n_parameters) == (family, 3 * 12 + 1)
        assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-2)
        np.testing.assert_allclose(fit.loadings * units, expected.loadings, atol=2e-2)


def test_what_cannot_take_a_factor_is_refused():
    x, _ = planted((0, 1, 2), np.zeros(4))
    for family in ("categorical", ["normal", "poisson"] * 2):
        with pytest.raises(wg.InputError, match="ordinal and yes/no items, but family names none"):
            wg.lca(x, 2, family=family, factors=1)
    with pytest.raises(wg.InputError, match="too many values"):
        wg.lca(np.random.default_rng(0).normal(size=(200, 4)), 2, factors=1)
    with pytest.raises(wg.InputError, match="only one"):
        wg.lca(x, 2, family=["ordinal"] + ["poisson"] * 3, factors=1)
    with pytest.raises(wg.InputError, match="takes 0 and 1"):
        wg.lca(x, 2, family="bernoulli", factors=1)
    with pytest.raises(wg.InputError, match="no factor"):
        wg.lca(x, 2, factors=1, init=wg.lca(x, 2, family="ordinal", **QUICK))


def test_a_gap_is_filled_by_the_rows_place_on_the_factor():
    fit, x = fit_of(WITH_FACTOR, 0.15), answers_of(WITH_FACTOR, 0.15)[:100]
    joint = np.array([at_nodes(fit, row) for row in x]) + np.log(fit.class_shares)[:, None]
    posterior = special.softmax(joint, axis=(1, 2))
    chances = np.einsum("nkq,kqlj->njl", posterior, np.exp(level_logs(fit)))
    levels = np.array(fit.categories)
    np.testing.assert_allclose(fit.expected(x), chances @ levels, atol=1e-9)
    likeliest = np.where(np.isnan(x), levels[chances.argmax(axis=2)], x)
    np.testing.assert_array_equal(fit.impute(x, likeliest=True), likeliest)


def test_a_class_that_is_split_and_merged_again_keeps_the_factor():
    fit, x = fit_of(WITH_FACTOR, 0.15), answers_of(WITH_FACTOR, 0.15)
    with fit.opened(x, {}, lambda: None) as job:
        model, parameters = fit.rule.model_on(job.rows)
        classes = np.array([0, 1, 2, 0])
        halves = model.rows.align(fit.predict_proba(x)[None][..., classes] * [0.3, 1, 1, 0.7])
        current = model.family.of_classes(parameters.family, classes)
        split = model.likelihood.sums_by_class(halves, 4, 4, current)
        merged = split.regrouped(
            lambda sums: np.einsum("ck,bsc...->bsk...", np.eye(3)[classes], sums)
        )
        found = model.m_step(merged, None)
    for own, expected in zip(found.family, parameters.family, strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-3)


def test_drawn_subjects_have_the_factor():
    fit = fit_of(WITH_FACTOR)
    again = wg.lca(fit.sample(8000, random_state=0).responses, 3, init=fit)
    np.testing.assert_allclose(again.loadings, fit.loadings, atol=0.1)


def beside_measurements():
    x, labels = planted((0, 1, 2), np.full(8, 0.7))
    heights = np.random.default_rng(1).normal(170 + 10 * labels[:, None], 5, (len(x), 2))
    return with_gaps(np.c_[heights[:, 0], x[:, :7], x[:, 7] > 0, heights[:, 1]], 0.1)


def test_other_items_stay_independent_beside_the_factor(tmp_path):
    x = beside_measurements()
    fit = wg.lca(x, 2, factors=1, **QUICK)
    assert fit.family == ("normal", *["ordinal"] * 8, "normal")
    assert np.isnan(fit.loadings).tolist() == [True, *[False] * 8, True]

    expected = fit.expected(x)
    np.testing.assert_allclose(expected[:, ::9], fit.predict_proba(x) @ fit.theta[::9].T)
    row = np.repeat(x[np.isnan(x[:, 1])][:1], 3, axis=0)
    mean = fit.expected(row)[0, 1]
    row[:, 1] = 0, 1, 2
    assert mean == pytest.approx(special.softmax(fit.log_prob(row)) @ row[:, 1])

    layer = wg.nn.Mixture.from_fit(fit)
    np.testing.assert_allclose(layer.expected(torch.tensor(x)), expected, atol=1e-6)
    fit.save(tmp_path / "model.npz")
    for back in (wg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit)), layer.to_fit()):
        np.testing.assert_allclose(back.log_prob(x), fit.log_prob(x), atol=1e-6)
        np.testing.assert_allclose(back.loadings, fit.loadings)


def test_bic_counts_the_classes_once_the_factor_is_allowed_for():
    x, _ = planted(range(4), np.full(28, 0.6))
    options = {"family": "ordinal", "max_k": 3, "random_state": 0}
    assert wg.select_k(x, "bic", factors=1, **options).k == 2
    with pytest.warns(wg.DataWarning):
        assert wg.select_k(x, "bic", **options).k == 3


def test_refine_and_bootstrap_keep_the_factor():
    fit, x = fit_of(WITH_FACTOR), answers_of(WITH_FACTOR)
    for again in (wg.refine(x, fit), wg.refine(x, wg.sck(x, 3, random_state=0), factors=1)):
        assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-2)
    intervals = wg.bootstrap(x, fit, 20, random_state=0)
    assert ((intervals.theta_low < fit.theta) & (fit.theta < intervals.theta_high)).mean() > 0.9


def test_a_second_step_allows_for_the_errors_of_a_fit_with_a_factor():
    """The classes are blurred, so the profiles' errors move their shares. One step is the check."""
    x, labels = planted(range(4), np.full(8, 0.6), n=2000)
    fit = wg.lca(x, 2, family="ordinal", factors=1, random_state=0)
    age = np.random.default_rng(0).normal(labels)
    found, joint = (wg.covariates(x, fit, age, method) for method in ("two-step", "one-step"))
    assert found.se[0, 1] > 1.1 * found.se_fixed[0, 1]
    np.testing.assert_allclose(found.se[:, 1], joint.se[:, 1], rtol=0.05)


@pytest.mark.full
def test_the_command_gives_the_loadings(tmp_path, capsys):
    x, _ = planted(range(1, 5), np.full(8, 0.6))
    pd.DataFrame(x.astype(int)).add_prefix("q").to_csv(tmp_path / "survey.csv", index=False)
    flags = ["--method", "lca", "-k", "2", "--factors", "1", "--out", str(tmp_path / "r"), "--json"]
    assert main(["fit", str(tmp_path / "survey.csv"), *flags]) == 0
    expected = wg.lca(x, 2, factors=1, **QUICK).loadings
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["loadings"])
    for table in (printed, pd.read_csv(tmp_path / "r" / "loadings.csv")):
        np.testing.assert_allclose(table["loading"], expected, atol=1e-2)
    assert "The factor within the classes" in (tmp_path / "r" / "report.html").read_text("utf-8")


def test_an_item_that_repeats_another_gives_a_warning():
    x, _ = planted(range(1, 5), np.full(8, 0.6))
    with pytest.warns(wg.DataWarning, match="decides the answers to the items 0.*8"):
        wg.lca(np.column_stack([x, x[:, 0]]), 2, factors=1, **QUICK)


@pytest.mark.parametrize(("disorder", "family"), [(0, "ordinal"), (0.25, "categorical")])
def test_batches_keep_the_free_levels_that_later_rows_will_need(disorder, family):
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    logs = rng.normal(0, 0.5, (3, 30, 1)) * np.arange(5) + np.log([3, 1, 4, 1, 3])
    logs += disorder * rng.normal(size=logs.shape)
    ratings = 1 + (logs[labels] + rng.gumbel(size=(900, 30, 5))).argmax(axis=2)
    assert wg.lca(ratings, 3, random_state=0).family == "ordinal"
    assert wg.LCA(3, random_state=0).partial_fit(ratings).fit_.family == family
