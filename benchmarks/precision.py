"""Where EM ends with its steps in float32, and on a device without float64, beside float64 alone.

All three refine the same classes of SCK, in the family that `lca` chooses or in a named one. The
two in float32 run the portable kernels on the tests' simulated device, which rounds as a CPU does.
Their log-likelihoods are worked out again in float64.

Example: python -m benchmarks.precision --data DIR
"""

import functools
from collections.abc import Iterator
from importlib import import_module
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import wlcm_gpu as wg
from wlcm_gpu._core.tuning import Tuning, using
from wlcm_gpu._model.mixture.model import MixtureModel

from . import runner, surveys
from .known import known_sets
from .real import resampled
from .runner import Args, Benchmark, Case, Derived, Results, Row, Table, Tables
from .workloads import ratings


class Problem(NamedTuple):
    """Answers in float32, with the classes and the family to fit."""

    responses: Any
    k: int
    family: str = "auto"


def _problems(args: Args) -> Iterator[tuple[str, Problem]]:
    n = 600 if args.tiny else 200_000
    few_items = ratings(n, 12, 4)
    for family in ("categorical", "binomial", "normal"):
        yield f"ratings {n:,} x 12, {family}", Problem(few_items, 4, family)
    if args.data is None or args.tiny:
        return
    ipip = resampled(surveys.ipip(args.data)[0].to_numpy(float), n)
    for family in ("categorical", "poisson", "normal"):
        yield f"IPIP resampled to {n:,}, {family}", Problem(ipip, 5, family)
    for name, data in known_sets(args.data, ("known", "known-more")).items():
        family = "categorical" if data.kind == "codes" else "auto"
        yield name, Problem(data.responses.astype("float32"), data.k, family)


def _on_device(refine: Any, responses: Any, has_float64: bool) -> tuple[wg.RefinedFit, float]:
    """The fit, and the share of its E-steps on all rows that were rough."""
    import torch

    simulated = import_module("tests.devices.simulated")  # it changes Torch for good
    e_step, rough = MixtureModel.e_step, []

    def noting(model: MixtureModel, *args: Any, **options: Any) -> Any:
        found = e_step(model, *args, **options)
        if model.rows.n_rows == len(responses):
            rough.append(found[0].is_rough.all())
        return found

    with (
        simulated.simulate(has_float64),
        using(Tuning().replace({"em.float32_from": 0})),
        mock.patch.object(MixtureModel, "e_step", noting),
    ):
        return refine(torch.from_numpy(responses).to(simulated.DEVICE)), float(np.mean(rough))


def _compare(problem: Problem) -> Row:
    responses, k, family = problem
    options: Any = {"nan_policy": "omit", "random_state": 0}
    chosen = wg.lca(responses, k, family=family, **options)
    variances = "class" if "class variances" in str(chosen.info.family) else "shared"
    start = wg.sck(responses, k, **options)

    def refine(rows: Any) -> wg.RefinedFit:
        return wg.refine(rows, start, chosen.family, variances=variances)  # type: ignore[arg-type]

    plain = refine(responses)
    row: Row = {"subjects": len(responses), "steps": plain.info.iterations}
    for name, has_float64 in (("float32 steps", True), ("no float64", False)):
        fit, share = _on_device(refine, responses, has_float64)
        exact = _in_float64(fit, responses)
        if has_float64:
            row[f"{name}: share"] = share
        else:
            row[f"{name}: reported off by"] = abs(fit.log_likelihood / exact - 1)
        row |= {
            f"{name}: steps": fit.info.iterations,
            f"{name}: converged": fit.info.converged,
            f"{name}: short by": plain.log_likelihood - exact,
            f"{name}: labels off": wg.metrics.hamming_error(plain.labels, fit.predict(responses)),
        }
    return row


def _in_float64(fit: wg.RefinedFit, responses: Any) -> float:
    """The log-likelihood of a fit's parameters."""
    with fit.opened(responses, {}, lambda: None) as job:
        answered = np.count_nonzero(~np.isnan(responses).all(axis=1))
        return answered * fit.rule.mean_log_likelihood(job.rows)


def _all_in_one_process(args: Args) -> list[Row]:
    return [{"problem": name} | _compare(problem) for name, problem in _problems(args)]


def _summary(results: Results) -> list[Row]:
    table: pd.DataFrame = results["precision"]

    def row(name: str) -> Row:
        converged = table[table[f"{name}: converged"]]
        return {
            "run": name,
            "converged": f"{len(converged)} of {len(table)}",
            "of those, short by at most": converged[f"{name}: short by"].max(),
            "labels off at most": converged[f"{name}: labels off"].max(),
            "steps over float64's": table[f"{name}: steps"].sum() / table["steps"].sum(),
        }

    return [row("float32 steps"), row("no float64")]


def tables(args: Args) -> Tables:
    measure = functools.partial(_all_in_one_process, args)
    yield Table("precision", [Case({})], measure, isolated=True, numbers="{:.2g}")
    yield Derived("precision-summary", _summary, numbers="{:.2g}")


main = Benchmark(__doc__, tables, [runner.data_flag()], quiet=True).main

if __name__ == "__main__":
    main()
