"""SCK with `refine` against StepMix, on sparse and on dense yes/no answers with N = 2,000."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import wlcm_gpu as wg

from .runner import Args, Benchmark, Case, Race, Row, Table, Tables
from .speed import MARGIN


def ours(responses: Any) -> Any:
    """The labels of both steps."""
    return wg.refine(responses, wg.sck(responses, 3, random_state=0)).labels


def stepmix(responses: Any, starts: int) -> Any:
    """StepMix's labels."""
    from stepmix.stepmix import StepMix

    model = StepMix(3, measurement="binary", n_init=starts, random_state=0, progress_bar=0)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(responses).predict(responses)


def measure(n: int, j: int, rho: float, replicates: int, rounds: int) -> Iterator[Race]:
    """A race on each replicate."""
    sets = [
        wg.simulate("bernoulli", n, j, rho=rho, random_state=seed) for seed in range(replicates)
    ]

    def error(method: Callable[[Any], Any]) -> float:
        return float(
            np.mean([wg.metrics.hamming_error(d.labels, method(d.responses)) for d in sets])
        )

    errors = {"sck + refine": error(ours)}
    for starts in (1, 2, 4, 8, 16, 32):  # until it reaches our error
        peer = partial(stepmix, starts=starts)
        if (reached := error(peer)) <= errors["sck + refine"] + MARGIN:
            break
    errors[f"StepMix, {starts} start(s)"] = reached
    methods: dict[str, Any] = dict(zip(errors, (ours, peer), strict=True))

    def rows(seconds: dict[str, float]) -> list[Row]:
        return [{"method": m, "ms": 1e3 * s, "error": errors[m]} for m, s in seconds.items()]

    for data in sets:
        yield Race({name: partial(m, data.responses) for name, m in methods.items()}, rows, rounds)


def _means(table: pd.DataFrame) -> pd.DataFrame:
    """Over the replicates, with each time as a multiple of ours, which comes first."""
    means = table.groupby(["answers", "method"], sort=False, as_index=False).mean()
    return means.assign(x=means["ms"] / means.groupby("answers")["ms"].transform("first"))


def tables(args: Args) -> Tables:
    settings = [(200, 40, 0.9)] if args.tiny else [(2000, 400, 0.1), (2000, 40, 1)]
    replicates, rounds = (1, 1) if args.tiny else (8, 5)
    cases = [
        Case({"answers": f"{n:,} x {j}, rho {rho}"}, (n, j, rho, replicates, rounds))
        for n, j, rho in settings
    ]
    yield Table("mixture", cases, measure, _means)


main = Benchmark(__doc__, tables).main

if __name__ == "__main__":
    main()
