"""A new family or prior fits, saves and loads, and reaches the optimum that others find."""

import contextlib
import dataclasses
import functools
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

import wlcm_gpu as wg
from tests.model.parts import FullNormal, Gamma, Geometric, Logit
from tests.support import Store, assert_same_classes, with_gaps
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.rows import Rows
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._kernels.cells import Support
from wlcm_gpu._model.job import open_job
from wlcm_gpu._model.methods.lca import fit_mixture
from wlcm_gpu._model.methods.mixture_fit import Request
from wlcm_gpu._model.mixture.families import REGISTRY
from wlcm_gpu._model.mixture.families.linear import LinearFamily
from wlcm_gpu._model.mixture.families.records import Natural
from wlcm_gpu._model.mixture.priors.shares import Shares

LABELS = np.arange(600) % 2
QUICK = {"n_init": 0, "random_state": 0}
AMOUNTS = np.random.default_rng(0).gamma(
    shape := np.array([2, 5, 9, 20]), np.array([[1, 4, 2, 3], [3, 2, 4, 2]])[LABELS] / shape
)


def correlated():
    """Two classes that overlap on each item, and differ in how the items go together."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(2, 3, 3))
    return (rng.normal(size=(600, 1, 3)) @ mixing[LABELS])[:, 0] + 1.5 * LABELS[:, None]


def reopened(fit, tmp_path):
    """The fit after a file, and after a pickle."""
    fit.save(tmp_path / "model.npz")
    return wg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit))


def gamma_cells(responses, means, shape):
    """(N, K)."""
    cells = stats.gamma.logpdf(responses[:, None], shape, scale=means / shape)
    return np.nansum(cells, axis=2)


def test_a_linear_family_needs_only_its_natural_parameters(tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    responses = rng.geometric(1 / (1 + rng.uniform(0.1, 6, (3, 40))[labels])) - 1
    for fit in reopened(wg.lca(responses, 3, family=Geometric.name, **QUICK), tmp_path):
        joint = stats.geom.logpmf(responses[..., None] + 1, 1 / (1 + fit.theta)).sum(axis=1)
        joint += np.log(fit.class_shares)
        assert fit.log_likelihood == pytest.approx(special.logsumexp(joint, axis=1).sum())
        found = fit.predict_proba(responses)
        np.testing.assert_allclose(found, special.softmax(joint, 1), atol=1e-9)
        assert wg.metrics.hamming_error(labels, fit.labels) < 0.01


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_a_family_with_a_free_dispersion(tmp_path, gaps):
    responses, weights = with_gaps(AMOUNTS, gaps), 1 + np.arange(600) % 3
    options = {"sample_weight": weights, "nan_policy": "omit", "n_init": 4, "random_state": 0}
    fit = wg.lca(responses, 2, family=Gamma.name, **options)

    def joint(x):
        means, shape = np.exp(x[:8]).reshape(2, 4), np.exp(x[8:12])
        return gamma_cells(responses, means, shape) + special.log_softmax([0, x[12]])

    start = np.r_[np.log([1, 4, 2, 3, 3, 2, 4, 2]), np.zeros(5)]
    best = optimize.minimize(lambda x: -weights @ special.logsumexp(joint(x), axis=1), start)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert fit.n_parameters == len(best.x)
    for back in reopened(fit, tmp_path):
        found = back.rule.parameters.family.shape.ravel()
        np.testing.assert_allclose(found, np.exp(best.x[8:12]), rtol=1e-3)
        surest = back.predict_proba(responses).max(axis=1)
        np.testing.assert_allclose(surest, special.softmax(joint(best.x), 1).max(axis=1), atol=2e-3)


def test_a_family_with_a_full_covariance(tmp_path):
    responses = correlated()
    fit = wg.lca(responses, 2, family=FullNormal.name, n_init=4, random_state=0)
    peer = GaussianMixture(2, n_init=4, tol=1e-10, reg_covar=1e-9, random_state=0).fit(responses)
    assert fit.bic == pytest.approx(peer.bic(responses), abs=1e-3)
    for back in reopened(fit, tmp_path):
        assert_same_classes(back.predict(responses), peer.predict(responses))
        assert_same_classes(back.predict(scipy.sparse.csr_array(responses)), fit.labels)
    with pytest.raises(wg.InputError, match="takes no gaps"):
        fit.predict(with_gaps(responses, 0.1), nan_policy="omit")


def test_every_source_gives_a_new_family_the_same_fit(xp):
    sources = [xp.put(AMOUNTS, "float32")]
    if xp.library == "numpy":
        sources += [scipy.sparse.csr_array(AMOUNTS), Store(AMOUNTS), da.from_array(AMOUNTS, 400)]
    expected = wg.lca(AMOUNTS, 2, family=Gamma.name, **QUICK)
    for source in sources:
        # Without float64, only a linear family's gains can be measured to the end.
        unsure = pytest.warns(wg.ConvergenceWarning, match="float32")
        with contextlib.nullcontext() if xp.has_float64 else unsure:
            found = wg.lca(source, 2, family=Gamma.name, **QUICK)
        np.testing.assert_allclose(to_host(found.theta), expected.theta, rtol=1e-3)


def test_a_new_family_serves_the_other_methods():
    fit = wg.refine(AMOUNTS, wg.rmk(AMOUNTS, 2, random_state=0), Gamma.name)
    assert fit.bic == pytest.approx(wg.lca(AMOUNTS, 2, family=Gamma.name, **QUICK).bic)
    assert wg.select_k(AMOUNTS, "bic", 3, family=Gamma.name, n_init=1, random_state=0).k == 2
    errors = wg.bootstrap(AMOUNTS, fit, 60, random_state=0).theta_error
    np.testing.assert_allclose(errors, fit.theta / np.sqrt(300 * shape[:, None]), rtol=0.35)
    moves = wg.transitions([AMOUNTS, AMOUNTS[::-1]], 2, family=Gamma.name, **QUICK)
    np.testing.assert_allclose(moves.matrices[0], [[0, 1], [1, 0]], atol=0.03)
    with pytest.raises(wg.InputError, match="gamma amounts family has no derivatives"):
        wg.outcomes(AMOUNTS, fit, np.arange(600.0))


def test_a_new_family_beside_items_of_others(tmp_path):
    rng = np.random.default_rng(1)
    counts, heights = rng.poisson(2 + 2 * LABELS), rng.normal(170 + 9 * LABELS, 7)
    responses = with_gaps(np.column_stack([counts, AMOUNTS, heights]), 0.1)
    names = ["poisson", *[Gamma.name] * 4, "normal"]
    fit = wg.lca(responses, 2, family=names, variances="shared", nan_policy="omit", **QUICK)
    for back in reopened(fit, tmp_path):
        theta, shape = back.theta, back.rule.parameters.family[1].shape.ravel()
        joint = gamma_cells(responses[:, 1:5], theta[1:5].T, shape) + np.log(back.class_shares)
        joint += np.nan_to_num(stats.poisson.logpmf(responses[:, :1], theta[0]))
        joint += np.nan_to_num(
            stats.norm.logpdf(responses[:, 5:], theta[5], back.variances[5] ** 0.5)
        )
        assert back.log_likelihood == pytest.approx(special.logsumexp(joint, axis=1).sum())
        np.testing.assert_allclose(
            back.predict_proba(responses), special.softmax(joint, 1), atol=1e-8
        )


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, Store])
@pytest.mark.parametrize("sample", [4096, 100])
def test_a_prior_that_depends_on_a_side_column(tmp_path, store, sample):
    rng = np.random.default_rng(0)
    side = np.column_stack([np.ones(900), rng.normal(size=900)])
    labels = rng.random(900) < special.expit(side @ [-0.5, 1.5])
    responses = rng.poisson(np.array([[1, 3, 2], [3, 1, 4]])[labels.astype(int)])

    def joint(x):
        cells = stats.poisson.logpmf(responses[:, None], np.exp(x[:6]).reshape(2, 3)).sum(axis=2)
        return cells + special.log_expit((side @ x[6:])[:, None] * [-1, 1])

    start = np.r_[np.log([1, 3, 2, 3, 1, 4]), 0, 0]
    best = optimize.minimize(lambda x: -special.logsumexp(joint(x), axis=1).sum(), start)
    request = functools.partial(Request.checked, 2, "poisson", n_init=2)
    with using(Tuning().replace({"prior.sample": sample, "prior.sample_per_class": 1})):
        fit = fit_mixture(store(responses), {"random_state": 0}, request, prior=Logit(), side=side)
    assert ("mixture sample" in fit.info.shortcuts) == (sample == 100)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert fit.n_parameters == len(best.x)
    for back in reopened(fit, tmp_path):
        coef = back.rule.parameters.prior.coef[0, 0]
        np.testing.assert_allclose(coef[1] - coef[0], best.x[6:], atol=5e-3)
        with back.opened(responses, {}, lambda: None, side) as job:
            found = back.rule.probabilities(job.rows).on_host()[0]
        np.testing.assert_allclose(found, special.softmax(joint(best.x), axis=1), atol=2e-3)
        with pytest.raises(wg.InputError, match="goes by 2 other variable"):
            back.predict(responses)


def test_side_columns_go_with_their_rows_into_a_sample():
    values = np.arange(40.0).reshape(20, 2)
    with open_job(values, {}, lambda: None, side=-values[:, :1]) as job:
        for part in (job.rows.take(np.array([[7, 2, 11]])), job.rows.thin(3)):
            np.testing.assert_array_equal(part.side.on_host(), -part.on_host()[..., :1])


def test_a_model_with_an_unknown_family_says_so(tmp_path, monkeypatch):
    wg.lca(AMOUNTS, 2, family=Gamma.name, **QUICK).save(tmp_path / "model.npz")
    monkeypatch.delitem(REGISTRY, Gamma.name)
    with pytest.raises(wg.InputError, match=r"family 'gamma amounts'.*Upgrade"):
        wg.load(tmp_path / "model.npz")


def test_an_m_step_that_lowers_the_likelihood_is_not_taken_for_convergence(monkeypatch):
    m_step = Gamma.m_step

    def astray(self, statistics, current, pseudo_counts):
        found = m_step(self, statistics, current, pseudo_counts)
        return found if current is None else found._replace(shape=3 * current.shape)

    monkeypatch.setattr(Gamma, "m_step", astray)
    with pytest.warns(wg.ConvergenceWarning, match="lowered the likelihood"):
        assert not wg.lca(AMOUNTS, 2, family=Gamma.name, **QUICK).info.converged


def test_a_linear_family_whose_feature_leaves_the_support():
    @dataclasses.dataclass(frozen=True)
    class Lognormal(LinearFamily, name="lognormal of variance 1"):
        support, features = Support("positive numbers", low=1e-30), (np.log,)

        def natural(self, parameters):
            return Natural(parameters.means, parameters.means[..., 0, :] ** 2 / 2)

    logs = np.random.default_rng(0).normal(-3 - 1.5 * LABELS[:, None], 1, (600, 3))
    with pytest.raises(NotImplementedError, match="how its means give theta"):
        wg.lca(np.exp(logs), 2, family=Lognormal.name, **QUICK)
    Lognormal.expected = lambda self, parameters: np.exp(parameters.means[..., 0, :] + 0.5)
    fit = wg.lca(np.exp(logs), 2, family=Lognormal.name, n_init=4, random_state=0)
    posterior = fit.predict_proba(np.exp(logs))  # at a maximum, the means are the posterior's
    np.testing.assert_allclose(np.log(fit.theta) - 0.5, logs.T @ posterior / posterior.sum(0), 1e-3)


def test_parts_that_would_be_mistaken_are_refused(monkeypatch):
    with pytest.raises(TypeError, match="belongs to Poisson"):
        type("Other", (Geometric,), {}, name="poisson")
    with pytest.raises(TypeError, match="subclass of Shares"):
        type("Equal", (Shares,), {})
    with pytest.raises(TypeError, match="a dataclass"):
        type("Unsaved", (Geometric,), {"__annotations__": {"setting": int}, "setting": 1})()
    start = Logit.start
    monkeypatch.setattr(
        Logit, "start", lambda *args: (found := start(*args))._replace(coef=found.coef.mT)
    )
    with pytest.raises(TypeError, match="classes on axis 2"):
        fit_mixture(
            AMOUNTS, {}, lambda: Request.checked(2, "normal"), prior=Logit(), side=AMOUNTS[:, :2]
        )


@pytest.mark.parametrize("method", ["predict", "predict_proba"])
@pytest.mark.parametrize("family", ["normal", ["normal", "normal", "poisson", "poisson"]])
def test_measurements_take_no_more_passes_to_classify_than_counts(method, family, monkeypatch):
    counts = wg.simulate("poisson", 300, 4, 2, 20, random_state=0).responses
    fits = [wg.lca(counts, 2, family=one, random_state=0) for one in ("poisson", family)]
    kernels, scan = [], Rows.scan

    def counted(rows, kernel, *args, **options):
        kernels[-1].append(kernel)
        return scan(rows, kernel, *args, **options)

    monkeypatch.setattr(Rows, "scan", counted)
    for fit in fits:
        kernels.append([])
        getattr(fit, method)(counts)
    assert 0 < len(kernels[1]) <= len(kernels[0])
