"""Fits as PyTorch modules."""

from ._latent_classes import LatentClasses, _Flags, _note_fitted

__all__ = ["LatentClasses"]

# Pickles name these, and released ones name them here.
for _named in (LatentClasses, _Flags, _note_fitted):
    _named.__module__ = __name__
