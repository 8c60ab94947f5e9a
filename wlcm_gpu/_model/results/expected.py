"""What a fit expects of each cell, given the row's own answers."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, InputTypeError, warn
from ..._core.place import to_host
from ..._core.rows import Rows
from ..._kernels import labels as label_kernels
from ..._kernels import products
from .fitted import Fitted, filled_theta, unanswered_items
from .mixture_rule import Mixture
from .rule import Rule

_CELLS_AT_ONCE = 2**18


class Positions(NamedTuple):
    """Some cells, by their rows and their items, (n,)."""

    rows: Host
    items: Host

    @staticmethod
    def checked(at: tuple[UserArray, UserArray], fit: Fitted) -> "Positions":
        """Items may go by their names."""
        if not isinstance(at, tuple | list) or len(at) != 2:
            raise InputTypeError("at must be a pair: the cells' rows, and their items.")
        rows, items = (np.atleast_1d(to_host(indices)) for indices in at)
        if items.dtype.kind in "UO" and fit.items:
            items = _positions(items, fit.items)
        elif len(items) and _are_numbered(fit.items):
            warn(
                "The fit's items are named by numbers, but those in at were taken as positions "
                "from 0. To go by their names, pass them as text, such as items.astype(str)."
            )
        if rows.ndim != 1 or rows.shape != items.shape:
            raise InputError(
                f"at has rows of shape {rows.shape} and items of shape {items.shape}; pass one row "
                "and one item for each cell."
            )
        if len(rows) and not (rows.dtype.kind in "iu" and items.dtype.kind in "iu"):
            raise InputTypeError(
                f"at holds {rows.dtype} and {items.dtype}; pass whole numbers, which count from 0."
            )
        return Positions(rows.astype(np.int64, copy=False), items.astype(np.int64, copy=False))

    def check_within(self, n_rows: int, n_items: int) -> None:
        """A negative index is refused too: it usually marks an identifier that was not found."""
        for name, indices, size in (("rows", self.rows, n_rows), ("items", self.items, n_items)):
            if len(indices) and not 0 <= indices.min() <= indices.max() < size:
                raise InputError(
                    f"The {name} in at run from {indices.min()} to {indices.max()}, but must lie "
                    f"in 0 to {size - 1}. Pass positions in the responses, not identifiers."
                )


def _are_numbered(items: tuple[str, ...] | None) -> bool:
    """Whether their names are whole numbers other than their positions."""
    if not (items and all(map(str.isdigit, items))):
        return False
    return items != tuple(map(str, range(len(items))))


def _positions(names: Host, items: tuple[str, ...]) -> Host:
    known = {name: j for j, name in enumerate(items)}
    try:
        return np.array([known[name] for name in names.tolist()], np.int64)
    except KeyError as error:
        raise InputError(
            f"The fit has no item {error}. Pass names from fit.items, which are text; or "
            "positions, as an array of integers."
        ) from None


class Expectation(NamedTuple):
    """The expected answers are the product of the two, kept within the bounds."""

    factors: Rows  # (1, N, r)
    profiles: Host  # (r, J), in the responses' units
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @staticmethod
    def of(fit: Fitted, rule: Rule, rows: Rows) -> "Expectation":
        """A class without any answer to an item is expected to give what the others do."""
        theta = np.where(unanswered_items(fit), np.nan, filled_theta(fit)[0])
        if not isinstance(rule, Mixture):
            sizes = to_host(fit.class_sizes).astype(float)[None, :, None]
            members = rule.labels(rows).scan(label_kernels.memberships, sizes / sizes.sum())
            return Expectation(members.rows, theta)
        model, parameters, _ = rule.model_on_any(rows)
        if model.family.is_shrunk:
            theta = model.theta(parameters)[0]
        factors = model.likelihood.own_terms(
            parameters.family, model.classify(parameters, "probabilities")
        )
        by_item = factors.n_items > len(theta) + 1
        of_offsets = np.eye(fit.n_items) if by_item else np.ones((1, fit.n_items))
        of_offsets = model.rows.frame.unscale(of_offsets)
        return Expectation(factors, np.vstack([theta, of_offsets]), model.family.expected_range)

    def everywhere(self) -> Rows:
        """(1, N, J)."""
        args = self.profiles[None], *self.bounds
        return self.factors.scan(products.clipped_product, *args, width=self.profiles.shape[1]).rows

    def at(self, cells: Positions) -> Host:
        """(n,), at the cost of those cells alone."""
        factors, by_item = self.factors.on_host()[0], np.ascontiguousarray(self.profiles.T)
        cells.check_within(len(factors), len(by_item))
        found = np.empty(len(cells.rows))
        for start in range(0, len(found), _CELLS_AT_ONCE):
            some = slice(start, start + _CELLS_AT_ONCE)
            found[some] = np.vecdot(factors[cells.rows[some]], by_item[cells.items[some]])
        return np.clip(found, *self.bounds)
