"""Every benchmark at a tiny size, so that none can rot."""

import importlib
import json

import pytest

from benchmarks import simulations
from tests.support import ROOT, python


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("command", "result"),
    [
        ("accuracy", "coverage"),
        ("beyond", "beyond-scaling"),
        ("device", "device"),
        ("multiples --rounds 1", "multiples"),
        ("commands", "commands"),
        ("large", "large"),
        ("mixture", "mixture"),
        ("paths", "paths"),
        ("scaling --library torch", "scaling-exponents"),
        ("shortcuts --rounds 1 --only look-ahead", "shortcuts"),
        ("speed --workloads batch --rounds 1", "speed-sck"),
        ("speed --workloads sparse --rounds 1 --method rmk", "speed-rmk"),
        ("tuning _rows.local._MOST_DEVICE_BLOCK 512 --workloads paper --method refine", "tuning"),
    ],
)
def test_a_benchmark_writes_its_results(command, result, tmp_path):
    name, *args = command.split()
    if name == "mixture":
        pytest.importorskip("stepmix", reason="StepMix, of the peers extra, is not installed")
    assert not importlib.import_module(f"benchmarks.{name}").main(
        [*args, "--tiny", f"--out={tmp_path}"]
    )
    record = json.loads((tmp_path / f"{result}.json").read_text())
    assert record["rows"]
    assert "numpy" in record["machine"]["versions"]


def test_interrupted_simulations_resume(tmp_path, monkeypatch):
    args, run, calls = ["--tiny", f"--out={tmp_path}"], simulations.run_point, []

    def interrupted(point, options):
        calls.append(point)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(point, options)

    monkeypatch.setattr(simulations, "run_point", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simulations.main(args)
    simulations.main(args)
    assert len(calls) == len(set(calls)) + 1 == 5
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "simulation-6.png",
        "simulation-8.png",
    }


def test_the_timing_suite(tmp_path):
    options = "--tiny", "--library=torch", f"--benchmark-json={tmp_path / 'timings.json'}"
    python("-m", "pytest", ROOT / "benchmarks", *options)
    assert len(json.loads((tmp_path / "timings.json").read_text())["benchmarks"]) == 18
