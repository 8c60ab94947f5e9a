"""`init` starts from an earlier fit, and keeps its classes' numbers and its model."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.cluster import KMeans

import wlcm_gpu as wg
from tests.support import Store, exact_sck_theta, means_by_class, stored_answers, with_gaps

METHODS = [wg.sck, wg.rmk, wg.lca]
THETA = 0.4 + 9 * (np.arange(24)[:, None] % 3 == np.arange(3))


def drawn(sizes, seed):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return np.random.default_rng(seed).poisson(THETA.T[labels]), labels


EARLIER, _ = drawn([300, 200, 100], 0)
LATER, TRUTH = drawn([60, 150, 290], 1)  # in which the sizes are the other way round


@pytest.mark.parametrize("first", METHODS)
@pytest.mark.parametrize("then", METHODS)
def test_new_rows_keep_the_numbers_of_a_loaded_fit(first, then, tmp_path):
    first(EARLIER, 3, random_state=0).save(tmp_path / "model.npz")
    fit = then(LATER, 3, init=wg.load(tmp_path / "model.npz"))
    np.testing.assert_array_equal(fit.labels, TRUTH)
    np.testing.assert_array_equal(fit.predict(LATER), TRUTH)
    exact = exact_sck_theta(LATER, TRUTH, 3) if then is wg.sck else means_by_class(LATER, TRUTH)
    np.testing.assert_allclose(fit.theta, exact, atol=1e-6)
    assert fit.method == then.__name__


@pytest.mark.parametrize("method", METHODS)
def test_other_sources_gaps_weights_and_column_orders(method):
    earlier = method(pd.DataFrame(EARLIER).add_prefix("q"), 3, random_state=0)
    table, weights = pd.DataFrame(LATER).add_prefix("q").iloc[:, ::-1], 1 + np.arange(500) % 3
    for rows, options in [
        (table, {}),
        (wg.blocks([table[:99], table[99:]]), {}),
        (scipy.sparse.csr_array(LATER), {}),
        (Store(LATER), {"sample_weight": weights}),
        (with_gaps(LATER, 0.2), {"nan_policy": "omit"}),
        (stored_answers(with_gaps(LATER, 0.2)), {"absent": "missing"}),
    ]:
        fit = method(rows, 3, init=earlier, **options)
        np.testing.assert_array_equal(fit.labels, TRUTH)
        assert fit.items == earlier.items


def test_rmk_takes_lloyds_steps_from_that_start():
    rows = np.random.default_rng(0).random((400, 5))
    earlier = wg.rmk(rows[:100], 4, random_state=0)
    expected = KMeans(4, init=earlier.theta.T, n_init=1, tol=0).fit(rows)
    with pytest.warns(wg.ConvergenceWarning):
        one_step = wg.rmk(rows, 4, init=earlier, max_iter=1)
    np.testing.assert_array_equal(one_step.labels, earlier.predict(rows))
    at_rest = wg.rmk(rows, 4, init=wg.rmk(expected.cluster_centers_, 4))
    assert wg.metrics.hamming_error(expected.labels_, at_rest.labels) == 0
    assert at_rest.info.passes == 1


@pytest.mark.filterwarnings("ignore::wlcm_gpu.ConvergenceWarning")
def test_a_mixture_goes_on_from_where_it_was_without_a_search():
    rows = wg.simulate("binomial", 900, 8, 3, 4, random_state=0).responses
    options = {"family": "categorical", "n_init": 0, "random_state": 0}
    whole = wg.lca(rows, 3, **options)
    early = wg.refine(rows, wg.sck(rows, 3, rank=3, random_state=0), "categorical", max_iter=3)
    fit = wg.lca(rows, 3, init=early)
    assert fit.history[0] == pytest.approx(early.log_likelihood, abs=1e-6)
    assert (fit.family, fit.info.start) == ("categorical", "init")
    assert "search" not in fit.info.seconds
    again = wg.lca(rows, 3, init=whole)
    assert again.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)
    assert again.info.iterations <= 5


def test_a_mixture_keeps_its_variances_levels_and_trials():
    capped, later = np.minimum(EARLIER, 12), np.minimum(LATER, 9)
    by_class = wg.lca(EARLIER, 3, family="normal", variances="class", random_state=0)
    assert wg.lca(LATER, 3, init=by_class).info.family == "normal with class variances"
    levels = wg.lca(capped, 3, family="categorical", n_init=0, random_state=0)
    assert wg.lca(later, 3, init=levels, family="categorical").categories == tuple(range(13))
    with pytest.raises(wg.InputError, match="init keeps its model"):
        wg.lca(LATER, 3, init=levels)
    binomial = wg.lca(capped, 3, family="binomial", random_state=0)
    assert wg.lca(later, 3, init=binomial).rule.family.trials == 12
    for init, option in [
        (by_class, {"variances": "shared"}),
        (by_class, {"family": "poisson"}),
        (binomial, {"trials": 20}),
    ]:
        with pytest.raises(wg.InputError, match=f"keeps its model.*but {next(iter(option))}"):
            wg.lca(later, 3, init=init, **option)


def test_a_multinomial_of_complete_rows_goes_on_with_gaps():
    earlier, later = wg.lca(EARLIER, 3, family="multinomial"), with_gaps(LATER, 0.2)
    fit = wg.lca(later, 3, init=earlier, nan_policy="omit")
    fresh = wg.lca(later, 3, family="multinomial", nan_policy="omit", random_state=0)
    np.testing.assert_array_equal(fit.labels, TRUTH)
    np.testing.assert_allclose(fit.theta, fresh.theta[:, ::-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "own"), [(wg.sck, {}), (wg.rmk, {}), (wg.lca, {"family": "ratings"})]
)
def test_absent_entries_stay_gaps(method, own):
    first, later = with_gaps(EARLIER, 0.4), with_gaps(LATER, 0.4)
    earlier = method(stored_answers(first), 3, absent="missing", random_state=0, **own)
    fit = method(stored_answers(later), 3, init=earlier)
    fresh = method(later, 3, nan_policy="omit", random_state=0, **own)
    assert (fit.absent, getattr(fit, "family", None)) == ("missing", own.get("family"))
    np.testing.assert_array_equal(fit.labels, TRUTH)
    np.testing.assert_allclose(fit.theta, fresh.theta[:, ::-1], atol=1e-2)


def test_ratings_are_expected_on_the_whole_scale_that_later_rows_show():
    earlier = wg.lca(np.minimum(EARLIER, 4), 3, family="ratings", random_state=0)
    for fit in (wg.lca(LATER, 3, init=earlier), wg.refine(LATER, earlier)):
        fresh = wg.lca(LATER, 3, family="ratings", random_state=0)
        np.testing.assert_allclose(fit.expected(LATER), fresh.expected(LATER), atol=1e-2)


def test_sck_keeps_its_rank_and_takes_a_batch():
    levels = np.repeat([0.15, 0.5, 0.85], 200)[:, None]
    first, second = np.random.default_rng(0).binomial(4, levels, (2, 600, 20))
    earlier = wg.sck(first, 3, rank="auto", random_state=0)
    fit = wg.sck(np.stack([first, second]), 3, init=earlier)
    assert fit.info.rank.tolist() == [1, 1]
    np.testing.assert_array_equal(fit.labels, [earlier.labels] * 2)
    np.testing.assert_array_equal(wg.sck(np.stack([second, first]), 3, init=fit).labels, fit.labels)


@pytest.mark.parametrize("method", METHODS)
def test_a_class_that_the_new_rows_lack_is_pointed_out(method):
    earlier = method(EARLIER, 3, random_state=0)
    with pytest.warns(wg.DataWarning, match="Class 2 ended nearer to another class of init"):
        method(drawn([200, 200], 2)[0], 3, init=earlier)


def test_fewer_distinct_rows_than_classes_are_refused():
    earlier = wg.rmk(EARLIER, 3, random_state=0)
    with pytest.raises(wg.InputError, match="fewer distinct rows"):
        wg.rmk(np.tile(EARLIER[:2], (5, 1)), 3, init=earlier)


@pytest.mark.parametrize("method", METHODS)
def test_what_does_not_suit_is_refused(method):
    table = pd.DataFrame(EARLIER).add_prefix("q")
    earlier = method(table, 3, random_state=0)
    for rows, k, options, message in [
        (table, 4, {}, "init has 3 classes, but n_clusters is 4"),
        (EARLIER[:, 1:], 3, {}, "23 items, but the fit has 24"),
        (table.iloc[:, 1:], 3, {}, "lack the items q0"),
        (table.assign(more=1), 3, {}, "items more, which init lacks"),
        (table, 3, {"n_init": 5}, "init is the only start"),
        (table, 3, {"init": "model.npz"}, r"wg.load\(path\)"),
    ]:
        with pytest.raises(wg.WlcmError, match=message):
            method(rows, k, **{"init": earlier} | options)


@pytest.mark.filterwarnings("ignore:Class .* ended nearer:wlcm_gpu.DataWarning")
@pytest.mark.parametrize("seed", range(6))
def test_k_means_ends_at_a_fixed_point_when_most_classes_start_empty(seed):
    rng = np.random.default_rng(seed)
    means, labels = rng.lognormal(0.6, 1, (6, 12)), rng.integers(6, size=600)
    earlier = wg.rmk(rng.poisson(means[labels]), 6, random_state=0)
    for n_left in (1, 2, 3):
        later = rng.poisson(means[rng.integers(n_left, size=100)])
        fit = wg.rmk(later, 6, init=earlier)
        assert fit.info.converged
        np.testing.assert_allclose(fit.theta, means_by_class(later, fit.labels))
