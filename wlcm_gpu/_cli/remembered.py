"""What a model keeps of how its file was read, so that `predict` reads another alike."""

import argparse
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError, listing
from .._model.results.fitted import Fitted
from . import arguments, subjects
from .console import Console

if TYPE_CHECKING:
    from .._io import ResponseTable

_MOST_RANGES = 20_000  # items


def how_read(table: "ResponseTable", missing: list[str]) -> dict[str, Any]:
    """A fit's metadata. The first release wrote the first four alone."""
    scales = {
        item: {word: None if math.isnan(value) else value for word, value in scale.items()}
        for item, scale in table.scales.items()
    }
    known = {"missing": missing, "named": table.named, "id_column": table.id_name, "scales": scales}
    known["ticks"] = table.ticks
    if subjects.is_dense(table) and len(table.items) <= _MOST_RANGES:
        known["ranges"] = np.nan_to_num(subjects.ranges(table), posinf=0, neginf=0).tolist()
    return known


def read_as_fitted(args: argparse.Namespace, fit: Fitted, console: Console) -> "ResponseTable":
    """The file of `predict`."""
    known = fit.metadata
    missing = [*known.get("missing", ()), *arguments.missing_codes(args)]
    if fit.items is None or not known.get("named", True):
        if fit.items is not None:  # V1, V2, ...: the fit may have used some of its file's columns
            try:
                return _by_name(args, fit, fit.items, missing)
            except InputError:
                if known.get("scales"):
                    raise
        console.warn("The model's items have no names, so columns are matched by position.")
        return _by_position(args, fit, missing)
    return _by_name(args, fit, fit.items, missing)


def _by_position(args: argparse.Namespace, fit: Fitted, missing: list[str]) -> "ResponseTable":
    """If the questions are too few, with the columns that a guess has set aside."""
    from .._io.background import REASONS

    table = arguments.read_table(args, missing=missing)
    guessed = [name for name, reason in table.left_out.items() if reason in REASONS]
    if len(table.items) < fit.n_items and guessed:
        return arguments.read_table(args, missing=missing, include=guessed)
    return table


def _by_name(
    args: argparse.Namespace, fit: Fitted, items: tuple[str, ...], missing: list[str]
) -> "ResponseTable":
    # An item that was numeric gets the empty scale, so that nothing is guessed of it.
    known = fit.metadata
    scales = {item: known.get("scales", {}).get(item, {}) for item in items}
    options: dict[str, Any] = {
        "scale": scales,
        "ticks": known.get("ticks") or None,
        "usual_id": known.get("id_column"),
    }
    table = arguments.read_table(args, items=list(items), missing=missing, **options)
    if len(table.items) != len(items):
        raise InputError(
            "The file's columns do not match the model's items one to one; rename them."
        )
    return table


def outside_the_fit(table: "ResponseTable", fit: Fitted) -> str | None:
    """A warning of answers that lie further from the fitted ones than those from each other."""
    if not subjects.is_dense(table) or len(table.items) != fit.n_items:
        return None
    if "ranges" in fit.metadata:
        low, high = np.array(fit.metadata["ranges"])
        reach = np.maximum(high - low, np.median(high - low)) / 2
    else:  # the classes' means are all that is known, and answers reach well beyond those
        theta = np.nan_to_num(np.asarray(fit.theta, float))
        low, high = theta.min(axis=1), theta.max(axis=1)
        reach = 3 * np.maximum(np.maximum(-low, high), np.median(np.abs(theta))) + 3
    least, most = subjects.ranges(table)
    if not (far := np.flatnonzero((least < low - reach) | (most > high + reach))).size:
        return None
    j, fitted = far[0], "answers" if "ranges" in fit.metadata else "class means"
    return (
        f"The answers to {listing([table.items[j] for j in far])} lie far outside the fitted "
        f"range: {table.items[j]} runs from {least[j]:g} to {most[j]:g} here, and the fit's "
        f"{fitted} from {low[j]:.3g} to {high[j]:.3g}. Check the scale, or pass --missing."
    )
