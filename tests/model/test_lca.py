import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import wlcm_gpu as wg
from tests.support import ROOT, assert_same_classes, assert_same_fit, with_gaps
from wlcm_gpu._core.place import Place, to_host

MIXED = ("bernoulli",) * 3 + ("categorical", "poisson", "normal", "normal")


@pytest.fixture(scope="module")
def documents():
    """Three topics, in lengths that differ far more than they do."""
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    lengths = 30 + rng.geometric(1 / 150, 900)
    return rng.multinomial(lengths, rng.dirichlet(np.full(200, 2), 3)[labels]), labels


@pytest.fixture(scope="module")
def mixed():
    rng, labels = np.random.default_rng(0), (np.arange(1200) % 3 == 0) * 1
    columns = [
        *(rng.random((3, 1200)) < 0.2 + 0.6 * labels),
        np.where(rng.random(1200) < 0.6, 2 + 3 * labels, rng.choice([2, 5, 7], 1200)),
        rng.poisson(1 + 12 * labels * rng.random(1200) ** 0.1),
        rng.normal(1e6 + 3e4 * labels, 1e4 * (1 + labels)),
        rng.normal(labels, 0.5),
    ]
    return np.column_stack(columns).astype(float), labels


def assert_likelihood(fit, responses, cells):
    """Given each cell's log-likelihood (N, J, K)."""
    joint = np.where(np.isnan(responses)[..., None], 0, cells).sum(axis=1) + np.log(
        fit.class_shares
    )
    assert fit.log_likelihood == pytest.approx(special.logsumexp(joint, axis=1).sum(), rel=1e-9)
    np.testing.assert_allclose(fit.predict_proba(responses), special.softmax(joint, 1), atol=1e-7)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
def test_volume_does_not_decide_the_classes(documents, kind):
    counts, labels = documents
    fit = wg.lca(kind(counts), 3, random_state=0)
    assert (fit.family, fit.info.family, fit.n_parameters) == ("multinomial", "multinomial", 601)
    assert wg.metrics.hamming_error(labels, fit.labels) < 0.01

    totals = counts.sum(axis=1)
    chances = fit.theta / fit.theta.sum(axis=0)
    joint = [stats.multinomial.logpmf(counts, totals, p) for p in chances.T] + np.log(
        fit.class_shares
    )[:, None]
    success = totals.mean() / totals.var()
    volume = stats.nbinom.logpmf(totals, totals.mean() * success / (1 - success), success)
    assert fit.log_likelihood == pytest.approx((special.logsumexp(joint, axis=0) + volume).sum())


@pytest.mark.parametrize("share", [1e-4, 0.3])
def test_the_multinomial_with_gaps_is_just_under_that_of_the_answered_items(documents, share):
    counts, labels = with_gaps(documents[0], share), documents[1]
    chosen, fit = (
        wg.lca(counts, 3, family=family, nan_policy="omit", random_state=0)
        for family in ("auto", "multinomial")
    )
    # With many gaps, the bound loses to the family that has the answered items' own likelihood.
    assert chosen.family == ("multinomial" if share < 0.01 else "dirichlet_multinomial")
    assert wg.metrics.hamming_error(labels, chosen.labels) < 0.02
    assert wg.metrics.hamming_error(labels, fit.labels) < 0.02
    assert fit.answered.mean() == pytest.approx(1 - share, abs=0.01)

    answered, given = ~np.isnan(counts), np.nan_to_num(counts)
    totals = given.sum(axis=1)
    joint = given @ np.log(fit.theta) - totals[:, None] * np.log(answered @ fit.theta)
    ways = special.gammaln(totals + 1) - special.gammaln(given + 1).sum(axis=1)
    success = totals.mean() / totals.var()
    volume = stats.nbinom.logpmf(totals, totals.mean() * success / (1 - success), success)
    exact = (special.logsumexp(joint + np.log(fit.class_shares), axis=1) + ways + volume).sum()
    assert 0 <= exact - fit.log_likelihood < share * len(counts)

    complete = wg.lca(documents[0], 3, random_state=0)
    assert wg.metrics.hamming_error(labels, complete.predict(counts, nan_policy="omit")) < 0.02


def test_class_variances_are_scikit_learns_in_any_units():
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    values = rng.normal(rng.normal(size=(3, 6))[labels], rng.uniform(0.3, 2, (3, 6))[labels])
    units = 10.0 ** np.array([-6, 0, 0, 3, 9, 0])
    fit = wg.lca(values * units, 3, random_state=0)
    peer = GaussianMixture(
        3, covariance_type="diag", n_init=3, tol=1e-9, reg_covar=0, random_state=0
    )
    peer.set_params(max_iter=2000).fit(values)
    assert (fit.family, fit.info.family) == ("normal", "normal with class variances")
    assert fit.bic - 2 * 900 * np.log(units).sum() == pytest.approx(peer.bic(values), abs=0.01)
    found = np.sort(fit.variances / units[:, None] ** 2)
    np.testing.assert_allclose(found, np.sort(peer.covariances_.T), rtol=0.01)


def test_a_collapsed_variance_is_never_chosen_and_is_pointed_out():
    data = wg.simulate("normal", 400, 30, 2, 2, random_state=0)
    data.responses[data.labels == 0, 0] = 0.5
    assert wg.lca(data.responses, 2, random_state=0).info.family == "normal"
    with pytest.warns(wg.DataWarning, match="next to no variance"):
        wg.lca(data.responses, 2, variances="class", random_state=0)


@pytest.mark.parametrize("variances", ["shared", "class"])
@pytest.mark.parametrize("method", ["lca", "refine"])
def test_a_family_for_each_item(mixed, variances, method):
    responses, options = with_gaps(mixed[0], 0.1), {"nan_policy": "omit", "random_state": 0}
    fit = wg.lca(responses, 2, variances=variances, **options)
    if method == "refine":
        fit = wg.refine(responses, wg.rmk(responses, 2, **options), MIXED, variances=variances)
    assert (fit.family, fit.likelihood, fit.categories) == (MIXED, "mixed", (0, 1, 2, 5, 7))
    assert fit.n_parameters == 2 * (3 + 2 + 1 + 2) + (2 if variances == "shared" else 4) + 1
    assert wg.metrics.hamming_error(mixed[1], fit.labels) < 0.01

    x, theta, chances = responses[..., None], fit.theta, fit.category_probabilities
    assert np.isnan(chances[4:]).all() and np.isnan(fit.variances[:5]).all()  # noqa: PT018
    np.testing.assert_allclose(np.array(fit.categories) @ chances[:4], theta[:4])
    levels = np.searchsorted(fit.categories, np.nan_to_num(responses[:, :4], nan=2))
    cells = [
        np.log(chances[np.arange(4), levels].clip(1e-300)),
        stats.poisson.logpmf(x[:, 4:5], theta[4:5]),
        stats.norm.logpdf(x[:, 5:], theta[5:], np.sqrt(fit.variances[5:])),
    ]
    assert_likelihood(fit, responses, np.concatenate(cells, axis=1))


def test_codes_without_an_order_give_the_same_classes_however_they_are_numbered():
    rng, labels = np.random.default_rng(0), np.arange(600) % 4
    chances = rng.dirichlet(np.full(6, 0.5), (4, 40)).cumsum(axis=2)[labels]
    codes = (rng.random((600, 40, 1)) > chances).sum(axis=2)
    fits = [
        wg.lca(kind(np.array(numbers)[codes]), 4, family="categorical", random_state=0)
        for numbers in ([0, 1, 2, 3, 4, 5], [40, -3, 7.5, 1, 900, 2])
        for kind in (np.array, scipy.sparse.csr_array)
    ]
    for fit in fits:
        assert_same_classes(fit.labels, labels)
        assert fit.bic == pytest.approx(fits[0].bic)


@pytest.mark.parametrize(("family", "n", "rho"), [("bernoulli", 1000, 0.1), ("normal", 500, 0.6)])
def test_no_worse_than_sck_and_refine_on_a_faint_signal(family, n, rho):
    ours = theirs = 0
    for seed in range(4):
        data = wg.simulate(family, n, rho=rho, random_state=seed)
        refined = wg.refine(data.responses, wg.sck(data.responses, 3, random_state=0), family)
        theirs += wg.metrics.hamming_error(data.labels, refined.labels) / 4
        ours += (
            wg.metrics.hamming_error(data.labels, wg.lca(data.responses, 3, random_state=0).labels)
            / 4
        )
    assert ours <= theirs + 0.01


def test_lca_on_every_library(xp, clear):
    responses = with_gaps(clear.responses, 0.1)
    found, expected = (
        wg.lca(r, 3, nan_policy="omit", random_state=0) for r in (xp.put(responses), responses)
    )
    assert (found.family, Place.of(found.labels)) == ("binomial", xp)
    assert_same_fit(found, expected, atol=1e-3)
    coded = wg.lca(
        xp.put(clear.responses[:, :8]), 3, family="categorical", n_init=4, random_state=0
    )
    np.testing.assert_allclose(to_host(coded.category_probabilities).sum(axis=1), 1, rtol=1e-5)


def test_weights_as_repeats_and_as_sampling_weights(mixed):
    responses, weights = mixed[0], np.arange(1200) // 400
    options = {"family": MIXED, "n_init": 0, "random_state": 0}
    repeated = wg.lca(np.repeat(responses, weights, axis=0), 2, **options)
    assert wg.lca(responses, 2, sample_weight=weights, **options).bic == pytest.approx(repeated.bic)
    with pytest.warns(wg.DataWarning, match="sampling_weights=True"):
        wg.lca(responses, 2, sample_weight=weights * 77.7, **options)
    fit = wg.lca(responses, 2, sample_weight=weights * 77.7, sampling_weights=True, **options)
    assert fit.class_sizes.sum() == pytest.approx(800)
    assert fit.log_likelihood == pytest.approx(repeated.log_likelihood * 800 / 1200)
    again = wg.refine(responses, fit, MIXED, variances="auto", sample_weight=weights * 77.7)
    assert again.bic == pytest.approx(fit.bic)


def test_a_large_matrix_is_never_copied_and_keeps_its_tiny_class():
    labels = np.repeat([0, 1, 2], [120_000, 79_990, 10])
    theta = np.random.default_rng(0).uniform(0.5, 3, (50, 3)) * [1, 1, 12]
    responses = wg.simulate(
        "poisson", theta=theta, labels=labels, dtype="float32", random_state=0
    ).responses
    wg.lca(responses[::10], 2)  # loads the kernels
    tracemalloc.start()
    fit = wg.lca(responses, 3, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.class_sizes[2] == 10
    assert wg.metrics.hamming_error(labels, fit.labels) < 0.002
    assert peak < responses.nbytes


def test_intervals_saving_and_pickling(mixed, documents, tmp_path):
    for responses, k in ((mixed[0], 2), (documents[0], 3)):
        fit = wg.lca(responses, k, n_init=0, random_state=0)
        fit.save(tmp_path / "model.npz")
        for back in (wg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit))):
            assert (back.family, back.info, repr(back)) == (fit.family, fit.info, repr(fit))
            np.testing.assert_array_equal(
                back.predict_proba(responses), fit.predict_proba(responses)
            )
        errors = wg.bootstrap(responses, fit, 100, random_state=0).theta_error
        usual = responses[fit.labels == 0].std(axis=0) / fit.class_sizes[0] ** 0.5
        assert np.median(errors[:, 0] / usual) == pytest.approx(1, abs=0.1)


def test_a_model_of_format_2_still_opens():
    fit = wg.load(ROOT / "tests" / "data" / "models" / "v2-lca.npz")
    assert (fit.family, fit.sampling_weights) == (("bernoulli", "categorical", "normal"), True)
    assert fit.info.family == "1 bernoulli, 1 categorical, 1 normal with class variances"
    assert fit.predict([[0, 2, 0.1], [1, 5, 9.5]]).tolist() == [0, 1]
    np.testing.assert_allclose(fit.variances[2], [1, 4], rtol=0.5)


def test_a_family_draws_what_it_fits(mixed):
    fit = wg.lca(mixed[0], 2, variances="class", n_init=0, random_state=0)
    rule, labels = fit.rule, np.arange(60_000) // 20_000 // 2
    drawn = (
        rule.family.draw(np.random.default_rng(0), rule.parameters.family, labels) + rule.shift[0]
    )
    again = wg.refine(drawn, fit, MIXED, variances="class")
    np.testing.assert_allclose(again.theta, fit.theta, rtol=0.01, atol=0.03)
    np.testing.assert_allclose(again.variances, fit.variances, rtol=0.04)
    np.testing.assert_allclose(again.category_probabilities, fit.category_probabilities, atol=0.015)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma"}, "family is 'gamma'"),
        ({"family": ["normal"] * 3}, "3 names for 7 items"),
        ({"family": ["bernoulli"] * 4 + ["normal"] * 3}, "takes 0 and 1.*row 0, column 3"),
        ({"variances": "full"}, "variances is 'full'"),
        ({"sampling_weights": np.ones(1200)}, "go in sample_weight"),
        ({"kernal": "fused"}, "no option kernal"),
    ],
)
def test_a_bad_argument_is_named(mixed, options, message):
    with pytest.raises(wg.WlcmError, match=message):
        wg.lca(mixed[0], 2, **options)
