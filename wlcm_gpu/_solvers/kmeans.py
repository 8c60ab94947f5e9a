"""K-means on a row source: search on a sample, finish on all rows, number the classes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError
from .._core.rows import Rows
from .._kernels.arithmetic import ROUNDING
from . import restarts
from .conditioning import warn_of_huge_values
from .lloyd import Pace, Runs, lloyd
from .numbering import renumbered, size_order
from .restarts import Effort
from .search import Start, search
from .starts import pick

# Below this share of the rows' squared length, float32 distances are mostly rounding.
_FLOAT32_RANGE = 1e-4


class Clustering(NamedTuple):
    """One partition for each of B problems, in the frame's units."""

    labels: Rows  # (B, N, 1)
    centers: Host  # (B, K, J): each row's label is its nearest of these
    means: Host  # (B, K, J) of the labelled rows; the centres, once converged
    sizes: Host  # (B, K)
    answers: Host  # (B, K, J or 1): the classes' weight on each item
    objective: Host  # (B,)
    iterations: int
    converged: bool
    dtype: str

    @staticmethod
    def of(run: Runs, labels: Rows, dtype: str) -> "Clustering":
        """From each problem's one run."""
        return Clustering(
            labels=labels,
            centers=run.centers[:, 0],
            means=run.means[:, 0],
            sizes=run.sizes[:, 0],
            answers=run.answers[:, 0],
            objective=run.objective[:, 0],
            iterations=int(run.iterations.max()),
            converged=bool(run.converged.all()),
            dtype=dtype,
        )

    def by_size(self) -> "Clustering":
        """The same partition with its classes numbered by `size_order`."""
        order = size_order(self.labels, self.sizes)
        return self._replace(
            labels=renumbered(self.labels, order),
            centers=pick(self.centers, order),
            means=pick(self.means, order),
            sizes=pick(self.sizes, order),
            answers=pick(self.answers, order),
        )


class TooFewRowsError(InputError):
    """The rows cannot fill K classes."""


def kmeans(
    rows: Rows, k: int, rng: np.random.Generator, effort: Effort, start: Host | None = None
) -> Clustering:
    """The best partition found. From a given `start` (B, K, J), the classes keep its order."""
    max_iter = effort.max_iter
    if start is not None:
        first = Start(start)
    elif k == 1:  # one step finds the mean, and the next sees that it has
        first, max_iter = Start(np.zeros((rows.n_problems, 1, rows.n_items))), max(2, max_iter)
    else:
        searching = partial(search, rows, k, rng, effort)
        first = rows.monitor.journal.finished("search", (rows.outline, k, effort), searching, rng)
    steps_left = max(1, max_iter - first.iterations)
    pace = Pace.MOMENTUM if effort.n_init is None else Pace.PLAIN
    run, labels = lloyd(
        rows, first.centers[:, None], steps_left, effort.tol, keep="labels", pace=pace
    )
    found = Clustering.of(run, labels, rows.frame.dtype)
    found = found._replace(iterations=first.iterations + found.iterations)

    length = np.vecdot(found.sizes, np.vecdot(found.means, found.means))
    if rows.can_widen and (found.objective < _FLOAT32_RANGE * length).any():
        return kmeans(rows.widened(), k, rng, effort, start)
    if start is not None:
        return found
    _check_distinct(found)
    return found.by_size()


def _check_distinct(found: Clustering) -> None:
    lengths = np.vecdot(found.means, found.means)[..., None]
    eps, usual = np.finfo(found.dtype).eps, np.median(lengths, axis=1)
    if ((eps**2 * lengths.max(axis=1) > usual / 1000) & (usual > 0)).any():
        warn_of_huge_values()
    rounding = ROUNDING * eps * (lengths + lengths.mT)
    alike = (restarts.separations(found.means) <= rounding) & (found.sizes > 0)[:, None]
    distinct = ((found.sizes > 0) & ~np.tril(alike).any(axis=2)).sum(axis=1)
    problem, k = int(distinct.argmin()), found.sizes.shape[1]
    if distinct[problem] < k:
        which = f" in problem {problem}" if len(distinct) > 1 else ""
        raise TooFewRowsError(
            f"There are fewer distinct rows{which} ({distinct[problem]}) than classes ({k}). "
            f"Ask for at most {distinct[problem]}."
        )
