"""The answers that `bench` fits, simulated or from a file, and the labels that judge a fit."""

import argparse
import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import metrics
from ..._core.arrays import Host
from ..._core.errors import InputError
from ..._core.machine import free_host_bytes
from ..._core.place import is_sparse, to_host
from ..._model.job import Absent
from ..._model.methods import METHODS
from ..._model.simulation import simulate
from ..console import Console
from ..subjects import absent_option


class Shape(NamedTuple):
    """N, J and K."""

    n_subjects: int
    n_items: int
    n_clusters: int

    def __str__(self) -> str:
        return ",".join(map(str, self))


SHAPE = Shape(200_000, 500, 6)  # beyond any cache, and within any GPU's memory
SEPARATION = 7  # a few subjects in a thousand then lie nearer to another class
DTYPES = (
    *("bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"),
    *("float16", "bfloat16", "float32", "float64"),
)
_WIDEST_SPREAD = 0.9  # of the classes' probabilities of success, so that every answer varies
_BLOCK = 2**22  # values


@dataclasses.dataclass(frozen=True)
class Problem:
    """Answers in the host's memory, with the labels that each method should find."""

    source: str  # "simulated", or the file's name
    responses: Any  # NumPy's or SciPy's; float32 stands in for bfloat16
    dtype: str
    n_clusters: int
    has_gaps: bool
    expected: dict[str, Host]  # by method
    error_against: str  # what those labels are
    steps: list[str]
    absent: Absent | None = None

    @property
    def sparse(self) -> bool:
        """Whether the rows are a CSR matrix."""
        return is_sparse(self.responses)

    @property
    def n_bytes(self) -> int:
        """What one pass over R reads."""
        rows = self.responses
        if self.sparse:
            return rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes
        return rows.nbytes // 2 if self.dtype == "bfloat16" else rows.nbytes

    def fit(self, method: str, responses: Any, seed: int, kernel: str = "auto") -> Any:
        """The package's fit of these answers, wherever they now lie."""
        fit = METHODS[method].fit
        assert fit is not None
        policy = "omit" if self.has_gaps else "raise"
        options = {"kernel": kernel, "nan_policy": policy, "absent": self.absent}
        return fit(responses, self.n_clusters, random_state=seed, **options)

    def error(self, method: str, labels: Any) -> float:
        """The share of subjects in another class than expected, of those who gave answers."""
        answered = self.expected[method] >= 0
        return metrics.hamming_error(self.expected[method][answered], to_host(labels)[answered])


def simulated(shape: Shape, dtype: str, separation: float, seed: int) -> Problem:
    """Ratings from 0 to 5, which every dtype but bool holds exactly; for bool, yes or no.

    Probabilities that are uniform over a width w put two classes of m trials m w √(J / 6) apart,
    and an answer's standard deviation is at most √m / 2. So w can make every J about as hard.
    """
    n, j, k = shape
    if k > min(n, j):
        raise InputError(
            f"--shape asks for {k:,} classes of {n:,} subjects and {j:,} items. "
            "Give N,J,K with a K of at most N and J."
        )
    _check_room(n * j, dtype, "Pass a smaller --shape or a narrower --dtype.")
    trials, rng = 1 if dtype == "bool" else 5, np.random.default_rng(seed)
    width = min(_WIDEST_SPREAD, separation * math.sqrt(1.5 / (trials * j)))
    theta = trials * (0.5 + width * (rng.random((j, k)) - 0.5))
    data = simulate("binomial", n, theta=theta, trials=trials, dtype=_held(dtype), random_state=rng)
    return Problem(
        source="simulated",
        responses=data.responses,
        dtype=dtype,
        n_clusters=k,
        has_gaps=False,
        expected=dict.fromkeys(METHODS, to_host(data.labels)),
        error_against="the simulated classes",
        steps=[f"Simulated binomial answers from 0 to {trials}."],
    )


def from_file(args: argparse.Namespace, methods: Sequence[str], console: Console) -> Problem:
    """The file as `fit` reads it. Its classes are unknown, so a reference fit stands in."""
    from ..preparing import read_answers

    table, _, has_gaps, weights, steps = read_answers(args)
    if weights is not None:
        steps.append("Timed the fits without the subjects' weights.")
    console.locate_with(table.where)
    dtype = args.dtype or table.values.dtype.name
    responses, rounded = _in_memory(table.values, dtype, table.where)
    if rounded:
        steps.append(f"Rounded the answers to {dtype}.")
    problem = Problem(
        source=Path(args.file).name,
        responses=responses,
        dtype=dtype,
        n_clusters=args.k,
        has_gaps=has_gaps,
        expected={},
        error_against="a reference fit by the same method on NumPy, as a file has no known classes",
        steps=[console.in_flags(step) for step in steps],
        absent=absent_option(table),
    )
    fits = {method: problem.fit(method, responses, args.seed) for method in methods}
    return dataclasses.replace(problem, expected={name: fit.labels for name, fit in fits.items()})


def _held(dtype: str) -> str:
    """The dtype in which NumPy holds such values."""
    return "float32" if dtype == "bfloat16" else dtype


def _check_room(n_values: int, dtype: str, remedy: str) -> None:
    """Linux would grant the memory, and then kill the process that fills it."""
    needed, free = n_values * np.dtype(_held(dtype)).itemsize, free_host_bytes()
    if needed > free:
        raise InputError(
            f"The answers need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )


def _in_memory(values: Any, dtype: str, where: Callable[[int, int], str]) -> tuple[Any, bool]:
    """A copy in the dtype, so that no disk is timed; and whether a value was rounded."""
    n, j = values.shape
    if is_sparse(values[0:1]):
        return _sparse_in_memory(values[0:n], dtype, where)
    _check_room(n * j, dtype, "Pass a narrower --dtype, or fewer --items.")
    copy, rounded, height = np.empty((n, j), _held(dtype)), False, max(1, _BLOCK // max(1, j))
    for start in range(0, n, height):
        block = np.asarray(values[start : start + height])
        copy[start : start + height], changed = _converted(
            block, dtype, lambda index, first=start * j: where(*divmod(first + index, j))
        )
        rounded |= changed
    return copy, rounded


def _sparse_in_memory(rows: Any, dtype: str, where: Callable[[int, int], str]) -> tuple[Any, bool]:
    import scipy.sparse

    if dtype in ("float16", "bfloat16"):
        raise InputError(f"A sparse matrix cannot be {dtype}. Pass --dtype float32.")
    rows = scipy.sparse.csr_array(rows)

    def where_stored(index: int) -> str:
        return where(int(np.searchsorted(rows.indptr, index, "right")) - 1, rows.indices[index])

    data, rounded = _converted(rows.data, dtype, where_stored)
    return scipy.sparse.csr_array((data, rows.indices, rows.indptr), rows.shape), rounded


def _converted(values: Host, dtype: str, where: Callable[..., str]) -> tuple[Host, bool]:
    """A float may round a value, and no other dtype may change one. `where` takes a flat index."""
    with np.errstate(all="ignore"):
        new = _as_bfloat16(values) if dtype == "bfloat16" else values.astype(dtype)
    changed = (new != values) & ~(np.isnan(new) & np.isnan(values))
    lost = changed & ~np.isfinite(new) if "float" in dtype else changed
    if not lost.any():
        return new, bool(changed.any())
    index = int(lost.argmax())
    if np.isnan(value := values.flat[index]):
        raise InputError(
            f"{dtype} cannot hold the gap at {where(index)}. "
            "Pass a --dtype of floats, or --drop-incomplete."
        )
    raise InputError(
        f"{dtype} cannot hold the {value:g} at {where(index)}. "
        "Pass another --dtype, or leave the flag out."
    )


def _as_bfloat16(values: Host) -> Host:
    """Rounded to bfloat16's 8 significant bits, as float32."""
    fractions, exponents = np.frexp(values.astype(np.float64))
    return np.ldexp(np.rint(fractions * 2**8), exponents - 8).astype(np.float32)
