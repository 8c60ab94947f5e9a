"""Lloyd's iteration, for S starts of each of B problems at once."""

import enum
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.rows import Rows
from .._core.tuning import tuned
from .._kernels import classes, sampling
from .._kernels.arithmetic import ROUNDING
from .._kernels.burst import burst
from .starts import ActiveStarts, pick

_MOST_IN_A_BURST = 2**24  # values that it holds at once


class Pace(enum.Enum):
    """How the steps are taken. At any pace, a start converges to a fixed point of Lloyd's."""

    PLAIN = enum.auto()
    MOMENTUM = enum.auto()  # centres are extrapolated past the means, which saves many steps
    RACE = enum.auto()  # also several steps to a test, and starts that fall behind are given up


class Runs(NamedTuple):
    """Where the starts ended. `centers` made the labels, and the rest describes those labels."""

    centers: Host  # (B, S, K, J)
    means: Host  # (B, S, K, J)
    sizes: Host  # (B, S, K)
    answers: Host  # (B, S, K, J or 1): the classes' weight on each item
    objective: Host  # (B, S): squared distances to the means
    iterations: Host  # (B, S)
    converged: Host  # (B, S)

    def best(self) -> "Runs":
        """Each problem's start with the least objective, with S = 1."""
        return pick(self, self.objective.argmin(axis=1)[:, None])

    def explained(self) -> Host:
        """(B, S): the sum of squares between the classes."""
        shares = self.sizes / self.sizes.sum(axis=-1, keepdims=True)
        offsets = self.means - shares[..., None, :] @ self.means
        return np.vecdot(self.sizes, np.vecdot(offsets, offsets))


class LloydResult(NamedTuple):
    """The runs, and each row's label or distance (B, N, 1) if that was asked for."""

    runs: Runs
    kept: Rows


class _Step(NamedTuple):
    """The rows given to their nearest centres, and the classes averaged."""

    centers: Host
    means: Host
    sizes: Host
    answers: Host
    objective: Host
    settled: Host


class _Carried(NamedTuple):
    """What one iteration hands to the next."""

    centers: Host
    earlier_means: Host
    objective: Host
    iterations: Host
    converged: Host


def lloyd(
    rows: Rows,
    centers: Host,
    max_iter: int,
    tol: float | None,
    *,
    keep: classes.Keep = None,
    projection: Host | None = None,
    pace: Pace = Pace.PLAIN,
) -> LloydResult:
    """Iterate from centres (B, S, K, J), with one pass a step for all starts that still move.

    A start has converged once moving its centres gains no more than `tol` of its objective; with
    None, every start runs to `max_iter`. To `keep` a value for each row, S must be 1. Rows with
    gaps may have their distances measured through a `projection` (B, r, J).
    """
    run = partial(_iterate, rows, centers, max_iter, tol, keep, projection, pace)
    if keep:
        return run()
    args = rows.outline, centers, max_iter, tol, projection, pace.name
    return LloydResult(rows.monitor.journal.finished("lloyd", args, lambda: run().runs), rows)


def _iterate(
    rows: Rows,
    centers: Host,
    max_iter: int,
    tol: float | None,
    keep: classes.Keep,
    projection: Host | None,
    pace: Pace,
) -> LloydResult:
    problems, starts, k, _ = centers.shape
    pace = Pace.PLAIN if tol is None else pace
    stepper = _Stepper(rows, tol or 0, keep, projection, in_bursts=pace is Pace.RACE)
    active, iteration = ActiveStarts[Runs](problems, starts), 0
    zeros = np.zeros((problems, starts), int)
    now = _Carried(centers, centers, zeros + np.inf, iterations=zeros, converged=zeros > 0)

    def state() -> tuple[object, ...]:
        return now, iteration, active.state

    args = rows.outline, centers, max_iter, tol, projection, pace.name
    loop = rows.monitor.journal.loop("lloyd", args)
    if loop.saved:
        now, iteration, of_starts = loop.saved
        active.restore(of_starts)
        stepper.narrow(active.index[0][:, 0])
    while True:
        loop.mark(state)
        step, count = stepper.advance(now.centers, most=max_iter - iteration)
        iteration += count
        rows.monitor.report("inertia", partial(stepper.inertia, step), rows.n_rows)

        following, means, reseeded = step.means, step.means, np.zeros_like(step.settled)
        if not step.sizes.all() and iteration < max_iter + k:  # past max_iter only for this
            following, reseeded = _reseed(stepper.rows, step)
            means = following  # momentum must not take a new seed's leap for a move
        elif pace is not Pace.PLAIN and count == 1 and iteration > 2:
            following = _overshot(now, step)

        wanted = ~step.settled | (tol is None)
        if pace is Pace.RACE and count > 1:
            wanted &= _may_catch_up(now, step, active)
        moving = reseeded | (wanted & (iteration < max_iter))
        iterations = np.where(now.converged & (tol is not None), now.iterations, iteration)
        now = _Carried(following, means, step.objective, iterations, step.settled & ~reseeded)
        if moving.all():
            continue

        active.record(
            Runs(
                step.centers,
                step.means,
                step.sizes,
                step.answers,
                step.objective,
                iterations,
                now.converged,
            )
        )
        if not moving.any():
            return LloydResult(active.results, stepper.kept)
        left = None if keep else _problems_worth_keeping(stepper.rows, moving)
        active.retire(moving, left)
        stepper.narrow(left)
        now = active.narrowed(now)


class _Stepper:
    """Assigns the rows to their nearest centres, and averages the classes."""

    def __init__(
        self, rows: Rows, tol: float, keep: classes.Keep, projection: Host | None, in_bursts: bool
    ) -> None:
        self.rows, self._tol, self._keep, self._projection = rows, tol, keep, projection
        self.kept = rows  # stands in until a step has kept some
        self._norms: Rows | None = None  # the rows' squared lengths, once a kernel has made them
        self._in_bursts = in_bursts and can_burst(rows)

    def narrow(self, problems: Host | None) -> None:
        """Go on with these problems alone."""
        if problems is not None:
            self.rows, self._norms = self.rows.select(problems), None

    def advance(self, centers: Host, most: int) -> tuple[_Step, int]:
        """One step or a burst of at most `most`, and how many that were."""
        tuning = tuned().lloyd
        rows, (problems, starts, k, _) = self.rows, centers.shape
        held = problems * rows.n_rows * max(starts * k, rows.n_items)
        if self._in_bursts and most > len(tuning.burst) and held <= _MOST_IN_A_BURST:
            return self._burst(centers), len(tuning.burst) + 1
        norms = None if self._norms is None else self._norms.blockwise
        width = starts * (k if self._projection is None else k * k)
        found = rows.scan(classes.assign, centers, self._keep, self._projection, norms, width=width)
        self.kept, self._norms = found.kept, self._norms or found.norms
        return self._averaged(centers, found.totals, found.sizes, found.answers, found.cost), 1

    def inertia(self, step: _Step) -> float:
        """The best starts' objective: in the responses' units, unless it is in a projection."""
        least, frame = step.objective.min(axis=1), self.rows.frame
        if self._projection is None:
            least = frame.unscale(frame.unscale(least))
        return float(least.sum())

    def _burst(self, centers: Host) -> _Step:
        tuning = tuned().lloyd
        rows = self.rows
        found = rows.call(burst, rows.place.put(centers, rows.frame.dtype), tuning.burst)
        centers, sums, cost = (array.astype(np.float64) for array in rows.place.fetch(found))
        rows.check_finite([sums, cost])
        for _ in range(len(tuning.burst) + 1):
            rows.monitor.tick(rows.context.is_responses)
        return self._averaged(centers, sums[..., :-1], sums[..., -1], sums[..., -1:], cost)

    def _averaged(
        self, centers: Host, totals: Host, sizes: Host, answers: Host, cost: Host
    ) -> _Step:
        means = totals / np.where(answers > 0, answers, np.inf)
        move = means - centers
        gain = _inner(answers * move, move)  # what moving the centres takes off the objective
        objective = np.maximum(cost - gain, 0) if self._projection is None else cost
        rounding = (8 * self.rows.frame.eps) ** 2 * _inner(totals, means)
        return _Step(
            centers, means, sizes, answers, objective, gain <= self._tol * objective + rounding
        )


def can_burst(rows: Rows) -> bool:
    """Whether they are one dense block. On wide rows, single fused steps are quicker."""
    plain = rows.in_memory and not (rows.is_sparse or rows.frame.gaps or rows.context.view)
    return plain and (
        rows.has_twin(burst) or not rows.has_twin(classes.assign) or rows.place.kind != "numpy cpu"
    )


def _inner(left: Host, right: Host) -> Host:
    """(B, S): the inner products of sets of centres."""
    return np.einsum("bskj,bskj->bs", left, right)


def _overshot(now: _Carried, step: _Step) -> Host:
    """Centres past the means, for the starts whose step went the way of their last move."""
    last_move = step.means - now.earlier_means
    onward = (_inner(step.means - step.centers, last_move) > 0) & ~step.settled
    return step.means + np.where(onward, tuned().lloyd.momentum, 0)[..., None, None] * last_move


def _may_catch_up(now: _Carried, step: _Step, active: ActiveStarts[Runs]) -> Host:
    """(B, S): whether a start is near enough to its problem's best, at the rate that it gains."""
    best = step.objective.min(axis=1, keepdims=True)
    if active.has_results:
        best = np.minimum(best, active.results.objective.min(axis=1)[active.index[0]])
    return (
        step.objective - tuned().lloyd.catching_up * np.abs(now.objective - step.objective) <= best
    )


def _problems_worth_keeping(rows: Rows, moving: Host) -> Host | None:
    """Those with a moving start, or None for all: copying a problem costs about two steps."""
    n_moving = moving.sum(axis=1)
    left = np.flatnonzero(n_moving)
    steps_saved = (len(moving) - len(left)) * n_moving.max()
    return left if steps_saved >= 2 * len(left) and rows.in_memory and not rows.is_sparse else None


def _reseed(rows: Rows, step: _Step) -> tuple[Host, Host]:
    """Move each start's first empty class to the row that is served worst, if any is not exact."""
    lacking = (step.sizes == 0).any(axis=2)
    points, distances = worst_served(rows, step.centers)
    reseeded = lacking & (distances > ROUNDING * rows.frame.eps * np.vecdot(points, points))
    problems, starts = np.nonzero(reseeded)
    means = step.means.copy()
    means[problems, starts, step.sizes[reseeded].argmin(axis=1)] = points[reseeded]
    return means, reseeded


class WorstServed(NamedTuple):
    """The row that is farthest from each start's centres."""

    points: Host  # (B, S, J)
    distances: Host  # (B, S), squared


def worst_served(rows: Rows, centers: Host) -> WorstServed:
    """For centres (B, S, K, J)."""
    of_blocks = rows.scan(sampling.farthest, centers, width=centers.shape[1] * centers.shape[2])
    block = of_blocks.distances.argmax(axis=1)[:, None, :, None]
    points = np.take_along_axis(of_blocks.points, block, axis=1)[:, 0]
    return WorstServed(points.astype(np.float64), of_blocks.distances.max(axis=1))
