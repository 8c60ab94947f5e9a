"""What a reader of SCK's or RMK's classes should be told about them."""

import numpy as np

from .._core.place import to_host
from .._model.results.fit import Fit
from .._model.results.fitted import filled_theta
from .._model.results.summary import names_of, shorten

_MOSTLY = 0.6  # of the variation between the classes
_TIMES_THE_TOTAL = 2  # between two classes, as documents often differ
_LONGEST_SCALE = 10


def shallow_classes(fit: Fit, are_ratings: bool) -> str | None:
    """A warning, if the classes mostly reflect one item or the subjects' totals."""
    if fit.n_clusters < 2 or fit.n_items < 3:
        return None
    theta, sizes = filled_theta(fit)[0], to_host(fit.class_sizes)
    mean = np.average(theta, axis=0, weights=sizes)
    between = sizes @ (theta - mean) ** 2
    if between.max() > _MOSTLY * between.sum():
        name = shorten(names_of(fit)[between.argmax()], 60)
        return (
            f"The classes mostly reflect one item, {name}, which makes up "
            f"{between.max() / between.sum():.0%} of their differences. If that comes from its "
            "units, pass --method lca, which does not depend on them."
        )
    totals = theta.sum(axis=1)
    if totals.min() < np.abs(theta).sum(axis=1).min() / 2:  # answers of both signs have no volume
        return None
    if are_ratings or (theta.min() >= 1 and theta.max() <= _LONGEST_SCALE):  # nor have ratings
        return None
    left = sizes @ (theta - np.outer(totals, mean / mean.sum())) ** 2
    if totals.max() > _TIMES_THE_TOTAL * totals.min() or left.sum() < (1 - _MOSTLY) * between.sum():
        return (
            f"The classes mostly reflect the subjects' totals, which run from {totals.min():.3g} "
            f"in one class to {totals.max():.3g} in another. To group subjects by their "
            "proportions, as documents, cells and links need, pass --method lca."
        )
    return None
