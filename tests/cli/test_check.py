"""`wlcm-gpu check` passes on a sound install, and each of its cases can fail."""

import dataclasses
import json
from types import SimpleNamespace

import numpy as np
import pytest

from wlcm_gpu._cli import check, trials
from wlcm_gpu._core.place import HOST, is_sparse
from wlcm_gpu._kernels import choice, cpu

NEW_CASES = [("ratings", "lca")] + [
    (problem, method)
    for problem in ("gaps", "sparse", "100,000 rows")
    for method in ("sck", "rmk", "lca")
]


@pytest.fixture
def only(monkeypatch):
    """Check one problem, on NumPy or on the given places."""

    def only(problem, places=(HOST,)):
        monkeypatch.setattr(check, "_PROBLEMS", {problem: check._PROBLEMS[problem]})
        monkeypatch.setattr(check, "available", lambda: (list(places), []))

    return only


def failures(run):
    result = json.loads(run("check", "--json", status=1).out)
    assert not result["ok"]
    return [row for row in result["results"] if not row["ok"]]


@pytest.mark.full
def test_every_case_passes_on_every_place_and_kernel(run):
    result = json.loads(run("check", "--json").out)
    assert result["ok"]
    assert result["versions"]["numpy"] == np.__version__
    assert result.keys() >= {"hardware", "absent"}
    for library in ("numpy", "torch"):
        for kernel in ("portable", "fused"):
            rows = [
                row
                for row in result["results"]
                if (row["library"], row["device"], row["kernel"]) == (library, "cpu", kernel)
            ]
            assert {(row["problem"], row["method"]) for row in rows} > set(NEW_CASES)
            assert {row["kernel_ran"] for row in rows} == {kernel}
            assert all(row.keys() >= {"labels_off", "theta_off", "seconds"} for row in rows)


def test_speed_takes_the_large_problems(run, only, monkeypatch):
    monkeypatch.setattr(check, "_LARGE_PROBLEMS", {"large": check._PROBLEMS["offset"]})
    only("ratings")
    rows = json.loads(run("check", "--speed", "--json").out)["results"]
    assert [row["problem"] for row in rows] == ["large"] * 4


def test_a_wrong_kernel_is_caught(run, only, monkeypatch):
    def wrong(block, centers, keep, *others):
        found = cpu.dense_twins.assign(block, centers, keep, *others)
        found.kept = found.kept[:, ::-1] if keep == "labels" else found.kept
        return found

    only("ratings")
    faulty = [t._replace(kernel=wrong) for t in cpu.TWINS if t.kernel is cpu.dense_twins.assign]
    monkeypatch.setattr(cpu, "TWINS", faulty + cpu.TWINS)
    assert "MISMATCH" in run("check", status=1).out


def misread(responses):
    """As a faulty device might: gaps as zeros, no stored value above 1, or the last rows mixed."""
    if is_sparse(responses):
        return responses.minimum(1)
    if np.isnan(responses).any():
        return np.nan_to_num(responses)
    return np.concatenate([responses[:-1000], responses[-1000:][::-1]])


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("problem", "method"), NEW_CASES)
def test_misread_rows_are_caught_in_each_case(run, only, monkeypatch, problem, method):
    """The fault is in every fit by the method, so an answer from the package would share it."""
    sound = getattr(check, method)
    only(problem)
    monkeypatch.setattr(trials, "kernels_of", lambda place: ("fused",))
    monkeypatch.setattr(check, method, lambda rows, **options: sound(misread(rows), **options))
    assert [(row["method"], row.get("error")) for row in failures(run)] == [(method, None)]


@pytest.mark.parametrize(("factor", "verdict"), [(1.001, "in likelihood"), (np.nan, "FAILED")])
def test_a_wrong_likelihood_is_caught(run, only, monkeypatch, factor, verdict):
    def wrong(rows, sound=check.lca, **options):
        fit = sound(rows, **options)
        parts = {"labels": fit.labels, "theta": fit.theta, "info": fit.info}
        return SimpleNamespace(log_likelihood=factor * fit.log_likelihood, **parts)

    only("gaps")
    monkeypatch.setattr(check, "lca", wrong)
    assert run("check", status=1).out.count(verdict) == 2


def test_a_fused_kernel_that_fell_back_is_not_called_good(run, only, monkeypatch):
    only("offset")
    monkeypatch.setattr(choice, "_on_cpu", lambda *_, **__: choice._Offer())
    found = [(row["kernel"], row["kernel_ran"], row["labels_off"]) for row in failures(run)]
    assert found == [("fused", "portable", 0)] * 2
    assert "FELL BACK to portable" in run("check", status=1).out


def test_the_reason_for_a_fall_back_is_the_fits_own():
    fit = SimpleNamespace(info=SimpleNamespace(kernel="portable", why_portable="No NVRTC."))
    assert trials.why_fell_back(fit, "fused") == "No NVRTC."
    assert trials.why_fell_back(fit, "portable") is None


@pytest.mark.parametrize(
    ("kind", "fitted", "skipped"),
    [
        ("torch cuda", {"portable"}, {"fused"}),
        ("cupy cuda", {"portable"}, {"fused"}),
        ("torch mps", set(), {"portable"}),
    ],
)
def test_sparse_rows_that_a_gpu_refuses_by_design_are_no_failure(
    run, only, monkeypatch, kind, fitted, skipped
):
    gpu = dataclasses.replace(HOST)
    vars(gpu).update(kind=kind, on_host=False)
    only("sparse", [gpu])
    monkeypatch.setattr(trials, "upload", lambda responses, place: responses)
    result = json.loads(run("check", "--json").out)
    assert {row["kernel"] for row in result["results"]} == fitted
    assert {row["kernel"] for row in result["skipped"]} == skipped
