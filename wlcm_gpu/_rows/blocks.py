"""Rows that arrive block by block and only in order, as from a DataLoader."""

import copy
import itertools
import math
import numbers
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, Host, UserArray
from .._core.checks import compute_dtype, dtype_name
from .._core.errors import InputError, InputTypeError
from .._core.place import HOST, Place, home_of, is_array, is_sparse, to_host
from .._core.uncompiled import not_compiled
from .lists import ListOpener
from .local import DenseStorage, LocalStorage
from .sparse import count_entries
from .spool import Spool
from .tables import (
    TableSource,
    column_names,
    column_numbers,
    column_order,
    in_memory,
    in_order,
    is_pandas,
    matched,
    table_cells,
    without_index,
)
from .upload import Uploader, uploader

_JOINED_VALUES = 2**22  # small blocks are joined up to this, so that each kernel has enough to do


@not_compiled
def blocks(loader: Iterable[UserArray] | Callable[[], Iterable[UserArray]]) -> "Blocks":
    """Responses that come a block of rows at a time, for any function that takes responses.

    The loader is read once in each pass, and must give the same rows in the same order each time.
    A one-shot iterator, such as a generator, is written to a temporary file at once.

    Parameters
    ----------
    loader : iterable, or a function that returns one
        Such as a DataLoader. It yields arrays, sparse matrices or tables (n, J) of any height and
        on any device, or tuples that start with one. Tables keep their column names, and are
        matched by them. A column of lists, such as an embedding, stands for its elements. An index
        that pandas has stored in Arrow's batches is left out.

    Returns
    -------
    Blocks
        The fit runs, and its results are, where the first block is.

    Examples
    --------
    >>> wg.rmk(wg.blocks([np.array([[1, 5], [2, 5]]), np.array([[5, 1]])]), 2).labels
    array([0, 0, 1])
    """
    return Blocks(loader)


class _Spooled(NamedTuple):
    """A one-shot loader's rows."""

    rows: Spool
    place: Place  # of its first block
    names: tuple[str, ...] | None
    order: list[int] | None  # of the columns that are wanted


class Blocks(TableSource):
    """Rows from a loader, as `blocks` makes them.

    Examples
    --------
    >>> [block.shape for block in wg.blocks([np.ones((2, 5)), np.ones((1, 5))])]
    [(2, 5), (1, 5)]
    """

    def __init__(self, loader: Any) -> None:
        if not (isinstance(loader, Iterable) or callable(loader)):
            raise InputTypeError(
                f"blocks takes a loader, but got a {type(loader).__name__}. Pass something that "
                "yields blocks of rows, or a function that returns such a thing."
            )
        self._loader = loader
        self._items: tuple[str, ...] | None = None  # to which tables are matched
        self._first_names: list[tuple[str, ...] | None] = []  # once a block has been read
        self._lists = ListOpener(None)
        self._filled_in = False  # whether a table's sparse columns were made dense with numbers
        self._spooled: _Spooled | None = None
        if isinstance(loader, Iterator):
            self._spooled = self._spool()

    @property
    def names(self) -> tuple[str, ...] | None:
        """The columns' names, if the loader yields tables."""
        if not self._first_names:
            next(self.as_stored(), None)
        return self._first_names[0] if self._first_names else None

    def matched(self, items: Sequence[str] | None) -> "Blocks":
        """The same rows, with the columns of tables matched to these items by name."""
        if items is None:
            if (order := column_order(self.names, None)) is None:
                return self
            items = [str(number) for number in range(len(order))]
        other = copy.copy(self)
        other._items, other._first_names = tuple(items), []
        other._lists = ListOpener(items)
        if spool := self._spooled:
            other._lists.check_lengths(self._lists)
            order = column_order(spool.names, other._items)
            other._spooled = spool._replace(order=order)
            other._first_names = [spool.names and other._items]
        return other

    def __iter__(self) -> Iterator[Array]:
        """The blocks (n, J) that have rows, checked and dense."""
        blocks = map(_dense, self.as_stored())
        return blocks if self._spooled is None else map(self._spooled.place.put, blocks)

    def as_stored(self) -> Iterator[Any]:
        """For the package's own use: sparse blocks stay so, and spooled ones stay on the host."""
        if self._spooled is not None:
            rows, _, _, order = self._spooled
            for block in rows.blocks(_JOINED_VALUES):
                yield block if order is None else block[:, order]
            return
        loader = self._loader if isinstance(self._loader, Iterable) else self._loader()
        names, n_items = self._items, None
        numbered: tuple[str, ...] | None = None  # the first table's columns, if they are numbers
        for number, item in enumerate(loader):
            first = without_index(in_memory(_first_of(item)), self._items)
            if column_names(first) is not None and not first.shape[0]:
                continue  # a table without rows may lack its columns' types
            first = self._lists.opened(first, number)
            if own := column_numbers(first):  # by itself, one numbered from 0 goes by position
                numbered = numbered or own
                if self._items is None or set(own) == set(numbered):
                    first = in_order(first, column_order(own, numbered))
            names = names or column_names(first)
            table = matched(first, names)
            self._first_names = self._first_names or [column_names(table)]
            block = _as_array(table)
            self._filled_in |= not is_sparse(block) and _fills_with_numbers(table)
            if block.ndim != 2 or block.shape[1] != (n_items := n_items or block.shape[1]):
                raise InputError(
                    f"Block {number} has shape {tuple(block.shape)}, but each must be (rows, "
                    f"{n_items or 'items'}). Batch the rows, and give all the same items."
                )
            if block.shape[0]:
                yield block

    def check_entries_are_answers(self) -> None:
        """For the package's own use: raise if the blocks that were read lost what is absent."""
        if self._filled_in:
            raise InputError(
                "Some of the loader's tables have sparse columns beside dense ones or gaps, and "
                "their fill values would be taken for answers. Yield SciPy's matrices, or use NaN "
                "as the fill value."
            )
        if self._spooled and self._spooled.rows.why_no_answers:
            raise InputError(self._spooled.rows.why_no_answers)

    def _spool(self) -> _Spooled:
        blocks = self.as_stored()
        if (first := next(blocks, None)) is None:
            raise _no_rows()
        if not first.shape[1]:
            raise InputError("The loader's blocks have no columns. Make it yield the items.")
        return _Spooled(Spool(itertools.chain([first], blocks)), home_of(first), self.names, None)


def _first_of(item: Any) -> Any:
    """The block, from a tuple that may start with one."""
    if isinstance(item, tuple | list) and item and np.ndim(item[0]) >= 2:
        return item[0]
    if isinstance(item, dict):
        raise InputTypeError("The loader yields dicts. Make it yield just the responses.")
    if isinstance(item, tuple | list) and _is_keyed(item):
        raise InputTypeError(
            "The loader yields pairs of a key and rows, as groupby does. Make it yield just the "
            "rows, as with wg.blocks([rows for _, rows in groups]). The labels then follow the "
            "order of the groups."
        )
    return item


def _is_keyed(item: Sequence[Any]) -> bool:
    """Whether it is a pair whose second part is an array or a table, with more dimensions."""
    return len(item) == 2 and len(getattr(item[1], "shape", ())) > np.ndim(item[0])


def _as_array(block: Any) -> Any:
    """An array that can be computed with, or a sparse matrix."""
    block = table_cells(block)
    if is_sparse(block):
        return block
    if isinstance(block, np.ma.MaskedArray) or not (
        is_array(block) and Place.of(block).backend.computes
    ):
        block = to_host(block[:])
    return Place.of(block).backend.detached(block)


def _fills_with_numbers(table: Any) -> bool:
    """Whether it is a DataFrame with a sparse column whose absent cells are not NaN."""
    dtypes = table.dtypes if is_pandas(table) else ()
    fills = (getattr(dtype, "fill_value", None) for dtype in dtypes)
    return any(isinstance(fill, numbers.Real) and not math.isnan(fill) for fill in fills)


def _dense(block: Any) -> Array:
    """With a zero for each absent entry."""
    if not is_sparse(block):
        return block
    return _as_array(block.toarray() if hasattr(block, "toarray") else block.to_dense())


def _no_rows() -> InputError:
    return InputError("The loader gave no rows. If it is an iterator, it may be used up.")


def _other_rows() -> InputError:
    return InputError(
        "The loader gave other rows, or another order, in a later pass. Switch off "
        "shuffling and random transforms; or pass wg.blocks(iter(loader)), which reads "
        "it once and keeps that order on disk."
    )


class _Cut(NamedTuple):
    """Some rows of a block. Copy them before taking more: a loader may refill one buffer."""

    values: Array
    piece: int  # the number of the piece that they go into
    is_here: bool  # whether they are at the storage's place already


class Census(NamedTuple):
    """What a first pass over a loader finds."""

    n_rows: int
    n_items: int
    n_stored: int
    dtype: str  # which holds all blocks
    home: Place  # of the first block
    has_sparse: bool

    @staticmethod
    def of(source: Blocks) -> "Census":
        n_rows, n_stored, dtypes, first, has_sparse = 0, 0, set(), None, False
        for block in source.as_stored():
            n_rows, first = n_rows + block.shape[0], first or (block.shape[1], home_of(block))
            n_stored, has_sparse = n_stored + _n_stored(block), has_sparse or is_sparse(block)
            dtypes.add(dtype_name(block.dtype))
        if first is None:
            raise _no_rows()
        n_items, home = first
        home = source._spooled.place if source._spooled else home
        widest = max(compute_dtype(name) for name in dtypes)
        dtype = dtypes.pop() if len(dtypes) == 1 and "bfloat16" not in dtypes else widest
        return Census(n_rows, n_items, n_stored, dtype, home, has_sparse)


def _n_stored(block: Any) -> int:
    return count_entries(block) if is_sparse(block) else block.shape[0] * block.shape[1]


class LoaderStorage(LocalStorage):
    """Rows that can be read only from the start, and must be the same each time."""

    is_streamed = True

    def __init__(self, source: Blocks, census: Census, target: Place | None) -> None:
        self._source, self._signature = source, b""
        self.home, self.joined_values = census.home, _JOINED_VALUES
        # On the host they are NumPy's, where the fused kernels can take them.
        place = target or (HOST if self.home.on_host else self.home)
        super().__init__((1, census.n_rows, census.n_items), census.dtype, place)

    def rows_read(self, indices: Host) -> int:
        return self.n_rows

    def _check_pass(self, n_rows: int, signature: bytes) -> None:
        if n_rows != self.n_rows or signature != (self._signature or signature):
            raise _other_rows()
        self._signature = signature


class BlockStorage(LoaderStorage):
    """The blocks as dense rows."""

    def slices(self, height: int) -> Iterator[Array]:
        for values in self._checked():
            for start in range(0, values.shape[0], height):
                yield values[None, start : min(start + height, values.shape[0]), :]

    def read(self, start: int, stop: int) -> Array:
        return self.take(np.arange(start, stop)[None]).array

    def take(self, indices: Host) -> DenseStorage:
        taken, start = np.empty((*indices.shape, self.n_items), self.dtype), 0
        with self.place.active():
            for values in self._checked():
                inside = (indices >= start) & (indices < start + values.shape[0])
                if inside.any():
                    wanted = self.place.put(indices[inside][None] - start)
                    taken[inside] = to_host(
                        self.place.backend.take_rows(values[None, ...], wanted)
                    )[0]
                start += values.shape[0]
        return DenseStorage(self.place.put(taken))

    def _checked(self) -> Iterator[Array]:
        """One pass, which ends with an error unless it gave the rows of the first."""
        n_rows, marks = 0, []
        for values in self._joined():
            n_rows += values.shape[0]
            if n_rows > self.n_rows:
                break
            marks.append(_fingerprint(values, self.place))
            yield values
        self._check_pass(n_rows, b"".join(mark.tobytes() for mark in self.place.fetch(marks)))

    def _joined(self) -> Iterator[Array]:
        """The rows at `place`, in pieces of one height whatever the loader's own."""
        height, upload = max(1, self.joined_values // self.n_items), uploader(self.place)
        for _, cuts in itertools.groupby(self._cuts(height), lambda cut: cut.piece):
            parts: list[Array] = []
            for is_here, run in itertools.groupby(cuts, lambda cut: cut.is_here):
                if is_here:
                    parts += map(self._copied, run)
                else:
                    parts.append(self._uploaded(run, height, upload))
            yield parts[0] if len(parts) == 1 else self.place.xp.concat(parts)

    def _cuts(self, height: int) -> Iterator[_Cut]:
        """The loader's blocks, cut where a piece ends."""
        n_rows = 0
        for block in map(_dense, self._source.as_stored()):
            start, is_here = 0, Place.of(block) == self.place
            while start < block.shape[0]:
                piece, held = divmod(n_rows, height)
                stop = min(block.shape[0], start + height - held)
                yield _Cut(block[start:stop, :], piece, is_here)
                start, n_rows = stop, n_rows + stop - start

    def _copied(self, cut: _Cut) -> Array:
        return self.place.xp.astype(cut.values, self.place.dtype(self.dtype), copy=True)

    def _uploaded(self, run: Iterable[_Cut], height: int, upload: Uploader) -> Array:
        """Cuts of one piece, by one transfer."""
        staged, held = upload.room((min(height, self.n_rows), self.n_items), self.dtype), 0
        for cut in run:
            start, held = held, held + cut.values.shape[0]
            if held > len(staged):
                raise _other_rows()
            staged[start:held] = to_host(cut.values)
        return upload.send(staged[:held])


def _fingerprint(values: Array, place: Place) -> Array:
    """Numbers that change with the values or their order, made without waiting for a device."""
    if place.on_host:
        return np.array([zlib.crc32(np.ascontiguousarray(to_host(values)).data)])
    xp, real = place.xp, place.dtype("float64" if place.has_float64 else "float32")
    cells = xp.reshape(xp.astype(values, real), (-1,))
    factors = xp.sin(xp.arange(cells.shape[0], dtype=real, device=place.device))
    return xp.sum(xp.where(cells == cells, cells, factors) * factors, keepdims=True)
