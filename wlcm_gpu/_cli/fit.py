"""Find the classes in a file of answers."""

import argparse
import dataclasses
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.errors import InputError
from .._model.methods import METHODS
from .._model.mixture.families import candidates
from .._model.results.refined_fit import RefinedFit
from . import arguments, classes, drafts, outputs, team
from .console import Console

if TYPE_CHECKING:
    from .._report import Analysis

EXAMPLES = """
  wlcm-gpu fit survey.csv --method lca --out results
  wlcm-gpu fit survey.csv --method lca --columns columns.csv --out results
  wlcm-gpu fit ipip.csv -k 3 --items AS1:DO10 --missing 0 --drop-incomplete --json
  wlcm-gpu fit export.xlsx --items 'Q*' --scale 'cold,warm,hot' --refine --out results
  wlcm-gpu fit survey.sav -k 3 --method lca --covariates age,sex --outcomes income --out results
  wlcm-gpu fit survey.csv -k 3 --method lca --class-order 2,0,1 --class-names low,middle,high
  wlcm-gpu fit counts.mtx -k 4 --method lca --out results
  wlcm-gpu fit ratings.csv --layout long -k 4 --method lca --out results
  wlcm-gpu fit 'events/part-*.parquet' --items embedding -k 8 --out results
  wlcm-gpu fit large.npy -k 8 --device cuda
  wlcm-gpu fit large.npy --method lca --checkpoint run.npz --progress --out results
  torchrun --nproc-per-node=4 -m wlcm_gpu fit large.npy -k 8 --device cuda --out results"""
_FILES = ("labels.csv", "theta.csv", drafts.NAME, "model.npz", "report.html")
# Written where the fit has them.
_TABLES = (
    "category_probabilities.csv",
    "class_shares.csv",
    "variances.csv",
    "covariances.csv",
    "loadings.csv",
    "fit_indices.csv",
    "item_statistics.csv",
    "estimates.csv",
    "classification.csv",
    "absolute_fit.csv",
    "item_pairs.csv",
    "class_covariates.csv",
    "class_outcomes.csv",
    "outcome_contrasts.csv",
    "outcome_slopes.csv",
)


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number from 1 nor 'auto'")
    return text if text == "auto" else int(text)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        help="text, Excel, SPSS, Stata, SAS, NumPy, HDF5, Zarr, .h5ad, a 10x folder, or Parquet: a "
        "file, a folder or a pattern in quotes",
    )
    add("-k", type=_count_or_auto, default="auto", help="the number of classes; chosen by default")
    add("--method", choices=[name for name in METHODS if METHODS[name].fit], default="sck")
    add("--seed", type=int, default=0)
    add("--json", action="store_true", help="print one JSON object")
    add("--out", type=Path, metavar="DIR", help=f"write {', '.join(_FILES)} here")
    add("--no-report", action="store_true", help="leave the report out of --out")

    arguments.add_items(arguments.add_reading(parser))

    families = candidates.family_names()
    analysis = parser.add_argument_group("analysis")
    arguments.add_gaps(analysis)
    add = analysis.add_argument
    arguments.add_weights(analysis)
    add(
        "--family",
        choices=("auto", *families),
        default="auto",
        metavar="FAMILY",
        help="for --method lca and for choosing K",
    )
    add("--variances", choices=("auto", "shared", "class"), help="of normal items")
    add(
        "--covariance",
        choices=("diagonal", "full"),
        default="diagonal",
        help="full lets normal items correlate within a class",
    )
    add(
        "--factors",
        type=int,
        choices=(0, 1),
        default=0,
        help="1 lets ordinal and yes/no items correlate within a class",
    )
    add("--max-k", type=int, default=12, help="the most classes to try (default: 12)")
    add(
        "--k-method",
        choices=("auto", "bic", "paper", "edge"),
        default="auto",
        help="the rule for K",
    )
    add(
        "--k-resamples",
        type=int,
        default=0,
        metavar="N",
        help="draws for the likelihood-ratio test",
    )
    add(
        "--refine",
        nargs="?",
        const="auto",
        choices=("auto", *families),
        metavar="FAMILY",
        help=f"finish with EM, which gives probabilities: auto, {', '.join(families)}",
    )
    add("--covariates", metavar="COLUMNS", help="regress class on these, such as age,gender")
    add("--covariates-method", choices=("two-step", "ml", "one-step"), default="two-step")
    add("--outcomes", metavar="COLUMNS", help="compare the classes' means of these")
    add("--adjust-for", metavar="COLUMNS", help="covariates to hold equal in those means")
    add(
        "--standard-errors",
        action=argparse.BooleanOptionalAction,
        help="and diagnostics, of a mixture; a report has them for up to 1,500 parameters",
    )
    classes.add_flags(analysis)
    add("--bootstrap", type=int, metavar="N", help="resamples for intervals; 200 in small reports")

    add = arguments.add_computing(parser).add_argument
    add("--n-init", type=_count_or_auto, default="auto", help="K-means starts; random ones for lca")
    add("--rank", type=_count_or_auto, default="auto", help="singular vectors that SCK clusters on")
    add("--no-shortcuts", action="store_true", help="take no sample, copy or look-ahead")
    add("--max-iter", type=int, help="the most iterations of a start: 100, or 5000 for lca")
    add("--checkpoint", type=Path, metavar="FILE", help="save the work here, and resume from it")


def run(args: argparse.Namespace, console: Console) -> None:
    from .analysis import analyse, related

    with team.joined() as ranks:
        console.is_quiet, args.device = not ranks.is_writer, ranks.device(args.device)
        ranks.everywhere(lambda: _prepare_targets(args) if ranks.is_writer else None)
        analysed = analyse(args, console, ranks)
    if not ranks.is_writer:
        return
    analysis = related(analysed, args)
    if args.out:
        _write(args, analysis, console)
    if args.json:
        console.show_json(_as_json(analysis))
    else:
        asked = (analysis.errors, analysis.diagnostics) if args.standard_errors else ()
        results = analysis.titled_fit, *asked, analysis.covariates, analysis.outcomes
        console.show(*analysis.steps, *(f"\n{result!r}" for result in results if result))
    if args.out:
        written = ", ".join(name for name in _names(args) if (args.out / name).exists())
        console.note(f"Wrote {written} to {args.out}.")


def _names(args: argparse.Namespace) -> list[str]:
    return drafts.but_the_given(_FILES + _TABLES, args.out, args.columns)


def _prepare_targets(args: argparse.Namespace) -> None:
    targets = [args.out / name for name in _names(args)] if args.out else []
    outputs.check_targets(targets, args.file, *filter(None, [args.columns]))
    if not (args.checkpoint and args.out):
        return
    checkpoint = args.checkpoint.resolve()
    if checkpoint in [one.resolve() for one in (args.out, *args.out.resolve().parents, *targets)]:
        raise InputError(f"--out needs the path {args.checkpoint}. Choose another --checkpoint.")
    if checkpoint.parent == args.out.resolve():  # the checkpoint is written before the results
        args.out.mkdir(parents=True, exist_ok=True)


def _as_json(analysis: "Analysis") -> dict[str, Any]:
    from .._report.tables import loading_table, variance_table

    fit, table, choice = analysis.fit, analysis.table, analysis.choice
    result = {
        "n_subjects": int((fit.labels >= 0).sum()),
        "n_dropped": analysis.n_read - int((fit.labels >= 0).sum()),
        "n_items": fit.n_items,
        "n_clusters": fit.n_clusters,
        "class_sizes": fit.class_sizes.tolist(),
        "method": fit.method,
        **dataclasses.asdict(fit.info),
        "items": table.items,
        "kinds": table.kinds,
        "left_out": table.left_out,
        "steps": analysis.steps,
        "warnings": analysis.warnings,
    }
    if choice is not None:
        result["choice"] = {"method": choice.method, "table": outputs.records(choice.table)}
    for name in ("covariates", "outcomes", "errors"):
        if found := getattr(analysis, name):
            result["estimates" if name == "errors" else name] = outputs.records(found.table)
    for name, own in _small_tables(analysis).items():
        if own is not None:
            result[name.removesuffix(".csv")] = outputs.records(own)
    result |= {"class_names": fit.class_names} if fit.class_names else {}
    if isinstance(fit, RefinedFit):
        criteria = ("family", "log_likelihood", "aic", "bic", "entropy")
        result |= {name: getattr(fit, name) for name in criteria}
        result["class_shares"] = fit.class_shares.tolist()
    if (variances := variance_table(table.items, fit)) is not None:
        result["variances"] = outputs.records(variances)
    if (loadings := loading_table(table.items, fit)) is not None:
        result["loadings"] = outputs.records(loadings)
    return result


def _small_tables(analysis: "Analysis") -> dict[str, Any]:
    """Those that --json has under the names of their files; None where the fit lacks one."""
    checks, outcomes = analysis.diagnostics, analysis.outcomes
    return {
        "classification.csv": checks and checks.class_table,
        "absolute_fit.csv": checks and checks.fit_table,
        "outcome_contrasts.csv": outcomes and outcomes.contrast_table,
        "outcome_slopes.csv": outcomes and outcomes.slope_table,
    }


def _tables(analysis: "Analysis") -> dict[str, Any]:
    """Those that the fit has, by the names of their files."""
    from .._report import tables

    fit, table = analysis.fit, analysis.table
    found = _small_tables(analysis) | {
        "category_probabilities.csv": tables.category_table(table, fit),
        "class_shares.csv": tables.share_table(fit),
        "variances.csv": tables.variance_table(table.items, fit),
        "covariances.csv": tables.covariance_table(table.items, fit),
        "loadings.csv": tables.loading_table(table.items, fit),
        "fit_indices.csv": analysis.choice and analysis.choice.table,
        "item_statistics.csv": analysis.item_table,
        "estimates.csv": analysis.errors and analysis.errors.table,
        "item_pairs.csv": analysis.diagnostics and analysis.diagnostics.table,
        "class_covariates.csv": analysis.covariates and analysis.covariates.table,
        "class_outcomes.csv": analysis.outcomes and analysis.outcomes.table,
    }
    return {name: found[name] for name in _TABLES if found[name] is not None}


def _write(args: argparse.Namespace, analysis: "Analysis", console: Console) -> None:
    from .._report import render
    from .._report.tables import theta_table

    fit, table = analysis.fit, analysis.table
    labels = outputs.label_table(table, fit.labels, fit.class_names, analysis.probabilities)
    if fit.intervals is not None:
        labels["stability"] = fit.intervals.stability
    theta = theta_table(table.items, fit.theta, fit.class_names, fit.intervals, table.nominal)
    tables = _tables(analysis) | {"labels.csv": labels, "theta.csv": theta}
    report = None if args.no_report else partial(render, analysis)
    outputs.write_results(args.out, _names(args), tables, table.columns, fit, report, console)
