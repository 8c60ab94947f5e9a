"""How much memory a device can give, and what is said when it has none. The counts are made up."""

import math
import sys
from types import SimpleNamespace

import dask.array
import pytest
import torch

import wlcm_gpu as wg
from wlcm_gpu._core.backends.torch import TorchBackend
from wlcm_gpu._core.devices import resolve
from wlcm_gpu._kernels import products


def free_bytes(device="cuda:0"):
    return TorchBackend().free_bytes(torch.device(device))


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def cuda(monkeypatch):
    """Of 1,000 bytes the driver has 500 left. Torch has reserved 300, and uses 100 of them."""

    def answer(**functions):
        for name, function in functions.items():
            for module in (torch.cuda, torch.cuda.memory):
                monkeypatch.setattr(module, name, function)

    counts = {
        "reserved_bytes": {"all": {"current": 300}},
        "allocated_bytes": {"all": {"current": 100}},
    }
    answer(mem_get_info=lambda _: (500, 1000), memory_stats_as_nested_dict=lambda device: counts)
    return answer


@pytest.mark.parametrize(("fraction", "expected"), [(1, 700), (0.5, 400), (0.05, 0)])
def test_the_fraction_of_a_process(cuda, fraction, expected):
    cuda(get_per_process_memory_fraction=lambda _: fraction)
    assert free_bytes() == expected


def test_an_allocator_without_counts_and_a_driver_without_an_answer(cuda):
    cuda(memory_stats_as_nested_dict=failing(RuntimeError("does not yet support getDeviceStats")))
    assert free_bytes() == 500
    cuda(mem_get_info=failing(RuntimeError("CUDA error")))
    assert free_bytes() == math.inf


def resource(upstream, **answers):
    methods = {name: lambda value=value: value for name, value in answers.items()}
    return SimpleNamespace(get_upstream=lambda: upstream, **methods)


POOL = resource(object(), pool_size=400)


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (POOL, 500),
        (resource(resource(POOL), get_allocated_bytes=150), 750),
        (resource(POOL, get_allocated_bytes=150, get_allocation_limit=200), 50),
        (resource(resource(object(), get_allocated_bytes=40, get_allocation_limit=60)), 20),
    ],
    ids=["a pool", "a tracked pool", "a limited pool", "a limit upstream"],
)
def test_rmm(cuda, monkeypatch, current, expected):
    cuda(memory_stats_as_nested_dict=failing(RuntimeError("does not yet support getDeviceStats")))
    manager = SimpleNamespace(get_per_device_resource={1: current}.get)
    monkeypatch.setitem(sys.modules, "rmm.mr", manager)
    monkeypatch.setitem(sys.modules, "rmm.allocators.torch", SimpleNamespace())
    assert free_bytes("cuda:1") == expected


@pytest.mark.parametrize(("ratio", "expected"), [("0.5", 400), ("0.0", 900), ("1.7", 900)])
def test_the_watermark_of_mps(monkeypatch, ratio, expected):
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 1000)
    monkeypatch.setattr(torch.mps, "current_allocated_memory", lambda: 100)
    monkeypatch.setenv("PYTORCH_MPS_HIGH_WATERMARK_RATIO", ratio)
    assert free_bytes("mps") == expected


@pytest.mark.parametrize(
    ("source", "remedy"),
    [(lambda r: r, "wg.blocks"), (lambda r: wg.blocks([r]), "streamed already")],
)
def test_the_device_that_was_passed_is_not_advised(clear, monkeypatch, source, remedy):
    monkeypatch.setattr(products, "as_operand", failing(torch.OutOfMemoryError()))
    with pytest.raises(wg.DeviceError, match=f"ran out of memory.*{remedy}") as caught:
        wg.sck(source(clear.responses), 3, device="cpu", library="torch", kernel="portable")
    assert "device=" not in str(caught.value)


def test_dask_is_advised_smaller_chunks(clear, monkeypatch):
    def exhaust(_):
        with resolve("cpu", "torch").active():
            raise torch.OutOfMemoryError

    monkeypatch.setattr(products, "as_operand", exhaust)
    with pytest.raises(wg.DeviceError, match="smaller chunks"):
        wg.sck(dask.array.from_array(clear.responses, 200), 3, kernel="portable")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("MPS backend out of memory (MPS allocated: 9.00 GiB)", wg.DeviceError),
        ("std::bad_alloc: out_of_memory: CUDA error", wg.DeviceError),
        ("shapes cannot be multiplied", RuntimeError),
    ],
)
def test_a_full_device_that_raises_a_plain_error(clear, monkeypatch, message, expected):
    monkeypatch.setattr(products, "as_operand", failing(RuntimeError(message)))
    with pytest.raises(RuntimeError) as caught:
        wg.sck(torch.tensor(clear.responses), 3, kernel="portable")
    assert caught.type is expected
