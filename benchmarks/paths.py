"""SCK on each CPU path: fused on all threads and on one, and the portable code that a GPU runs."""

from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

import wlcm_gpu as wg

from . import peers
from .runner import Args, Benchmark, Case, Race, Table, Tables
from .workloads import HEADLINE, Workload


def measure(workload: Workload) -> Race:
    """Milliseconds on each path."""
    responses, _ = workload.make()
    fit = partial(wg.sck, n_clusters=workload.n_clusters, random_state=0)

    def on_one_thread() -> Any:
        with threadpool_limits(1):
            return fit(responses, kernel="fused")

    calls: dict[str, Any] = {
        "fused": partial(fit, responses, kernel="fused"),
        "fused, one thread": on_one_thread,
        "portable NumPy": partial(fit, responses, kernel="portable"),
    }
    if peers.installed("torch"):
        calls["portable Torch"] = partial(fit, responses, kernel="portable", library="torch")
    return Race(calls, lambda seconds: {name: 1e3 * s for name, s in seconds.items()}, rounds=3)


def tables(args: Args) -> Tables:
    workloads = {"paper": HEADLINE["paper"].tiny()} if args.tiny else HEADLINE
    yield Table("paths", [Case({"workload": n}, (one,)) for n, one in workloads.items()], measure)


main = Benchmark(__doc__, tables).main

if __name__ == "__main__":
    main()
