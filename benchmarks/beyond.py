"""Covariates, outcomes, transitions and grades of membership: their errors, time and memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import wlcm_gpu as wg

from . import clock, designs
from .runner import Args, Benchmark, Case, Flag, Row, Table, Tables

_PARTS = ["coverage", "errors", "scaling"]
_GRADE_SHAPES = (500, 50), (2_000, 50), (20_000, 50), (2_000, 200), (2_000, 400)


def _second_steps(n: int, seed: int) -> Iterator[Row]:
    """Each method's error in the last slope or the second mean, and its two standard errors."""
    data = designs.survey(n, seed)
    fit = wg.lca(data.responses, 3, n_init=0, random_state=0)
    first, second, last = designs.matching(fit.theta)
    contrast = np.eye(3)[last] - np.eye(3)[first]
    for method in ("two-step", "ml"):
        found = wg.covariates(data.responses, fit, data.x, method)
        both = found.covariance, found.covariance_fixed
        se, se_fixed = (np.sqrt(contrast @ one[1, :, 1] @ contrast) for one in both)
        bias = found.coef[1] @ contrast - designs.LOGITS[1, 2]
        yield {"method": method, "bias": bias, "se": se, "se_fixed": se_fixed}
    means, at = wg.outcomes(data.responses, fit, data.y), (0, second)
    bias = means.means[at] - designs.MEANS[1]
    yield {"method": "bch", "bias": bias, "se": means.se[at], "se_fixed": means.se_fixed[at]}


def coverage(table: pd.DataFrame) -> pd.DataFrame:
    """The bias, and how often 95% intervals hold the truth."""
    for name in ("se", "se_fixed"):
        table[f"covered by {name}"] = table["bias"].abs() < 1.96 * table[name]
    return table.groupby("method", sort=False).mean().reset_index()


def _transition_error(n: int, seed: int) -> float:
    found = wg.transitions(designs.panel(n, seed), 3, stationary=True, random_state=0)
    order = designs.matching(found.theta)
    return np.abs(found.matrices[0][np.ix_(order, order)] - designs.MOVES).max()


def _membership_errors(n: int, j: int, concentration: float, seed: int) -> tuple[float, float]:
    """That of `gom`, and that of knowing Θ."""
    data = designs.mixed(n, j, concentration, seed)
    fit = wg.gom(data.responses, 3, random_state=0)
    found = fit.memberships[:, designs.matching(fit.theta, data.theta)]
    known = designs.on_simplex(data.responses, data.theta)
    return np.abs(found - data.memberships).mean(), np.abs(known - data.memberships).mean()


def errors(tiny: bool) -> Iterator[Row]:
    """Means over replicates."""
    largest = np.mean([_transition_error(2_000, seed) for seed in range(1 if tiny else 20)])
    yield {"case": "transitions, largest error", "error": largest}
    shapes, seeds = (_GRADE_SHAPES[:1], range(1)) if tiny else (_GRADE_SHAPES, range(10))
    for concentration in (0.3, 1):
        for n, j in shapes:
            ours, known = np.mean([_membership_errors(n, j, concentration, s) for s in seeds], 0)
            case = f"gom, {n:,} x {j}, Dirichlet({concentration})"
            yield {"case": case, "error": ours, "x knowing theta": ours / known}


def _calls(n: int) -> dict[str, Callable[[], Any]]:
    data, waves, ratings = designs.survey(n, 0), designs.panel(n, 0), designs.mixed(n, 50, 0.3, 0)
    fit = wg.lca(data.responses, 3, random_state=0)
    counts = wg.simulate("binomial", n, 50, 5, 4, dtype="float32", random_state=0).responses
    return {
        "lca": lambda: wg.lca(counts, 5, random_state=0),
        "covariates": lambda: wg.covariates(data.responses, fit, data.x),
        "outcomes": lambda: wg.outcomes(data.responses, fit, data.y),
        "transitions": lambda: wg.transitions(waves, 3, random_state=0),
        "gom": lambda: wg.gom(ratings.responses, 3, random_state=0),
    }


def scaling(n: int) -> Iterator[Row]:
    """The time of one call, after one that takes its peak of extra memory."""
    for name, call in _calls(n).items():
        megabytes = clock.peak_bytes(call) / 1e6
        yield {"call": name, "N": n, "seconds": clock.timed(call)[0], "MB": megabytes}


def tables(args: Args) -> Tables:
    surveys = [Case({}, (2_000, seed)) for seed in range(2 if args.tiny else 400)]
    sizes = [Case({}, (n,)) for n in ([300] if args.tiny else [10_000, 100_000, 1_000_000])]
    table = partial(Table, numbers="{:.3g}")
    parts = {
        "coverage": table("beyond-coverage", surveys, _second_steps, coverage),
        "errors": table("beyond-errors", [Case({}, (args.tiny,))], errors),
        "scaling": table("beyond-scaling", sizes, scaling, lambda t: t.sort_values(["call", "N"])),
    }
    return [parts[part] for part in args.parts]


_FLAGS = [Flag("--parts", nargs="+", choices=_PARTS, default=_PARTS)]
main = Benchmark(__doc__, tables, _FLAGS, quiet=True).main

if __name__ == "__main__":
    main()
