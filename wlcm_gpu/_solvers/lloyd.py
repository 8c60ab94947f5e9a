"""Lloyd's iteration, for S starts of each of B problems at once."""

from typing import Any, NamedTuple

import numpy as np

from .._core.place import Host, to_host
from .._kernels import sampling
from .._rows.base import Rows
from .._rows.local import DenseRows

_OVERSHOOT = 0.5  # of a step, while the means keep moving that way
_STILL_FAR = 1e-5  # the share of its objective that a start must gain to overshoot


class Runs(NamedTuple):
    """Where the starts ended. `centers` made the labels, and the rest describes those labels."""

    centers: Host  # (B, S, K, J)
    means: Host  # (B, S, K, J)
    sizes: Host  # (B, S, K)
    objective: Host  # (B, S): squared distances to the means
    iterations: Host  # (B, S)
    converged: Host  # (B, S)

    def best(self) -> "Runs":
        """Each problem's start with the least objective, with S = 1."""
        problems, starts = np.arange(len(self.sizes)), self.objective.argmin(axis=1)
        return Runs(*(field[problems, starts][:, None] for field in self))

    def explained(self) -> Host:
        """(B, S): the sum of squares between the classes."""
        shares = self.sizes / self.sizes.sum(axis=-1, keepdims=True)
        offsets = self.means - shares[..., None, :] @ self.means
        return np.vecdot(self.sizes, np.vecdot(offsets, offsets))


def lloyd(
    rows: Rows,
    centers: Host,
    max_iter: int,
    tol: float | None,
    label: bool = False,
    projection: Host | None = None,
    hurry: bool = False,
) -> tuple[Runs, Any]:
    """Iterate from centres (B, S, K, J), with one pass a step for all starts that still move.

    A start has converged once moving its centres gains no more than `tol` of its objective; with
    None, every start runs to `max_iter`. With `label` (and S = 1) the labels' source is returned.
    Rows with gaps may have their distances measured through a `projection` (B, r, J).
    To `hurry`, early steps on wide rows overshoot; a start still ends at a fixed point of Lloyd's.
    """
    problems, starts, k, _ = centers.shape
    runs = Runs(
        centers.copy(),
        centers.copy(),
        np.zeros((problems, starts, k)),
        np.zeros((problems, starts)),
        np.zeros((problems, starts), int),
        np.zeros((problems, starts), bool),
    )
    eps = float(np.finfo(rows.frame.dtype).eps)
    unfinished, active = np.arange(problems)[:, None], np.tile(np.arange(starts), (problems, 1))
    steps, done = runs.iterations.copy(), runs.converged.copy()  # of those alone
    hurry = hurry and tol is not None and rows.n_items > k
    earlier, hurried = centers, range(2, max_iter // 4 * hurry)
    keep = "labels" if label else None
    metric, depth = ((), k) if projection is None else ((projection,), k * k)
    for iteration in range(1, max_iter + k + 1):  # past max_iter only to fill an empty class
        scan = rows.scan(
            rows.kernels.assign_sum, centers, keep, *metric, width=active.shape[1] * depth
        )
        totals, sizes, cost, *on_items = scan.sums
        counts = on_items[0] if on_items else sizes[..., None]
        means = totals / np.where(counts > 0, counts, np.inf)
        move = means - centers
        gain = _inner(counts * move, move)
        objective = cost if metric else np.maximum(cost - gain, 0)
        rounding = (8 * eps) ** 2 * _inner(totals, means)
        settled = gain <= (tol or 0) * objective + rounding
        steps = steps + (1 if tol is None else ~done)
        moving = (np.ones_like(settled) if tol is None else ~settled) & (iteration < max_iter)
        following, done = means, settled
        if np.count_nonzero(sizes) < sizes.size:
            following, reseeded = _reseed(rows, centers, means, sizes)
            moving, done = moving | reseeded, settled & ~reseeded
        elif iteration in hurried:
            onward = _inner(move, means - earlier) > 0
            far = onward & (gain > _STILL_FAR * objective)
            following = means + (_OVERSHOOT * far)[..., None, None] * move
        if np.count_nonzero(moving) == moving.size and iteration < max_iter:
            centers, earlier = following, means
            continue

        state = centers, means, sizes, objective, steps, done
        for field, value in zip(runs, state, strict=True):
            field[unfinished, active] = value
        n_moving = moving.sum(axis=1)
        left, widest = n_moving.nonzero()[0], n_moving.max()
        if not widest:
            break
        # Dropping finished problems copies the others, which costs about two starts' steps.
        saved = (len(moving) - len(left)) * widest
        if saved >= 2 * len(left) and isinstance(rows, DenseRows) and not label:
            rows, unfinished = rows.select(left), unfinished[left]
        else:
            left = np.arange(len(moving))
        going = left[:, None], (~moving[left]).argsort(axis=1, kind="stable")[:, :widest]
        carried = active, following, means, steps, done
        active, centers, earlier, steps, done = (a[going] for a in carried)
    return runs, scan.rows


def _inner(left: Host, right: Host) -> Host:
    """(B, S): the inner products of sets of centres."""
    return np.einsum("bskj,bskj->bs", left, right)


def _reseed(rows: Rows, centers: Host, means: Host, sizes: Host) -> tuple[Host, Host]:
    """Move each start's first empty class to the row that is served worst, if any is not exact."""
    lacking = (sizes == 0).any(axis=2)
    points, distances = worst_served(rows, centers, lacking)
    rounding = 16 * np.finfo(rows.frame.dtype).eps * np.vecdot(points, points)
    reseeded = lacking & (distances > rounding)
    problems, starts = np.nonzero(reseeded)
    means = means.copy()
    means[problems, starts, sizes[reseeded].argmin(axis=1)] = points[reseeded]
    return means, reseeded


def worst_served(rows: Rows, centers: Host, wanted: Host | bool = True) -> tuple[Host, Host]:
    """The row (B, S, J) farthest from each `wanted` start's centres, and its squared distance."""
    width = centers.shape[1] * centers.shape[2]
    distances = rows.scan(rows.kernels.assign_sum, centers, "distances", width=width).rows
    largest, where = distances.scan(sampling.farthest).picks
    worst = np.take_along_axis(where, largest.argmax(axis=1)[:, None], axis=1)[:, 0]
    distinct, order = np.unique(np.where(wanted, worst, 0), return_inverse=True)
    taken = rows.replace(weights=None).take(distinct[None])
    points = sampling.rows_at(taken.block(), taken.place.put(order.reshape(worst.shape)))
    return to_host(points), largest.max(axis=1)
