"""How hard K-means looks for its best optimum: more effort only while the starts disagree.

Further starts around the best one make this an iterated local search. Its moves include a swap,
which takes a centre from where it is least needed and seeds it elsewhere.
"""

import operator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._core.tuning import tuned
from .lloyd import Pace, Runs, lloyd, worst_served
from .seeding import plus_plus
from .starts import each, pick, side_by_side

TOLERANCE = 1e-9  # of Lloyd's: in effect, until no row changes its class

_REPEATED = 0.1  # of `same`: a rival that is nearer than this to a better one is that one again
LEAST_LOSS = 0.25  # of a merger's cost: what is left of it once the other centres have moved


class Effort(NamedTuple):
    """The limits on K-means."""

    n_init: int | None = None  # None: as many as it takes
    max_iter: int = 100
    tol: float | None = TOLERANCE
    rounds: int = 16  # of further starts around the best. With none, close calls stay open.


def _affordable(sample: Rows, k: int, spare_work: int) -> int:
    """How many starts to make on this sample.

    That is the usual number, or fewer if one start takes much work. If more than the usual number
    fit into `spare_work` multiply-adds for each step, it is that many.
    """
    tuning = tuned().restarts
    work = max(1, k * sample.n_stored // sample.n_problems)
    usual = min(max(tuning.least_starts, tuning.usual_work // work), tuning.usual_starts)
    return min(max(usual, spare_work // work), tuning.most_starts)


def first_starts(sample: Rows, k: int, rng: np.random.Generator) -> Host:
    """The seeds that every fit tries.

    Among many classes, luck in one place makes up for ill luck in another. So all starts end about
    as high, and it is the swaps that mend them.
    """
    tuning = tuned().restarts
    count = _affordable(sample, k, tuning.first_work) if k < tuning.many_classes else 1
    return plus_plus(sample, k, count, rng)


def _objective_scale(runs: Runs) -> Host:
    """(B, 1): what a difference in the objective is measured against.

    In many dimensions most of the objective is noise that no partition removes, so this is the
    smaller of the objective and what the classes explain.
    """
    explained = runs.explained().max(axis=1, keepdims=True)
    least = runs.objective.min(axis=1, keepdims=True)
    return np.minimum(least, explained) + 1e-4 * explained + 1e-300


def _excess(runs: Runs) -> Host:
    """(B, S): each start's objective less the best one's, over the objective's scale."""
    return (runs.objective - runs.objective.min(axis=1, keepdims=True)) / _objective_scale(runs)


def _merge_costs(runs: Runs) -> Host:
    """(B, S, K, K): what merging two classes adds to the objective.

    This is Ward's criterion, |a - b|² m n / (m + n) for the means a and b and the sizes m and n.
    """
    sizes = runs.sizes[..., None]
    weights = sizes * sizes.mT / np.fmax(sizes + sizes.mT, 1e-300)
    return separations(runs.means) * (weights + 1e-300)  # so that the diagonal stays infinite


def cheapest_merger(best: Runs) -> Host:
    """(B,): the least that merging two classes adds to the objective of each problem's one run."""
    return _merge_costs(best).min(axis=(1, 2, 3))


def _near(runs: Runs) -> Host:
    """(B, 1): the largest excess with which a start still counts as near the best.

    A start that is behind by as much as a merger costs has missed a class, and is never near.
    """
    a_class = LEAST_LOSS * cheapest_merger(runs.best())[:, None] / _objective_scale(runs)
    return np.minimum(a_class, tuned().restarts.clearly_worse)


def _any_close(excess: Host, same: float, clearly_worse: Host | float) -> Host:
    """(B,): whether a start ended on another optimum than the best, but not on a far worse one."""
    return np.asarray(((excess > same) & (excess < clearly_worse)).any(axis=1))


def _in_doubt(runs: Runs, best: Runs, same: float) -> Host:
    """(B,): whether further starts may find a better optimum than the best of these runs."""
    tuning, excess = tuned().restarts, _excess(runs)
    has_close_rival = _any_close(excess, same, tuning.clearly_worse)
    on_best = (excess <= same).sum(axis=1)
    seldom_reached = on_best < max(2, excess.shape[1] / 2)  # some other start must bear it out
    # A class that is cheap to merge does little but split another, and is of more use elsewhere.
    even_share = _objective_scale(best)[:, 0] / best.sizes.shape[2]
    has_idle_class = cheapest_merger(best) < tuning.idle * even_share
    return has_close_rival | seldom_reached | has_idle_class


class Trial(NamedTuple):
    """Some rows on which starts are run and compared."""

    sample: Rows
    effort: Effort
    same: float  # objectives that differ by less, on their scale, are one optimum

    def run(self, centers: Host) -> Runs:
        """Lloyd's iteration from these starts."""
        return lloyd(
            self.sample, centers, self.effort.max_iter, self.effort.tol, pace=Pace.RACE
        ).runs

    def close_calls(self, runs: Runs) -> Host:
        """(B,): whether a start ended near the best but not on it, as on a rugged objective."""
        return _any_close(_excess(runs), self.same, _near(runs))

    def replicated(self, runs: Runs, rng: np.random.Generator) -> Runs:
        """The runs and fresh ones, until a few of those have reached the best optimum.

        With so many classes that starts are dear, no optimum is reached twice, so none are made.
        """
        tuning = tuned().restarts
        k, earlier = runs.means.shape[2], runs.objective.shape[1]
        count = _affordable(self.sample, k, tuning.round_work)
        for _ in range(tuning.fresh_rounds):
            if count < tuning.usual_starts or not self.close_calls(runs).any():
                break
            runs = side_by_side(runs, self.run(plus_plus(self.sample, k, count, rng)))
            on_best = _excess(runs)[:, earlier:] <= self.same
            if on_best.sum(axis=1).min() >= tuning.replications:
                break
        return runs

    def too_close_to_call(self, best: Runs, runs: Runs) -> Host | None:
        """Centres (B, S, K, J) of the best run, and of other optima within the sample's error."""
        tuning = tuned().restarts
        both = side_by_side(best, runs)
        both = pick(both, both.objective.argsort(axis=1, stable=True))
        excess = _excess(both)
        near = excess < np.minimum(_near(both), tuning.sampling_error / np.sqrt(self.sample.n_rows))
        behind_previous = np.diff(excess, axis=1, prepend=-np.inf)
        near &= behind_previous > _REPEATED * self.same
        near[:, 0] = True  # the best, even if its classes are so alike that nothing is near
        if (count := min(near.sum(axis=1).max(), 1 + tuning.rivals)) == 1:
            return None
        near_ones_first = (~near).argsort(axis=1, stable=True)
        return pick(both.means, near_ones_first[:, :count])

    def improve(self, runs: Runs, rounds: int, rng: np.random.Generator) -> Runs:
        """The best start, after rounds of new ones around it until they bring nothing."""
        best = runs.best()
        problems = np.flatnonzero(_in_doubt(runs, best, self.same))
        for _ in range(rounds):
            if not len(problems):
                break
            if not self.sample.in_memory:  # its problems cannot be read apart
                problems = np.arange(self.sample.n_problems)
            part = self._replace(sample=self.sample.select(problems))
            before = each(operator.itemgetter(problems), best)
            both = side_by_side(before, part.run(_proposals(part.sample, before, rng)))
            for field, value in zip(best, both.best(), strict=True):
                field[problems] = value
            gains = _excess(both)[:, 0]  # by which the earlier best is now behind
            problems = problems[gains > self._worth_a_round(best.sizes.shape[2])]
        return best

    def _worth_a_round(self, k: int) -> float:
        """The least gain. Among many classes there is always a little more to be had.

        It is at most half of a class's even share, which is less than a missed class would gain.
        """
        return max(self.same, min(tuned().restarts.worthwhile * k**2, 0.5 / k))


def _proposals(sample: Rows, best: Runs, rng: np.random.Generator) -> Host:
    """Starts of three kinds: a few centres moved elsewhere, all centres shaken, and fresh seeds."""
    tuning = tuned().restarts
    problems, _, k, n_items = best.means.shape
    count = _affordable(sample, k, tuning.round_work)
    n_moved, n_fresh = max(2, count // 6), count // 6
    n_shaken = count - n_moved - n_fresh if k < tuning.many_classes else 0

    kept = _without_spare(best, n_moved, n_spared=1 + k // 16)
    seeds = plus_plus(sample, k, n_moved, rng, kept)
    # In many dimensions a row is mostly noise, and as a centre among means it would stay alone.
    # So each new seed is drawn in towards its nearest mean, whose class it then splits.
    scores = np.vecdot(kept, kept)[..., None, :] - 2 * seeds @ kept.mT
    nearest = np.take_along_axis(kept, scores.argmin(axis=3)[..., None], axis=2)
    starts = [nearest + (seeds - nearest) / np.sqrt(n_items)]
    # A class that is small and far away has too little mass to be drawn as a seed.
    outlier = worst_served(sample, best.means).points[:, :, None]
    starts.append(np.concatenate([_without_spare(best, 1, 1), outlier], axis=2))

    residual = np.sqrt(best.objective / best.sizes.sum(axis=2) / n_items)
    shakes = (residual * np.resize(tuning.shakes, n_shaken))[..., None, None]
    starts.append(best.means + shakes * rng.standard_normal((problems, n_shaken, k, n_items)))
    if n_fresh:
        starts.append(plus_plus(sample, k, n_fresh, rng))
    return np.concatenate(starts, axis=1)


def _without_spare(best: Runs, variants: int, n_spared: int) -> Host:
    """(B, variants, K - n_spared, J): the means, without those that are cheapest to merge away.

    The first variant begins by leaving out the cheapest mean, the second the next cheapest, and so
    on. Each then goes on with whichever is cheapest among those that it still has.
    """
    problems, _, k, n_items = best.means.shape
    merged = _merge_costs(best)
    spared = np.argsort(merged[:, 0].min(axis=2), axis=1, kind="stable")[:, np.arange(variants) % k]
    kept = np.arange(k) != spared[..., None]
    for _ in range(n_spared - 1):
        costs = np.where(kept[..., None] & kept[..., None, :], merged, np.inf).min(axis=3)
        kept &= np.arange(k) != costs.argmin(axis=2, keepdims=True)
    means = np.broadcast_to(best.means, (problems, variants, k, n_items))
    return means[kept].reshape(problems, variants, k - n_spared, n_items)


def separations(means: Host) -> Host:
    """Squared distances between means (..., K, J), with infinity on the diagonal."""
    lengths = np.vecdot(means, means)[..., None]
    found = lengths + lengths.mT - 2 * means @ means.mT
    return np.where(np.eye(means.shape[-2], dtype=bool), np.inf, np.maximum(found, 0))
