"""What a user could run in place of `lca`. Each peer takes plain steps of EM from one start.

A peer gets the answers in the form that suits it best, and pays for its own conversions. It returns
the subjects' class probabilities (N, K), which `log_likelihood` then scores in float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from .peers import installed

_START_ROWS = 4096
_TINY = 1e-10


class Problem(NamedTuple):
    """The categorical family, for codes from 0 on; or the normal one with variances by class."""

    responses: Any
    k: int
    family: str

    @property
    def is_categorical(self) -> bool:
        return self.family == "categorical"


Peer = Callable[[Problem, int, int], Any]  # also the steps and the seed


def log_likelihood(problem: Problem, posterior: Any) -> float:
    """Of the mixture that one M-step makes of these probabilities."""
    x, members = problem.responses, np.asarray(posterior, float)
    sizes = members.sum(axis=0)
    joint = np.tile(np.log(sizes / sizes.sum()), (len(x), 1))
    if problem.is_categorical:
        for level in range(x.max() + 1):
            chose = (x == level).astype(float)
            joint += chose @ np.log(np.maximum(chose.T @ members / sizes, 1e-300))
    else:
        x = x.astype(float)
        for c, weights in enumerate((members / sizes).T):
            squares = (x - weights @ x) ** 2
            variances = weights @ squares
            joint[:, c] -= (squares @ (1 / variances) + np.log(2 * np.pi * variances).sum()) / 2
    return float(logsumexp(joint, axis=1).sum())


def _start(problem: Problem, seed: int) -> tuple[Any, Any]:
    """Some rows, and their classes (n, K) by K-means, softened. That is quick, and saves steps."""
    rows = np.random.default_rng(seed).permutation(len(problem.responses))[:_START_ROWS]
    some = problem.responses[rows].astype(np.float32)
    labels = KMeans(problem.k, n_init=3, random_state=seed).fit(some).labels_
    return rows, (0.9 * np.eye(problem.k)[labels] + 0.1 / problem.k).astype(np.float32)


def plain_torch(problem: Problem, steps: int, seed: int) -> Any:
    """Two matrix products a step in float32: with one-hot answers, or answers and their squares."""
    import torch

    x = torch.from_numpy(problem.responses)
    if problem.is_categorical:
        features = torch.cat([x == level for level in range(int(x.max()) + 1)], dim=1).float()
    else:
        x = x - x.mean(dim=0)
        features = torch.cat([x, x * x], dim=1)

    def step(rows: Any, members: Any) -> Any:
        sizes = members.sum(dim=1, keepdim=True)
        means, offsets = members @ rows / sizes, sizes.log()
        if problem.is_categorical:
            weights = means.clamp(min=_TINY).log()
        else:
            first, second = means.chunk(2, dim=1)
            variances = second - first**2
            weights = torch.cat([first / variances, -0.5 / variances], dim=1)
            offsets = offsets - (first**2 / variances + variances.log()).sum(1, keepdim=True) / 2
        return torch.addmm(offsets, weights, features.T).softmax(dim=0)

    rows, members = _start(problem, seed)
    posterior = step(features[rows], torch.from_numpy(members).T)
    for _ in range(steps - 1):
        posterior = step(features, posterior)
    return posterior.T.numpy()


def pomegranate(problem: Problem, steps: int, seed: int) -> Any:
    import torch
    from pomegranate.distributions import Categorical, Normal
    from pomegranate.gmm import GeneralMixtureModel

    x, (rows, members) = torch.from_numpy(problem.responses), _start(problem, seed)
    x = x.long() if problem.is_categorical else x

    def of_class(weights: Any) -> Any:
        if problem.is_categorical:
            new = Categorical(n_categories=int(x.max()) + 1, pseudocount=_TINY, check_data=False)
        else:
            new = Normal(covariance_type="diag", check_data=False)
        return new.fit(x[rows], sample_weight=torch.from_numpy(weights)[:, None])

    classes = [of_class(weights) for weights in members.T]
    model = GeneralMixtureModel(classes, max_iter=steps, tol=-np.inf, check_data=False)
    return model.fit(x).predict_proba(x).numpy()


def stepmix(problem: Problem, steps: int, seed: int) -> Any:
    """It takes no given start."""
    from stepmix.stepmix import StepMix

    x, name, options = problem.responses, "gaussian_diag", {}
    if problem.is_categorical:  # or it would make the indicators again in every step
        levels = int(x.max()) + 1
        x = np.eye(levels)[x].reshape(len(x), -1)
        name = "categorical"
        options = {"integer_codes": False, "max_n_outcomes": levels, "total_outcomes": x.shape[1]}
    limits = {"max_iter": steps, "abs_tol": 0, "random_state": seed, "progress_bar": 0}
    model = StepMix(problem.k, measurement=name, measurement_params=options, **limits)
    return model.fit(x).predict_proba(x)


def scikit_learn(problem: Problem, steps: int, seed: int) -> Any:
    rows, members = _start(problem, seed)
    some, shares = problem.responses[rows], members / members.sum(axis=0)
    means = shares.T @ some
    model = GaussianMixture(
        problem.k,
        covariance_type="diag",
        max_iter=steps,
        tol=0,
        weights_init=np.full(problem.k, 1 / problem.k),
        means_init=means,
        precisions_init=1 / (shares.T @ some**2 - means**2),
    )
    return model.fit(problem.responses).predict_proba(problem.responses)


def peers_for(problem: Problem) -> dict[str, Peer]:
    """The installed ones that have this family."""
    by_module: dict[str, tuple[str, Peer]] = {
        "torch": ("plain Torch", plain_torch),
        "pomegranate": ("pomegranate", pomegranate),
        "stepmix": ("StepMix", stepmix),
    }
    if not problem.is_categorical:
        by_module["sklearn"] = "scikit-learn", scikit_learn
    return dict(entry for module, entry in by_module.items() if installed(module))
