"""Covariates in the model, in one wave and over several; and profiles that are free by wave."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

import wlcm_gpu as wg
from benchmarks import designs
from tests.model import by_autograd as auto
from tests.model.test_standard_errors import CASES, drawn, fitted
from tests.support import with_gaps

pytestmark = pytest.mark.one_in(2)
N, T, K = 900, 3, 3
QUICK = {"n_init": 0, "random_state": 0, "nan_policy": "omit"}
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, N)


def panel():
    """Three waves with gaps, in which a fifth miss the second; and an age that differs by wave."""
    rng = np.random.default_rng(0)
    ages, labels, waves = rng.normal(40, 10, (T, N, 1)), rng.integers(K, size=N), []
    for age in ages:
        logits = (age - 40) / 10 * [0, 0.5, -0.5] + np.eye(K)[labels]
        labels = (rng.random((N, 1)) > softmax(logits, axis=1).cumsum(axis=1)).sum(axis=1)
        waves.append(with_gaps(rng.random((N, 6)) < designs.THETA[labels] * 1.2 - 0.1, 0.05))
    waves[1][::5] = np.nan
    return waves, ages


WAVES, AGES = panel()


def by_autograd(found, ages, by_move):
    """The model of a fit over waves, for `Sandwich`. Every origin has an intercept and a slope."""
    x, ages = auto.tensor(WAVES), auto.tensor(np.zeros((T, N, 1)) if ages is None else ages)
    steps = [0, 0] if found.stationary else [0, 1]

    def model(theta, first, moves, first_slopes=None, slopes=None):
        laws = [torch.distributions.Bernoulli(logits=one) for one in theta.expand(T, 6, K)]
        evidence = torch.stack([auto.independent(*pair) for pair in zip(x, laws, strict=True)])
        first, moves = first[None], moves[steps][:, None]
        own = {"theta": theta.sigmoid()}
        if slopes is not None:
            first = first + ages[0] * first_slopes
            moves = moves + ages[1:, ..., None] * slopes[steps][:, None]
            own |= {"initial_slopes": first_slopes, "slopes": slopes[steps]}
        first, moves = (auto.with_zero(one, -1).log_softmax(-1) for one in (first, moves))
        if slopes is None:
            own |= {"initial": first[0].exp(), "matrices": moves[:, 0].exp()}
        return auto.over_paths(evidence, first, moves), own

    start, kept = {"theta": torch.logit(auto.tensor(found.theta))}, slice(max(steps) + 1)
    if found.covariates is None:
        moves = auto.log_ratios(found.matrices[kept], -1)
        return model, start | {"first": auto.log_ratios(found.initial), "moves": moves}
    intercepts = found.covariates.coef[~found.covariates.is_slope, 1:]
    slopes = found.slopes[kept, :, 0, 1:] if by_move else found.slopes[kept, :, 1:]
    start |= {"first": intercepts[0], "moves": intercepts[1:].reshape(-1, K, K - 1)}
    return model, start | {"first_slopes": found.initial_slopes[0, 1:], "slopes": slopes}


@pytest.mark.one_in(3)
@pytest.mark.parametrize(
    ("slopes_by", "stationary", "invariant"),
    [
        (None, False, True),
        (None, True, False),
        ("destination", False, True),
        ("destination", True, False),
        ("move", True, True),
    ],
)
def test_a_chain_is_at_the_maximum_of_its_likelihood_and_has_its_errors(
    slopes_by, stationary, invariant
):
    ages = AGES if slopes_by else None
    model = {"stationary": stationary, "invariant": invariant, "covariates": ages}
    model["slopes_by"] = slopes_by or "destination"
    found = wg.transitions(WAVES, K, sample_weight=WEIGHTS, **model, **QUICK)
    found = found.relabel([2, 0, 1], list("abc"))
    expected = auto.Sandwich(*by_autograd(found, ages, slopes_by == "move"), WEIGHTS, True)
    assert found.log_likelihood == pytest.approx(expected.at_start, abs=1e-6)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    assert found.n_parameters == expected.size
    errors = wg.standard_errors(WAVES, found, sample_weight=WEIGHTS)
    assert errors.scaling == pytest.approx(expected.trace / expected.size, rel=1e-3)
    for name, wanted in expected.errors.items():
        own = getattr(found, f"{name}_se")[..., 1:] if "slopes" in name else getattr(errors, name)
        np.testing.assert_allclose(own.reshape(wanted.shape), wanted, rtol=1e-3, err_msg=name)

    given = {"covariates": ages} if slopes_by else {}
    for again in (found, pickle.loads(pickle.dumps(found))):
        assert WEIGHTS @ again.log_prob(WAVES, **given) == pytest.approx(found.log_likelihood)
        np.testing.assert_allclose(
            again.predict_proba(WAVES, **given), found.probabilities, atol=1e-9
        )
        np.testing.assert_array_equal(again.predict(WAVES, **given), found.labels)
    theta = np.broadcast_to(found.theta, (T, 6, K))
    np.testing.assert_allclose(
        found.expected(WAVES, **given)[1], found.probabilities[:, 1] @ theta[1].T
    )
    np.testing.assert_allclose(found.shares, np.average(found.probabilities, 0, WEIGHTS), atol=0.02)


def test_fewer_waves_are_those_with_the_last_missed(tmp_path):
    wg.transitions(WAVES, K, covariates=AGES, invariant=False, **QUICK).save(tmp_path / "m.npz")
    found, blank = wg.load(tmp_path / "m.npz"), np.full_like(WAVES[2], np.nan)
    expected = found.predict_proba([*WAVES[:2], blank], AGES)[:, :2]
    np.testing.assert_allclose(found.predict_proba(WAVES[:2], AGES[:2]), expected, atol=1e-9)
    with pytest.warns(wg.DataWarning, match="none were given"):
        found.predict(WAVES)
    filled = found.impute(WAVES, AGES)[1]
    np.testing.assert_allclose(filled[::5], found.expected(WAVES, AGES)[1][::5])


def test_free_profiles_show_an_item_that_changes_its_meaning():
    changed = [WAVES[0], WAVES[1], np.column_stack([1 - WAVES[2][:, 0], WAVES[2][:, 1:]])]
    p_values = []
    for waves in (WAVES, changed):
        same, free = (wg.transitions(waves, K, invariant=kind, **QUICK) for kind in (True, False))
        p_values.append(wg.compare(waves, same, free).p_value)
    assert p_values[0] > 0.05 > 1e-20 > p_values[1]
    np.testing.assert_allclose(free.theta[2, 0], 1 - free.theta[0, 0], atol=0.15)
    np.testing.assert_allclose(free.category_probabilities[:, :, 1], free.theta)
    drawn = free.sample(20_000, random_state=0)
    means = pd.DataFrame(drawn.responses[2]).groupby(drawn.labels[:, 2]).mean()
    np.testing.assert_allclose(means.T, free.theta[2], atol=0.03)
    assert wg.plot.profiles(free.wave(2)).get_title() == "Class profiles"
    with pytest.raises(wg.InputError, match=r"found\.wave\(0\)"):
        wg.plot.profiles(free)


@pytest.mark.one_in(3)
@pytest.mark.filterwarnings("ignore:.*(do not suit|fewer than ten)")
@pytest.mark.parametrize("name", CASES)
def test_every_family_can_be_free_by_wave(name):
    waves = [drawn(name, gaps=True, n=300, seed=seed) for seed in range(2)]
    model = {"family": name.replace(",", "").split()[0], **CASES[name][2], **QUICK}
    same, free = (wg.transitions(waves, 2, invariant=kind, **model) for kind in (True, False))
    assert free.theta.shape == (2, *same.theta.shape)
    assert free.log_prob(waves).sum() == pytest.approx(free.log_likelihood)
    assert wg.compare(waves, same, free).p_value > 0.001


def test_a_wave_has_no_parameters_for_an_item_that_it_lacks():
    waves = [WAVES[0], np.column_stack([np.full(N, np.nan), WAVES[2][:, 1:]])]
    with pytest.warns(wg.DataWarning, match="no answers"):
        free = wg.transitions(waves, K, invariant=False, **QUICK)
    assert free.n_parameters == (6 + 5) * K + K * K - 1
    assert np.isnan(free.theta[:, 0, 0]).tolist() == [False, True]


def test_subjects_who_lack_a_covariate_are_left_out():
    ages = AGES.copy()
    ages[2, :50] = np.nan
    with pytest.warns(wg.DataWarning, match="50 subject.* lack a covariate"):
        found = wg.transitions(WAVES, K, covariates=list(ages), **QUICK)
    expected = wg.transitions([wave[50:] for wave in WAVES], K, covariates=ages[:, 50:], **QUICK)
    assert found.bic == pytest.approx(expected.bic, abs=0.01)
    np.testing.assert_allclose(found.slopes_se, expected.slopes_se, rtol=1e-3)
    assert (found.labels[:50] == -1).all()
    np.testing.assert_array_equal(found.predict(WAVES, ages), found.labels)
    with pytest.raises(wg.InputError, match="different subjects"):
        wg.compare(WAVES, wg.transitions(WAVES, K, **QUICK), found)


def test_a_covariate_that_is_constant_in_a_wave_has_no_slope_there():
    treated = [np.zeros(N), *[np.arange(N) % 2] * 2]
    plain, found = (wg.transitions(WAVES, K, covariates=x, **QUICK) for x in (None, treated))
    assert found.n_parameters == plain.n_parameters + 2 * (K - 1)
    assert (found.initial_slopes == 0).all()
    assert np.isfinite(found.slopes_se).all()


def test_a_move_that_nobody_makes_has_no_error():
    responses = wg.simulate("poisson", 300, 12, 2, rho=9, random_state=0).responses
    with pytest.warns(wg.DataWarning, match="Separation"):
        found = wg.transitions([responses] * 2, 2, covariates=AGES[0, :300], **QUICK)
    assert np.isnan(found.slopes_se[..., 1]).all()
    assert np.isfinite(found.initial_slopes_se).all()
    assert wg.standard_errors([responses] * 2, found).on_boundary["matrices"].all()


def test_another_reference_brings_back_the_odds_that_an_empty_move_hid():
    rng = np.random.default_rng(0)
    before = rng.choice(3, N, p=[0.5, 0.3, 0.2])
    after = np.where(before == 2, rng.integers(1, 3, N), rng.integers(3, size=N))
    waves = [rng.poisson(1 + 30 * np.eye(3)[labels]) for labels in (before, after)]
    with pytest.warns(wg.DataWarning, match="Separation"):
        found = wg.transitions(waves, K, covariates=AGES[0], slopes_by="move", **QUICK)
    assert np.isnan(found.slopes_se[0, 2, 0]).tolist() == [False, True, True]
    assert np.isnan(found.relabel([2, 1, 0]).slopes_se[0, 0, 0]).tolist() == [False, False, True]


@pytest.mark.parametrize("slopes_by", ["destination", "move"])
def test_a_table_of_logits_is_relabelled_as_its_model_is(slopes_by, tmp_path):
    found = wg.transitions(WAVES, K, covariates=AGES[0], slopes_by=slopes_by, **QUICK)
    found.covariates.save(tmp_path / "logits.npz")
    new = np.roll(np.arange(K), 1), list("abc")[:K]
    expected = found.relabel(*new).covariates.table
    for logits in (found.covariates, wg.load(tmp_path / "logits.npz")):
        pd.testing.assert_frame_equal(logits.relabel(*new).table, expected)


@pytest.mark.filterwarnings("ignore:No subject answered both")
def test_a_step_that_is_unknown_has_no_slopes_and_no_errors():
    waves = [np.full_like(WAVES[0], np.nan).tolist(), WAVES[0], WAVES[2]]
    with pytest.raises(wg.InputError, match="0 and 1 are unknown, so there can be no covariates"):
        wg.transitions(waves, K, covariates=AGES[0], **QUICK)
    with pytest.raises(wg.InputError, match="no standard errors"):
        wg.standard_errors(waves, wg.transitions(waves, K, **QUICK))


# In one wave


def test_one_step_is_the_maximum_of_its_likelihood_and_has_its_errors():
    responses, towns = WAVES[0], pd.Series(list("aabc") * (N // 4))
    X = pd.DataFrame({"year": 2000 + AGES[0, :, 0] / 10, "town": towns})
    fit = wg.lca(responses, K, sample_weight=WEIGHTS, **QUICK)
    found = wg.covariates(responses, fit, X, "one-step", sample_weight=WEIGHTS)
    x = auto.tensor(np.column_stack([np.ones(N), X["year"] - 2004, towns == "b", towns == "c"]))
    of_classes, start = auto.one_mean(auto.tensor(responses), found.fit)

    def model(coef, **own):
        logs, estimates = of_classes(**own)
        prior = auto.with_zero(x @ coef, 1).log_softmax(1)
        return (logs + prior).logsumexp(1), {"theta": estimates["theta"], "slopes": coef[1:]}

    start["coef"] = found.coef[:, 1:] + np.outer(np.eye(4)[0], 2004 * found.coef[1, 1:])
    expected = auto.Sandwich(model, start, WEIGHTS, sampling=True)
    assert found.log_likelihood == pytest.approx(expected.at_start, abs=1e-6)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    assert found.baseline_log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(found.se[1:, 1:], expected.errors["slopes"], rtol=1e-3)
    errors = wg.standard_errors(responses, found.fit, sample_weight=WEIGHTS)
    np.testing.assert_allclose(errors.theta, expected.errors["theta"], rtol=1e-3)

    joint = found.fit.relabel([1, 2, 0])
    assert WEIGHTS @ joint.log_prob(responses, X) == pytest.approx(found.log_likelihood)
    np.testing.assert_array_equal(joint.predict(responses, X), joint.labels)
    np.testing.assert_allclose(
        joint.predict_proba(responses[:2], X[:2]), joint.predict_proba(responses, X)[:2]
    )
    with pytest.raises(wg.InputError, match="never seen town: d"):
        joint.predict(responses[:1], X[:1].assign(town="d"))
    for function in (wg.bootstrap, lambda *args, **own: wg.outcomes(*args, X, **own)):
        with pytest.raises(wg.InputError, match="without covariates"):
            function(responses, joint, sample_weight=WEIGHTS)


@pytest.mark.filterwarnings("ignore:.*(do not suit|fewer than ten)")
@pytest.mark.parametrize("name", CASES)
def test_every_family_takes_covariates_in_one_step(name):
    responses = drawn(name, gaps=True)
    fit = fitted(name, responses)
    age = np.random.default_rng(1).normal(fit.labels)
    found = wg.covariates(responses, fit, age, "one-step")
    assert found.fit.log_prob(responses, age).sum() == pytest.approx(found.log_likelihood)
    assert wg.compare(responses, fit, found.fit).p_value < 1e-10


@pytest.mark.parametrize("method", ["two-step", "ml", "one-step"])
@pytest.mark.parametrize("seed", range(3))
def test_a_far_value_is_named_and_does_not_trap_the_slopes(method, seed):
    data = designs.survey(900, seed)
    fit, x = wg.lca(data.responses, K, **QUICK), data.x.astype(float)
    clean = wg.covariates(data.responses, fit, x, method)
    x[np.argmax(fit.labels == clean.coef[1].argmax())] = 9999
    with pytest.warns(wg.DataWarning, match="the value 9999, far from"):
        found = wg.covariates(data.responses, fit, x, method)
    np.testing.assert_allclose(found.coef[1], clean.coef[1], atol=0.05)


def test_the_reference_level_is_one_that_every_wave_has():
    first, later = (list(levels) * (N // 6) for levels in ("sscccs", "wwwwwc"))
    found = wg.transitions(
        WAVES, K, covariates=[{"job": one} for one in (first, later, later)], **QUICK
    )
    assert found.covariates.references == {"job": "c"}


def test_with_certain_classes_the_shares_errors_are_those_of_proportions(clear):
    fit = wg.lca(clear.responses, 3, random_state=0)
    age = np.random.default_rng(0).normal(2 * fit.labels)
    errors = wg.standard_errors(
        clear.responses, wg.covariates(clear.responses, fit, age, "one-step").fit
    )
    np.testing.assert_allclose(
        errors.class_shares, np.sqrt(fit.class_shares * (1 - fit.class_shares) / 600), rtol=0.03
    )


def test_one_step_refits_its_baseline_on_the_subjects_that_it_keeps():
    fit, age = wg.lca(WAVES[0], K, **QUICK), np.where(np.arange(N) < 200, np.nan, AGES[0, :, 0])
    with pytest.warns(wg.DataWarning, match="200 subject"):
        found = wg.covariates(WAVES[0], fit, age, "one-step")
    expected = wg.lca(WAVES[0][200:], K, **QUICK)
    assert found.baseline_log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)
    assert found.fit.class_sizes.sum() == (found.fit.labels >= 0).sum() == found.n_subjects == 700
    assert wg.diagnostics(WAVES[0], found.fit).classification.sum() == pytest.approx(700)


def test_models_that_cannot_be_compared():
    two, three = (wg.lca(WAVES[0], k, **QUICK) for k in (2, 3))
    with pytest.raises(wg.InputError, match="select_k"):
        wg.compare(WAVES[0], two, three)
    with pytest.raises(wg.InputError, match="fewer first"):
        wg.compare(WAVES[0], three, three)
    counts, weighted = drawn("poisson", n=N), {"sample_weight": WEIGHTS}
    poisson = wg.lca(counts, 2, family="poisson", **weighted, **QUICK)
    for sampling, message in ((True, "different scales"), (None, "total as given")):
        model = {"family": "dirichlet_multinomial", "sampling_weights": sampling}
        with pytest.raises(wg.InputError, match=message):
            wg.compare(counts, poisson, wg.lca(counts, 2, **model, **weighted, **QUICK), **weighted)
