"""Normal items that are correlated within a class, against SciPy and scikit-learn."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

import wlcm_gpu as wg
from tests.support import Store, assert_same_classes, stored_answers, with_gaps
from wlcm_gpu._cli import main
from wlcm_gpu._core.place import HOST, to_host
from wlcm_gpu._kernels import multivariate
from wlcm_gpu._kernels.operand import Gapped
from wlcm_gpu._solvers.starts import arrays_of

pytestmark = pytest.mark.one_in(2)
FULL = {"covariance": "full", "nan_policy": "omit", "n_init": 0, "random_state": 0}
ON_FLOOR = "weighted sum of items"
both_kinds = pytest.mark.parametrize("variances", ["shared", "class"])
with_and_without_gaps = pytest.mark.parametrize("gaps", [0, 0.2])


@functools.cache
def drawn(variances, gaps=0, n=600, apart=4):
    """Rows (n, 5) of three classes, and their labels."""
    rng = np.random.default_rng(0)
    labels = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    roots = np.eye(5) + np.tril(rng.normal(0, 0.7, (3, 5, 5)), -1)
    noise = roots[labels * (variances == "class")] @ rng.standard_normal((n, 5, 1))
    rows = 50 + apart * (np.arange(5) % 3 == labels[:, None]) + noise[..., 0]
    rows = with_gaps(rows, gaps) if gaps else rows
    rows.setflags(write=False)
    return rows, labels


@functools.cache
def fit_of(variances, gaps=0):
    return wg.lca(drawn(variances, gaps)[0], 3, variances=variances, **FULL)


def log_joint(rows, shares, means, covariances):
    """(n, K), of the answers that each row gave."""
    logs, answered = np.zeros((len(rows), len(shares))), ~np.isnan(rows)
    for own in np.unique(answered[answered.any(axis=1)], axis=0):
        alike = (answered == own).all(axis=1)
        for c, (mean, matrix) in enumerate(zip(means, covariances, strict=True)):
            logs[alike, c] = stats.multivariate_normal.logpdf(
                rows[alike][:, own], mean[own], matrix[np.ix_(own, own)]
            )
    return logs + np.log(shares)


def log_joint_of(fit, rows):
    return log_joint(rows, fit.class_shares, fit.theta.T, fit.covariances)


def regressed(rows, posterior, means, covariances):
    """The rows, with each class's regression in their gaps, under the posterior."""
    filled = np.nan_to_num(rows)
    for i, gap in enumerate(np.isnan(rows)):
        for share, mean, matrix in zip(posterior[i], means, covariances, strict=True):
            pull = np.linalg.solve(matrix[np.ix_(~gap, ~gap)], (rows[i] - mean)[~gap])
            filled[i, gap] += share * (mean[gap] + matrix[np.ix_(gap, ~gap)] @ pull)
    return filled


# The likelihood and its maximum


@pytest.mark.parametrize(("variances", "kind"), [("shared", "tied"), ("class", "full")])
def test_it_reaches_scikit_learns_optimum(variances, kind):
    (rows, _), fit = drawn(variances), fit_of(variances)
    peer = GaussianMixture(3, covariance_type=kind, reg_covar=0, tol=1e-10, n_init=5, max_iter=999)
    peer.set_params(random_state=0).fit(rows)
    order = np.argsort(-peer.weights_)
    assert fit.bic == pytest.approx(peer.bic(rows), abs=1e-3)
    np.testing.assert_allclose(fit.theta.T, peer.means_[order], atol=2e-3)
    matrices = np.broadcast_to(peer.covariances_, (3, 5, 5))[order]
    np.testing.assert_allclose(fit.covariances, matrices, atol=5e-3)
    np.testing.assert_allclose(fit.variances.T, fit.covariances.diagonal(axis1=1, axis2=2))
    assert (fit.family, fit.likelihood) == ("normal", "normal")


@both_kinds
@with_and_without_gaps
def test_the_likelihood_is_scipys_and_never_falls(variances, gaps):
    (rows, _), fit = drawn(variances, gaps), fit_of(variances, gaps)
    logs = special.logsumexp(log_joint_of(fit, rows), axis=1)
    np.testing.assert_allclose(fit.log_prob(rows), logs, atol=1e-9)
    assert fit.log_likelihood == pytest.approx(logs.sum(), abs=1e-7)
    start = wg.rmk(np.nan_to_num(rows[:9], nan=50), 3, random_state=0)
    history = wg.lca(rows, 3, variances=variances, **FULL | {"n_init": "auto"}, init=start).history
    assert len(history) > 5
    assert np.diff(history).min() > -1e-9


@both_kinds
def test_with_gaps_an_optimiser_finds_nothing_likelier(variances):
    rows = drawn(variances, 0.2)[0][:300, :3]
    rows = rows[~np.isnan(rows).all(axis=1)]
    fit, lower = wg.lca(rows, 2, variances=variances, **FULL), np.tril_indices(3)
    n_matrices = 2 if variances == "class" else 1

    def loss(free):
        roots = np.zeros((2, 3, 3))
        roots[:, *lower] = free[7:].reshape(n_matrices, 6)
        shares = special.softmax([0, free[0]])
        joint = log_joint(rows, shares, free[1:7].reshape(2, 3), roots @ roots.mT)
        return -special.logsumexp(joint, axis=1).sum()

    roots = np.linalg.cholesky(fit.covariances[:n_matrices])[:, *lower]
    own = np.concatenate([np.diff(np.log(fit.class_shares)), fit.theta.T, roots], axis=None)
    assert len(own) == fit.n_parameters
    best = optimize.minimize(loss, own + 0.02, options={"gtol": 1e-2})
    assert -best.fun == pytest.approx(fit.log_likelihood, abs=1e-3)


@both_kinds
@with_and_without_gaps
def test_bic_chooses_between_one_matrix_and_one_for_each_class(variances, gaps):
    fit = wg.lca(drawn(variances, gaps)[0], 3, **FULL)
    assert fit.info.family == f"normal with {variances} covariances"
    assert fit.bic == pytest.approx(fit_of(variances, gaps).bic, abs=0.01)


@pytest.mark.parametrize("n_matrices", [1, 2])
def test_gaps_are_filled_alike_by_pattern_and_by_row_in_pieces(xp, monkeypatch, n_matrices):
    monkeypatch.setattr(multivariate, "_VALUES_AT_ONCE", 900)
    rng, dtype = np.random.default_rng(0), "float64" if xp.has_float64 else "float32"
    rows = with_gaps(rng.normal(size=(40, 6)), 0.5)
    rows[0], rows[1] = np.nan, 1
    whiteners = np.eye(6) + np.tril(rng.normal(0, 0.3, (1, 3, n_matrices, 6, 6)), -1)
    arrays = rng.normal(size=(1, 3, 2, 6)), whiteners, rng.random((1, 3, 2, 40))
    expected = multivariate.completed(Gapped(rows[None], HOST), *arrays)
    twice = Gapped(xp.put(np.stack([rows, rows]), dtype), xp)  # which NumPy too takes row by row
    found = multivariate.completed(twice, *(xp.put(array, dtype) for array in arrays))
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(to_host(own)[1], other[0], atol=1000 * np.finfo(dtype).eps)


# Sources and devices


@both_kinds
@with_and_without_gaps
@pytest.mark.filterwarnings("ignore:EM stopped where float32")
def test_every_library_reaches_the_same_fit(xp, variances, gaps):
    rows, expected = drawn(variances, gaps)[0], fit_of(variances, gaps)
    placed = xp.put(rows, "float32")
    fit = wg.lca(placed, 3, variances=variances, shortcuts=False, **FULL)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.02)
    np.testing.assert_allclose(to_host(fit.covariances), expected.covariances, atol=0.02)
    np.testing.assert_allclose(to_host(fit.impute(placed)), expected.impute(rows), atol=0.02)


@both_kinds
def test_a_weight_of_two_is_the_row_twice(variances):
    rows = drawn(variances, 0.2)[0].copy()
    weights = np.arange(len(rows)) % 3
    twice = wg.lca(np.repeat(rows, weights, axis=0), 3, variances=variances, **FULL)
    rows[weights == 0] *= 1e30
    fit = wg.lca(rows, 3, variances=variances, sample_weight=weights, **FULL | {"n_init": 4})
    assert fit.bic == pytest.approx(twice.bic, abs=1e-3)
    np.testing.assert_allclose(fit.covariances, twice.covariances, atol=5e-3)


@pytest.mark.parametrize(
    ("store", "gaps", "options"),
    [
        (scipy.sparse.csr_array, 0, {"absent": "zero"}),
        (stored_answers, 0.2, {"absent": "missing"}),
        (Store, 0.2, {}),
    ],
)
def test_other_sources_give_the_same_fit(store, gaps, options):
    rows, expected = drawn("class", gaps)[0], fit_of("class", gaps)
    fit = wg.lca(store(rows), 3, shortcuts=False, **FULL | {"n_init": 4}, **options)
    assert fit.bic == pytest.approx(expected.bic, abs=1e-3)
    np.testing.assert_allclose(fit.impute(store(rows)), expected.impute(rows), atol=5e-3)


@both_kinds
def test_classes_can_be_repeated_and_merged(variances):
    rows = drawn(variances, 0.2)[0]
    for fit in (fit_of(variances, 0.2), wg.lca(rows, 1, variances=variances, **FULL)):
        family, parameters = fit.rule.family, fit.rule.parameters.family
        family.check_parameters(twice := family.of_classes(parameters, np.array([0, 0])))
        assert twice.means.shape[2] == 2
        for own, first in zip(arrays_of(twice), arrays_of(parameters), strict=True):
            np.testing.assert_array_equal(own[:, :, -1], first[:, :, 0])


# What a fit gives


@both_kinds
def test_gaps_get_the_regression_on_the_rows_own_answers(variances):
    rows, fit = drawn(variances, 0.2)[0][:80].copy(), fit_of(variances)
    rows[0] = np.nan
    posterior, gaps = special.softmax(log_joint_of(fit, rows), axis=1), np.isnan(rows)
    filled = regressed(rows, posterior, fit.theta.T, fit.covariances)
    expected = np.where(gaps, filled, posterior @ fit.theta.T)
    np.testing.assert_allclose(fit.impute(rows), filled, atol=1e-9)
    np.testing.assert_allclose(fit.impute(rows, likeliest=True), filled, atol=1e-9)
    np.testing.assert_allclose(fit.expected(rows), expected, atol=1e-9)
    np.testing.assert_allclose(fit.expected(rows, at=np.nonzero(gaps)), filled[gaps], atol=1e-9)
    layer = wg.nn.Mixture.from_fit(fit)
    np.testing.assert_allclose(layer.expected(torch.tensor(rows)), expected, atol=1e-9)


@both_kinds
def test_beside_other_families_it_joins_the_normal_items(variances, tmp_path):
    (measures, labels), rng = drawn(variances, 0.2), np.random.default_rng(1)
    votes = with_gaps((rng.random((600, 2)) < 0.2 + 0.3 * labels[:, None]).astype(float), 0.1, 1)
    rows, is_normal = np.insert(measures, [0, 3], votes, axis=1), ~np.isin(np.arange(7), [0, 4])
    names = np.where(is_normal, "normal", "bernoulli").tolist()
    wg.lca(rows, 3, family=names, **FULL | {"n_init": 4}).save(tmp_path / "model.npz")
    fit = wg.load(tmp_path / "model.npz")
    assert fit.n_parameters == fit_of(variances).n_parameters + 6
    assert (np.isfinite(fit.covariances) == np.outer(is_normal, is_normal)).all()

    normal = fit.theta[is_normal].T, fit.covariances[:, is_normal][:, :, is_normal]
    of_votes = stats.bernoulli.logpmf(votes[..., None], fit.theta[~is_normal])
    joint = log_joint(measures, fit.class_shares, *normal) + np.nansum(of_votes, axis=1)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=1e-6)
    posterior, filled = special.softmax(joint, axis=1), fit.impute(rows, likeliest=True)
    np.testing.assert_allclose(filled[:, is_normal], regressed(measures, posterior, *normal))
    likeliest = np.where(np.isnan(votes), posterior @ fit.theta[~is_normal].T > 0.5, votes)
    np.testing.assert_array_equal(filled[:, ~is_normal], likeliest)
    in_module = wg.nn.Mixture.from_fit(fit).impute(torch.tensor(rows))
    np.testing.assert_allclose(in_module, fit.impute(rows), atol=1e-9)


@both_kinds
def test_draws_have_the_classes_covariances(variances):
    fit = fit_of(variances)
    responses, labels = fit.sample(200_000, random_state=0)
    for c, matrix in enumerate(fit.covariances):
        units = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        np.testing.assert_allclose(
            np.cov(responses[labels == c].T) / units, matrix / units, atol=0.03
        )


def test_other_fits_have_diagonal_covariances_or_none():
    rows = drawn("class")[0]
    fit = wg.lca(rows, 3, family="normal", variances="shared", n_init=0, random_state=0)
    np.testing.assert_array_equal(fit.covariances, [np.diag(own) for own in fit.variances.T])
    assert wg.lca(rows > 51, 2, n_init=0, random_state=0).covariances is None


@both_kinds
def test_it_is_pickled_refined_and_taken_as_a_start(variances):
    rows, fit = drawn(variances, 0.2)[0], pickle.loads(pickle.dumps(fit_of(variances, 0.2)))
    partition = wg.sck(rows, 3, nan_policy="omit", random_state=0)
    for again in (
        wg.refine(rows, fit, nan_policy="omit"),
        wg.refine(rows, fit, covariance="full", nan_policy="omit"),
        wg.refine(rows, partition, variances=variances, covariance="full", nan_policy="omit"),
        wg.lca(rows, 3, init=fit, nan_policy="omit"),
    ):
        assert again.bic == pytest.approx(fit.bic, abs=1e-3)
    other = "shared" if variances == "class" else "class"
    with pytest.raises(wg.InputError, match=f"has {variances} variances"):
        wg.lca(rows, 3, init=fit, variances=other, nan_policy="omit")


def test_a_diagonal_fit_is_not_kept_where_a_full_one_is_asked_for():
    rows = drawn("shared")[0]
    diagonal = wg.lca(rows, 3, family="normal", variances="shared", n_init=0, random_state=0)
    with pytest.raises(wg.InputError, match="no full covariance"):
        wg.lca(rows, 3, init=diagonal, covariance="full")
    assert wg.refine(rows, diagonal, covariance="full").n_parameters == 32


def test_select_k_counts_classes_where_a_diagonal_model_would_count_correlations():
    rows = drawn("shared")[0]
    assert wg.select_k(rows, "bic", 5, covariance="full", n_init=1, random_state=0).k == 3
    with pytest.warns(wg.DataWarning, match="still falls"):
        wg.select_k(rows, "bic", 5, family="normal", n_init=1, random_state=0)


@pytest.mark.full
def test_the_bootstrap_and_covariates_take_it():
    rows, labels = drawn("class", 0.2, apart=12)
    fit = wg.lca(rows, 3, variances="class", **FULL)
    found = wg.bootstrap(rows, fit, n_resamples=60, nan_policy="omit", random_state=0)
    by_formula = np.sqrt(fit.variances / (fit.class_sizes * fit.answered))
    assert np.mean(found.theta_error / by_formula) == pytest.approx(1, abs=0.15)
    means = wg.outcomes(rows, fit, labels, nan_policy="omit").means
    np.testing.assert_allclose(means[0], [0, 1, 2], atol=0.02)


# Hard inputs


@pytest.mark.parametrize("family", ["poisson", ["poisson"] * 5])
def test_it_needs_a_normal_item(family):
    with pytest.raises(wg.InputError, match="is for normal items"):
        wg.lca(np.round(drawn("shared")[0]), 3, family=family, **FULL)


def test_too_many_items_are_refused():
    with pytest.raises(wg.InputError, match="principal components"):
        wg.lca(np.random.default_rng(0).normal(size=(10, 2049)), 2, **FULL)


@both_kinds
@with_and_without_gaps
@pytest.mark.parametrize(
    ("units", "dtype"),
    [
        ([1e-30, 1e-8, 1, 1e8, 1e30], "float64"),
        ([1e100] * 5, "float64"),
        ([1e-9, 1e-3, 1, 1e3, 1e9], "float32"),
    ],
)
@pytest.mark.filterwarnings("ignore:A few values are so much larger")  # for the start by SCK
def test_the_items_units_do_not_matter(variances, gaps, units, dtype):
    rows, expected = drawn(variances, gaps)[0], fit_of(variances, gaps)
    scaled = (rows * units).astype(dtype)
    fit = wg.lca(scaled, 3, variances=variances, **FULL)
    jacobian = (~np.isnan(rows) * np.log(units)).sum()
    assert fit.log_likelihood + jacobian == pytest.approx(expected.log_likelihood, abs=0.01)
    matrices = fit.covariances / np.outer(units, units)
    np.testing.assert_allclose(matrices, expected.covariances, atol=0.01)
    np.testing.assert_allclose(fit.impute(scaled) / units, expected.impute(rows), atol=0.01)


@both_kinds
@with_and_without_gaps
def test_a_constant_item_changes_nothing(variances, gaps):
    rows, expected = drawn(variances, gaps)[0], fit_of(variances, gaps)
    constant = np.where(np.isnan(rows[:, 0]), np.nan, 0.1)
    fit = wg.lca(np.insert(rows, 2, constant, axis=1), 3, **FULL)
    assert_same_classes(fit.labels, expected.labels)
    others = np.delete(np.delete(fit.covariances, 2, axis=1), 2, axis=2)
    np.testing.assert_allclose(others, expected.covariances, atol=5e-3)


@both_kinds
def test_an_item_that_nobody_answered_has_no_parameters(variances):
    rows, expected = drawn(variances, 0.2)[0], fit_of(variances, 0.2)
    with pytest.warns(wg.DataWarning, match="have no answers"):
        fit = wg.lca(np.insert(rows, 2, np.nan, axis=1), 3, **FULL)
    assert fit.bic == pytest.approx(expected.bic, abs=1e-3)
    assert np.isnan(fit.covariances[:, 2]).all()


@both_kinds
@pytest.mark.filterwarnings("ignore:EM stopped where float32")
def test_a_total_beside_its_items_is_warned_of_and_changes_no_class(xp, variances):
    rows, expected = drawn(variances)[0], fit_of(variances)
    placed = xp.put(np.column_stack([rows, rows.sum(axis=1)]), "float32")
    with pytest.warns(wg.DataWarning, match=ON_FLOOR):
        fit = wg.lca(placed, 3, shortcuts=False, **FULL)
    assert_same_classes(fit.labels, expected.labels)
    np.testing.assert_allclose(to_host(fit.covariances)[:, :5, :5], expected.covariances, atol=0.02)


@both_kinds
def test_with_gaps_a_repeated_item_is_filled_from_its_twin(variances):
    complete = drawn(variances)[0]
    rows = with_gaps(np.column_stack([complete, complete[:, 0]]), 0.2)
    with pytest.warns(wg.DataWarning, match=ON_FLOOR):
        fit = wg.lca(rows, 3, variances=variances, **FULL)
    joined = np.column_stack([np.fmax(rows[:, 0], rows[:, 5]), rows[:, 1:5]])
    expected = wg.lca(joined, 3, variances=variances, **FULL)
    np.testing.assert_allclose(fit.covariances[:, :5, :5], expected.covariances, atol=0.02)
    np.testing.assert_allclose(fit.impute(rows)[:, 5], expected.impute(joined)[:, 0], atol=0.02)


@with_and_without_gaps
@pytest.mark.filterwarnings("ignore:EM did not converge")  # with gaps, a collapse has no end
def test_classes_with_fewer_subjects_than_items_share_a_matrix_or_are_warned_of(gaps):
    labels = np.arange(120) % 12
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 6, (12, 12))[labels] + rng.normal(size=(120, 12))
    rows = with_gaps(rows, gaps / 4)
    fit = wg.lca(rows, 12, **FULL)
    assert fit.info.family == "normal with shared covariances"
    assert_same_classes(fit.labels, labels)
    with pytest.warns(wg.DataWarning, match=ON_FLOOR):
        wg.lca(rows, 12, variances="class", max_iter=50, **FULL)


def test_items_that_nobody_answered_together_are_warned_of():
    rows = drawn("shared")[0].copy()
    rows[::2, 1], rows[1::2, 3] = np.nan, np.nan
    with pytest.warns(wg.DataWarning, match="1 pair.*columns 1 and 3"):
        wg.lca(rows, 3, **FULL)


def test_fewer_subjects_than_items_are_warned_of():
    with pytest.warns(wg.DataWarning, match=ON_FLOOR):
        wg.lca(np.random.default_rng(0).normal(size=(20, 30)), 2, **FULL)


def test_starts_that_collapse_on_a_heap_of_equal_answers_are_dropped():
    rows = drawn("class", apart=6)[0].copy()
    rows[:, 0] = np.round(rows[:, 0])
    fit = wg.lca(rows, 4, variances="class", **FULL | {"n_init": "auto"})
    assert np.linalg.eigvalsh(fit.covariances).min() > 1e-5


@both_kinds
def test_classes_that_lie_far_apart_keep_their_covariances(variances):
    rows, labels = drawn(variances, apart=20_000)
    fit = wg.lca(rows, 3, variances=variances, **FULL)
    own = np.array([np.cov(rows[labels == c].T, bias=True) for c in range(3)])
    pooled = np.average(own, axis=0, weights=np.bincount(labels))
    expected = own if variances == "class" else [pooled] * 3
    np.testing.assert_allclose(fit.covariances, expected, atol=1e-4)


def test_the_command_refines_in_the_model_of_its_table(tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(600)[:, None] % 2
    values = 6 * labels + rng.normal(size=(600, 3)) + (1 - labels) * rng.normal(0, 2, (600, 1))
    pd.DataFrame(values).add_prefix("q").to_csv(tmp_path / "data.csv", index=False)
    flags = ["--refine", "--covariance", "full", "--max-k", "3", "--no-report"]
    assert main(["fit", str(tmp_path / "data.csv"), *flags, "--out", str(tmp_path / "r")]) == 0
    fit, table = wg.load(tmp_path / "r" / "model.npz"), pd.read_csv(tmp_path / "r/fit_indices.csv")
    assert fit.bic == pytest.approx(table["bic"].min(), abs=0.01)
    pairs = pd.read_csv(tmp_path / "r" / "covariances.csv").set_index(["item", "other_item"])
    np.testing.assert_allclose(pairs.loc["q0", "q2"], fit.covariances[:, 0, 2], rtol=1e-5)
