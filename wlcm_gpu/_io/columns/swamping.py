"""Doubt the items that would swamp the rest."""

from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import listing
from .doubts import Doubts

_SWAMPING = 25  # times the median item's variance


def doubt_wide_items(variances: Host, items: Sequence[str], doubts: Doubts) -> bool:
    """Name the items that vary far more than the typical one. Returns whether there are any."""
    if np.count_nonzero(variances) < 2:
        return False
    typical = np.quantile(variances[variances > 0], 0.5, method="lower")
    if names := [items[j] for j in np.flatnonzero(variances > _SWAMPING * typical).tolist()]:
        ratio = np.sqrt(variances.max() / typical)
        doubts.add(
            f"The answers to {listing(names)} vary up to {ratio:,.0f} times as "
            "widely as the typical item, and would swamp the rest, except in a mixture of normal "
            "items. Leave them out with exclude=, rescale them, or check them for a missing code."
        )
    return bool(names)
