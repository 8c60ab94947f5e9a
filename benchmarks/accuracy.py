"""How often the automatic choices are right: K-means effort, the choice of K, and intervals."""

from typing import Any

import numpy as np
import pandas as pd

import wlcm_gpu as wg
from wlcm_gpu._model.mixture.families import EXAMPLES

from . import peers
from .runner import Args, Benchmark, Case, Row, Table, Tables

# Family, N and rho, with K = 3 and J = N / 5: settings in which a rough SVD fails.
HARD = [
    ("bernoulli", 1000, 0.1),
    ("bernoulli", 2000, 0.1),
    ("poisson", 500, 0.4),
    ("normal", 1000, 0.5),
    ("signed", 1000, 0.2),
]
NAMES = list(EXAMPLES)
_CLEAR_RHO = dict(zip(NAMES, (0.9, 4, 3, 2, 1, 1, 0.9), strict=True))
# Family, N, J and rho.
_COVERAGE: dict[str, tuple[str, int, int, float]] = {
    "clear": ("binomial", 900, 40, 4),
    "small classes": ("poisson", 45, 100, 3),
    "overlapping": ("poisson", 900, 40, 0.5),
}


def errors(family: str, n: int, rho: float, replicates: int) -> dict[str, float]:
    """The mean share of misclassified subjects for each method."""
    found = []
    for seed in range(replicates):
        data = wg.simulate(family, n, rho=rho, variance=2, random_state=seed)
        responses, fit = data.responses, wg.sck(data.responses, 3, random_state=seed)
        labels = {
            "exact SVD": peers.exact(responses, 3),
            "everyday": peers.everyday(responses, 3),
            "sck": fit.labels,
            "rmk": wg.rmk(responses, 3, random_state=seed).labels,
            "sck + refine": wg.refine(responses, fit, family).labels,
            "lca": wg.lca(responses, 3, random_state=seed).labels,
        }
        found.append([wg.metrics.hamming_error(data.labels, one) for one in labels.values()])
    return dict(zip(labels, np.mean(found, axis=0), strict=True))


def clear_set(index: int) -> wg.Simulation:
    """Sets with a clear signal, which go through the seven families and K from 1 to 6."""
    family = NAMES[index % 7]
    return wg.simulate(family, 600, 120, 1 + index % 6, _CLEAR_RHO[family], random_state=index)


def right_choices(index: int) -> dict[str, bool]:
    """Whether each rule finds the K of one clear set."""
    data = clear_set(index)
    choice, k = wg.select_k(data.responses, random_state=0), data.theta.shape[1]
    least = {"bic": choice.table["bic"], "paper": choice.table["residual_norm"]}
    return {"auto": choice.k == k} | {rule: v.idxmin() + 1 == k for rule, v in least.items()}


def coverage(method: str, seed: int, family: str, n: int, j: int, rho: float) -> float:
    """The share of Θ's entries within their 95% intervals."""
    data = wg.simulate(family, n, j, 3, rho, random_state=seed)
    fit = (wg.rmk if method == "rmk" else wg.sck)(data.responses, 3, random_state=0)
    fit = wg.refine(data.responses, fit, family) if method == "refine" else fit
    bounds = wg.bootstrap(data.responses, fit, random_state=0)
    truth = data.theta[:, ((fit.theta.T[:, None] - data.theta.T) ** 2).sum(axis=2).argmin(axis=1)]
    return float(((bounds.theta_low <= truth) & (truth <= bounds.theta_high)).mean())


def _count_right(table: pd.DataFrame) -> list[Row]:
    return [{"rule": rule, "right": right, "of": len(table)} for rule, right in table.sum().items()]


def _mean_coverage(seeds: range, *setting: Any) -> Row:
    methods = ("sck", "rmk", "refine")
    return {m: np.mean([coverage(m, seed, *setting) for seed in seeds]) for m in methods}


def tables(args: Args) -> Tables:
    replicates, sets, seeds = (1, 1, 1) if args.tiny else (8, 100, 10)
    hard = [Case({"family": f, "N": n, "rho": rho}, (f, n, rho, replicates)) for f, n, rho in HARD]
    yield Table("errors", hard[2:3] if args.tiny else hard, errors)
    yield Table("choice-of-k", [Case({}, (i,)) for i in range(sets)], right_choices, _count_right)
    signals = [Case({"signal": name}, (range(seeds), *one)) for name, one in _COVERAGE.items()]
    yield Table("coverage", signals[:1] if args.tiny else signals, _mean_coverage)


main = Benchmark(__doc__, tables).main

if __name__ == "__main__":
    main()
