"""Rows that arrive block by block and only in order, as from a DataLoader."""

import contextlib
import copy
import itertools
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, Host, UserArray
from .._core.checks import compute_dtype, dtype_name
from .._core.errors import InputError, InputTypeError
from .._core.place import Place, is_array, is_sparse, to_host
from .local import DenseStorage, LocalStorage
from .tables import TableSource, column_names, column_order, matched, table_cells
from .upload import Uploader, uploader

_JOINED_VALUES = 2**22  # small blocks are joined up to this, so that each kernel has enough to do


def blocks(loader: Iterable[UserArray] | Callable[[], Iterable[UserArray]]) -> "Blocks":
    """Responses that come a block of rows at a time, for any function that takes responses.

    The loader is read once in each pass, and must give the same rows in the same order each time.
    A one-shot iterator, such as a generator, is written to a temporary file at once.

    Parameters
    ----------
    loader : iterable, or a function that returns one
        Such as a DataLoader. It yields arrays or tables (n, J) of any height and on any device, or
        tuples that start with one. Tables keep their column names, and are matched by them.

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


class _Spool(NamedTuple):
    """A one-shot loader's rows, in a temporary file."""

    values: Host
    place: Place  # of its first block
    names: tuple[str, ...] | None
    order: list[int] | slice  # of the columns that are wanted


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
        self._spooled: _Spool | None = None
        if isinstance(loader, Iterator):
            self._spooled = self._spool()

    @property
    def names(self) -> tuple[str, ...] | None:
        """The columns' names, if the loader yields tables."""
        if not self._first_names:
            next(iter(self), None)
        return self._first_names[0] if self._first_names else None

    def matched(self, items: Sequence[str] | None) -> "Blocks":
        """The same rows, with the columns of tables matched to these items by name."""
        if items is None:
            return self
        other = copy.copy(self)
        other._items, other._first_names = tuple(items), []
        if spool := self._spooled:
            order = column_order(spool.names, other._items)
            other._spooled = spool._replace(order=order or slice(None))
            other._first_names = [spool.names and other._items]
        return other

    def __iter__(self) -> Iterator[Array]:
        """The blocks (n, J) that have rows, checked."""
        blocks = self._as_stored()
        return blocks if self._spooled is None else map(self._spooled.place.put, blocks)

    def _as_stored(self) -> Iterator[Array]:
        """The same blocks, but those of a one-shot loader stay on the host."""
        if self._spooled is not None:
            values, _, _, order = self._spooled
            height = max(1, _JOINED_VALUES // values.shape[1])
            for start in range(0, len(values), height):
                yield np.asarray(values[start : start + height, order])
            return
        loader = self._loader if isinstance(self._loader, Iterable) else self._loader()
        names, n_items = self._items, None
        for number, item in enumerate(loader):
            first = _first_of(item)
            names = names or column_names(first)
            table = matched(first, names)
            self._first_names = self._first_names or [column_names(table)]
            block = _as_array(table)
            if block.ndim != 2 or block.shape[1] != (n_items := n_items or block.shape[1]):
                raise InputError(
                    f"Block {number} has shape {tuple(block.shape)}, but each must be (rows, "
                    f"{n_items or 'items'}). Batch the rows, and give all the same items."
                )
            if block.shape[0]:
                yield block

    def _spool(self) -> _Spool:
        """In the narrowest dtype that holds all blocks: pandas turns to floats at its first gap."""
        blocks = iter(self)
        if (first := next(blocks, None)) is None:
            raise _no_rows()
        dtype, n_items, place = to_host(first).dtype, first.shape[1], Place.of(first)
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(tempfile.TemporaryFile())
            for values in map(to_host, itertools.chain([first], blocks)):
                if not np.can_cast(values.dtype, dtype):
                    narrow, file = file, stack.enter_context(tempfile.TemporaryFile())
                    wide = np.promote_types(dtype, values.dtype)
                    narrow.seek(0)
                    while chunk := narrow.read(_JOINED_VALUES * dtype.itemsize):
                        file.write(np.frombuffer(chunk, dtype).astype(wide).tobytes())
                    narrow.close()
                    dtype = wide
                file.write(np.ascontiguousarray(values, dtype).tobytes())
            file.flush()
            stored = np.memmap(file, dtype, "r").reshape(-1, n_items)
        return _Spool(stored, place, self.names, slice(None))


def _first_of(item: Any) -> Any:
    """The block, from a tuple that may start with one."""
    if isinstance(item, tuple | list) and item and np.ndim(item[0]) >= 2:
        return item[0]
    if isinstance(item, dict):
        raise InputTypeError("The loader yields dicts. Make it yield just the responses.")
    return item


def _as_array(block: Any) -> Array:
    block = table_cells(block)
    if is_sparse(block):
        block = block.toarray() if hasattr(block, "toarray") else block.to_dense()
    if isinstance(block, np.ma.MaskedArray) or not (
        is_array(block) and Place.of(block).backend.computes
    ):
        block = to_host(block[:])
    return Place.of(block).backend.detached(block)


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


class BlockStorage(LocalStorage):
    """Opening it takes a pass, to count the rows."""

    is_streamed = True

    def __init__(self, source: Blocks, target: Place | None) -> None:
        self._source, self._signature = source, b""
        n_rows, dtypes, first = 0, set(), None
        for block in source._as_stored():
            n_rows, first = n_rows + block.shape[0], first or (block.shape[1], Place.of(block))
            dtypes.add(dtype_name(block.dtype))
        if first is None:
            raise _no_rows()
        n_items, home = first
        self.home = source._spooled.place if source._spooled else home
        widest = max(compute_dtype(name) for name in dtypes)
        dtype = dtypes.pop() if len(dtypes) == 1 and "bfloat16" not in dtypes else widest
        super().__init__((1, n_rows, n_items), dtype, target or self.home)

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

    def rows_read(self, indices: Host) -> int:
        return self.n_rows

    def _checked(self) -> Iterator[Array]:
        """One pass, which ends with an error unless it gave the rows of the first."""
        n_rows, marks = 0, []
        for values in self._joined():
            n_rows += values.shape[0]
            if n_rows > self.n_rows:
                break
            marks.append(_fingerprint(values, self.place))
            yield values
        signature = b"".join(mark.tobytes() for mark in self.place.fetch(marks))
        if n_rows != self.n_rows or signature != (self._signature or signature):
            raise _other_rows()
        self._signature = signature

    def _joined(self) -> Iterator[Array]:
        """The rows at `place`, in pieces of one height whatever the loader's own."""
        height, upload = max(1, _JOINED_VALUES // self.n_items), uploader(self.place)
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
        for block in self._source._as_stored():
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
