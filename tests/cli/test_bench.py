"""`wlcm-gpu bench`. Where a test needs times, it makes them up with a clock of its own."""

import dataclasses
import importlib.machinery
import itertools
import json
import re
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.cluster
import sklearn.decomposition
import torch

import wlcm_gpu as wg
from tests.support import FORMS, with_gaps
from wlcm_gpu._cli import trials
from wlcm_gpu._cli.bench import contenders, measuring, peers, problems
from wlcm_gpu._core import bandwidth, clock
from wlcm_gpu._core.backends.numpy import NumpyBackend
from wlcm_gpu._core.checks import dtype_name
from wlcm_gpu._core.devices import resolve
from wlcm_gpu._core.place import HOST, Place
from wlcm_gpu._kernels import choice

CLEAN = FORMS / "clean.csv"
SMALL = ("--shape", "600,40,3")
PORTABLE = ("--library", "numpy", "--kernel", "portable")


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(clock, "PAUSE", 0)
    monkeypatch.setattr(bandwidth, "_BYTES", 2**16)


@pytest.fixture
def bench(run):
    return lambda *flags, status=0: json.loads(run("bench", *flags, "--json", status=status).out)


@pytest.fixture
def fitted(monkeypatch):
    """The rows that each of the package's fits is given."""
    seen, fit = [], problems.Problem.fit

    def spy(self, method, responses, *others):
        seen.append(responses)
        return fit(self, method, responses, *others)

    monkeypatch.setattr(problems.Problem, "fit", spy)
    return seen


def set_clock(monkeypatch, durations):
    """Timed calls, unless one is within another, seem to take this long in turn."""
    readings = itertools.chain.from_iterable((0, seconds) for seconds in durations)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: next(readings)))


def column(result, name, **where):
    return [row[name] for row in result["results"] if where.items() <= row.items()]


def test_every_library_kernel_and_method_is_timed(bench):
    result = bench(*SMALL, "--lca", "--device", "cpu")
    found = [(row["library"], row["kernel_ran"], row["method"]) for row in result["results"]]
    own = itertools.product(("numpy", "torch"), ("portable", "fused"), ("sck", "rmk", "lca"))
    assert found == [*own, ("scikit-learn", None, "sck"), ("scikit-learn", None, "rmk")]
    assert max(column(result, "error")) < 0.02
    assert {len(times) for times in column(result, "all_seconds")} == {3}
    assert all(stages.keys() >= {"svd", "kmeans"} for stages in column(result, "stages")[::3])
    assert result["versions"]["torch"].startswith(torch.__version__.partition("+")[0])
    assert "cores" in result["hardware"][0]


def test_the_figures_follow_from_the_clock(bench, fitted, monkeypatch):
    monkeypatch.setattr(measuring, "memory_bandwidth", lambda place: 1e6)
    set_clock(monkeypatch, itertools.cycle([9, 2, 4]))
    result = bench(*SMALL, *PORTABLE, "--dtype", "int16", "--separation", 3)
    assert len(fitted) == 2 * (1 + 3)  # each method warms up once, off the clock
    problem = problems.simulated(problems.Shape(600, 40, 3), "int16", 3, seed=0)
    for row, method in zip(result["results"], (wg.sck, wg.rmk), strict=True):
        fit = method(problem.responses, 3, random_state=0, kernel="portable")
        assert (row["seconds"], row["all_seconds"]) == (4, [9, 2, 4])
        assert row["bandwidth_share"] == pytest.approx(fit.info.passes * 600 * 40 * 2 / 4 / 1e6)
        assert row["error"] == wg.metrics.hamming_error(problem.expected["sck"], fit.labels) > 0
    assert "twice as long" in result["notes"][-1]


def test_the_clock_is_read_only_when_the_device_is_idle(monkeypatch):
    events = []
    monkeypatch.setattr(Place, "synchronize", lambda self: events.append("wait"))
    ticking = SimpleNamespace(perf_counter=lambda: events.append("clock") or 0)
    monkeypatch.setattr(clock, "time", ticking)
    clock.repeated(lambda: events.append("call"), 2)
    assert events == ["call", *["wait", "clock", "call", "wait", "clock"] * 2]


def test_the_bandwidth_is_the_bytes_moved_in_the_least_time(monkeypatch):
    set_clock(monkeypatch, itertools.cycle([4, 2, 8, 8, 8]))
    assert bandwidth.memory_bandwidth(HOST) == 2**16 / 2
    device = resolve("cpu", "torch")
    vars(device)["on_host"] = False
    assert bandwidth.memory_bandwidth(device) == 2 * 2**16 * bandwidth._SWEEPS / 2
    assert max(bandwidth.reader(np.arange(200, dtype=np.uint8).reshape(20, 10))()) == 199


@pytest.mark.parametrize("dtype", problems.DTYPES)
def test_each_dtype_reaches_the_fit(bench, fitted, dtype):
    flags = "--library", "numpy,torch", "--device", "cpu", "--kernel", "portable"
    result = bench("--shape", "600,90,3", "--dtype", dtype, "--repeats", 1, *flags)
    assert {dtype_name(rows.dtype) for rows in fitted} == {dtype}
    assert result["problem"]["bytes"] == fitted[-1].nbytes
    assert max(column(result, "error", status="ok")) < 0.03
    assert column(result, "library", status="skipped") == ["numpy"] * 2 * (dtype == "bfloat16")


def test_a_file_is_read_as_fit_reads_it(run, bench, fitted):
    flags = FORMS / "coded-missing.csv", "-k", 2, "--missing", "-99", "--exclude", "Q2"
    expected = json.loads(run("fit", *flags, "--json").out)
    result = bench(*flags, *PORTABLE)
    assert result["problem"]["steps"] == expected["steps"][: len(result["problem"]["steps"])]
    assert fitted[-1].shape == (expected["n_subjects"], expected["n_items"])
    assert np.isnan(fitted[-1]).any()
    assert "reference fit" in result["problem"]["error_against"]
    assert column(result, "error") == [0, 0]


def test_peers_get_gaps_filled_and_silent_subjects_count_for_nothing(bench, clear):
    values = with_gaps(clear.responses, 0.05)
    values[:30] = np.nan
    np.save("gaps.npy", values)
    result = bench("gaps.npy", "-k", 3, "--library", "scikit-learn")
    assert column(result, "error") == [0, 0]
    assert None not in column(result, "convert_seconds")
    assert any("item's mean" in note for note in result["notes"])
    filled = pd.DataFrame(values).fillna(pd.DataFrame(values).mean())
    np.testing.assert_allclose(peers.as_float32(values, True), filled, rtol=1e-5)
    assert np.isnan(values).any()


def test_sparse_rows_stay_sparse(bench, fitted, clear):
    matrix = scipy.sparse.csr_array(clear.responses)
    scipy.sparse.save_npz("sparse.npz", matrix)
    result = bench("sparse.npz", "-k", 3, "--dtype", "int8", "--device", "cpu", "--repeats", 1)
    assert fitted[-1].layout == torch.sparse_csr
    assert result["problem"]["bytes"] == 5 * matrix.nnz + 4 * 601
    assert column(result, "error") == [0] * 10


def test_a_file_is_rounded_as_torch_rounds_it(bench, fitted, clear):
    values = clear.responses + np.random.default_rng(0).random((600, 60), np.float32)
    np.save("real.npy", values)
    flags = "--dtype", "bfloat16", "--library", "torch", "--device", "cpu"
    result = bench("real.npy", "-k", 3, *flags)
    np.testing.assert_array_equal(fitted[0], torch.tensor(values).bfloat16().float())
    assert "Rounded the answers to bfloat16." in result["problem"]["steps"]
    assert column(result, "status", kernel="fused") == ["skipped"] * 2


@pytest.mark.parametrize(
    ("value", "dtype", "what"),
    [
        (300, "int8", "300"),
        (-1, "uint8", "-1"),
        (0.5, "int32", "0.5"),
        (2, "bool", "2"),
        (1e5, "float16", "100000"),
        (np.nan, "int8", "gap"),
    ],
)
def test_a_value_that_the_dtype_lacks_is_named(run, monkeypatch, value, dtype, what):
    monkeypatch.setattr(problems, "_BLOCK", 8)
    values = np.eye(9, 4)
    values[7, 2] = value
    np.save("dense.npy", values)
    message = f"{dtype} cannot hold the {what} at index [7, 2]"
    assert message in run("bench", "dense.npy", "-k", 2, "--dtype", dtype, status=1).err
    if what != "gap" and dtype != "float16":
        scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(values))
        assert message in run("bench", "sparse.npz", "-k", 2, "--dtype", dtype, status=1).err


@pytest.fixture
def gpu(monkeypatch):
    """A place that passes for a GPU of CuPy's, beside the host. Its arrays are NumPy's."""
    backend, place = NumpyBackend(), dataclasses.replace(HOST, device="cuda:0")
    backend.from_host = lambda xp, device, array: array.copy()
    vars(place).update(library="cupy", kind="cupy cuda", on_host=False, backend=backend)
    monkeypatch.setattr(contenders, "available", lambda: ([HOST, place], []))
    monkeypatch.setattr(measuring, "memory_bandwidth", lambda at: 1e9 if at.on_host else 1e12)
    return place


@pytest.fixture
def cuml(monkeypatch):
    """A stand-in with the keyword arguments of cuML's classes. It lists the inputs of K-means."""
    module = ModuleType("cuml")
    module.__spec__, module.inputs = importlib.machinery.ModuleSpec("cuml", None), []

    def svd(*, n_components, random_state=None, output_type=None):
        return sklearn.decomposition.TruncatedSVD(n_components, random_state=random_state)

    def kmeans(*, n_clusters, n_init="auto", random_state=None, output_type=None):
        model = sklearn.cluster.KMeans(n_clusters, n_init=n_init, random_state=random_state)
        return SimpleNamespace(fit=lambda x: module.inputs.append(x) or model.fit(x))

    module.TruncatedSVD, module.KMeans = svd, kmeans
    monkeypatch.setitem(sys.modules, "cuml", module)
    return module


def test_a_gpu_has_both_kernels_an_upload_and_its_own_bandwidth(bench, gpu):
    result = bench(*SMALL, "--library", "numpy,cupy")
    assert column(result, "kernel", device="cuda:0", method="sck") == ["portable", "fused"]
    assert None not in column(result, "upload_seconds", device="cuda:0")
    assert set(column(result, "upload_seconds", device="cpu")) == {None}
    row = result["results"][-1]
    moved = row["passes"] * result["problem"]["bytes"]
    assert row["bandwidth_share"] * row["seconds"] == pytest.approx(moved / 1e12)


def test_cuml_clusters_u_and_the_rows_in_float32(bench, gpu, cuml):
    result = bench(*SMALL, "--dtype", "int8", "--library", "cuml", "--peer-starts", 4)
    assert column(result, "starts", device="cuda:0") == [4, 4]
    assert max(column(result, "error")) < 0.02
    assert None not in column(result, "upload_seconds") + column(result, "convert_seconds")
    left, rows = cuml.inputs[0], cuml.inputs[-1]
    np.testing.assert_allclose(left.T @ left, np.eye(3), atol=1e-2)
    assert (rows.shape, rows.dtype) == ((600, 40), np.float32)
    assert "a float32 copy of the int8 answers" in " ".join(result["notes"])


def test_a_broken_peer_loses_no_other_row(bench, gpu, cuml):
    del cuml.TruncatedSVD
    result = bench(*SMALL, "--kernel", "portable", status=1)
    assert column(result, "status") == ["ok"] * 6 + ["failed", "ok"]
    assert "TruncatedSVD" in result["results"][-2]["cause"]


def test_a_full_device_loses_no_other_row(run, gpu, monkeypatch):
    def full(*_):
        raise MemoryError("Tried to allocate 9 GB.")

    gpu.backend.from_host = full
    monkeypatch.setattr(measuring, "memory_bandwidth", lambda at: 1e9 if at.on_host else full())
    printed = run("bench", *SMALL, "--kernel", "portable", "--out", "b.svg", status=1).out
    assert len(re.findall(r"^cupy .* FAILED: Out of memory.* 9 GB", printed, re.MULTILINE)) == 2
    assert len(re.findall(r"^(numpy|scikit-learn) .* kmeans", printed, re.MULTILINE)) == 4
    assert "bandwidth of cuda:0: not measured" in printed
    assert Path("b.svg").read_text().count("<!-- failed -->") == 2


def test_a_peer_whose_copies_would_not_fit_is_not_started(bench, monkeypatch):
    monkeypatch.setattr(measuring, "free_host_bytes", lambda: 1000)
    result = bench(*SMALL, "--library", "numpy,scikit-learn", "--kernel", "portable", status=1)
    assert column(result, "status") == ["ok", "ok", "failed", "failed"]


@pytest.mark.parametrize(
    ("misplaced", "starts"), [((0, 0, 0), 1), ((99, 0, 0), 3), ((99, 50, 0), 10), ((99, 50, 50), 3)]
)
def test_a_peer_gets_the_fewest_starts_that_it_needs(bench, monkeypatch, misplaced, starts):
    truth = problems.simulated(problems.Shape(600, 40, 3), "float32", 7, seed=0).expected["rmk"]

    def kmeans(points, k, n_init, seed):
        return (truth + (np.arange(600) < misplaced[peers.STARTS.index(n_init)])) % k

    monkeypatch.setitem(peers.PEERS, "scikit-learn", peers.SKLEARN._replace(kmeans=kmeans))
    assert column(bench(*SMALL, "--library", "scikit-learn"), "starts") == [starts] * 2


def test_a_fall_back_is_not_shown_as_fused(run, monkeypatch):
    monkeypatch.setattr(choice, "_on_cpu", lambda *_, **__: choice._Offer())
    printed = run("bench", *SMALL, "--library", "numpy", "--kernel", "fused").out
    assert "Fastest sck: numpy cpu portable (fell back)" in printed
    assert "numpy cpu fused" not in printed


def test_timing_nothing_is_no_success(run):
    printed = run("bench", *SMALL, *PORTABLE, "--dtype", "bfloat16", "--out", "b.png", status=1)
    assert "Nothing was timed" in printed.out


def test_the_plot_has_a_row_for_each_fit(bench):
    result = bench(*SMALL, "--device", "cpu", "--kernel", "portable", "--out", "plots/b.svg")
    texts = re.findall(r"<!-- (.*) -->", Path("plots/b.svg").read_text())
    assert {"torch cpu portable: rmk", "scikit-learn cpu: sck", "svd"} <= set(texts)
    assert {f"{1e3 * seconds:,.1f}" for seconds in column(result, "seconds")} <= set(texts)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([CLEAN], "needs the number of classes.*-k 3"),
        ([CLEAN, "-k", 0], "-k is 0; pass"),
        ([CLEAN, "-k", 99], "99.*12"),
        ([CLEAN, "-k", 2, *SMALL], "--shape is for simulated answers. Leave out"),
        (["absent.csv", "-k", 2], "absent.csv"),
        (["-k", 2], "-k is for a file.*--shape"),
        (["--missing", "9"], "--missing is for a file"),
        (["--shape", "100,3,5"], "K of at most N and J"),
        (["--shape", "100000000000,9000,5"], "memory.*narrower --dtype"),
        (["--separation", "nan"], "positive number"),
        (["--repeats", 0], "--repeats is 0; pass"),
        (["--out", "results"], r"End it in one of \.png"),
        (["--library", "jax"], "pass some of numpy"),
        (["--library", "numpy", "--device", "cuda"], "None of numpy.*Change --device"),
        (["--device", "cuda:99"], "can use --device 'cuda:99'"),
        (["--library", "numpy,cuml", "--device", "cpu"], "cuml cannot run on cpu.*Leave it out"),
    ],
)
def test_a_bad_flag_gets_its_cause_and_remedy_before_any_timing(run, monkeypatch, flags, message):
    monkeypatch.delattr(trials, "upload")
    printed = run("bench", *flags, status=1)
    assert re.search(message, printed.err)
    assert not printed.out


@pytest.mark.parametrize("shape", ["100,10", "100x10x3", "1e5,10,3", "100,0,3"])
def test_a_bad_shape_is_shown_a_good_one(run, capsys, shape):
    with pytest.raises(SystemExit):
        run("bench", "--shape", shape)
    assert "such as 200000,500,6" in capsys.readouterr().err
