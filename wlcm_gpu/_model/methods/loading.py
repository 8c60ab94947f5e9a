"""Open a saved model."""

import os
from typing import Any

from ..._core.errors import InputError
from ..._core.uncompiled import not_compiled
from ..results import storage
from ..results.base import BaseResult
from ..results.fitted import Fitted
from . import METHODS


@not_compiled
def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` or `wlcm-gpu fit --out` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The `.npz` file. It holds no pickle, so loading it runs no code.

    Returns
    -------
    Fit, RefinedFit, Transitions, StandardErrors, or any other result
        As it was saved, with NumPy arrays wherever it was fitted.

    Examples
    --------
    >>> wg.rmk([[0, 1], [0, 2], [9, 9]], 2).save("model.npz")
    >>> wg.load("model.npz").predict([[8, 8]])
    array([1])
    """
    model = storage.read(path)
    if not isinstance(model, BaseResult):
        raise InputError(f"{os.fspath(path)} holds only a part of a model. Save the fit again.")
    if isinstance(model, Fitted) and (method := model.method) not in METHODS:
        raise InputError(
            f"{os.fspath(path)} was fitted by {method!r}, which this release does not know. "
            "Upgrade wlcm_gpu."
        )
    return model
