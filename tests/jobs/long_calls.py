"""Calls that spend many passes in each of the long stages.

Other processes import this, so it does without `tests.support`, which is slow to load.
"""

import functools

import numpy as np
import scipy.sparse

import wlcm_gpu as wg


@functools.cache
def ratings():
    """Classes that overlap, so that Lloyd's loop and EM creep."""
    rng = np.random.default_rng(0)
    theta = 0.5 + 0.16 * rng.uniform(-1, 1, (3, 30))
    return rng.binomial(4, theta[rng.choice(3, 1500, p=[0.5, 0.3, 0.2])]).astype(float)


@functools.cache
def faint():
    """Many items and a weak signal, which take Krylov many passes."""
    return scipy.sparse.csr_array(
        wg.simulate("poisson", 900, 900, 3, 0.1, random_state=0).responses
    )


def gapped(share=0.3):
    return np.where(np.random.default_rng(2).random(ratings().shape) < share, np.nan, ratings())


def mostly_unrated():
    return scipy.sparse.csr_array(np.nan_to_num(gapped(0.6)[:600] + 1))


def measures():
    return ratings() + np.random.default_rng(1).normal(50, 0.5, ratings().shape)


# The rows, and the call on those or on a rank's share of them.
CALLS = {
    "sck": (faint, functools.partial(wg.sck, n_clusters=3, rank=3)),
    "sck with gaps": (gapped, functools.partial(wg.sck, n_clusters=3, nan_policy="omit", rank=3)),
    "rmk": (gapped, functools.partial(wg.rmk, n_clusters=3, nan_policy="omit", n_init=4)),
    "lca": (ratings, functools.partial(wg.lca, n_clusters=3, family="binomial")),
    "lca of measures": (measures, functools.partial(wg.lca, n_clusters=3)),
    "lca of sparse ratings": (
        mostly_unrated,
        functools.partial(wg.lca, n_clusters=2, family="ratings", absent="missing"),
    ),
    "select_k": (ratings, functools.partial(wg.select_k, method="bic", max_k=4, family="binomial")),
    "select_k by SCK": (faint, functools.partial(wg.select_k, method="edge", max_k=3)),
}


def call(name, **options):
    rows, function = CALLS[name]
    return function(rows(), **{"random_state": 0} | options)


def assert_same_digits(found, expected):
    if isinstance(expected, wg.Choice):
        assert found.table.equals(expected.table)
        return
    np.testing.assert_array_equal(found.labels, expected.labels)
    np.testing.assert_array_equal(found.theta, expected.theta)
    for name in ("iterations", "converged", "objective", "shortcuts", "kernel", "start"):
        np.testing.assert_array_equal(getattr(found.info, name), getattr(expected.info, name))
    assert getattr(found, "history", None) == getattr(expected, "history", None)
