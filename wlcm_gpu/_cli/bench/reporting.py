"""What `bench` measured, as a table with its notes, as JSON, and as the bars of a plot."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from .. import trials
from ..console import Console
from .measuring import Settings
from .peers import PEERS
from .problems import Problem
from .results import Measurements, Result

if TYPE_CHECKING:
    from ...plot._timings import Bar


class Report(NamedTuple):
    """One run of the command."""

    machine: dict[str, Any]
    absent: list[str]
    problem: Problem
    settings: Settings
    measured: Measurements

    @property
    def timed(self) -> list[Result]:
        """The results that have figures."""
        return [result for result in self.measured.results if result.status == "ok"]

    @property
    def ok(self) -> bool:
        """Whether something was timed, and nothing failed."""
        return bool(self.timed) and all(one.status != "failed" for one in self.measured.results)


def as_json(report: Report) -> dict[str, Any]:
    """With the hardware and the versions."""
    problem, (bandwidths, results) = report.problem, report.measured
    return {
        "ok": report.ok,
        **report.machine,
        "absent": report.absent,
        "problem": {
            "source": problem.source,
            "n_subjects": problem.responses.shape[0],
            "n_items": problem.responses.shape[1],
            "n_clusters": problem.n_clusters,
            "dtype": problem.dtype,
            "bytes": problem.n_bytes,
            "sparse": problem.sparse,
            "gaps": problem.has_gaps,
            "error_against": problem.error_against,
            "steps": problem.steps,
        },
        "repeats": report.settings.repeats,
        "seed": report.settings.seed,
        "bandwidth": {device: found._asdict() for device, found in bandwidths.items()},
        "results": [dataclasses.asdict(result) for result in results],
        "notes": list(_notes(report)),
    }


def show(report: Report, console: Console) -> None:
    """Print the machine, the problem, the table, and how to read it."""
    console.show(*trials.machine_lines(report.machine), *report.absent, "")
    console.show(*report.problem.steps, f"{_size(report.problem)}.", *_bandwidths(report), "")
    rows = [_cells(result) for result in report.measured.results]
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    console.show_table([names, *([row[name] for name in names] for row in rows)])
    console.show("", *_fastest(report), "", *_notes(report))


def title(report: Report) -> str:
    """For the plot."""
    source = f"{report.problem.source}: {_size(report.problem)}"
    error = f"The error is against {report.problem.error_against}."
    return "\n".join([source, "; ".join(report.machine["hardware"]), error])


def bars(report: Report) -> list["Bar"]:
    """For the plot."""
    from ...plot._timings import Bar

    return [
        Bar(
            contender=result.contender,
            method=result.method,
            seconds=result.seconds,
            all_seconds=result.all_seconds,
            stages=result.stages,
            bandwidth_share=result.bandwidth_share,
            error=result.error,
            status=result.status,
        )
        for result in report.measured.results
    ]


def _size(problem: Problem) -> str:
    n, j = problem.responses.shape
    kind = f"sparse {problem.dtype}" if problem.sparse else problem.dtype
    size = f"{_number(problem.n_bytes / 1e6)} MB"
    return f"{n:,} subjects x {j:,} items in {kind} ({size}), K = {problem.n_clusters}"


def _bandwidths(report: Report) -> Iterator[str]:
    for device, (rate, cause) in report.measured.bandwidths.items():
        found = f"{_number(rate / 1e9)} GB/s." if rate else f"not measured. {cause}"
        yield f"Memory bandwidth of {device}: {found}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _ms(seconds: float | None) -> str:
    return "" if seconds is None else f"{1e3 * seconds:,.1f}"


def _cells(result: Result) -> dict[str, str]:
    stages = ", ".join(f"{name} {_ms(seconds)}" for name, seconds in result.stages.items())
    share = result.bandwidth_share
    return {
        "library": result.library,
        "device": result.device,
        "kernel": result.kernel_in_words,
        "method": result.method,
        "fit ms": _ms(result.seconds),
        "upload ms": _ms(result.upload_seconds),
        "convert ms": _ms(result.convert_seconds),
        "error": "" if result.error is None else f"{result.error:.2%}",
        "passes": "" if result.passes is None else str(result.passes),
        "bandwidth": "" if share is None else f"{share:.1%}",
        "starts": str(result.starts or ""),
        "stages ms": f"{result.status.upper()}: {result.cause}" if result.cause else stages,
    }


def _fastest(report: Report) -> Iterator[str]:
    for method in report.settings.methods:
        if results := [result for result in report.timed if result.method == method]:
            best = min(results, key=lambda result: result.seconds or 0)
            figures = f"{_ms(best.seconds)} ms, with an error of {best.error:.2%}"
            yield f"Fastest {method}: {best.contender}, in {figures}."
    if not report.timed:
        yield "Nothing was timed. The table gives the causes."


def _notes(report: Report) -> Iterator[str]:
    problem, repeats = report.problem, report.settings.repeats
    fits = f"the median of {repeats} fits" if repeats > 1 else "that of one fit"
    yield f"A time is {fits} after a warm-up, with the rows already on the device."
    yield f"The error is the share of misplaced subjects, against {problem.error_against}."
    yield "The bandwidth is passes x bytes of R / time, as a share of the device's measured one."
    peers = [name for name in PEERS if any(result.library == name for result in report.timed)]
    for name in peers:
        yield f"In {name}, sck is {PEERS[name].svd_name} and then KMeans, and rmk is KMeans."
    if peers:
        yield _what_peers_get(problem)
    if peers and "lca" in report.settings.methods:
        yield "lca has no peer: a Gaussian mixture would be another model."
    if uneven := [one for one in report.timed if max(one.all_seconds) > 2 * min(one.all_seconds)]:
        yield (
            f"In {len(uneven)} row(s), one fit took over twice as long as another. "
            "Run it on an idle machine, or raise --repeats."
        )
    yield from dict.fromkeys(
        f"{result.library} {result.device} fell back to the portable kernel: {result.fell_back}"
        for result in report.timed
        if result.fell_back
    )


def _what_peers_get(problem: Problem) -> str:
    if problem.has_gaps:
        copy = "a float32 copy with each item's mean in its gaps"
    elif problem.dtype != "float32":
        copy = f"a float32 copy of the {problem.dtype} answers"
    else:
        return "Peers fit the same float32 answers."
    return f"Peers fit {copy}; making it is not part of their time."
