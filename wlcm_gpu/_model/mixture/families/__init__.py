"""The families of answers, a class for each. Importing one registers it under its name."""

import math
from typing import Any

from ...._core.checks import check_choice, check_count, check_real
from ...._core.errors import InputError
from .answers import Answers
from .base import REGISTRY, AnyFamily, Family
from .bernoulli import Bernoulli
from .binomial import Binomial
from .categorical import Categorical
from .dirichlet_multinomial import DirichletMultinomial
from .example import Example
from .exponential import Exponential
from .factor import OrdinalWithFactor
from .item_kinds import Kinds
from .mixed import Mixed
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .normal import Normal
from .ordinal import Ordinal
from .poisson import Poisson
from .ratings import Ratings
from .records import Choices
from .signed import Signed
from .uniform import Uniform

__all__ = [
    "EXAMPLES",
    "REGISTRY",
    "Answers",
    "AnyFamily",
    "Categorical",
    "Choices",
    "DirichletMultinomial",
    "Example",
    "Family",
    "Kinds",
    "Mixed",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "OrdinalWithFactor",
    "Ratings",
]

_IN_PAPER: list[type[Example[Any]]] = [
    Bernoulli,
    Binomial,
    Poisson,
    Normal,
    Exponential,
    Uniform,
    Signed,
]
EXAMPLES: dict[str, type[Example[Any]]] = {kind.name: kind for kind in _IN_PAPER}
"""The paper's seven, in its order."""


def example_named(name: str, trials: int, variance: float) -> Example[Any]:
    """One of those. `trials` is the binomial's m, and `variance` the normal's σ²."""
    kind = EXAMPLES[check_choice("family", name, EXAMPLES)]
    check_real("variance", variance, 0, math.inf)
    return kind.from_settings({"trials": check_count("trials", trials)})


def check_rho(family: Example[Any], rho: float) -> float:
    """ρ, the largest |Θ|, within the family's range."""
    rho, high = check_real("rho", rho, -math.inf, math.inf), family.support.high
    if not 0 < rho <= high:
        limit = "inf)" if high == math.inf else f"{high:g}]"
        raise InputError(f"rho is {rho:g}; for the {family.name} family it must be in (0, {limit}.")
    return rho
