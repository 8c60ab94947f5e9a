"""A fit in which Numba fails to compile, against the portable fit."""

import functools
import itertools
import tomllib
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests.support import ROOT, assert_same_fit, with_gaps
from wlcm_gpu._core.errors import CompileError
from wlcm_gpu._core.threads import quiet_blas
from wlcm_gpu._kernels import choice, cpu, fallback
from wlcm_gpu._kernels.cpu import layout, loading, runtime

FORMS = {
    "dense": lambda responses: responses,
    "sparse": scipy.sparse.csr_array,
    "gapped": lambda responses: with_gaps(responses, 0.1),
}


@pytest.fixture(autouse=True)
def _own_process(monkeypatch):
    """No failure outlives its test. Small fits are fused."""
    monkeypatch.setattr(fallback, "_faults", [])
    monkeypatch.setattr(choice, "FUSED_FROM", 0)
    with quiet_blas():  # its threads only slow such small products down
        yield


@runtime.compiled
def untypable(counter):
    return counter.no_such_attribute


def break_sweeps(monkeypatch, after):
    """Let so many sweeps run. The next meets a real typing error, on two threads."""
    count, in_parallel = itertools.count(), runtime.in_parallel

    def run(calls):
        if next(count) >= after:
            calls = [functools.partial(untypable, np.zeros(1))] * 2
        return in_parallel(calls)

    monkeypatch.setattr(runtime, "in_parallel", run)


def break_loaders(monkeypatch, error):
    def emit(_):
        raise error

    monkeypatch.setattr(layout, "loader", loading.loader.__wrapped__)  # past those in memory
    monkeypatch.setattr(loading._Loader, "emit", emit)


def recorded(call, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(*args, **options), caught


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [wg.sck, wg.rmk, wg.lca])
def test_a_fit_warns_once_and_ends_as_the_portable_one(clear, monkeypatch, method, form):
    options = {"random_state": 0, "nan_policy": "omit" if form == "gapped" else "raise"}
    options |= {"family": "binomial"} if method is wg.lca else {}  # a search for it takes long
    fit = functools.partial(method, FORMS[form](clear.responses), 3, **options)
    expected = fit(kernel="portable")
    failures = ["first kernel", "later kernel", "loader"]
    if method is wg.rmk and form == "sparse":  # only dense rows are loaded, and it makes none
        failures.remove("loader")
    for failure in failures:
        with monkeypatch.context() as patch:
            patch.setattr(fallback, "_faults", [])
            if failure == "loader":
                break_loaders(patch, RuntimeError("LLVM IR parsing error"))
            else:
                break_sweeps(patch, after=0 if failure == "first kernel" else 1)
            found, (warning,) = recorded(fit)
        assert warning.category is RuntimeWarning
        assert ("LLVM IR" if failure == "loader" else "no_such_attribute") in str(warning.message)
        assert found.info.kernel == "portable"
        assert_same_fit(found, expected, atol=1e-3)


@pytest.mark.parametrize("first", ["auto", "fused"])
def test_later_fits_do_not_try_again(clear, monkeypatch, first):
    break_sweeps(monkeypatch, after=0)
    words = r"compiling a kernel fails \(TypingError: .*\)\. Repair it with `pip install"
    expectations = {
        "auto": lambda: pytest.warns(RuntimeWarning, match=f"Numba does not work: {words}"),
        "fused": lambda: pytest.raises(wg.MissingExtraError, match=f"need Numba, but {words}"),
    }
    with expectations[first]():
        wg.sck(clear.responses, 3, kernel=first)
    monkeypatch.setattr(cpu, "TWINS", None)
    with expectations["auto"]():
        assert wg.sck(clear.responses, 3).info.kernel == "portable"
    with expectations["fused"]():
        wg.sck(clear.responses, 3, kernel="fused")


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_the_compiler_may_run_out_of_memory_or_be_interrupted(clear, monkeypatch, error):
    break_loaders(monkeypatch, error)
    with pytest.raises(error):
        wg.sck(clear.responses, 3)
    assert fallback.compile_fault() is None


@pytest.mark.parametrize("error", [wg.InputError, ValueError, MemoryError, KeyboardInterrupt])
def test_errors_outside_the_compiler_pass_through(clear, monkeypatch, error):
    def kernel(*_):
        raise error

    monkeypatch.setattr(cpu, "TWINS", [twin._replace(kernel=kernel) for twin in cpu.TWINS])
    with pytest.raises(error):
        wg.sck(clear.responses, 3)
    assert fallback.compile_fault() is None


def test_only_one_attempt_is_made_to_compile():
    attempts = []

    @runtime.compiling
    def step():
        attempts.append(1)
        raise AttributeError("a private name is gone")

    for _ in range(2):
        with pytest.raises(CompileError, match="private name"):
            step()
    assert len(attempts) == 1


def test_a_failure_in_a_dask_task_reaches_the_caller(clear, monkeypatch):
    break_sweeps(monkeypatch, after=1)
    with pytest.warns(RuntimeWarning, match="no_such_attribute"):
        fit = wg.rmk(da.from_array(clear.responses, (200, -1)), 3, random_state=0)
    assert fit.info.kernel == "portable"
    assert_same_fit(fit, wg.rmk(clear.responses, 3, random_state=0, kernel="portable"))


def test_the_remedy_names_the_declared_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert fallback.NUMBA in project["dependencies"]
