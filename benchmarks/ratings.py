"""Ratings of which most are missing: the error on held-out ones, and the cost of many."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

import wlcm_gpu as wg

from . import clock
from .large import own_memory
from .runner import Args, Benchmark, Case, Flag, Row, Table, Tables, data_flag

K = 4
_SHRINKAGES = (1, 2, 3, 5, 10, 20, 40)  # of the baselines, which get the best for the held-out set


class Split(NamedTuple):
    """The ratings to fit, and the cells and values of those to predict."""

    given: Any
    cells: tuple[Any, Any]
    held_out: Any

    @staticmethod
    def of(users: Any, items: Any, values: Any, is_held: Any) -> "Split":
        shape, kept = (users.max() + 1, items.max() + 1), ~is_held
        given = scipy.sparse.csr_array((values[kept], (users[kept], items[kept])), shape)
        return Split(given, (users[is_held], items[is_held]), values[is_held])

    def rmse(self, predicted: Any) -> float:
        """A cell without a prediction gets the mean of all ratings."""
        known = np.where(np.isnan(predicted), self.given.data.mean(), predicted)
        within = np.clip(known, self.given.data.min(), self.given.data.max())
        return float(np.sqrt(np.mean((within - self.held_out) ** 2)))


def movielens(folder: Path) -> Split:
    stored = np.load(folder / "movielens.npz")
    users, items = (np.unique(stored[name], return_inverse=True)[1] for name in ("user", "item"))
    return Split.of(users, items, stored["rating"], stored["held_out"])


def jester(folder: Path) -> Split:
    table = wg.read_responses(folder / "jester5k.csv", missing=99).values
    users, items = np.nonzero(~np.isnan(table))
    is_held = np.random.default_rng(0).random(len(users)) < 0.2
    return Split.of(users, items, table[users, items], is_held)


def offsets_alone(split: Split, shrinkage: float, of_subjects: bool = True) -> Any:
    """The mean, plus a shrunken offset for the item and one for the subject, fitted in turns."""
    given = split.given.tocoo()
    (users, items), centred = (given.row, given.col), given.data - given.data.mean()

    def shrunken_means(groups: Any, values: Any, count: int) -> Any:
        return np.bincount(groups, values, count) / (np.bincount(groups, None, count) + shrinkage)

    by_user = np.zeros(given.shape[0])
    for _ in range(15):
        by_item = shrunken_means(items, centred - by_user[users], given.shape[1])
        by_user = of_subjects * shrunken_means(users, centred - by_item[items], given.shape[0])
    return given.data.mean() + by_user[split.cells[0]] + by_item[split.cells[1]]


def errors(split: Split, seeds: int) -> Row:
    """The RMSE of each contender; for the fits, the mean over the seeds."""

    def fitted(method: Any, k: int = K, **options: Any) -> float:
        fits = [
            method(split.given, k, absent="missing", random_state=seed, **options)
            for seed in range(seeds)
        ]
        return float(np.mean([split.rmse(f.expected(split.given, at=split.cells)) for f in fits]))

    return {
        "item means": min(split.rmse(offsets_alone(split, c, False)) for c in _SHRINKAGES),
        "offsets alone": min(split.rmse(offsets_alone(split, c)) for c in _SHRINKAGES),
        "sck": fitted(wg.sck),
        "lca, normal": fitted(wg.lca, family="normal"),
        "lca, ratings, K 1": fitted(wg.lca, 1, family="ratings"),
        "lca, ratings": fitted(wg.lca, family="ratings"),
        "lca": fitted(wg.lca),
    }


def planted(
    n: int, j: int, count: int, taste: float = 0.4, offsets: float = 0.4, seed: int = 0
) -> tuple[Any, Any]:
    """About `count` half stars from K tastes, as CSR, and each subject's taste.

    Subjects differ in their offsets and in how much they rate, and a few items get most ratings.
    """
    rng = np.random.default_rng(seed)
    labels, own = rng.integers(K, size=n), rng.normal(0, offsets, n)
    theta = 3.5 + 0.4 * rng.normal(size=j) + taste * rng.normal(size=(K, j))
    activity, popularity = rng.lognormal(0, 1, n), 1 / (np.arange(j) + 30.0)
    cells = np.empty(0, np.int64)
    while (lacking := count - len(cells)) > count / 1000:  # a cell that is drawn twice counts once
        users = rng.choice(n, lacking, p=activity / activity.sum())
        items = rng.choice(j, lacking, p=popularity / popularity.sum())
        cells = np.sort(np.concatenate([cells, users * j + items]))
        cells = cells[np.diff(cells, prepend=-1) > 0]
    users, items = np.divmod(cells, j)
    values = rng.normal(theta[labels[users], items] + own[users], 0.8)
    stars = np.clip(np.round(2 * values) / 2, 0.5, 5).astype(np.float32)
    starts = np.searchsorted(users, np.arange(n + 1)).astype(np.int32)
    return scipy.sparse.csr_array((stars, items.astype(np.int32), starts), (n, j)), labels


def cost(path: Path, method: str, labels: Any) -> Row:
    """The memory of a first fit, beyond the process's before the matrix; the time of a second."""

    def fit(responses: Any) -> wg.Fit:
        return getattr(wg, method)(responses, K, absent="missing", random_state=0, kernel="fused")

    fit(planted(400, 300, 8000)[0])  # loads the kernels
    with own_memory() as readings:
        responses = scipy.sparse.load_npz(path)
        found = fit(responses)
    size = sum(part.nbytes for part in (responses.data, responses.indices, responses.indptr))
    rated = found.labels >= 0
    return {
        "CSR MB": size / 1e6,
        "peak with the CSR, over it": (max(readings) - readings[0]) / size,
        "whole process MB": max(readings) / 1e6,
        "passes": found.info.passes,
        "seconds": clock.timed(lambda: fit(responses))[0],
        "ARI": wg.metrics.ari(labels[rated], found.labels[rated]),
    }


def _sizes(tiny: bool, methods: list[str]) -> Iterator[Case]:
    """The largest, and a tenth of its ratings: from fewer subjects, or from as many."""
    n, j, count = (2000, 300, 100_000) if tiny else (160_000, 59_000, 25_000_000)
    sizes = [(n, count)] if tiny else [(n // 10, count // 10), (n, count // 10), (n, count)]
    with tempfile.TemporaryDirectory() as folder:
        for subjects, ratings in sizes:
            path, (responses, labels) = Path(folder, "r.npz"), planted(subjects, j, ratings)
            scipy.sparse.save_npz(path, responses, compressed=False)
            for method in methods:
                row = {"N": subjects, "J": j, "ratings": responses.nnz, "method": method}
                yield Case(row, (path, method, labels))


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    largest = table.groupby("method")["seconds"].transform("last")
    return table.assign(**{"the largest takes, times": largest / table["seconds"]})


def tables(args: Args) -> Tables:
    if args.data:
        sets = {"movielens": movielens} | ({} if args.tiny else {"jester5k": jester})
        seeds = 1 if args.tiny else 3
        cases = (Case({"set": name}, (read(args.data), seeds)) for name, read in sets.items())
        yield Table("ratings-rmse", cases, errors)
    sizes = _sizes(args.tiny, args.methods)
    yield Table("ratings-cost", sizes, cost, _with_ratios, isolated=True)


_METHODS = Flag(
    "--methods", nargs="*", choices=("lca", "sck", "rmk"), default=["lca", "sck", "rmk"]
)
main = Benchmark(__doc__, tables, [data_flag(), _METHODS], quiet=True).main

if __name__ == "__main__":
    main()
