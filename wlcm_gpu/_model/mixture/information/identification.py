"""Models that no answers could identify.

Their information is singular, unless the fit happens to end on the boundary. So they are also known
by their shape alone.
"""

import functools
import math
from typing import Any

import numpy as np

from ..families.levels import NEVER
from ..model import MixtureModel
from ..priors import Shares
from ..records import Parameters, Statistics

_MOST_CELLS = 4096  # a larger table is either identified, or fails the count of its frequencies


def cannot_be_identified(
    model: MixtureModel, parameters: Parameters, statistics: Statistics, n_parameters: int
) -> bool:
    """Whether it has more parameters than frequencies, or fewer and yet a ridge at every point.

    Goodman's three classes on four yes/no items have one, and so have two classes on two items.
    """
    if model.is_overfitted(statistics, n_parameters):
        return True
    categories = model.family.categories(parameters.family)
    if categories is None or not isinstance(model.prior, Shares):
        return False
    probabilities = categories.probabilities[0, 0]
    k, sizes = len(probabilities), (probabilities.max(axis=0) > NEVER).sum(axis=0)
    are_free = n_parameters + 1 == k * (1 + (sizes - 1).sum()) and sizes.all()
    is_small = are_free and math.prod(sizes.tolist()) <= _MOST_CELLS
    return bool(is_small and _rank(tuple(sizes[sizes > 1].tolist()), k) <= n_parameters)


@functools.cache
def _rank(sizes: tuple[int, ...], k: int) -> int:
    """Of the derivatives of all patterns' probabilities, at a random point of the model."""
    rng, columns = np.random.default_rng(0), []
    for _ in range(k):
        own: list[Any] = [rng.normal(size=(size, 1)) for size in sizes]
        for j, size in enumerate(sizes):
            columns.append(functools.reduce(np.kron, [*own[:j], np.eye(size), *own[j + 1 :]]))
    return int(np.linalg.matrix_rank(np.hstack(columns))) if columns else 1
