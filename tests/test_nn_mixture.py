"""The mixture as a Torch module."""

import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch

import wlcm_gpu as wg
from tests.model.families import FAMILIES, answers_of, drawn, fit_of, scipys_log_prob
from tests.support import on_two_ranks
from wlcm_gpu.nn import Mixture

pytestmark = pytest.mark.one_in(2)
every_family = pytest.mark.parametrize("name", FAMILIES)


def rows_of(name, gaps=0.15, dtype=torch.float64):
    return torch.tensor(answers_of(name, gaps), dtype=dtype)


def layer_of(name, gaps=0.15, **options):
    return Mixture.from_fit(fit_of(name, gaps), **options)


def unfitted(name, **options):
    return Mixture(12, 3, **FAMILIES[name], **options)


@every_family
@pytest.mark.parametrize("gaps_in_fit", [0, 0.15])
def test_it_is_the_fits_own_mixture(name, gaps_in_fit):
    x, fit, layer = rows_of(name), fit_of(name, gaps_in_fit), layer_of(name, gaps_in_fit)
    omit = {"nan_policy": "omit"}
    np.testing.assert_allclose(layer.log_prob(x), scipys_log_prob(name, fit, x.numpy()), atol=5e-3)
    np.testing.assert_allclose(layer(x).exp(), fit.predict_proba(x, **omit), atol=1e-6)
    np.testing.assert_allclose(layer.expected(x), fit.expected(x, **omit), atol=1e-5)
    np.testing.assert_array_equal(layer.predict(x), fit.predict(x, **omit))
    np.testing.assert_allclose(layer.theta, fit.theta, atol=1e-7)
    np.testing.assert_allclose(layer.class_shares, fit.class_shares)
    assert torch.equal(layer.impute(x), torch.where(x.isnan(), layer.expected(x), x))
    assert not list(layer.parameters())
    learning, own = layer_of(name, gaps_in_fit, trainable=True), rows_of(name, gaps_in_fit)
    assert abs(learning.log_prob(own).mean() - layer.log_prob(own).mean()) < 1e-4


@pytest.mark.one_in(6)
@every_family
def test_gradients_are_those_of_finite_differences(name):
    layer, x = layer_of(name, trainable=True), rows_of(name)[:4]
    gaps, parameters = x.isnan(), dict(layer.named_parameters())

    def outputs(answers, *values):
        given = answers.masked_fill(gaps, torch.nan)
        return torch.func.functional_call(Both(layer), _inside(parameters, values), given)

    assert torch.autograd.gradcheck(
        outputs, (x.nan_to_num().requires_grad_(), *parameters.values())
    )


class Both(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return self.layer.log_prob(x), self.layer(x), self.layer.expected(x)


def _inside(names, values):
    return {f"layer.{name}": value for name, value in zip(names, values, strict=True)}


@every_family
def test_any_leading_axes_and_finite_gradients_beside_gaps(name):
    layer, x = (
        layer_of(name, trainable=True, dtype=torch.float32),
        rows_of(name, dtype=torch.float32),
    )
    x[0] = torch.nan
    cube = x.reshape(5, 120, 12).requires_grad_()
    logs, posteriors, expected = Both(layer)(cube)
    assert (logs.shape, posteriors.shape, logs.dtype) == ((5, 120), (5, 120, 3), torch.float32)
    torch.testing.assert_close(layer.log_prob(x[7]), logs[0, 7])
    torch.testing.assert_close(posteriors[0, 0].exp(), layer.class_shares)
    assert (layer(x[:0]).shape, layer.predict(x[0]).item()) == ((0, 3), -1)
    assert abs(logs[0, 0]) < 1e-6
    (logs.sum() + posteriors.sum() + expected.sum()).backward()
    assert all(one.grad.isfinite().all() for one in (cube, *layer.parameters()))
    assert not cube.grad[cube.isnan()].any()


@every_family
def test_no_step_makes_the_parameters_invalid(name, tmp_path):
    torch.manual_seed(0)
    layer, x = layer_of(name, trainable=True, dtype=torch.float32), rows_of(name)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 1e3 * torch.randn_like(parameter)
    logs = layer.log_prob(x)
    logs.sum().backward()
    assert all(one.isfinite().all() for one in (logs, *(p.grad for p in layer.parameters())))
    layer.to_fit().save(tmp_path / "model.npz")
    loaded = wg.load(tmp_path / "model.npz")
    if name in ("categorical", "ordinal", "ordinal with a factor"):
        # The fit refuses rows if many of their levels are in no class.
        x = layer.sample(50).responses.double()
    with warnings.catch_warnings(action="ignore", category=wg.DataWarning):
        torch.testing.assert_close(loaded.log_prob(x), layer.log_prob(x), rtol=1e-5, atol=1e-6)


@pytest.mark.one_in(6)
@every_family
def test_adam_reaches_the_optimum_from_a_rough_start(name):
    torch.manual_seed(0)
    x, layer = rows_of(name, dtype=torch.float32), unfitted(name, trainable=True)
    optimiser = torch.optim.Adam(layer.parameters(), 0.05)  # before the tensors have their shapes
    layer.fit(x[:200], n_init=0, random_state=0)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(0.5 * torch.randn_like(parameter))
    best = fit_of(name, 0.15).log_likelihood / len(x)
    assert layer.log_prob(x).mean() < best - 0.3
    for _ in range(150):
        optimiser.zero_grad()
        (-layer.log_prob(x).mean()).backward()
        optimiser.step()
    assert layer.log_prob(x).mean() > best - 0.02


@every_family
def test_it_converts_back_to_a_fit_that_can_be_saved(name, tmp_path):
    fit, x = fit_of(name, 0.15), answers_of(name, 0.15)
    layer_of(name).to_fit(x).save(tmp_path / "model.npz")
    back = wg.load(tmp_path / "model.npz")
    assert (back.family, back.likelihood) == (fit.family, fit.likelihood)
    assert back.n_parameters == fit.n_parameters
    assert (back.log_likelihood, back.bic) == pytest.approx((fit.log_likelihood, fit.bic), abs=0.01)
    np.testing.assert_array_equal(back.labels, fit.labels)
    np.testing.assert_allclose(back.theta, fit.theta, atol=1e-7)
    assert "without labels or criteria" in layer_of(name).to_fit().summary()


@every_family
@pytest.mark.parametrize("trainable", [False, True])
def test_a_state_loads_into_an_unfitted_module(name, trainable):
    x, fitted = rows_of(name), torch.nn.Sequential(layer_of(name, dtype=torch.float32))
    torch.save(fitted.state_dict(), stored := io.BytesIO())
    state = torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    for fresh in (unfitted(name, trainable=trainable), Mixture(12, 3, "auto", trainable=trainable)):
        model = torch.nn.Sequential(fresh)
        with pytest.raises(wg.NotFittedError):
            model(x)
        model.load_state_dict(state)
        assert torch.equal(model[0].log_prob(x), fitted[0].log_prob(x))
        assert torch.equal(pickle.loads(pickle.dumps(model))(x), fitted(x))


def test_a_state_of_another_model_is_refused_and_changes_nothing():
    layer, x = layer_of("bernoulli"), rows_of("bernoulli")
    before = layer(x)
    with pytest.raises(wg.InputError, match="family 'poisson'"):
        layer.load_state_dict(layer_of("poisson").state_dict())
    with pytest.raises(wg.InputError, match="2 classes"):
        layer.load_state_dict(Mixture(12, 2, "bernoulli").state_dict())
    assert torch.equal(layer(x), before)
    with pytest.raises(wg.InputError, match="has the levels"):
        unfitted("categorical", levels=[0, 3]).load_state_dict(layer_of("categorical").state_dict())
    layer.load_state_dict(unfitted("bernoulli").state_dict())
    with pytest.raises(wg.NotFittedError):
        layer(x)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bernoulli", 2),
        ("binomial", 6),
        ("poisson", -1),
        ("exponential", -1e-9),
        ("signed", 3),
        ("categorical", 4),
        ("multinomial", -2),
        ("normal", torch.inf),
        ("mixed", 7),
    ],
)
def test_an_impossible_answer_spoils_its_own_row_alone(name, value):
    layer, x = layer_of(name, trainable=True), rows_of(name)[:5]
    before = layer.log_prob(x).detach()
    x[3, 0], before[3] = value, -torch.inf
    logs = layer.log_prob(x)
    assert torch.equal(logs, before)
    assert layer(x).isnan().any(dim=1).tolist() == [False, False, False, True, False]
    (logs[logs.isfinite()].sum() + layer.impute(x)[:3].sum()).backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    assert layer.predict(x, check=False)[3] == -1
    with pytest.raises(wg.InputError, match=r"impossible answer in row \[3\]"):
        layer.predict(x)


def trained(layer, batches):
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for x in batches:
        optimiser.zero_grad()
        (-layer.log_prob(x).mean()).backward()
        optimiser.step()
    return layer


@pytest.mark.one_in(4)
@pytest.mark.parametrize("whose", ["one class's", "all classes'"])
@pytest.mark.parametrize("name", ["bernoulli", "binomial", "poisson", "categorical", "multinomial"])
def test_a_probability_of_zero_can_still_learn(name, whose):
    x, fit = rows_of(name, 0), fit_of(name)
    zeros = x.clone()
    zeros[torch.tensor(fit.labels == 0) if whose == "one class's" else slice(None), 1] = 0
    layer = unfitted(name, trainable=True).fit(zeros, n_init=0, random_state=0)
    assert layer.theta[1].abs().min() < 1e-3
    trained(layer, [zeros] * 10 + [x] * 500)
    assert layer.log_prob(x).mean() > fit.log_likelihood / len(x) - 0.02


def test_a_search_does_not_undo_an_optimisers_steps():
    x = rows_of("normal")
    layer = trained(unfitted("normal", trainable=True).partial_fit(x[:300]), [x + 3] * 50)
    assert layer.partial_fit(x + 3).theta.mean() > x.nanmean() + 2.5


def test_a_reset_forgets_the_family_and_the_levels():
    for family, later in (("auto", "normal"), ("categorical", "binomial")):
        layer = Mixture(12, 3, family, trainable=True).fit(rows_of("categorical"), n_init=0)
        layer.reset_parameters()
        assert layer.fit(rows_of(later), n_init=0).log_prob(rows_of(later)).isfinite().all()


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_a_multinomials_mean_is_that_of_its_draws(gaps):
    x = rows_of("multinomial", gaps)
    louder = x * (1 + 2 * (layer_of("multinomial").predict(x) == 0))[:, None]
    distribution = unfitted("multinomial").fit(louder, n_init=0, random_state=0).distribution()
    torch.manual_seed(0)
    found = distribution.sample((50_000,)).mean(dim=0)
    torch.testing.assert_close(found, distribution.mean, rtol=0.02, atol=0)
    assert found.mean().item() == pytest.approx(louder.nanmean(dim=0).mean().item(), rel=0.01)


def test_answers_between_no_and_yes_have_the_cross_entropy():
    layer, soft = layer_of("bernoulli"), torch.rand(9, 12, dtype=torch.float64)
    pairs = torch.broadcast_tensors(layer.theta.T, soft[:, None])
    by_class = -torch.nn.functional.binary_cross_entropy(*pairs, reduction="none").sum(dim=2)
    expected = (by_class + layer.class_shares.log()).logsumexp(dim=1)
    torch.testing.assert_close(layer.log_prob(soft), expected)


@pytest.mark.parametrize(("scale", "offset"), [(1e20, 0), (1e-20, 0), (0.1, 1e4)])
@pytest.mark.parametrize("name", ["normal by class", "ratings"])
def test_measurements_in_any_units(name, scale, offset):
    x = (rows_of(name) * scale + offset).float()
    layer = unfitted(name).fit(x, n_init=0, random_state=0)
    fit = wg.lca(x, 3, **FAMILIES[name], nan_policy="omit", n_init=0, random_state=0)
    torch.testing.assert_close(layer.log_prob(x), fit.log_prob(x))
    torch.testing.assert_close(layer.to_fit().log_prob(x), fit.log_prob(x))


def test_units_beyond_float32_are_refused():
    with pytest.raises(wg.InputError, match="float64"):
        unfitted("normal").fit(rows_of("normal") * 1e-60, n_init=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_lose_no_digits(dtype):
    x = rows_of("mixed", dtype=dtype)
    layer = layer_of("mixed", trainable=True, dtype=torch.float32)
    logs, posteriors = layer.log_prob(x.float()), layer(x.float())
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer.log_prob(x), logs)
    model = torch.nn.Sequential(layer, torch.nn.Linear(3, 2)).to(dtype)
    assert model(x).dtype == dtype
    assert torch.equal(layer.log_prob(x), logs)
    assert torch.equal(layer(x), posteriors.to(dtype))


def test_the_distribution():
    layer = layer_of("poisson", trainable=True)
    distribution, x = layer.distribution(), rows_of("poisson")
    assert isinstance(distribution, torch.distributions.Distribution)
    assert (distribution.batch_shape, distribution.event_shape) == ((), (12,))
    assert torch.equal(distribution.log_prob(x), layer.log_prob(x))
    torch.manual_seed(0)
    drawn = distribution.sample((100, 200))
    torch.testing.assert_close(drawn.mean(dim=(0, 1)), distribution.mean, atol=0.08, rtol=0)
    torch.manual_seed(0)
    assert torch.equal(distribution.sample((100, 200)), drawn)
    assert not torch.equal(distribution.sample((100, 200)), drawn)
    assert distribution.sample().shape == (12,)
    several = torch.distributions.Independent(distribution.expand((4,)), 1)
    assert several.log_prob(several.sample((2,))).shape == (2,)
    peer = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(layer.class_shares),
        torch.distributions.Independent(torch.distributions.Poisson(layer.theta.T), 1),
    )
    torch.testing.assert_close(distribution.log_prob(drawn), peer.log_prob(drawn))


def test_a_refit_can_keep_the_numbers():
    x, layer = rows_of("poisson"), layer_of("poisson")
    before = layer.predict(x)
    more_of_the_last = torch.cat([x, *[x[before == 2]] * 3])
    assert (layer.fit(more_of_the_last, keep_order=True).predict(x) == before).float().mean() > 0.98
    assert (layer.fit(more_of_the_last).predict(x) == before).float().mean() < 0.5


def test_levels_that_a_fit_has_not_seen():
    x = rows_of("categorical", 0)
    without = x.masked_fill(x == 10, 3)
    told = unfitted("categorical", levels=[10, 3, 0, -2], trainable=True).fit(without, n_init=0)
    assert told.log_prob(x).isfinite().all()
    told.partial_fit(x)
    untold = unfitted("categorical", trainable=True).fit(without, n_init=0)
    before = untold(without)
    for fit in (untold.partial_fit, untold.fit):
        with pytest.raises(wg.InputError, match=r"levels 10\.0, but"):
            fit(x)
    assert torch.equal(untold(without), before)
    grown = unfitted("categorical").fit(without, n_init=0).partial_fit(x)
    assert grown.to_fit().categories == told.to_fit().categories == (-2, 0, 3, 10)


def test_an_item_that_nobody_answered_counts_as_a_gap():
    x = rows_of("normal")
    without = x.index_fill(1, torch.tensor(4), torch.nan)
    with pytest.warns(wg.DataWarning, match="no answers"):
        layer = unfitted("normal").fit(without, n_init=0)
    assert torch.equal(layer.log_prob(x), layer.log_prob(without))
    assert layer.theta.isnan().any(dim=1).nonzero().tolist() == [[4]]


def test_auto_settles_the_family_at_the_first_fit_of_a_trainable_module():
    layer = Mixture(12, 3, "auto", trainable=True).fit(rows_of("poisson"), n_init=0)
    assert (layer.to_fit().family, layer.dispersions) == ("poisson", None)
    with pytest.raises(wg.InputError, match="poisson family takes"):
        layer.fit(rows_of("normal"))
    frozen = (
        Mixture(12, 3, "auto").fit(rows_of("poisson"), n_init=0).fit(rows_of("normal"), n_init=0)
    )
    assert frozen.to_fit().family == "normal"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mixture(12, 3, "gaussian"), "family is 'gaussian'"),
        (lambda: Mixture(12, 3, ["normal"]), "1 names for 12"),
        (lambda: Mixture(12, 3, levels=[1, 2]), "categorical"),
        (lambda: Mixture(12, 3, "categorical", levels=5), "range"),
        (lambda: Mixture(11, 3).fit(rows_of("normal")), "11 items"),
        (lambda: layer_of("normal")(torch.zeros(3, 11)), "12 items"),
        (lambda: Mixture(12, 3).fit(rows_of("poisson"), family="poisson"), "constructor"),
        (lambda: layer_of("normal")(answers_of("normal")), "dense tensor"),
        (lambda: layer_of("normal").impute(torch.zeros(3, 12).to_sparse()), "dense tensor"),
        (lambda: Mixture.from_fit(wg.sck(answers_of("poisson"), 3)), "LatentClasses"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(wg.WlcmError, match=message):
        call()


def test_functional_calls_meta_tensors_and_an_averaged_model():
    x, empty = rows_of("normal", dtype=torch.float32), Mixture(12, 3, device="meta")
    layer = Mixture(12, 3, trainable=True)
    averaged = torch.optim.swa_utils.AveragedModel(layer, use_buffers=True)
    with torch.inference_mode():
        layer.fit(x, n_init=0)
    for _ in range(3):
        averaged.update_parameters(layer)
    torch.testing.assert_close(averaged(x), layer(x))
    assert empty(x.to("meta")).shape == (600, 3)
    assert torch.equal(torch.func.functional_call(empty, layer.state_dict(), x), layer(x))
    torch.testing.assert_close(torch.vmap(layer.log_prob)(x), layer.log_prob(x))
    with pytest.raises(wg.NotFittedError):
        empty.to_empty(device="cpu")(x)


@pytest.mark.full
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "correlated"])
def test_to_compile_and_export(name):
    """A shared covariance has the same graph as those by class, which is slow to trace."""
    torch.compiler.reset()
    x, layer = rows_of(name, dtype=torch.float32), layer_of(name, trainable=True).float()
    model, twin = Both(layer), Both(copy.deepcopy(layer))
    backend = "inductor" if name in ("mixed", "multinomial") else "aot_eager"
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for rows in (x, x[:7]):  # the second has a dynamic shape
        torch.testing.assert_close(found := compiled(rows), expected := twin(rows))
        (found[0].sum() + expected[0].sum()).backward()
    for own, other in zip(model.parameters(), twin.parameters(), strict=True):
        torch.testing.assert_close(own.grad, other.grad)

    layer.partial_fit(torch.tensor(drawn(name, 300, seed=1)))
    with torch.compiler.set_stance("fail_on_recompile"):
        torch.testing.assert_close(compiled(x[:9]), model(x[:9]))

    program = torch.export.export(model, (x,), dynamic_shapes=[{0: torch.export.Dim("n")}])
    torch.export.save(program, stored := io.BytesIO())
    torch.testing.assert_close(torch.export.load(stored).module()(x[:7]), model(x[:7]))


@pytest.mark.full
def test_two_ranks_train_it_and_share_their_batches(tmp_path):
    assert on_two_ranks("mixture_rank.py", tmp_path) == [0, 0]
