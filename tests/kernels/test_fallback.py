"""A fit in which Numba fails to compile, against the portable fit."""

import functools
import itertools
import pickle
import tomllib
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse

import wlcm_gpu as wg
from tests.kernels.twins import assert_agree, random_block
from tests.support import ROOT, assert_same_fit, with_gaps
from wlcm_gpu._core.csr import Csr
from wlcm_gpu._core.threads import quiet_blas
from wlcm_gpu._core.twins import Twin
from wlcm_gpu._kernels import cells, choice, classes, cpu, fallback, gaps, mixture, products
from wlcm_gpu._kernels.burst import burst
from wlcm_gpu._kernels.cpu import layout, loading, runtime
from wlcm_gpu._kernels.features import Square, Value
from wlcm_gpu._model.job import opening

FORMS = {
    "dense": lambda responses: responses,
    "sparse": scipy.sparse.csr_array,
    "gapped": lambda responses: with_gaps(responses, 0.1),
}


@pytest.fixture(autouse=True)
def _own_process(monkeypatch):
    """No failure outlives its test. Small fits are fused, and their blocks come in pieces."""
    monkeypatch.setattr(fallback, "_process", fallback._Process())
    monkeypatch.setattr(fallback, "_PIECE_ROWS", 250)
    monkeypatch.setattr(choice, "FUSED_FROM", 0)
    with quiet_blas():  # its threads only slow such small products down
        yield


@runtime.compiled
def untypable(counter):
    return counter.no_such_attribute


def uncompilable(*_):
    """A twin's kernel that meets a real typing error."""
    runtime.run(untypable, 1)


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
    expected, tables = fit(kernel="portable"), []

    def choose_twins(*args):
        tables.append(choice.choose_twins(*args))
        return tables[-1]

    monkeypatch.setattr(opening, "choose_twins", choose_twins)
    failures = ["first kernel", "later kernel", "loader"]
    if method is wg.rmk and form == "sparse":  # only dense rows are loaded, and it makes none
        failures.remove("loader")
    for failure in failures:
        with monkeypatch.context() as patch:
            patch.setattr(fallback, "_process", fallback._Process())
            if failure == "loader":
                break_loaders(patch, RuntimeError("LLVM IR parsing error"))
            else:
                break_sweeps(patch, after=0 if failure == "first kernel" else 1)
            found, (warning,) = recorded(fit)
        assert warning.category is RuntimeWarning
        assert ("LLVM IR" if failure == "loader" else "no_such_attribute") in str(warning.message)
        assert not tables[-1]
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
        with pytest.raises(fallback.CompileError, match="private name"):
            step()
    assert len(attempts) == 1


def fallen_back(operation, storage="dense"):
    """The guarded twin of an operation, in a fit that has been warned already."""
    twin = Twin(operation, uncompilable, "numpy cpu", storage, ())
    (guarded,) = fallback.guarded([twin], required=False)[operation]
    fallback._process.warned = True
    fallback._process.tables.clear()
    return guarded


def test_pieces_add_up_to_the_whole_block():
    rng, block = np.random.default_rng(0), random_block((2, 601, 5), "float64", plain=False)
    vectors, centers = rng.normal(size=(2, 601, 5)), rng.normal(size=(2, 1, 3, 5))
    labels, features = rng.integers(0, 3, (2, 601, 1)), (Value(), Square())
    model = rng.normal(size=(2, 1, 3, 2, 5)), centers, centers[..., 0]
    holed = block._replace(values=with_gaps(block.values, 0.1))
    matrix = scipy.sparse.csr_array(block.values[0] * (block.values[0] > 0))
    csr = Csr(matrix.data, matrix.indices, matrix.indptr, 5)
    sparse = random_block((1, 601, 5), "float64", plain=True)._replace(values=csr)
    for operation, rows, *args in [
        (products.gram_product, block, vectors, True),  # as many vectors as rows, but not cut
        (products.gram_product, sparse, vectors[:1, :3], True),
        (products.gram, gaps.filled(holed, labels, centers[:, 0])),
        (classes.assign, block, centers, "distances", None, 1e3 + rng.random((2, 601, 1))),
        (classes.class_sums, block, labels, 3),
        (mixture.sums_by_class, block, features, labels, 3),
        (mixture.expect, block, features, *model, "labels", rng.normal(size=(2, 601, 3))),
        (cells.extremes, block),
        (cells.any_gap, holed),
    ]:
        twin = fallen_back(operation, "sparse" if rows is sparse else "dense")
        assert_agree([twin], operation, rows, *args)


def test_calls_on_all_rows_are_not_cut():
    block = random_block((1, 601, 5), "float64", plain=True)
    centers = block.values[:, None, :3]
    assert fallen_back(products.compact).kernel(block) is None
    found = fallen_back(burst).kernel(block, centers, (0.0,))
    np.testing.assert_equal(tuple(found), tuple(burst(block, centers, (0.0,))))


def test_a_large_block_is_not_widened_at_once():
    block, twin = random_block((1, 20_000, 50), "int8", plain=True), fallen_back(products.gram)
    twin.kernel(block)  # the attempt to compile takes memory of its own
    tracemalloc.start()
    try:
        twin.kernel(block)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < block.values.nbytes


def test_a_block_that_falls_back_has_the_fields_of_a_fused_one():
    """Otherwise a pass that fails halfway would keep norms for only some of its rows."""
    block = random_block((1, 20, 5), "float64", plain=True)
    found = fallen_back(classes.assign).kernel(block, block.values[:, None, :3], None, None, None)
    assert found.norms is None


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_pickled_kernel_falls_back_and_warns_once(monkeypatch, elsewhere):
    break_sweeps(monkeypatch, after=0)
    table, block = fallback.guarded(cpu.TWINS, False), random_block((1, 20, 5), "float64", True)
    pickled = pickle.dumps(table)
    if elsewhere:
        monkeypatch.setattr(fallback, "_process", fallback._Process())
    for n_warnings in (1, 0):
        copy = pickle.loads(pickled)[products.gram]
        assert len(recorded(assert_agree, copy, products.gram, block)[1]) == n_warnings
    assert bool(table) == elsewhere


def test_the_remedy_names_the_declared_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert fallback.NUMBA in project["dependencies"]
