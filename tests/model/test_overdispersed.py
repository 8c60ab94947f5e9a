"""The negative binomial and the Dirichlet-multinomial, against SciPy's densities and optimiser."""

import functools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special, stats

import wlcm_gpu as wg
from tests.support import with_gaps
from wlcm_gpu._core.place import to_host
from wlcm_gpu._kernels import gamma
from wlcm_gpu._kernels.histogram import Slots
from wlcm_gpu._kernels.operand import Dense
from wlcm_gpu._model.job import open_job
from wlcm_gpu._model.mixture.families import Answers
from wlcm_gpu._model.mixture.model import Target
from wlcm_gpu._model.mixture.search.runs import Runs
from wlcm_gpu._model.results.running import Running
from wlcm_gpu._solvers.em import Limits

pytestmark = pytest.mark.one_in(2)
NB, DM = "negative_binomial", "dirichlet_multinomial"
QUICK = {"n_init": 0, "random_state": 0, "nan_policy": "omit"}
both = pytest.mark.parametrize("family", [NB, DM])


def counts_of(n=240, n_items=6, scale=8.0, shape=3.0, seed=0):
    """Of two classes, which alternate. A `shape` of None makes them Poisson."""
    rng = np.random.default_rng(seed)
    is_high = np.arange(n_items) % 2 == np.arange(n)[:, None] % 2
    means = scale * (0.2 + is_high) * rng.uniform(0.5, 2, (n, 1))
    return rng.poisson(means if shape is None else rng.gamma(shape, means / shape)).astype(float)


@functools.cache
def fitted(family, gaps=0.0, scale=8.0):
    counts = with_gaps(counts_of(scale=scale), gaps) if gaps else counts_of(scale=scale)
    return counts, wg.lca(counts, 2, family=family, **QUICK)


def by_class(fit, parameters, counts):
    """(K, N), given the totals."""
    x, is_answered = np.nan_to_num(counts), ~np.isnan(counts)
    totals, family = x.sum(axis=1), fit.rule.family
    if family.name == NB:
        means, shapes = parameters
        with np.errstate(divide="ignore"):
            levels = np.round(np.log(totals / (is_answered @ family.usual)) / family.step)
        means = np.exp(levels * family.step)[:, None] * means[:, None]
        return (stats.nbinom.logpmf(x, shapes, shapes / (shapes + means)) * is_answered).sum(axis=2)
    alphas, log_gamma = parameters[0][:, None], special.gammaln
    concentrations = (alphas * is_answered).sum(axis=2)
    of_items = (log_gamma(alphas + x) - log_gamma(alphas) - log_gamma(x + 1)).sum(axis=2)
    of_totals = log_gamma(concentrations + totals) - log_gamma(concentrations)
    return of_items - of_totals + log_gamma(totals + 1)


def of_totals(fitted_counts, counts):
    mean, variance = (moment(np.nansum(fitted_counts, axis=1)) for moment in (np.mean, np.var))
    totals = np.nansum(counts, axis=1)
    return stats.nbinom.logpmf(totals, mean**2 / (variance - mean), mean / variance)


def parameters_of(fit):
    return [array[0, 0] for array in fit.rule.parameters.family]


def log_probs(fit, fitted_counts, counts):
    logs = by_class(fit, parameters_of(fit), counts)
    mixed = special.logsumexp(logs, axis=0, b=fit.class_shares[:, None])
    return mixed + of_totals(fitted_counts, counts)


def test_the_gamma_functions_keep_their_digits():
    mpmath = pytest.importorskip("mpmath")
    shapes, counts = np.meshgrid([1e-10, 0.3, 1, 7.5, 1e4, 1e12], [0.0, 1, 2, 40, 1e6, 1e12])

    def exactly(function):
        with mpmath.workdps(50):
            return np.vectorize(lambda a, x: float(function(mpmath.mpf(a), x)))(shapes, counts)

    logs = exactly(lambda a, x: mpmath.log(mpmath.rf(a, x) / mpmath.factorial(x)))
    np.testing.assert_allclose(gamma.log_multichoose(shapes, counts), logs, rtol=1e-11, atol=1e-11)
    for order, found in enumerate(gamma.slopes(shapes, counts)):
        expected = exactly(lambda a, x, m=order: mpmath.psi(m, a + x) - mpmath.psi(m, a))
        np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_histogram_gives_the_sum_over_its_counts(xp):
    rng = np.random.default_rng(0)
    counts = np.floor(np.exp(rng.uniform(-1, 1, (50, 5)) * [0, 2, 4, 8, 14]))
    counts[:6, 3] = 32, 33, 128, 129, 512, 513
    weights, shapes = rng.random((1, 2, 50)), np.exp(rng.uniform(-5, 5, (1, 2, 5)))
    logs = special.gammaln(shapes[:, :, None] + counts) - special.gammaln(shapes[:, :, None])
    logs -= special.gammaln(counts + 1)

    dtype, rtol = ("float64", 1e-8) if xp.has_float64 else ("float32", 1e-3)
    slots, x = Slots(counts.max(axis=0)), Dense(xp.put(counts[None], dtype), xp)
    histograms = to_host(slots.summed(x, xp.put(weights, dtype)))
    sums = slots.by_item(histograms * slots.terms(shapes))
    np.testing.assert_allclose(sums, (weights[..., None] * logs).sum(axis=2), rtol=rtol)
    np.testing.assert_allclose(slots.sums_of_counts(histograms), weights @ counts, rtol=rtol)
    by_row = to_host(slots.log_multichoose(x, xp.put(shapes, dtype)))
    np.testing.assert_allclose(by_row, logs.sum(axis=3), rtol=rtol)


def test_the_dirichlet_multinomial_is_scipys():
    counts, fit = fitted(DM)
    (alphas,), totals = parameters_of(fit), counts.sum(axis=1)
    expected = stats.dirichlet_multinomial.logpmf(counts, alphas[:, None], totals)
    np.testing.assert_allclose(by_class(fit, [alphas], counts), expected)


@both
@pytest.mark.parametrize(("gaps", "scale"), [(0, 8), (0.15, 8), (0, 0.8), (0, 1e6), (0.15, 300)])
def test_the_fit_is_a_maximum_of_the_likelihood(family, gaps, scale):
    counts, fit = fitted(family, gaps, scale)
    expected = log_probs(fit, counts, counts)
    np.testing.assert_allclose(fit.log_prob(counts), expected, atol=1e-6)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=1e-4)
    assert fit.info.converged

    own = [*parameters_of(fit), fit.class_shares]
    ends = np.cumsum([array.size for array in own])[:-1]

    def loss(logs):
        pieces = zip(np.split(np.exp(logs), ends), own, strict=True)
        *parameters, shares = (piece.reshape(array.shape) for piece, array in pieces)
        logs = by_class(fit, parameters, counts)
        return -special.logsumexp(logs, axis=0, b=shares[:, None] / shares.sum()).sum()

    start = np.log(np.concatenate(own, axis=None))
    bounds = np.stack([start - 1, np.maximum(start, np.minimum(start + 1, 10))], axis=1)
    best = optimize.minimize(loss, start, bounds=bounds, jac="3-point", options={"maxiter": 30})
    assert loss(start) - best.fun < 0.01
    assert fit.n_parameters == len(start) - 1 + 2  # the shares add up to 1; the totals' moments


@both
@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("shape", [0.05, 3, None])
def test_no_step_lowers_the_likelihood(family, gaps, shape):
    """From parameters that are far off, where Newton's steps overshoot."""
    _, fit = fitted(family, gaps)
    other = with_gaps(counts_of(scale=40, shape=shape, seed=1), gaps)
    with fit.opened(other, {}, lambda: None) as job:
        model, parameters = fit.rule.model_on(job.rows)
        rng, own = np.random.default_rng(0), parameters.family
        own = own._make(array * np.exp(rng.normal(0, 3, array.shape)) for array in own)
        parameters, history = parameters._replace(family=own), []
        for _ in range(30):
            found, _ = model.e_step(parameters, label=False)
            parameters = model.m_step(found.statistics, parameters)
            history.append(found.log_likelihood.item())
    assert np.diff(history).min() > -1e-8


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_multinomial_counts_take_few_steps_to_the_multinomials_likelihood(gaps):
    counts = with_gaps(counts_of(n_items=20, shape=None), gaps)
    fit = wg.lca(counts, 2, family=DM, max_iter=200, **QUICK)
    plain = wg.lca(counts, 2, family="multinomial", **QUICK)
    assert fit.info.converged
    assert fit.log_likelihood > plain.log_likelihood - 0.01
    assert parameters_of(fit)[0].sum(axis=1).min() > 10 * np.nansum(counts, axis=1).mean()


@both
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_new_rows_of_any_size(family, store):
    counts, fit = fitted(family)
    new = np.vstack([np.zeros(6), np.eye(6)[0], counts[:3] * 1e5, [1e6, 0, 3, 0, 40, 0]])
    options = {} if store is np.asarray else {"absent": "zero"}
    found = fit.log_prob(store(new), **options)
    np.testing.assert_allclose(found, log_probs(fit, counts, new), rtol=1e-9)
    joint = by_class(fit, parameters_of(fit), new).T + np.log(fit.class_shares)
    expected = special.softmax(joint, axis=1)
    np.testing.assert_allclose(fit.predict_proba(store(new), **options), expected, atol=1e-6)
    again = wg.lca(store(every := np.vstack([counts, new])), 2, init=fit, **options)
    assert again.log_likelihood == pytest.approx(log_probs(again, every, every).sum())


@both
def test_every_library_gives_the_same_fit(family, xp):
    counts, fit = fitted(family, 0.15)
    dtype, tolerance = ("float64", 1e-3) if xp.has_float64 else ("float32", 0.05)
    found = wg.refine(xp.put(counts, dtype), fit, tol=1e-6)
    assert found.log_likelihood == pytest.approx(fit.log_likelihood, abs=tolerance)
    logs = to_host(fit.log_prob(xp.put(counts, dtype)))
    np.testing.assert_allclose(logs, fit.log_prob(counts), atol=tolerance / 10)


@both
def test_a_weight_counts_as_repeats_and_a_row_without_any_may_hold_anything(family):
    counts, weights = counts_of(), np.arange(240) % 3
    repeated = wg.lca(np.repeat(counts, weights, axis=0), 2, family=family, **QUICK)
    counts[0], counts[3], counts[6] = -5, 0.5, 1e30
    weighted = wg.lca(counts, 2, family=family, sample_weight=weights, **QUICK)
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-3)


@both
def test_one_gap_changes_little(family):
    counts, fit = fitted(family)
    gapped = counts.copy()
    gapped[5, 2] = np.nan
    found = wg.lca(gapped, 2, family=family, **QUICK)
    assert wg.metrics.hamming_error(fit.labels, found.labels) == 0
    assert abs(found.log_likelihood - fit.log_likelihood) < 10


@both
def test_an_item_of_zeros_changes_nothing(family):
    counts, fit = fitted(family)
    found = wg.lca(np.hstack([counts, np.zeros((240, 1))]), 2, family=family, **QUICK)
    assert found.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


@both
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_beside_items_of_another_family(family, gaps):
    counts, rng = fitted(family, gaps)[0].copy(), np.random.default_rng(0)
    counts[: 2 if gaps else 0] = np.nan
    heights = rng.normal(3 * (np.arange(240) % 2) - 10)
    responses = np.column_stack([heights, counts])
    with pytest.warns(wg.DataWarning, match="proportions among its items"):
        fit = wg.lca(responses, 2, family=["normal"] + [family] * 6, variances="shared", **QUICK)

    part, rows = fit.rule.family.parts[1].family, slice(2 if gaps else 0, None)
    own = type(fit)(**vars(fit) | {"rule": fit.rule.with_family(part, None)})
    parameters = [array[0, 0] for array in fit.rule.parameters.family[1]]
    logs = stats.norm.logpdf(heights, fit.theta[0, :, None], fit.variances[0, 0] ** 0.5)
    logs[:, rows] += by_class(own, parameters, counts[rows]) + of_totals(counts[rows], counts[rows])
    expected = special.logsumexp(logs, axis=0, b=fit.class_shares[:, None])
    np.testing.assert_allclose(fit.log_prob(responses), expected, atol=1e-7)
    assert fit.log_likelihood == pytest.approx(expected.sum())


@both
def test_sparse_counts_stay_sparse(family):
    rng, n, n_items = np.random.default_rng(0), 20_000, 4000
    rows = np.repeat(np.arange(n), 12)
    items = 2 * rng.integers(n_items // 20, size=len(rows)) * 10 + rows % 2
    counts = scipy.sparse.csr_array((rng.geometric(0.5, len(rows)), (rows, items)), (n, n_items))
    start = wg.lca(counts, 2, family="multinomial", random_state=0)
    tracemalloc.start()
    fit = wg.refine(counts, start, family)
    total = fit.log_prob(counts).sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n_items / 10
    assert total == pytest.approx(fit.log_likelihood)
    assert wg.metrics.hamming_error(np.arange(n) % 2, fit.labels) == 0


@both
def test_drawn_counts_have_the_models_means_and_variances(family):
    _, fit = fitted(family)
    counts, labels = fit.sample(60_000, random_state=0)
    counts, means = counts[labels == 0], fit.theta[:, 0]
    mean, variance = fit.rule.family.total_moments
    of_sizes = variance / mean**2
    if family == NB:
        within = means + (1 + of_sizes) * means**2 / parameters_of(fit)[1][0]
    else:
        a, p = parameters_of(fit)[0][0].sum(), means / mean
        within = p * (1 - p) * (a * mean + variance + mean**2) / (a + 1)
    np.testing.assert_allclose(counts.mean(axis=0), means, rtol=0.02)
    np.testing.assert_allclose(counts.var(axis=0), within + of_sizes * means**2, rtol=0.06)


@both
def test_a_saved_model_is_the_same(family, tmp_path):
    counts, fit = fitted(family, 0.15)
    fit.save(tmp_path / "model.npz")
    for loaded in (wg.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit))):
        assert loaded.rule.family == fit.rule.family
        np.testing.assert_array_equal(loaded.log_prob(counts), fit.log_prob(counts))


@both
def test_the_bootstrap_finds_the_spread_of_repeated_studies(family):
    counts, fit = fitted(family)
    fits = [wg.lca(counts_of(seed=seed), 2, init=fit) for seed in range(1, 31)]
    expected = np.std([one.theta for one in fits], axis=0)
    errors = wg.bootstrap(counts, fit, 40, random_state=0).theta_error
    assert np.median(errors / expected) == pytest.approx(1, abs=0.25)


@both
def test_the_statistics_of_a_fit_give_that_fit(family):
    running = Running.of(fitted(family, 0.15)[1])
    current = running.rule.parameters.family
    found = running.rule.family.m_step(running.statistics(), current, 0.0)
    for array, expected in zip(found, current, strict=True):
        np.testing.assert_allclose(array, expected, rtol=1e-7)


@both
def test_other_answers_are_refused(family):
    with pytest.raises(wg.InputError, match="whole numbers from 0"):
        wg.lca(counts_of() - 1, 2, family=family)


def test_a_fit_shows_its_dispersions_or_its_concentrations():
    rng, labels = np.random.default_rng(0), np.arange(1500) % 2
    shapes, is_high = np.tile([1, 1, 4, 4], 20), np.arange(80) % 2 == labels[:, None]
    counts = rng.poisson(rng.gamma(shapes, (4 + 12 * is_high) / shapes))
    fit = wg.lca(np.column_stack([labels, counts]), 2, family=["bernoulli"] + [NB] * 80, **QUICK)
    assert np.isnan(fit.dispersions[0])
    assert fit.concentrations is None
    np.testing.assert_allclose(fit.dispersions[1:], shapes, rtol=0.25)

    alphas = (0.2 + is_high) / 56 * np.array([20, 90])[labels, None]
    words = np.array([rng.multinomial(150, rng.dirichlet(row)) for row in alphas])
    fit = wg.lca(words, 2, **QUICK)
    assert fit.dispersions is None
    np.testing.assert_allclose(np.sort(fit.concentrations), [20, 90], rtol=0.05)


@pytest.mark.parametrize("family", [NB, DM])
def test_a_few_counts_beside_other_items_give_a_warning(family):
    responses = np.column_stack([counts_of(n_items=2), np.arange(240) % 2])
    with pytest.warns(wg.DataWarning, match="proportions among its items"):
        wg.lca(responses, 2, family=[family, family, "bernoulli"], **QUICK)


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_what_the_totals_are_paid_twice_is_their_probability_given_the_size(gaps):
    counts = counts_of(n=200, n_items=30)
    counts = with_gaps(counts, gaps) if gaps else counts
    fit = wg.lca(counts, 2, family=NB, **QUICK)
    with open_job(counts, {"nan_policy": "omit"}, lambda: None) as job:
        target = Target.of(fit.rule.family, Answers(job.rows))
        runs = Runs.of(target, fit.rule.parameters, ["fit"], Limits(1))
        found = runs.comparable.log_likelihood - runs.criteria.log_likelihood

    (means, shapes), exact = parameters_of(fit), 0
    for row, label in zip(counts, fit.labels, strict=True):
        items, total = np.flatnonzero(~np.isnan(row)), int(np.nansum(row))
        size = total / np.take(fit.rule.family.usual, items).sum()
        own = shapes[0, items, None]
        chances = own / (own + size * means[label, items, None])
        of_sums = functools.reduce(np.convolve, stats.nbinom.pmf(range(total + 1), own, chances))
        exact -= np.log(of_sums[total])
    assert found == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("family", [NB, DM, "multinomial"])
def test_gaps_in_the_fit_do_not_widen_the_drawn_totals(family):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(20, 45, (2, 20))[np.arange(3000) % 2])
    whole, gappy = (
        wg.lca(x, 2, family=family, **QUICK).sample(4000, random_state=0).responses.sum(axis=1)
        for x in (counts, with_gaps(counts, 0.2))
    )
    assert gappy.mean() == pytest.approx(whole.mean(), rel=0.01)
    assert gappy.std() == pytest.approx(whole.std(), rel=0.2)
