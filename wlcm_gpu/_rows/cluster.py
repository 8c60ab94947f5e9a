"""The chunks of a Dask array, scanned where they lie.

Every task is a pure function of its chunk and results are added in a fixed order, so the
scheduler can redo a lost worker's tasks without changing a digit.

Tasks return plain arrays in tuples and dicts, and never a storage. Dask can tell their size, and
so spills them; and an array that comes back on another device is opened where it then is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, cast

import dask
import dask.array as da
import numpy as np

from .._core.arrays import Array, Host
from .._core.backends import DASK
from .._core.block import Values
from .._core.checks import dtype_name
from .._core.csr import Csr
from .._core.place import HOST, Place, is_sparse, to_host
from .._core.results import Result
from .._core.storage import Combined, Storage, Work, merged
from .local import LocalStorage
from .opening import open_local
from .pieces import join_pieces, own_piece
from .sparse import SparseStorage, checked_answers

_FAN_IN = 8  # results that one task adds up: a shallow tree, with little in memory at once
_GATHERED_BYTES = 2**28  # a result up to this size comes to the client, and outlives the cluster


class _Task(Protocol):
    """A value that Dask computes later."""

    def compute(self) -> Any: ...


class _Part(NamedTuple):
    """A chunk, or what a scan or a thinning has made of one."""

    values: object
    first_row: int

    def opened(self) -> LocalStorage:
        values = self.values
        storage = SparseStorage(values) if isinstance(values, Csr) else open_local(values)
        return storage.starting_at(self.first_row)


class _Layout(NamedTuple):
    """What is known of the chunks without computing them."""

    n_problems: int
    n_items: int
    dtype: str
    place: Place
    is_sparse: bool = False

    @staticmethod
    def of(part: Storage) -> "_Layout":
        return _Layout(part.n_problems, part.n_items, part.dtype, part.place, part.is_sparse)


class DaskStorage(Storage):
    """Lazy parts, one for each chunk of rows. Small results come to the host."""

    is_distributed = True
    may_be_masked = True

    def __init__(self, parts: Sequence[_Task], heights: Sequence[int], layout: _Layout) -> None:
        super().__init__((layout.n_problems, sum(heights), layout.n_items), layout.dtype, HOST)
        self.parts, self._heights, self._layout = list(parts), list(heights), layout
        self.is_sparse = layout.is_sparse

    @staticmethod
    def of(array: da.Array) -> "DaskStorage":
        """The rows of a Dask array (N, J) or (B, N, J), chunked in any way."""
        DASK.check_cluster(array)
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        axis = array.ndim - 2
        array = array.rechunk({other: -1 for other in range(array.ndim) if other != axis})
        layout = _Layout.of(open_local(array._meta))._replace(
            n_problems=array.shape[0] if axis else 1,
            n_items=array.shape[-1],
            dtype=dtype_name(array.dtype),
        )
        return _numbered(array.to_delayed().ravel(), array.chunks[axis], layout)

    @property
    def compute_place(self) -> Place:
        return self._layout.place

    def align(self, array: Array) -> "DaskStorage":
        chunks = ((array.shape[0],), tuple(self._heights), (array.shape[2],))
        lazy = array if isinstance(array, da.Array) else da.from_array(to_host(array), chunks)
        return DaskStorage.of(lazy.rechunk(chunks))

    def collect(self) -> Array:
        chunks = [
            da.from_delayed(_later(_on_host, part), (self.n_problems, n, self.n_items), self.dtype)
            for part, n in zip(self.parts, self._heights, strict=True)
        ]
        array = da.concatenate(chunks, axis=1)
        if array.nbytes > _GATHERED_BYTES:
            return array
        return da.from_array(array.compute(), array.chunks, name=False)

    def scan(self, work: Work) -> Combined:
        # One task for each small argument, so that it travels once to each worker.
        args = [a if isinstance(a, Storage) else dask.delayed(a, traverse=False) for a in work.args]
        shared = dask.delayed(_Opaque(work._replace(args=(), weights=None)), traverse=False)
        scans = [
            _later(_scan_part, shared, *(_part(a, i) for a in (self, work.weights, *args)))
            for i in range(len(self.parts))
        ]
        summaries = [_later(_summarise, scan) for scan in scans]
        while len(summaries) > 1:
            groups = [summaries[i : i + _FAN_IN] for i in range(0, len(summaries), _FAN_IN)]
            summaries = [_later(_merge, *group) for group in groups]
        total, *kept = dask.persist(summaries[0], *scans)
        summary: _Summary = total.compute()
        stacked: dict[str, Storage] = {
            name: _numbered([_later(_field, scan, name) for scan in kept], self._heights, layout)
            for name, layout in summary.stacked.items()
        }
        return Combined(summary.kind, summary.on_host, stacked)

    def take(self, indices: Host) -> Storage:
        wanted = np.unique(indices)
        holders = np.unique(np.searchsorted(np.cumsum(self._heights), wanted, side="right"))
        pieces = dask.compute(*(_later(_piece, self.parts[i], wanted) for i in holders))
        return join_pieces(pieces, wanted, indices, HOST)

    def thin(self, step: int) -> "DaskStorage":
        heights = np.diff(-(-np.cumsum([0, *self._heights]) // step)).tolist()
        thinned = [_later(_thinned, part, step) for part in self.parts]
        return _numbered(dask.persist(*thinned), heights, self._layout)


def with_checked_answers(array: da.Array) -> da.Array:
    """An array whose sparse chunks raise when they are computed, if an entry is no answer."""
    return array.map_blocks(_checked_chunk, meta=array._meta) if is_sparse(array._meta) else array


def _checked_chunk(chunk: Any) -> Any:
    checked_answers(chunk)
    return chunk


@dataclass
class _Opaque:
    """What every part of a scan shares. Dask does not look inside."""

    work: Work


class _Summary(NamedTuple):
    """A `Combined` without the stacked rows, which stay on their workers."""

    kind: type[Result]
    on_host: dict[str, Host]
    stacked: dict[str, _Layout]


class _Scanned(NamedTuple):
    """One part's result."""

    summary: _Summary
    stacked: dict[str, Values]


def _later(function: Callable[..., object], *args: object) -> _Task:
    return dask.delayed(function)(*args)


def _numbered(chunks: Sequence[_Task], heights: Sequence[int], layout: _Layout) -> DaskStorage:
    """The chunks that have rows, each knowing its first row's index."""
    starts = np.cumsum([0, *heights]).tolist()
    parts = [_later(_Part, chunks[i], starts[i]) for i, height in enumerate(heights) if height]
    return DaskStorage(parts, [height for height in heights if height], layout)


def _part(value: object, index: int) -> object:
    return value.parts[index] if isinstance(value, DaskStorage) else value


def _on_host(part: _Part) -> Host:
    return to_host(part.opened().collect())


def _piece(part: _Part, wanted: Host) -> Host | Csr:
    return own_piece(part.opened(), wanted)


def _thinned(part: _Part, step: int) -> Values:
    """A copy, since a strided view would keep its whole chunk in memory."""
    return Storage.thin(part.opened(), step).collect()


def _scan_part(shared: _Opaque, part: _Part, weights: _Part | None, *args: object) -> _Scanned:
    rows = part.opened()

    def beside(other: _Part) -> Storage:
        return rows.align(cast(Array, other.opened().collect()))

    own = tuple(beside(arg) if isinstance(arg, _Part) else arg for arg in args)
    found = rows.scan(shared.work._replace(args=own, weights=beside(weights) if weights else None))
    layouts = {name: _Layout.of(storage) for name, storage in found.stacked.items()}
    stacked = {name: storage.collect() for name, storage in found.stacked.items()}
    return _Scanned(_Summary(found.kind, found.on_host, layouts), stacked)


def _field(scanned: _Scanned, name: str) -> Values:
    return scanned.stacked[name]


def _summarise(scanned: _Scanned) -> _Summary:
    return scanned.summary


def _merge(*summaries: _Summary) -> _Summary:
    first = summaries[0]
    return first._replace(on_host=merged(first.kind, [summary.on_host for summary in summaries]))
