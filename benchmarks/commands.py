"""Whole processes: the import, the first fit with a cold and a warm cache, and a large CSV."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import wlcm_gpu as wg

from .runner import Args, Benchmark, Case, Race, Results, Row, Table, Tables

_CLOCKED = "import time\n{setup}\nt = time.perf_counter()\n{work}\nprint(time.perf_counter() - t)"
_DATA = "import wlcm_gpu as wg; r = wg.simulate('binomial', {n}, 50, 5, 4, dtype='int8').responses"


def python(*args: str, **variables: str) -> str:
    """What a fresh interpreter prints."""
    return subprocess.check_output([sys.executable, *args], env=os.environ | variables, text=True)


def clocked(setup: str, work: str, **variables: str) -> float:
    """The seconds of a statement in a fresh interpreter."""
    return float(python("-c", _CLOCKED.format(setup=setup, work=work), **variables))


def _rows(seconds: dict[str, float]) -> list[Row]:
    return [{"what": what, "seconds": s} for what, s in seconds.items()]


def measure(n: int, rounds: int) -> Iterator[Row | Race]:
    """The imports, the first fits, and the command against a read of its file."""
    seconds = {
        f"import {name}": min(clocked("", f"import {name}") for _ in range(rounds))
        for name in ("numpy", "wlcm_gpu")
    }
    with tempfile.TemporaryDirectory() as folder:
        seconds["first fit, 1,000 x 50"] = clocked(_DATA.format(n=1000), "wg.sck(r, 5)")
        for cache in ("cold", "warm"):
            first = clocked(_DATA.format(n=n), "wg.sck(r, 5)", NUMBA_CACHE_DIR=folder)
            seconds[f"first fit, {n:,} x 50, {cache} cache"] = first
        yield from _rows(seconds)

        path = str(Path(folder, "survey.csv"))
        responses = wg.simulate("binomial", n, 50, 5, 4, dtype="int8", random_state=0).responses
        pd.DataFrame(responses).add_prefix("Q").to_csv(path, index=False)
        calls = {
            "pandas.read_csv": partial(python, "-c", f"import pandas; pandas.read_csv({path!r})"),
            "wlcm-gpu fit -k 5": partial(python, "-m", "wlcm_gpu", "fit", path, "-k", "5"),
        }
        yield Race(calls, _rows, rounds, pause=0)


def tables(args: Args) -> Tables:
    yield Table("commands", [Case({}, (1000, 1) if args.tiny else (1_000_000, 3))], measure)


def print_reads(args: Args, results: Results) -> None:
    read, command = results["commands"]["seconds"].tail(2)
    print(f"The command takes {command / read:.2f} reads.")


main = Benchmark(__doc__, tables, finish=print_reads).main

if __name__ == "__main__":
    main()
