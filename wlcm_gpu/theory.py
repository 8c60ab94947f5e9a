"""Theorem 1 and Assumption 1 of Qing, "Latent class analysis with weighted responses".

The rates are orders of magnitude without their constants. They say how the errors scale with N,
J, K and ρ; they are not bounds on the error of any given fit.
"""

import math
from collections.abc import Sequence

from ._core.checks import check_count, check_real
from ._core.errors import InputError
from ._model.mixture.families import check_rho, example_named
from ._model.mixture.families.example import Noise

__all__ = ["Noise", "assumption_holds", "clustering_error_rate", "noise", "theta_error_rate"]


def noise(family: str, rho: float, *, trials: int = 5, variance: float = 1.0) -> Noise:
    """γ and τ from Examples 1 to 7. τ is infinite for the Poisson, normal and exponential.

    Parameters
    ----------
    family : str
        One of the seven that `simulate` takes.
    rho : float
        The largest |Θ|.
    trials : int
        The binomial's m.
    variance : float
        The normal's σ².

    Returns
    -------
    Noise
        The pair `gamma`, `tau`.

    Examples
    --------
    >>> wg.theory.noise("binomial", 2.0, trials=5)
    Noise(gamma=2.0, tau=5)
    """
    kind = example_named(family, trials, variance)
    return kind.noise(check_rho(kind, rho), variance)


def assumption_holds(n_subjects: int, n_items: int, gamma: float, tau: float) -> bool:
    """Assumption 1: whether γ ≥ τ² log(N + J) / max(N, J).

    Parameters
    ----------
    n_subjects, n_items : int
        N and J.
    gamma, tau : float
        As `noise` gives them.

    Returns
    -------
    bool

    Examples
    --------
    >>> wg.theory.assumption_holds(1000, 200, gamma=0.1, tau=1)
    True
    """
    n, j = check_count("n_subjects", n_subjects), check_count("n_items", n_items)
    if tau == math.inf:
        raise InputError("tau is unbounded for this family; pass the largest |R - R₀| in the data.")
    gamma, tau = check_real("gamma", gamma, 0, math.inf), check_real("tau", tau, 0, math.inf)
    return gamma >= tau**2 * math.log(n + j) / max(n, j)


def theta_error_rate(class_sizes: Sequence[int], n_items: int, rho: float, gamma: float) -> float:
    """The rate of Θ̂'s relative l2 error: √(γ K max(N, J) log(N + J) / (ρ² N_min J)).

    Parameters
    ----------
    class_sizes : sequence of K int
        They add up to N.
    n_items : int
        J.
    rho, gamma : float
        The largest |Θ|, and the largest variance of an answer.

    Returns
    -------
    float

    Examples
    --------
    >>> round(wg.theory.theta_error_rate([500, 500], 200, rho=1, gamma=1), 2)
    0.38
    """
    sizes = [check_count("a class size", int(size)) for size in class_sizes]
    n, j = check_count("the number of subjects", sum(sizes)), check_count("n_items", n_items)
    gamma, rho = check_real("gamma", gamma, 0, math.inf), check_real("rho", rho, 0, math.inf)
    return math.sqrt(gamma * len(sizes) * max(n, j) * math.log(n + j) / (min(sizes) * j)) / rho


def clustering_error_rate(
    class_sizes: Sequence[int], n_items: int, rho: float, gamma: float
) -> float:
    """The rate of the clustering error: γ K² N_max max(N, J) log(N + J) / (ρ² N_min² J).

    Parameters
    ----------
    class_sizes : sequence of K int
        They add up to N.
    n_items : int
        J.
    rho, gamma : float
        The largest |Θ|, and the largest variance of an answer.

    Returns
    -------
    float

    Examples
    --------
    >>> round(wg.theory.clustering_error_rate([500, 500], 200, rho=1, gamma=1), 2)
    0.28
    """
    squared = theta_error_rate(class_sizes, n_items, rho, gamma) ** 2
    sizes = [int(size) for size in class_sizes]
    return squared * len(sizes) * max(sizes) / min(sizes)
