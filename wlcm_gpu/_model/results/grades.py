"""What `gom` returns."""

import functools
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.rows import Rows
from ..._kernels import grades
from ..._solvers.conditioning import checked
from ..job import Options, takes_options
from .base import Record
from .classes import Names, in_order
from .fitted import Fitted

_LEAST_ROWS = 2**14  # of a block, since few of them are left for the last steps to the simplex


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GradeFit(Record, Fitted, tag="GradeFit"):
    """Extreme profiles, and how much each subject has of each.

    Attributes
    ----------
    memberships : array of shape (N, K)
        Each row adds up to 1; it is NaN for a subject without any answer.
    theta : array of shape (J, K)
        The expected answers of a subject who belongs wholly to one profile.
    class_sizes : array of shape (K,)
        The sums of the memberships, by which the profiles are ordered.
    answered, info, items, metadata
        As in `Fit`. The objective is the sum of squares that K - 1 scores leave.
    """

    memberships: UserArray
    profiles: Host  # Θ̂' (K, J) in float64, with 0 for an item that nobody answered

    @property
    def headline(self) -> str:
        size = f"{self.memberships.shape[0]:,} subjects x {self.n_items:,} items"
        return f"Grades of membership: {size}, {self.n_clusters} extreme profiles"

    @takes_options
    def predict(self, responses: UserArray, **options: Unpack[Options]) -> UserArray:
        """The memberships of some rows.

        Parameters
        ----------
        responses, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `Fit.predict`.

        Returns
        -------
        array of shape (n, K)

        Examples
        --------
        >>> wg.gom([[8, 0], [8, 0], [4, 4], [0, 8]], 2).predict([[6, 2]]).round(2)
        array([[0.75, 0.25]])
        """
        with self.opened(responses, options, lambda: None) as job:
            job.refuse_batch("predict")
            return job.per_row(checked(job.rows, functools.partial(memberships_in, self.profiles)))

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        own = {"memberships": in_order(self.memberships, order), "profiles": self.profiles[order]}
        return super()._relabelled(order, names) | own

    def check_whole(self) -> None:
        if (
            not self.profiles.shape == self.theta.shape[::-1]
            or not np.isfinite(self.profiles).all()
        ):
            raise ValueError("its profiles are damaged")

    @property
    def format_version(self) -> int:
        return 3 if self.absent else 2


def memberships_in(profiles: Host, rows: Rows) -> Rows:
    """Each row's least-squares memberships in profiles (K, J), on the simplex."""
    centre = profiles.mean(axis=0)[None, None]
    scale = np.ldexp(1.0, -np.frexp(np.abs(profiles - centre).max())[1]).reshape(1, 1, 1)
    rows, k = rows.widened(), len(profiles)
    shift = (centre * scale).astype(rows.frame.dtype).astype(float) if rows.can_shift else None
    rows = rows.in_units(scale, shift)
    offsets = (profiles - centre) * scale
    return rows.scan(
        grades.memberships,
        rows.frame.encode(centre),
        offsets,
        width=4 * k * k,
        least_rows=_LEAST_ROWS,
        threaded=True,
    ).rows
