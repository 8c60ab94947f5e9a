"""Time the workloads with a tuned constant at several values, each in a fresh process.

Example: python -m benchmarks.tuning _kernels.cpu.tiles._PANEL 12 24 48
"""

import importlib
import os
import tempfile
from collections.abc import Sequence
from functools import partial

import wlcm_gpu as wg

from . import harness
from .workloads import HEADLINE, WORKLOADS, Workload


def measure(
    constant: str, value: float, workloads: dict[str, Workload], kernel: str
) -> dict[str, float]:
    """Milliseconds of SCK on each workload."""
    module, _, name = f"wlcm_gpu.{constant}".rpartition(".")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder  # cached kernels hold the old value
        owner = importlib.import_module(module)
        setattr(owner, name, type(getattr(owner, name))(value))
        calls = {
            label: partial(wg.sck, one.make()[0], one.n_clusters, random_state=0, kernel=kernel)
            for label, one in workloads.items()
        }
        return {label: 1e3 * seconds for label, seconds in harness.race(calls, 4).items()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("constant", help="its path within wlcm_gpu")
    parser.add_argument("values", type=float, nargs="+")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(HEADLINE))
    parser.add_argument("--kernel", choices=("auto", "portable", "fused"), default="auto")
    args = parser.parse_args(argv)
    chosen = {n: WORKLOADS[n].tiny() if args.tiny else WORKLOADS[n] for n in args.workloads}
    rows = [
        {
            "value": value,
            **harness.in_new_process(measure, args.constant, value, chosen, args.kernel),
        }
        for value in args.values
    ]
    harness.report(args, "tuning", rows)


if __name__ == "__main__":
    main()
