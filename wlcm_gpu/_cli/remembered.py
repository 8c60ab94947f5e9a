"""What a model keeps of how its file was read, so that `predict` reads another alike."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError, listing
from .._io import ResponseTable
from .._io.background import REASONS
from .._io.columns.description import Column, Description
from .._io.reading import Reading, read_batches
from .._io.selection import Wishes
from .._model.job import Absent
from .._model.results.fitted import Fitted
from .._rows.lists import check_length
from . import arguments, subjects
from .console import Console
from .reading import request

_HELD_BYTES = 2**24  # a larger table is labelled a batch at a time
_MOST_RANGES = 20_000  # items


def how_read(table: ResponseTable, missing: list[str]) -> dict[str, Any]:
    """A fit's metadata. The first release wrote the first four alone."""
    scales = {
        item: {word: None if math.isnan(value) else value for word, value in scale.items()}
        for item, scale in table.scales.items()
    }
    known = {"missing": missing, "named": table.named, "id_column": table.id_name, "scales": scales}
    known |= {"ticks": table.ticks, "lists": table.lists}
    items = [c for c in table.columns.with_role("item") if c.name not in table.left_out]
    known["columns"] = {c.name: _as_json(c) for c in items if c.kind or c.levels or c.missing}
    known["categories"] = categories(table)
    if not subjects.is_dense(table):
        known["absent"] = table.absent
    if table.absent == "missing":  # a few ratings do not show an item's range, so all share one
        low, high = subjects.ranges(table)
        known["ranges"] = [[float(low.min())], [float(high.max())]]
    elif subjects.is_dense(table) and len(table.items) <= _MOST_RANGES:
        known["ranges"] = np.nan_to_num(subjects.ranges(table), posinf=0, neginf=0).tolist()
    return known


def categories(table: ResponseTable) -> dict[str, Any]:
    """Each nominal item's codes, with their words."""
    return {
        item: sorted([float(code), word] for code, word in table.value_labels.get(item, {}).items())
        for item in table.nominal
    }


def _as_json(column: Column) -> dict[str, Any]:
    levels = [[word, value] for word, value in column.levels.items()]
    labels = [[code, label] for code, label in column.labels.items()]
    return {
        "kind": column.kind,
        "levels": levels,
        "missing": list(column.missing),
        "labels": labels,
    }


def _description(fit: Fitted, items: Sequence[str]) -> Description:
    """Of the columns that the model's items came from."""
    known = fit.metadata
    stored = known["columns"] if "columns" in known else _from_scales(known, items)
    origins = {
        f"{name}: {option}": name for name, own in known.get("ticks", {}).items() for option in own
    }
    columns = []
    for name in dict.fromkeys(origins.get(item.partition(" (column ")[0], item) for item in items):
        own = stored.get(name, {})
        levels, missing = dict(own.get("levels", ())), tuple(own.get("missing", ()))
        # Without levels, a column holds plain numbers, and none of its words is to be guessed.
        kind: Any = own.get("kind") if levels else "measure"
        labels = dict(own.get("labels", ()))
        columns.append(Column(name, "item", kind, levels, missing, labels=labels, is_a_models=True))
    return Description(columns, "the model")


def _from_scales(known: dict[str, Any], items: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Earlier releases kept codes for all items, and scales beside which numbers may stand."""
    missing, stored = known.get("missing", []), {}
    for item in items:
        scale = known.get("scales", {}).get(item, {})
        stored[item] = {
            "kind": "measure",
            "levels": [(word, value) for word, value in scale.items() if value is not None],
            "missing": [*missing, *(word for word, value in scale.items() if value is None)],
        }
    for name, options in known.get("ticks", {}).items():
        stored[name] = {
            "kind": "ticks",
            "levels": [(one, 1) for one in options],
            "missing": missing,
        }
    return stored


def read_as_fitted(path: Path, args: argparse.Namespace, fit: Fitted, console: Console) -> Reading:
    """The file of `predict`."""
    known = fit.metadata
    if fit.items is None or not known.get("named", True):
        if fit.items is not None:  # V1, V2, ...: the fit may have used some of its file's columns
            try:
                return _by_name(path, args, fit, fit.items)
            except InputError:
                own = known.get("columns", {}).values()
                codes = {code for column in own for code in column["missing"]}
                if known.get("scales") or not codes <= set(known.get("missing", ())):
                    raise
        if args.layout == "long" and _absent(fit):
            raise InputError(
                "The model's items have no names, so a long table cannot be matched to them. "
                "Pass a matrix with the same columns, or fit the model on a long table."
            )
        console.warn("The model's items have no names, so columns are matched by position.")
        return _by_position(path, args, fit)
    return _by_name(path, args, fit, fit.items)


def _absent(fit: Fitted) -> Absent | None:
    """What an absent entry meant to the fit, if its rows were sparse."""
    return fit.absent or fit.metadata.get("absent")


def absent_for(table: ResponseTable, args: argparse.Namespace, fit: Fitted) -> Absent | None:
    """The option for labelling this table. Without one, the library warns of sparse rows.

    That is right where they meet a fit with gaps, and nobody has said what they lack.
    """
    is_said = args.absent or _absent(fit) or args.layout == "long"
    return table.absent if is_said or fit.nan_policy != "omit" else None


def _read(
    path: Path, args: argparse.Namespace, fit: Fitted, wishes: Wishes, **options: Any
) -> Reading:
    fitted = fit.metadata.get("missing", ())
    # A description has the fit's codes already, for just those items that they applied to.
    missing = [code for code in arguments.missing_codes(args) if code not in fitted]
    missing += [] if "columns" in options else fitted
    options |= {"missing": missing, "usual_absent": _absent(fit)}
    return read_batches(path, request(args, wishes, _HELD_BYTES, **options))


def _by_position(path: Path, args: argparse.Namespace, fit: Fitted) -> Reading:
    """If the questions are too few, with the columns that a guess has set aside."""
    reading = _read(path, args, fit, Wishes())
    guessed = [name for name, reason in reading.sample.left_out.items() if reason in REASONS]
    if len(reading.sample.items) < fit.n_items and guessed:
        return _read(path, args, fit, Wishes(include=guessed))
    return reading


def _by_name(path: Path, args: argparse.Namespace, fit: Fitted, items: Sequence[str]) -> Reading:
    known, columns = fit.metadata, _description(fit, items)
    wishes = Wishes(usual_id=known.get("id_column"))
    reading = _read(path, args, fit, wishes, columns=columns, for_a_fit=True, takes_nominal=True)
    if len(reading.sample.items) != len(items):
        raise InputError(
            "The file's columns do not match the model's items one to one; rename them."
        )
    for name, length in reading.sample.lists.items():
        n_fitted = sum(item.startswith(f"{name}[") for item in items)
        check_length(name, length, known.get("lists", {}).get(name, n_fitted))
    return reading


def outside_the_fit(items: Sequence[str], least: Host, most: Host, fit: Fitted) -> str | None:
    """A warning of answers that lie further from the fitted ones than those from each other."""
    if len(items) != fit.n_items:
        return None
    if "ranges" in fit.metadata:
        low, high = np.broadcast_to(fit.metadata["ranges"], (2, len(items)))
        reach = np.maximum(high - low, np.median(high - low)) / 2
    else:  # the classes' means are all that is known, and answers reach well beyond those
        theta = np.nan_to_num(np.asarray(fit.theta, float))
        low, high = theta.min(axis=1), theta.max(axis=1)
        reach = 3 * np.maximum(np.maximum(-low, high), np.median(np.abs(theta))) + 3
    if not (far := np.flatnonzero((least < low - reach) | (most > high + reach))).size:
        return None
    j, fitted = int(far[0]), "answers" if "ranges" in fit.metadata else "class means"
    return (
        f"The answers to {listing([items[j] for j in far.tolist()])} lie far outside the fitted "
        f"range: {items[j]} runs from {least[j]:g} to {most[j]:g} here, and the fit's "
        f"{fitted} from {low[j]:.3g} to {high[j]:.3g}. Check the scale, or pass --missing."
    )
