"""What comes before the answers, a class for each. Importing one registers it under its name."""

from .base import AnyPrior, Prior, RowPrior, prior_named
from .logit import Logit, LogitChain
from .markov import MarkovChain, OverWaves
from .shares import Shares

__all__ = [
    "AnyPrior",
    "Logit",
    "LogitChain",
    "MarkovChain",
    "OverWaves",
    "Prior",
    "RowPrior",
    "Shares",
    "prior_named",
]
