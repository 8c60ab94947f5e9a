"""The CUDA twins: their PTX behind both libraries, their machine code, and any real GPU."""

import importlib.util
import re
import shutil
import sys

import pytest

import wlcm_gpu as wg
from tests.kernels.cuda_cases import CASES, assert_right, kernels_of
from tests.support import ROOT, python
from wlcm_gpu._core.devices import resolve
from wlcm_gpu._kernels.cuda import compiling, launching
from wlcm_gpu._kernels.cuda.launching import Kernel
from wlcm_gpu._kernels.cuda.shapes import Form, Layout, kernel_of, plan
from wlcm_gpu._kernels.cuda.twins import FUSED

pytest.importorskip("cuda.bindings", reason="NVRTC runs only on Linux and Windows")

SMALL = Kernel.of("total", {"GREATEST": False})


@pytest.mark.full
@pytest.mark.skipif(not shutil.which("g++"), reason="the PTX is run as C++, which needs g++")
@pytest.mark.parametrize("library", ["torch", "cupy"])
def test_the_ptx_behind_a_librarys_launch_code(library, request):
    """Each stand-in changes its library for good, and so has a process of its own."""
    if not importlib.util.find_spec(library):
        pytest.skip("CuPy is not installed; the extra `bare-cupy` has it")
    flags = ["-q", "--disable-plugin-autoload", "--capture=sys"]
    flags += ["--full"] * request.config.getoption("--full")
    path, env = ROOT / "tests" / "kernels" / "on_ptx.py", {"WLCM_LAUNCHER": library}
    assert " passed" in python("-m", "pytest", *flags, path, env=env, timeout=1800).stdout


@pytest.mark.parametrize("library", ["torch", "cupy"])
def test_on_a_gpu(library):
    try:
        place = resolve("cuda", library)
    except wg.WlcmError:
        pytest.skip(f"no GPU that {library} can use")
    for case in CASES:
        if (library, case.dtype) != ("cupy", "bfloat16"):
            assert_right(place, case)


def test_every_twin_has_a_case():
    assert {case.operation for case in CASES} == set(FUSED)


def levels(count):
    return tuple(f"x == real({level}.0)" for level in range(count))


def crowded_kernels():
    """Those with the most in their registers: the largest K of one launch, and the largest K."""
    step = {"summed": True, "sized": True, "offset": True}
    forms = [
        *(Form("BAYES", 1, levels(count), **step) for count in (1, 5, 24)),
        *(Form("NEAREST", rank=rank, **step) for rank in (0, 16, 32)),
        Form("SHARES", 1, levels(5), summed=True, sized=True),
        Form("PRODUCTS", summed=True),
    ]
    for stored, real in (("float16", "float32"), ("float64", "float64")):
        layout = Layout(stored, real, 20, gaps=True, framed=True, filled=False)
        for form in forms:
            by_k = (form._replace(k=k) for k in range(1, 33))
            plans = [plan(one, layout) for one in by_k if not one.refusal(real)]
            whole = [one for one in plans if len(one) == 1 and one[0].group == one[0].form.k]
            yield from (kernel_of(shape) for one in whole[-1:] + plans[-1:] for shape in one)
        yield kernel_of(*plan(Form("ITEMS", summed=True), layout._replace(n_items=32)))


def assert_no_spills(kernels, target):
    assert kernels
    for kernel in kernels:
        log = compiling.compiled(kernel.source, target, "--ptxas-options=-v").log
        constants = re.findall("#define (.*)", kernel.source)
        assert " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in log, constants
        assert "warning" not in log, log


@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90"])
def test_a_surveys_kernels_build_without_spills(target):
    rows = Layout("int8", "float32", 50, gaps=False, framed=False, filled=False)
    (shape,) = plan(Form("BAYES", 5, levels(4), summed=True, sized=True, offset=True), rows)
    assert_no_spills([kernel_of(shape), SMALL, Kernel.of("advance", {"real": "float"})], target)


@pytest.mark.full
@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90"])
def test_all_kernels_build_without_spills(target):
    kernels = {kernel for case in CASES for kernel in kernels_of(case)}
    assert_no_spills(kernels | set(crowded_kernels()), target)


@pytest.mark.parametrize("name", ["common", "sweep", "total", "advance"])
def test_there_are_no_atomics(name):
    code = re.sub("//.*", "", launching.source_file(name))
    assert not re.search(r"atom|\bred\.", code)


def test_a_newer_gpu_gets_ptx_and_a_forgotten_one_an_error():
    assert compiling.target_for((8, 6)) == "sm_86"
    assert compiling.target_for((99, 0)).startswith("compute_")
    with pytest.raises(RuntimeError, match="no longer compiles for sm_30"):
        compiling.target_for((3, 0))


def test_the_cache_on_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    compiled, targets = compiling.compiled, []
    monkeypatch.setattr(compiling, "compiled", lambda *a: targets.append(a[1]) or compiled(*a))
    image = compiling.image_of(SMALL.source, "sm_80")
    assert image.startswith(b"\x7fELF")
    assert compiling.image_of(SMALL.source, "sm_80") == image
    assert targets == ["sm_80"]

    (path,) = tmp_path.glob("*/*")
    path.write_bytes(path.read_bytes()[:-9])
    assert compiling.image_of(SMALL.source, "sm_80") == image
    assert compiling.image_of(SMALL.source, "sm_90") != image
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(path))  # where no folder can be made
    assert compiling.image_of(SMALL.source, "sm_80") == image
    assert targets == ["sm_80", "sm_80", "sm_90", "sm_80"]
    monkeypatch.setitem(sys.modules, "numba.misc.appdirs", None)  # which finds the user's folder
    assert compiling.image_of(SMALL.source, "sm_80") == image
