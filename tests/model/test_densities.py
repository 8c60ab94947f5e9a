"""Each family's density against SciPy's, in any array library; and the columns of its E-step."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy import special, stats

import wlcm_gpu as wg
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._core.place import Place, to_host
from wlcm_gpu._kernels import mixture
from wlcm_gpu._kernels.operand import Gapped
from wlcm_gpu._model.mixture.families.base import REGISTRY
from wlcm_gpu._model.mixture.families.linear import Means
from wlcm_gpu._model.mixture.families.mixed import Mixed, Part
from wlcm_gpu._model.mixture.families.normal import Gaussians
from wlcm_gpu._solvers.starts import arrays_of, each

RNG = np.random.default_rng(0)
P = RNG.uniform(0.1, 0.45, (2, 3))  # (K, J)
ONE = P[None, None, :, None]
COUNTS = with_gaps(RNG.integers(3, size=(9, 1, 3)), 0.2)  # (N, 1, J)


def multinomial(x):
    answered = ~np.isnan(x)
    shares = P * answered / np.maximum((P * answered).sum(axis=2, keepdims=True), 1e-300)
    counts = np.nan_to_num(x)
    ways = special.gammaln(counts.sum(axis=2) + 1) - special.gammaln(counts + 1).sum(axis=2)
    return (ways + special.xlogy(counts, shares).sum(axis=2))[..., None]


# The family's settings, its parameters, some answers, and SciPy's log-density of each of those.
CASES = {
    "bernoulli": ({}, Means(ONE), COUNTS % 2, lambda x: stats.bernoulli.logpmf(x, P)),
    "binomial": ({"trials": 4}, Means(4 * ONE), COUNTS, lambda x: stats.binom.logpmf(x, 4, P)),
    "poisson": ({}, Means(ONE), COUNTS, lambda x: stats.poisson.logpmf(x, P)),
    "exponential": ({}, Means(ONE), COUNTS, lambda x: stats.expon.logpdf(x, scale=P)),
    "signed": ({}, Means(ONE), COUNTS % 2 * 2 - 1, lambda x: np.log((1 + P * x) / 2)),
    "categorical": (
        {"levels": (0, 1, 2)},
        Means(np.concatenate([ONE, ONE / 2], axis=3)),
        COUNTS,
        lambda x: np.log(np.select([x == 0, x == 1, x == 2], [1 - 1.5 * P, P, P / 2], 1)),
    ),
    "multinomial": ({}, Means(ONE), COUNTS, multinomial),
    "normal": (
        {},
        Gaussians(ONE, P[None, None, :1]),
        COUNTS,
        lambda x: stats.norm.logpdf(x, P, P[0] ** 0.5),
    ),
    "normal by class": (
        {},
        Gaussians(np.concatenate([ONE, ONE**2 + ONE], axis=3), P[None, None]),
        COUNTS,
        lambda x: stats.norm.logpdf(x, P, P**0.5),
    ),
}


def case(name):
    """The family, its parameters, the answers (1, N, J) and their log-densities (K, N)."""
    if name == "mixed":
        families, parameters, answers, logs = zip(case("poisson"), case("normal"), strict=True)
        parts = Part(families[0], (0, 1, 2)), Part(families[1], (3, 4, 5))
        return Mixed(parts), parameters, np.concatenate(answers, axis=2), sum(logs)
    settings, parameters, x, logs = CASES[name]
    return REGISTRY[name](**settings), parameters, x.swapaxes(0, 1), np.nansum(logs(x), axis=2).T


@pytest.mark.parametrize("name", [*CASES, "mixed"])
def test_a_density_is_scipys_in_every_library(xp, name):
    family, parameters, answers, expected = case(name)
    dtype = "float64" if xp.has_float64 else "float32"
    sent = each(lambda array: xp.put(array, dtype), parameters)
    with xp.active():
        found = family.log_prob(sent, Gapped(xp.put(answers, dtype), xp))
    np.testing.assert_allclose(
        to_host(found)[0, 0], expected, atol=1e-9 if xp.has_float64 else 1e-4
    )


@pytest.mark.parametrize("name", [*CASES, "mixed"])
def test_torch_differentiates_a_density(name):
    family, parameters, answers, _ = case(name)
    cells = Gapped(values := torch.tensor(answers), Place.of(values))

    def log_prob(*arrays):
        given = iter(arrays)
        return family.log_prob(each(lambda _: next(given), parameters), cells)

    leaves = [torch.tensor(array, requires_grad=True) for array in arrays_of(parameters)]
    assert torch.autograd.gradcheck(log_prob, leaves)


def widths_of_the_e_step(monkeypatch):
    """The columns that the portable kernel's products take, as it is called."""
    widths, scores = [], mixture.class_scores

    def counted(x, planes, *args):
        widths.append(sum(plane.shape[2] for plane in planes))
        return scores(x, planes, *args)

    monkeypatch.setattr(mixture, "class_scores", counted)
    return widths


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("kernel", ["portable", "fused"])
def test_each_item_costs_only_its_own_levels(monkeypatch, gaps, kernel):
    levels = with_gaps(
        wg.simulate("binomial", 500, 30, 2, 2, trials=2, random_state=0).responses, gaps
    )
    options = {"family": "categorical", "nan_policy": "omit", "kernel": kernel, "random_state": 0}
    expected, codes = wg.lca(levels, 2, **options), 10 * np.arange(1, 31)
    widths = widths_of_the_e_step(monkeypatch)
    found = wg.lca(levels + codes, 2, **options)
    assert max(widths, default=0) <= 30 * 3
    assert found.info.kernel == kernel
    assert found.bic == pytest.approx(expected.bic)
    np.testing.assert_allclose(found.theta - codes[:, None], expected.theta, atol=1e-4)


def test_each_part_costs_only_its_own_columns(monkeypatch):
    data = wg.simulate("binomial", 400, 24, 2, 4, random_state=0)
    responses, names = data.responses, ["categorical"] * 4 + ["poisson"] * 10 + ["normal"] * 10
    options = {"family": names, "variances": "class", "n_init": 0, "random_state": 0}
    expected = wg.lca(responses, 2, kernel="fused", **options)
    widths = widths_of_the_e_step(monkeypatch)
    assert_same_fit(wg.lca(responses, 2, kernel="portable", **options), expected, atol=1e-9)
    assert set(widths) == {4 * 5 + 10 + 10 * 2}


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_a_level_that_only_another_item_had_is_not_taken_in_silence(store):
    levels = wg.simulate("binomial", 300, 6, 2, 2, trials=2, random_state=0).responses
    responses = levels + 10 * np.arange(6)
    fit = wg.lca(responses, 2, family="categorical", n_init=0, random_state=0)
    with pytest.raises(wg.InputError, match="never had in the fit"):
        fit.predict(store(np.roll(responses, 1, axis=1)))
    for stray in (0, 11):
        changed, gapped = responses.copy(), responses.copy()
        changed[7, 3], gapped[7, 3] = stray, np.nan
        with pytest.warns(wg.DataWarning, match=f"such as {stray} in column 3"):
            found = fit.predict_proba(store(changed))
        np.testing.assert_allclose(found, fit.predict_proba(gapped, nan_policy="omit"), atol=1e-9)
