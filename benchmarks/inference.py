"""Standard errors and tests: how often they are right, and their time beside the fit's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import wlcm_gpu as wg

from . import designs, runner, surveys
from .runner import Args, Benchmark, Case, Flag, Race, Row, Table, Tables

_PARTS = ["coverage", "tests", "speed"]
_SHARES = np.array([0.5, 0.3, 0.2])
_HIGH = (designs.THETA > 0.5).astype(float)  # (K, J)
# Each family's Θ', and how answers are drawn about it.
_FAMILIES = {
    "bernoulli": (0.15 + 0.7 * _HIGH, lambda rng, means: rng.random(means.shape) < means),
    "ordinal": (1.2 + 1.6 * _HIGH, lambda rng, means: rng.binomial(4, means / 4)),
    "categorical": (1.2 + 1.6 * _HIGH, lambda rng, means: rng.binomial(4, means / 4)),
    "poisson": (1 + 2.5 * _HIGH, lambda rng, means: rng.poisson(means)),
    "normal": (1.6 * _HIGH, lambda rng, means: rng.normal(means)),
}


def _drawn(family: str, n: int, weighted: bool, rng: np.random.Generator) -> tuple[Any, Any]:
    """Answers with a tenth missing. If `weighted`, high answers to one item are drawn less."""
    theta, draw = _FAMILIES[family]
    answers = draw(rng, theta[rng.choice(3, 3 * n, p=_SHARES)]).astype(float)
    weights = np.where(answers[:, 0] > theta[:, 0].mean(), 3, 1) if weighted else np.ones(3 * n)
    kept = np.flatnonzero(rng.random(3 * n) < 1 / weights)[:n]
    answers[rng.random(answers.shape) < 0.1] = np.nan
    return answers[kept], weights[kept] if weighted else None


def _covered(family: str, weighted: bool, n: int, seed: int) -> Row:
    """The share of one sample's intervals, estimate ± 1.96 se, that hold the truth."""
    answers, weights = _drawn(family, n, weighted, np.random.default_rng(seed))
    options: Any = {"sample_weight": weights, "sampling_weights": True, "nan_policy": "omit"}
    fit = wg.lca(answers, 3, family=family, variances="shared", n_init=0, random_state=0, **options)
    fit = fit.relabel(designs.matching(fit.theta, _FAMILIES[family][0]))
    errors = wg.standard_errors(answers, fit, **options)
    truths = {"theta": _FAMILIES[family][0].T, "class_shares": _SHARES}
    truths |= {"variances": np.ones(1)} if family == "normal" else {}
    return {
        name: np.mean(np.abs(getattr(fit, name) - truth) < 1.96 * getattr(errors, name))
        for name, truth in truths.items()
    }


def _means(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(["family", "weighted"], sort=False).mean().reset_index()


def _rejected(family: str, weighted: bool, n: int, seed: int) -> Row:
    """At the level of 5%, where three classes are true."""
    answers, weights = _drawn(family, n, weighted, np.random.default_rng(seed))
    options: Any = {"sample_weight": weights, "sampling_weights": True, "nan_policy": "omit"}
    model: Any = {"family": family, "variances": "shared", "n_init": 16, "random_state": 0}
    p = wg.select_k(answers, "bic", 4, **model, **options).table["lmr_p"]
    return {"2 for 3": p[2] < 0.05, "3 for 4": p[3] < 0.05, "no test of 4": np.isnan(p[3])}


def _large(args: Args) -> Iterator[Case]:
    n = 2_000 if args.tiny else 500_000
    clear = [("bernoulli", 0.9), ("binomial", 4), ("poisson", 4), ("normal", 1)]
    for family, rho in [*clear, ("bernoulli", 0.5), ("poisson", 0.7), ("normal", 0.5)]:
        answers = wg.simulate(family, n, 50, 5, rho, random_state=0).responses
        answers = answers.astype("float32" if family == "normal" else "int8")
        yield Case({"answers": f"simulated, rho {rho}", "family": family}, (answers, family))
    if args.data:
        survey = surveys.bfptrn(args.data)[0].to_numpy("int8")
        rng = np.random.default_rng(0)
        answers = survey[rng.integers(len(survey), size=n)]
        for family in ("categorical", "ordinal"):
            yield Case({"answers": "bfptrn, resampled", "family": family}, (answers, family))
        gapped = np.where(rng.random(answers.shape) < 0.05, np.float32("nan"), answers)
        yield Case(
            {"answers": "the same with gaps", "family": "categorical"}, (gapped, "categorical")
        )


def _beside_fit(answers: Any, family: str) -> Race:
    lca = partial(wg.lca, answers, 5, family=family, nan_policy="omit", random_state=0)
    fit = lca()
    calls = {
        name: partial(getattr(wg, name), answers, fit)
        for name in ("standard_errors", "diagnostics")
    }

    def rows(seconds: dict[str, float]) -> Row:
        ratios = {f"{name} / lca": seconds[name] / seconds["lca"] for name in calls}
        return {"parameters": fit.n_parameters, "entropy": fit.entropy, **seconds, **ratios}

    return Race({"lca": lca, **calls}, rows)


def tables(args: Args) -> Tables:
    def samples(families: list[str], count: int) -> list[Case]:
        return [
            Case({"family": family, "weighted": weighted}, (family, weighted, 2_000, seed))
            for family in families
            for weighted in (False, True)
            for seed in range(1 if args.tiny else count)
        ]

    table = partial(Table, numbers="{:.3g}")
    parts = {
        "coverage": table("inference-coverage", samples(list(_FAMILIES), 400), _covered, _means),
        "tests": table("inference-tests", samples(["bernoulli", "normal"], 100), _rejected, _means),
        "speed": table("inference-speed", _large(args), _beside_fit),
    }
    return [parts[part] for part in args.parts]


_FLAGS = [
    Flag("--parts", nargs="+", choices=_PARTS, default=_PARTS),
    runner.data_flag(),
    runner.rounds_flag(5),
]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
