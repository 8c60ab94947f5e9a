"""SCK against an everyday and an expert peer, and RMK against the fastest K-means.

Each peer's K-means gets the fewest of 1, 3 or 10 starts that reach the error for three seeds.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean

import wlcm_gpu as wg
from wlcm_gpu._cli.bench.peers import MARGIN, STARTS
from wlcm_gpu._core.bandwidth import reader

from . import clock, peers, runner
from .runner import Args, Benchmark, Case, Flag, Race, Results, Row, Table, Tables
from .workloads import HEADLINE, IN_MEAN, WORKLOADS, Workload, sized

_SEEDS = range(3)


class Contest:
    """One workload's data. Peers take a batch one problem at a time."""

    def __init__(self, workload: Workload) -> None:
        self.responses, self.truth = workload.make()
        self.k = workload.n_clusters
        self.problems = list(self.responses) if workload.problems > 1 else [self.responses]

    def each(self, step: peers.Step, inputs: Sequence[Any] | None = None) -> list[Any]:
        """A step's results for all problems."""
        return [step(matrix, self.k) for matrix in inputs or self.problems]

    def seeded(self, step: peers.Seeded, starts: int, seed: int, inputs: Any = None) -> list[Any]:
        """The same for a step with K-means in it."""
        return self.each(lambda matrix, k: step(matrix, k, starts, seed), inputs)

    def error(self, labels: Any) -> float:
        """The mean share of misclassified subjects."""
        labels = np.reshape(labels, self.truth.shape)
        return float(np.mean([*map(wg.metrics.hamming_error, self.truth, labels)]))

    def fewest_starts(self, step: peers.Seeded, bar: float, inputs: Any = None) -> tuple[int, bool]:
        """Those with which every seed is within the bar, and whether any number is."""
        for starts in STARTS:
            if all(self.error(self.seeded(step, starts, seed, inputs)) <= bar for seed in _SEEDS):
                return starts, True
        return STARTS[-1], False

    def fastest_svd(self, bar: float) -> tuple[str, peers.Step]:
        """The fastest whose U leads to an error within the bar; if none, the most accurate."""
        steps, trials = peers.svd_peers(self.problems[0]), {}
        for name, step in steps.items():
            try:
                trials[name] = _trial(partial(self.each, step))
            except (np.linalg.LinAlgError, ValueError):  # PROPACK gives up on some inputs
                continue
        errors = {}
        for name in sorted(trials, key=lambda name: trials[name][0]):
            errors[name] = self.error(self.each(peers.sklearn_kmeans, trials[name][1]))
            if errors[name] <= bar:
                break
        return (best := min(errors, key=errors.__getitem__)), steps[best]

    def fastest_kmeans(self, bar: float, inputs: Any = None) -> tuple[str, peers.Seeded, int]:
        """The fastest that is within the bar, if any is; and its number of starts."""
        steps, entries = peers.kmeans_peers((inputs or self.problems)[0]), []
        for name, step in steps.items():
            starts, within = self.fewest_starts(step, bar, inputs)
            seconds, _ = _trial(partial(self.seeded, step, starts, 0, inputs))
            entries.append((not within, seconds, name, starts))
        _, _, name, starts = min(entries)
        return f"{name} x{starts}", steps[name], starts


def _trial(call: Callable[[], Any]) -> tuple[float, Any]:
    """The lesser time of a few calls, or that of one slow call; and the result."""
    seconds, result = clock.timed(call)
    repeats = 2 if seconds < 1 else 0
    return min([seconds, *(clock.timed(call)[0] for _ in range(repeats))]), result


def measure_sck(workload: Workload) -> Race:
    """One row of the main table."""
    contest = Contest(workload)
    responses, k, exact = contest.responses, contest.k, contest.error(contest.each(peers.exact))

    svd_name, svd = contest.fastest_svd(bar := exact + MARGIN)
    kmeans_name, kmeans, starts = contest.fastest_kmeans(bar, contest.each(svd))
    everyday_starts, _ = contest.fewest_starts(peers.everyday, bar)
    seeded: dict[str, Callable[[int], Any]] = {
        "sck": lambda seed: wg.sck(responses, k, random_state=seed).labels,
        "everyday": partial(contest.seeded, peers.everyday, everyday_starts),
        "expert": lambda seed: contest.seeded(kmeans, starts, seed, contest.each(svd)),
    }
    if peers.installed("cuml") and not workload.sparse:
        gpu_starts, _ = contest.fewest_starts(peers.cuml_sck, bar)
        seeded["cuml"] = partial(contest.seeded, peers.cuml_sck, gpu_starts)
    calls = {name: clock.reseeded(call) for name, call in seeded.items()}
    errors = {f"{name} error": contest.error(call()) for name, call in calls.items()}
    ratios = [name for name in calls if name != "sck"]
    if not workload.sparse:
        calls["read"] = reader(responses)

    def row(seconds: dict[str, float]) -> Row:
        return {
            "ms": 1e3 * seconds["sck"],
            **{f"x {name}": seconds[name] / seconds["sck"] for name in ratios},
            "reads": seconds["sck"] / seconds.get("read", np.nan),
            "exact error": exact,
            **errors,
            "extra MB": clock.peak_bytes(calls["sck"]) / 1e6,
            "everyday starts": everyday_starts,
            "expert": f"{svd_name} + {kmeans_name}",
        }

    return Race(calls, row)


def measure_rmk(workload: Workload) -> Race:
    """One row of the table for RMK. The peer has to match RMK's error."""
    contest = Contest(workload)

    def ours(seed: int) -> Any:
        return wg.rmk(contest.responses, contest.k, random_state=seed).labels

    error = max(contest.error(ours(seed)) for seed in _SEEDS)
    name, kmeans, starts = contest.fastest_kmeans(error + MARGIN)
    peer = partial(contest.seeded, kmeans, starts)

    def row(seconds: dict[str, float]) -> Row:
        return {
            "ms": 1e3 * seconds["rmk"],
            "x peer": seconds["peer"] / seconds["rmk"],
            "rmk error": error,
            "peer error": contest.error(peer(0)),
            "peer": name,
        }

    return Race({"rmk": clock.reseeded(ours), "peer": clock.reseeded(peer)}, row)


def tables(args: Args) -> Tables:
    cases = {name: Case({"workload": name}, (sized(name, args.tiny),)) for name in args.workloads}
    measure = measure_sck if args.method == "sck" else measure_rmk
    yield Table(f"speed-{args.method}", cases.values(), measure, isolated=True)


def misses_a_floor(args: Args, results: Results) -> bool:
    """Prints the floors that SCK misses. RMK has none."""
    rows = results["speed-sck"].to_dict("records") if args.method == "sck" else []
    missed = []
    for row in rows:
        name, floor = row["workload"], sized(row["workload"], args.tiny).floor
        if row["sck error"] > row["exact error"] + MARGIN:
            missed.append(f"{name}: the error")
        if floor and row["x expert"] < floor:
            missed.append(f"{name}: {floor}x expert")
    in_mean = [row["x expert"] for row in rows if row["workload"] in IN_MEAN]
    if len(in_mean) == len(IN_MEAN):
        print(f"Geometric mean against expert: {gmean(in_mean):.2f}x")
    print(*(f"Missed: {floor}" for floor in missed), sep="\n")
    return bool(missed)


_FLAGS = [
    Flag("--workloads", nargs="+", choices=WORKLOADS, default=list(HEADLINE)),
    Flag("--method", choices=("sck", "rmk"), default="sck"),
    runner.rounds_flag(5),
]
main = Benchmark(__doc__, tables, _FLAGS, finish=misses_a_floor).main

if __name__ == "__main__":
    sys.exit(main())
