"""The loop that runs every benchmark, and the records in which a command declares itself."""

import json
import multiprocessing
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from tqdm import tqdm

from wlcm_gpu._core.devices import resolve
from wlcm_gpu._core.files import replacing
from wlcm_gpu._core.machine import describe_machine
from wlcm_gpu._core.place import HOST, Place

from . import clock

Args = Namespace  # the parsed flags
Row = dict[str, Any]
Results = dict[str, pd.DataFrame]  # the tables reported so far, by name
_PEERS = ("scikit-learn-intelex", "faiss-cpu", "stepmix", "pomegranate", "cuml", "dask")


class Flag:
    """The arguments of one call of argparse's `add_argument`."""

    def __init__(self, name: str, **options: Any) -> None:
        self.name, self.options = name, options


def data_flag(about: str = "the folder of real data sets", **options: Any) -> Flag:
    return Flag("--data", type=Path, help=about, **options)


def rounds_flag(default: int) -> Flag:
    return Flag("--rounds", type=int, default=default)


class Case(NamedTuple):
    """One input of a table."""

    labels: Row  # the first columns of each of its rows
    inputs: Sequence[Any] = ()  # the arguments of the table's `measure`


class Race(NamedTuple):
    """Contenders for the runner to time in turns."""

    contenders: Mapping[str, Callable[[], Any]]
    rows: Callable[[dict[str, float]], Row | Iterable[Row]]  # from each one's median seconds
    rounds: int | None = None  # by default, `--rounds`
    pause: float = clock.PAUSE


class Table(NamedTuple):
    """Cases, and how one is measured. The rows go to `name`.json."""

    name: str
    cases: Iterable[Case]
    measure: Callable[..., Row | Race | Iterable[Row | Race]]
    summary: Callable[[pd.DataFrame], Any] | None = None  # what to report in place of the rows
    isolated: bool = False  # a new process for each case, so `measure` and the inputs must pickle
    numbers: str = "{:.4g}"


class Derived(NamedTuple):
    """A table without cases, whose rows follow from earlier work."""

    name: str
    rows: Callable[[Results], Any]
    numbers: str = "{:.4g}"


Tables = Iterable[Table | Derived]


class Benchmark(NamedTuple):
    """A command. Each of its tables is reported before the next is asked for."""

    description: str | None
    tables: Callable[[Args], Tables]
    flags: Sequence[Flag] = ()  # besides `--out` and `--tiny`
    devices: bool = False  # whether it takes `--library`, `--device` and `--kernel`
    quiet: bool = False  # whether it ignores warnings
    finish: Callable[[Args, Results], bool | None] | None = None  # plots, or a verdict

    def main(self, argv: Sequence[str] | None = None) -> bool | None:
        """Measure and report every table. Returns what `finish` does, which is true on failure."""
        arguments = parser(self.description, self.devices)
        for flag in self.flags:
            arguments.add_argument(flag.name, **flag.options)
        args = arguments.parse_args(argv)
        place = place_of(args) if self.devices else HOST
        results: Results = {}
        with warnings.catch_warnings(action="ignore" if self.quiet else None):
            for table in self.tables(args):
                rows = self._run(table, args) if isinstance(table, Table) else table.rows(results)
                results[table.name] = report(args, table.name, rows, place, table.numbers)
        return self.finish(args, results) if self.finish else None

    def _run(self, table: Table, args: Args) -> Any:
        rows = []
        for case in tqdm(table.cases, table.name):
            job = partial(table.measure, *case.inputs), args, self.devices, self.quiet
            found = in_new_process(_measure, *job) if table.isolated else _measure(*job)
            rows += [case.labels | row for row in found]
        return table.summary(pd.DataFrame(rows)) if table.summary else rows


def _measure(measure: Callable[[], Any], args: Args, devices: bool, quiet: bool) -> list[Row]:
    """The rows of one case. It sets the place and the warnings, since a new process has neither."""
    place = place_of(args) if devices else HOST

    def rows_of(found: Any) -> list[Row]:
        if isinstance(found, Race):
            rounds = args.rounds if found.rounds is None else found.rounds
            found = found.rows(clock.race(found.contenders, rounds, place, found.pause))
        return [found] if isinstance(found, dict) else [row for f in found for row in rows_of(f)]

    with warnings.catch_warnings(action="ignore" if quiet else None):
        return rows_of(measure())


def parser(description: str | None, devices: bool = False) -> ArgumentParser:
    """`--out` and `--tiny`; with `devices`, also where to compute."""
    found = ArgumentParser(description=description)
    found.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    found.add_argument("--tiny", action="store_true", help="a size that only shows that it runs")
    if devices:
        found.add_argument("--library", choices=("numpy", "torch", "cupy"))
        found.add_argument("--device", help="such as cuda:0")
        found.add_argument("--kernel", choices=("auto", "portable", "fused"), default="auto")
    return found


def place_of(args: Args) -> Place:
    """Where the flags ask to compute."""
    return resolve(args.device, args.library)


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function in a fresh interpreter, free of what earlier work left behind."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def report(
    args: Args, name: str, rows: Any, place: Place = HOST, numbers: str = "{:.4g}"
) -> pd.DataFrame:
    """Print a table, and write it with the hardware and versions to `name`.json."""
    table = pd.DataFrame(rows)
    record = {
        "machine": describe_machine([place], _PEERS),
        "options": {key: str(value) for key, value in vars(args).items()},
        "rows": json.loads(table.to_json(orient="records")),
    }
    args.out.mkdir(parents=True, exist_ok=True)
    with replacing(args.out / f"{name}.json") as scratch:
        scratch.write_text(json.dumps(record, indent=1))
    print(f"\n{name}\n{table.to_string(index=False, float_format=numbers.format, na_rep='-')}")
    return table
