"""The record of how a result was computed."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.arrays import Host
from ..._kernels import classes, markov, mixture, products
from ..job import Job
from ..job.results import Settings
from ..mixture.likelihood import general
from .storage import Fields, Storable

_PASSES = (products.gram, products.gram_product, products.project, classes.assign)
_EM_PASSES = (mixture.expect, markov.scores, general.expect)


@dataclass(frozen=True)
class FitInfo(Storable, tag="FitInfo"):
    """How a result was computed.

    Attributes
    ----------
    solver : str
        "gram" or "krylov" for an SVD, "lloyd" for RMK and K-means, "em" for a mixture.
    kernel : str
        "fused" if a fused kernel made the solver's passes over R, and else "portable".
    passes : int
        Reads of R, those that draw a sample from a store included. Passes over a sample or over U
        are not counted.
    iterations : int
        Of Lloyd's loop for the winning start, or of EM. The most of any in a batch.
    converged : bool
        Whether every solver met its tolerance, in every problem.
    objective : float, or array of shape (B,) for a batch
        The K-means objective (on U for SCK), or the negative log-likelihood.
    seconds : dict
        The wall time of each stage.
    device : str
        The library and device that made the passes over R, such as "torch cuda:0".
    dtype : str
        The widest precision of the passes: float64 for float32 input that needed it.
    start : str or None
        For `lca` and `transitions`, the start that won: an embedding's name, "random" or "init";
        or the move that improved on it, such as "split-and-merge" or "left-out".
    starts, starts_at_best : int or None
        For those too, the starts in the family that won, and how many of them are known to have
        come within 0.1 of the best log-likelihood. On a large R they ran on a sample.
    family : str or None
        For those too, the family that won, in words.
    rank : int, array of shape (B,) for a batch, or None
        For SCK, the number of singular vectors on which it found the classes.
    shortcuts : tuple of str
        The samples, copies, look-aheads and steps in float32 that the fit took; none with
        `shortcuts=False`.
    why_portable : str or None
        Why some or all of the solver's passes over R were not fused. None if all were, or with
        `kernel="portable"`.
    resumed : bool
        Whether the fit went on from a checkpoint. `passes` and `seconds` are then this run's alone.
    """

    solver: str
    kernel: str
    passes: int
    iterations: int
    converged: bool
    objective: Any
    seconds: dict[str, float]
    device: str
    dtype: str
    start: str | None = None
    family: str | None = None
    rank: Any = None
    shortcuts: tuple[str, ...] = ()
    why_portable: str | None = None
    resumed: bool = False
    starts: int | None = None
    starts_at_best: int | None = None

    optional = ("rank", "shortcuts", "why_portable", "resumed", "starts", "starts_at_best")

    @property
    def format_version(self) -> int:
        return 1 if self.start is None else 2

    def to_arrays(self) -> Fields:
        won = {} if self.start is None else {"start": self.start, "family": self.family}
        return won | {
            "solver": self.solver,
            "kernel": self.kernel,
            "passes": self.passes,
            "iterations": self.iterations,
            "converged": self.converged,
            "objective": self.objective,
            "seconds": self.seconds,
            "device": self.device,
            "dtype": self.dtype,
            "rank": self.rank,
            "shortcuts": self.shortcuts,
            "why_portable": self.why_portable,
            "resumed": self.resumed,
            "starts": self.starts,
            "starts_at_best": self.starts_at_best,
        }

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        if isinstance(fields.get("rank"), tuple):  # a batch's, from JSON
            fields = {**fields, "rank": np.array(fields["rank"])}
        return cls(**fields)


class Outcome(NamedTuple):
    """What a method knows of its solver's work."""

    solver: str
    iterations: int
    converged: bool
    objective: Host  # (B,)
    dtype: str
    rank: Host | None = None  # (B,)


def _refusals(job: Job[Settings], solver: str) -> list[str | None]:
    return job.rows.monitor.refusals(*(_EM_PASSES if solver == "em" else _PASSES))


def kernel_that_ran(job: Job[Settings], solver: str) -> str:
    """For the solver's passes over R."""
    has_twins = bool(job.rows.context.twins)  # or none was offered, or one has failed
    return "fused" if has_twins and None in _refusals(job, solver) else "portable"


def _why_portable(job: Job[Settings], solver: str) -> str | None:
    if job.rows.monitor.without_twins or not job.rows.context.twins:
        return job.rows.monitor.without_twins
    refusals = _refusals(job, solver) or ["no fused kernel makes this model's passes"]
    return "; ".join(dict.fromkeys(filter(None, refusals))) or None


def fit_info(job: Job[Settings], outcome: Outcome) -> FitInfo:
    """The record of a finished job."""
    rank = outcome.rank
    return FitInfo(
        solver=outcome.solver,
        kernel=kernel_that_ran(job, outcome.solver),
        passes=job.rows.monitor.passes,
        iterations=outcome.iterations,
        converged=outcome.converged,
        objective=job.number(outcome.objective),
        seconds=dict(job.rows.monitor.seconds),
        device=str(job.rows.storage.compute_place),
        dtype=outcome.dtype,
        rank=rank if rank is None or job.batched else int(rank[0]),
        shortcuts=job.rows.shortcuts.taken,
        why_portable=_why_portable(job, outcome.solver),
        resumed=job.rows.monitor.journal.resumed,
    )
