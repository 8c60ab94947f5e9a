"""Measurements among all subjects, by which a normal family sets its floors."""

from typing import NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.block import Frame


class ItemVariances(NamedTuple):
    """Of each item, (B, S, 1, J)."""

    means: Host
    mean_squares: Host
    variances: Host  # exactly 0 if it has a single value

    @staticmethod
    def of(means: Host, mean_squares: Host) -> "ItemVariances":
        """With the variances that these imply."""
        variances = mean_squares - means**2
        varies = variances > 1e-12 * mean_squares
        return ItemVariances(means, mean_squares, np.where(varies, variances, 0))

    def squared_values(self, frame: Frame) -> Host:
        """What stands in for the variance of an item with one value: its square, or 1 for 0."""
        values = self.means if frame.shift is None else self.means + frame.shift[:, None]
        return np.where(values, values, 1 if frame.scale is None else frame.scale[:, None]) ** 2
