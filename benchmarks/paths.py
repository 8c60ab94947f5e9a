"""SCK on each CPU path: fused on all threads and on one, and the portable code that a GPU runs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

import wlcm_gpu as wg

from . import harness, peers
from .workloads import HEADLINE, Workload


def measure(workload: Workload) -> dict[str, float]:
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
    return {name: 1e3 * seconds for name, seconds in harness.race(calls, 3).items()}


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.parser(__doc__).parse_args(argv)
    workloads = {"paper": HEADLINE["paper"].tiny()} if args.tiny else HEADLINE
    rows = [
        {"workload": name, **measure(one)} for name, one in tqdm(workloads.items(), "workloads")
    ]
    harness.report(args, "paths", rows)


if __name__ == "__main__":
    main()
