"""Fits as PyTorch modules.

A pickle names the file that defines a module's class, so those files must stay importable.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._latent_classes import LatentClasses
from ._latent_classes import _Flags as _Flags  # released pickles name these two here
from ._latent_classes import _note_fitted as _note_fitted

if TYPE_CHECKING:
    from ._mixture import Mixture

__all__ = ["LatentClasses", "Mixture"]


def __getattr__(name: str) -> Any:
    """`Mixture` loads on first use, since it imports Torch's compiler, which takes a second."""
    if name == "Mixture":
        return importlib.import_module("._mixture", __name__).Mixture
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
