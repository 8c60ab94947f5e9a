"""The EM loop."""

from typing import NamedTuple

import numpy as np

from .._core.place import Host
from .._rows.base import Rows
from .mixture import Mixture, MStep


class Posterior(NamedTuple):
    """A mixture for each of B problems, and what it makes of the rows."""

    mixture: Mixture
    labels: Rows
    sizes: Host  # (B, K): the weight of the rows that each class wins
    entropy: Host  # (B,)
    history: Host  # (iterations, B) log-likelihoods
    converged: bool
    dtype: str

    @property
    def iterations(self) -> int:
        """E-steps made."""
        return len(self.history)


def em(rows: Rows, mixture: Mixture, maximise: MStep, max_iter: int, tol: float) -> Posterior:
    """Iterate, a pass at a time, until the log-likelihood gains less than `tol` per subject."""
    history: list[Host] = []
    while True:
        scan = mixture.expect(rows, "labels")
        totals, sizes, counts, likelihood, entropy, won = scan.sums
        history.append(likelihood + maximise.constant(mixture, counts))
        converged = len(history) > 1 and bool(
            (history[-1] - history[-2] <= tol * sizes.sum(1)).all()
        )
        if converged or len(history) == max_iter:
            found = won, entropy, np.array(history), converged, rows.frame.dtype
            return Posterior(mixture, scan.rows, *found)
        mixture = maximise(totals, sizes, counts)
