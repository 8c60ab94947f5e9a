"""Find the values that repeat in a column of any length, without holding it."""

import tempfile
import weakref
from typing import NamedTuple

import numpy as np
import pandas as pd

_BUCKETS = 256
_ENTRY = np.dtype([("hash", np.uint64), ("row", np.int64)])
_RUN = 2**20  # entries that are sorted into buckets and written together


class Repeated(NamedTuple):
    """The rows that hold an earlier row's value."""

    n_rows: int
    first: int


class Repeats:
    """Keeps each value's 64-bit hash in a temporary file, and compares a bucket at a time."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._held: list[np.ndarray] = []
        self._edges: list[np.ndarray] = []  # of the buckets of each run, in entries
        self._n_written = 0

    def add(self, column: pd.Series) -> None:
        """The next values, under their rows' numbers."""
        entries = np.empty(len(column), _ENTRY)
        values = column.to_numpy(np.int64 if column.dtype.kind == "i" else None)
        entries["hash"], entries["row"] = pd.util.hash_array(values, categorize=False), column.index
        self._held.append(entries)
        if sum(map(len, self._held)) >= _RUN:
            self._write()

    def _write(self) -> None:
        entries, self._held = np.concatenate([np.empty(0, _ENTRY), *self._held]), []
        buckets = (entries["hash"] % _BUCKETS).astype(np.uint8)
        self._file.write(entries[np.argsort(buckets, kind="stable")].tobytes())
        sizes = np.bincount(buckets, minlength=_BUCKETS)
        self._edges.append(self._n_written + np.concatenate([[0], np.cumsum(sizes)]))
        self._n_written += len(entries)

    def found(self) -> Repeated | None:
        """Once all values are in."""
        self._write()
        count, firsts = 0, list[int]()
        for bucket in range(_BUCKETS):
            runs = [self._read(*edges[bucket : bucket + 2].tolist()) for edges in self._edges]
            entries = np.frombuffer(b"".join(runs), _ENTRY)
            rows = entries["row"][pd.Index(entries["hash"]).duplicated()]
            count, firsts = count + len(rows), firsts + rows[:1].tolist()
        return Repeated(count, min(firsts)) if count else None

    def _read(self, start: int, stop: int) -> bytes:
        self._file.seek(start * _ENTRY.itemsize)
        return self._file.read((stop - start) * _ENTRY.itemsize)
