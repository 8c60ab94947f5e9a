"""The calls that take longest, on a real survey that is resampled to many subjects.

Example: python -m benchmarks.calls --data DIR
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import wlcm_gpu as wg
from wlcm_gpu._core.bandwidth import reader

from . import clock, real, runner
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables

_K, _MOST_K = 5, 8
_MOVERS = 0.3  # of the subjects, in each step between waves


def three_waves(responses: Any, rng: np.random.Generator) -> list[Any]:
    """For a fifth of the subjects. One who moves answers as another subject does."""
    waves = [responses[: len(responses) // 5]]
    for _ in range(2):
        others = responses[rng.integers(len(responses), size=len(waves[0]))]
        moves = rng.random((len(others), 1)) < _MOVERS
        waves.append(np.where(moves, others, real.jittered(waves[-1], rng)).astype(others.dtype))
    return waves


def measure(responses: Any) -> Race:
    """A row for each call."""
    rng = np.random.default_rng(0)
    fit, waves = (
        wg.lca(responses, _K, family="categorical", random_state=0),
        three_waves(responses, rng),
    )
    others = rng.normal(size=(len(responses), 3)) + 0.2 * fit.labels[:, None]
    seeded: dict[str, Callable[[int], Any]] = {
        "sck": lambda seed: wg.sck(responses, _K, random_state=seed),
        "lca": lambda seed: wg.lca(responses, _K, family="categorical", random_state=seed),
        "select_k": lambda seed: wg.select_k(responses, max_k=_MOST_K, random_state=seed),
        "gom": lambda seed: wg.gom(responses, _K, random_state=seed),
        "transitions": lambda seed: wg.transitions(waves, _K, random_state=seed),
        "covariates": lambda _: wg.covariates(responses, fit, others),
        "outcomes": lambda _: wg.outcomes(responses, fit, others),
    }

    def rows(seconds: dict[str, float]) -> Iterator[Row]:
        for name in seeded:
            yield {"call": name, "seconds": seconds[name], "reads": seconds[name] / seconds["read"]}
        yield {"call": "one read of R", "seconds": seconds["read"], "reads": 1}

    calls = {name: clock.reseeded(call) for name, call in seeded.items()}
    return Race(calls | {"read": reader(responses)}, rows)


def tables(args: Args) -> Tables:
    responses = real.large_survey(args.data, 1500 if args.tiny else args.subjects)
    yield Table("calls", [Case({}, (responses,))], measure, numbers="{:.3g}")


_FLAGS = [
    runner.data_flag(required=True),
    Flag("--subjects", type=int, default=500_000),
    runner.rounds_flag(2),
]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
