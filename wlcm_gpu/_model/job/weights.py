"""The subjects' weights: repeats, or sampling weights."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, warn
from ..._core.rows import Rows
from ..._kernels import cells, classes, gaps, recoding
from .columns import column_of, value_range
from .results import Job, Settings

_WEIGHT_RANGE = (1e-12, 1e12)  # of the largest weight, so that float32 sums stay in range
# A table of more than this many patterns has some rare ones; a population's weights have none.
_MANY_ROWS, _RARE = 100, 10


def weighted(rows: Rows, sample_weight: UserArray) -> Rows:
    """The rows under the caller's weights, checked."""
    weights = column_of("sample_weight", sample_weight, rows)
    (low, high, _), (least, most) = value_range(weights), _WEIGHT_RANGE
    if np.isnan(low):
        raise InputError("sample_weight holds NaN or a masked value. Use 0 to leave a subject out.")
    if not (low >= 0 and np.isfinite(high)):
        raise InputError(
            f"sample_weight runs from {low:g} to {high:g}; pass finite weights of zero or more."
        )
    if not least <= high <= most:
        raise InputError(
            f"The largest sample_weight is {high:g}. Weights cannot all be zero; scale them so "
            f"that the largest is between {least:g} and {most:g}."
        )
    return rows.weighted(weights)


def as_sampling_weights(rows: Rows) -> Rows:
    """The rows under weights whose mean is 1, among the subjects who have weight and an answer."""
    if (weights := rows.weights) is None:
        return rows
    fitted = rows.scan(gaps.answered_weights, 0).rows if rows.frame.gaps else weights
    factor = 1 / np.fmax(_sums(fitted).mean[:, None, None], _WEIGHT_RANGE[0] ** 2)
    return rows.weighted(weights.widened().scan(recoding.scaled_leading, factor).rows)


class _Sums(NamedTuple):
    """Of the weights above 0, for each problem."""

    subjects: Host
    mean: Host


def _sums(weights: Rows) -> _Sums:
    counted = weights.weighted(weights.weighted(weights).scan(cells.presence).rows)
    sums = counted.widened().scan(classes.item_sums)
    return _Sums(sums.sizes[:, 0], sums.totals[:, 0, 0] / sums.sizes[:, 0])


def are_sampling_weights(job: Job[Settings]) -> bool:
    """For standard errors. Unless the caller has said, whole numbers count as repeats."""
    weights = job.rows.weights
    if weights is None:
        return False
    return not value_range(weights).whole if job.sampling_weights is None else job.sampling_weights


def warn_of_population_weights(job: Job[Settings], rows_per_subject: int = 1) -> None:
    """For a result with criteria, which take the sum of the weights for the number of subjects."""
    weights = job.rows.weights
    if weights is None or job.sampling_weights is not None:
        return
    count, mean = (value.item() for value in _sums(weights))
    count /= rows_per_subject
    if value_range(weights).whole:
        least = -weights.scan(cells.minus_least_above, np.zeros((1, 1, 1))).value.item()
        suspect = count > _MANY_ROWS and least >= _RARE
    else:
        suspect = not 0.5 <= mean <= 2
    if suspect:
        warn(
            f"The weights of {count:,.0f} subjects add up to {count * mean:,.6g}, which the "
            "criteria take for the size of the sample. If they are sampling weights, pass "
            "sampling_weights=True."
        )
