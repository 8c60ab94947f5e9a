"""The paper's seven families of answers: their ranges, how to draw them, and their γ and τ."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.checks import check_choice, check_count, check_real
from .._core.errors import InputError
from .._core.place import Host


class Family(NamedTuple):
    """One of Examples 1 to 7."""

    name: str
    low: float  # the range of Θ
    high: float
    open_low: bool  # whether `low` itself is excluded
    whole: bool  # whether the answers are whole numbers
    draw: Callable[[np.random.Generator, Host], Host]  # answers with these expectations
    gamma: Callable[[float], float]  # the largest variance, given ρ
    tau: Callable[[float], float]  # the largest |R - R₀|, given ρ; infinite if unbounded

    @property
    def range(self) -> str:
        """The range of Θ, for a message."""
        left = "(" if self.open_low or self.low == -math.inf else "["
        return f"{left}{self.low:g}, {self.high:g}{')' if self.high == math.inf else ']'}"


NAMES = ("bernoulli", "binomial", "poisson", "normal", "exponential", "uniform", "signed")


def family_named(name: str, trials: int, variance: float) -> Family:
    """A family; `trials` is the binomial's m, and `variance` the normal's σ²."""
    check_choice("family", name, NAMES)
    m, inf = check_count("trials", trials), math.inf
    sd = math.sqrt(check_real("variance", variance, 0, inf))

    def coin(rng: np.random.Generator, p: Host) -> Host:
        return rng.random(p.shape) < p

    def signs(rng: np.random.Generator, mean: Host) -> Host:
        return 2 * coin(rng, (1 + mean) / 2) - 1

    def binomial(rng: np.random.Generator, mean: Host) -> Host:
        return rng.binomial(m, mean / m)

    def poisson(rng: np.random.Generator, mean: Host) -> Host:
        return rng.poisson(mean)

    def normal(rng: np.random.Generator, mean: Host) -> Host:
        return mean + sd * rng.standard_normal(mean.shape)

    def exponential(rng: np.random.Generator, mean: Host) -> Host:
        return mean * rng.standard_exponential(mean.shape)

    def uniform(rng: np.random.Generator, mean: Host) -> Host:
        return 2 * mean * rng.random(mean.shape)

    families = [
        Family("bernoulli", 0, 1, False, True, coin, lambda rho: rho, lambda _: 1),
        Family("binomial", 0, m, False, True, binomial, lambda rho: rho, lambda _: m),
        Family("poisson", 0, inf, False, True, poisson, lambda rho: rho, lambda _: inf),
        Family("normal", -inf, inf, False, False, normal, lambda _: variance, lambda _: inf),
        Family("exponential", 0, inf, True, False, exponential, lambda rho: rho**2, lambda _: inf),
        Family(
            "uniform", 0, inf, True, False, uniform, lambda rho: rho**2 / 3, lambda rho: 2 * rho
        ),
        Family("signed", -1, 1, False, True, signs, lambda _: 1, lambda _: 2),
    ]
    return families[NAMES.index(name)]


def check_rho(family: Family, rho: float) -> float:
    """ρ, the largest |Θ|, within the family's range."""
    rho = check_real("rho", rho, -math.inf, math.inf)
    if not 0 < rho <= family.high:
        limit = "inf)" if family.high == math.inf else f"{family.high:g}]"
        raise InputError(f"rho is {rho:g}; for the {family.name} family it must be in (0, {limit}.")
    return rho
