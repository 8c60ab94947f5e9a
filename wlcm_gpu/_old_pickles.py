"""The modules that released pickles name, and that have since moved.

A pickle of the first release names each class by the module that defined it, and so do the second
release's pickles of `Choice`, `SVDResult` and `KMeansResult`. Those paths must stay importable for
ever. A result's own pickle now names no private module, so moving one adds nothing here.
"""

import sys
import types

from ._model.results.choice import Choice
from ._model.results.fit import Fit
from ._model.results.info import FitInfo
from ._model.results.intervals import Intervals
from ._model.results.mixture_rule import Mixture
from ._model.results.refined_fit import RefinedFit
from ._model.results.rule import NearestRule
from ._model.results.steps import KMeansResult, SVDResult
from ._model.simulation import Simulation

_CLASSES: dict[str, list[type]] = {
    "fit": [Fit, FitInfo, Intervals, RefinedFit],
    "rule": [NearestRule],
    "mixture": [Mixture],
    "selection": [Choice],
    "analysis.selection": [Choice],
    "simulation": [Simulation],
    "steps": [KMeansResult, SVDResult],
}


def install() -> None:
    """Put each class under its old path. A path that is no longer a file gets an empty module."""
    for path, classes in _CLASSES.items():
        name = f"wlcm_gpu._model.{path}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({one.__name__: one for one in classes})
