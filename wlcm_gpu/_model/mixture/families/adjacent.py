"""The M-step of adjacent-category logits, by Newton's method for many items at once.

In class k and at the node t of a factor, a level with the score v has the log-probability
a + v (bₖ + c t) - log Z. The log-likelihood is concave in an item's intercepts a, slopes b and
loading c. Where the classes lie far apart, a and b are so correlated that steps in one at a time
would take hundreds of rounds. So each step moves all three.

Every array has the M items of all starts on its last axis.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from ...._core.arrays import Host
from ...._solvers.starts import each

State = TypeVar("State")

_STRIDE = 4.0  # in log-odds: about the furthest that a step goes where the likelihood is flat
_RIDGE = 1e-12  # of the curvature, for the two directions in which no probability changes
_ROUNDING = 1e-14  # of the log-likelihood, as a share of the sum of its terms' sizes
_SETTLED = 1e-13  # gain for each answer. One more step then leaves an error of about that size.
_MOST_STEPS, _MOST_HALVINGS = 100, 30


class Tables(NamedTuple):
    """Each item's sufficient statistics, for answers that weigh 1 in all."""

    scores: Host  # (L, M): v, of which no two that occur differ by less than 1
    counts: Host  # (L, M): the weight of each level
    class_sums: Host  # (K, M): of v
    factor_sums: Host  # (M,): of v t
    sizes: Host  # (K, Q, M): the weight of each class at each node


class Coefficients(NamedTuple):
    """Or a step in them."""

    intercepts: Host  # (L, M): so low for a level without weight that it has no probability
    slopes: Host  # (K, M)
    loadings: Host  # (M,)


class _Point(NamedTuple):
    coefficients: Coefficients
    probabilities: Host  # (K, Q, L, M)
    log_likelihood: Host  # (M,)
    rounding: Host  # (M,)


def maximised(tables: Tables, nodes: Host, start: Coefficients, to_top: Host) -> Coefficients:
    """Coefficients that are at least as likely as the `start`.

    The items that are to go `to_top` (M,) reach their maximum. The others stop after their first
    step that is not a long one, which is all that EM needs.
    """
    found, items = each(np.array, start), np.arange(len(to_top))
    point = _evaluated(tables, nodes, start)
    for _ in range(_MOST_STEPS):
        step, gain = _newton_step(tables, nodes, point)
        point, has_moved = _searched_along(tables, nodes, point, step)
        _put(found, items, point.coefficients)
        is_long = np.abs(np.vstack(step)).max(axis=0) > _STRIDE / 2
        goes_on = has_moved & (gain > _SETTLED) & (to_top[items] | is_long)
        if not goes_on.any():
            break
        if not goes_on.all():
            items, (tables, point) = items[goes_on], _of_items((tables, point), goes_on)
    return found


def _evaluated(tables: Tables, nodes: Host, at: Coefficients) -> _Point:
    slopes = at.slopes[:, None] + nodes[:, None] * at.loadings
    logits = at.intercepts + slopes[:, :, None] * tables.scores
    peaks = logits.max(axis=2)
    odds = np.exp(logits - peaks[:, :, None])
    totals = odds.sum(axis=2)
    terms = np.vstack(
        [
            at.intercepts * tables.counts,
            at.slopes * tables.class_sums,
            at.loadings * tables.factor_sums,
            -(tables.sizes * (peaks + np.log(totals))).sum(axis=1),
        ]
    )
    rounding = _ROUNDING * (1 + np.abs(terms).sum(axis=0))
    return _Point(at, odds / totals[:, :, None], terms.sum(axis=0), rounding)


def _newton_step(tables: Tables, nodes: Host, point: _Point) -> tuple[Coefficients, Host]:
    """The step, and about twice what it gains.

    No two slopes interact, so they are eliminated. That leaves a system in the L + 1 coefficients
    that all classes share: the intercepts, and then the loading.
    """
    p, t = point.probabilities, nodes[:, None]
    means = np.einsum("kqlm,lm->kqm", p, tables.scores)
    deviations = tables.scores - means[:, :, None]
    fitted = tables.sizes[:, :, None] * p
    covariances = fitted * deviations
    variances = np.einsum("kqlm,kqlm->kqm", covariances, deviations)
    fitted_counts, fitted_sums = fitted.sum(axis=(0, 1)), tables.sizes * means

    slope_gradient = tables.class_sums - fitted_sums.sum(axis=1)
    shared_gradient = np.vstack(
        [tables.counts - fitted_counts, tables.factor_sums - (t * fitted_sums).sum(axis=(0, 1))]
    )

    # The information: of each slope, between a slope and what is shared, and within the latter.
    of_slopes = _damped(variances.sum(axis=1), slope_gradient)
    between = np.concatenate([covariances.sum(axis=1), (t * variances).sum(axis=1)[:, None]], 1)
    n_shared, n_items = shared_gradient.shape
    of_shared, diagonal = np.zeros((n_shared, n_shared, n_items)), np.arange(n_shared)
    of_shared[:-1, :-1] = -np.einsum("kqam,kqbm->abm", fitted, p)
    of_shared[:-1, -1] = of_shared[-1, :-1] = np.einsum("q,kqlm->lm", nodes, covariances)
    own = np.vstack([fitted_counts, (t * t * variances).sum(axis=(0, 1))])
    of_shared[diagonal, diagonal] += _damped(own, shared_gradient)

    ratios = between / of_slopes[:, None]
    system = of_shared - np.einsum("kam,kbm->abm", ratios, between)
    right = shared_gradient - np.einsum("kam,km->am", ratios, slope_gradient)
    shared = np.linalg.solve(system.T, right.T[..., None])[..., 0].T
    slopes = slope_gradient / of_slopes - np.einsum("kam,am->km", ratios, shared)
    gain = (shared * shared_gradient).sum(axis=0) + (slopes * slope_gradient).sum(axis=0)
    return Coefficients(shared[:-1], slopes, shared[-1]), gain


def _damped(curvature: Host, gradient: Host) -> Host:
    """Levenberg's damping, which fades with the gradient. A coefficient without any say gets 1."""
    damped = (1 + _RIDGE) * curvature + np.abs(gradient) / _STRIDE
    return np.where(damped > 0, damped, 1)


def _searched_along(
    tables: Tables, nodes: Host, point: _Point, step: Coefficients
) -> tuple[_Point, Host]:
    """Each item's step is halved until it loses nothing. With which items have found such a one."""
    least = point.log_likelihood - point.rounding
    found = _evaluated(tables, nodes, each(np.add, point.coefficients, step))
    worse = np.flatnonzero(~(found.log_likelihood >= least))
    for _ in range(_MOST_HALVINGS):
        if not len(worse):
            break
        step = each(lambda whole: whole / 2, step)
        shorter = each(np.add, *_of_items((point.coefficients, step), worse))
        _put(found, worse, _evaluated(_of_items(tables, worse), nodes, shorter))
        worse = worse[~(found.log_likelihood[worse] >= least[worse])]
    has_moved = found.log_likelihood >= least
    _put(found, worse, _of_items(point, worse))
    return found, has_moved


def _of_items(state: State, items: Host) -> State:
    """By their numbers or by a mask, and with the items still adjacent in memory."""
    numbers = np.flatnonzero(items) if items.dtype == bool else items
    return each(lambda array: array.take(numbers, axis=-1), state)


def _put(state: State, items: Host, values: State) -> None:
    each(lambda whole, part: whole.__setitem__((..., items), part), state, values)
