"""Fits under the global settings of a training script, and on devices that are not there."""

import contextlib
import sys

import numpy as np
import pytest
import torch

import wlcm_gpu as wg
from tests.support import ROOT, assert_same_fit, python
from wlcm_gpu._kernels import products


@pytest.mark.full
def test_on_the_simulated_device():
    path = ROOT / "tests" / "devices" / "on_simulated.py"
    assert " passed" in python("-m", "pytest", "-q", path, timeout=1200).stdout


@contextlib.contextmanager
def switched(get, put, value):
    before = get()
    put(value)
    try:
        yield
    finally:
        put(before)


def low_precision(backend, value):
    matmul = backend.matmul
    return switched(
        lambda: matmul.fp32_precision, lambda v: setattr(matmul, "fp32_precision", v), value
    )


SETTINGS = {
    "autocast": lambda device: torch.autocast(device, torch.bfloat16),
    "inference": lambda _: torch.inference_mode(),
    "dtype": lambda _: switched(torch.get_default_dtype, torch.set_default_dtype, torch.float16),
    "device": lambda _: torch.device("meta"),
    "tf32": lambda _: low_precision(torch.backends.cuda, "tf32"),
    "bf16": lambda _: low_precision(torch.backends.mkldnn, "bf16"),
    "deterministic": lambda _: switched(lambda: False, torch.use_deterministic_algorithms, True),
}


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU that torch can use")
    return request.param


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("method", [wg.sck, wg.rmk])
def test_global_settings_leave_the_answer(method, setting, device):
    responses = (
        wg.simulate("normal", 800, 300, 3, 0.5, dtype="float32", random_state=0).responses + 4
    )
    x = torch.tensor(responses, device=device, requires_grad=True)
    slower = setting == {"cpu": "bf16", "cuda": "tf32"}[device]
    warned = pytest.warns(RuntimeWarning, match="float64") if slower else contextlib.nullcontext()
    with SETTINGS[setting](device), warned:
        fit = method(x, 3, random_state=0, kernel="portable")
        assert torch.equal(fit.predict(x), fit.labels)
    assert fit.theta.dtype == torch.float32
    assert not fit.theta.requires_grad
    assert_same_fit(fit, method(responses, 3, random_state=0))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "uint8", "int32", "bool"])
def test_narrow_tensors(dtype, device):
    responses = wg.simulate("bernoulli", 5000, 250, 3, 0.9, random_state=0).responses
    x = torch.tensor(responses, device=device).to(getattr(torch, dtype))
    assert_same_fit(wg.sck(x, 3, random_state=0), wg.sck(responses, 3, random_state=0))


def test_host_data_computed_on_a_device(clear, device):
    fit = wg.sck(clear.responses, 3, random_state=0, device=device, library="torch")
    assert fit.info.device.startswith(f"torch {device}")
    assert isinstance(fit.theta, np.ndarray)
    assert_same_fit(fit, wg.sck(clear.responses, 3, random_state=0))


@pytest.mark.parametrize("library", [None, "torch", "cupy", "numpy"])
def test_a_missing_device_is_never_replaced_by_the_cpu(clear, library):
    with pytest.raises(wg.WlcmError, match=r"cannot use|[iI]nstall"):
        wg.sck(clear.responses, 3, device="cuda:99", library=library)


def test_a_missing_library_says_how_to_install_it(clear, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"pip install .*\[cuda12\]"):
        wg.sck(clear.responses, 3, device="cuda", library="cupy")


def test_running_out_of_memory_gives_the_remedy(clear, monkeypatch):
    def exhausted(_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(products, "as_operand", exhausted)
    with pytest.raises(wg.DeviceError, match="streams them"):
        wg.sck(torch.tensor(clear.responses), 3)
