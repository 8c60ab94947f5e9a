"""Other ways to pose the same problem. A source or an option joins `VARIATIONS`."""

import contextlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import torch

import wlcm_gpu as wg
from tests.jobs.stopping import counted, stopped_after
from tests.support import Store, stored_answers


class Posed(NamedTuple):
    """A problem as a method gets it."""

    rows: np.ndarray  # the original row behind each of its own
    items: np.ndarray
    options: dict
    store: Callable = np.asarray
    units: np.ndarray | float = 1.0  # a factor on each original item
    lacks: frozenset = frozenset()  # the methods that do not take it

    # How a function is called that takes `init` or `checkpoint`.
    call: Callable = lambda function, *args, **options: function(*args, **options)

    def responses(self, values):
        return self.store(np.ascontiguousarray((values * self.units)[self.rows][:, self.items]))


def posed(problem, rows=None, items=None, store=np.asarray, units=1.0, lacks=(), **options):
    n, j = problem.responses.shape
    rows, items = np.arange(n) if rows is None else rows, np.arange(j) if items is None else items
    weights = None if problem.weights is None else problem.weights[rows]
    usual = {"sample_weight": weights, "sampling_weights": False, "nan_policy": "omit"}
    usual |= {"kernel": "portable", "random_state": 0}
    return Posed(rows, items, usual | options, store, units, frozenset(lacks))


def plainly(problem):
    """What every variation is compared with."""
    return posed(problem, shortcuts=False)


def _sparse(problem, store, **options):
    if np.isnan(problem.responses).any():
        return None
    return posed(problem, store=store, absent="zero", **options)


def _answers_alone(problem, store=lambda matrix: matrix, **options):
    """Sparse rows that store every answer, zeros too, and no gap."""
    return posed(problem, store=lambda v: store(stored_answers(v)), absent="missing", **options)


def _in_torch(matrix):
    return torch.sparse_csr_tensor(matrix.indptr, matrix.indices, matrix.data, matrix.shape)


def _in_sparse_chunks(matrix):
    return _in_chunks(scipy.sparse.csr_matrix(matrix))


def _in_sparse_columns(problem):
    def table(values):
        return pd.DataFrame(values).astype(pd.SparseDtype(values.dtype, np.nan))

    return posed(problem, store=table, absent="missing")


def _in_sparse_blocks(matrix):
    return wg.blocks([matrix[start : start + 300] for start in range(0, matrix.shape[0], 300)])


def _repeated(problem):
    if problem.weights is None:
        return None
    rows = np.repeat(np.arange(len(problem.weights)), problem.weights)
    return posed(problem, rows, sample_weight=None)


def _in_other_units(problem):
    if not problem.measures.any():
        return None
    factors = np.resize([1e6, 1e-5, 2.54, 1e-9], len(problem.measures))
    return posed(problem, units=np.where(problem.measures, factors, 1), lacks=SUMS_OF_SQUARES)


def _in_float32(problem, store=np.asarray, **options):
    """In which EM takes its first steps. Measurements would be rounded, and so be other data."""
    if problem.measures.any():
        return None
    return posed(problem, store=lambda values: store(values.astype("float32")), **options)


def _shuffled(count):
    return np.random.default_rng(1).permutation(count)


def _in_blocks(values):
    return wg.blocks([pd.DataFrame(part).add_prefix("q") for part in np.array_split(values, 3)])


def _in_chunks(values):
    return da.from_array(values, (values.shape[0] // 2 + 1, -1))


def _from_an_earlier_fit(function, responses, *args, **options):
    """Which has had only a step or two."""
    earlier = function(responses, *args, max_iter=2, **options)
    return function(responses, *args, init=earlier, **options)


def _resumed(function, *args, **options):
    """After Ctrl-C two thirds of the way through."""
    with tempfile.TemporaryDirectory() as folder:
        with counted() as passes:
            function(*args, checkpoint=Path(folder, "whole.npz"), **options)
        options["checkpoint"] = Path(folder, "run.npz")
        with contextlib.suppress(KeyboardInterrupt), stopped_after(2 * len(passes) // 3):
            function(*args, **options)
        with counted() as rest:
            found = function(*args, **options)
        assert len(rest) < len(passes)
        return found


_OVER_WAVES = ("transitions", "transitions by covariates", "slopes by move, and compare")
_NO_CHECKPOINT = (
    "gom",
    *_OVER_WAVES,
    "errors and diagnostics",
    "covariates in one step",
    "covariates and outcomes",
    "log_prob and impute",
    "partial_fit",
    "lca's likeliest answers",
)
_NO_INIT = (*_NO_CHECKPOINT, "refine", "select_k", "select_k by BIC")
SUMS_OF_SQUARES = ("sck", "sck at its own rank", "rmk", "gom")
# Each gives None for a problem to which it does not apply.
VARIATIONS = {
    "shortcuts": posed,
    "another seed": lambda p: posed(p, random_state=1),
    "fused": lambda p: posed(p, kernel="fused"),
    "float32": _in_float32,
    "float32, fused": lambda p: _in_float32(p, kernel="fused"),
    "csr": lambda p: _sparse(p, scipy.sparse.csr_array),
    "torch csr": lambda p: _sparse(p, lambda values: torch.tensor(values).to_sparse_csr()),
    "absent is missing": _answers_alone,
    "absent is missing, fused": lambda p: _answers_alone(p, kernel="fused"),
    "absent is missing, torch": lambda p: _answers_alone(p, _in_torch),
    "absent is missing, streamed": lambda p: _answers_alone(p, Store),
    "absent is missing, dask": lambda p: _answers_alone(p, _in_sparse_chunks, lacks=_OVER_WAVES),
    "absent is missing, blocks": lambda p: _answers_alone(p, _in_sparse_blocks, lacks=_OVER_WAVES),
    "absent is missing, table": _in_sparse_columns,
    "torch": lambda p: posed(p, store=torch.tensor),
    "streamed": lambda p: posed(p, store=Store),
    "streamed, plainly": lambda p: posed(p, store=Store, shortcuts=False),
    "blocks": lambda p: posed(p, store=_in_blocks, lacks=_OVER_WAVES),
    "dask": lambda p: posed(p, store=_in_chunks, lacks=_OVER_WAVES),
    "order of rows": lambda p: posed(p, rows=_shuffled(len(p.labels))),
    "order of items": lambda p: posed(p, items=_shuffled(len(p.measures))),
    "repeats": _repeated,
    "units": _in_other_units,
    "init": lambda p: posed(p, lacks=_NO_INIT)._replace(call=_from_an_earlier_fit),
    "resumed": lambda p: posed(p, lacks=_NO_CHECKPOINT)._replace(call=_resumed),
}
