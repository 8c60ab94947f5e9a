"""Sort a file's subjects into the classes of a saved model."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError
from .._model.methods.loading import load
from .._model.results.fit import Fit
from .._model.results.refined_fit import RefinedFit
from . import arguments, outputs
from .console import Console

if TYPE_CHECKING:
    import pandas as pd

    from .._io import ResponseTable

EXAMPLES = """
  wlcm-gpu predict results/model.npz new.csv
  wlcm-gpu predict results/model.npz new.xlsx --out labels.csv
  wlcm-gpu predict results new.csv --log-likelihood
  wlcm-gpu predict results 'events/part-*.parquet' --out labels.parquet"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, help="a model.npz, or the folder that `fit --out` wrote")
    add(
        "file",
        help="as for fit, but text and Parquet may have any size; items are matched by name, and "
        "words, missing codes and absent entries are read as in the fit",
    )
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write the labels here: Parquet if so named, or CSV, which .gz and the like compress",
    )
    add(
        "--log-likelihood",
        action="store_true",
        help="add each subject's log-likelihood, which is low for unusual answers; the model must "
        "be a mixture, from `fit --method lca` or `fit --refine`",
    )
    add("--json", action="store_true", help="print one JSON object")
    arguments.add_reading(parser)
    arguments.add_computing(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    from .._io.content import rereadable
    from .labelling import labelled
    from .remembered import read_as_fitted

    model = args.model / "model.npz" if args.model.is_dir() else args.model
    outputs.check_targets([args.out] if args.out else [], args.file, model)
    fit = load(model)
    if not isinstance(fit, Fit):
        raise InputError(
            f"{model} holds a {type(fit).__name__}, which gives no labels for one table. "
            "Open it with wlcm_gpu.load in Python."
        )
    if args.log_likelihood:
        _check_has_likelihood(fit, model)
    sizes = np.zeros(fit.n_clusters + 1, int)  # first, those without a class
    listed: dict[str, list[Any]] = {"ids": [], "labels": []}
    listed |= {"log_likelihood": []} if args.log_likelihood else {}
    with rereadable(Path(args.file)) as path:
        reading = read_as_fitted(path, args, fit, console)
        for line in reading.sample.describe():
            console.note(console.in_flags(line))
        with (
            _writer(args, reading.sample) as write,
            contextlib.closing(labelled(reading, fit, args, console)) as batches,
        ):
            for table, (labels, probabilities, logs) in batches:
                write(outputs.label_table(table, labels, fit.class_names, probabilities, logs))
                sizes += np.bincount(labels + 1, minlength=len(sizes))
                if args.json:
                    listed["ids"] += table.ids.tolist()
                    listed["labels"] += labels.tolist()
                if args.json and logs is not None:
                    listed["log_likelihood"] += logs.tolist()
    n_subjects = int(sizes.sum())
    if args.out:
        console.note(f"Wrote {n_subjects:,} labels to {args.out}.")
    if args.json:
        summary: dict[str, Any] = {"n_subjects": n_subjects, "n_clusters": fit.n_clusters}
        summary |= {"class_names": fit.class_names} if fit.class_names else {}
        console.show_json(summary | {"class_sizes": sizes[1:].tolist()} | listed)


def _check_has_likelihood(fit: Fit, model: Path) -> None:
    if not isinstance(fit, RefinedFit):
        raise InputError(
            f"{model} holds a fit by {fit.method.upper()}, which is no mixture: only a model from "
            "`fit --method lca` or `fit --refine` has a likelihood. Use such a model, or leave out "
            "--log-likelihood."
        )
    fit.rule.require_totals()  # or each batch would be scored by a distribution of its own


@contextlib.contextmanager
def _writer(
    args: argparse.Namespace, table: "ResponseTable"
) -> Iterator[Callable[["pd.DataFrame"], None]]:
    """What takes each batch's labels. A file appears only once it has them all."""
    from .._io import writing

    if not args.out:
        yield (lambda _: None) if args.json else writing.csv_writer(sys.stdout)
        return
    with (
        outputs.staged(args.out.parent, [args.out.name]) as folder,
        writing.file_writer(folder / args.out.name, table.id_dtype) as write,
    ):
        yield write
