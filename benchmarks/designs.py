"""Simulations with covariates, outcomes, waves and mixed membership, and their true values."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, nnls
from scipy.special import softmax

# Six yes/no items, which give three classes an entropy of about 0.63.
THETA = np.array([[0.8] * 6, [0.8] * 3 + [0.2] * 3, [0.2] * 6])
LOGITS = np.array([[0, 2.3446, -3.6554], [0, -1, 1]])
MEANS, _DEVIATIONS = np.array([0, -1, 1]), np.array([1, 1, 3])
_INITIAL = np.array([0.6, 0.3, 0.1])
MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])


class Survey(NamedTuple):
    """Answers, a covariate from 1 to 5, and an outcome."""

    responses: Any
    x: Any
    y: Any


class Mixed(NamedTuple):
    """Ratings from 0 to 5, of subjects who mix three profiles."""

    responses: Any
    memberships: Any
    theta: Any  # (K, J)


def _classes(probabilities: Any, rng: np.random.Generator) -> Any:
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _answers(classes: Any, rng: np.random.Generator) -> Any:
    return (rng.random((len(classes), 6)) < THETA[classes]).astype(float)


def survey(n: int, seed: int) -> Survey:
    rng = np.random.default_rng(seed)
    x = rng.integers(1, 6, n)
    classes = _classes(softmax(LOGITS[0] + x[:, None] * LOGITS[1], axis=1), rng)
    return Survey(_answers(classes, rng), x, rng.normal(MEANS[classes], _DEVIATIONS[classes]))


def panel(n: int, seed: int) -> list[Any]:
    rng, probabilities, waves = np.random.default_rng(seed), np.tile(_INITIAL, (n, 1)), []
    for _ in range(3):
        classes = _classes(probabilities, rng)
        waves.append(_answers(classes, rng))
        probabilities = MOVES[classes]
    return waves


def mixed(n: int, j: int, concentration: float, seed: int) -> Mixed:
    rng = np.random.default_rng(seed)
    memberships, theta = rng.dirichlet(np.full(3, concentration), n), rng.random((3, j))
    return Mixed(rng.binomial(5, memberships @ theta).astype(float), memberships, 5 * theta)


def matching(theta: Any, truth: Any = THETA) -> Any:
    """For each true class, the fitted one of Θ̂ (J, K)."""
    return linear_sum_assignment(((truth[:, None] - theta.T) ** 2).sum(axis=2))[1]


def on_simplex(responses: Any, theta: Any) -> Any:
    """Each row's least squares by SciPy, with a heavy equation for the sum of 1."""
    system = np.vstack([theta.T, np.full(len(theta), 1e6)])
    rows = (np.append(row, 1e6) for row in responses)
    return np.array([nnls(system[row == row], row[row == row])[0] for row in rows])
