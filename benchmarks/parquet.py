"""The peak memory of `wlcm-gpu predict` on 2 GB of Parquet. It fails at 500 MB."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import wlcm_gpu as wg

from .runner import Args, Benchmark, Case, Results, Row, Table, Tables

K = 8
MOST_MB = 500
_FITTED_ROWS = 5000
# A child starts with its parent's peak, so the command is started from a process that is small.
_WATCHER = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "wlcm_gpu", *sys.argv[1:]], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def as_embedding(values: Any) -> dict[str, Any]:
    return {"embedding": pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])}


def as_columns(values: Any) -> dict[str, Any]:
    return {f"x{j}": column for j, column in enumerate(values.T)}


class Layout(NamedTuple):
    """How a folder holds its float32 answers. Each file is one row group."""

    name: str
    columns: Callable[[Any], dict[str, Any]]
    n_items: int
    rows_per_file: int


LAYOUTS = [
    Layout("a list column", as_embedding, 384, 100_000),
    Layout("a column for each item", as_columns, 100, 500_000),
]


def peak_mb(*words: object) -> float:
    """The most resident memory that the command had, by the system's own count."""
    done = subprocess.run(
        [sys.executable, "-c", _WATCHER, *map(str, words)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e6


def write_folder(folder: Path, layout: Layout, n_bytes: float) -> Any:
    """Files of so many bytes in all, and a short one beside their folder. Returns the labels."""
    rng, labels, n_rows = np.random.default_rng(0), [], 0
    means = rng.normal(size=(K, layout.n_items)).astype(np.float32)
    folder.mkdir()
    while sum(file.stat().st_size for file in folder.iterdir()) < n_bytes:
        labels.append(rng.integers(K, size=layout.rows_per_file))
        values = means[labels[-1]]
        values += rng.standard_normal(values.shape, np.float32)
        ids = np.char.add("user-", np.arange(n_rows, n_rows + len(values)).astype(str))
        table = pa.table({"id": ids, **layout.columns(values)})
        pq.write_table(table, folder / f"part-{len(labels)}.parquet", row_group_size=len(values))
        n_rows += len(values)
    pq.write_table(table.slice(0, _FITTED_ROWS), folder.with_name("fitted.parquet"))
    return np.concatenate(labels)


def measure(layout: Layout, n_bytes: float) -> Iterator[Row]:
    """Fit the short file by each method, and label the folder."""
    with tempfile.TemporaryDirectory() as name:
        fitted, folder = Path(name, "fitted.parquet"), Path(name, "events")
        model, out = Path(name, "model"), Path(name, "labels.parquet")
        labels = write_folder(folder, layout, n_bytes)
        for method in ("sck", "lca"):
            peak_mb("fit", fitted, "-k", K, "--method", method, "--out", model, "--no-report")
            peak = peak_mb("predict", model, folder, "--out", out)
            found = pd.read_parquet(out, columns=["class"])["class"].to_numpy()
            yield {
                "model": method,
                "N": len(labels),
                "J": layout.n_items,
                "folder MB": sum(file.stat().st_size for file in folder.iterdir()) / 1e6,
                "peak MB": peak,
                "error": wg.metrics.hamming_error(labels, found),
            }


def tables(args: Args) -> Tables:
    layouts = [LAYOUTS[0]._replace(rows_per_file=1000)] if args.tiny else LAYOUTS
    sizes = [3e6] if args.tiny else [2e8, 2e9]
    cases = [Case({"layout": one.name}, (one, size)) for one in layouts for size in sizes]
    yield Table("parquet", cases, measure)


def takes_too_much(args: Args, results: Results) -> bool:
    return bool(results["parquet"]["peak MB"].max() >= MOST_MB)


main = Benchmark(__doc__, tables, finish=takes_too_much).main

if __name__ == "__main__":
    sys.exit(main())
