"""Independent answers, and small helpers, for the tests."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse
from sklearn.cluster import KMeans

from wlcm_gpu import metrics
from wlcm_gpu._core.place import to_host

ROOT = Path(__file__).parents[1]
FORMS = ROOT / "tests" / "data" / "forms"


def exact_sck_labels(responses, k, starts=20):
    left = np.linalg.svd(np.asarray(responses, float), full_matrices=False).U[:, :k]
    return KMeans(k, n_init=starts, random_state=0).fit(left).labels_


def means_by_class(responses, labels):
    responses, labels = np.asarray(responses, float), to_host(labels)
    return np.stack([np.nanmean(responses[labels == c], 0) for c in range(labels.max() + 1)], 1)


def exact_sck_theta(responses, labels, k):
    """R̂'Ẑ(Ẑ'Ẑ)⁻¹ from an exact SVD."""
    u, s, vt = np.linalg.svd(np.asarray(responses, float), full_matrices=False)
    return means_by_class((u[:, :k] * s[:k]) @ vt[:k], labels)


def assert_same_fit(found, expected, atol=1e-4):
    np.testing.assert_array_equal(to_host(found.labels), to_host(expected.labels))
    np.testing.assert_allclose(to_host(found.theta), to_host(expected.theta), atol=atol)


def assert_same_classes(found, expected):
    assert metrics.hamming_error(expected, found) == 0


def with_gaps(responses, share, seed=0):
    return np.where(np.random.default_rng(seed).random(responses.shape) < share, np.nan, responses)


def python(*args, env=None, timeout=300, check=True, **options):
    """Run a fresh interpreter that can import the package and the tests."""
    variables = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    variables.pop("PYTEST_XDIST_WORKER", None)  # a pytest started from here is no worker
    done = subprocess.run(
        [sys.executable, *map(str, args)],
        env=variables,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout[-6000:] + done.stderr[-6000:]
    return done


def on_two_ranks(script, folder):
    """The exit codes of a script in tests/devices, which takes its rank and a file to meet at."""

    def rank(number):
        path = ROOT / "tests" / "devices" / script
        return python(path, number, folder / "store", env={"GLOO_SOCKET_IFNAME": "lo"})

    with ThreadPoolExecutor(2) as pool:
        return [done.returncode for done in pool.map(rank, (0, 1))]


class Store:
    """An array that can only be sliced, and calls back on each read."""

    def __init__(self, array, on_read=lambda rows: None):
        self.array, self.on_read, self.shape, self.dtype = array, on_read, array.shape, array.dtype

    def __getitem__(self, rows):
        self.on_read(rows)
        return self.array[rows]


def stored_answers(dense):
    """CSR with an entry for each answer, zeros too, and none for a NaN."""
    rows, items = np.nonzero(~np.isnan(dense))
    return scipy.sparse.csr_array((dense[rows, items], (rows, items)), shape=dense.shape)
