"""Fit known problems on every library, device and kernel found, and compare with NumPy."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import metrics
from .._core.clock import repeated
from .._core.devices import available
from .._core.machine import describe_machine
from .._core.place import Place, to_host
from .._model.methods.lca import lca
from .._model.methods.rmk import rmk
from .._model.methods.sck import sck
from .._model.simulation import simulate
from . import trials
from .console import Console

if TYPE_CHECKING:
    from .textbook import Answer

EXAMPLES = """
  wlcm-gpu check
  wlcm-gpu check --speed
  wlcm-gpu check --json > report.json"""


class _Problem(NamedTuple):
    """A simulation."""

    family: str
    shape: tuple[int, int, int]  # N, J and K
    rho: float
    dtype: str
    offset: int = 0
    gaps: float = 0  # their share of the cells
    sparse: bool = False
    mixture: str | None = None  # the family in which `lca` fits it too


class _Case(NamedTuple):
    """A method, its rows on the host, and what it should find."""

    method: str
    fit: Callable[..., Any]
    responses: Any
    answer: "Answer"


# The Gram and the Krylov route, narrow input, values whose differences a product in TF32 would
# lose, gaps, sparse rows, and enough rows for the samples and for long sums.
_PROBLEMS = {
    "ratings": _Problem("binomial", (20_000, 50, 4), 4, "int8", mixture="categorical"),
    "counts": _Problem("poisson", (3_000, 1_000, 5), 1, "float32"),
    "offset": _Problem("normal", (4_000, 100, 3), 2, "float32", offset=1_000),
    "gaps": _Problem("binomial", (5_000, 40, 3), 4, "float32", gaps=0.1, mixture="binomial"),
    "sparse": _Problem("poisson", (4_000, 600, 3), 0.4, "float32", sparse=True, mixture="poisson"),
    "100,000 rows": _Problem("binomial", (100_000, 30, 3), 3, "int8", mixture="binomial"),
}
# For --speed: tall, large and wide input, in a narrow dtype and in float32.
_LARGE_PROBLEMS = {
    "1,000,000 x 50 int8": _Problem("binomial", (1_000_000, 50, 5), 4, "int8"),
    "25,000 x 2,000 int8": _Problem("poisson", (25_000, 2_000, 8), 1, "int8"),
    "25,000 x 2,000 float32": _Problem("poisson", (25_000, 2_000, 8), 1, "float32"),
    "2,000 x 20,000 float16": _Problem("poisson", (2_000, 20_000, 4), 0.3, "float16"),
}
# Rounding may move a subject on a boundary.
_MOST = {"labels_off": 1e-3, "theta_off": 2e-3, "likelihood_off": 1e-4}
_NAMES = ("library", "device", "kernel", "problem", "method")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--speed", action="store_true", help="time large problems, to choose between the kernels"
    )


def run(args: argparse.Namespace, console: Console) -> int:
    places, absent = available()
    machine, rows = describe_machine(places), list(_rows(places, args.speed))
    results = [row for row in rows if "skipped" not in row]
    failed = sum(not result["ok"] for result in results)
    if args.json:
        lists = {"absent": absent, "results": results}
        lists["skipped"] = [row for row in rows if "skipped" in row]
        console.show_json({"ok": not failed, **machine, **lists})
        return bool(failed)
    console.show(*trials.machine_lines(machine), *absent, "")
    console.show_table([[*_NAMES, "labels off", "theta off", "ms", "result"], *map(_cells, rows)])
    console.show("", f"{len(results) - failed} of {len(results)} fits agree with float64 NumPy.")
    return bool(failed)


def _rows(places: list[Place], large: bool) -> Iterator[dict[str, Any]]:
    kernels = [(place, kernel) for place in places for kernel in trials.kernels_of(place)]
    for name, problem in (_LARGE_PROBLEMS if large else _PROBLEMS).items():
        for case in _cases(problem):
            for place, kernel in kernels:
                names = place.library, trials.device_of(place), kernel, name, case.method
                row: dict[str, Any] = dict(zip(_NAMES, names, strict=True))
                if reason := trials.why_not_offered(place, kernel, problem.dtype, problem.sparse):
                    yield row | {"skipped": reason}
                    continue
                try:
                    yield row | _compare(case, place, kernel, repeats=3 if large else 1)
                except Exception as error:  # one broken device must not hide the others
                    yield row | {"ok": False, "error": trials.cause_of(error)}


def _cases(problem: _Problem) -> Iterator[_Case]:
    import scipy.sparse

    from . import textbook

    family, (n, j, k) = problem.family, problem.shape
    data = simulate(family, n, j, k, problem.rho, dtype=problem.dtype, random_state=0)
    responses = data.responses + problem.offset
    options: dict[str, Any] = {"n_clusters": k, "random_state": 0}
    if problem.gaps:
        responses[np.random.default_rng(1).random((n, j)) < problem.gaps] = np.nan
        options["nan_policy"] = "omit"
    wide = responses.astype(np.float64)
    if problem.sparse:
        responses = scipy.sparse.csr_array(responses)
    yield _Case("sck", partial(sck, **options), responses, textbook.sck(wide, data.labels))
    yield _Case("rmk", partial(rmk, **options), responses, textbook.rmk(wide, data.labels))
    if problem.mixture:
        answer = textbook.lca(wide, data.labels, problem.mixture)
        yield _Case("lca", partial(lca, family=problem.mixture, **options), responses, answer)


def _compare(case: _Case, place: Place, kernel: str, repeats: int) -> dict[str, Any]:
    call = partial(case.fit, trials.upload(case.responses, place), kernel=kernel)
    seconds, fit = min(repeated(call, repeats, place), key=lambda run: run.seconds)
    answer = case.answer
    centre = answer.theta.mean()  # so that a common offset hides nothing
    off = {
        "labels_off": metrics.hamming_error(answer.labels, fit.labels),
        "theta_off": metrics.relative_l2_error(answer.theta - centre, to_host(fit.theta) - centre),
    }
    if answer.log_likelihood is not None:
        if not np.isfinite(fit.log_likelihood):
            raise FloatingPointError(f"The log-likelihood is {fit.log_likelihood}.")
        off["likelihood_off"] = abs(float(fit.log_likelihood) / answer.log_likelihood - 1)
    fell_back = trials.why_fell_back(fit, kernel)
    ok = not fell_back and all(value <= _MOST[name] for name, value in off.items())
    ran = {"kernel_ran": fit.info.kernel, "fell_back": fell_back}
    return off | ran | {"seconds": seconds, "ok": ok}


def _cells(row: dict[str, Any]) -> list[str]:
    names = [row[name] for name in _NAMES]
    if "skipped" in row:
        return [*names, "", "", "", f"skipped: {row['skipped']}"]
    if "error" in row:
        return [*names, "", "", "", f"FAILED: {row['error']}"]
    wrong = [name.removesuffix("_off") for name, most in _MOST.items() if row.get(name, 0) > most]
    faults = [f"MISMATCH in {', '.join(wrong)}"] if wrong else []
    if row["fell_back"]:
        faults.append(f"FELL BACK to portable: {row['fell_back']}")
    off = f"{row['labels_off']:.2%}", f"{row['theta_off']:.0e}"
    return [*names, *off, f"{1e3 * row['seconds']:.1f}", "; ".join(faults) or "ok"]
