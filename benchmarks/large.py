"""Fits of a file of over 2³¹ values and of a large sparse matrix: memory, and time for a pass."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse

import wlcm_gpu as wg

from . import clock
from .runner import Args, Benchmark, Case, Row, Table, Tables

K = 4


@contextlib.contextmanager
def own_memory() -> Iterator[list[int]]:
    """Readings of the process's resident memory, without the file cache, during the block."""
    process, done = psutil.Process(), threading.Event()

    def read() -> int:
        memory = process.memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    def watch() -> None:
        while not done.wait(0.005):
            readings.append(read())

    readings, watcher = [read()], threading.Thread(target=watch)
    watcher.start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()


def write_dense(path: Path, n: int, j: int) -> Any:
    """Bernoulli answers as an int8 .npy. Returns the labels."""
    out = np.lib.format.open_memmap(path, "w+", "int8", (n, j))
    return wg.simulate("bernoulli", n, j, K, 0.8, out=out, random_state=0).labels


def write_sparse(path: Path, n: int, j: int, each: int = 50) -> Any:
    """`each` ones in a row, one in each band of items, and mostly in its class's part of it."""
    rng, band = np.random.default_rng(0), j // each
    labels = rng.integers(K, size=n)
    parts = np.where(rng.random((n, each)) < 0.7, labels[:, None], rng.integers(K, size=(n, each)))
    columns = np.arange(each) * band + parts * (band // K) + rng.integers(band // K, size=(n, each))
    starts = np.arange(n + 1, dtype=np.int32) * each
    arrays = np.ones(n * each, np.float32), columns.astype(np.int32).ravel(), starts
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(arrays, (n, j)), compressed=False)
    return labels


def measure(path: Path, method: str, labels: Any) -> Row:
    """Fit a file twice, and keep the better time."""
    if path.suffix == ".npy":
        responses = np.load(path, mmap_mode="r")
        size = responses.nbytes
    else:
        responses = scipy.sparse.load_npz(path)
        size = sum(part.nbytes for part in (responses.data, responses.indices, responses.indptr))

    def fit() -> wg.Fit:
        return getattr(wg, method)(responses, K, random_state=0)

    with own_memory() as readings:
        found = fit()
    seconds = min(clock.timed(fit)[0] for _ in range(2))
    return {
        "R MB": size / 1e6,
        "process MB": max(readings) / 1e6,
        "extra MB": (max(readings) - readings[0]) / 1e6,
        "passes": found.info.passes,
        "seconds": seconds,
        "seconds a pass": seconds / found.info.passes,
        "error": wg.metrics.hamming_error(labels, found.labels),
    }


def _files(tiny: bool) -> Iterator[Case]:
    """Writes each file when its turn comes, over the last one of its kind."""
    inputs = [("r.npy", write_dense, 2_200_000, 1000), ("r.npz", write_sparse, 1_000_000, 100_000)]
    with tempfile.TemporaryDirectory() as folder:
        for name, write, most, j in inputs:
            for n in (most // 1000,) if tiny else (most // 10, most):
                path, j = Path(folder, name), min(j, 400) if tiny else j
                labels = write(path, n, j)
                for method in ("sck",) if tiny else ("sck", "rmk"):
                    row = {"file": path.suffix, "N": n, "J": j, "method": method}
                    yield Case(row, (path, method, labels))


def tables(args: Args) -> Tables:
    yield Table("large", _files(args.tiny), measure, isolated=True)


main = Benchmark(__doc__, tables).main

if __name__ == "__main__":
    main()
