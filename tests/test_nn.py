import pickle

import numpy as np
import pytest
import torch

import wlcm_gpu as wg
from tests.support import on_two_ranks, with_gaps
from wlcm_gpu.nn import LatentClasses


@pytest.fixture
def x(clear):
    return torch.tensor(clear.responses)


@pytest.fixture(params=["sck", "rmk"])
def method(request):
    return request.param


def rmk_scores(x, labels, weights=None):
    """From the differences themselves, in float64."""
    x, labels = np.asarray(x, float), np.asarray(labels)
    weights = np.ones(len(x)) if weights is None else weights
    answers = np.ma.masked_invalid(x)
    classes = [labels == k for k in range(labels.max() + 1)]
    means = np.ma.stack([np.ma.average(answers[c], 0, weights[c]) for c in classes]).filled(np.nan)
    squares = np.nansum((x[:, None] - means) ** 2, axis=-1)
    variance = weights @ squares[np.arange(len(x)), labels] / (weights @ answers.count(axis=1))
    return -0.5 * squares / variance


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e20, 0), (0.1, 1e4)])
def test_it_holds_the_sck_fit(scale, offset):
    x = wg.simulate("poisson", 600, 60, 3, 1, dtype="float32", library="torch", random_state=0)
    x = x.responses * scale + offset
    fit, module = wg.sck(x, 3, random_state=0), LatentClasses(60, 3).fit(x, random_state=0)
    assert module(x.reshape(20, 30, 60)).shape == (20, 30, 3)
    assert torch.equal(module(x).argmax(dim=-1), fit.labels)
    torch.testing.assert_close(module.theta, fit.theta)
    torch.testing.assert_close(module.embed(x), fit.embed(x), atol=1e-5, rtol=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(module.predict(x), fit.labels)
    assert not list(module.parameters())


@pytest.mark.parametrize("gaps", [0, 0.25])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e20, 0), (1e-20, 0), (0.1, 1e4)])
def test_it_holds_the_rmk_fit(scale, offset, gaps):
    x = wg.simulate("poisson", 600, 60, 3, 1, random_state=0).responses * scale + offset
    x = torch.tensor(with_gaps(x, gaps), dtype=torch.float32)
    options = {"nan_policy": "omit" if gaps else "raise", "random_state": 0, "tol": 0}
    fit, module = wg.rmk(x, 3, **options), LatentClasses(60, 3, method="rmk").fit(x, **options)
    np.testing.assert_allclose(module(x), rmk_scores(x, fit.labels), rtol=1e-5)
    assert torch.equal(LatentClasses.from_fit(fit)(x), module(x))
    assert torch.equal(module.predict(x.reshape(20, 30, 60)).flatten(), fit.predict(x))
    assert torch.equal(module.theta, fit.theta)
    assert max(tensor.numel() for tensor in module.state_dict().values()) == 60 * 3
    expected = module(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(module(x), expected)
    assert expected.dtype == torch.float32


def test_the_spread_of_rmk_is_weighted(x):
    weights = np.random.default_rng(0).exponential(5, 600)
    x = torch.tensor(with_gaps(x.numpy(), 0.2))
    fit = wg.rmk(x, 3, sample_weight=weights, nan_policy="omit", random_state=0)
    expected = rmk_scores(x, fit.labels, weights)
    np.testing.assert_allclose(LatentClasses.from_fit(fit)(x), expected, rtol=1e-5)


def test_a_far_class_leaves_rmk_the_digits_of_the_near_ones():
    labels = np.repeat([0, 1, 2, 3], [130, 120, 110, 100])
    noise = np.random.default_rng(0).normal(size=(460, 8))
    x = torch.tensor(np.array([0, 6, 1e4, 1e4 + 6])[labels, None] + noise, dtype=torch.float32)
    module = LatentClasses(8, 4, method="rmk").fit(x.double(), random_state=0)
    np.testing.assert_array_equal(module.predict(x), labels)
    np.testing.assert_allclose(module(x), rmk_scores(x, labels), rtol=2e-3)


def test_rmk_with_gaps_that_fill_a_row_or_an_item_of_a_class(x, clear):
    x = torch.tensor(with_gaps(x.double().numpy(), 0.2))
    x[clear.labels == 0, 5] = torch.nan
    with pytest.warns(wg.DataWarning, match="no member"):
        fit = wg.rmk(x, 3, nan_policy="omit", random_state=0)
    module = LatentClasses.from_fit(fit, trainable=True, dtype=torch.float64)
    assert module.theta.isnan().any()
    assert torch.equal(module.predict(x.nan_to_num(2)), fit.predict(x.nan_to_num(2)))
    assert module.predict(x[:1] * torch.nan).tolist() == [-1]

    def scores(rows, means):
        gapped = rows.masked_fill(x[:2].isnan(), torch.nan)
        return torch.func.functional_call(module, {"means": means}, gapped)

    inputs = x[:2].nan_to_num().requires_grad_(), module.means.detach().requires_grad_()
    assert torch.autograd.gradcheck(scores, inputs)


@pytest.mark.parametrize("rows", [[1.0, 1, 1, 5, 5, 9], [7.0, 7]])
def test_rmk_without_noise(rows):
    x, (_, labels) = torch.tensor(rows)[:, None], np.unique(rows, return_inverse=True)
    module = LatentClasses(1, labels.max() + 1, method="rmk").fit(x)
    np.testing.assert_array_equal(module.predict(x), labels)
    assert module(x).isfinite().all()


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_rmk_beyond_float32(x, scale):
    fit = wg.rmk(x.double() * scale, 3, random_state=0)
    with pytest.raises(wg.InputError, match=r"dtype=torch\.float64"):
        LatentClasses.from_fit(fit)
    module = LatentClasses.from_fit(fit, dtype=torch.float64)
    np.testing.assert_allclose(module(x.double() * scale), rmk_scores(x, fit.labels))


def test_mistakes_about_the_method_are_named(x):
    with pytest.raises(wg.InputError, match="'sck', 'rmk'"):
        LatentClasses(60, 3, method="lca")
    with pytest.raises(wg.InputError, match="to the constructor"):
        LatentClasses(60, 3).fit(x, method="rmk")
    with pytest.raises(wg.InputError, match="rmk has no embedding"):
        LatentClasses(60, 3, method="rmk").fit(x).embed(x)


@pytest.mark.parametrize("n_items", [3, 60])
def test_a_state_of_the_other_method(method, x, n_items):
    x, other = x[:, :n_items], "rmk" if method == "sck" else "sck"
    fitted = LatentClasses(n_items, 3, method=method).fit(x, random_state=0)
    fresh = torch.nn.Sequential(LatentClasses(n_items, 3, method=other))
    with pytest.raises(wg.InputError, match=f"method='{method}'"):
        torch.func.functional_call(fresh[0], fitted.state_dict(), x)
    with torch.inference_mode():
        fresh.load_state_dict(torch.nn.Sequential(fitted).state_dict())
    assert torch.equal(fresh(x), fitted(x))
    assert list(fresh[0].state_dict()) == list(fitted.state_dict())
    assert torch.equal(fresh[0].fit(x, random_state=0)(x), fitted(x))

    trainable = LatentClasses(n_items, 3, method=other, trainable=True).fit(x)
    before = trainable(x)
    with pytest.raises(wg.InputError, match=f"method='{method}'"):
        trainable.load_state_dict(fitted.state_dict())
    assert torch.equal(trainable(x), before)


def test_a_pickle(method, x):
    module = LatentClasses(60, 3, method=method).fit(x)
    loaded = pickle.loads(pickle.dumps(module))
    assert torch.equal(loaded(x), module(x))
    assert list(loaded.state_dict()) == list(module.state_dict())


@pytest.mark.full
def test_to_compile_and_export_with_gaps(method, x):
    torch.compiler.reset()
    x = torch.tensor(with_gaps(x.numpy(), 0.2), requires_grad=True)
    module = LatentClasses(60, 3, method=method, trainable=True).fit(x, nan_policy="omit")
    expected, found = module(x), torch.compile(module, fullgraph=True, backend="aot_eager")(x)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(one.sum(), x) for one in (found, expected)))
    torch.testing.assert_close(torch.export.export(module, (x,)).module()(x), expected)


def test_fewer_items_than_classes_and_no_noise():
    x = torch.tensor([[1.0], [1], [1], [5], [5], [9]])
    module = LatentClasses(1, 3).fit(x)
    assert module.predict(x).tolist() == [0, 0, 0, 1, 1, 2]
    assert module.embed(x).shape == (6, 3)


def test_gradients_are_those_of_finite_differences(method, x):
    module = LatentClasses(60, 3, method=method).fit(x).double()
    assert torch.autograd.gradcheck(module, x[:2].double().requires_grad_())


def test_trainable_values_learn_and_survive_a_new_fit(method, x):
    module = LatentClasses(60, 3, method=method, trainable=True)
    optimiser = torch.optim.Adam(module.parameters(), 0.1)
    with torch.inference_mode():
        module.fit(x, random_state=0)
    wanted = (module.predict(x) + 1) % 3
    for _ in range(100):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(module(x), wanted).backward()
        optimiser.step()
    assert (module.predict(x) == wanted).float().mean() > 0.95


@pytest.mark.parametrize("trainable", [False, True])
def test_a_state_dict_loads_into_an_unfitted_module(method, x, trainable):
    fitted = torch.nn.Sequential(LatentClasses(60, 3, method=method).fit(x))
    fresh = torch.nn.Sequential(LatentClasses(60, 3, method=method, trainable=trainable))
    with pytest.raises(RuntimeError, match="not fitted"):
        fresh(x)
    fresh.load_state_dict(fitted.state_dict())
    assert torch.equal(fresh(x), fitted(x))
    fresh.load_state_dict(torch.nn.Sequential(LatentClasses(60, 3, method=method)).state_dict())
    with pytest.raises(RuntimeError, match="not fitted"):
        fresh(x)


@pytest.mark.full
def test_to_compile_and_export(method, x):
    torch.compiler.reset()
    module = LatentClasses(60, 3, method=method).fit(x)
    expected = module(x)
    torch.testing.assert_close(
        torch.compile(module, fullgraph=True)(x), expected, atol=1e-3, rtol=1e-4
    )
    program = torch.export.export(module, (x,), dynamic_shapes=[{0: torch.export.Dim("n")}])
    torch.testing.assert_close(program.module()(x[:7]), expected[:7])
    assert module.to(torch.float64)(x).dtype == torch.float64
    np.testing.assert_array_equal(
        module.to(torch.bfloat16).predict(x.bfloat16()), expected.argmax(1)
    )


def test_a_wrong_width_is_named(x):
    with pytest.raises(ValueError, match="59 items"):
        LatentClasses(59, 3).fit(x)


@pytest.mark.parametrize("offset", [0, 1e3])
def test_gaps_are_treated_as_the_fit_treats_them(offset):
    data = wg.simulate("poisson", 800, 40, 4, 1, random_state=0)
    x, options = torch.tensor(with_gaps(data.responses + offset, 0.25)), {"random_state": 0}
    fit = wg.sck(x, 4, nan_policy="omit", **options)
    module = LatentClasses(40, 4, dtype=torch.float64)
    module.load_state_dict(
        LatentClasses(40, 4, dtype=torch.float64).fit(x, nan_policy="omit", **options).state_dict()
    )
    assert torch.equal(module.predict(x), fit.predict(x))
    torch.testing.assert_close(module.embed(x), fit.embed(x))
    torch.testing.assert_close((-2 * module(x)).sqrt() * module.spread, fit.distances(x))
    assert module.predict(x[:1] * torch.nan).tolist() == [-1]
    (gradient,) = torch.autograd.grad(module(x.requires_grad_()).sum(), x)
    assert torch.equal(gradient == 0, x.isnan())


def test_a_gap_that_the_fit_did_not_allow_is_named(method, x):
    module = LatentClasses(60, 3, method=method).fit(x)
    x[7, 3] = torch.nan
    with pytest.raises(wg.InputError, match=r"row \[7\]"):
        module.predict(x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("trainable", [False, True])
def test_half_precision_keeps_the_labels_of_large_values(method, x, dtype, trainable):
    x = x * 50 + 2e5
    expected = getattr(wg, method)(x, 3, random_state=0).labels
    cast = torch.nn.Sequential(LatentClasses(60, 3, method=method, trainable=trainable).fit(x)).to(
        dtype
    )[0]
    made = LatentClasses(60, 3, method=method, trainable=trainable, dtype=dtype).fit(x)
    assert torch.equal(cast.predict(x), expected)
    assert torch.equal(made.predict(x), expected)


def test_from_a_loaded_fit(method, x, tmp_path):
    getattr(wg, method)(x, 3, random_state=0).save(tmp_path / "fit.npz")
    module = LatentClasses.from_fit(wg.load(tmp_path / "fit.npz"), trainable=True)
    torch.testing.assert_close(
        module(x), LatentClasses(60, 3, method=method).fit(x, random_state=0)(x)
    )
    with pytest.raises(wg.InputError, match="one by lca"):
        LatentClasses.from_fit(wg.lca(x, 3, n_init=0))
    with pytest.raises(wg.InputError, match="but the fit is by rmk"):
        LatentClasses.from_fit(wg.rmk(x, 3), method="sck")


def test_a_refit_can_keep_the_numbers(method, x):
    module = LatentClasses(60, 3, method=method).fit(x, random_state=0)
    before = module.predict(x)
    more_of_the_last = torch.cat([x, x[before == 2]])
    assert torch.equal(module.fit(more_of_the_last, keep_order=True).predict(x), before)
    assert not torch.equal(module.fit(more_of_the_last).predict(x), before)


def test_functional_calls_and_meta_tensors(method, x):
    fitted, empty = (
        LatentClasses(60, 3, method=method).fit(x),
        LatentClasses(60, 3, method=method, device="meta"),
    )
    assert empty(x.to("meta")).shape == (600, 3)
    assert torch.equal(torch.func.functional_call(empty, fitted.state_dict(), x), fitted(x))
    with pytest.raises(wg.NotFittedError):
        empty.to_empty(device="cpu")(x)


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_model(method, x, use_buffers):
    module = LatentClasses(60, 3, method=method, trainable=True)
    averaged = torch.optim.swa_utils.AveragedModel(module, use_buffers=use_buffers)
    module.fit(x)
    for _ in range(3):
        averaged.update_parameters(module)
    torch.testing.assert_close(averaged(x), module(x))


def test_inside_a_bfloat16_sequential(method, x):
    model = torch.nn.Sequential(LatentClasses(60, 3, method=method).fit(x), torch.nn.Linear(3, 2))
    labels = model[0].predict(x)
    assert model.bfloat16()(x.bfloat16()).dtype == torch.bfloat16
    assert torch.equal(model[0](x.bfloat16()).argmax(dim=-1), labels)
    assert model.float()(x).dtype == torch.float32


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_the_backward_pass_keeps_no_square_of_the_classes(method, x, nan_policy):
    module, sizes = (
        LatentClasses(60, 20, method=method, trainable=True).fit(x, nan_policy=nan_policy),
        [],
    )
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        module(x).sum().backward()
    assert max(sizes) <= x.numel()
    assert (module.centers if method == "sck" else module.means).grad.abs().sum() > 0


@pytest.mark.full
def test_two_ranks_train_through_it_after_a_fit_on_one(tmp_path):
    assert on_two_ranks("ddp_rank.py", tmp_path) == [0, 0]
