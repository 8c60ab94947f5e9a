"""Starts from random rows, for measurements that are correlated within a class.

Random posteriors give all classes about the covariance of all rows, which then explains most of
what sets them apart. And the best classes may differ only in a direction that has little variance.
So these starts seed the classes far apart, as k-means++ does, each in a metric of its own.
"""

import numpy as np

from ...._core.arrays import Host
from ...._core.tuning import tuned
from ...._solvers.sampling import sample
from ...._solvers.starts import side_by_side
from ..families.correlated import correlated_part
from ..model import MixtureModel
from ..records import Parameters
from .subset import on_host


def random_starts(model: MixtureModel, k: int, count: int, rng: np.random.Generator) -> Parameters:
    """From random posteriors; but with correlated items, half are from random rows."""
    if correlated_part(model.family) is None or count < 2:
        return model.random_start(k, count, rng)
    from_posteriors = model.random_start(k, count // 2, rng)
    return side_by_side(from_posteriors, _from_rows(model, k, count - count // 2, rng))


def _from_rows(model: MixtureModel, k: int, count: int, rng: np.random.Generator) -> Parameters:
    tuning = tuned().search
    size = max(tuning.sample, tuning.sample_per_class * k)
    some = model.of_rows(sample(model.given, size, rng))
    values, weights = on_host(some.given)
    points = _standardised(values[:, model.family.measured(values.shape[1])], weights)
    metrics = rng.dirichlet(np.full(points.shape[1], tuning.concentration), count)
    labels = [_nearest_seeds(points * np.sqrt(metric), weights, k, rng) for metric in metrics]
    aligned = some.rows.align(np.stack(labels, axis=1)[None])
    return some.softened(some.likelihood.sums_by_class(aligned, k, count * k), share=0)


def _standardised(values: Host, weights: Host) -> Host:
    """Rows (n, J) in mean absolute deviations from each item's mean, at which a gap lies."""
    counted = np.where(np.isnan(values), 0, weights[:, None])
    shares = counted / np.maximum(counted.sum(axis=0), 1e-300)
    values = np.where(counted > 0, values, 0)
    centred = np.where(counted > 0, values - (shares * values).sum(axis=0), 0)
    return centred / np.maximum((shares * np.abs(centred)).sum(axis=0), 1e-300)


def _nearest_seeds(points: Host, weights: Host, k: int, rng: np.random.Generator) -> Host:
    """Labels (n,). A row is drawn as the next seed by its squared distance from the others."""
    labels, least, chances = np.zeros(len(points), np.int32), np.full(len(points), np.inf), weights
    for c in range(k):
        seed = rng.choice(len(points), p=chances / chances.sum())
        distances = np.square(points - points[seed]).sum(axis=1)
        labels[distances < least], least = c, np.minimum(least, distances)
        chances = weights * least if weights @ least > 0 else weights
    return labels
