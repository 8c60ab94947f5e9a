"""Standard errors against Torch's derivatives, against theory, and where there can be none."""

import dataclasses
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import wlcm_gpu as wg
from benchmarks import designs
from tests.model import by_autograd as auto
from tests.model.parts import Gamma, Geometric
from wlcm_gpu._core.rows import Rows
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._kernels import information

pytestmark = [
    pytest.mark.one_in(2),
    pytest.mark.filterwarnings("ignore:.*(have no answers|do not suit|fewer than ten)"),
]
N, J = 700, 5


def levels_of(rng, high, spread=0.0):
    odds = 2 * high - 1 + rng.normal(0, spread, (len(high), 1))
    return rng.binomial(2, 1 / (1 + np.exp(-odds)))


def genes(rng, high):
    return 1 + rng.poisson(rng.gamma(3, (2 + 6 * high) * rng.uniform(1, 2, (len(high), 1)) / 3))


def measures(rng, high):
    return 50 + 2.5 * high + rng.normal(0, 0.7, (len(high), 1)) + rng.laplace(0, 0.7, high.shape)


# Each has its model, its answers, and its arguments. Most answers are not quite of the family, so
# that the sandwich differs from the inverse information.
CASES = {
    "bernoulli": (auto.one_mean, lambda rng, high: rng.random(high.shape) < 0.2 + 0.6 * high, {}),
    "signed": (auto.one_mean, lambda rng, high: np.sign(rng.normal(2 * high - 1)), {}),
    "binomial": (auto.one_mean, lambda rng, high: levels_of(rng, high, 0.5), {}),
    "poisson": (auto.one_mean, genes, {}),
    "exponential": (auto.one_mean, lambda rng, high: rng.gamma(2, 1e-4 + 3e-4 * high), {}),
    "categorical": (auto.categorical, lambda rng, high: 3 * levels_of(rng, high) - 3, {}),
    "ordinal": (auto.ordinal, lambda rng, high: 2 * levels_of(rng, high) - 2, {}),
    "ordinal with a factor": (auto.ordinal, lambda r, h: levels_of(r, 1.5 * h, 1), {"factors": 1}),
    "normal": (auto.normal, measures, {"variances": "shared"}),
    "normal by class": (auto.normal, measures, {"variances": "class"}),
    "normal, correlated": (
        auto.correlated,
        measures,
        {"variances": "shared", "covariance": "full"},
    ),
    "normal, all own": (auto.correlated, measures, {"variances": "class", "covariance": "full"}),
    "ratings": (auto.ratings, measures, {}),
    "multinomial": (auto.multinomial, genes, {}),
    "negative_binomial": (auto.negative_binomial, genes, {}),
    "dirichlet_multinomial": (auto.dirichlet_multinomial, genes, {}),
}


def drawn(name, gaps=False, n=N, seed=0):
    rng = np.random.default_rng(seed)
    n_items = 12 if name == "negative_binomial" else J
    high = (np.arange(n_items) % 2 == (rng.random((n, 1)) < 0.4)).astype(int)
    responses = CASES[name][1](rng, high).astype(float)
    if gaps:
        responses[:, :2][rng.random((n, 2)) < 0.2] = np.nan
    return responses


def fitted(name, responses, k=2, **options):
    family = name.replace(",", "").split()[0]
    own = CASES[name][2] | {"nan_policy": "omit", "random_state": 0, "n_init": 0}
    return wg.lca(responses, k, family=family, **own, **options)


def assert_same_errors(found, expected, rtol=2e-4):
    for name, errors in expected.errors.items():
        np.testing.assert_allclose(getattr(found, name), errors, rtol=rtol, err_msg=name)


@pytest.mark.parametrize("is_plain", [True, False], ids=["complete", "gaps and weights"])
@pytest.mark.parametrize("name", CASES)
def test_every_family_has_the_errors_of_its_likelihood(name, is_plain):
    responses = drawn(name, gaps=not is_plain)
    weights = None if is_plain else np.random.default_rng(1).uniform(0.4, 1.6, N)
    with using(Tuning().replace({"ratings.pseudo_count": 1e-6})):
        fit = fitted(name, responses, sample_weight=weights)
    found = wg.standard_errors(responses, fit, sample_weight=weights)
    model = auto.with_shares(*CASES[name][0](auto.tensor(responses), fit), fit)
    expected = auto.Sandwich(*model, weights, sampling=True)
    assert_same_errors(found, expected)
    if expected.size == fit.n_parameters:
        assert found.scaling == pytest.approx(expected.trace / expected.size, rel=1e-4)
    assert found.identified
    assert not found.table["on_boundary"].any()
    inside = found.table["estimate"].between(found.table["low"], found.table["high"])
    assert inside.all()


def test_the_ratings_penalty_is_part_of_their_information():
    """One class and an offset of next to no variance make this a ridge regression."""
    rng = np.random.default_rng(0)
    responses = rng.normal(3, 1, (12, 4))
    responses -= responses.mean(axis=1, keepdims=True) - 3
    fit = wg.lca(responses, 1, family="ratings")
    found, c = wg.standard_errors(responses, fit), fit.rule.family.pseudo_count
    x, noise = auto.tensor(responses), float(fit.variances[0, 0])

    def penalty(means, log):
        return c / 4 * ((means - means.mean()) ** 2).sum() / log.exp()

    def logs(flat):
        return torch.distributions.Normal(flat[:4], (flat[4] / 2).exp()).log_prob(x).sum(1)

    at = auto.tensor([*fit.theta[:, 0], np.log(noise)])
    inverse = torch.func.hessian(lambda v: penalty(v[:4], v[4]) - logs(v).sum())(at).inverse()
    scores, prior = torch.func.jacfwd(logs)(at), torch.zeros(5, 5).double()
    prior[:4, :4] = c / 2 * (torch.eye(4) - 1 / 4) / noise
    expected = (inverse @ (scores.T @ scores + prior) @ inverse).diagonal()[:4].sqrt()
    np.testing.assert_allclose(found.theta[:, 0], expected, rtol=1e-3)
    assert found.on_boundary["offset_variance"]


def test_items_of_several_families_keep_their_places():
    names = ["normal", "categorical", "bernoulli", "categorical", "normal", "poisson"]
    responses = np.column_stack([drawn(name, gaps=True)[:, j % J] for j, name in enumerate(names)])
    fit = wg.lca(responses, 2, family=names, variances="class", nan_policy="omit", random_state=0)
    x, levels = auto.tensor(responses), auto.tensor([-3, 0, 3])
    at = np.searchsorted(fit.categories, levels)

    def model(means, logs, logits, odds, rates):
        codes = auto.with_zero(logits, 1).log_softmax(1)
        d = torch.distributions
        found = auto.independent(x[:, [0, 4]], d.Normal(means, (logs / 2).exp()))
        found = found + auto.independent(x[:, [2]], d.Bernoulli(logits=odds))
        found = found + auto.independent(x[:, [5]], d.Poisson(rates))
        found = found + auto._of_levels(x[:, [1, 3]], levels, codes)
        theta = torch.cat([means, levels @ codes.exp(), odds.sigmoid(), rates])[[0, 2, 4, 3, 1, 5]]
        return found, {"theta": theta, "variances": logs.exp(), "codes": codes.exp()}

    start = {"means": fit.theta[[0, 4]], "logs": np.log(fit.variances[[0, 4]])}
    start["logits"] = auto.log_ratios(fit.category_probabilities[[1, 3]][:, at], 1)
    start |= {"odds": torch.logit(auto.tensor(fit.theta[[2]])), "rates": fit.theta[[5]]}
    expected = auto.Sandwich(*auto.with_shares(model, start, fit)).errors
    found = wg.standard_errors(responses, fit)
    np.testing.assert_allclose(found.theta, expected["theta"], rtol=2e-4)
    np.testing.assert_allclose(found.variances[[0, 4]], expected["variances"], rtol=2e-4)
    own = found.category_probabilities
    np.testing.assert_allclose(own[[1, 3]][:, at], expected["codes"], rtol=2e-4)
    assert np.isnan(found.variances[[1, 2, 3, 5]]).all()
    assert np.isnan(own[[0, 4, 5]]).all()


def test_leaving_out_negligible_posteriors_changes_no_error():
    responses = wg.simulate("binomial", 9000, 30, 5, rho=3, random_state=0).responses
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 9000)
    fit = wg.lca(responses, 5, family="binomial", sample_weight=weights, random_state=0)
    with mock.patch.object(information, "_gram", wraps=information._gram) as gram:
        quick, plain = (
            wg.standard_errors(responses, fit, sample_weight=weights, shortcuts=allowed)
            for allowed in (True, False)
        )
    assert {call.args[2] is None for call in gram.call_args_list} == {True, False}
    np.testing.assert_allclose(quick.table["se"], plain.table["se"], rtol=1e-4)


def test_whole_weights_are_repeats_unless_they_are_called_sampling_weights():
    responses, weights = drawn("bernoulli"), np.random.default_rng(0).integers(4, size=N)
    fit = fitted("bernoulli", responses, sample_weight=weights)
    repeated = np.repeat(responses, weights, axis=0)
    expected = wg.standard_errors(repeated, fitted("bernoulli", repeated))
    found = wg.standard_errors(responses, fit, sample_weight=weights)
    np.testing.assert_allclose(found.theta, expected.theta, rtol=1e-5)

    options = {"sample_weight": 1000 * weights, "sampling_weights": True}
    fit = fitted("bernoulli", responses, **options)
    model = auto.with_shares(*auto.one_mean(auto.tensor(responses), fit), fit)
    assert_same_errors(
        wg.standard_errors(responses, fit, **options), auto.Sandwich(*model, weights, True)
    )
    with pytest.raises(wg.InputError, match="same weights"):
        wg.standard_errors(responses, fit)


@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_the_errors_follow_the_units(factor):
    responses = drawn("normal")
    usual, scaled = (
        wg.standard_errors(values, fitted("normal", values))
        for values in (responses, factor * (responses + 1e6))
    )
    np.testing.assert_allclose(scaled.theta / factor, usual.theta, rtol=1e-5)
    np.testing.assert_allclose(scaled.variances / factor**2, usual.variances, rtol=1e-5)


@pytest.mark.parametrize("family", ["bernoulli", "categorical", "ordinal", "poisson", "binomial"])
def test_an_estimate_on_the_boundary_is_marked_and_held(family):
    """With classes that are certain, the other errors are those of plain means."""
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [300, 200])
    telling = np.tile(np.eye(2)[labels], 30)
    responses = np.column_stack([rng.random((500, 2)) < 0.4, np.zeros(500), telling])
    responses[300:, 1] = 0
    fit = wg.lca(responses, 2, family=family, random_state=0)
    found = wg.standard_errors(responses, fit)
    marks = found.on_boundary["theta"]
    assert marks[:3].tolist() == [[False, False], [False, True], [True, True]]
    assert marks[fit.theta < 1e-6].all()
    assert np.isnan(found.theta[marks]).all()
    plain = [responses[labels == c, 0].std() / np.sqrt((labels == c).sum()) for c in (0, 1)]
    np.testing.assert_allclose(found.theta[0], plain, rtol=1e-4)
    np.testing.assert_allclose(found.class_shares, np.sqrt(0.6 * 0.4 / 500), rtol=1e-4)
    assert "on the boundary" in found.summary()


@pytest.mark.filterwarnings("ignore:.*(no answers|free frequencies)")
@pytest.mark.parametrize(("n_items", "k"), [(2, 2), (4, 3)], ids=["too few cells", "Goodman's"])
@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_is_not_identified_says_so(n_items, k, seed):
    """Three classes on four yes/no items have 14 parameters for 15 frequencies, and yet a ridge."""
    rng = np.random.default_rng(seed)
    theta = np.array([[0.8] * 4, [0.8, 0.8, 0.2, 0.2], [0.2] * 4])[:, :n_items]
    responses = rng.random((20_000, n_items)) < theta[rng.integers(3, size=20_000)]
    fit = wg.lca(responses, k, random_state=0)
    with pytest.warns(wg.DataWarning, match="not identified"):
        found = wg.standard_errors(responses, fit)
    assert not found.identified
    assert np.isnan(found.table["se"]).all()
    assert "not identified" in found.summary()


def test_other_responses_and_an_unfinished_fit_give_no_errors():
    responses = drawn("bernoulli")
    fit = fitted("bernoulli", responses)
    with pytest.warns(wg.DataWarning) as caught:
        found = wg.standard_errors(responses[:, [1, 0, 2, 3, 4]], fit)
    assert any("Pass its own responses" in str(one.message) for one in caught)
    assert np.isnan(found.class_shares).all()
    with pytest.raises(wg.InputError, match="700 subjects, not 600"):
        wg.standard_errors(responses[:600], fit)

    with pytest.warns(wg.ConvergenceWarning):
        early = wg.refine(
            responses, wg.rmk(responses[:9], 2, random_state=0), "bernoulli", max_iter=1
        )
    with pytest.warns(wg.DataWarning, match="not at a maximum"):
        assert np.isnan(wg.standard_errors(responses, early).theta).all()


def test_too_many_parameters_are_refused_before_any_pass():
    responses = wg.simulate("poisson", 60, 2001, 2, rho=3, random_state=0).responses
    fit = wg.lca(responses, 2, family="poisson", random_state=0)
    with (
        mock.patch.object(Rows, "scan", side_effect=AssertionError),
        pytest.raises(wg.InputError, match=r"4,002 parameters.*4,000.*bootstrap"),
    ):
        wg.standard_errors(responses, fit)


def test_what_has_no_information_is_refused():
    responses = drawn("poisson")
    with pytest.raises(wg.InputError, match=r"wg\.lca"):
        wg.standard_errors(responses, wg.sck(responses, 2))
    with pytest.raises(wg.InputError, match="bootstrap"):
        wg.standard_errors(responses, wg.lca(responses, 2, family=Gamma.name, random_state=0))


def test_a_new_linear_family_has_errors_without_more_code():
    responses = drawn("poisson")
    found = wg.standard_errors(responses, wg.lca(responses, 1, family=Geometric.name))
    np.testing.assert_allclose(found.theta[:, 0], responses.std(axis=0) / np.sqrt(N), rtol=1e-6)


def test_the_errors_are_saved_and_plotted_under_the_classes_names(tmp_path):
    responses = drawn("categorical", gaps=True)
    fit = dataclasses.replace(fitted("categorical", responses), items=tuple("abcde"))
    found = wg.standard_errors(responses, fit.relabel([1, 0], ["few", "most"]))
    np.testing.assert_allclose(found.theta[:, ::-1], wg.standard_errors(responses, fit).theta, 1e-6)
    found.save(tmp_path / "errors.npz")
    for again in (wg.load(tmp_path / "errors.npz"), pickle.loads(pickle.dumps(found))):
        assert again.summary() == found.summary()
        assert again.table.equals(found.table)
        assert again.on_boundary.keys() == found.on_boundary.keys()
    assert found.table.query("parameter == 'share'")["class_name"].tolist() == ["few", "most"]
    assert "95% interval" in wg.plot.profiles(fit.relabel([1, 0]), found).get_xlabel()


@pytest.mark.parametrize("family", ["normal", "poisson", "categorical"])
def test_an_estimate_that_rests_on_one_subject_has_no_error(family):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [300, 200])
    responses = rng.binomial(4, 0.05 + 0.9 * labels[:, None], (500, 12)).astype(float)
    responses[300:, 0] = [2, *[np.nan] * 199]
    fit = wg.lca(responses, 2, family=family, variances="shared", nan_policy="omit", random_state=0)
    with pytest.warns(wg.DataWarning, match="one subject.*item 0 in class 1"):
        found = wg.standard_errors(responses, fit)
    assert np.isnan(found.theta[0]).tolist() == [False, True]
    assert not found.on_boundary["theta"][0, 1]


def test_errors_from_before_a_relabelling_are_not_plotted_in_silence():
    responses = drawn("bernoulli")
    fit = fitted("bernoulli", responses)
    with pytest.warns(wg.DataWarning, match="another order"):
        wg.plot.profiles(fit.relabel([1, 0]), wg.standard_errors(responses, fit))


def test_the_scale_of_sampling_weights_changes_no_error():
    responses, weights = (
        designs.survey(1500, 0).responses,
        np.random.default_rng(0).uniform(1, 2, 1500),
    )
    found = []
    for scaled in (weights, 1e6 * weights):
        with warnings.catch_warnings(action="ignore"):  # of weights that add up to a population
            fit = wg.lca(responses, 3, sample_weight=scaled, random_state=0)
        found.append(wg.standard_errors(responses, fit, sample_weight=scaled).theta)
    np.testing.assert_allclose(*found, rtol=1e-4, equal_nan=False)
