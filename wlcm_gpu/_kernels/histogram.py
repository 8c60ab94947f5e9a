"""Each item's histogram of counts, for sums of `log_multichoose` at any shape of that item.

A histogram is a vector of M slots, and the sum is its product with a term for each slot. So the
gamma functions are taken once for a slot, and not once for a cell.

- A *near* slot c = 1, ..., 32 holds the weight of the counts of c or more. Its term is the rise of
  the function from c - 1 to c, which is log ((a + c - 1) / c).
- Beyond that, the function is smooth in log x. Each *panel*, which ends at four times its start,
  has ten *far* slots at Chebyshev's nodes. A count is shared among those of its panel, as
  interpolation has it, which keeps about ten digits.

An item has only the slots that its largest count needs: 112 for a million.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, Host
from .._core.checks import dtype_name
from .._core.csr import Csr
from .._core.place import HOST, namespace
from . import gamma
from .arithmetic import clipped
from .gamma import Slopes
from .operand import Cells, Entries

_NEAR, _PANEL, _NODES = 32, 4.0, 10
_SELDOM_ZERO = 0.5  # of the cells: with more above 0, picking those out costs what it saves
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
# From the values at a panel's nodes to the coefficients of Chebyshev's polynomials.
_TO_COEFFICIENTS = np.cos(np.outer(np.arange(_NODES), _ANGLES)) * 2 / _NODES
_TO_COEFFICIENTS[0] /= 2


class _Matrices(NamedTuple):
    """A block on the host, as two sparse matrices."""

    near: Any  # 1 in the column of each cell's item and count, or of the most that is near
    far: Any  # (n, M): Chebyshev's polynomials, at each larger count's place in its panel


class Slots:
    """The layout of the histograms of items whose largest counts are `highs`.

    The items are ranked by those. Slots of one kind then form a run, which holds the first items.
    """

    def __init__(self, highs: Host) -> None:
        self._highs = highs = np.maximum(highs, 1)
        self._order = np.argsort(-highs, stable=True)
        self._ranks = np.argsort(self._order).astype(np.int32)
        near = np.arange(min(_NEAR, int(highs.max())))
        panels = np.arange(int(_panel_of(highs.max())) + 1 if highs.max() > _NEAR else 0)
        reached = _panel_of(highs[highs > _NEAR])
        lengths = [int(np.sum(highs >= step + 1)) for step in near]
        lengths += [int(np.sum(reached >= panel)) for panel in panels for _ in _ANGLES]
        self._starts = np.cumsum([0, *lengths], dtype=np.int32)
        self._runs = [slice(*ends) for ends in itertools.pairwise(self._starts.tolist())]
        self._near_runs, self._n_near = self._runs[: len(near)], int(self._starts[len(near)])
        self._panels = [
            slice(*ends) for ends in itertools.pairwise(self._starts[len(near) :: _NODES].tolist())
        ]
        nodes = _NEAR * _PANEL ** (panels[:, None] + (1 + np.cos(_ANGLES)) / 2)
        self._items = np.concatenate([self._order[:length] for length in lengths])
        self._steps = np.repeat(near.astype(float), lengths[: len(near)])
        self._excess = np.repeat(nodes.ravel() - _NEAR, lengths[len(near) :])
        self.size = len(self._items)
        # The near matrix has a column for each item and each count from 0.
        self._near_highs = np.minimum(highs, _NEAR).astype(np.int32)
        ends = np.cumsum(self._near_highs + 1, dtype=np.int32)
        self._offsets, self._n_columns = ends - self._near_highs - 1, int(ends[-1])
        self._columns = self._offsets[self._items[: self._n_near]] + self._steps.astype(int) + 1

    # On the host

    def terms(self, shapes: Host) -> Host:
        """(..., M): each slot's term, for the items' shapes (..., J)."""
        terms = np.take(shapes, self._items, axis=-1)
        near, far = terms[..., : self._n_near], terms[..., self._n_near :]
        near += self._steps
        near /= self._steps + 1
        np.log(near, out=near)
        if self._panels:
            far[...] = gamma.log_multichoose_beyond(_NEAR, far, self._excess)
        return terms

    def slopes(self, histograms: Host, shapes: Host) -> Slopes:
        """(..., J): of each item's sum of `log_multichoose`, in its shape."""
        own, n_near = np.take(shapes, self._items, axis=-1), self._n_near
        first, second = np.empty((2, *np.broadcast_shapes(histograms.shape, own.shape)))
        inverse = 1 / (own[..., :n_near] + self._steps)
        np.multiply(histograms[..., :n_near], inverse, out=first[..., :n_near])
        np.multiply(first[..., :n_near], -inverse, out=second[..., :n_near])
        if self._panels:
            far = gamma.slopes_beyond(_NEAR, own[..., n_near:], self._excess)
            first[..., n_near:] = histograms[..., n_near:] * far.first
            second[..., n_near:] = histograms[..., n_near:] * far.second
        return Slopes(self.by_item(first), self.by_item(second))

    def by_item(self, values: Host) -> Host:
        """(..., J): the sums of values (..., M) over each item's slots."""
        sums = values[..., self._runs[0]].copy()
        for run in self._near_runs[1:]:
            sums[..., : run.stop - run.start] += values[..., run]
        for panel in self._panels:
            own = values[..., panel].reshape(*values.shape[:-1], _NODES, -1).sum(axis=-2)
            sums[..., : own.shape[-1]] += own
        return np.take(sums, self._ranks, axis=-1)

    def sums_of_counts(self, histograms: Host) -> Host:
        """(..., J): Σ x."""
        return self.by_item(histograms * np.concatenate([np.ones(self._n_near), self._excess]))

    def sums_of_pairs(self, histograms: Host) -> Host:
        """(..., J): Σ x (x - 1)."""
        far = self._excess * (self._excess + 2 * _NEAR - 1)
        return self.by_item(histograms * np.concatenate([2 * self._steps, far]))

    def of_ones(self, weights: Host) -> Host:
        """(..., M): the histograms of counts of 1, with these weights (..., J)."""
        histograms = np.zeros((*weights.shape[:-1], self.size))
        histograms[..., self._runs[0]] = weights[..., self._order]
        return histograms

    def standing_for(self, tails: Iterable[Host], shapes: Host, slopes: Host) -> Host:
        """Histograms with these first `slopes` (..., J), from the weights of 1 or more, and so on.

        An item's last near slot makes up for its larger counts, so that its sum bends more.
        """
        histograms = np.zeros((*slopes.shape[:-1], self.size))
        for run, tail in zip(self._near_runs, tails, strict=False):
            histograms[..., run] = tail[..., self._items[run]]
        lacking, last = slopes - self.slopes(histograms, shapes).first, self._near_highs - 1
        histograms[..., self._starts[last] + self._ranks] += lacking * (shapes + last)
        return histograms

    # On a block of rows

    def summed(self, x: Cells, factors: Array) -> Array:
        """(B, b, M): the histograms of the rows, with the factors (B, b, n) as their weights."""
        if not _has_matrices(x):
            return self._summed_by_planes(x, factors)
        near, far = self._matrices(x)
        columns = np.ascontiguousarray(np.asarray(factors).reshape(-1, x.shape[1]).T)
        sums = np.empty((self.size, columns.shape[1]), columns.dtype)
        np.take(near.T @ columns, self._columns, axis=0, out=sums[: self._n_near])
        for run, following in reversed(list(itertools.pairwise(self._near_runs))):
            sums[run][: following.stop - following.start] += sums[following]
        if self._panels:
            moments = far.T @ columns
            for panel in self._panels:
                sums[panel] = _mixed(_TO_COEFFICIENTS.T, moments[panel])
        return sums.T.reshape(*factors.shape[:2], -1)

    def log_multichoose(self, x: Cells, shapes: Array) -> Array:
        """(B, b, n): each row's sum of that function, for the items' shapes (B, b, J)."""
        if not _has_matrices(x):
            return log_multichoose_by_cell(x, shapes)
        near, far = self._matrices(x)
        table = np.ascontiguousarray(self.terms(np.asarray(shapes).reshape(-1, x.shape[2])).T)
        for previous, run in itertools.pairwise(self._near_runs):
            table[run] += table[previous][: run.stop - run.start]
        for panel in self._panels:
            table[panel] = _mixed(_TO_COEFFICIENTS, table[panel])
        by_count = np.zeros((self._n_columns, table.shape[1]), table.dtype)
        by_count[self._columns] = table[: self._n_near]
        sums = near @ by_count + far @ table if self._panels else near @ by_count
        return np.ascontiguousarray(sums.T).reshape(*shapes.shape[:2], -1)

    def _summed_by_planes(self, x: Cells, factors: Array) -> Array:
        """By a product for each run of slots, since the standard cannot scatter."""
        xp, order = x.place.xp, x.place.put(self._order)

        def summed(plane: Array, run: slice) -> Array:
            sums = x.with_values(xp.astype(plane, x.dtype)).summed(factors)
            return xp.take(sums, order[: run.stop - run.start], axis=2)

        pieces = [summed(x.values >= step + 1, run) for step, run in enumerate(self._near_runs)]
        if self._panels:
            to_nodes = x.place.put(_TO_COEFFICIENTS.T, dtype_name(x.dtype))
            places = _place_of(clipped(x.values, _NEAR))
        for panel, run in enumerate(self._runs[len(self._near_runs) :: _NODES]):
            low = _NEAR * _PANEL**panel
            inside = xp.astype((x.values > low) & (x.values <= low * _PANEL), x.dtype)
            planes = _chebyshev(clipped(2 * (places - panel) - 1, -1, 1), inside)
            moments = xp.stack([summed(plane, run) for plane in planes], axis=2)
            pieces.append(xp.reshape(to_nodes @ moments, (*factors.shape[:2], -1)))
        return xp.concat(pieces, axis=2)

    def _matrices(self, x: Cells) -> _Matrices:
        return x.keeping(self, functools.partial(self._as_matrices, x))

    def _as_matrices(self, x: Cells) -> _Matrices:
        counts, items, indptr = _entries(x)
        columns = np.clip(counts, 0, self._near_highs[items]).astype(np.int32)
        columns += self._offsets[items]
        ones = np.ones(counts.size, counts.dtype)
        near = Csr(ones, columns.ravel(), indptr, self._n_columns)

        large = np.flatnonzero(counts > _NEAR)
        items = items[large % len(items)]
        is_held = self._highs[items] > _NEAR  # as all are, but in a made-up row
        large, items = large[is_held], items[is_held]
        counts, ranks = np.minimum(counts.take(large), self._highs[items]), self._ranks[items]
        panels = _panel_of(counts)
        within = 2 * (_place_of(counts) - panels) - 1
        values = np.stack(list(_chebyshev(within, np.ones_like(within))), axis=1)
        starts = self._starts[len(self._near_runs) : -1].reshape(-1, _NODES)
        columns = starts[panels] + ranks[:, None]
        ends = _NODES * np.searchsorted(large, indptr).astype(indptr.dtype)
        far = Csr(values.ravel().astype(ones.dtype, copy=False), columns.ravel(), ends, self.size)
        return _Matrices(*map(HOST.backend.sparse_matrix, (near, far)))


def log_multichoose_by_cell(x: Cells, shapes: Array) -> Array:
    """`Slots.log_multichoose` for any counts. Torch can differentiate it."""
    xp, (problems, height, n_items) = x.place.xp, shapes.shape
    lines = xp.reshape(shapes, (x.shape[0], -1, n_items))  # problems may share their counts
    sums = []
    for line in range(lines.shape[1]):
        cells = gamma.log_multichoose(x.of_items(lines[:, line : line + 1, :]), x.values)
        sums.append(x.with_values(x.where_answered(cells)).row_sums())
    return xp.reshape(xp.stack(sums, axis=1), (problems, height, -1))


def _has_matrices(x: Cells) -> bool:
    """Their shapes depend on the counts, for which a device would have to wait."""
    return x.place is HOST and x.shape[0] == 1


def _entries(x: Cells) -> tuple[Host, Host, Host]:
    """Counts, their items and the rows' starts. Counts that are seldom 0 stay a matrix (n, J)."""
    if isinstance(x, Entries):
        return np.asarray(x.values), np.asarray(x.csr.indices), np.asarray(x.csr.indptr)
    counts, (_, n_rows, n_items) = np.asarray(x.values)[0], x.shape
    is_positive, starts = counts > 0, np.arange(n_rows + 1, dtype=np.int32) * n_items
    if np.count_nonzero(is_positive) > _SELDOM_ZERO * counts.size:
        return counts, np.arange(n_items), starts
    kept = np.flatnonzero(is_positive)
    return counts.take(kept), kept % n_items, np.searchsorted(kept, starts).astype(np.int32)


def _place_of(counts: Any) -> Any:
    """In panels from the first one's start."""
    return namespace(counts).log(counts / _NEAR) / math.log(_PANEL)


def _panel_of(counts: Host) -> Host:
    """For whole numbers beyond the near slots. A panel includes its end."""
    return (np.frexp((counts - 0.5) / _NEAR)[1] - 1) // round(math.log2(_PANEL))


def _chebyshev(places: Any, factor: Any) -> Iterator[Any]:
    """The first polynomials at places from -1 to 1, times a factor."""
    this, following = factor, factor * places
    for _ in range(_NODES):
        yield this
        this, following = following, 2 * places * following - this


def _mixed(matrix: Host, panel: Host) -> Host:
    """A matrix times the ten runs of a panel (slots, b)."""
    return (matrix @ panel.reshape(_NODES, -1)).reshape(panel.shape)
