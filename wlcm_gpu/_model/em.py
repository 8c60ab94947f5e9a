"""The EM loop."""

from typing import NamedTuple

import numpy as np

from .._core.place import Host
from .._rows.base import Rows
from .mixture import Mixture, MStep

_MOMENTUM = 0.7  # of the last step, added to the next
_NEARLY_THERE = 4  # times the tolerance: the next step may be the last, so it is a plain one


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
    """Iterate, a pass at a time, until the log-likelihood gains less than `tol` per subject.

    Momentum saves up to half the passes. A step that it spoils is taken back, and the last step
    is always a plain one, so the likelihood never falls and the result is an M-step's.
    """
    history: list[Host] = []
    moments: list[Host] = []
    plain, pushed, hurried = mixture, np.zeros(rows.n_problems, bool), False
    while True:
        scan = mixture.expect(rows, None if hurried else "labels")
        *found, likelihood, entropy, won = scan.sums
        likelihood = likelihood + maximise.constant(mixture, found[2])
        gain = likelihood - history[-1] if history else np.inf
        if hurried and (spoiled := pushed & (gain < 0)).any():
            likelihood = np.where(spoiled, history[-1], likelihood)
            found = [np.where(spoiled, a.T, b.T).T for a, b in zip(moments, found, strict=True)]
        history.append(likelihood)
        moments, least = found, tol * found[1].sum(axis=1)
        converged = not (hurried or (gain > least).any())
        if converged or len(history) == max_iter:
            result = won, entropy, np.array(history), converged, rows.frame.dtype
            return Posterior(mixture, scan.rows, *result)
        earlier, plain = plain, maximise(*moments)
        pushed = (gain > _NEARLY_THERE * least) & (1 < len(history) < max_iter - 1)
        hurried = bool(pushed.any())
        mixture = plain.ahead_of(earlier, _MOMENTUM * pushed) if hurried else plain
