"""SCK against an everyday and an expert peer, and RMK against the fastest K-means."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean
from tqdm import tqdm

import wlcm_gpu as wg

from . import harness, peers
from .workloads import HEADLINE, WORKLOADS, Workload

MARGIN = 0.002  # of error above an exact SVD with K-means
EXPERT_FLOOR, EXPERT_MEAN = 1.5, 3


class Contest:
    """One workload's data. Peers take a batch one problem at a time."""

    def __init__(self, workload: Workload) -> None:
        self.responses, self.truth = workload.make()
        self.k = workload.n_clusters
        self.problems = list(self.responses) if workload.problems > 1 else [self.responses]

    def each(self, step: peers.Step, inputs: Sequence[Any] | None = None) -> list[Any]:
        """A step's results for all problems."""
        return [step(matrix, self.k) for matrix in inputs or self.problems]

    def error(self, labels: Any) -> float:
        """The mean share of misclassified subjects."""
        labels = np.reshape(labels, self.truth.shape)
        return float(np.mean([*map(wg.metrics.hamming_error, self.truth, labels)]))

    def fastest(
        self, steps: dict[str, peers.Step], judge: Callable[[Any], float], bar: float, inputs: Any
    ) -> tuple[str, peers.Step]:
        """The fastest step whose result is within the bar; if none is, the most accurate."""
        trials = {}
        for name, step in steps.items():
            call = partial(self.each, step, inputs)
            try:
                seconds, result = harness.timed(call)
            except (np.linalg.LinAlgError, ValueError):  # PROPACK gives up on some inputs
                continue
            trials[name] = harness.race({name: call}, 1)[name] if seconds < 3 else seconds, result
        errors = {}
        for name in sorted(trials, key=lambda name: trials[name][0]):
            errors[name] = judge(trials[name][1])
            if errors[name] <= bar:
                break
        return (best := min(errors, key=errors.__getitem__)), steps[best]


def _read_once(responses: Any) -> Callable[[], Any]:
    """Reads every byte on all cores, and does next to nothing with it."""
    flat = responses.reshape(-1).view(np.uint8)
    pool = ThreadPoolExecutor(cores := os.cpu_count() or 1)
    return lambda: list(pool.map(np.max, np.array_split(flat, cores)))


def measure_sck(workload: Workload, rounds: int) -> dict[str, Any]:
    """One row of the main table."""
    contest = Contest(workload)
    responses, k, exact = contest.responses, contest.k, contest.error(contest.each(peers.exact))

    def judge(lefts: list[Any]) -> float:
        return contest.error(contest.each(peers.sklearn_kmeans, lefts))

    svd_name, svd = contest.fastest(
        peers.svd_peers(contest.problems[0]), judge, exact + MARGIN, None
    )
    lefts = contest.each(svd)
    options = peers.kmeans_peers(lefts[0])
    kmeans_name, kmeans = contest.fastest(options, contest.error, exact + MARGIN, lefts)
    calls: dict[str, Callable[[], Any]] = {
        "sck": lambda: wg.sck(responses, k, random_state=0).labels,
        "everyday": lambda: contest.each(peers.everyday),
        "expert": lambda: contest.each(kmeans, contest.each(svd)),
    }
    if peers.installed("cuml") and not workload.sparse:
        calls["cuml"] = lambda: contest.each(peers.cuml_sck)
    errors = {f"{name} error": contest.error(call()) for name, call in calls.items()}
    ratios = [name for name in calls if name != "sck"]
    if not workload.sparse:
        calls["read"] = _read_once(responses)
    seconds = harness.race(calls, rounds)
    return {
        "ms": 1e3 * seconds["sck"],
        **{f"x {name}": seconds[name] / seconds["sck"] for name in ratios},
        "reads": seconds["sck"] / seconds.get("read", np.nan),
        "exact error": exact,
        **errors,
        "extra MB": harness.peak_bytes(calls["sck"]) / 1e6,
        "expert": f"{svd_name} + {kmeans_name}",
    }


def measure_rmk(workload: Workload, rounds: int) -> dict[str, Any]:
    """One row of the table for RMK. The peer has to match RMK's error."""
    contest = Contest(workload)

    def ours() -> Any:
        return wg.rmk(contest.responses, contest.k, random_state=0).labels

    error, options = contest.error(ours()), peers.kmeans_peers(contest.problems[0])
    name, kmeans = contest.fastest(options, contest.error, error + MARGIN, None)
    seconds = harness.race({"rmk": ours, "peer": lambda: contest.each(kmeans)}, rounds)
    return {
        "ms": 1e3 * seconds["rmk"],
        "x peer": seconds["peer"] / seconds["rmk"],
        "rmk error": error,
        "peer error": contest.error(contest.each(kmeans)),
        "peer": name,
    }


def shortfalls(rows: list[dict[str, Any]], workloads: dict[str, Workload]) -> list[str]:
    """The floors that the table misses."""
    missed = []
    for row in rows:
        name, floor = row["workload"], workloads[row["workload"]].floor
        if row["sck error"] > row["exact error"] + MARGIN:
            missed.append(f"{name}: the error")
        for peer, least in (("everyday", floor), ("expert", floor and EXPERT_FLOOR)):
            if least and row[f"x {peer}"] < least:
                missed.append(f"{name}: {least}x {peer}")
    floored = [row["x expert"] for row in rows if workloads[row["workload"]].floor]
    if len(floored) == len(HEADLINE):
        print(f"Geometric mean against expert: {gmean(floored):.2f}x")
        if gmean(floored) < EXPERT_MEAN:
            missed.append(f"a geometric mean of {EXPERT_MEAN}x expert")
    return missed


def main(argv: Sequence[str] | None = None) -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(HEADLINE))
    parser.add_argument("--method", choices=("sck", "rmk"), default="sck")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args(argv)
    workloads = {n: WORKLOADS[n].tiny() if args.tiny else WORKLOADS[n] for n in args.workloads}
    measure = measure_sck if args.method == "sck" else measure_rmk
    rows = [
        {"workload": name, **harness.in_new_process(measure, workload, args.rounds)}
        for name, workload in tqdm(workloads.items(), "workloads")
    ]
    harness.report(args, f"speed-{args.method}", rows)
    missed = shortfalls(rows, workloads) if args.method == "sck" else []
    print(*(f"Missed: {floor}" for floor in missed), sep="\n")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
