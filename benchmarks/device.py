"""What a fit asks of a GPU, counted on the tests' simulated device. Nothing here runs on one.

Launches and bytes come from the real launch code, and the values from the CPU's kernels. A call
is counted when it is made a second time, and so without the trial of each kernel at its first use.

The times are models, not measurements. An A100 moves bytes at 85% of 1.555 TB/s, does the fused
kernels' arithmetic at 20% of 19.5 TFLOP/s, and takes 5 µs for a launch and 10 µs for a wait. The
time that this machine's host took between them is added, and nothing overlaps. "32 cores" is the
time of one core of this machine, with the passes over 30,000 rows or more divided by 24.
"""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import wlcm_gpu as wg
from wlcm_gpu._core.rows import Rows

from . import runner, surveys
from .real import resampled
from .runner import Args, Benchmark, Case, Results, Row, Table, Tables
from .workloads import HEADLINE, Workload, ratings

_BYTES_PER_SECOND, _FLOPS_PER_SECOND = 0.85 * 1.555e12, 0.2 * 19.5e12
_LAUNCH_SECONDS, _SYNC_SECONDS = 5e-6, 10e-6
_LARGE_PASS, _SPEED_UP = 30_000, 24

_ITEMS, _CLASSES = 50, 5  # of the survey
_MANY_ITEMS = 1_000
_WORKLOADS = {name: HEADLINE[name] for name in ("large", "batch")} | {
    "faint": Workload("bernoulli", 20_000, 1_000, 8, 0.03, "float32"),
    "k100": Workload("poisson", 20_000, 1_000, 100, 1, "float32"),
}


class Floor(NamedTuple):
    """The most that a call may ask of a GPU, on a survey of a million rows."""

    launches: int
    bytes_over_r: int


FLOORS = {
    "sck": Floor(60, 16),
    "rmk": Floor(1_000, 75),
    "sck, gaps": Floor(700, 30),
    "refine": Floor(520, 60),
    "lca": Floor(1_400, 150),
    "select_k": Floor(2_400, 80),
}


class Call(NamedTuple):
    """A public function with all its arguments but R and `kernel`, and R on the host."""

    function: Callable[..., Any]
    responses: Any

    @staticmethod
    def of(function: Callable[..., Any], responses: Any, *args: Any, **options: Any) -> "Call":
        def call(rows: Any, kernel: str = "auto") -> Any:
            return function(rows, *args, random_state=0, kernel=kernel, **options)

        return Call(call, responses)


def survey_call(name: str, n_subjects: int, n_items: int = _ITEMS) -> Call:
    """One of those that have a floor."""
    responses, k = ratings(n_subjects, n_items, _CLASSES), _CLASSES
    if name == "sck, gaps":
        gaps = np.random.default_rng(1).random(responses.shape) < 0.05
        responses = np.where(gaps, np.float32("nan"), responses)
        return Call.of(wg.sck, responses, k, nan_policy="omit")
    if name == "refine":
        return Call.of(wg.refine, responses, wg.sck(responses, k, random_state=0), "categorical")
    if name == "lca":
        return Call.of(wg.lca, responses, k, family="categorical")
    if name == "select_k":
        return Call.of(wg.select_k, responses, max_k=8)
    return Call.of(getattr(wg, name), responses, k)


def measure(call: Call, kernel: str = "auto") -> Row:
    """The counts of one call. The peak is of the memory beyond R."""
    import torch

    simulated = import_module("tests.devices.simulated")  # it changes Torch for good
    with simulated.simulate():
        tensor = torch.from_numpy(call.responses).to(simulated.DEVICE)

    def count() -> tuple[Any, float]:
        with simulated.simulate() as ledger, warnings.catch_warnings(action="ignore"):
            began = time.perf_counter()
            call.function(tensor, kernel)
            return ledger, time.perf_counter() - began - ledger.seconds

    with import_module("tests.devices.counted").fused_kernels():
        first, host = count()
        ledger, host = (first, host) if kernel == "portable" else count()
    syncs = ledger.syncs.total()
    waits = ledger.launches * _LAUNCH_SECONDS + syncs * _SYNC_SECONDS
    busy = ledger.moved / _BYTES_PER_SECOND + ledger.flops / _FLOPS_PER_SECOND
    return {
        "launches": ledger.launches,
        "at first use": first.launches,
        "syncs": syncs,
        "bytes / R": ledger.moved / call.responses.nbytes,
        "peak / R": ledger.peak / call.responses.nbytes,
        "host ms": 1e3 * host,
        "A100 ms": 1e3 * (busy + waits + host),
    }


@contextlib.contextmanager
def _timing_large_passes(seconds: list[float]) -> Iterator[None]:
    scan = Rows.scan

    def timed(rows: Rows, *args: Any, **options: Any) -> Any:
        began = time.perf_counter()
        result = scan(rows, *args, **options)
        if rows.n_rows >= _LARGE_PASS:
            seconds.append(time.perf_counter() - began)
        return result

    with mock.patch.object(Rows, "scan", timed):
        yield


def _on_cores(call: Call) -> Row:
    import numba

    numba.set_num_threads(1)
    call.function(call.responses)  # which loads the kernels
    large: list[float] = []
    with _timing_large_passes(large):
        began = time.perf_counter()
        call.function(call.responses)
        whole = time.perf_counter() - began
    spared = sum(large) * (1 - 1 / _SPEED_UP)
    return {"one core ms": 1e3 * whole, "32 cores ms": 1e3 * (whole - spared)}


def _against_floor(name: str, n_subjects: int, kernel: str) -> Row:
    counts, floor = measure(survey_call(name, n_subjects), kernel), FLOORS[name]
    met = counts["launches"] <= floor.launches and counts["bytes / R"] <= floor.bytes_over_r
    return counts | {"floors": "{}, {}".format(*floor), "met": met}


def _against_cores(name: str, n_subjects: int, n_items: int) -> Row:
    call = survey_call(name, n_subjects, n_items)
    with threadpool_limits(1):
        row, counts = _on_cores(call), measure(call)
    row |= {name: counts[name] for name in ("host ms", "A100 ms")}
    return row | {"32 cores / A100": row["32 cores ms"] / row["A100 ms"]}


def _other_shape(name: str, method: str, args: Args) -> Row:
    if name == "ipip":
        responses = surveys.ipip(args.data)[0].to_numpy(float)
        responses, k = resampled(responses, 2_000 if args.tiny else 200_000), 3
    else:
        workload = _WORKLOADS[name].tiny() if args.tiny else _WORKLOADS[name]
        responses, k = workload.make()[0], workload.n_clusters
    return measure(Call.of(getattr(wg, method), responses, k), args.kernel)


def _in_one_process(measure: Callable[..., Row], cases: list[Case]) -> list[Row]:
    return [case.labels | measure(*case.inputs) for case in cases]


def _table(name: str, measure: Callable[..., Row], cases: list[Case]) -> Table:
    """The simulated device needs a process of its own, and one is enough."""
    together = functools.partial(_in_one_process, measure)
    return Table(name, [Case({}, (cases,))], together, isolated=True)


def tables(args: Args) -> Tables:
    n = 600 if args.tiny else 1_000_000
    calls = [Case({"call": name}, (name, n, args.kernel)) for name in FLOORS]
    yield _table("device", _against_floor, calls)

    shapes = [
        Case({"workload": name, "method": method}, (name, method, args))
        for name in (*_WORKLOADS, *(["ipip"] if args.data else []))
        for method in ("sck", "rmk")
    ]
    yield _table("device-shapes", _other_shape, shapes)

    sizes = [
        Case({"call": name, "N": values // j, "J": j}, (name, values // j, j))
        for name in ("sck", "rmk", "lca")
        for j in ([_ITEMS] if args.tiny else [_ITEMS, _MANY_ITEMS])
        for values in ([15_000] if args.tiny else [10**6 * size for size in args.sizes])
    ]
    yield _table("device-sizes", _against_cores, sizes)


def missed_a_floor(args: Args, results: Results) -> bool:
    """The floors are for the fused kernels at the full size."""
    return not (args.tiny or args.kernel == "portable" or results["device"]["met"].all())


_FLAGS = [
    runner.data_flag("the folder of real data sets, to add IPIP"),
    runner.Flag("--kernel", choices=("auto", "portable"), default="auto"),
    runner.Flag(
        "--sizes", type=int, nargs="*", default=[5, 50, 200, 800], help="in millions of values"
    ),
]
main = Benchmark(__doc__, tables, _FLAGS, finish=missed_a_floor).main

if __name__ == "__main__":
    raise SystemExit(main())
