"""What each shortcut saves of a whole fit, on an input that takes it.

Example: python -m benchmarks.shortcuts --data DIR
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse

import wlcm_gpu as wg
from wlcm_gpu._core import shortcuts
from wlcm_gpu._kernels import cpu
from wlcm_gpu._kernels.cpu import levels

from . import clock, runner, surveys
from .real import resampled
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables
from .workloads import sized

Call = Callable[[], wg.Fit]
_LOOK_UP = "level look-up"  # a kernel, which gives the same sums on all rows, but has to pay too


class Inputs:
    """Makes each shortcut's call: its description, and a function of the seed."""

    def __init__(self, folder: Path | None, tiny: bool) -> None:
        self._folder, self._tiny = folder, tiny

    def workload(self, name: str, method: Callable[..., wg.Fit] = wg.sck) -> tuple[str, Any]:
        """One of `benchmarks.speed`."""
        workload = sized(name, self._tiny)
        call = partial(method, workload.make()[0], workload.n_clusters)
        return f"{method.__name__}, {name} workload", call

    def survey(self, n_subjects: int) -> tuple[str, Any]:
        """IPIP resampled; or without the data, a simulation of its shape."""
        n = 300 if self._tiny else n_subjects
        if self._folder is None:
            return f"binomial {n:,} x 40", wg.simulate("binomial", n, 40, 3, 2).responses
        return f"IPIP {n:,} x 40", resampled(surveys.ipip(self._folder)[0].to_numpy(float), n)

    def fitted(self, method: Callable[..., wg.Fit], n_subjects: int) -> tuple[str, Any]:
        """A method on the survey."""
        words, answers = self.survey(n_subjects)
        return f"{method.__name__}, {words}", partial(method, answers, 3)

    def refined(self, family: str, n_subjects: int) -> tuple[str, Any]:
        """`refine` on the survey, from SCK's classes."""
        words, answers = self.survey(n_subjects)
        start = wg.sck(answers, 3, random_state=0)
        return f"refine, {family}, {words}", partial(wg.refine, answers, start, family)

    def refined_simulation(self, family: str) -> tuple[str, Any]:
        """The same on the survey workload, whose clear classes need few steps of EM."""
        workload = sized("survey", self._tiny)
        answers = workload.make()[0]
        start = wg.sck(answers, workload.n_clusters, random_state=0)
        return f"refine, {family}, survey workload", partial(wg.refine, answers, start, family)

    def with_gaps(self) -> tuple[str, Any]:
        """SCK on the survey with a twentieth of its answers missing."""
        words, answers = self.survey(1_000_000)
        answers[np.random.default_rng(0).random(answers.shape) < 0.05] = np.nan
        return f"sck, {words}, 5% gaps", partial(wg.sck, answers, 3, nan_policy="omit")

    def few_items(self) -> tuple[str, Any]:
        """`lca` on a few yes/no items, whose patterns repeat."""
        words, answers = self.survey(10_000)
        return f"lca, {words}, 8 items as yes/no", partial(wg.lca, answers[:, ::5] > 3, 3)

    def empty_items(self) -> tuple[str, Any]:
        """SCK on sparse rows whose items are hashes, most of which nobody has."""
        rows = sized("sparse", self._tiny).make()[0]
        shape = rows.shape[0], 100 * rows.shape[1]
        hashed = scipy.sparse.csr_array((rows.data, 100 * rows.indices, rows.indptr), shape)
        return "sck, sparse workload among 100 times the items", partial(wg.sck, hashed, 6)

    def from_a_loader(self) -> tuple[str, Any]:
        """RMK on a small survey that comes in blocks."""
        words, answers = self.survey(4000)
        return f"rmk, {words} in blocks", partial(wg.rmk, wg.blocks(np.array_split(answers, 9)), 3)


_CALLS: list[tuple[str, Callable[[Inputs], tuple[str, Any]]]] = [
    ("sparse copy", lambda inputs: inputs.workload("paper")),
    ("copy without empty items", Inputs.empty_items),
    ("copy in memory", Inputs.from_a_loader),
    ("distinct rows", Inputs.few_items),
    ("warm start", lambda inputs: inputs.workload("large")),
    ("warm start", lambda inputs: inputs.workload("sparse")),
    ("subspace start", lambda inputs: inputs.workload("large", wg.rmk)),
    ("k-means sample", lambda inputs: inputs.fitted(wg.sck, 200_000)),
    ("gaps sample", Inputs.with_gaps),
    ("mixture sample", lambda inputs: inputs.fitted(wg.lca, 200_000)),
    ("family sample", lambda inputs: inputs.refined("auto", 1_000_000)),
    ("family sample", lambda inputs: inputs.refined_simulation("auto")),
    ("look-ahead", lambda inputs: inputs.refined("categorical", 1_000_000)),
    (_LOOK_UP, lambda inputs: inputs.refined("categorical", 200_000)),
    (_LOOK_UP, lambda inputs: inputs.refined_simulation("categorical")),
]


def without(name: str, call: Call) -> wg.Fit:
    """The call with every shortcut but this one."""
    names = tuple(other for other in shortcuts.NAMES if other != name)
    twins = [twin for twin in cpu.TWINS if name != _LOOK_UP or twin.kernel is not levels.expect]
    with mock.patch.object(shortcuts, "NAMES", names), mock.patch.object(cpu, "TWINS", twins):
        return call()


def measure(name: str, make: Callable[[Inputs], tuple[str, Any]], inputs: Inputs) -> Race:
    """A fit with a shortcut against the same fit without it."""
    words, fit = make(inputs)
    on, off = (clock.reseeded(lambda seed: fit(random_state=seed)) for _ in range(2))

    def row(seconds: dict[str, float]) -> Row:
        return {
            "call": words,
            "taken": name == _LOOK_UP or name in on().info.shortcuts,
            "ms": 1e3 * seconds["on"],
            "saved, %": 100 * (1 - seconds["on"] / seconds["off"]),
        }

    return Race({"on": on, "off": partial(without, name, off)}, row)


def tables(args: Args) -> Tables:
    inputs = Inputs(args.data, args.tiny)
    cases = [Case({"shortcut": n}, (n, make, inputs)) for n, make in _CALLS if n in args.only]
    yield Table("shortcuts", cases, measure, numbers="{:.3g}")


_ONLY = Flag("--only", nargs="+", choices=dict(_CALLS), default=list(dict(_CALLS)))
_FLAGS = [runner.data_flag(), _ONLY, runner.rounds_flag(3)]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
