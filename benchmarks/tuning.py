"""Time the workloads with a tuned constant at several values, each in a fresh process.

The objective stands beside the time, since many constants trade one for the other.

Example: python -m benchmarks.tuning _solvers.search._SAMPLE 1024 2048 4096 --data DIR
"""

import argparse
import ast
import importlib
import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import wlcm_gpu as wg

from . import harness, surveys
from .workloads import HEADLINE, WORKLOADS

_SEEDS = 5
_METHODS: dict[str, Callable[..., wg.Fit]] = {
    "sck": wg.sck,
    "rmk": wg.rmk,
    "lca": wg.lca,
    "refine": lambda r, k, **options: wg.refine(r, wg.sck(r, k, **options), **options),
}


def _problems(args: argparse.Namespace) -> dict[str, tuple[Any, int]]:
    """The responses and K, by name."""
    chosen = {n: WORKLOADS[n].tiny() if args.tiny else WORKLOADS[n] for n in args.workloads}
    problems = {name: (one.make()[0], one.n_clusters) for name, one in chosen.items()}
    if args.data:
        for load in (surveys.ipip, surveys.bfptrn):
            problems[load.__name__] = load(args.data)[0].to_numpy(), 3
    return problems


def measure(args: argparse.Namespace, value: object) -> list[dict[str, Any]]:
    """Milliseconds, and the mean objective and passes over a few seeds, on each problem."""
    module, _, name = f"wlcm_gpu.{args.constant}".rpartition(".")
    place, rows = harness.place_of(args), []
    options = {"kernel": args.kernel, "library": args.library, "device": args.device}
    with tempfile.TemporaryDirectory() as folder:
        if ".cpu." in args.constant:  # cached kernels hold the old value
            os.environ["NUMBA_CACHE_DIR"] = folder
        owner = importlib.import_module(module)
        getattr(owner, name)  # a misspelt name must not pass for a constant without effect
        setattr(owner, name, value)
        for label, (responses, k) in _problems(args).items():
            fit = partial(_METHODS[args.method], responses, k, **options)
            infos = [fit(random_state=seed).info for seed in range(_SEEDS)]
            seconds = harness.race({label: partial(fit, random_state=0)}, 3, place)[label]
            rows.append(
                {
                    "workload": label,
                    "value": str(value),
                    "ms": 1e3 * seconds,
                    "passes": np.mean([info.passes for info in infos]),
                    "objective": np.mean([info.objective for info in infos]),
                }
            )
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = harness.parser(__doc__, devices=True)
    parser.add_argument("constant", help="its path within wlcm_gpu")
    parser.add_argument("values", type=ast.literal_eval, nargs="+", help="numbers or tuples")
    parser.add_argument("--method", choices=_METHODS, default="sck")
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=list(HEADLINE))
    parser.add_argument("--data", type=Path, help="adds the paper's surveys from this folder")
    args = parser.parse_args(argv)
    rows = [row for value in args.values for row in harness.in_new_process(measure, args, value)]
    harness.report(args, "tuning", sorted(rows, key=lambda row: row["workload"]), numbers="{:.8g}")


if __name__ == "__main__":
    main()
