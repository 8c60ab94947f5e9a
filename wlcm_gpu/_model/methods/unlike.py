"""Notice a batch that is no random sample of the rows before it.

Stepwise EM forgets earlier rows, and its search sees only the first. So rows in the order of their
classes would give a poor model, and no error.
"""

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import warn
from ..mixture.families import Answers
from ..results.running import Running

# The divergence of the classes' shares, in nats a row, and in all for each class. Chance gives
# half a nat for each.
_SHARES_APART, _SHARES_APART_IN_ALL = 0.3, 15
# The mean over the items of d² / (d² + the variance), for a move d of their mean; and what is
# allowed for chance, over the number of answers. Chance gives 1.
_MEANS_APART, _BY_CHANCE = 0.2, 10


def warn_if_unlike(running: Running, batch: Answers, sizes: Host) -> None:
    """`sizes` (K,) is the batch's weight in each class."""
    if _shares_differ(running.shares, sizes, batch.rows.n_rows) or _means_differ(running, batch):
        warn(
            "This batch is quite unlike the rows before it, so the model may lack classes or "
            "misjudge their shares. Shuffle the rows, and keep the items in one order; or if the "
            "rows drift on purpose, pass a step."
        )


def _shares_differ(shares: Host, sizes: Host, n_rows: int) -> bool:
    own = sizes / sizes.sum()
    divergence = own @ np.log(np.maximum(own, 1e-300) / np.maximum(shares, 1e-300))
    return bool(divergence > max(_SHARES_APART, _SHARES_APART_IN_ALL * len(shares) / n_rows))


def _means_differ(running: Running, batch: Answers) -> bool:
    """Of the items that vary in the batch, and that were answered before it."""
    weights = running.sizes[0].T * running.answered
    compared = (batch.lows < batch.highs) & weights.any(axis=0)
    if not compared.any():
        return False
    before = np.average(running.theta[:, compared], axis=0, weights=weights[:, compared])
    moves = batch.means[compared] - before
    apart = (moves / np.maximum(np.hypot(moves, batch.deviations[compared]), 1e-300)) ** 2
    per_weight = batch.rows.n_rows / batch.n_subjects
    counts = per_weight * np.minimum(batch.weights, weights.sum(axis=0))[compared]
    return bool(np.average(apart - _BY_CHANCE / counts, weights=counts) > _MEANS_APART)
