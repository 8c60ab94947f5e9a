"""The answers that `check` expects, in float64 NumPy and SciPy, with none of the package's code.

Each method starts from the simulated classes, so that it needs no search. NaN is a gap.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg
import scipy.special
import scipy.stats

from .._core.arrays import Host

_MOST_STEPS = 200
_SETTLED = 1e-10  # of the log-likelihood, gained in a step


class Answer(NamedTuple):
    """Labels (N,) and Θ̂ (J, K), and a mixture's log-likelihood."""

    labels: Host
    theta: Host
    log_likelihood: float | None = None


class _Cells(NamedTuple):
    """Answers (N, J) with 0 in the gaps, and 1 wherever there is no gap."""

    values: Host
    answered: Host

    @staticmethod
    def of(responses: Host) -> "_Cells":
        answered = ~np.isnan(responses)
        return _Cells(np.where(answered, responses, 0), answered.astype(float))

    def means(self, labels: Host) -> Host:
        """(K, J), over the answered cells."""
        members = _one_hot(labels).T
        return (members @ self.values) / (members @ self.answered)

    def nearest_mean(self, labels: Host) -> Host:
        """One step of Lloyd's."""
        means = self.means(labels)
        return (self.answered @ (means**2).T - 2 * (self.values @ means.T)).argmin(axis=1)


def rmk(responses: Host, labels: Host) -> Answer:
    """Lloyd's K-means on the answered cells."""
    cells = _Cells.of(responses)
    for _ in range(_MOST_STEPS):
        before, labels = labels, cells.nearest_mean(labels)
        if (labels == before).all():
            break
    return Answer(labels, cells.means(labels).T)


def sck(responses: Host, labels: Host) -> Answer:
    """K-means on U, and the class means projected onto V. A gap takes its class's mean."""
    cells, gaps = _Cells.of(responses), np.isnan(responses)
    for _ in range(_MOST_STEPS):
        filled = np.where(gaps, cells.means(labels)[labels], responses) if gaps.any() else responses
        left, _, right = scipy.sparse.linalg.svds(filled, labels.max() + 1, random_state=0)
        before, labels = labels, rmk(left, labels).labels
        if not gaps.any() or (labels == before).all():
            break
    return Answer(labels, right.T @ (right @ cells.means(labels).T))


def lca(responses: Host, labels: Host, family: str) -> Answer:
    """EM for answers from 0 up, in the binomial, Poisson or categorical family."""
    levels = np.arange(np.nanmax(responses) + 1)
    chosen = np.concatenate([responses == level for level in levels], axis=1, dtype=float)
    posteriors, before = _one_hot(labels), -np.inf
    for _ in range(_MOST_STEPS):
        counts = (posteriors.T @ chosen).reshape(posteriors.shape[1], len(levels), -1)
        shares = counts / counts.sum(axis=1, keepdims=True)  # (K, L, J)
        table = _probabilities(family, shares, levels).reshape(len(shares), -1)
        scores = chosen @ np.log(table.clip(min=1e-300)).T + np.log(posteriors.mean(axis=0))
        total = scipy.special.logsumexp(scores, axis=1).sum()
        posteriors = scipy.special.softmax(scores, axis=1)
        if total - before <= _SETTLED * abs(total):
            break
        before = total
    return Answer(posteriors.argmax(axis=1), (levels @ shares).T, float(total))


def _probabilities(family: str, shares: Host, levels: Host) -> Host:
    """(K, L, J): each level's probability in the member of the family that suits these shares."""
    means, trials = (levels @ shares)[:, None, :], levels[-1]
    if family == "binomial":
        return scipy.stats.binom.pmf(levels[:, None], trials, means / trials)
    if family == "poisson":
        return scipy.stats.poisson.pmf(levels[:, None], means)
    return shares


def _one_hot(labels: Host) -> Host:
    return np.eye(labels.max() + 1)[labels]
