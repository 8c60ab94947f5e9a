"""Time the workloads with a tuned constant at several values, each in a fresh process.

The objective stands beside the time, since many constants trade one for the other.

Example: python -m benchmarks.tuning kmeans.sample 1024 2048 4096 --data DIR
"""

import argparse
import ast
import contextlib
import importlib
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import wlcm_gpu as wg
from wlcm_gpu._core.tuning import Tuning, using

from . import surveys
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables, data_flag
from .workloads import HEADLINE, WORKLOADS, sized

_SEEDS = 5
# A constant of the record may also be named by the module that reads it: _solvers.search._SAMPLE.
_PARTS_BY_MODULE = {
    "search": "kmeans",
    "sck_with_gaps": "gaps",
    "likelihood": "em",
    "optimum": "search",
    "subset": "search",
    "transitions": "prior",
}


def _with_gaps(responses: Any) -> Any:
    gaps = np.random.default_rng(0).random(responses.shape, np.float32) < 0.05
    return np.where(gaps, np.float32("nan"), responses)


# Each makes a call that takes the options, from the responses and K.
_METHODS: dict[str, Callable[[Any, int], Callable[..., Any]]] = {
    "sck": lambda r, k: partial(wg.sck, r, k),
    "rmk": lambda r, k: partial(wg.rmk, r, k),
    "lca": lambda r, k: partial(wg.lca, r, k),
    "refine": lambda r, k: lambda **options: wg.refine(r, wg.sck(r, k, **options), **options),
    "gom": lambda r, k: partial(wg.gom, r, k),
    "gaps": lambda r, k: partial(wg.sck, _with_gaps(r), k, nan_policy="omit"),
    "transitions": lambda r, k: partial(wg.transitions, [r, r[::-1]], k),
}


def constant_named(name: str) -> str:
    """The name of a constant in the record, or the path of a kernel's or a storage's own."""
    module, _, last = name.rpartition(".")
    part = module.rpartition(".")[2]
    known = Tuning().constants()
    for spelling in (name, f"{_PARTS_BY_MODULE.get(part, part)}.{last.strip('_').lower()}"):
        if spelling in known:
            return spelling
    with contextlib.suppress(ImportError):
        if module and hasattr(importlib.import_module(f"wlcm_gpu.{module}"), last):
            return name
    raise argparse.ArgumentTypeError(f"{name} is no constant. The record has {', '.join(known)}.")


@contextlib.contextmanager
def in_force(constant: str, value: object) -> Iterator[None]:
    """Give a constant another value within a block."""
    if constant in Tuning().constants():
        with using(Tuning().replace({constant: value})):
            yield
        return
    with tempfile.TemporaryDirectory() as folder, mock.patch(f"wlcm_gpu.{constant}", value):
        if ".cpu." in constant:  # cached kernels hold the old value
            import numba

            os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder
        yield


def _problems(args: Args) -> dict[str, tuple[Any, int]]:
    """The responses and K, by name."""
    chosen = {name: sized(name, args.tiny) for name in args.workloads}
    problems = {name: (one.make()[0], one.n_clusters) for name, one in chosen.items()}
    if args.data:
        for load in (surveys.ipip, surveys.bfptrn):
            problems[load.__name__] = load(args.data)[0].to_numpy(), 3
    return problems


def _row(label: str, value: object, infos: list[wg.FitInfo], seconds: dict[str, float]) -> Row:
    return {
        "workload": label,
        "value": str(value),
        "ms": 1e3 * seconds[label],
        "passes": np.mean([info.passes for info in infos]),
        "objective": np.mean([info.objective for info in infos]),
    }


def measure(args: Args, value: object) -> Iterator[Race]:
    """Milliseconds, and the mean objective and passes over a few seeds, on each problem."""
    options = {"kernel": args.kernel, "library": args.library, "device": args.device}
    with in_force(args.constant, value):  # the runner times each race before it asks for the next
        for label, (responses, k) in _problems(args).items():
            fit = partial(_METHODS[args.method](responses, k), **options)
            infos = [fit(random_state=seed).info for seed in range(_SEEDS)]
            rows = partial(_row, label, value, infos)
            yield Race({label: partial(fit, random_state=0)}, rows, rounds=3)


def tables(args: Args) -> Tables:
    yield Table(
        "tuning",
        [Case({}, (args, value)) for value in args.values],
        measure,
        summary=lambda rows: rows.sort_values("workload", kind="stable"),
        isolated=True,
        numbers="{:.8g}",
    )


_FLAGS = [
    Flag("constant", type=constant_named, help="such as kmeans.sample; a wrong name lists them"),
    Flag("values", type=ast.literal_eval, nargs="+", help="numbers or tuples"),
    Flag("--method", choices=_METHODS, default="sck"),
    Flag("--workloads", nargs="*", choices=WORKLOADS, default=list(HEADLINE)),
    data_flag("adds the paper's surveys from this folder"),
]
main = Benchmark(__doc__, tables, _FLAGS, devices=True).main

if __name__ == "__main__":
    main()
