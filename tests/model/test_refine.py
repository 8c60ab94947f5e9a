import numpy as np
import pytest
import scipy.sparse
from scipy import special, stats
from sklearn.datasets import load_digits

import wlcm_gpu as wg
from tests.support import assert_same_classes, assert_same_fit, with_gaps
from wlcm_gpu._core.place import to_host
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._core.twins import by_operation
from wlcm_gpu._kernels import cpu, mixture
from wlcm_gpu._kernels.choice import Chosen

pytestmark = pytest.mark.one_in(2)


def log_densities(family, responses, theta, variances=None):
    """(N, K), from SciPy's distributions. Gaps count for nothing."""
    x, mean = responses[..., None], theta[None]
    cells = {
        "bernoulli": lambda: stats.bernoulli.logpmf(x, mean),
        "binomial": lambda: stats.binom.logpmf(x, 5, mean / 5),
        "poisson": lambda: stats.poisson.logpmf(x, mean),
        "normal": lambda: stats.norm.logpdf(x, mean, np.sqrt(variances)[:, None]),
        "exponential": lambda: stats.expon.logpdf(x, scale=mean),
        "signed": lambda: stats.bernoulli.logpmf((x + 1) / 2, (mean + 1) / 2),
    }[family]()
    return np.where(np.isnan(x), 0, cells).sum(axis=1)


def refined(responses, k=3, family="auto", **options):
    return wg.refine(responses, wg.sck(responses, k, random_state=0, **options), family, **options)


@pytest.mark.parametrize(
    ("family", "n", "rho"),
    [("bernoulli", 2000, 0.1), ("poisson", 600, 0.3), ("binomial", 600, 0.3)],
)
def test_nearly_as_good_as_knowing_theta(family, n, rho):
    ours = oracle = 0
    for seed in range(8):
        data = wg.simulate(family, n, rho=rho, random_state=seed)
        ours += wg.metrics.hamming_error(data.labels, refined(data.responses).labels)
        best = log_densities(family, data.responses, data.theta).argmax(axis=1)
        oracle += np.mean(best != data.labels)
    assert ours <= 1.4 * oracle


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(
    ("family", "rho"),
    [
        ("bernoulli", 0.8),
        ("binomial", 4),
        ("poisson", 3),
        ("normal", 1),
        ("exponential", 2),
        ("signed", 0.8),
    ],
)
def test_the_likelihood_is_scipys_and_never_falls(family, rho, gaps):
    responses = with_gaps(wg.simulate(family, 900, 25, 3, rho, random_state=0).responses, gaps)
    fit = refined(responses, nan_policy="omit")
    assert fit.family == family
    variances = None if family != "normal" else fit.variances[:, 0]
    joint = log_densities(family, responses, fit.theta, variances) + np.log(fit.class_shares)
    posterior = special.softmax(joint, axis=1)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(joint, axis=1).sum(), rel=1e-7)
    np.testing.assert_allclose(fit.predict_proba(responses), posterior, atol=1e-6)
    np.testing.assert_array_equal(fit.labels, joint.argmax(axis=1))
    assert fit.entropy == pytest.approx(
        1 - special.entr(posterior).sum() / 900 / np.log(3), abs=1e-6
    )
    count = 25 * (3 + (family == "normal")) + 2
    assert fit.aic == pytest.approx(2 * count - 2 * fit.log_likelihood)
    assert fit.bic == pytest.approx(np.log(900) * count - 2 * fit.log_likelihood)
    assert (np.diff(fit.history) >= -1e-8).all()


@pytest.mark.parametrize("seed", range(3))
def test_momentum_ends_where_plain_em_does_and_sooner(seed):
    responses = wg.simulate("bernoulli", 1000, 60, 3, 0.3, random_state=seed).responses
    start = wg.sck(responses, 3, random_state=0)
    fit = wg.refine(responses, start, tol=1e-9)
    members, history = np.eye(3)[start.labels] * 0.997 + 0.001, [-np.inf]
    while len(history) < 3 or history[-1] - history[-2] > 1e-9 * 1000:
        theta = np.clip(responses.T @ members / members.sum(axis=0), 1e-10, 1)
        joint = responses @ special.logit(theta) + np.log1p(-theta).sum(axis=0)
        joint += np.log(members.mean(axis=0))
        history.append(special.logsumexp(joint, axis=1).sum())
        members = special.softmax(joint, axis=1)
    assert fit.log_likelihood == pytest.approx(history[-1], abs=0.01)
    assert len(fit.history) < len(history) - 5


@pytest.mark.parametrize("family", ["binomial", "poisson", "normal", "exponential", "categorical"])
def test_a_spoiled_step_is_taken_back_at_any_limit(family):
    responses = wg.simulate("binomial", 400, 12, 3, 2, random_state=0).responses
    start = wg.sck(responses, 3, random_state=0)
    for limit in range(1, 8):
        with using(Tuning().replace({"em.momentum": 50})), pytest.warns(wg.ConvergenceWarning):
            fit = wg.refine(responses, start, family, max_iter=limit)
        assert len(fit.history) == limit
        assert (np.diff(fit.history) >= 0).all()
        np.testing.assert_array_equal(fit.predict(responses), fit.labels)
        assert 0 <= fit.theta.min() <= fit.theta.max() <= 5
    assert 0 in np.diff(fit.history)


def test_categorical_items_against_their_own_frequencies():
    rng = np.random.default_rng(0)
    labels, chances = rng.integers(2, size=800), rng.dirichlet([0.3] * 4, (2, 60))
    levels = (rng.random((800, 60, 1)) > chances.cumsum(axis=2)[labels]).sum(axis=2)
    fit = refined(levels + 1, 2)
    assert fit.family == "categorical"
    assert_same_classes(fit.labels, labels)
    counts = [(levels[labels == c][..., None] == np.arange(4)).sum(axis=0) for c in (0, 1)]
    expected = sum(special.xlogy(n, n / n.sum(axis=1, keepdims=True)).sum() for n in counts)
    expected += special.xlogy(np.bincount(labels), np.bincount(labels) / 800).sum()
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-6)


def test_two_thousand_items_at_the_edge_of_the_range():
    theta = np.random.default_rng(0).choice([0, 0.5, 1], (2000, 3))
    data = wg.simulate("bernoulli", 90, theta=theta, random_state=0)
    fit = refined(data.responses)
    assert_same_classes(fit.labels, data.labels)
    assert np.isfinite(fit.log_likelihood)
    np.testing.assert_allclose(fit.predict_proba(1 - data.responses).sum(axis=1), 1)


def test_uniform_says_what_it_uses():
    fit = refined(wg.simulate("uniform", 300, 60, 3, 2, random_state=0).responses, family="uniform")
    assert (fit.family, fit.likelihood) == ("uniform", "exponential")
    assert "exponential" in repr(fit)


@pytest.mark.parametrize("family", ["binomial", "poisson", "normal", "categorical"])
def test_weights_and_sparse_rows(family):
    responses = wg.simulate("binomial", 500, 30, 3, 3, random_state=0).responses
    weights = np.arange(500) % 3
    weighted = refined(responses, family=family, sample_weight=weights)
    repeated = refined(np.repeat(responses, weights, axis=0), family=family)
    assert weighted.bic == pytest.approx(repeated.bic, rel=1e-6)
    np.testing.assert_allclose(weighted.theta, repeated.theta, atol=1e-3)
    sparse = refined(scipy.sparse.csr_array(responses), family=family)
    assert_same_fit(sparse, refined(responses, family=family))


def test_refine_on_every_library(xp, clear):
    fit, expected = refined(xp.put(clear.responses)), refined(clear.responses)
    assert_same_fit(fit, expected)
    found = to_host(fit.predict_proba(xp.put(clear.responses)))
    np.testing.assert_allclose(found, expected.predict_proba(clear.responses), atol=1e-4)


def test_a_fused_set_without_an_e_step_reports_the_portable_one(monkeypatch, clear):
    fit = wg.sck(clear.responses, 3, random_state=0)
    without = by_operation([twin for twin in cpu.TWINS if twin.operation is not mixture.expect])
    monkeypatch.setattr("wlcm_gpu._model.job.opening.choose_twins", lambda *_: Chosen(without))
    assert wg.refine(clear.responses, fit, "poisson", kernel="fused").info.kernel == "portable"


def test_what_cannot_be_refined_is_refused(clear):
    fit = wg.sck(clear.responses, 3, random_state=0)
    with pytest.raises(ValueError, match=r"takes 0 and 1.*row 0"):
        wg.refine(clear.responses, fit, "bernoulli")
    with pytest.raises(ValueError, match="whole numbers"):
        wg.refine(clear.responses, fit, "poisson").predict(clear.responses - 0.5)
    with pytest.raises(ValueError, match="same weights"):
        wg.refine(clear.responses, wg.sck(clear.responses, 3, sample_weight=np.ones(600)))
    with pytest.raises(ValueError, match="not a batch"):
        refined(clear.responses[None])


def plain_em(responses, weights, members, steps):
    """The log-likelihood of Bernoulli items after many steps, and the posterior."""
    for _ in range(steps):
        members = members * weights[:, None]
        theta = responses.T @ members / members.sum(axis=0)
        joint = log_densities("bernoulli", responses, theta.clip(1e-12, 1 - 1e-12))
        joint += np.log(members.sum(axis=0) / weights.sum())
        members = special.softmax(joint, axis=1)
    return weights @ special.logsumexp(joint, axis=1), members


@pytest.mark.parametrize("scale", [1, 1e4, 1e-4])
def test_em_leaves_a_start_whose_classes_are_one_item(scale):
    theta = np.array([[0.3, 0.7], [0.05, 0.3], [0.1, 0.35], [0.05, 0.25], [0.1, 0.4], [0.1, 0.3]])
    answers = wg.simulate("bernoulli", 20_000, theta=theta, random_state=0).responses
    responses, counts = np.unique(answers, axis=0, return_counts=True)
    start = wg.rmk(responses, 2, sample_weight=counts * scale, random_state=0)
    assert_same_classes(start.labels, responses[:, 0])
    fit = wg.refine(responses, start, sample_weight=counts * scale, sampling_weights=False)
    best, _ = plain_em(responses, counts, np.eye(2)[(responses.sum(axis=1) > 2) * 1] + 0.1, 3000)
    assert fit.log_likelihood / scale == pytest.approx(best, abs=0.05)


def test_an_explicit_tol_bounds_the_last_gain_for_each_subject():
    responses = wg.simulate("bernoulli", 1000, 8, 3, 0.6, random_state=0).responses
    fit = wg.refine(responses, wg.sck(responses, 3, random_state=0), tol=1e-3)
    *earlier, last = np.diff(fit.history) / 1000
    assert 0 < last <= 1e-3 < min(earlier[:-1])


def test_counts_with_zeros_never_get_a_density():
    images, digits = load_digits(return_X_y=True)
    for responses in (images, images * 3):
        start = wg.sck(responses, 10, random_state=0)
        fit = wg.refine(responses, start)
        assert fit.family in ("categorical", "ordinal", "poisson", "binomial")
        assert wg.metrics.ari(digits, fit.labels) > wg.metrics.ari(digits, start.labels) - 0.02
    amounts = wg.simulate("exponential", 600, 30, 3, 2, random_state=0).responses
    assert refined(amounts * (amounts > 0.1)).family == "normal"


def test_rounded_measurements_may_be_normal():
    data = wg.simulate("normal", 600, 20, 3, 9, variance=9, random_state=0)
    assert refined(np.round(data.responses + 170)).family == "normal"


@pytest.mark.parametrize(("factor", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_one_items_units_move_the_normal_likelihood_by_their_jacobian_alone(factor, offset):
    responses = wg.simulate("normal", 800, 12, 2, 4, random_state=0).responses
    responses[:, 0] = 5 * refined(responses, 2).labels + np.random.default_rng(0).normal(size=800)
    responses[:, 1] = 7
    plain = refined(responses, 2, "normal")
    responses[:, 0] = responses[:, 0] * factor + offset
    fit = wg.refine(responses, wg.rmk(responses, 2, random_state=0), "normal")
    expected = plain.log_likelihood - 800 * np.log(factor)
    assert fit.log_likelihood == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("family", "variances"), [("poisson", "shared"), ("categorical", "shared"), ("normal", "class")]
)
def test_looking_ahead_on_a_sample_ends_at_the_same_optimum_sooner(family, variances):
    rng = np.random.default_rng(0)
    means = rng.uniform(1.5, 2.5, (2, 8))[(rng.random(500_000) < 0.2).astype(int)]
    responses = rng.normal(means, 1.5) if family == "normal" else rng.poisson(means).clip(max=5)
    start = wg.sck(responses, 2, random_state=0)
    quick = wg.refine(responses, start, family, variances=variances)
    with using(Tuning().replace({"lookahead.least_rows": np.inf})):
        slow = wg.refine(responses, start, family, variances=variances)
    assert quick.log_likelihood == pytest.approx(slow.log_likelihood, abs=0.01)
    np.testing.assert_allclose(quick.theta, slow.theta, atol=0.005)
    assert quick.info.iterations <= slow.info.iterations / 2
    assert (np.diff(quick.history) >= -1e-6).all()


def test_a_look_ahead_at_rows_without_weight_is_passed_over():
    rng = np.random.default_rng(0)
    responses = rng.poisson(rng.uniform(1.5, 2.5, (2, 8))[rng.integers(2, size=300_000)])
    weights = np.arange(len(responses)) % 330 == 0
    start = wg.sck(responses[weights], 2, random_state=0)
    fit = wg.refine(responses, start, "poisson", sample_weight=weights.astype(int))
    expected = wg.refine(responses[weights], start, "poisson")
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.01)


@pytest.mark.parametrize("relation", [{"factors": 1}, {"covariance": "full"}])
def test_other_variances_keep_the_families_and_what_relates_the_items(relation):
    rng, labels = np.random.default_rng(0), np.arange(300)[:, None] % 2
    votes = rng.random((300, 4)) < 0.2 + 0.6 * labels
    responses = np.hstack([rng.normal(5 * labels, 1 + labels, (300, 3)), votes])
    names = ("normal",) * 3 + ("bernoulli",) * 4
    fit = wg.lca(responses, 2, family=names, variances="class", n_init=0, **relation)
    same, shared = (wg.refine(responses, fit, variances=kind) for kind in ("class", "shared"))
    assert same.n_parameters == fit.n_parameters
    assert fit.n_parameters - shared.n_parameters == (3 if "factors" in relation else 6)
    assert shared.family == names
    np.testing.assert_array_equal(shared.variances[:3, 0], shared.variances[:3, 1])
    assert wg.refine(responses, fit, names).n_parameters == fit.n_parameters
    plain = wg.refine(responses, fit, names, variances="shared", factors=0, covariance="diagonal")
    assert plain.n_parameters == 18
