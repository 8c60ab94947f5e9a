"""What a fit asks of a GPU, counted on the tests' simulated device. Nothing here runs on one.

The last column is a model of an A100, not a measurement: bytes at 1.5 TB/s, 5 µs for a launch,
15 µs for a synchronisation, and the time that this machine's host took between them.
"""

import time
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from scipy.stats import gmean

import wlcm_gpu as wg

from . import runner, surveys
from .real import resampled
from .runner import Args, Benchmark, Case, Results, Row, Table, Tables
from .workloads import HEADLINE, Workload

_BYTES_PER_SECOND, _LAUNCH_SECONDS, _SYNC_SECONDS = 1.5e12, 5e-6, 15e-6
_WORKLOADS = {name: HEADLINE[name] for name in ("large", "survey", "batch")} | {
    "faint": Workload("bernoulli", 20_000, 1_000, 8, 0.03, "float32"),
    "k100": Workload("poisson", 20_000, 1_000, 100, 1, "float32"),
}


def _inputs(data: Path | None, tiny: bool) -> Iterator[tuple[str, Any, int]]:
    for name, workload in _WORKLOADS.items():
        sized = workload.tiny() if tiny else workload
        yield name, sized.make()[0], sized.n_clusters
    if data:
        ipip = surveys.ipip(data)[0].to_numpy(float)
        yield "ipip", resampled(ipip, 2_000 if tiny else 200_000), 3


def measure(method: Any, responses: Any, k: int) -> dict[str, float]:
    """The counts of one fit."""
    import torch

    simulated = import_module("tests.devices.simulated")  # it changes Torch for good
    with simulated.simulate():
        tensor = torch.from_numpy(responses).to(simulated.DEVICE)
    with simulated.simulate() as ledger, warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        fit = method(tensor, k, random_state=0)
        host = time.perf_counter() - began - ledger.seconds
    syncs = ledger.syncs.total()
    waits = ledger.launches * _LAUNCH_SECONDS + syncs * _SYNC_SECONDS
    return {
        "launches": ledger.launches,
        "syncs": syncs,
        "bytes / R": ledger.moved / responses.nbytes,
        "host ms": 1e3 * host,
        "objective": float(sum(fit.info.objective) if responses.ndim == 3 else fit.info.objective),
        "modelled ms": 1e3 * (ledger.moved / _BYTES_PER_SECOND + waits + host),
    }


def _all_rows(data: Path | None, tiny: bool) -> list[Row]:
    measure(wg.sck, _WORKLOADS["faint"].tiny().make()[0], 2)  # imports are no part of a fit
    return [
        {"workload": name, "method": method.__name__, **measure(method, responses, k)}
        for name, responses, k in _inputs(data, tiny)
        for method in (wg.sck, wg.rmk)
    ]


def tables(args: Args) -> Tables:
    everything = Case({}, (args.data, args.tiny))  # so that all fits share one warm process
    yield Table("device", [everything], _all_rows, isolated=True, numbers="{:.7g}")


def print_means(args: Args, results: Results) -> None:
    table = results["device"]
    means = (f"{gmean(table[name]):.4g} {name}" for name in ("launches", "syncs", "modelled ms"))
    print("Geometric means:", ", ".join(means))


_FLAGS = [runner.data_flag("the folder of real data sets, to add IPIP")]
main = Benchmark(__doc__, tables, _FLAGS, finish=print_means).main

if __name__ == "__main__":
    main()
