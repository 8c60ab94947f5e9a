"""The distribution of the subjects' totals: a negative binomial, fitted by its two moments.

Where the variance is no greater than the mean, it is its limit, which is Poisson's. Where there is
no variance, the total is certain.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.checks import dtype_name
from ...._core.place import Place, is_array, namespace
from ...._core.rows import Rows
from ...._kernels import classes, gaps, mixture, products
from ...._kernels.arithmetic import clipped, keep_where, log_factorial, log_gamma
from ...._kernels.features import Square
from ...._kernels.operand import Cells, columns_of
from .answers import Answers
from .records import EDGE

_NONE = 1e-6  # a smaller variance, or a smaller share of the mean beyond it, is rounding


class Totals(NamedTuple):
    """The totals of some answers."""

    of_rows: Rows  # those answers, without weight on subjects who gave none
    values: Rows  # (1, N, 1)
    moments: tuple[float, float]  # their mean and their variance

    @staticmethod
    def of(answers: Answers) -> "Totals":
        """In one pass over the answers."""
        rows = answers.rows
        if rows.frame.gaps:
            own = columns_of(rows, answers.items)
            rows = rows.weighted(own.scan(gaps.answered_weights, 0).rows)
        ones = np.ones((1, 1, rows.n_items)) if answers.mask is None else answers.mask
        totals = rows.scan(products.project, ones).rows
        sums = totals.scan(classes.item_sums)
        n, mean = sums.sizes.item(), sums.totals.item() / sums.sizes.item()
        about_mean = totals.in_units(None, np.full((1, 1, 1), mean))
        variance = about_mean.scan(mixture.cell_sums, Square(), None).total.item() / n
        return Totals(rows, totals, (mean, variance))

    def log_likelihood(self) -> float:
        """Σ log p(t)."""
        return self._sum(log_probability)

    def sum_of_logs(self) -> float:
        """Σ log (t! p(t)), which the multinomial's likelihood has beside its other terms."""
        return self._sum(_log_weight)

    def _sum(self, function: Callable[[Array, Array], Array]) -> float:
        terms = functools.partial(_at_moments, function, self.moments)
        return self.values.scan(mixture.cell_sums, terms, None).total.item()


def _at_moments(
    function: Callable[[Array, Array], Array], moments: tuple[float, float], totals: Array
) -> Array:
    return function(Place.of(totals).put(moments, dtype_name(totals.dtype)), totals)


def setting_like(x: Cells, setting: Any) -> Array:
    """A family's setting as an array. `Coordinates.decode` has made it one already."""
    return x.place.put(setting, None if is_array(setting) else dtype_name(x.dtype))


def log_prob_of_totals(x: Cells, moments: Any, took_gaps: Array) -> Array:
    """(B, 1, 1, n). After a fit on complete rows, a row with gaps has no total to be scored."""
    of_total = log_probability(setting_like(x, moments), x.row_sums()[:, None, None, :])
    count = x.n_answers[:, None, None, :]
    return keep_where((count == x.shape[2]) | (took_gaps & (count > 0)), of_total)


def scaled_to_own_total(x: Cells, means: Array, posterior: Array) -> Array:
    """Weights on the classes' means (B, K, J) that give a row with answers its own total."""
    usual = clipped(x.over_answered(means), EDGE)
    factors = 1 + x.unless_silent(x.row_sums()[:, None, :] / usual - 1)
    return posterior * factors[:, None, ...]


def log_probability(moments: Array, totals: Array) -> Array:
    """log p(t). Beside a total that is certain, any other has the least probability."""
    return _log_weight(moments, totals) - log_factorial(totals)


def _log_weight(moments: Array, totals: Array) -> Array:
    """log (t! p(t)). Each case is finite everywhere, so that the gradients are."""
    xp, mean, variance = namespace(totals), moments[0] + EDGE, moments[1]
    is_certain, is_dispersed = variance <= _NONE, variance > mean * (1 + _NONE)
    one = xp.ones_like(mean)
    size = xp.where(is_dispersed, mean**2 / xp.where(is_dispersed, variance - mean, one), one)
    rising = log_gamma(totals + size) - log_gamma(size)  # for a size of 1, log t!

    dispersed = rising + size * xp.log(size / (size + mean)) + totals * xp.log(mean / (size + mean))
    poisson = totals * xp.log(mean) - mean
    certain = rising + keep_where(xp.abs(totals - mean) > 0.5, one * math.log(EDGE))
    return xp.where(is_certain, certain, xp.where(is_dispersed, dispersed, poisson))


def blended(old: tuple[float, ...], new: tuple[float, ...], step: float) -> tuple[float, float]:
    """The moments of two sets of totals, of which the new has the share `step`."""
    move = new[0] - old[0]
    return old[0] + step * move, (1 - step) * (old[1] + step * move**2) + step * new[1]


def of_whole_rows(moments: tuple[float, ...], usual: tuple[float, ...]) -> tuple[float, float]:
    """The moments of a fit with gaps, which has `usual` counts, are of the answered items alone.

    Those totals also vary with the gaps, which are taken as independent and equally likely.
    """
    mean, variance = moments
    if not usual or not mean:
        return mean, variance
    total = sum(usual)
    answered = min(mean / total, 1)
    from_gaps = answered * (1 - answered) * sum(count**2 for count in usual)
    of_sizes = max(variance - mean - from_gaps, 0) / (mean**2 + from_gaps)
    return total, total + of_sizes * total**2


def draw_totals(rng: np.random.Generator, moments: tuple[float, ...], n: int) -> Host:
    """Of n subjects."""
    mean, variance = moments
    if variance <= _NONE:
        return np.full(n, round(mean))
    if variance <= mean * (1 + _NONE):
        return rng.poisson(mean, n)
    return rng.negative_binomial(mean**2 / (variance - mean), mean / variance, n)
