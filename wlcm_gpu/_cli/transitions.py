"""Find classes over several waves, and the moves between them."""

import argparse
import dataclasses
import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError
from .._core.place import to_host
from .._model.analysis.comparison import compare
from .._model.analysis.standard_errors import standard_errors
from .._model.methods.transitions import transitions
from .._model.mixture.families import Kinds, candidates
from .._model.results.base import long_table
from .._model.results.classes import class_columns
from . import arguments, classes, drafts, outputs
from .console import Console

if TYPE_CHECKING:
    import pandas as pd

    from .._report import Panel
    from .waves import Waves

EXAMPLES = """
  wlcm-gpu transitions wide.csv -k 4 --wave 'ab39*' --wave 'ga33*' --test-invariance --out results
  wlcm-gpu transitions long.csv -k 3 --id-column id --wave-column year --covariates age"""
_FILES = (
    "labels.csv",
    "transitions.csv",
    "theta.csv",
    "estimates.csv",
    "class_covariates.csv",
    "invariance.csv",
    drafts.NAME,
    "model.npz",
    "report.html",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file", help="a table as for fit, with a row for each subject, or for each subject and wave"
    )
    add("-k", type=int, required=True, help="the number of classes")
    add(
        "--wave",
        action="append",
        default=[],
        help="once for each wave, in order: its columns, as for --items, which are matched by "
        "their names, or else their order; or its value in the --wave-column",
    )
    add("--wave-column", metavar="NAME", help="for a file with a row for each subject and wave")
    add("--seed", type=int, default=0)
    add("--json", action="store_true", help="print one JSON object")
    add("--out", type=Path, metavar="DIR", help="write the tables, model.npz and report.html here")
    add("--no-report", action="store_true", help="leave the report out of --out")
    arguments.add_items(arguments.add_reading(parser))
    parser.set_defaults(drop_incomplete=False, nan_policy="omit")

    analysis = parser.add_argument_group("analysis")
    add = analysis.add_argument
    add("--family", choices=("auto", *candidates.family_names()), default="auto", metavar="FAMILY")
    add("--variances", choices=("auto", "shared", "class"), default="auto", help="of normal items")
    add("--stationary", action="store_true", help="the same moves in every step")
    add("--free-profiles", action="store_true", help="let each wave have profiles of its own")
    add("--test-invariance", action="store_true", help="test the same profiles against free ones")
    add(
        "--covariates",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="of the first classes and the moves; once for all waves, or once for each",
    )
    add("--slopes-by", choices=("destination", "move"), default="destination")
    arguments.add_weights(analysis)
    classes.add_flags(analysis)
    add = arguments.add_computing(parser).add_argument
    add("--n-init", type=int, help="random starts")


def run(args: argparse.Namespace, console: Console) -> None:
    from .._report import render_panel
    from .waves import read_waves

    files = drafts.but_the_given(_FILES, args.out, args.columns)
    outputs.check_targets([args.out / name for name in files] if args.out else [], args.file)
    classes.check(args, args.k)
    waves = read_waves(args)
    panel = _analyse(waves, args, console)
    tables = _tables(panel, waves)
    if args.out:
        report = None if args.no_report else partial(render_panel, panel)
        outputs.write_results(args.out, files, tables, waves.columns, panel.fit, report, console)
    if args.json:
        names = ("family", "log_likelihood", "n_parameters", "aic", "bic", "class_names")
        result = {name: getattr(panel.fit, name) for name in names}
        result |= {"waves": panel.waves, "steps": panel.steps, "warnings": panel.warnings}
        del tables["labels.csv"]
        console.show_json(
            result | {name[:-4]: outputs.records(one) for name, one in tables.items()}
        )
    else:
        results = panel.fit, panel.invariance
        console.show(*panel.steps, *(f"\n{result!r}" for result in results if result))
    if args.out:
        written = ", ".join(name for name in files if (args.out / name).exists())
        console.note(f"Wrote {written} to {args.out}.")


def _analyse(waves: "Waves", args: argparse.Namespace, console: Console) -> "Panel":
    from .._report import Panel

    options = arguments.computing(args)
    options |= {"sample_weight": waves.weights, "sampling_weights": args.sampling_weights}
    options["nan_policy"] = "omit"
    model: dict[str, Any] = {"covariates": waves.covariates, "slopes_by": args.slopes_by}
    family = Kinds(waves.kinds) if args.family == "auto" else args.family
    model |= {"family": family, "variances": args.variances, "stationary": args.stationary}
    model |= {"n_init": "auto" if args.n_init is None else args.n_init, "random_state": args.seed}
    kinds = (True, False) if args.test_invariance else (not args.free_profiles,)
    fits = {
        kind: transitions(waves.answers, args.k, invariant=kind, **model, **options)
        for kind in kinds
    }
    fit = classes.relabelled(fits[not args.free_profiles], args)
    if waves.categories:
        fit = dataclasses.replace(fit, metadata={"categories": waves.categories})
    steps = [
        *waves.steps,
        f"Fitted a mixture of the family {fit.info.family}. {fit.info.starts_at_best} of "
        f"{fit.info.starts} starts reached the best likelihood with the same profiles in every "
        "wave and no covariates.",
    ]
    errors = invariance = None
    try:
        if args.out or args.json:
            errors = standard_errors(waves.answers, fit, **options)
        if args.test_invariance:
            invariance = compare(waves.answers, fits[True], fits[False], **options)
    except InputError as error:  # the fit stands without them
        lacking = "test of invariance" if errors else "standard errors, and no test"
        console.warn(f"The results have no {lacking}. {error}")
    return Panel(
        source=Path(args.file).name,
        waves=waves.names,
        fit=fit,
        errors=errors,
        invariance=invariance,
        steps=[console.in_flags(step) for step in steps],
        warnings=console.warnings,
        command=shlex.join(["wlcm-gpu", *args.argv]),
    )


def _tables(panel: "Panel", waves: "Waves") -> dict[str, "pd.DataFrame"]:
    """By their files' names. In all of them, the waves count from 0."""
    fit, times = panel.fit, np.arange(len(panel.waves))
    by_subject = {
        "wave": times,
        **class_columns(fit.class_names and (*fit.class_names, ""), fit.labels),
        **{f"probability_{c}": fit.probabilities[..., c] for c in range(fit.n_clusters)},
    }
    key = outputs.id_header(waves.id_name, by_subject)
    classes = class_columns(fit.class_names, np.arange(fit.n_clusters))
    wave = None if fit.invariant else times[:, None, None]
    items = np.array(fit.items)[:, None]
    is_nominal = np.array([kind == "nominal" for kind in waves.kinds])[:, None]
    theta = np.where(is_nominal, np.nan, to_host(fit.theta))
    tables = {
        "labels.csv": long_table(**{key: waves.ids[:, None]} | by_subject),
        "transitions.csv": fit.table,
        "theta.csv": long_table(wave=wave, item=items, **classes, theta=theta),
    }
    others = {
        "estimates": panel.errors,
        "class_covariates": fit.covariates,
        "invariance": panel.invariance,
    }
    return tables | {f"{name}.csv": one.table for name, one in others.items() if one}
