"""Parse the body of a delimited text with pandas, a piece on each core."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Container
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from .._core.threads import thread_limit
from .spelling import plain

_BLANKS = ["", "NA", "N/A", "NaN", "nan", ".", "?"]  # the usual ones keep a column numeric
# A piece's least size in all and for each column (benchmarks.commands).
PIECE_BYTES, COLUMN_BYTES = 2**22, 2**13


def parse(
    data: bytes, start: int, separator: str, width: int, kept: Container[str], **options: Any
) -> pd.DataFrame:
    """A row for every record from an offset on, empty ones too, so that each can be traced."""
    options = {"usecols": range(width), "names": range(width)} | options
    if options.get("decimal") == separator:
        del options["decimal"]  # such numbers are in quotes, and are read as text
    # pandas takes the number of columns from this header. Repeated names would cost quadratic time.
    header = separator.join(map(str, range(width))).encode() + b"\n"

    def piece(first: int, last: int) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(header + memoryview(data)[first:last]),
            sep=r"\s+" if separator == " " else separator,
            header=0,
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=data.find(b" ", first, last) >= 0,  # it slows the parser by a quarter
            keep_default_na=False,
            na_values=[mark for mark in _BLANKS if not mark or plain(mark) not in kept],
            **options,
        )

    edges = _line_edges(data, start, max(PIECE_BYTES, COLUMN_BYTES * width))
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        if len(edges) > 2:
            # A cut within quotes leaves a piece with an open quote; then the text is read whole.
            with (
                ThreadPoolExecutor(thread_limit()) as pool,
                contextlib.suppress(pd.errors.ParserError),
            ):
                pieces = pool.map(lambda span: _narrowed(piece(*span)), itertools.pairwise(edges))
                return pd.concat(list(pieces), ignore_index=True)
        return piece(start, len(data))


def is_rectangular(data: bytes, start: int, separator: str, shape: tuple[int, int]) -> bool:
    """A quick proof that every line has all its fields. It fails on quoted separators."""
    if separator == " ":
        return False
    n_lines = 0
    for first, last in itertools.pairwise(_line_edges(data, start, 2**18)):
        text = np.frombuffer(data, np.uint8, last - first, first)
        edges = np.concatenate([[0], np.flatnonzero(text[:-1] == ord("\n")) + 1, [len(text)]])
        marks = (text == ord(separator)).view(np.uint8)
        counts = np.add.reduceat(marks, edges[:-1], dtype=np.uint32)
        if ((counts != shape[1] - 1) & (np.diff(edges) > 1)).any():
            return False
        n_lines += len(counts)
    return n_lines == shape[0]


def _line_edges(data: bytes, start: int, size: int) -> list[int]:
    edges = [start]
    while edges[-1] < len(data):
        edges.append(data.find(b"\n", edges[-1] + size) + 1 or len(data))
    return edges


def _narrowed(frame: pd.DataFrame) -> pd.DataFrame:
    """Small whole numbers as int16, while they are still in cache."""

    def narrow(column: pd.Series) -> Any:
        if column.dtype != np.int64:
            return column
        values = column.to_numpy()
        small = values.astype(np.int16)
        return small if (small == values).all() else values

    return pd.DataFrame({name: narrow(column) for name, column in frame.items()}, copy=False)


def widened(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that `parse` has narrowed as int64, in which a user's arithmetic is safe."""
    return frame.astype({name: np.int64 for name, kind in frame.dtypes.items() if kind == np.int16})
