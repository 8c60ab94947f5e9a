"""Fits as PyTorch modules."""

from ._latent_classes import LatentClasses, _Flags, _note_fitted
from ._mixture import Mixture

__all__ = ["LatentClasses", "Mixture"]

# Pickles name these, and released ones name them here.
for _named in (LatentClasses, Mixture, _Flags, _note_fitted):
    _named.__module__ = __name__
