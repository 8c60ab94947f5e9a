"""Time SCK against RMK on every library, device and kernel found, beside scikit-learn and cuML."""

import argparse
import math
from pathlib import Path

from ..._core.checks import check_count
from ..._core.errors import InputError, require
from ..._core.machine import describe_machine
from .. import arguments, outputs, trials
from ..console import Console
from . import contenders, problems, reporting
from .measuring import Settings, measure

EXAMPLES = """
  wlcm-gpu bench
  wlcm-gpu bench --shape 1000000,50,5 --dtype int8 --lca --out bench.png
  wlcm-gpu bench --device cuda:0 --library cupy,cuml --json > bench.json
  wlcm-gpu bench survey.csv -k 3 --items 'Q*' --missing -99"""
_PLOTS = (".png", ".svg", ".pdf")


def _shape(text: str) -> problems.Shape:
    sizes = [size.strip().replace("_", "") for size in text.split(",")]
    if len(sizes) != 3 or not all(size.isdecimal() and int(size) > 0 for size in sizes):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not N,J,K. Give the subjects, items and classes as three whole numbers "
            "from 1, such as 200000,500,6."
        )
    return problems.Shape(*map(int, sizes))


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", help="any that `fit` reads; without one, the answers are simulated")
    add("-k", type=int, help="the number of classes in the file")
    add("--shape", type=_shape, metavar="N,J,K", help=f"to simulate (default: {problems.SHAPE})")
    add(
        "--separation",
        type=float,
        metavar="SD",
        help=f"of simulated classes, in standard deviations (default: {problems.SEPARATION})",
    )
    add(
        "--dtype",
        choices=problems.DTYPES,
        metavar="DTYPE",
        help=f"{', '.join(problems.DTYPES)}; by default float32, or that of the file",
    )
    add("--lca", action="store_true", help="time lca too")
    add("--repeats", type=int, default=3, metavar="N", help="fits after the warm-up (default: 3)")
    add("--seed", type=int, default=0)
    add("--json", action="store_true", help="print one JSON object")
    add("--out", type=Path, metavar="PLOT", help=f"draw the result in a {', '.join(_PLOTS)} file")

    add = parser.add_argument_group("what to time; by default, all that is found").add_argument
    several = "joined by commas"
    add("--library", action="append", help=f"{', '.join(contenders.LIBRARIES)}, {several}")
    add("--device", action="append", help=f"such as cpu, cuda:1 or mps, {several}")
    add("--kernel", choices=trials.KERNELS)
    add(
        "--peer-starts",
        type=int,
        metavar="N",
        help="of a peer's K-means; by default the fewest of 1, 3 and 10 that it needs",
    )

    reading = arguments.add_reading(parser)
    arguments.add_items(reading)
    arguments.add_gaps(reading)
    parser.set_defaults(weights=None)


def run(args: argparse.Namespace, console: Console) -> int:
    _check_source(args)
    settings = Settings(
        methods=("sck", "rmk", "lca") if args.lca else ("sck", "rmk"),
        repeats=check_count("--repeats", args.repeats),
        seed=check_count("--seed", args.seed, least=0),
        starts=None if args.peer_starts is None else check_count("--peer-starts", args.peer_starts),
    )
    if args.out:
        _check_plot(args.out, args.file)
    found, absent = contenders.find(_names(args.library), _names(args.device), args.kernel)
    machine = describe_machine([contender.place for contender in found])
    problem = _problem(args, settings, console)
    report = reporting.Report(machine, absent, problem, settings, measure(problem, found, settings))
    if args.json:
        console.show_json(reporting.as_json(report))
    else:
        reporting.show(report, console)
    if args.out:
        _write_plot(report, args.out)
        console.note(f"Wrote {args.out}.")
    return not report.ok


def _problem(args: argparse.Namespace, settings: Settings, console: Console) -> problems.Problem:
    try:
        if args.file is not None:
            return problems.from_file(args, settings.methods, console)
        shape, separation = args.shape or problems.SHAPE, args.separation or problems.SEPARATION
        return problems.simulated(shape, args.dtype or "float32", separation, args.seed)
    except MemoryError:
        raise InputError(
            "The answers do not fit in memory, where they are timed. "
            "Time fewer of them, or pass a narrower --dtype."
        ) from None


def _names(given: list[str] | None) -> list[str]:
    """Whether the flag was repeated or they were joined by commas."""
    return [name.strip().lower() for names in given or () for name in names.split(",")]


def _check_source(args: argparse.Namespace) -> None:
    """The answers come from a file or from a simulation, and each has its own flags."""
    if args.file is not None:
        if args.shape or args.separation is not None:
            flag = "--shape" if args.shape else "--separation"
            raise InputError(f"{flag} is for simulated answers. Leave out either it or the file.")
        if args.k is None:
            raise InputError("A file needs the number of classes. Pass it, as in -k 3.")
        check_count("-k", args.k)
        return
    if args.k is not None:
        raise InputError("-k is for a file. Name one, or give K as the last number of --shape.")
    if flags := arguments.reading_flags_given(args):
        raise InputError(f"{flags[0]} is for a file. Name one, or leave the flag out.")
    if args.separation is not None and not 0 < args.separation < math.inf:
        raise InputError(f"--separation is {args.separation:g}; pass a positive number.")


def _check_plot(path: Path, file: str | None) -> None:
    if path.suffix.lower() not in _PLOTS:
        raise InputError(
            f"--out is {path}, but must name a picture. End it in one of {', '.join(_PLOTS)}."
        )
    outputs.check_targets([path], *([file] if file else []))
    require("matplotlib", "plot")


def _write_plot(report: reporting.Report, path: Path) -> None:
    from ...plot._timings import timings

    figure = timings(reporting.bars(report), reporting.title(report))
    with outputs.staged(path.parent, [path.name]) as folder:
        figure.savefig(folder / path.name, dpi=150)
