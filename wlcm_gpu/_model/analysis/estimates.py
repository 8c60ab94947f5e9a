"""Estimates beside their standard errors, with intervals, as one table."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.place import to_host
from ..results.base import long_table
from ..results.classes import class_columns
from ..results.fitted_mixture import FittedMixture
from ..results.nominal import words_by_item
from ..results.relations import Z_95

if TYPE_CHECKING:
    import pandas as pd

# Each array's name in the table, and its axes. Profiles that are free by wave have one more.
_ROWS = {
    "class_shares": ("share", ["class"]),
    "initial": ("initial", ["class"]),
    "matrices": ("move", ["wave", "from", "class"]),
    "theta": ("theta", ["item", "class"]),
    "category_probabilities": ("probability", ["item", "category", "class"]),
    "variances": ("variance", ["item", "class"]),
    "covariances": ("covariance", ["class", "item", "other_item"]),
    "loadings": ("loading", ["item"]),
    "dispersions": ("dispersion", ["item"]),
    "concentrations": ("concentration", ["class"]),
    "offset_variance": ("offset variance", []),
}
_AT_AN_END = 0.1  # standard errors from it: on the logit, that interval would be the whole range
_PROBABILITIES = ("class_shares", "initial", "matrices", "category_probabilities")
_WORDS = ("item", "other_item", "from_name", "class_name")
_COLUMNS = [
    "parameter",
    "wave",
    *_WORDS[:2],
    "category",
    "from",
    "from_name",
    "class",
    "class_name",
]


class Estimate(NamedTuple):
    """Three arrays of one shape."""

    value: Host
    se: Host
    on_boundary: Host

    @staticmethod
    def of(value: UserArray, se: Host, on_boundary: Host) -> "Estimate":
        """What has no value has no error either."""
        known = ~np.isnan(value := to_host(value).astype(float))
        return Estimate(value, np.where(known, se, np.nan), known & on_boundary)


def range_of(name: str, fit: FittedMixture) -> tuple[Any, Any]:
    """The ends between which one of the fit's arrays must lie."""
    if name in _PROBABILITIES:
        return 0, 1
    if name != "theta":
        return -math.inf if name in ("loadings", "covariances") else 0, math.inf
    assert fit.rule is not None
    ends = np.empty((2, fit.n_items, 1))
    for (family, items), _ in fit.rule.parts:
        _, low, high, _, levels = family.support
        ends[:, items, 0] = np.c_[[min(levels), max(levels)] if levels else [low, high]]
    return ends[0], ends[1]


def interval(estimate: Estimate, low: Any, high: Any) -> tuple[Host, Host]:
    """Wald's 95% interval on the logit between two ends, or on the logarithm above one."""
    value, se, _ = estimate
    above, below = value - low, high - value
    is_inside = np.minimum(above, below) > _AT_AN_END * se

    def limit(step: Host) -> Host:
        factor = np.exp(step * (1 / above + 1 / below))  # on the odds, or on the height
        by_logit = low + (above + below) / (1 + below / (above * factor))
        transformed = np.where(np.isfinite(below), by_logit, low + above * factor)
        plain = np.clip(value + step, low, high)
        return np.where(is_inside & np.isfinite(above), transformed, plain)

    with np.errstate(all="ignore"):
        return limit(-Z_95 * se), limit(Z_95 * se)


def estimates_table(estimates: dict[str, Estimate], fit: FittedMixture) -> "pd.DataFrame":
    """A row for each estimate. A column that does not apply to it is empty."""
    import pandas as pd

    table = pd.concat([_rows(name, one, fit) for name, one in estimates.items()], ignore_index=True)
    table = table.fillna({name: "" for name in _WORDS if name in table})
    first = [name for name in _COLUMNS if name in table]
    return table[[*first, "estimate", "se", "low", "high", "on_boundary"]]


def _rows(name: str, estimate: Estimate, fit: FittedMixture) -> "pd.DataFrame":
    (parameter, axes), shape = _ROWS[name], estimate.value.shape
    positions: dict[str, Any] = dict(
        zip(["wave"] * (len(shape) - len(axes)) + axes, np.indices(shape), strict=True)
    )
    items = np.array(fit.items or [str(j) for j in range(fit.n_items)])
    columns: dict[str, Any] = {}
    for axis, at in positions.items():
        if axis in ("class", "from"):
            columns |= class_columns(fit.class_names, at, axis)
        else:
            values = {"item": items, "other_item": items, "category": np.array(fit.categories)}
            columns[axis] = values[axis][at] if axis in values else at
    low, high = interval(estimate, *range_of(name, fit))
    numbers = {"estimate": estimate.value, "se": estimate.se, "low": low, "high": high}
    table = long_table(parameter=parameter, **columns, **numbers, on_boundary=estimate.on_boundary)

    kept = ~np.isnan(estimate.value)
    if name == "category_probabilities":  # of a level that the item has
        kept &= np.nan_to_num(estimate.value).max(axis=-1, keepdims=True) > 1e-8
    if name == "theta":  # a mean of codes in no order says nothing
        kept &= ~np.isin(positions["item"], list(words_by_item(fit)))
    if name == "covariances":
        kept &= positions["item"] < positions["other_item"]
    return table[kept.ravel()]
