"""SCK on real answers, against scikit-learn's randomized SVD and ten starts of its K-means.

Example: python -m benchmarks.real --data DIR
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits

import wlcm_gpu as wg

from . import clock, peers, runner, surveys
from .runner import Args, Benchmark, Case, Race, Row, Table, Tables

_SEEDS = 9


def _filled(table: pd.DataFrame) -> Any:
    return table.fillna(table.mean()).to_numpy(float)


def jittered(answers: Any, rng: np.random.Generator) -> Any:
    """In float32, with a fifth of them off by 1, but within their range."""
    noise = rng.choice(np.array([-1, 0, 1], np.float32), answers.shape, p=[0.1, 0.8, 0.1])
    return np.clip(answers.astype(np.float32) + noise, answers.min(), answers.max(), dtype="f4")


def resampled(answers: Any, n_subjects: int) -> Any:
    """A larger survey: subjects drawn again, and `jittered`."""
    rng = np.random.default_rng(0)
    return jittered(answers[rng.integers(len(answers), size=n_subjects)], rng)


def large_survey(folder: Path, n_subjects: int) -> Any:
    """BFPTRN's 50 items from 1 to 5, resampled, in int8."""
    answers = surveys.bfptrn(folder)[0].to_numpy()
    return np.ascontiguousarray(resampled(answers, n_subjects), np.int8)


def jester(folder: Path) -> Any:
    """5,000 subjects' ratings of 100 jokes, with the gaps filled by the item's mean."""
    return _filled(pd.DataFrame(wg.read_responses(folder / "jester5k.csv", missing=99).values))


def real_sets(folder: Path, tiny: bool) -> dict[str, tuple[Any, int]]:
    """The answers, with any gaps filled by the item's mean, and K."""
    ipip = surveys.ipip(folder)[0].to_numpy(float)
    if tiny:
        return {"ipip": (ipip, 3)}
    bfi = _filled(pd.read_csv(folder / "bfi.csv").loc[:, "A1":"O5"])
    return {
        "ipip": (ipip, 3),
        "bfi": (bfi, 5),
        "jester5k": (jester(folder), 4),
        "digits": (load_digits().data, 10),
        "ipip, 20,000": (resampled(ipip, 20_000), 3),
        "bfi, 50,000": (resampled(bfi, 50_000), 5),
        "ipip, 200,000": (resampled(ipip, 200_000), 3),
        "bfi, 1,000,000": (resampled(bfi, 1_000_000), 5),
    }


def measure(responses: Any, k: int) -> Race:
    """Median times, and median objectives on the exact U, over some seeds."""
    values = responses.astype(float)
    squares, vectors = np.linalg.eigh(values.T @ values)
    left = values @ (vectors[:, -k:] / np.sqrt(squares[-k:]))

    def objective(labels: Any) -> float:
        return sum(left[labels == c].var(axis=0).sum() * (labels == c).sum() for c in range(k))

    seeds = range(_SEEDS if len(responses) <= 50_000 else 3)
    fits = [wg.sck(responses, k, random_state=seed) for seed in seeds]
    ours = np.median([objective(fit.labels) for fit in fits])
    theirs = np.median([objective(peers.everyday(responses, k, 10, seed)) for seed in seeds])
    calls = {
        "sck": clock.reseeded(lambda seed: wg.sck(responses, k, random_state=seed)),
        "peer": clock.reseeded(partial(peers.everyday, responses, k, 10)),
    }

    def row(seconds: dict[str, float]) -> Row:
        return {
            "shape": "{:,} x {}".format(*responses.shape),
            "K": k,
            "kernel": fits[0].info.kernel,
            "ms": 1e3 * seconds["sck"],
            "x scikit-learn": seconds["peer"] / seconds["sck"],
            "objective, % above": 100 * (ours / theirs - 1),
            "converged": all(fit.info.converged for fit in fits),
        }

    return Race(calls, row)


def tables(args: Args) -> Tables:
    cases = [Case({"set": name}, one) for name, one in real_sets(args.data, args.tiny).items()]
    yield Table("real", cases, measure, numbers="{:.3g}")


main = Benchmark(__doc__, tables, [runner.data_flag(required=True), runner.rounds_flag(5)]).main

if __name__ == "__main__":
    main()
