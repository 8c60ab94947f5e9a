"""What comes before the answers, a class for each. Importing one registers it under its name."""

from .base import AnyPrior, Prior, RowPrior, prior_named
from .markov import MarkovChain
from .shares import Shares

__all__ = ["AnyPrior", "MarkovChain", "Prior", "RowPrior", "Shares", "prior_named"]
