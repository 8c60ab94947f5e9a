"""Merge the two classes of a mixture that are cheapest to merge."""

import numpy as np

from ...._core.arrays import Host
from ...._core.tuning import tuned
from ...._kernels import splitting
from ...._solvers.em import Limits
from .runs import Runs


def merged(runs: Runs) -> Runs:
    """The one start with a class fewer: the best of a few pairs, after one E-step."""
    model, statistics, k = runs.model, runs.ends.statistics, runs.k
    cross = _cross_scores(runs)
    losses = np.diag(cross)[:, None] - cross
    costs, (firsts, seconds) = np.minimum(losses, losses.T), np.triu_indices(k, 1)
    cheapest = costs[firsts, seconds].argsort(stable=True)[: tuned().search.pairs]

    # For each pair, a matrix (K - 1, K) that adds its second class to its first.
    mergers = np.tile(np.eye(k), (len(cheapest), 1, 1))
    mergers[np.arange(len(cheapest)), firsts[cheapest], seconds[cheapest]] = 1
    mergers = mergers[np.arange(k) != seconds[cheapest, None]].reshape(-1, k - 1, k)

    sums = statistics.regrouped(lambda one: np.einsum("sab,b...->sa...", mergers, one[0, 0])[None])
    starts = model.smoothed().m_step(sums, None)
    return Runs.of(runs.target, starts, runs.names * len(mergers), Limits(1)).best()


def _cross_scores(runs: Runs) -> Host:
    """Row a, column b: the log-likelihood of a's members under b's softened parameters."""
    model, statistics, k = runs.model, runs.ends.statistics, runs.k
    softened = model.softened(statistics, runs.ends.parameters).family
    if (form := model.family.linear) is None:
        posterior = model.classify(runs.ends.parameters, "probabilities").blockwise
        return model.likelihood.scores(softened, k).scan(splitting.cross_scores, posterior).total[0]
    natural = form.natural(softened)
    answers = np.broadcast_to(statistics.answers, natural.offsets.shape)[0, 0]
    cross = form.totals(statistics.family).reshape(k, -1) @ natural.weights.reshape(k, -1).T
    return cross - answers @ natural.offsets[0, 0].T
