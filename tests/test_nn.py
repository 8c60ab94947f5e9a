from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import wlcm_gpu as wg
from tests.support import ROOT, python, with_gaps
from wlcm_gpu.nn import LatentClasses


@pytest.fixture
def x(clear):
    return torch.tensor(clear.responses)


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


def test_fewer_items_than_classes_and_no_noise():
    x = torch.tensor([[1.0], [1], [1], [5], [5], [9]])
    module = LatentClasses(1, 3).fit(x)
    assert module.predict(x).tolist() == [0, 0, 0, 1, 1, 2]
    assert module.embed(x).shape == (6, 3)


def test_gradients_are_those_of_finite_differences(x):
    module = LatentClasses(60, 3).fit(x).double()
    assert torch.autograd.gradcheck(module, x[:2].double().requires_grad_())


def test_trainable_values_learn_and_survive_a_new_fit(x):
    module = LatentClasses(60, 3, trainable=True)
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
def test_a_state_dict_loads_into_an_unfitted_module(x, trainable):
    fitted = torch.nn.Sequential(LatentClasses(60, 3).fit(x))
    fresh = torch.nn.Sequential(LatentClasses(60, 3, trainable=trainable))
    with pytest.raises(RuntimeError, match="not fitted"):
        fresh(x)
    fresh.load_state_dict(fitted.state_dict())
    assert torch.equal(fresh(x), fitted(x))
    fresh.load_state_dict(torch.nn.Sequential(LatentClasses(60, 3)).state_dict())
    with pytest.raises(RuntimeError, match="not fitted"):
        fresh(x)


@pytest.mark.full
def test_to_compile_and_export(x):
    module = LatentClasses(60, 3).fit(x)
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


def test_a_gap_that_the_fit_did_not_allow_is_named(x):
    module = LatentClasses(60, 3).fit(x)
    x[7, 3] = torch.nan
    with pytest.raises(wg.InputError, match=r"row \[7\]"):
        module.predict(x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("trainable", [False, True])
def test_half_precision_keeps_the_labels_of_large_values(x, dtype, trainable):
    x = x * 50 + 2e5
    expected = wg.sck(x, 3, random_state=0).labels
    cast = torch.nn.Sequential(LatentClasses(60, 3, trainable=trainable).fit(x)).to(dtype)[0]
    made = LatentClasses(60, 3, trainable=trainable, dtype=dtype).fit(x)
    assert torch.equal(cast.predict(x), expected)
    assert torch.equal(made.predict(x), expected)


def test_from_a_loaded_fit(x, tmp_path):
    wg.sck(x, 3, random_state=0).save(tmp_path / "fit.npz")
    module = LatentClasses.from_fit(wg.load(tmp_path / "fit.npz"), trainable=True)
    torch.testing.assert_close(module(x), LatentClasses(60, 3).fit(x, random_state=0)(x))
    with pytest.raises(wg.InputError, match="by rmk"):
        LatentClasses.from_fit(wg.rmk(x, 3))


def test_a_refit_can_keep_the_numbers(x):
    module = LatentClasses(60, 3).fit(x, random_state=0)
    before = module.predict(x)
    more_of_the_last = torch.cat([x, x[before == 2]])
    assert torch.equal(module.fit(more_of_the_last, keep_order=True).predict(x), before)
    assert not torch.equal(module.fit(more_of_the_last).predict(x), before)


def test_functional_calls_and_meta_tensors(x):
    fitted, empty = LatentClasses(60, 3).fit(x), LatentClasses(60, 3, device="meta")
    assert empty(x.to("meta")).shape == (600, 3)
    assert torch.equal(torch.func.functional_call(empty, fitted.state_dict(), x), fitted(x))
    with pytest.raises(wg.NotFittedError):
        empty.to_empty(device="cpu")(x)


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_model(x, use_buffers):
    module = LatentClasses(60, 3, trainable=True)
    averaged = torch.optim.swa_utils.AveragedModel(module, use_buffers=use_buffers)
    module.fit(x)
    for _ in range(3):
        averaged.update_parameters(module)
    torch.testing.assert_close(averaged(x), module(x))


def test_inside_a_bfloat16_sequential(x):
    model = torch.nn.Sequential(LatentClasses(60, 3).fit(x), torch.nn.Linear(3, 2))
    labels = model[0].predict(x)
    assert model.bfloat16()(x.bfloat16()).dtype == torch.bfloat16
    assert torch.equal(model[0](x.bfloat16()).argmax(dim=-1), labels)
    assert model.float()(x).dtype == torch.float32


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_the_backward_pass_keeps_no_square_of_the_classes(x, nan_policy):
    module, sizes = LatentClasses(60, 20, trainable=True).fit(x, nan_policy=nan_policy), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        module(x).sum().backward()
    assert max(sizes) <= x.numel()
    assert module.centers.grad.abs().sum() > 0


@pytest.mark.full
def test_two_ranks_train_through_it_after_a_fit_on_one(tmp_path):
    def rank(number):
        script = ROOT / "tests" / "devices" / "ddp_rank.py"
        return python(script, number, tmp_path / "store", env={"GLOO_SOCKET_IFNAME": "lo"})

    with ThreadPoolExecutor(2) as pool:
        assert [done.returncode for done in pool.map(rank, (0, 1))] == [0, 0]
