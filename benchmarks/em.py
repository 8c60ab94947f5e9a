"""`lca` against other implementations of EM, on real answers that are resampled to many subjects.

Every peer is timed for a few steps. The one with the quickest step then makes a whole fit, with
the fewest steps that bring it near the log-likelihood of `lca`.

Example: python -m benchmarks.em --data DIR
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import wlcm_gpu as wg
from wlcm_gpu._core.bandwidth import reader

from . import clock, real, runner
from .em_peers import Peer, Problem, log_likelihood, peers_for
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables

_NEAR = 1.0  # in log-likelihood
_STEPS = (25, 35, 50, 70, 100, 140, 200, 280, 400, 560, 800)
_LONG_ENOUGH = 3.0  # seconds by which two runs differ, for the noise to count for little


def step_seconds(peer: Peer, problem: Problem) -> float:
    """Without the peer's start and its conversions."""
    one_step = min(clock.timed(partial(peer, problem, 1, 0))[0] for _ in range(2))
    for more in (4, 16, 64):
        seconds = clock.timed(partial(peer, problem, 1 + more, 0))[0] - one_step
        if seconds > _LONG_ENOUGH:
            break
    return seconds / more


def fewest_steps(peer: Peer, problem: Problem, goal: float) -> tuple[int, float]:
    """Those that reach the goal, or the most that are tried; and the log-likelihood after them.

    A peer that has come to rest at a lower optimum is spared the further steps.
    """
    before = (0, -np.inf)
    for steps in _STEPS:
        reached = log_likelihood(problem, peer(problem, steps, 0))
        if reached >= goal:
            break
        if reached - before[1] < _NEAR:
            return before
        before = steps, reached
    return steps, reached


def measure(problem: Problem) -> Race:
    """A row for `lca`, and one for each peer."""
    options: dict[str, Any] = {} if problem.is_categorical else {"variances": "class"}

    def ours(seed: int) -> Any:
        return wg.lca(
            problem.responses, problem.k, family=problem.family, random_state=seed, **options
        )

    fit, peers = ours(0), peers_for(problem)
    own = log_likelihood(problem, fit.predict_proba(problem.responses))
    of_step = {name: step_seconds(peer, problem) for name, peer in peers.items()}
    fastest = min(of_step, key=of_step.__getitem__)
    steps, reached = fewest_steps(peers[fastest], problem, own - _NEAR)
    calls: dict[str, Callable[[], Any]] = {
        "lca": clock.reseeded(ours),
        fastest: partial(peers[fastest], problem, steps, 0),
        "read": reader(problem.responses),
    }

    def whole_fit(name: str, seconds: dict[str, float]) -> Row:
        own = seconds[name]
        return {"seconds": own, "x lca": own / seconds["lca"], "reads": own / seconds["read"]}

    def rows(seconds: dict[str, float]) -> Iterator[Row]:
        yield {"method": "lca", "passes": fit.info.passes} | whole_fit("lca", seconds)
        for name in sorted(of_step, key=of_step.__getitem__):
            row = {"method": name, "ms a step": 1e3 * of_step[name]}
            if name == fastest:
                row |= {"passes": steps, "behind": own - reached} | whole_fit(name, seconds)
            yield row

    return Race(calls, rows)


def tables(args: Args) -> Tables:
    n = 400 if args.tiny else args.subjects
    jokes = real.resampled(real.jester(args.data), n * 2 // 5)
    problems = {
        "BFPTRN": Problem(real.large_survey(args.data, n) - 1, 5, "categorical"),
        "Jester": Problem(jokes, 4, "normal"),
    }
    cases = [Case({"set": name, "family": one.family}, (one,)) for name, one in problems.items()]
    yield Table("em", cases, measure, numbers="{:.3g}")


_FLAGS = [
    runner.data_flag(required=True),
    Flag("--subjects", type=int, default=500_000),
    runner.rounds_flag(1),
]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
