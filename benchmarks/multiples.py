"""What gaps, `refine`, `select_k` and `lca` cost, as multiples of SCK on complete answers.

Example: python -m benchmarks.multiples --data DIR
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import wlcm_gpu as wg

from . import clock, runner, surveys
from .real import resampled
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables


def calls_on(responses: Any, k: int) -> dict[str, Callable[[], Any]]:
    """The calls to compare. The first is the unit."""
    one_gap, many_gaps = responses.copy(), responses.copy()
    one_gap[len(responses) // 2, 0] = np.nan
    many_gaps[np.random.default_rng(0).random(responses.shape, np.float32) < 0.05] = np.nan
    fit = wg.sck(responses, k, random_state=0)
    return {
        "sck": lambda: wg.sck(responses, k, random_state=0),
        "one gap": lambda: wg.sck(one_gap, k, random_state=0, nan_policy="omit"),
        "5% gaps": lambda: wg.sck(many_gaps, k, random_state=0, nan_policy="omit"),
        "refine": lambda: wg.refine(responses, fit),
        "categorical refine": lambda: wg.refine(responses, fit, "categorical"),
        "select_k": lambda: wg.select_k(responses, random_state=0),
        "lca": lambda: wg.lca(responses, k, random_state=0),
    }


def measure(responses: Any, k: int) -> Race:
    """A row for each call."""
    calls = calls_on(responses, k)

    def rows(seconds: dict[str, float]) -> Iterator[Row]:
        for what, call in calls.items():
            yield {
                "call": what,
                "ms": 1e3 * seconds[what],
                "x sck": seconds[what] / seconds["sck"],
                "extra memory / R": clock.peak_bytes(call) / responses.nbytes,
            }

    return Race(calls, rows)


def tables(args: Args) -> Tables:
    n, j = (300, 12) if args.tiny else (args.subjects, 50)
    simulated = wg.simulate("binomial", n, j, 5, 4, dtype="float32", random_state=0).responses
    cases = [Case({"set": "simulated"}, (simulated, 5))]
    if args.data:
        ipip = resampled(surveys.ipip(args.data)[0].to_numpy(float), n)
        cases.append(Case({"set": "ipip, resampled"}, (ipip, 3)))
    yield Table("multiples", cases, measure, numbers="{:.3g}")


_FLAGS = [
    runner.data_flag("the folder of real data sets, to add IPIP"),
    Flag("--subjects", type=int, default=1_000_000),
    runner.rounds_flag(3),
]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
