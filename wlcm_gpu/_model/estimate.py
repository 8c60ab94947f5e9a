"""What the steps of either method produce, and the checks on their arguments."""

from typing import Any, NamedTuple

from .._core.block import Frame
from .._core.checks import check_count, check_real
from .._core.errors import ConvergenceWarning, InputError, warn
from .._core.place import Host
from .._rows.base import Rows
from .._solvers.conditioning import express, unscale
from .._solvers.kmeans import Clustering
from .._solvers.restarts import Effort
from .._solvers.svd import Spectrum
from .rule import NearestRule


class Estimate(NamedTuple):
    """A fit of B problems, still on the host and in row sources."""

    classes: Clustering
    theta: Host  # (B, K, J), in the responses' units
    rule: NearestRule
    solver: str
    singular_values: Host | None = None
    svd_converged: bool = True


def spectral_estimate(
    frame: Frame, spectrum: Spectrum, classes: Clustering, profiles: Host | None = None
) -> Estimate:
    """SCK's result for classes in the embedding. `profiles` fill gaps; by default, R̂'s do."""
    if profiles is None:
        profiles = express(frame, unscale(frame, spectrum.expand(classes.centers)))
    dtype = max(spectrum.dtype, classes.dtype)
    embedding = classes.centers, spectrum.projection, spectrum.offset
    return Estimate(
        classes._replace(dtype=dtype),
        unscale(frame, spectrum.expand(classes.means)),
        NearestRule(dtype, frame.scale, frame.shift, profiles, *embedding),
        spectrum.solver,
        unscale(frame, spectrum.values),
        spectrum.converged,
    )


def check_effort(n_clusters: Any, n_init: Any, max_iter: Any, tol: Any) -> tuple[int, Effort]:
    """K and the limits on K-means."""
    if isinstance(n_init, str) and n_init != "auto":
        raise InputError(f"n_init is {n_init!r}; pass 'auto' or a whole number.")
    return check_count("n_clusters", n_clusters), Effort(
        None if isinstance(n_init, str) else check_count("n_init", n_init),
        check_count("max_iter", max_iter),
        tol if tol is None or tol == 0 else check_real("tol", tol, 0, 1),
    )


def check_classes(rows: Rows, k: int) -> None:
    """There must be a subject for every class."""
    if k > rows.n_rows:
        raise InputError(
            f"n_clusters={k} is more than the number of subjects (n_samples={rows.n_rows}). "
            "Ask for fewer classes, or check that the subjects are in the rows."
        )


def warn_if_short(converged: bool, effort: Effort, svd_converged: bool = True) -> None:
    """Say which solver stopped at its limit."""
    if not svd_converged:
        warn(
            "The SVD did not converge within its limit of passes: the K-th singular value is "
            "hard to tell from the next. Check whether the data support this many classes.",
            ConvergenceWarning,
        )
    if not converged:
        warn(
            f"K-means did not converge in max_iter={effort.max_iter} iterations. The result "
            "describes the labels so far; raise max_iter to finish.",
            ConvergenceWarning,
        )
