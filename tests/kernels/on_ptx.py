"""The CUDA kernels' PTX, run behind one library's launch code. test_cuda.py starts this:

WLCM_LAUNCHER=cupy pytest --disable-plugin-autoload --capture=sys tests/kernels/on_ptx.py
"""

# ruff: noqa: E402
import os

from tests.devices import host_cuda

LIBRARY = os.environ["WLCM_LAUNCHER"]
if LIBRARY == "cupy":
    host_cuda.install()

import re
import sys
import warnings

import numpy as np
import pytest

import wlcm_gpu as wg
from benchmarks.workloads import ratings
from tests.devices.ptx import stand_in
from tests.devices.ptx.running import KernelFault
from tests.invariance import test_invariance as invariance
from tests.invariance.problems import Recipe
from tests.invariance.variations import posed
from tests.kernels.cuda_cases import CASES, assert_right
from tests.support import assert_same_fit, with_gaps
from wlcm_gpu._core.block import Block, Frame
from wlcm_gpu._core.errors import GpuKernelError
from wlcm_gpu._core.place import Place, to_host
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._kernels import classes, fallback
from wlcm_gpu._kernels.burst import burst
from wlcm_gpu._kernels.cuda import launching, shapes, sweeps, trial
from wlcm_gpu._solvers import sampling

if LIBRARY == "cupy":
    import cupy

    stand_in.behind_cupy()
    with cupy.cuda.Device(1):  # while the first device is the current one
        PLACE = Place.of(cupy.ones(1))
else:
    import torch

    from tests.devices import simulated

    stand_in.behind_torch()
    with simulated.simulate():
        PLACE = Place.of(torch.ones(1).to(simulated.DEVICE))

RATINGS = ratings(700, 12, 3, spread=0.9)
WEIGHTS = np.arange(700) % 4 / 2
SOURCES = {name: launching.source_file(name) for name in ("common", "sweep", "total", "advance")}
BARRIERS = [
    pytest.param(name, found.start(), id=f"{name}.cu:{text[: found.start()].count(chr(10)) + 1}")
    for name, text in SOURCES.items()
    for found in re.finditer(r"__syncthreads\(\);", text)
]


def upload(values):
    with PLACE.active():
        return PLACE.put(values)


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(fallback, "_gpu_faults", [])
    monkeypatch.setattr(fallback, "_told", set())
    monkeypatch.setattr(stand_in.GPU, "launched", [])
    if LIBRARY == "cupy":
        yield
    else:
        with simulated.simulate():
            yield


@pytest.fixture
def rewrite(monkeypatch):
    """Give one of the .cu files another text."""

    def forget():
        shapes.kernel_of.cache_clear()
        sweeps._small_kernel.cache_clear()
        trial._trusted.clear()

    def rewritten(name, text):
        assert text != SOURCES[name]
        monkeypatch.setattr(launching, "source_file", (SOURCES | {name: text}).get)
        forget()

    yield rewritten
    forget()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_twin_agrees_with_the_portable_kernel(case):
    if (LIBRARY, case.dtype) == ("cupy", "bfloat16"):
        pytest.skip("CuPy has no bfloat16 of its own")
    assert_right(PLACE, case)
    assert stand_in.GPU.launched


def assert_a_case_faults():
    with pytest.raises(GpuKernelError) as caught:  # noqa: PT012
        for case in CASES:
            if case.dtype != "bfloat16":
                assert_right(PLACE, case)
    assert isinstance(caught.value.__cause__, KernelFault)


@pytest.mark.full
@pytest.mark.skipif(LIBRARY == "cupy", reason="both libraries run the same PTX")
@pytest.mark.parametrize(("name", "at"), BARRIERS)
def test_the_cases_need_every_barrier(name, at, rewrite):
    text = SOURCES[name]
    rewrite(name, text[:at] + text[at:].replace("__syncthreads();", "", 1))
    assert_a_case_faults()


def test_a_read_past_the_last_row_is_seen(rewrite):
    rewrite("sweep", SOURCES["sweep"].replace("row < at.height && item", "item"))
    assert_a_case_faults()


FITS = {
    "sck": lambda x, **options: wg.sck(x, 3, random_state=0, **options),
    "rmk": lambda x, **options: wg.rmk(x, 3, random_state=0, **options),
    "lca": lambda x, **options: wg.lca(x, 3, family="categorical", random_state=0, **options),
}
INPUTS = {
    "int8": (RATINGS, {}),
    "gaps": (with_gaps(RATINGS, 0.1).astype("float32"), {"nan_policy": "omit"}),
    "weights": (RATINGS, {"sample_weight": WEIGHTS}),
}


@pytest.mark.full
@pytest.mark.parametrize("given", INPUTS)
@pytest.mark.parametrize("method", FITS)
def test_a_whole_fit_is_fused_and_gives_numpys_classes(method, given, monkeypatch):
    monkeypatch.setattr(sampling, "_SMALL", 0)  # or the search would move so few rows to the host
    host, options = INPUTS[given]
    responses = upload(host)
    fit, expected = (FITS[method](x, **options) for x in (responses, host))
    assert (fit.info.kernel, fit.info.why_portable) == ("fused", None)
    assert_same_fit(fit, expected, atol=1e-3)
    launched = len(stand_in.GPU.launched)
    np.testing.assert_array_equal(to_host(fit.predict(responses)), expected.predict(host))
    assert len(stand_in.GPU.launched) > launched > 0


@pytest.mark.full
def test_em_takes_float32_steps_and_ends_in_float64():
    start = FITS["sck"](RATINGS)
    with using(Tuning().replace({"em.float32_from": 0})):
        fit, expected = (wg.refine(x, start, "categorical") for x in (upload(RATINGS), RATINGS))
    e_steps = [one.source for one in stand_in.GPU.launched if "RULE_NAME BAYES" in one.source]
    in_float32 = ["#define real float" in source for source in e_steps]
    assert np.mean(in_float32) > 0.5
    assert not in_float32[-1]
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    assert_same_fit(fit, expected, atol=1e-3)


@pytest.mark.full
@pytest.mark.parametrize("method", ["sck", "rmk"])
def test_a_batch(method):
    host = np.stack([RATINGS, RATINGS[::-1], 6 - RATINGS])
    fit = FITS[method](upload(host))
    assert (fit.info.kernel, fit.info.why_portable) == ("fused", None)
    assert_same_fit(fit, FITS[method](host), atol=1e-3)


@pytest.mark.full
@pytest.mark.skipif(LIBRARY == "cupy", reason="both libraries run the same PTX")
@pytest.mark.parametrize("method", invariance.METHODS)
def test_the_answer_does_not_vary(method, monkeypatch):
    """With gaps, weights, and thresholds at which every route is taken."""
    monkeypatch.setattr(sampling, "_SMALL", 0)
    on_gpu = {"cuda": lambda problem: posed(problem, store=upload, kernel="fused")}
    monkeypatch.setattr(invariance, "VARIATIONS", on_gpu)
    kinds = ("count",) if "not linear" in method else ("rating",)
    recipe = Recipe(kinds, n_items=24, gaps="scattered", weights="whole")
    with using(Tuning().replace(invariance.THRESHOLDS)), warnings.catch_warnings(action="ignore"):
        invariance.assert_invariant(method, recipe, on_gpu)
    assert stand_in.GPU.launched
    assert fallback.gpu_fault() is None


def test_a_fit_repeats_to_the_last_digit():
    first, second = (FITS["sck"](upload(RATINGS), kernel="fused") for _ in range(2))
    assert first.info.kernel == "fused"
    np.testing.assert_array_equal(to_host(first.theta), to_host(second.theta))
    assert_same_fit(first, FITS["sck"](RATINGS))


def test_rows_whose_memory_is_not_what_it_seems():
    """CuPy has negative strides, and Torch can keep a tensor's sign apart from its values."""
    host = RATINGS.astype("float32")
    if LIBRARY == "cupy":
        odd = upload(host[::-1, ::-1].copy())[::-1, ::-1]
    else:
        odd = torch.complex(torch.zeros(host.shape), torch.tensor(-host)).conj().imag
    fit = FITS["sck"](odd, kernel="fused")
    assert fit.info.kernel == "fused"
    assert_same_fit(fit, FITS["sck"](host))


def test_the_portable_kernels_launch_none_of_these():
    assert FITS["sck"](upload(RATINGS), kernel="portable").info.kernel == "portable"
    assert not stand_in.GPU.launched


def test_a_shape_that_no_twin_takes_goes_portable_and_says_why():
    host = np.random.default_rng(0).integers(0, 15, (200, 6), np.int8)
    host[:80] += 15
    start = wg.rmk(host, 2, random_state=0)
    fit, expected = (wg.refine(x, start, "categorical") for x in (upload(host), host))
    assert re.search(r"\d+ features, or levels .* more than 24", fit.info.why_portable)
    assert_same_fit(fit, expected, atol=1e-3)


def assert_warns_once_and_is_right(reason):
    """Even if the fused kernels are asked for by name."""
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        fit = FITS["rmk"](upload(RATINGS), kernel="fused")
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        again = FITS["rmk"](upload(RATINGS))
    assert again.info.kernel == "portable"
    for found in (fit, again):
        assert re.search(reason, found.info.why_portable)
        assert_same_fit(found, FITS["rmk"](RATINGS))


@pytest.mark.parametrize(
    ("right", "wrong", "reason"),
    [
        ("2 * center", "center", "disagrees with the portable kernel"),
        ("row < at.height; row += TEAMS", "row < at.height - 9; row += TEAMS", "disagrees"),
        ("struct Sums {", "strict Sums {", "cannot be built"),
    ],
    ids=["scores", "sums", "syntax"],
)
def test_a_broken_kernel_is_refused(right, wrong, reason, rewrite):
    rewrite("sweep", SOURCES["sweep"].replace(right, wrong))
    assert_warns_once_and_is_right(reason)


def test_a_kernel_that_does_not_repeat_itself_is_refused(monkeypatch):
    run, noise = sweeps.Pass.run, np.random.default_rng(0)

    def unsteady(*args):
        return {name: sums * (1 + 1e-12 * noise.random()) for name, sums in run(*args).items()}

    monkeypatch.setattr(sweeps.Pass, "run", unsteady)
    monkeypatch.setattr(trial, "_trusted", set())
    assert_warns_once_and_is_right("two runs of .* differ")


def test_centres_that_tie_at_zero_do_not_fail_a_sound_kernel(monkeypatch):
    monkeypatch.setattr(trial, "_trusted", set())
    centers = np.zeros((1, 1, 3, 12), "float32")
    centers[0, 0, 0, 0] = 1
    with PLACE.active():
        block = Block(PLACE.put(RATINGS[None] > 4), None, 0, Frame("float32"), PLACE)
        trial.run_trusted(burst, block, PLACE.put(centers), (0.0, 0.5))
    assert len(trial._trusted) == 1


def test_a_trial_on_one_row_does_not_vouch_for_many(rewrite):
    rewrite("total", SOURCES["total"].replace("= team;", "= team + 1;"))
    with PLACE.active():
        one, many = (
            Block(PLACE.put(RATINGS[None, :n]), None, 0, Frame("float32"), PLACE) for n in (1, 700)
        )
        trial.run_trusted(classes.item_sums, one)
        with pytest.raises(GpuKernelError, match="disagrees"):
            trial.run_trusted(classes.item_sums, many)


def test_a_full_device_is_not_taken_for_a_broken_kernel(monkeypatch):
    def full(*_):
        if LIBRARY == "cupy":
            error = RuntimeError.__new__(cupy.cuda.driver.CUDADriverError)
            error.status = 2  # its constructor would ask the driver for this one's name
            raise error
        raise RuntimeError("CUDA_ERROR_OUT_OF_MEMORY")

    monkeypatch.setattr(launching.LAUNCHERS[PLACE.kind], "start", full)
    with pytest.raises(wg.DeviceError, match="ran out of memory"):
        FITS["sck"](upload(RATINGS))
    assert fallback.gpu_fault() is None


def test_rocm(monkeypatch):
    if LIBRARY == "cupy":
        monkeypatch.setattr(cupy.cuda.runtime, "is_hip", True)
    else:
        monkeypatch.setattr(torch.version, "hip", "6.4")
    assert_warns_once_and_is_right("built for ROCm")


@pytest.mark.skipif(LIBRARY == "cupy", reason="CuPy does nothing at all without NVRTC")
def test_a_missing_nvrtc(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    assert_warns_once_and_is_right("NVRTC cannot be loaded.*pip install")


def test_a_bad_cell_is_blamed_on_the_data_and_not_on_the_kernel(monkeypatch):
    monkeypatch.setattr(trial, "_trusted", set())
    host = RATINGS.astype("float32")
    host[5, 2] = np.inf
    with pytest.raises(wg.InputError, match="row 5"):
        FITS["sck"](upload(host))
    assert fallback.gpu_fault() is None
