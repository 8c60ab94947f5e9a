"""The answers that `check` expects, in float64 NumPy and SciPy, with none of the package's code.

Each method starts from the simulated classes, so that it needs no search. NaN is a gap.
"""

from collections.abc import Callable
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


def rmk(responses: Host, labels: Host) -> Answer:
    """Lloyd's K-means on the answered cells."""
    labels = _until_settled(lambda labels: _nearest_mean(responses, labels), labels)
    return Answer(labels, _means(responses, _one_hot(labels)).T)


def sck(responses: Host, labels: Host) -> Answer:
    """K-means on U, and the class means projected onto V. A gap takes its class's mean."""
    gaps, k = np.isnan(responses), labels.max() + 1

    def means_and_svd(labels: Host) -> tuple[Host, Host, Host]:
        means = _means(responses, _one_hot(labels))
        filled = np.where(gaps, means[labels], responses)
        left, _, right = scipy.sparse.linalg.svds(filled, k, random_state=0)
        return means, left, right

    labels = _until_settled(lambda labels: rmk(means_and_svd(labels)[1], labels).labels, labels)
    means, _, right = means_and_svd(labels)
    return Answer(labels, right.T @ right @ means.T)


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


def _until_settled(step: Callable[[Host], Host], labels: Host) -> Host:
    for _ in range(_MOST_STEPS):
        before, labels = labels, step(labels)
        if (labels == before).all():
            break
    return labels


def _one_hot(labels: Host) -> Host:
    return np.eye(labels.max() + 1)[labels]


def _means(responses: Host, members: Host) -> Host:
    """(K, J), over the answered cells."""
    return (members.T @ np.nan_to_num(responses)) / (members.T @ ~np.isnan(responses))


def _nearest_mean(responses: Host, labels: Host) -> Host:
    means = _means(responses, _one_hot(labels))
    distances = ~np.isnan(responses) @ (means**2).T - 2 * (np.nan_to_num(responses) @ means.T)
    return distances.argmin(axis=1)
