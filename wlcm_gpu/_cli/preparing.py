"""From a command's file to the subjects, items and weights to fit, each put on record."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError
from .._io import ResponseTable
from .._io.reading import read_table
from .._io.roles import select
from .._io.selection import Wishes
from . import arguments, subjects
from .reading import request

_HELD_BYTES = 2**28  # of Parquet, which take up to ten times as many while they are converted


class Prepared(NamedTuple):
    """A table that is ready to be fitted."""

    table: ResponseTable
    n_read: int  # subjects, before any were dropped
    has_gaps: bool
    weights: Host | None
    steps: list[str]


def prepare(args: argparse.Namespace) -> Prepared:
    """Read the file as the flags of `fit` say."""
    categorical = args.method == "lca" and args.family in ("auto", "categorical")
    takes_nominal = args.refine == "categorical" or (categorical and not args.refine)
    found = read_answers(args, [args.covariates, args.outcomes, args.adjust_for], takes_nominal)
    return found._replace(steps=[*found.steps, *weighting(found.table)])


def read_file(
    args: argparse.Namespace, side: Sequence[str | None] = (), **options: bool
) -> ResponseTable:
    """As the flags for reading and for items say. The `side` columns are no items."""
    side = [name for name in (args.weights, *side) if name]
    wishes = Wishes(
        items=args.items,
        exclude=",".join([*args.exclude, *side]),
        include=",".join(args.include),
        ticks=",".join(args.ticks),
        weights=args.weights,
    )
    asked = request(
        args,
        wishes,
        _HELD_BYTES,
        missing=arguments.missing_codes(args),
        scale=args.scale and [_scale(text) for text in args.scale],
        columns=args.columns,
        side=",".join(side),
        **options,
    )
    return read_table(Path(args.file), asked)


def read_answers(
    args: argparse.Namespace, side: Sequence[str | None] = (), takes_nominal: bool = False
) -> Prepared:
    """The same, with the flags for gaps and weights."""
    table = read_file(args, side, takes_nominal=takes_nominal)
    steps, n_read = table.describe(), len(table.ids)
    if args.columns:
        steps.insert(0, f"Read the columns as {Path(args.columns).name} describes them.")
    table, has_gaps = _handle_gaps(table, args, steps)
    return Prepared(table, n_read, has_gaps, table.weights, steps)


def weighting(table: ResponseTable) -> list[str]:
    """The step that says so, if the subjects have weights."""
    return [f"Weighted the subjects by {c.name}." for c in table.columns.with_role("weight")]


def side_variables(
    table: ResponseTable, names: str, option: str, missing: list[str]
) -> pd.DataFrame:
    """Other columns as covariates or outcomes. Labelled codes become categories."""
    return table.variables(select(names, list(table.other.columns), option), missing)


def _scale(text: str) -> Any:
    words = text.split(";" if ";" in text else ",")
    if not any("=" in word for word in words):
        return words
    try:
        return {word.rpartition("=")[0]: float(word.rpartition("=")[2]) for word in words}
    except ValueError:
        raise InputError(f"--scale is {text!r}; give every word a number, or none.") from None


def _handle_gaps(
    table: ResponseTable, args: argparse.Namespace, steps: list[str]
) -> tuple[ResponseTable, bool]:
    incomplete = subjects.incomplete_rows(table)
    n, count = len(incomplete), int(incomplete.sum())
    if not count:
        steps.append(f"Used all {n:,} subjects; none has a missing answer.")
    elif args.drop_incomplete:
        steps.append(f"Used {n - count:,} subjects, and dropped {count:,} with a missing answer.")
        return subjects.keep_rows(table, ~incomplete), False
    elif args.nan_policy == "raise":
        row = int(incomplete.argmax())
        cell = table.where(row, subjects.first_gap(table, row))
        raise InputError(
            f"There is no answer at {cell}. "
            "Pass --nan-policy omit to fit around gaps, or --drop-incomplete."
        )
    else:
        steps.append(f"Kept all {n:,} subjects, and fitted around the gaps that {count:,} have.")
    return table, bool(count)
