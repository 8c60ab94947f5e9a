"""The flags that several commands share."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .._io import ResponseTable


def add_reading(parser: argparse.ArgumentParser) -> Any:
    """The flags about the form of a file."""
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    add("--missing", action="append", metavar="CODE", help="codes for no answer, joined by commas")
    add("--layout", choices=("wide", "long", "items-in-rows"), default="wide")
    add("--long-columns", metavar="SUBJECT,ITEM,ANSWER", help="the columns of the long layout")
    add(
        "--absent",
        choices=("zero", "missing"),
        help="what an entry means that a sparse file or a long table lacks; by default zero in a "
        "sparse file and missing in a long table, and in predict what it meant to the fit",
    )
    add("--id-column", metavar="NAME", help="the identifiers, if they are not found by themselves")
    add("--header-line", type=int, metavar="N", help="the line of the names; 0 if there are none")
    add("--separator", type=_separator, metavar="CHAR", help="a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sheet", metavar="NAME", help="of a workbook, or a matrix in HDF5 or Zarr")
    add("--max-bytes", type=int, metavar="N", help="the most to read at once; 1 GiB by default")
    return group


def add_items(group: Any) -> None:
    """The flags that say which columns are items, and what their words mean."""
    add = group.add_argument
    add("--columns", metavar="FILE", help="what each column means; `describe` writes a draft")
    add("--items", help="names, ranges such as E1:O10 and patterns such as 'Q*', joined by commas")
    columns: dict[str, Any] = {"action": "append", "default": [], "metavar": "COLUMNS"}
    add("--exclude", help="columns that are no items", **columns)
    add("--include", help="columns that are items, though they would be set aside", **columns)
    add("--ticks", help="columns with all ticked options in one cell, to split", **columns)
    add(
        "--scale",
        action="append",
        metavar="WORDS",
        help="lowest to highest, or with numbers: 'no=0,yes=1'; once for each scale",
    )


def add_gaps(group: Any) -> None:
    """The flags about missing answers."""
    add = group.add_argument
    add("--drop-incomplete", action="store_true", help="drop subjects with a missing answer")
    add("--nan-policy", choices=("omit", "raise"), default="omit", help="omit: fit around gaps")


def add_weights(group: Any) -> None:
    """The flags about the subjects' weights."""
    add = group.add_argument
    add("--weights", metavar="COLUMN", help="the column of the subjects' weights")
    add("--sampling-weights", action="store_const", const=True, help="rescale them to a mean of 1")


def reading_flags_given(args: argparse.Namespace) -> list[str]:
    """Those of the flags above that do not have their default."""
    parser = argparse.ArgumentParser()
    group = add_reading(parser)
    add_items(group)
    add_gaps(group)
    defaults = vars(parser.parse_args([]))
    given = [name for name, default in defaults.items() if getattr(args, name) != default]
    return [f"--{name.replace('_', '-')}" for name in given]


def _separator(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)


def missing_codes(args: argparse.Namespace) -> list[str]:
    """The codes, whether the flag was repeated or they were joined by commas."""
    return [code for given in args.missing or () for code in given.split(",")]


def add_computing(parser: argparse.ArgumentParser) -> Any:
    """The flags about where and how to compute."""
    group = parser.add_argument_group("computing")
    group.add_argument("--device", help="such as cuda, cuda:1 or mps; by default the CPU")
    group.add_argument("--library", choices=("numpy", "torch", "cupy"), help="for --device")
    group.add_argument("--kernel", choices=("auto", "portable", "fused"), default="auto")
    group.add_argument("--progress", action="store_true", help="also where there is no terminal")
    return group


def computing(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags as options. Progress always shows on a terminal."""
    options = {name: getattr(args, name) for name in ("device", "library", "kernel")}
    return options | {"progress": args.progress or sys.stderr.isatty()}


def computing_once(args: argparse.Namespace, table: "ResponseTable") -> dict[str, Any]:
    """The same for a single fit or prediction, which on a parsed table ends before Numba loads."""
    parsed = isinstance(table.values, np.ndarray) and not isinstance(table.values, np.memmap)
    return computing(args) | ({"kernel": "portable"} if parsed and args.kernel == "auto" else {})
