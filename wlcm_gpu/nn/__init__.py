"""Fits as PyTorch modules.

A pickle names the file that defines a module's class, so those files must stay importable.
"""

from ._latent_classes import LatentClasses
from ._latent_classes import _Flags as _Flags  # released pickles name these two here
from ._latent_classes import _note_fitted as _note_fitted
from ._mixture import Mixture

__all__ = ["LatentClasses", "Mixture"]
