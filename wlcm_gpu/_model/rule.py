"""How a fit of SCK or RMK labels new rows: by the nearest class."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.block import Frame
from .._core.place import Host
from .._kernels import gaps, portable
from .._rows.base import Rows


def in_frame(rows: Rows, dtype: str, scale: Host | None, shift: Host | None) -> Rows:
    """The rows in a fit's units, and in at least its precision."""
    rows = rows.replace(frame=Frame(rows.frame.dtype, scale, shift, rows.frame.gaps))
    return rows.widened() if dtype == "float64" else rows


def for_problems(record: Any, problems: int) -> Any:
    """A dataclass of arrays (B or 1, ...), with each repeated for B problems."""
    arrays = {name: a for name, a in vars(record).items() if isinstance(a, np.ndarray)}
    repeated = {name: np.broadcast_to(a, (problems, *a.shape[1:])) for name, a in arrays.items()}
    return dataclasses.replace(record, **repeated)


@dataclass(frozen=True, eq=False)
class NearestRule:
    """Float64 host arrays in the units X = R * scale - shift. The last three are SCK's alone."""

    dtype: str
    scale: Host | None  # (B, 1, 1)
    shift: Host | None  # (B, 1, J)
    profiles: Host  # (B, K, J): the classes as rows of X
    centers: Host | None = None  # (B, K, r): the classes as rows of X projection'
    projection: Host | None = None  # (B, r, J)
    offset: Host | None = None  # (B, 1, r): U = X projection' + offset

    def applied_to(self, rows: Rows) -> tuple["NearestRule", Rows]:
        """This rule and these rows, in the same units."""
        rule = self if self.shift is None or not rows.is_sparse else self.unshifted()
        rule = for_problems(rule, rows.n_problems)
        return rule, in_frame(rows, rule.dtype, rule.scale, rule.shift)

    def unshifted(self) -> "NearestRule":
        """The same rule for rows that cannot be shifted, at the price of float64."""
        assert self.shift is not None
        moved: dict[str, Any] = {"profiles": self.profiles + self.shift}
        if self.projection is not None:
            image = self.shift @ self.projection.mT
            moved |= {"centers": self.centers + image, "offset": self.offset - image}
        return dataclasses.replace(self, dtype="float64", shift=None, **moved)

    def labels(self, rows: Rows) -> Rows:
        """Each row's class, by the same arithmetic as in the fit."""
        rule, rows = self.applied_to(rows)
        kernel, centers, width = rows.kernels.assign_sum, rule.profiles, rule.profiles.shape[1]
        if rule.projection is not None and rows.frame.gaps:
            args = centers[:, None], "labels", rule.projection
            return rows.scan(kernel, *args, width=width * width).rows
        if rule.centers is not None:
            rows = rows.scan(rows.kernels.project, rule.projection, width=width).rows
            kernel, centers = rows.kernels.assign_sum, rule.centers
        return rows.scan(kernel, centers[:, None], "labels", width=width).rows

    def distances(self, rows: Rows) -> Rows:
        """Each row's distance to each class: in U for SCK, in the responses' units for RMK."""
        rule, rows = self.applied_to(rows)
        unit = None if rule.projection is not None or rule.scale is None else 1 / rule.scale
        args = rule.profiles, rule.projection, unit
        return rows.scan(gaps.all_distances, *args, width=rule.profiles.shape[1] ** 2).rows

    def embedding(self, rows: Rows) -> Rows:
        """Each row's image in U, its gaps filled from its class."""
        labels = self.labels(rows) if rows.frame.gaps else None
        rule, rows = self.applied_to(rows)
        if labels is not None:
            rows = rows.view(gaps.fill, labels, rule.profiles)
        return rows.scan(portable.embed, rule.projection, rule.offset).rows
