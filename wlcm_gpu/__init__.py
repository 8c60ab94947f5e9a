"""Latent class analysis with weighted responses, on NumPy, CuPy and Torch."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _old_pickles, metrics, theory
from ._core.errors import (
    ConvergenceWarning,
    DataWarning,
    DeviceError,
    InputError,
    InputTypeError,
    MissingExtraError,
    NotFittedError,
    WlcmError,
)
from ._core.version import __version__ as __version__
from ._model.analysis.bootstrap import bootstrap
from ._model.analysis.comparison import compare
from ._model.analysis.covariates import covariates
from ._model.analysis.diagnostics import diagnostics
from ._model.analysis.outcomes import outcomes
from ._model.analysis.selection import select_k
from ._model.analysis.standard_errors import standard_errors
from ._model.methods.gom import gom
from ._model.methods.lca import lca
from ._model.methods.loading import load
from ._model.methods.refine import refine
from ._model.methods.rmk import rmk
from ._model.methods.sck import sck
from ._model.methods.steps import class_means, kmeans, top_svd
from ._model.methods.transitions import transitions
from ._model.results.choice import Choice
from ._model.results.diagnostics import Diagnostics
from ._model.results.errors import Comparison, StandardErrors
from ._model.results.fit import Fit
from ._model.results.grades import GradeFit
from ._model.results.info import FitInfo
from ._model.results.intervals import Intervals
from ._model.results.refined_fit import RefinedFit
from ._model.results.relations import Covariates, Outcomes
from ._model.results.sample import Sample
from ._model.results.steps import KMeansResult, SVDResult
from ._model.results.storage import _restore as _restore  # pickles call it by this name
from ._model.results.transitions import Transitions
from ._model.simulation import Simulation, simulate
from ._rows.blocks import Blocks, blocks

if TYPE_CHECKING:
    from ._estimators import LCA, RMK, SCK
    from ._io import ResponseTable, read_responses

__all__ = [
    "LCA",
    "RMK",
    "SCK",
    "Blocks",
    "Choice",
    "Comparison",
    "ConvergenceWarning",
    "Covariates",
    "DataWarning",
    "DeviceError",
    "Diagnostics",
    "Fit",
    "FitInfo",
    "GradeFit",
    "InputError",
    "InputTypeError",
    "Intervals",
    "KMeansResult",
    "MissingExtraError",
    "NotFittedError",
    "Outcomes",
    "RefinedFit",
    "ResponseTable",
    "SVDResult",
    "Sample",
    "Simulation",
    "StandardErrors",
    "Transitions",
    "WlcmError",
    "blocks",
    "bootstrap",
    "class_means",
    "compare",
    "covariates",
    "diagnostics",
    "gom",
    "kmeans",
    "lca",
    "load",
    "metrics",
    "outcomes",
    "read_responses",
    "refine",
    "rmk",
    "sck",
    "select_k",
    "simulate",
    "standard_errors",
    "theory",
    "top_svd",
    "transitions",
]

# These need scikit-learn, pandas, matplotlib or Torch, which load on first use.
_LAZY = {
    "LCA": "_estimators",
    "SCK": "_estimators",
    "RMK": "_estimators",
    "ResponseTable": "_io",
    "read_responses": "_io",
}

_old_pickles.install()


def __getattr__(name: str) -> Any:
    if name in ("nn", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name in _LAZY:
        return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
