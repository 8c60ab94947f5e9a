"""What the rest of the package needs to know of a method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..results.fit import Fit


class Refit(NamedTuple):
    """A fit's classes, fitted again to B resamples."""

    theta: Host  # (B, K, J), NaN where a resample has no answer
    sizes: Host  # (B, K)
    labels: Rows
    converged: bool


class Method(NamedTuple):
    """An entry of the registry."""

    name: str  # as `Fit.method` has it
    # The public function, if it takes the responses and K. The command then offers it.
    fit: Callable[..., Fit] | None
    # For `bootstrap`: given weighted rows, a fit, and those of its classes to start from.
    refit: Callable[[Rows, Fit, Host, np.random.Generator], Refit] | None


def check_classes(rows: Rows, k: int) -> None:
    """There must be a subject for every class."""
    if k > rows.n_rows:
        raise InputError(
            f"n_clusters={k} is more than the number of subjects (n_samples={rows.n_rows}). "
            "Ask for fewer classes, or check that the subjects are in the rows."
        )
