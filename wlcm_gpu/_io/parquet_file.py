"""One Parquet file's rows as Arrow tables, in memory that does not grow with its row groups."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputError, listing, require
from .._rows.tables import UNNAMED_INDEX
from .content import unless_unreadable
from .folders import Shard

_BUFFER_BYTES = 2**16  # without a buffer, pyarrow reads all of a row group's column at once
# A column's reader holds its dictionary, and a page both as it is stored and unpacked.
_PAGE_BYTES, _PAGES_HELD = 2**20, 3
_READERS_BYTES = 2**26  # for the readers that are open together


class ParquetFile:
    """It is open only while it is read. Its columns include its partition's and pandas' index."""

    def __init__(self, shard: Shard, title: str) -> None:
        arrow = require("pyarrow", "files")
        self.name, self._content, self._title = shard.name, shard.content, title
        self._version = self._present_version()
        with self._opened() as file:
            schema, meta = file.schema_arrow, file.metadata
            groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
            self._starts = np.cumsum([0, *(group.num_rows for group in groups)])
            self.n_rows = int(self._starts[-1])
            self.n_bytes = sum(group.total_byte_size for group in groups)
            self.n_values = sum(map(_n_values, groups))
            index = (schema.pandas_metadata or {}).get("index_columns", [])
        if repeated := [
            name for name in schema.names if len(schema.get_all_field_indices(name)) > 1
        ]:
            raise InputError(f"{title} has several columns {listing(repeated)}. Rename them.")
        self._stored = set(schema.names)
        self._partition = shard.partition
        # pandas stores an index that counts up as its ends alone.
        spans = {
            one["name"]: span
            for one in index
            if isinstance(one, dict)
            and len(span := range(one["start"], one["stop"], one["step"])) == self.n_rows
        }
        self._ranges = {str(name): span for name, span in spans.items() if name}
        self._unnamed_range = spans.get(None)
        first = [*self._ranges, *(name for name in index if name in schema.names)]
        types = {name: arrow.scalar(value).type for name, value in shard.partition.items()}
        types |= dict.fromkeys(self._ranges, arrow.int64())
        types |= dict(zip(schema.names, schema.types, strict=True))
        self.types = {name: types[name] for name in [*first, *schema.names, *shard.partition]}
        self.partition_keys = list(shard.partition)
        self.unnamed_index = [name for name in schema.names if name.startswith(UNNAMED_INDEX)]

    def name_range(self, name: str) -> None:
        """Make an unnamed index that counts up the first column, as other files have stored it."""
        if self._unnamed_range is not None and not self.unnamed_index:
            self._ranges[name], self.unnamed_index = self._unnamed_range, [name]
            self.types = {name: self._arrow.int64()} | self.types

    @property
    def _arrow(self) -> Any:
        return require("pyarrow", "files")

    def _present_version(self) -> tuple[int, int] | None:
        if isinstance(self._content, bytes):
            return None
        status = self._content.stat()
        return status.st_size, status.st_mtime_ns

    def _check_unchanged(self) -> None:
        """Two passes of one fit must not see different rows."""
        if self._present_version() != self._version:
            raise InputError(f"{self._title} has changed since it was opened. Read it again.")

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        self._check_unchanged()
        parquet, content = require("pyarrow.parquet", "files"), self._content
        with unless_unreadable(self._title, "Parquet"):
            is_read = isinstance(content, bytes)
            source = (
                self._arrow.BufferReader(content) if is_read else self._arrow.OSFile(str(content))
            )
            with source:
                yield parquet.ParquetFile(source, buffer_size=_BUFFER_BYTES, pre_buffer=False)

    def group_start(self, row: int) -> int:
        """The first row of the row group that holds this one."""
        return int(self._starts[np.searchsorted(self._starts, row, "right") - 1])

    def tables(self, names: Sequence[str], height: int, start: int = 0) -> Iterator[Any]:
        """These columns from a row on, in tables of at most `height` rows."""
        stored = [name for name in names if name in self._stored]
        with self._opened() as file:
            for group, (row, end) in enumerate(itertools.pairwise(self._starts.tolist())):
                if end <= max(row, start):
                    continue
                for n_rows, columns in self._batches(file, group, stored, height):
                    self._check_unchanged()
                    if row + n_rows > start:
                        arrays = [
                            columns[name] if name in columns else self._unstored(name, row, n_rows)
                            for name in names
                        ]
                        yield self._arrow.table(arrays, names=names).slice(max(0, start - row))
                    row += n_rows

    def _unstored(self, name: str, row: int, n_rows: int) -> Any:
        if name in self._ranges:
            span = self._ranges[name][row : row + n_rows]
            return self._arrow.array(np.arange(span.start, span.stop, span.step))
        return self._arrow.repeat(self._partition[name], n_rows)

    def _batches(
        self, file: Any, group: int, names: list[str], height: int
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each batch's number of rows, and its columns by name.

        Of a row group with many large columns, all bands but the last go through temporary files.
        """

        def read(band: list[str]) -> Iterator[Any]:
            return file.iter_batches(height, [group], band, use_threads=False)

        *early, last = _bands(file, group, names) if height < self.n_rows else [names]
        with contextlib.ExitStack() as stack:
            spooled = [stack.enter_context(self._spooled(read(band))) for band in early]
            for batches in zip(*spooled, read(last), strict=True):
                pairs = (zip(one.schema.names, one.columns, strict=True) for one in batches)
                yield batches[0].num_rows, dict(itertools.chain(*pairs))

    @contextlib.contextmanager
    def _spooled(self, batches: Iterator[Any]) -> Iterator[Any]:
        with tempfile.TemporaryFile() as file:
            first = next(batches)
            try:
                with self._arrow.ipc.new_stream(file, first.schema) as writer:
                    for batch in itertools.chain([first], batches):
                        writer.write_batch(batch)
                file.seek(0)
            except OSError as error:
                if error.errno is None:  # pyarrow's, about the file that it reads
                    raise
                raise InputError(
                    f"A row group of {self.name} cannot be copied to {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a folder with room for one."
                ) from error
            del first, batch, batches
            yield self._arrow.ipc.open_stream(file)


def _n_values(group: Any) -> int:
    return sum(group.column(i).num_values for i in range(group.num_columns))


def _bands(file: Any, group: int, names: list[str]) -> list[list[str]]:
    """The columns, in runs whose readers fit in memory together."""
    meta, wanted, leaves = file.metadata.row_group(group), set(names), itertools.count()
    if _PAGES_HELD * meta.total_byte_size <= _READERS_BYTES:
        return [names]
    bands: list[list[str]] = [[]]
    held = 0
    for field in file.schema_arrow:
        own = [meta.column(next(leaves)) for _ in range(_n_leaves(field.type))]
        if field.name in wanted:
            size = _PAGES_HELD * sum(min(one.total_uncompressed_size, _PAGE_BYTES) for one in own)
            if bands[-1] and held + size > _READERS_BYTES:
                bands, held = [*bands, []], 0
            bands[-1].append(field.name)
            held += size
    return bands


def _n_leaves(kind: Any) -> int:
    """The columns in which Parquet stores one of this type."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_n_leaves(kind.field(i).type) for i in range(kind.num_fields)) or 1
