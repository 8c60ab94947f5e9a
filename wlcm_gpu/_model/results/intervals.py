"""What `bootstrap` returns."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.place import to_host
from . import summary
from .base import Record, items_by_classes, long_table
from .classes import Names, in_order

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Record, tag="Intervals"):
    """What `bootstrap` found. Arrays are in the responses' library.

    Attributes
    ----------
    theta_low, theta_high, theta_error : arrays of shape (J, K)
        The percentile interval and the standard error of Θ̂.
    shares_low, shares_high : arrays of shape (K,)
        The same interval for each class's share of the subjects.
    stability : array of shape (N,)
        The share of resamples whose fit puts a subject in its own class.
    items : tuple of str, or None
        The items' names, if the fit had any.
    """

    theta_low: UserArray
    theta_high: UserArray
    theta_error: UserArray
    shares_low: UserArray
    shares_high: UserArray
    stability: UserArray
    level: float
    n_resamples: int
    items: tuple[str, ...] | None = None
    class_names: Names = None

    optional = ("items", "class_names")

    def of_classes(self, order: Host, names: Names) -> Self:
        """With the classes in another order. For the package's own use."""
        by_class = ("theta_low", "theta_high", "theta_error", "shares_low", "shares_high")
        fields = {name: in_order(getattr(self, name), order) for name in by_class}
        return dataclasses.replace(self, class_names=names, **fields)

    @property
    def format_version(self) -> int:
        return 1

    @property
    def headline(self) -> str:
        n_items, k = self.theta_low.shape
        size = f"{n_items:,} items x {k} classes"
        return f"{self.level:.0%} bootstrap intervals: {size}, {self.n_resamples:,} resamples"

    @property
    def table(self) -> "pd.DataFrame":
        """Θ̂'s interval and standard error, with a row for each item and class."""
        first = items_by_classes(self.items, self.theta_low, self.class_names)
        return long_table(**first, low=self.theta_low, high=self.theta_high, se=self.theta_error)

    def _details(self) -> list[str]:
        rows: summary.Table = [("class", "share from", "to", "standard errors of theta")]
        lows, highs = to_host(self.shares_low), to_host(self.shares_high)
        for c, errors in enumerate(to_host(self.theta_error).T):
            known = errors[~np.isnan(errors)]
            span = f"{known.min():.2g} to {known.max():.2g}" if known.size else "none"
            rows.append(
                (summary.numbered(self.class_names, c), f"{lows[c]:.1%}", f"{highs[c]:.1%}", span)
            )
        return [summary.as_text(rows)]
