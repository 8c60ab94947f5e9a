"""Sort a file's subjects into the classes of a saved model."""

import argparse
import sys
from pathlib import Path

import numpy as np

from .._core.errors import InputError
from .._model.methods.loading import load
from .._model.results.fit import Fit
from . import arguments, outputs, subjects
from .console import Console
from .remembered import outside_the_fit, read_as_fitted

EXAMPLES = """
  wlcm-gpu predict results/model.npz new.csv
  wlcm-gpu predict results/model.npz new.xlsx --out labels.csv"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, help="a model.npz, or the folder that `fit --out` wrote")
    add("file", help="items are matched by name; words and missing codes are read as in the fit")
    add("--out", type=Path, metavar="CSV", help="write the labels here, not to standard output")
    add("--json", action="store_true", help="print one JSON object")
    arguments.add_reading(parser)
    arguments.add_computing(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    from .._io.writing import write_csv

    model = args.model / "model.npz" if args.model.is_dir() else args.model
    outputs.check_targets([args.out] if args.out else [], args.file, model)
    fit = load(model)
    if not isinstance(fit, Fit):
        raise InputError(
            f"{model} holds a {type(fit).__name__}, which gives no labels for one table. "
            "Open it with wlcm_gpu.load in Python."
        )
    table = read_as_fitted(args, fit, console)
    console.locate_with(table.where)
    for line in table.describe():
        console.note(console.in_flags(line))
    console.warn(outside_the_fit(table, fit))
    options = arguments.computing_once(args, table)
    options["nan_policy"] = "omit"
    labels, probabilities = fit.predict(table.values, **options), None
    console.warn(subjects.without_answers(table, labels))
    if hasattr(fit, "predict_proba"):
        probabilities = fit.predict_proba(table.values, **options)
    result = outputs.label_table(table, labels, probabilities)
    if args.out:
        with outputs.staged(args.out.parent, [args.out.name]) as folder:
            write_csv(result, folder / args.out.name)
        console.note(f"Wrote {len(labels):,} labels to {args.out}.")
    if args.json:
        sizes = np.bincount(labels + 1, minlength=fit.n_clusters + 1)[1:].tolist()
        summary = {"n_subjects": len(labels), "n_clusters": fit.n_clusters, "class_sizes": sizes}
        console.show_json(summary | {"ids": table.ids.tolist(), "labels": labels.tolist()})
    elif not args.out:
        write_csv(result, sys.stdout)
