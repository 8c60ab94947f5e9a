"""The ratings family, against plain Gaussian algebra and SciPy's optimiser; and scarce ratings."""

import pickle
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, special, stats

import wlcm_gpu as wg
from benchmarks import ratings as benchmark
from tests.support import ROOT, assert_same_fit, stored_answers, with_gaps
from wlcm_gpu._core.place import to_host

pytestmark = [
    pytest.mark.one_in(2),
    pytest.mark.filterwarnings("ignore:.*no answers:wlcm_gpu.DataWarning"),
]
SPARSE = {"absent": "missing", "random_state": 0}
PSEUDO_COUNT = 5


class Model(NamedTuple):
    theta: np.ndarray  # (K, J)
    shares: np.ndarray
    variance: float
    offset_variance: float

    @staticmethod
    def of(fit):
        return Model(fit.theta.T, fit.class_shares, fit.variances[0, 0], fit.offset_variance)

    def covariance(self, count):
        return self.variance * np.eye(count) + self.offset_variance

    def joint(self, responses):
        """(N, K), with one normal density for all rows that answered the same items."""
        logs = np.zeros((len(responses), len(self.shares)))
        patterns, which = np.unique(~np.isnan(responses), axis=0, return_inverse=True)
        for p, rated in enumerate(patterns):
            noise = stats.multivariate_normal(cov=self.covariance(rated.sum()))
            for c, means in enumerate(self.theta):
                logs[which == p, c] = noise.logpdf((responses[which == p] - means)[:, rated])
        return logs + np.log(self.shares)

    def log_likelihood(self, responses):
        return special.logsumexp(self.joint(responses), axis=1).sum()


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    theta = 3 + np.array([[1.5, 1, -1, -1.5], [-1, -1.5, 1, 1]])
    values = rng.normal(theta[np.arange(120) % 3 // 2] + rng.normal(0, 0.6, (120, 1)), 0.5)
    values[:40, 0] = values[30:60, 3] = np.nan
    return values, wg.lca(values, 2, family="ratings", nan_policy="omit", random_state=0)


@pytest.fixture(scope="module")
def tastes():
    """Four tastes, with 3% of the cells rated."""
    return benchmark.planted(1500, 2000, 100_000)


def test_the_likelihood_integrates_the_offsets_out(small):
    values, fit = small
    model = Model.of(fit)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood(values), rel=1e-10)
    posterior = special.softmax(model.joint(values), axis=1)
    np.testing.assert_allclose(fit.predict_proba(values), posterior, atol=1e-9)


def test_em_ends_at_the_penalised_optimum(small):
    values, fit = small

    def unpacked(free):
        shares = special.softmax([0, free[8]])
        return Model(free[:8].reshape(2, 4), shares, *np.exp(free[9:11])), free[11:15], free[15]

    def loss(free):
        model, item_means, mean = unpacked(free)
        ridge = ((model.theta - item_means) ** 2).sum() + ((item_means - mean) ** 2).sum()
        return PSEUDO_COUNT * ridge / (2 * model.variance) - model.log_likelihood(values)

    start = np.r_[fit.theta.T.round().ravel(), 0, 0, 0, np.full(5, 3.0)]
    best, found = unpacked(optimize.minimize(loss, start).x)[0], Model.of(fit)
    for ours, theirs in zip(found, best, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_an_expected_rating_is_the_conditional_mean(small):
    values, fit = small
    model, some = Model.of(fit), values[25:45]
    posterior, expected = special.softmax(model.joint(some), axis=1), np.zeros(some.shape)
    for i, row in enumerate(some):
        rated = ~np.isnan(row)
        for c, means in enumerate(model.theta):
            pull = np.linalg.solve(model.covariance(rated.sum()), (row - means)[rated])
            expected[i] += posterior[i, c] * (means + model.offset_variance * pull.sum())
    np.testing.assert_allclose(fit.expected(some), expected, atol=1e-9)


def test_expected_ratings_stay_on_the_scale(small):
    values, fit = small
    assert fit.expected([[50, np.nan, 50, 50]]).max() == pytest.approx(np.nanmax(values))


def test_in_every_library(xp, small):
    values, expected = small
    sent = xp.put(values, "float64" if xp.has_float64 else "float32")
    with warnings.catch_warnings():
        if not xp.has_float64:  # as for every family that is not linear
            warnings.filterwarnings("ignore", ".*float32", wg.ConvergenceWarning)
        found = wg.lca(sent, 2, family="ratings", nan_policy="omit", random_state=0)
    assert_same_fit(found, expected, atol=1e-3)
    np.testing.assert_allclose(to_host(found.expected(sent)), expected.expected(values), atol=1e-3)


@pytest.mark.parametrize(("factor", "move"), [(1e-12, 0), (20, 1e6), (-1, 6)])
def test_another_scale_gives_the_same_model(small, factor, move):
    values, fit = small
    moved = values * factor + move
    found = wg.lca(moved, 2, family="ratings", nan_policy="omit", random_state=0)
    np.testing.assert_array_equal(found.labels, fit.labels)
    np.testing.assert_allclose((found.expected(moved) - move) / factor, fit.expected(values), 1e-3)
    assert found.offset_variance == pytest.approx(fit.offset_variance * factor**2, rel=1e-2)


def test_a_fit_survives_saving_and_pickling(small, tmp_path):
    responses = stored_answers(small[0])
    fit = wg.lca(responses, 2, family="ratings", **SPARSE)
    fit.save(tmp_path / "fit.npz")
    for copy in (wg.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        assert (copy.family, copy.absent) == ("ratings", "missing")
        np.testing.assert_array_equal(copy.expected(responses), fit.expected(responses))


def test_only_all_items_together_can_be_ratings(small):
    with pytest.raises(wg.InputError, match="all items or none"):
        wg.lca(small[0], 2, family=["ratings"] * 3 + ["normal"], nan_policy="omit")


def test_what_are_probably_no_ratings(small):
    values, fit = small
    with pytest.warns(wg.DataWarning, match="taken as ratings of 0"):
        wg.lca(stored_answers(values), 2, family="ratings", n_init=0)
    complete = wg.lca(values[60:], 2, family="ratings", n_init=0)
    with pytest.warns(wg.DataWarning, match="absent='missing'"):
        complete.expected(stored_answers(values))
    coded = values.copy()
    coded[70, 2] = 99
    with pytest.warns(wg.DataWarning, match="Column 2 holds 99"):
        wg.refine(coded, fit)
    with pytest.raises(wg.InputError, match="one variance"):
        wg.refine(values, fit, "ratings", variances="class")


def test_the_summary_has_both_variances(small):
    fit = small[1]
    assert f"{fit.offset_variance:.5g}  the subjects' offsets" in fit.summary()
    assert f"{fit.variances[0, 0]:.5g}  a rating" in fit.summary()


def test_the_bootstrap_says_that_it_ignores_the_shrinkage(small):
    with pytest.warns(wg.DataWarning, match="cover less often"):
        found = wg.bootstrap(*small, 20, random_state=0)
    assert (found.theta_low < small[1].theta).all()


@pytest.mark.parametrize("step", [1, 2])
def test_auto_takes_it_for_whole_stars_on_popular_films(data_dir, step):
    given = benchmark.movielens(data_dir).given
    stars = given[:, np.argsort(-np.bincount(given.indices))[:300]]
    stars.data = np.ceil(stars.data) * step
    assert wg.lca(stars, 3, **SPARSE).family == "ratings"


def test_auto_takes_it_for_scarce_ratings_and_estimates_every_rated_item(tastes):
    responses, labels = tastes
    fit = wg.lca(responses, 4, **SPARSE)
    assert fit.family == "ratings"
    assert wg.metrics.ari(labels, fit.labels) > 0.6
    assert np.isfinite(fit.theta[np.unique(responses.indices)]).all()
    assert np.isfinite(fit.expected(responses[:50])).all()


@pytest.mark.one_in(2)
@pytest.mark.parametrize(("taste", "k"), [(0.4, 4), (0, 1)])
def test_select_k_counts_the_tastes(taste, k):
    responses = benchmark.planted(1500, 2000, 100_000, taste)[0]
    assert wg.select_k(responses, max_k=5, **SPARSE).k == k


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_auto_leaves_other_scarce_answers_to_their_own_family(family):
    data = wg.simulate(family, 3000, 60, 3, 0.9 if family == "bernoulli" else 6, random_state=0)
    fit = wg.lca(with_gaps(data.responses, 0.7), 3, nan_policy="omit", random_state=0)
    assert fit.family == family


@pytest.mark.filterwarnings("ignore:Where no member:wlcm_gpu.DataWarning")
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_k_means_finds_tastes_where_little_is_rated(method):
    responses, labels = benchmark.planted(1500, 2000, 100_000, offsets=0)
    assert wg.metrics.ari(labels, method(responses, 4, **SPARSE).labels) > 0.5


def test_a_theta_that_is_often_blank_points_to_this_family(tastes):
    with pytest.warns(wg.DataWarning, match="lca with family='ratings'"):
        wg.rmk(tastes[0][:300], 4, **SPARSE)


def test_new_raters_score_about_as_well_as_the_fitted_ones(tastes):
    responses = tastes[0]
    model = wg.LCA(4, **SPARSE).fit(responses[:1200])
    fitted, new = (
        model.score(rows) * rows.shape[0] / rows.nnz
        for rows in (responses[:1200], responses[1200:])
    )
    assert 1.2 * fitted < new < fitted


def test_covariates_say_that_they_take_a_large_fit_as_known(small, monkeypatch):
    monkeypatch.setattr("wlcm_gpu._model.mixture.information.influence.MOST_PARAMETERS", 5)
    values, fit = small
    x = (np.arange(120) % 3 // 2 + np.random.default_rng(0).normal(size=120))[:, None]
    with pytest.warns(wg.DataWarning, match="ratings family is too large.* as known"):
        found = wg.outcomes(values, fit, x)
    by_label = [x[fit.labels == c].mean() for c in range(2)]
    np.testing.assert_allclose(found.means[0], by_label, atol=0.02)


def test_held_out_film_ratings(data_dir):
    split = benchmark.movielens(data_dir)
    predicted = wg.lca(split.given, 4, **SPARSE).expected(split.given, at=split.cells)
    assert np.sqrt(np.mean((predicted - split.held_out) ** 2)) <= 0.86


def test_held_out_joke_ratings(data_dir):
    split = benchmark.jester(data_dir)
    fit = wg.lca(split.given, 4, family="ratings", **SPARSE)
    predicted = fit.expected(split.given, at=split.cells)
    assert np.sqrt(np.mean((predicted - split.held_out) ** 2)) <= 4.25


def test_a_stored_model_still_opens():
    fit = wg.load(ROOT / "tests" / "data" / "models" / "v3-ratings.npz")
    assert (fit.family, fit.absent) == ("ratings", "missing")
    assert fit.labels.tolist() == [0] * 12 + [1] * 8
    liked, disliked = fit.expected(stored_answers(np.array([[5, np.nan, 1, np.nan]])))[0, [1, 3]]
    assert liked > 3.5 > 2.5 > disliked
