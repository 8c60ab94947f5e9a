"""Covariates and outcomes. Published values are in test_published.py."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import wlcm_gpu as wg
from benchmarks import designs
from tests.support import with_gaps
from wlcm_gpu._model.mixture.information import influence

DATA = designs.survey(900, 0)


@pytest.fixture(scope="module")
def fit():
    return wg.lca(DATA.responses, 3, n_init=0, random_state=0)


def estimates(responses, fit, x, y, **options):
    """All three methods' estimates, standard errors, and errors for a known fit."""
    slopes = [wg.covariates(responses, fit, x, how, **options) for how in ("two-step", "ml")]
    means = wg.outcomes(responses, fit, y, **options)
    held = wg.outcomes(responses, fit, y, x, **options)
    lines = [np.stack([one.coef, one.se, one.se_fixed])[..., 1:].reshape(3, -1) for one in slopes]
    lines.append(np.vstack([held.slopes[0], held.slopes_se[0], held.slopes_se_fixed[0]]))
    return np.hstack([*lines, np.vstack([means.means, means.se, means.se_fixed])])


@pytest.mark.parametrize("share_of_gaps", [0, 0.2])
def test_products_in_float32_change_no_error(share_of_gaps):
    rng, labels = np.random.default_rng(0), np.arange(12_000) % 3
    chances = rng.dirichlet([5, 5, 5, 0.3], (3, 24))
    chances[0, :2] = [0.999, 0.001, 0, 0]  # where z - p cancels most
    answers = (rng.random((12_000, 24, 1)) > chances.cumsum(axis=2)[labels]).sum(axis=2)
    responses = np.where(rng.random(answers.shape) < share_of_gaps, np.nan, answers)
    fit = wg.lca(responses, 3, family="categorical", nan_policy="omit", random_state=0)
    x, y = labels + rng.normal(size=(2, 12_000))
    quick, plain = (estimates(responses, fit, x, y, shortcuts=on) for on in (True, False))
    assert (quick[1] != plain[1]).any()
    np.testing.assert_allclose(quick, plain, rtol=1e-5)


def test_certain_classes_give_plain_regression_and_means(clear):
    fit, rng = wg.refine(clear.responses, wg.sck(clear.responses, 3)), np.random.default_rng(0)
    x = rng.normal(size=(600, 2)) * [1, 100] + fit.labels[:, None] + 50
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(x, fit.labels)
    for method in ("two-step", "ml"):
        found = wg.covariates(clear.responses, fit, x, method)
        np.testing.assert_allclose(found.coef[1:].T, peer.coef_ - peer.coef_[0], atol=1e-4)
        np.testing.assert_allclose(found.se, found.se_fixed, rtol=1e-3)
    groups, found = pd.DataFrame(x).groupby(fit.labels), wg.outcomes(clear.responses, fit, x)
    np.testing.assert_allclose(found.means.T, groups.mean(), atol=1e-3)
    np.testing.assert_allclose(found.se.T, groups.sem(ddof=0), rtol=1e-3)


@pytest.mark.one_in(2)
@pytest.mark.parametrize(
    ("family", "variances", "covariance"),
    [
        ("bernoulli", "shared", "diagonal"),
        ("normal", "class", "diagonal"),
        ("normal", "shared", "full"),
        (["bernoulli", "normal", "poisson"], "shared", "diagonal"),
    ],
    ids=str,
)
def test_the_errors_are_those_of_moving_each_subjects_weight(family, variances, covariance):
    """The infinitesimal jackknife, by refitting both steps."""
    rng, n = np.random.default_rng(1), 36
    classes = (np.arange(n) % 2)[:, None]
    if family == "bernoulli":
        responses = with_gaps(rng.random((n, 5)) < 0.25 + 0.5 * classes, 0.1)
    elif family == "normal":
        responses = rng.normal(1.5 * classes, size=(n, 3))
    else:
        draws = rng.random(classes.shape) < 0.3 + 0.4 * classes, rng.normal(50 + 2 * classes)
        responses = np.hstack([*draws, rng.poisson(2 + 3 * classes)])
    x, y = rng.normal(0.7 * classes), rng.normal(classes)
    start = wg.rmk(responses, 2, nan_policy="omit", random_state=0)
    start = wg.refine(
        responses, start, family, variances=variances, covariance=covariance, tol=1e-14
    )

    def both_steps(weights):
        options = {"sample_weight": weights, "sampling_weights": False}
        fit = wg.refine(responses, start, family, variances=variances, tol=1e-14, **options)
        return estimates(responses, fit, x, y, **options)

    found, step = both_steps(np.ones(n)), 1e-3
    moves = [(both_steps(1 + step * one)[0] - found[0]) / step for one in np.eye(n)]
    np.testing.assert_allclose(found[1], np.linalg.norm(moves, axis=0), rtol=0.01)
    assert np.abs(found[1] / found[2] - 1).max() > 0.05


def test_a_large_model_gets_the_same_errors_without_the_matrix(fit, monkeypatch):
    fit = wg.refine(DATA.responses, fit, tol=1e-14)
    expected = estimates(DATA.responses, fit, DATA.x, DATA.y)
    monkeypatch.setattr(influence, "_QUICK_MATRIX", 0)
    monkeypatch.setattr(influence, "under_shares", None)
    monkeypatch.setattr("wlcm_gpu._solvers.conjugate._DAMPING", 0)  # which costs the third digit
    np.testing.assert_allclose(estimates(DATA.responses, fit, DATA.x, DATA.y), expected, rtol=1e-4)


def test_with_certain_classes_adjusted_means_are_each_classs_regression(clear):
    fit, rng = wg.refine(clear.responses, wg.sck(clear.responses, 3)), np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(40 + 5 * fit.labels, 9), "town": list("aab") * 200})
    y = np.column_stack([fit.labels * x["age"] + rng.normal(size=600), rng.normal(size=600)])
    x.loc[:20, "age"], y[-30:, 1] = np.nan, np.nan
    found = wg.outcomes(clear.responses, fit, y, x)
    columns = np.column_stack([x["age"], x["town"] == "b"])
    np.testing.assert_allclose(found.covariate_means, columns[21:].mean(axis=0))
    for q, c in np.ndindex(2, 3):
        kept = (fit.labels == c) & ~np.isnan(columns[:, 0] + y[:, q])
        solver = np.linalg.pinv(np.insert(columns - found.covariate_means, 0, 1, axis=1)[kept])
        coef = solver @ y[kept, q]
        residuals = y[kept, q] - np.linalg.pinv(solver) @ coef
        np.testing.assert_allclose([found.means[q, c], *found.slopes[q, :, c]], coef, atol=2e-3)
        errors = np.linalg.norm(solver * residuals, axis=1)
        np.testing.assert_allclose([found.se[q, c], *found.slopes_se[q, :, c]], errors, rtol=0.01)
    pair = found.contrast_table.set_index(["outcome", "class", "other_class"]).loc[
        "outcome 0", 0, 2
    ]
    assert pair["difference"] == found.means[0, 0] - found.means[0, 2]
    assert pair["se"] == pytest.approx(np.hypot(found.se[0, 0], found.se[0, 2]), rel=1e-3)


def test_an_outcome_that_is_also_a_covariate_is_refused(fit):
    with pytest.raises(wg.InputError, match="outcome y follows from the covariates"):
        wg.outcomes(DATA.responses, fit, {"y": DATA.y}, {"x": DATA.x, "twice": 2 * DATA.y})


def test_with_two_classes_the_contrast_gives_the_wald_test():
    fit = wg.lca(DATA.responses, 2, n_init=0, random_state=0)
    found = wg.outcomes(DATA.responses, fit, DATA.y)
    assert (found.contrasts[0, 0, 1] / found.contrasts_se[0, 0, 1]) ** 2 == pytest.approx(
        found.wald[0]
    )
    assert found.contrasts_se[0, 0, 1] != pytest.approx(np.hypot(*found.se[0]), rel=0.01)


def test_weights_are_repeats_or_a_surveys():
    weights = np.arange(900) % 3
    fit = wg.lca(DATA.responses, 3, n_init=0, random_state=0, sample_weight=weights, tol=1e-12)
    repeated = [np.repeat(values, weights, axis=0) for values in DATA]
    again = wg.refine(repeated[0], wg.lca(repeated[0], 3, n_init=0, random_state=0), tol=1e-12)
    found = estimates(DATA.responses, fit, DATA.x, DATA.y, sample_weight=weights)
    np.testing.assert_allclose(found, estimates(repeated[0], again, *repeated[1:]), atol=2e-3)
    sampled = estimates(DATA.responses, fit, DATA.x, DATA.y, sample_weight=weights * 70.5)
    np.testing.assert_allclose(sampled[0], found[0], atol=1e-6)
    np.testing.assert_allclose(sampled[1] / found[1], (5 / 3) ** 0.5, rtol=0.1)  # √(Σw² / Σw)


def test_every_source_gives_the_same(fit, xp, tmp_path):
    np.save(tmp_path / "r.npy", DATA.responses)
    sources = [xp.put(DATA.responses, "float32")]
    if xp.library == "numpy":
        sources += [np.load(tmp_path / "r.npy", "r"), scipy.sparse.csr_array(DATA.responses)]
    expected = estimates(DATA.responses, fit, DATA.x, DATA.y)
    for source in sources:
        np.testing.assert_allclose(estimates(source, fit, DATA.x, DATA.y), expected, rtol=5e-3)


def test_text_becomes_indicators_and_gaps_leave_a_subject_out(fit):
    text = pd.Series(np.array(["low", "low", "low", "mid", "top"])[DATA.x - 1]).mask(DATA.y > 4)
    numbers = np.where(text.isna().to_numpy()[:, None], np.nan, DATA.x[:, None] == [4, 5])
    found = wg.outcomes(DATA.responses, fit, text.rename("level"))
    np.testing.assert_allclose(found.means.sum(axis=0), 1)
    assert "level: low" in repr(found)
    coarse = text.replace("top", "mid").to_frame("level")
    found = pickle.loads(pickle.dumps(wg.covariates(DATA.responses, fit, coarse)))
    assert (found.names, found.n_subjects) == (("intercept", "level: mid"), text.count())
    np.testing.assert_allclose(found.coef, wg.covariates(DATA.responses, fit, numbers.sum(1)).coef)
    assert "level is set against low" in repr(found)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"a": DATA.x, "b": DATA.y, "c": 3 - 2 * DATA.x}, "collinear: c follows from a. Leave"),
        ({"a": DATA.x, "one": np.ones(900)}, "one are constant"),
        ({"a": DATA.x, "none": np.full(900, np.nan)}, "Only 0 subjects.*such as none"),
        ({"name": np.arange(900).astype(str)}, "900 different values"),
        (DATA.x[:5], "a row for each of the 900"),
    ],
)
def test_covariates_that_cannot_work(fit, x, message):
    with pytest.raises(wg.InputError, match=message):
        wg.covariates(DATA.responses, fit, x)


def test_separation(clear):
    fit = wg.lca(clear.responses, 3, random_state=0)
    with pytest.warns(wg.DataWarning, match="Separation: some values of flag"):
        found = wg.covariates(
            clear.responses, fit, {"flag": (fit.labels != 2) * (np.arange(600) % 2)}
        )
    assert np.isnan(found.p_values[1]).tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore")
def test_fits_that_cannot_be_taken_further():
    with pytest.raises(wg.InputError, match=r"wg\.refine"):
        wg.outcomes(DATA.responses, wg.sck(DATA.responses, 3), DATA.y)
    noise = np.random.default_rng(0).poisson(3, (900, 2))
    blurred = wg.refine(noise, wg.rmk(noise, 4, random_state=0), "poisson")
    for function in (wg.outcomes, wg.covariates):
        with pytest.raises(wg.InputError, match="too blurred"):
            function(noise, blurred, DATA.y)
