"""`rmk` with many classes, against faiss. Objectives are medians over three seeds.

Example: python -m benchmarks.many_classes --data DIR
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.datasets import load_digits

import wlcm_gpu as wg
from wlcm_gpu._core.bandwidth import reader

from . import clock, runner
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables

_SEEDS = range(3)
_FAISS_STEPS = 25  # its default
_STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 100)


def faiss_labels(points: Any, k: int, steps: int, starts: int, seed: int) -> Any:
    import faiss

    options = {"niter": steps, "nredo": starts, "seed": seed, "min_points_per_centroid": 1}
    model = faiss.Kmeans(points.shape[1], k, **options)
    model.train(points)
    return model.assign(points)[1]


def inertia(points: Any, labels: Any) -> float:
    """The sum of squares within the classes, in float64."""
    points, sums = points.astype(float), np.zeros((labels.max() + 1, points.shape[1]))
    np.add.at(sums, labels, points)
    return float(((points - sums[labels] / np.bincount(labels)[labels, None]) ** 2).sum())


def measure(points: Any, k: int) -> Race:
    """A row for each contender."""

    def ours(seed: int, **limits: Any) -> Any:
        return wg.rmk(points, k, random_state=seed, **limits).labels

    def objective(method: Callable[[int], Any]) -> float:
        return float(np.median([inertia(points, method(seed)) for seed in _SEEDS]))

    methods: dict[str, Callable[[int], Any]] = {
        "faiss": partial(faiss_labels, points, k, _FAISS_STEPS, 1),
        "faiss, 3 starts of 100 steps": partial(faiss_labels, points, k, 100, 3),
        "rmk": ours,
    }
    objectives = {name: objective(method) for name, method in methods.items()}
    for steps in _STEPS:  # until it is as good as faiss
        short = partial(ours, n_init=1, max_iter=steps)
        if (reached := objective(short)) <= objectives["faiss"]:
            break
    name = f"rmk, 1 start of {steps} steps"
    methods[name], objectives[name] = short, reached

    def rows(seconds: dict[str, float]) -> Iterator[Row]:
        for name in methods:
            yield {
                "method": name,
                "ms": 1e3 * seconds[name],
                "x faiss": seconds[name] / seconds["faiss"],
                "reads": seconds[name] / seconds["read"],
                "objective, % above faiss": 100 * (objectives[name] / objectives["faiss"] - 1),
            }

    calls = {name: clock.reseeded(method) for name, method in methods.items()}
    return Race(calls | {"read": reader(points)}, rows)


def tables(args: Args) -> Tables:
    n, k = (300, 8) if args.tiny else (20_000, args.classes)
    rng, digits = np.random.default_rng(0), load_digits().data
    sets = {
        "noise": rng.normal(size=(n, 64)),
        "digits": digits[rng.integers(len(digits), size=n)] + rng.normal(0, 2, (n, 64)),
    }
    if args.data:
        sets["letter"] = np.load(args.data / "known-more" / "letter.npz")["R"][:n]
    cases = [
        Case({"set": name}, (np.ascontiguousarray(points, np.float32), k))
        for name, points in sets.items()
    ]
    yield Table("many-classes", cases, measure, numbers="{:.3g}")


_FLAGS = [
    runner.data_flag("the folder of real data sets, to add letter"),
    Flag("--classes", type=int, default=256),
    runner.rounds_flag(2),
]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
