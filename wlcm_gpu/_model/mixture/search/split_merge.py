"""Split and merge (after Ueda, Nakano, Ghahramani and Hinton).

With many classes, EM often ends with one that holds two, while two others share one. No small step
mends that. So a round splits the classes that gain most by it, and merges as many cheap pairs.
"""

from typing import NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._kernels import splitting
from ...._solvers.em import Limits
from ..families.records import EDGE
from ..records import Parameters, Statistics
from .mergers import merged
from .runs import Runs, likelier

START = "split-and-merge"
_JITTER = 0.3  # of the logarithm of a split's gain, so that a further round tries other classes


class _Halves(NamedTuple):
    """Every class halved, in the three groups of `splitting`."""

    parameters: Parameters
    statistics: Statistics  # under those parameters
    gains: Host  # (K,)


def split_and_merged(runs: Runs, points: Rows, limits: Limits, rng: np.random.Generator) -> Runs:
    """The one start, or a likelier one. Classes are first cut among the rows' `points`."""
    tuning, k, failures = tuned().split, runs.k, 0
    for _ in range(tuning.most_rounds):
        halves = _halves(runs, points, rng)
        count = rng.integers(1, max(2, k // 4), endpoint=True)
        chosen = np.argsort(-halves.gains * np.exp(_JITTER * rng.normal(size=k)))[:count]
        larger = Runs.of(
            runs.target, _split(runs, halves, chosen), [START], Limits(tuning.steps), smoothed=True
        )
        while larger.k > k:
            larger = merged(larger)
        better = likelier(runs, larger.ends.parameters, START, limits)
        runs, failures = better, failures + 1 if better is runs else 0
        if failures == tuning.patience:
            break
    return runs


def _halves(runs: Runs, points: Rows, rng: np.random.Generator) -> _Halves:
    """By 2-means, and then by EM within each class."""
    model, k = runs.model.smoothed(), runs.k
    likelihood = model.likelihood
    posterior = model.classify(runs.ends.parameters, "probabilities")
    members = _by_two_means(points, posterior, rng)
    parameters = model.of_classes(runs.ends.parameters, np.tile(np.arange(k), 3))
    statistics = likelihood.sums_by_class(members, 3 * k, 3 * k, parameters.family)
    for _ in range(tuned().split.steps_within):
        parameters = model.m_step(statistics, parameters)
        sizes = np.maximum(statistics.sizes.reshape(1, 3, k, 1)[:, :2], 1e-300)
        log_shares = np.log(np.maximum(sizes / sizes.sum(axis=1, keepdims=True), EDGE))
        scores = likelihood.scores(parameters.family, 3 * k)
        found = scores.scan(splitting.within_classes, posterior.blockwise, log_shares)
        statistics = likelihood.sums_by_class(found.members, 3 * k, 3 * k, parameters.family)
    return _Halves(parameters, statistics, found.gains[0])


def _by_two_means(points: Rows, posterior: Rows, rng: np.random.Generator) -> Rows:
    """The halves' members. Each class begins with a plane at random through its centre."""
    k, members = posterior.n_items, posterior.blockwise
    normals, thresholds = rng.normal(size=(1, k, points.n_items)), np.zeros((1, k, 1))
    for step in range(tuned().split.steps_of_two_means):
        found = points.scan(splitting.sides, members, normals, thresholds, width=2 * k)
        totals, sizes = found.totals.reshape(2, 1, k, -1), found.sizes.reshape(2, 1, k, 1)
        if step:
            first, second = totals / np.maximum(sizes, 1e-300)
            normals, middles = first - second, (first + second) / 2
        else:
            middles = totals.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-300)
        thresholds = (normals * middles).sum(axis=2, keepdims=True)
    return points.scan(splitting.halved, members, normals, thresholds, width=3 * k).rows


def _split(runs: Runs, halves: _Halves, chosen: Host) -> Parameters:
    """The mixture in which the chosen classes have made way for their halves."""
    model, k = runs.model.smoothed(), runs.k
    classes = np.concatenate([np.delete(np.arange(k), chosen) + 2 * k, chosen, chosen + k])
    sums = halves.statistics.regrouped(lambda one: 2 * one[:, :, classes])
    return model.m_step(sums, model.of_classes(halves.parameters, classes))
