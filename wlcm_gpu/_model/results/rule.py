"""How a fit labels new rows; and the rule of SCK and RMK, which is the nearest class."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._kernels import classes, gaps, products
from .storage import Fields, Storable


def for_problems(array: Host, n_problems: int) -> Host:
    """An array (B or 1, ...) as (B, ...), without a copy."""
    return np.broadcast_to(array, (n_problems, *array.shape[1:]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Rule(Storable, ABC):
    """Float64 host arrays (B, ...), in the units X = R * scale - shift."""

    scale: Host | None = None  # (B, 1, 1)
    shift: Host | None = None  # (B, 1, J)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(K, J)."""

    @abstractmethod
    def labels(self, rows: Rows) -> Rows:
        """Each row's class, by the same arithmetic as in the fit."""

    @abstractmethod
    def unshifted(self) -> Self:
        """The same rule without a shift."""

    @abstractmethod
    def of_classes(self, order: Host) -> Self:
        """The same rule, with its classes in another order."""

    def suited_to(self, rows: Rows) -> Self:
        """This rule for the rows' B problems, and without a shift if they cannot take one."""
        rule = self if rows.can_shift else self.unshifted()
        repeated = {
            name: for_problems(one, rows.n_problems) for name, one in rule._arrays().items()
        }
        return dataclasses.replace(rule, **repeated)

    def check_whole(self) -> None:
        if not all(np.isfinite(array).all() for array in self._arrays().values()):
            raise ValueError("its rule holds NaN")
        if self.shift is not None and self.shift.shape[1:] != (1, self.shape[1]):
            raise ValueError("its rule's units are for other items")

    def _arrays(self) -> dict[str, Host]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


@dataclass(frozen=True, eq=False, kw_only=True)
class NearestRule(Rule, tag="NearestRule"):
    """The last three fields are SCK's alone."""

    dtype: str  # the least precision to compute in
    profiles: Host  # (B, K, J): the classes as rows of X
    centers: Host | None = None  # (B, K, r): the classes as rows of X projection'
    projection: Host | None = None  # (B, r, J)
    offset: Host | None = None  # (B, 1, r): U = X projection' + offset

    def to_arrays(self) -> Fields:
        return {
            "dtype": self.dtype,
            "scale": self.scale,
            "shift": self.shift,
            "profiles": self.profiles,
            "centers": self.centers,
            "projection": self.projection,
            "offset": self.offset,
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return self.profiles.shape[1:]

    def check_whole(self) -> None:
        super().check_whole()
        if self.projection is not None and self.projection.shape[2] != self.profiles.shape[2]:
            raise ValueError("its projection is for other items")
        if self.projection is not None:
            rank, k = self.projection.shape[1], self.shape[0]
            shapes = [None if one is None else one.shape[1:] for one in (self.centers, self.offset)]
            if shapes != [(k, rank), (1, rank)]:
                raise ValueError("its centres are for another projection")

    def of_classes(self, order: Host) -> Self:
        centers = None if self.centers is None else self.centers[:, order]
        return dataclasses.replace(self, profiles=self.profiles[:, order], centers=centers)

    def unshifted(self) -> Self:
        """At the price of float64."""
        if self.shift is None:
            return self
        rule = dataclasses.replace(
            self, dtype="float64", shift=None, profiles=self.profiles + self.shift
        )
        if self.projection is None:
            return rule
        image = self.shift @ self.projection.mT
        return dataclasses.replace(rule, centers=self.centers + image, offset=self.offset - image)

    def labels(self, rows: Rows) -> Rows:
        (rule, rows), (k, _) = self._applied_to(rows), self.shape
        centers, projection = rule.profiles, rule.projection
        if projection is not None and rule.centers is not None and not rows.frame.gaps:
            rows = rows.scan(products.project, projection, width=k).rows
            centers, projection = rule.centers, None
        width = k if projection is None else k * k
        return rows.scan(
            classes.assign, centers[:, None], "labels", projection, None, width=width
        ).kept

    def distances(self, rows: Rows) -> Rows:
        """Each row's distance to each class: in U for SCK, in the responses' units for RMK."""
        (rule, rows), (k, _) = self._applied_to(rows), self.shape
        unit = None if rule.projection is not None or rule.scale is None else 1 / rule.scale
        return rows.scan(
            classes.distances_to_all, rule.profiles, rule.projection, unit, width=k * k
        ).rows

    def embedding(self, rows: Rows) -> Rows:
        """Each row's image in U, its gaps filled from its class."""
        labels = self.labels(rows) if rows.frame.gaps else None
        rule, rows = self._applied_to(rows)
        assert rule.projection is not None
        assert rule.offset is not None
        if labels is not None:
            rows = rows.view(gaps.filled, labels.blockwise, rule.profiles)
        return rows.scan(products.embed, rule.projection, rule.offset).rows

    def _applied_to(self, rows: Rows) -> tuple[Self, Rows]:
        """This rule and these rows, in the same units."""
        rule = self.suited_to(rows)
        rows = rows.in_units(rule.scale, rule.shift)
        return rule, rows.widened() if rule.dtype == "float64" else rows
