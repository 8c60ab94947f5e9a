"""Inputs on which an analysis must give the right value, or say that it cannot."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import wlcm_gpu as wg
from tests.support import Store, assert_same_fit

OMIT = {"nan_policy": "omit", "random_state": 0}


@pytest.fixture(scope="module")
def survey():
    """Answers, their fit, and a covariate on which the classes depend."""
    rng = np.random.default_rng(0)
    income = rng.normal(30, 8, 1000)
    labels = (rng.random(1000) < special.expit((income - 34) / 5)).astype(int)
    theta = np.tile([0.1, 0.8], (9, 1))
    answers = wg.simulate("bernoulli", theta=theta, labels=labels, random_state=0).responses
    return answers, wg.lca(answers, 2, random_state=0), income


def test_the_units_of_one_item_leave_the_others_intervals_alone(survey):
    noise = np.random.default_rng(1).normal(size=1000)
    widths = []
    for factor in (1, 1e7):
        values = np.column_stack([survey[0], factor * noise])
        found = wg.bootstrap(values, wg.lca(values, 2, random_state=0), 40, random_state=0)
        widths.append((found.theta_high - found.theta_low)[:9])
    np.testing.assert_allclose(*widths, atol=1e-3)
    assert widths[1].max() < 0.2  # a swap of the classes gives 0.7


def test_an_estimate_on_the_boundary_has_an_interval():
    theta = np.column_stack([np.full(6, 0.75), [0.03, *[0.3] * 5]])
    answers = wg.simulate("bernoulli", 300, theta=theta, random_state=7).responses
    fit = wg.lca(answers, 2, random_state=0)
    assert fit.theta[0].min() < 1e-4
    high = wg.bootstrap(answers, fit, 100, random_state=0).theta_high
    assert high[0, fit.theta[0].argmin()] > 0.03


def test_covariates_go_by_position_whatever_their_index(survey):
    answers, fit, income = survey
    town = pd.Series(pd.Categorical(np.resize(["b", "a", "a"], 1000), ["b", "a"]))
    given = {"town": town, "income": pd.Series(income, np.arange(1000)[::-1])}
    expected = wg.covariates(answers, fit, pd.DataFrame({"town": town, "income": income}))
    np.testing.assert_array_equal(wg.covariates(answers, fit, given).coef, expected.coef)
    with pytest.raises(wg.InputError, match="income has 1,000, short has 10"):
        wg.outcomes(answers, fit, {"income": income, "short": income[:10].tolist()})


@pytest.mark.parametrize("far", [1e4, 1e7, 1e9])
@pytest.mark.filterwarnings("ignore:.*far from its middle half")
def test_a_far_covariate_in_the_class_that_it_favours_changes_nothing(survey, far):
    answers, fit, income = survey
    moved, left_out = income.copy(), income.copy()
    subject = fit.predict_proba(answers)[:, 1].argmax()
    moved[subject], left_out[subject] = far, np.nan
    found, expected = (wg.covariates(answers, fit, x) for x in (moved, left_out))
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-4)
    assert expected.coef[1, 1] > 0.15


@pytest.mark.filterwarnings("ignore:.*far from its middle half")
def test_a_regression_that_cannot_converge_says_so(survey):
    answers, fit, income = survey
    moved = np.where(np.arange(1000) == fit.predict_proba(answers)[:, 1].argmax(), 1e12, income)
    with pytest.warns(wg.ConvergenceWarning, match="far values"):
        wg.covariates(answers, fit, moved)


def test_other_responses_than_the_fits_are_pointed_out(survey):
    answers, fit, income = survey
    for call in (wg.covariates, wg.outcomes, lambda x, fit, _: wg.bootstrap(x, fit, 2)):
        with pytest.warns(wg.DataWarning, match="not those of the fit"):
            call(answers[::-1], fit, income)


def test_one_subjects_outcome_has_no_error_and_no_test(survey):
    answers, fit, income = survey
    alone = np.where(fit.labels == 0, income, np.nan)
    alone[np.flatnonzero(fit.labels == 1)[0]] = 99
    with pytest.warns(wg.DataWarning, match="alone in class 1"):
        found = wg.outcomes(answers, fit, {"alone": alone, "income": income})
    assert np.isnan([found.se[0, 1], found.p_values[0]]).all()
    assert np.isfinite(found.se[1]).all()


def test_many_outcomes_are_each_what_they_are_alone_in_little_memory(survey):
    answers, fit, _ = survey
    values = np.random.default_rng(0).normal(size=(1000, 600))
    last = wg.outcomes(answers, fit, values[:, -1])
    tracemalloc.start()
    found = wg.outcomes(answers, fit, values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found.se[-1], last.se[0], rtol=1e-4)
    assert peak < 8 * values.nbytes


@pytest.mark.filterwarnings("ignore:A class is nobody")
def test_more_parameters_than_patterns():
    answers = wg.simulate("binomial", 900, 2, 3, 2, trials=2, random_state=0).responses
    with pytest.warns(wg.DataWarning, match="9 parameters.*only 8 free"):
        wg.lca(answers, 2, family="categorical", random_state=0)


def test_blank_rows_do_not_rescale_sampling_weights(survey):
    answers, weights = survey[0], np.linspace(1, 3, 1000)
    padded = np.vstack([answers, np.full((50, 9), np.nan)])
    padded_weights, options = np.append(weights, np.full(50, 40)), OMIT | {"sampling_weights": True}
    with pytest.warns(wg.DataWarning, match="no answers"):
        fit = wg.lca(padded, 2, sample_weight=padded_weights, **options)
    assert fit.bic == pytest.approx(wg.lca(answers, 2, sample_weight=weights, **options).bic)
    late = np.where(np.arange(1050)[:, None] > 600, np.nan, padded)
    moves = wg.transitions([padded, late], 2, sample_weight=padded_weights, **options)
    assert (moves.bic - moves.aic) / moves.n_parameters + 2 == pytest.approx(np.log(1000))


def test_a_step_that_nobody_spans_has_no_chances(survey):
    waves = [survey[0].copy() for _ in range(3)]
    waves[0][500:] = waves[1][500:] = waves[2][:500] = np.nan
    with pytest.warns(wg.DataWarning, match="waves 1 and 2.*NaN"):
        found = wg.transitions(waves, 2, **OMIT)
    assert np.isnan(found.matrices).all(axis=(1, 2)).tolist() == [False, True]
    assert np.isfinite(wg.transitions(waves, 2, stationary=True, **OMIT).matrices).all()


def test_transitions_points_out_a_collapsed_variance():
    waves = [wg.simulate("normal", 300, 30, 2, 2, random_state=0) for _ in range(2)]
    for wave in waves:
        wave.responses[wave.labels == 1, 3] = 1.5
    with pytest.warns(wg.DataWarning, match="next to no variance"):
        wg.transitions([wave.responses for wave in waves], 2, variances="class", random_state=0)


@pytest.mark.parametrize(("share_pure", "spread"), [(1, 1.5), (0.5, 4)])
def test_the_extreme_profiles_of_pure_subjects_are_their_means(share_pure, spread):
    rng = np.random.default_rng(0)
    theta, shares = rng.normal(0, spread, (4, 16)), rng.dirichlet(np.ones(4), 12_000)
    pure = rng.random(12_000) < share_pure
    shares[pure] = np.eye(4)[shares[pure].argmax(axis=1)]
    fit = wg.gom(rng.normal(shares @ theta), 4, random_state=0)
    assert wg.metrics.relative_l2_error(theta.T, fit.theta) < 0.03


@pytest.mark.parametrize("loader", [list, iter])
def test_tables_from_a_loader_keep_their_names_and_are_matched_by_them(clear, loader):
    table = pd.DataFrame(clear.responses).add_prefix("q")
    other = table.iloc[:, ::-1].assign(extra=1.0)
    fit = wg.sck(wg.blocks(loader([table[:200], table[200:]])), 3, random_state=0)
    assert fit.items == tuple(table)
    np.testing.assert_array_equal(
        fit.predict(wg.blocks(loader([other[:9], other[9:]]))), fit.labels
    )
    with pytest.raises(wg.InputError, match="lack the items q0"):
        fit.predict(wg.blocks(loader([table.iloc[:, 1:]])))


def test_chunks_may_widen_as_they_come():
    text = "a,b\n" + "1,2\n5,6\n" * 10 + "1,\n5.5,6\n"
    chunks = wg.blocks(pd.read_csv(io.StringIO(text), chunksize=4))
    assert_same_fit(wg.rmk(chunks, 2, **OMIT), wg.rmk(pd.read_csv(io.StringIO(text)), 2, **OMIT))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("rule.shares", lambda shares: shares / 2),
        ("rule.variances", lambda variances: -variances),
        ("rule.variances", lambda variances: variances[..., 1:]),
        ("rule.shift", lambda shift: shift[..., :1]),
        ("rule.means", lambda means: np.tile(means, (1, 1, 3, 1))),
        ("class_shares", lambda shares: shares[1:]),
    ],
)
def test_a_damaged_mixture_is_refused(clear, tmp_path, name, change):
    wg.lca(clear.responses, 3, family="normal", random_state=0).save(path := tmp_path / "model.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises(wg.InputError, match="not a whole"):
        wg.load(path)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("method", ["auto", "bic", "edge"])
def test_a_huge_max_k_ends_once_classes_stop_paying(clear, method):
    choice = wg.select_k(clear.responses, method, 10**12, random_state=0)
    assert (choice.k, len(choice.table)) == (3, 12)


def test_counts_that_no_run_could_finish_are_refused(survey):
    answers, fit, _ = survey
    for call in (
        lambda count: wg.sck(answers, 2, n_init=count),
        lambda count: wg.transitions([answers] * 2, 2, n_init=count),
        lambda count: wg.bootstrap(answers, fit, count),
        lambda count: wg.select_k(answers, n_resamples=count),
    ):
        with pytest.raises(wg.InputError, match="at most 100,000"):
            call(10**10)


class Annotated:
    """Like an AnnData: it has a shape and can be indexed, but has no dtype."""

    shape, obs_names, var_names = (4, 2), list("abcd"), list("xy")
    __getitem__ = Store(np.ones(shape), lambda _: pytest.fail("it was walked")).__getitem__


@pytest.mark.filterwarnings("ignore:.*MaskedTensors is in prototype")
@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (Annotated, r"\.X"),
        (lambda: torch.ones(1100, 500).to(torch.float8_e5m2), "float16"),
        (lambda: wg.blocks([torch.ones(9, 2).to(torch.float8_e5m2)]), "float16"),
        (lambda: torch.masked.masked_tensor(torch.eye(4), torch.eye(4) > -1), "to_tensor"),
    ],
)
def test_a_container_that_cannot_be_read_is_refused_with_its_remedy(make, remedy):
    with pytest.raises(wg.InputTypeError, match=remedy):
        wg.lca(make(), 2)
