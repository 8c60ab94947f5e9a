"""`log_prob`, `sample`, `expected` and `impute` of a `Transitions`, against all of its paths."""

import functools
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special

import wlcm_gpu as wg
from benchmarks import designs
from tests.model import families
from tests.support import Store, stored_answers, with_gaps
from wlcm_gpu._core.place import Place, to_host

pytestmark = pytest.mark.one_in(2)
QUICK = {"n_init": 0, "random_state": 0}
OMIT = {"nan_policy": "omit"}
WITH_TOTALS = ("multinomial", "negative_binomial", "dirichlet_multinomial")
PANEL = designs.panel(500, 0)


@functools.cache
def waves_of(name, gaps=0):
    """Most subjects stay in their class. With gaps, some miss a wave and the first misses all."""
    waves = [families.drawn(name, 200, seed=t) for t in range(3)]
    for t in (1, 2):
        stay = slice(60 * t - 60, 60 * t + 60)
        waves[t][stay] = waves[t - 1][stay]
    if gaps:
        waves = [with_gaps(wave, gaps, t) for t, wave in enumerate(waves)]
        waves[1][:20] = waves[0][0] = waves[2][0] = np.nan
    return waves


@functools.cache
def fit_of(name, gaps=0):
    options = families.FAMILIES[name] | QUICK | (OMIT if gaps else {})
    return wg.transitions(waves_of(name, gaps), 3, **options)


def by_paths(name, found, waves, steps=(0, 1)):
    """Each subject's log-likelihood (N,), and its classes' probabilities (T, N, K)."""
    times = np.arange(len(waves))
    each = np.zeros((len(waves), len(waves[0]), 3))
    for t, i in np.argwhere(~np.isnan(waves).all(axis=2)):
        each[t, i] = families._by_class(name, found, waves[t][i])
    paths = np.array(list(itertools.product(range(3), repeat=len(waves))))
    priors = found.initial[paths[:, 0]] * found.matrices[steps, paths[:, :-1], paths[:, 1:]].prod(1)
    joint = np.log(priors)[:, None] + each[times, :, paths].sum(axis=1)
    posterior = np.einsum("pn,ptk->tnk", special.softmax(joint, axis=0), np.eye(3)[paths])
    return special.logsumexp(joint, axis=0), posterior


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("name", families.FAMILIES)
def test_the_subjects_add_up_to_the_log_likelihood(name, gaps):
    found = fit_of(name, gaps)
    logs = found.log_prob(waves_of(name, gaps))
    assert logs.shape == (200,)
    assert logs.sum() == pytest.approx(found.log_likelihood, rel=1e-9)
    assert (logs[0] == 0) == bool(gaps)


@pytest.mark.parametrize("name", sorted(set(families.FAMILIES) - set(WITH_TOTALS)))
def test_new_subjects_are_scored_and_filled_by_all_paths(name):
    found, waves = fit_of(name), [wave[:40] for wave in waves_of(name, 0.15)]
    logs, posterior = by_paths(name, found, waves)
    np.testing.assert_allclose(found.log_prob(waves, **OMIT), logs, rtol=1e-7, atol=1e-9)
    expected = np.array(found.expected(waves, **OMIT))
    if name not in ("ratings", "ordinal with a factor"):  # which add each row's own term
        plain = ~(np.isnan(waves) & name.startswith("correlated"))  # a gap there has a regression
        np.testing.assert_allclose(expected[plain], (posterior @ found.theta.T)[plain], atol=1e-7)
    np.testing.assert_allclose(expected[1, :20], posterior[1, :20] @ found.theta.T, atol=1e-7)
    filled = np.array(found.impute(waves))
    np.testing.assert_allclose(filled[np.isnan(waves)], expected[np.isnan(waves)], rtol=1e-12)
    np.testing.assert_array_equal(np.where(np.isnan(waves), np.nan, filled), waves)


@pytest.mark.parametrize("name", WITH_TOTALS)
def test_a_multinomial_is_scored_by_all_paths_and_keeps_each_waves_total(name, monkeypatch):
    found, waves = fit_of(name), [wave[:40] for wave in waves_of(name, 0.15)]
    monkeypatch.setattr(families, "answers_of", lambda *_: np.vstack(waves_of(name)))
    logs = by_paths(name, found, waves)[0]
    np.testing.assert_allclose(found.log_prob(waves, **OMIT), logs, rtol=1e-7, atol=1e-9)
    expected = np.array(found.expected(waves, **OMIT))
    np.testing.assert_allclose((expected * ~np.isnan(waves)).sum(axis=2), np.nansum(waves, axis=2))


def test_the_likeliest_levels_are_those_of_all_paths():
    found, waves = fit_of("categorical"), [wave[:40] for wave in waves_of("categorical", 0.15)]
    posterior = by_paths("categorical", found, waves)[1]
    best = np.einsum("tnk,jlk->tnjl", posterior, found.category_probabilities).argmax(axis=3)
    expected = np.where(np.isnan(waves), np.array(found.categories)[best], waves)
    np.testing.assert_array_equal(found.impute(waves, likeliest=True), expected)


@pytest.mark.parametrize("name", ["normal", "normal by class", "ratings"])
@pytest.mark.parametrize(("factor", "move"), [(1e-12, 0), (1e15, 0), (1, 1e7)])
def test_in_any_units(name, factor, move):
    waves = [wave * factor + move for wave in waves_of(name, 0.15)]
    found = wg.transitions(waves, 3, **families.FAMILIES[name], **QUICK, **OMIT)
    logs = found.log_prob(waves)
    assert logs.sum() == pytest.approx(found.log_likelihood, rel=1e-9)
    some = [wave[:30] for wave in waves]
    np.testing.assert_allclose(logs[:30], by_paths(name, found, some)[0], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["poisson", "multinomial"])
def test_under_weights(name):
    waves, weights = waves_of(name, 0.15), np.arange(200) % 3
    found = wg.transitions(waves, 3, family=name, sample_weight=weights, **QUICK, **OMIT)
    logs = found.log_prob(waves, sample_weight=weights)
    assert logs @ weights == pytest.approx(found.log_likelihood, rel=1e-9)
    np.testing.assert_array_equal(logs, found.log_prob(waves))


@pytest.mark.parametrize(("stationary", "steps"), [(False, (0,)), (True, (0, 0, 0))])
def test_fewer_waves_and_more(stationary, steps):
    found = wg.transitions(PANEL, 3, stationary=stationary, **QUICK)
    waves = (designs.panel(30, 1) + designs.panel(30, 2))[: len(steps) + 1]
    logs, posterior = by_paths("bernoulli", found, waves, steps)
    np.testing.assert_allclose(found.log_prob(waves), logs, rtol=1e-5)
    np.testing.assert_allclose(found.expected(waves), posterior @ found.theta.T, atol=1e-5)


def test_every_library_and_source_gives_the_same(xp, tmp_path):
    found, waves = fit_of("poisson", 0.15), waves_of("poisson", 0.15)
    sources = [[xp.put(wave, "float32") for wave in waves]]
    if xp.library == "numpy":
        np.save(tmp_path / "r.npy", waves)
        sources += [np.load(tmp_path / "r.npy", "r"), [Store(wave) for wave in waves]]
        sources += [list(map(stored_answers, waves)), [wg.blocks(np.split(w, 2)) for w in waves]]
    for source in sources:
        logs = found.log_prob(source, absent="missing")
        assert Place.of(logs) == xp
        np.testing.assert_allclose(to_host(logs), found.log_prob(waves), rtol=1e-5)
        for method in (found.expected, found.impute):
            results = method(source, absent="missing")
            assert [Place.of(one) for one in results] == [xp] * 3
            np.testing.assert_allclose(list(map(to_host, results)), method(waves), rtol=1e-4)


@pytest.mark.parametrize("named", [True, False])
def test_each_table_comes_back_with_its_own_columns(named):
    names, waves = list("abcdefghijkl"), waves_of("poisson", 0.15)
    tables = [pd.DataFrame(wave, np.arange(200) + 7, names) for wave in waves]
    found = wg.transitions(tables if named else waves, 3, family="poisson", **QUICK, **OMIT)
    expected = found.impute(waves)
    last = pl.DataFrame(waves[2], names).select(np.roll(names, 5).tolist())
    first, second, third = found.impute([tables[0], tables[1].iloc[:, ::-1], last.lazy()])
    pd.testing.assert_frame_equal(first, pd.DataFrame(expected[0], tables[0].index, names))
    assert (list(second), third.columns) == (names[::-1], last.columns)
    np.testing.assert_allclose([second[names], third[names].to_numpy()], expected[1:])


def test_drawn_subjects_follow_the_chain_and_the_classes():
    found = fit_of("normal")
    waves, labels = drawn = found.sample(60_000, random_state=0)
    assert isinstance(drawn, wg.Sample)
    counts = np.zeros((3, 3, 3))
    np.add.at(counts, tuple(labels.T), 1)
    expected = 60_000 * np.einsum("a,ab,bc->abc", found.initial, *found.matrices)
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 1).all()
    for t, k in itertools.product(range(3), range(3)):
        own = waves[t][labels[:, t] == k]
        errors = np.sqrt(found.variances[:, k] / len(own))
        assert (np.abs(own.mean(axis=0) - found.theta[:, k]) < 4.5 * errors).all()
        np.testing.assert_allclose(own.var(axis=0), found.variances[:, k], rtol=0.07)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_a_saved_fit_draws_the_same_subjects_and_knows_their_classes(name, tmp_path):
    fit_of(name).save(tmp_path / "moves.npz")
    waves, labels = wg.load(tmp_path / "moves.npz").sample(300, random_state=1)
    np.testing.assert_array_equal(waves, fit_of(name).sample(300, random_state=1).responses)
    assert (fit_of(name).predict(waves) == labels).mean() > 0.9


def test_a_sample_is_in_the_library_of_the_fit(xp):
    found = wg.transitions([xp.put(wave, "int8") for wave in PANEL], 2, **QUICK)
    waves, labels = found.sample(4, random_state=0)
    assert [Place.of(one) for one in (*waves, labels)] == [xp] * 4


def test_moves_that_the_fit_does_not_know_are_a_guess():
    with pytest.warns(wg.DataWarning):
        found = wg.transitions([*PANEL[:2], PANEL[2] * np.nan], 2, **QUICK, **OMIT)
    for method, given in (("sample", 5), *((m, PANEL) for m in ("log_prob", "expected", "impute"))):
        with pytest.warns(wg.DataWarning, match="waves 1 and 2.*guess"):
            getattr(found, method)(given)


@pytest.mark.parametrize("name", ["normal", "poisson", "ratings"])
def test_a_bad_cell_is_named(name):
    found, waves = fit_of(name), np.array(waves_of(name))
    for value, methods in ((np.nan, ["log_prob", "expected"]), (np.inf, ["log_prob", "impute"])):
        waves[1, 4, 2] = value
        for method in methods:
            with pytest.raises(wg.InputError, match="row 204, column 2"):
                getattr(found, method)(waves, nan_policy="raise")
