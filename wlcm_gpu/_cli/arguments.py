"""The flags that several commands share."""

import argparse
import dataclasses
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError

if TYPE_CHECKING:
    from .._io import ResponseTable

_FORM = ("layout", "id_column", "header_line", "separator", "decimal", "encoding", "sheet")


def add_reading(parser: argparse.ArgumentParser) -> Any:
    """The flags about the form of a file."""
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    add("--missing", action="append", metavar="CODE", help="a code for no answer; may be repeated")
    add("--layout", choices=("wide", "long", "items-in-rows"), default="wide")
    add("--long-columns", metavar="SUBJECT,ITEM,ANSWER", help="the columns of the long layout")
    add("--id-column", metavar="NAME", help="the identifiers, if they are not found by themselves")
    add("--header-line", type=int, metavar="N", help="the line of the names; 0 if there are none")
    add("--separator", type=_separator, metavar="CHAR", help="a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook; by default the largest")
    add("--max-bytes", type=int, metavar="N", help="the size limit, 1 GiB by default")
    return group


def _separator(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)


def missing_codes(args: argparse.Namespace) -> list[str]:
    """The codes, whether the flag was repeated or they were joined by commas."""
    return [code for given in args.missing or () for code in given.split(",")]


def read_table(args: argparse.Namespace, **options: Any) -> "ResponseTable":
    """Read the command's file."""
    from .._io import read_responses

    options |= {name: getattr(args, name) for name in _FORM}
    if args.long_columns:
        options["long_columns"] = args.long_columns.split(",")
    if args.max_bytes is not None:
        options["max_bytes"] = args.max_bytes
    return read_responses(args.file, **options)


def add_computing(parser: argparse.ArgumentParser) -> Any:
    """The flags about where and how to compute."""
    group = parser.add_argument_group("computing")
    group.add_argument("--device", help="such as cuda, cuda:1 or mps; by default the CPU")
    group.add_argument("--library", choices=("numpy", "torch", "cupy"), help="for --device")
    group.add_argument("--kernel", choices=("auto", "portable", "fused"), default="auto")
    return group


def computing(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags as options. Progress shows on a terminal."""
    options = {name: getattr(args, name) for name in ("device", "library", "kernel")}
    return options | {"progress": sys.stderr.isatty()}


def computing_once(args: argparse.Namespace, table: "ResponseTable") -> dict[str, Any]:
    """The same for a single fit or prediction, which on a parsed table ends before Numba loads."""
    parsed = isinstance(table.values, np.ndarray) and not isinstance(table.values, np.memmap)
    return computing(args) | ({"kernel": "portable"} if parsed and args.kernel == "auto" else {})


def incomplete_rows(table: "ResponseTable") -> Any:
    """Which rows have a gap."""
    values = table.values
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return np.zeros(values.shape[0], bool)
    step = max(1, 2**22 // max(1, values.shape[1]))
    blocks = (values[start : start + step] for start in range(0, len(values), step))
    return np.concatenate([np.zeros(0, bool), *(np.isnan(block).any(axis=1) for block in blocks)])


def keep_rows(table: "ResponseTable", kept: Any) -> "ResponseTable":
    """The table with some of its subjects."""
    rows = np.flatnonzero(kept)
    if not len(rows):
        raise InputError("Every subject has a gap. Leave out --drop-incomplete to fit with gaps.")
    return dataclasses.replace(
        table,
        values=table.values[rows],
        ids=table.ids[rows],
        other=table.other.iloc[rows].reset_index(drop=True),
        where=lambda row, item: table.where(int(rows[row]), item),
    )
