"""The steps of `wlcm-gpu fit`, from the table to the results, each put on record."""

import argparse
import dataclasses
import functools
import inspect
import shlex
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._core.errors import InputError
from .._io import ResponseTable
from .._model.analysis.bootstrap import bootstrap
from .._model.analysis.covariates import covariates
from .._model.analysis.outcomes import outcomes
from .._model.analysis.selection import select_k
from .._model.job import Options, open_job
from .._model.methods import METHODS, lca
from .._model.methods.mixture_fit import Request
from .._model.methods.refine import refine
from .._model.mixture.families import Answers
from .._model.mixture.families.kinds import names_by_item
from .._model.results.choice import Choice
from .._model.results.fit import Fit, RefinedFit
from .._report import Analysis
from . import arguments, subjects
from .advice import shallow_classes
from .console import Console
from .preparing import prepare, side_variables
from .remembered import how_read

# N x J x K, times 8 K with gaps: up to here a report's intervals take a few seconds.
_SMALL_REPORT = 2**20
_RESAMPLES = 200


def analyse(args: argparse.Namespace, console: Console) -> Analysis:
    """Read, choose K, fit, and take the fit further if asked."""
    table, n_read, has_gaps, weights, steps = prepare(args)
    console.locate_with(table.where)
    missing = arguments.missing_codes(args)
    asked = {name: getattr(args, name) for name in ("covariates", "outcomes")}
    sides = {name: side_variables(table, one, name, missing) for name, one in asked.items() if one}

    repeated = args.k == "auto" or args.bootstrap
    options = arguments.computing(args) if repeated else arguments.computing_once(args, table)
    options["absent"] = subjects.absent_option(table)
    options["sample_weight"] = weights
    options["sampling_weights"] = args.sampling_weights
    options["nan_policy"] = "omit" if has_gaps else "raise"
    options["shortcuts"] = not args.no_shortcuts
    choice = _choose(table, args, options, steps) if args.k == "auto" else None
    k: Any = choice.k if choice else args.k
    fit = _fit(table, k, choice, args, options, steps)
    fit = dataclasses.replace(fit, items=tuple(table.items), metadata=how_read(table, missing))
    if args.refine or (sides and not isinstance(fit, RefinedFit)):
        fit = refined = refine(
            table.values, fit, args.refine or "auto", variances=args.variances, **options
        )
        steps.append(
            f"Refined the classes by EM, for the {refined.rule.family.description} family."
        )
    elif not isinstance(fit, RefinedFit):
        console.warn(shallow_classes(fit))
    console.warn(subjects.without_answers(table, fit.labels))

    related: dict[str, Any] = dict.fromkeys(asked)
    probabilities = None
    if isinstance(fit, RefinedFit):
        if "covariates" in sides:
            related["covariates"] = covariates(
                table.values, fit, sides["covariates"], args.covariates_method, **options
            )
        if "outcomes" in sides:
            related["outcomes"] = outcomes(table.values, fit, sides["outcomes"], **options)
        if args.out:
            probabilities = fit.predict_proba(table.values, **arguments.computing_once(args, table))
    fit = _with_intervals(table, fit, args, options, steps)
    return Analysis(
        source=Path(args.file).name,
        n_read=n_read,
        table=table,
        fit=fit,
        probabilities=probabilities,
        choice=choice,
        weights=weights,
        steps=[console.in_flags(step) for step in steps],
        warnings=console.warnings,
        command=shlex.join(["wlcm-gpu", *args.argv]),
        **related,
    )


def _fit(
    table: ResponseTable,
    k: int,
    choice: Choice | None,
    args: argparse.Namespace,
    options: dict[str, Any],
    steps: list[str],
) -> Fit:
    method = METHODS[args.method].fit
    assert method is not None
    own, options = {"n_init": args.n_init}, options | {"random_state": args.seed}
    parameters = inspect.signature(method).parameters
    if args.max_iter is not None:
        own["max_iter"] = args.max_iter
    if "rank" in parameters:
        own["rank"] = args.rank
    elif args.rank != "auto":
        raise InputError(f"--method {args.method} has no rank. Leave out --rank.")
    if "family" in parameters:
        own |= _family(table, args)
    elif args.family != "auto" and args.k != "auto":
        raise InputError(
            f"--method {args.method} has no family. Pass --method lca, or --refine {args.family}."
        )
    if method is lca.lca and choice and choice.mixture:  # no worse a model than its table shows
        request = functools.partial(Request.checked, k, **own)
        fit: Fit = lca.fit_mixture(table.values, cast(Options, options), request, choice.mixture)
    else:
        fit = method(table.values, k, **own, **options)
    if args.rank == "auto" and fit.info.rank and fit.info.rank < min(k, *table.values.shape):
        steps.append(
            f"Lowered the rank to {fit.info.rank}, since the later singular vectors hold only "
            f"noise. --rank {k} gives the paper's Algorithm 2."
        )
    if fit.info.start:
        steps.append(
            f"Fitted a mixture of the family {fit.info.family}; the {fit.info.start} start won."
        )
    return fit


def _family(table: ResponseTable, args: argparse.Namespace) -> dict[str, Any]:
    """Codes in no order can only be categorical."""
    family = args.family
    if table.nominal and family == "auto":
        options = Options(nan_policy="omit", absent=table.absent)
        with open_job(table.values, options, lambda: None) as job:
            family = names_by_item(Answers(job.rows), np.isin(table.items, table.nominal))
        family = family[0] if len(set(family)) == 1 else family
    return {"family": family, "variances": args.variances or "auto"}


def _choose(
    table: ResponseTable, args: argparse.Namespace, options: dict[str, Any], steps: list[str]
) -> Choice:
    own = {"random_state": args.seed, "n_resamples": args.k_resamples}
    if args.method == "lca":
        own["n_init"] = args.n_init
    if args.k_method in ("auto", "bic"):
        own |= _family(table, args)
    choice = select_k(table.values, args.k_method, args.max_k, **own, **options)
    if choice.k is None:
        raise InputError("The edge test accepts no k. Pass -k, or --k-method auto.")
    steps.append(f"Chose K = {choice.k} of 1 to {len(choice.table)}, by {choice.rule}.")
    if choice.method == "gain":
        steps.append(
            "No K leaves only noise, so take that as a suggestion, and try others with -k."
        )
    return choice


def _with_intervals(
    table: ResponseTable, fit: Fit, args: argparse.Namespace, options: Any, steps: list[str]
) -> Fit:
    count = args.bootstrap
    if count is None:
        work = len(table.ids) * fit.n_items * fit.n_clusters
        work *= 8 * fit.n_clusters if fit.nan_policy == "omit" else 1
        small = work <= _SMALL_REPORT and len(table.ids) >= 10 * fit.n_clusters
        count = _RESAMPLES if args.out and not args.no_report and small else 0
    if not count:
        return fit
    try:
        intervals = bootstrap(table.values, fit, count, random_state=args.seed, **options)
    except InputError as error:
        if args.bootstrap:
            raise
        steps.append(f"Drew no intervals: {error}")
        return fit
    steady = (intervals.stability[fit.labels >= 0] >= 0.9).mean()
    steps.append(f"Resampled {count} times: {steady:.0%} of the subjects keep their class in 90%.")
    return dataclasses.replace(fit, intervals=intervals)
