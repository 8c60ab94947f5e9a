"""How hard K-means looks for its best optimum: more effort only while the starts disagree."""

from typing import Any, NamedTuple

import numpy as np

from .._core.place import Host
from .lloyd import Runs, lloyd
from .seeding import plus_plus

TOLERANCE = 1e-9

# Set with benchmarks.accuracy, on simulated sets and the paper's two surveys.
_WORK = 2**26  # multiply-adds in one step of all starts together, where 3 starts allow it
_FIRST_STARTS = 8
_ROUND_STARTS = 48
_SHAKES = (0.5, 0.25, 0.12, 0.06)  # of the root-mean-square residual
_CLEARLY_WORSE = 0.05


class Effort(NamedTuple):
    """The limits on K-means."""

    n_init: int | None = None  # None: as many as it takes
    max_iter: int = 100
    tol: float | None = TOLERANCE
    rounds: int = 16  # the most rounds of further starts around the best


def _affordable(sample: Any, k: int, most: int) -> int:
    work = k * sample.n_stored // sample.n_problems
    return int(np.clip(_WORK // max(1, work), 3, most))


def first_starts(sample: Any, k: int, rng: np.random.Generator) -> Host:
    """The seeds that every fit tries."""
    return plus_plus(sample, k, _affordable(sample, k, _FIRST_STARTS), rng)


def _excess(runs: Runs) -> Host:
    """How far each start is behind the best, (B, S).

    In many dimensions most of the objective is noise that no partition removes, so a difference
    is measured against the smaller of the objective and what the classes explain.
    """
    least = runs.objective.min(axis=1, keepdims=True)
    explained = runs.explained().max(axis=1, keepdims=True)
    return (runs.objective - least) / (np.minimum(least, explained) + 1e-4 * explained + 1e-300)


def close_calls(runs: Runs, same: float) -> Host:
    """(B,): whether some start ended near the best but not on it, the mark of a rugged objective."""
    excess = _excess(runs)
    return ((excess > same) & (excess < _CLEARLY_WORSE)).any(axis=1)


def disagree(runs: Runs, same: float) -> Host:
    """(B,): whether the best start may not be the best optimum."""
    return close_calls(runs, same) | ((_excess(runs) <= same).mean(axis=1) < 0.5)


def improve(sample: Any, runs: Runs, same: float, effort: Effort, rng: np.random.Generator) -> Runs:
    """The best start, after rounds of new ones around it until they bring nothing."""
    best = runs.best()
    problems = np.flatnonzero(disagree(runs, same))
    for _ in range(effort.rounds):
        if not len(problems):
            break
        part = sample.select(problems) if sample.n_problems > 1 else sample
        before = Runs(*(field[problems] for field in best))
        found, _ = lloyd(part, _proposals(part, before, rng), effort.max_iter, effort.tol)
        both = Runs(*(np.concatenate(pair, axis=1) for pair in zip(before, found, strict=True)))
        for field, value in zip(best, both.best(), strict=True):
            field[problems] = value
        problems = problems[_excess(both)[:, 0] > same]
    return best


def _proposals(sample: Any, best: Runs, rng: np.random.Generator) -> Host:
    """Starts of three kinds: one centre moved elsewhere, all centres shaken, and fresh seeds."""
    problems, _, k, n_items = best.means.shape
    count = _affordable(sample, k, _ROUND_STARTS)
    n_moved, n_fresh = max(2, count // 6), count // 6
    n_shaken = count - n_moved - n_fresh

    # A centre is most easily spared where merging two classes costs least (Ward's criterion).
    means, sizes = best.means[:, 0], best.sizes[:, 0, :, None]
    merged = separations(means) * sizes * sizes.mT / np.fmax(sizes + sizes.mT, 1e-300)
    cheapest = np.argsort(merged.min(axis=2), axis=1, kind="stable")
    spared = cheapest[:, np.arange(n_moved) % k]
    others = np.arange(k - 1) + (np.arange(k - 1) >= spared[..., None])
    kept = means[np.arange(problems)[:, None, None], others]
    starts = [plus_plus(sample, k, n_moved, rng, kept)]

    spread = np.sqrt(best.objective / best.sizes.sum(axis=2) / n_items)
    shakes = (spread * np.resize(_SHAKES, n_shaken))[..., None, None]
    starts.append(best.means + shakes * rng.standard_normal((problems, n_shaken, k, n_items)))
    if n_fresh:
        starts.append(plus_plus(sample, k, n_fresh, rng))
    return np.concatenate(starts, axis=1)


def separations(means: Host) -> Host:
    """Squared distances between means (B, K, J), with infinity on the diagonal."""
    lengths = np.vecdot(means, means)[..., None]
    found = lengths + lengths.mT - 2 * means @ means.mT
    return np.where(np.eye(means.shape[1], dtype=bool), np.inf, np.maximum(found, 0))
