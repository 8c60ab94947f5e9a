"""The steps of `wlcm-gpu fit`, from the table to the results, each put on record."""

import argparse
import dataclasses
import functools
import inspect
import itertools
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from .._core.errors import InputError
from .._io import ResponseTable
from .._model.analysis.bootstrap import bootstrap
from .._model.analysis.covariates import covariates
from .._model.analysis.diagnostics import diagnostics
from .._model.analysis.outcomes import outcomes
from .._model.analysis.selection import select_k
from .._model.analysis.standard_errors import standard_errors
from .._model.job import Options
from .._model.job.checkpoint import Slot
from .._model.job.gaps import warn_of_blanks, without_warnings_of_blanks
from .._model.methods import METHODS, lca
from .._model.methods.mixture_fit import Request
from .._model.methods.refine import refine
from .._model.results.choice import Choice
from .._model.results.fit import Fit
from .._model.results.fitted import host_theta
from .._model.results.refined_fit import RefinedFit
from .._report import Analysis
from . import arguments, classes, subjects
from .advice import shallow_classes
from .console import Console
from .preparing import prepare, side_variables
from .remembered import how_read
from .team import Team

# N x J x K, times 8 K with gaps: up to here a report's intervals take a few seconds.
_SMALL_REPORT = 2**20
_RESAMPLES = 200
_REPORTED_PARAMETERS = 1500


class Analysed(NamedTuple):
    """What all processes work out together."""

    analysis: Analysis
    sides: dict[str, Any]  # the covariates and the outcomes, if any were asked for
    options: dict[str, Any]  # for a function of all rows, in one process


class _Share(NamedTuple):
    """This process's part in the work."""

    values: Any  # its rows
    options: dict[str, Any]  # for a function of those
    team: Team
    checkpoints: Iterator[Slot | None]  # one for each long step in turn


def analyse(args: argparse.Namespace, console: Console, team: Team) -> Analysed:
    """Read, choose K, fit, and refine or resample if asked."""
    _check_flags(args)
    table, n_read, has_gaps, weights, steps = team.everywhere(lambda: prepare(args))
    team.check_same_job(args, table.values)
    console.locate_with(table.where, table.items)
    missing = arguments.missing_codes(args)
    asked = {name: getattr(args, name) for name in ("covariates", "outcomes", "adjust_for")}
    sides = {
        name: side_variables(table, one, name.replace("_", "-"), missing)
        for name, one in asked.items()
        if one
    }

    repeated = args.k == "auto" or args.bootstrap
    options = arguments.computing(args) if repeated else arguments.computing_once(args, table)
    options["absent"] = subjects.absent_option(table)
    options["sample_weight"] = weights
    options["sampling_weights"] = args.sampling_weights
    options["nan_policy"] = "omit" if has_gaps else "raise"
    options["shortcuts"] = not args.no_shortcuts
    share = _Share(
        values=team.share(table.values),
        options=options | team.options | {"sample_weight": team.share(weights)},
        team=team,
        checkpoints=(args.checkpoint and Slot(args.checkpoint, i) for i in itertools.count()),
    )
    choice = _choose(table, args, share, steps) if args.k == "auto" else None
    k: Any = choice.k if choice else args.k
    classes.check(args, k)
    with without_warnings_of_blanks():  # which would name the items by their positions
        fit = _fit(table, k, choice, args, share, steps)
    fit = dataclasses.replace(fit, items=tuple(table.items), metadata=how_read(table, missing))
    if args.refine or ((sides or args.standard_errors) and not isinstance(fit, RefinedFit)):
        how = {"variances": args.variances, "checkpoint": next(share.checkpoints)}
        how |= _relations(args)
        if args.covariance == "full":  # as in the table for K
            how["variances"] = args.variances or "auto"
        family = table.family if args.refine in (None, "auto") else args.refine
        with without_warnings_of_blanks():
            fit = refined = refine(share.values, fit, family, **how, **share.options)
        steps.append(
            f"Refined the classes by EM, for the family {refined.rule.family.description}."
        )
    elif not isinstance(fit, RefinedFit):
        console.warn(shallow_classes(fit, 2 * table.kinds.count("ordinal") > fit.n_items))
    fit = classes.relabelled(fit, args)
    warn_of_blanks(np.isnan(host_theta(fit)), fit.items)
    fit = dataclasses.replace(fit, labels=team.gathered(fit.labels))
    console.warn(subjects.without_answers(table, fit.labels))

    probabilities = None
    if isinstance(fit, RefinedFit) and args.out:
        once = arguments.computing_once(args, table) | team.options
        probabilities = team.gathered(fit.predict_proba(share.values, **once))
    inference = {}
    if not _is_one_step(args):  # which fits another mixture
        fit = _with_intervals(table, fit, args, share, steps)
        inference = _inference(share.values, fit, args, share.options, steps)
    analysis = Analysis(
        source=Path(args.file).name,
        n_read=n_read,
        table=table,
        fit=fit,
        probabilities=probabilities,
        choice=choice,
        **inference,
        weights=weights,
        steps=[console.in_flags(step) for step in steps],
        warnings=console.warnings,
        command=shlex.join(["wlcm-gpu", *args.argv]),
    )
    return Analysed(analysis, sides, options)


def related(analysed: Analysed, args: argparse.Namespace) -> Analysis:
    """With the covariates and the outcomes, which need all rows in one process."""
    analysis, sides, options = analysed
    values, fit = analysis.table.values, cast(RefinedFit, analysis.fit)
    found: dict[str, Any] = {}
    if "covariates" in sides:
        method = args.covariates_method
        found["covariates"] = covariates(values, fit, sides["covariates"], method, **options)
    if "outcomes" in sides:
        held = sides.get("adjust_for")
        found["outcomes"] = outcomes(values, fit, sides["outcomes"], held, **options)
    if _is_one_step(args):
        found["fit"] = joint = found["covariates"].fit
        found["probabilities"] = joint.predict_proba(values, sides["covariates"], **options)
        found["steps"] = [
            *analysis.steps,
            "Fitted the classes anew together with the covariates, on the "
            f"{found['covariates'].n_subjects:,} subjects who have all of them.",
        ]
        found |= _inference(values, joint, args, options, found["steps"])
    return dataclasses.replace(analysis, **found)


def _is_one_step(args: argparse.Namespace) -> bool:
    return bool(args.covariates) and args.covariates_method == "one-step"


def _check_flags(args: argparse.Namespace) -> None:
    """Those that need each other, or rule each other out."""
    if args.adjust_for and not args.outcomes:
        raise InputError("--adjust-for adjusts the means of outcomes. Name some with --outcomes.")
    if _is_one_step(args) and (args.outcomes or args.bootstrap):
        raise InputError(
            "--outcomes and --bootstrap need a fit without covariates, which the method one-step "
            "replaces. Run them on their own, or choose another --covariates-method."
        )
    if args.k != "auto":
        classes.check(args, args.k)


def _inference(
    values: Any, fit: Fit, args: argparse.Namespace, options: dict[str, Any], steps: list[str]
) -> dict[str, Any]:
    """A mixture's standard errors and diagnostics, if they are asked for or suit its report."""
    by_default = args.standard_errors is None and args.out and not args.no_report
    if not (isinstance(fit, RefinedFit) and (args.standard_errors or by_default)):
        return {}
    if by_default and fit.n_parameters > _REPORTED_PARAMETERS:
        steps.append(
            f"Gave no standard errors for {fit.n_parameters:,} parameters, as they would take "
            "long. Pass --standard-errors or --bootstrap."
        )
        return {}
    found: dict[str, Any] = {"diagnostics": diagnostics(values, fit, **options)}
    try:
        found["errors"] = standard_errors(values, fit, **options)
    except InputError as error:
        if args.standard_errors:
            raise
        steps.append(f"Gave no standard errors: {error}")
    return found


def _fit(
    table: ResponseTable,
    k: int,
    choice: Choice | None,
    args: argparse.Namespace,
    share: _Share,
    steps: list[str],
) -> Fit:
    method = METHODS[args.method].fit
    assert method is not None
    own, options = {"n_init": args.n_init}, share.options | {"random_state": args.seed}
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
    elif (args.factors or args.covariance == "full") and not args.refine:
        raise InputError(
            f"--method {args.method} takes neither --factors nor --covariance. Pass --method lca, "
            "or --refine."
        )
    checkpoint = next(share.checkpoints)
    if method is lca.lca and choice and choice.mixture:  # no worse a model than its table shows
        request = functools.partial(Request.checked, k, **own)
        fit: Fit = lca.fit_mixture(
            share.values, cast(Options, options), request, choice.mixture, checkpoint=checkpoint
        )
    else:
        fit = method(share.values, k, checkpoint=checkpoint, **own, **options)
    if args.rank == "auto" and fit.info.rank and fit.info.rank < min(k, *table.values.shape):
        steps.append(
            f"Lowered the rank to {fit.info.rank}, since the later singular vectors hold only "
            f"noise. --rank {k} gives the paper's Algorithm 2."
        )
    if fit.info.start:
        steps.append(
            f"Fitted a mixture of the family {fit.info.family}; the {fit.info.start} start won. "
            f"{fit.info.starts_at_best} of {fit.info.starts} starts reached that likelihood."
        )
    return fit


def _family(table: ResponseTable, args: argparse.Namespace) -> dict[str, Any]:
    """For a mixture, "auto" goes by the items' kinds."""
    is_mixture = args.method == "lca" or args.refine
    family = table.family if args.family == "auto" and is_mixture else args.family
    return {"family": family, "variances": args.variances or "auto"} | _relations(args)


def _relations(args: argparse.Namespace) -> dict[str, Any]:
    """How the items may be related within a class."""
    return {"factors": args.factors, "covariance": args.covariance}


def _choose(
    table: ResponseTable, args: argparse.Namespace, share: _Share, steps: list[str]
) -> Choice:
    own = {"random_state": args.seed, "n_resamples": args.k_resamples}
    if args.method == "lca":
        own["n_init"] = args.n_init
    if args.k_method in ("auto", "bic"):
        own |= _family(table, args)
    own["checkpoint"] = next(share.checkpoints)
    choice = select_k(share.values, args.k_method, args.max_k, **own, **share.options)
    if choice.k is None:
        raise InputError("The edge test accepts no k. Pass -k, or --k-method auto.")
    steps.append(f"Chose K = {choice.k} of 1 to {len(choice.table)}, by {choice.rule}.")
    if choice.method == "gain":
        steps.append(
            "No K leaves only noise, so take that as a suggestion, and try others with -k."
        )
    return choice


def _with_intervals(
    table: ResponseTable, fit: Fit, args: argparse.Namespace, share: _Share, steps: list[str]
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
        intervals = bootstrap(share.values, fit, count, random_state=args.seed, **share.options)
    except InputError as error:
        if args.bootstrap:
            raise
        steps.append(f"Drew no intervals: {error}")
        return fit
    intervals = dataclasses.replace(intervals, stability=share.team.gathered(intervals.stability))
    steady = (intervals.stability[fit.labels >= 0] >= 0.9).mean()
    steps.append(f"Resampled {count} times: {steady:.0%} of the subjects keep their class in 90%.")
    return dataclasses.replace(fit, intervals=intervals)
