"""What `LatentClasses` stores of an RMK fit, and its distances on the items."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError, require
from .._core.place import to_host
from .._model.results.fit import Fit
from .._model.results.fitted import host_theta
from .._model.results.rule import NearestRule
from ._base import full_precision
from ._sck_scores import projected

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")


def stored_values(fit: Fit, dtype: torch.dtype) -> dict[str, Host]:
    """The classes about each item's mean that is nearest to zero.

    That takes off any offset which they share. Unlike the mean of all, it is not drawn away by a
    far class, so each class is stored as finely as its own rows are.
    """
    assert isinstance(fit.rule, NearestRule)
    rule = fit.rule
    scale = 1 if rule.scale is None else rule.scale.item()
    means = rule.unshifted().profiles[0] / scale
    least = np.take_along_axis(means, np.abs(means).argmin(axis=0)[None], axis=0)[0]
    # These are rounded first, so that the means make up for it.
    shift, spread = _rounded(least, dtype), _rounded(_spread(fit, means), dtype)
    if not (np.isfinite(shift).all() and torch.finfo(dtype).tiny <= spread < np.inf):
        raise InputError(
            f"The fit's values are too large or too small for {dtype}. Rescale the rows, or make "
            "the module with dtype=torch.float64."
        )
    return {
        "theta": host_theta(fit)[0].T,
        "means": (means - shift) / spread,
        "shift": shift,
        "spread": spread,
    }


def scores(
    centred: torch.Tensor, means: torch.Tensor, spread: torch.Tensor, omits_gaps: bool
) -> torch.Tensor:
    """(..., K), on the items that each row has answered.

    A distance is made of products, which spares the (n, K, J) differences but loses twice as many
    digits. So the rows should be in the device's `widest_dtype`.
    """
    means = means.to(centred.dtype)
    with full_precision(centred):
        if omits_gaps:
            gaps = centred.isnan()
            centred = centred.masked_fill(gaps, 0)
            of_means = projected((~gaps).to(centred.dtype), means.square())
        else:
            of_means = means.square().sum(dim=-1)
        rows = centred / spread.to(centred.dtype)
        lengths = rows.square().sum(dim=-1, keepdim=True) + of_means
        return (projected(rows, means) - 0.5 * lengths).clamp(max=0)


def _spread(fit: Fit, means: Host) -> float:
    """The root mean square of the answers about their class's mean."""
    sizes = to_host(fit.class_sizes).astype(np.float64)
    answers = fit.n_items * sizes if fit.answered is None else to_host(fit.answered) @ sizes
    within, between = np.sqrt(fit.info.objective / answers.sum()), np.ptp(means, axis=0).max()
    if between * np.finfo(np.float64).eps < within < np.inf:
        return within
    # The data are noiseless, or their squares are beyond float64.
    return 1e-3 * (between or np.abs(means).max())


def _rounded(values: Host | float, dtype: torch.dtype) -> Host:
    return torch.tensor(values, dtype=torch.float64, device="cpu").to(dtype).double().numpy()
