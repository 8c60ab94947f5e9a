"""Every benchmark at a tiny size, so that none can rot."""

import importlib
import json
import os
import warnings

import pandas as pd
import pytest

import wlcm_gpu as wg
from benchmarks import em_peers, runner, simulations, speed
from tests.support import ROOT, python

pytestmark = pytest.mark.full


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("command", "result"),
    [
        ("accuracy", "coverage"),
        ("beyond", "beyond-scaling"),
        ("calls --rounds 1 --data", "calls"),
        ("device", "device"),
        ("em --data", "em"),
        ("many_classes --rounds 1", "many-classes"),
        ("distribution --rounds 1 --data", "distribution-speed"),
        ("inference --rounds 1 --data", "inference-speed"),
        ("multiples --rounds 1", "multiples"),
        ("commands", "commands"),
        ("known --seeds 1 --data", "known"),
        ("large", "large"),
        ("mixture", "mixture"),
        ("parquet", "parquet"),
        ("paths", "paths"),
        ("precision", "precision-summary"),
        ("ratings --methods lca --data", "ratings-cost"),
        ("real --rounds 1 --data", "real"),
        ("scaling --library torch", "scaling-exponents"),
        ("shortcuts --rounds 1 --only look-ahead", "shortcuts"),
        ("speed --workloads batch --rounds 1", "speed-sck"),
        ("speed --workloads sparse --rounds 1 --method rmk", "speed-rmk"),
        ("surveys --data", "ipip-classes"),
        ("tuning _rows.heights._MOST_DEVICE_BYTES 512 --workloads paper --method refine", "tuning"),
    ],
)
def test_a_benchmark_writes_its_results(command, result, tmp_path, request):
    name, *args = command.split()
    if "--data" in args:
        args.append(str(request.getfixturevalue("data_dir")))
    if peer := {"mixture": "stepmix", "many_classes": "faiss"}.get(name):
        pytest.importorskip(peer, reason=f"{peer}, of the peers extra, is not installed")
    assert not importlib.import_module(f"benchmarks.{name}").main(
        [*args, "--tiny", f"--out={tmp_path}"]
    )
    record = json.loads((tmp_path / f"{result}.json").read_text())
    assert record["rows"]
    assert "numpy" in record["machine"]["versions"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["categorical", "normal"])
def test_every_peer_of_em_reaches_the_likelihood_of_lca(family):
    kind, dtype = ("binomial", "int8") if family == "categorical" else ("normal", "float32")
    responses = wg.simulate(kind, 2000, 30, 2, 3, dtype=dtype, random_state=0).responses
    options = {"variances": "class"} if family == "normal" else {}
    goal = wg.lca(responses, 2, family=family, random_state=0, **options).log_likelihood
    problem = em_peers.Problem(responses, 2, family)
    for name, peer in em_peers.peers_for(problem).items():
        reached = em_peers.log_likelihood(problem, peer(problem, 60, 0))
        assert reached == pytest.approx(goal, abs=0.01), name


def test_the_runner_races_contenders_while_their_case_is_open(tmp_path):
    events, seen = [], {}

    def measure(size):
        warnings.warn("ignored", stacklevel=1)
        yield {"who": "nobody"}
        contenders = {name: lambda name=name: events.append(name) for name in "ab"}
        yield runner.Race(contenders, lambda seconds: [{"who": who} for who in seconds], pause=0)
        events.append(str(size))

    def tables(args):
        yield runner.Table("raced", [runner.Case({"N": 7}, (7,))], measure)
        yield runner.Derived("count", lambda results: [{"rows": len(results["raced"])}])

    flags = [runner.rounds_flag(2)]
    benchmark = runner.Benchmark("", tables, flags, quiet=True, finish=lambda _, r: seen.update(r))
    with warnings.catch_warnings(action="error"):
        benchmark.main([f"--out={tmp_path}"])
    assert "".join(events) == "aaabbbaaabbb7"
    assert seen["raced"].to_numpy().tolist() == [[7, "nobody"], [7, "a"], [7, "b"]]
    assert json.loads((tmp_path / "count.json").read_text())["rows"] == [{"rows": 3}]


def process_row():
    return {"process": os.getpid()}


def test_each_isolated_case_has_a_process_of_its_own(tmp_path):
    table = runner.Table("processes", [runner.Case({})] * 2, process_row, isolated=True)
    runner.Benchmark("", lambda args: [table]).main([f"--out={tmp_path}"])
    rows = json.loads((tmp_path / "processes.json").read_text())["rows"]
    assert len({os.getpid(), *(row["process"] for row in rows)}) == 3


@pytest.mark.parametrize(
    ("speed_up", "error", "fails"), [(4, 0, False), (3, 0, True), (4, 1, True)]
)
def test_speed_fails_on_a_missed_floor(speed_up, error, fails):
    row = {"workload": "paper", "x expert": speed_up, "sck error": error, "exact error": 0}
    args = runner.Args(method="sck", tiny=False)
    assert speed.misses_a_floor(args, {"speed-sck": pd.DataFrame([row])}) is fails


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
