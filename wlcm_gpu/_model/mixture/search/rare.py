"""Look for a rare class among the rows that a mixture fits worst.

Starts seldom find a class of a few subjects in a thousand, and a sample may lack it. EM then spends
that class on splitting another. So two classes that are cheap to merge make room for a new one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.errors import NonFiniteError
from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._kernels import mixture
from ...._kernels.features import Indicator, Square, Value
from ...._kernels.mixture import Features
from ...._solvers.em import Limits
from ...._solvers.sampling import most_important
from ...._solvers.starts import each, pick
from ..model import MixtureModel
from ..records import Parameters, Statistics
from .mergers import merged
from .runs import Runs, few_steps, race

START = "worst-fitted rows"
RARE = 0.01  # of the subjects
_MOST_GAIN = RARE  # in log-likelihood for each cell, if such a class gains 1 on every item
_HEAD_START = 100  # in misfit for each item, where a typical row has 0
_SINGLE_SEEDS, _GROUP_SEEDS = 4, (4, 16, 64, 256)  # the worst rows, one by one and together
_LEAST_MEMBERS = 4  # subjects: fewer are outliers, and no class
# Added to a class's variance in the misfit: a share of that within all classes, and for a discrete
# item a constant, so that one rare answer does not make a row the worst.
_POOLED, _DISCRETE = 0.1, 0.02


class Newcomer(NamedTuple):
    """A mixture with one more class, which is its last."""

    parameters: Parameters
    gain: float  # in log-likelihood, or a little less
    size: float  # the new class's weight


def has_spare_class(runs: Runs) -> bool:
    """Whether merging two classes of the one start loses less than a rare class could gain."""
    return _without_spare_class(runs) is not None


def with_rare_classes(runs: Runs, limits: Limits) -> Runs:
    """The one start, or a likelier one in which rare classes have taken the place of spare ones."""
    for _ in range(runs.k):
        smaller = _without_spare_class(runs)
        if smaller is None or (new := newcomer(smaller)) is None:
            break
        if new.gain < (runs.ends.log_likelihood - smaller.ends.log_likelihood).item() / 2:
            break
        rival = Runs.of(
            runs.target, new.parameters, [START], few_steps(), tally=runs.tally.overtaken()
        )
        winner = race([runs._replace(names=["as before"]), rival], few_steps())
        if winner.names != [START]:
            break
        if (winner := winner.continued(limits)).collapsed.all():
            break
        runs = winner
    return runs


def _without_spare_class(runs: Runs) -> Runs | None:
    """The best mixture with two classes merged, unless that loses too much."""
    if runs.k < 2:
        return None
    smaller, answers = merged(runs), runs.ends.statistics.answers[0, 0]
    loss = (runs.ends.log_likelihood - smaller.ends.log_likelihood).item()
    n_answers = np.broadcast_to(answers, (runs.k, runs.model.rows.n_items)).sum()
    return smaller if loss < _MOST_GAIN * n_answers else None


def newcomer(runs: Runs) -> Newcomer | None:
    """The best further class for the one start, if the worst-fitted rows make one.

    If the mixture has a rare class, that may be two, so its members get a turn of their own.
    """
    sizes = runs.ends.statistics.sizes[0, 0]
    small = sizes < RARE * sizes.sum()
    turns = [np.zeros_like(small), small] if small.any() else [small]
    found = [one for first in turns if (one := _among_worst(runs, first))]
    return max(found, key=lambda one: one.gain, default=None)


def _among_worst(runs: Runs, first: Host) -> Newcomer | None:
    """By incremental EM (Neal and Hinton): the sums of all other rows stay as they are.

    The members of the classes that come `first` (K,) count as worse than any other row.
    """
    model, parameters, statistics = runs.model, runs.ends.parameters, runs.ends.statistics
    try:
        misfit = _misfit(model, parameters, first)
    except NonFiniteError:  # the squares of amounts beyond the root of the largest float
        return None
    drawn = most_important(model.given, min(tuned().rare.worst, model.rows.n_rows // 4 + 1), misfit)
    worst = model.of_rows(drawn.of(model.given))
    before, _ = worst.e_step(parameters, label=False)
    others = each(np.subtract, statistics, before.statistics).regrouped(_with_empty_class)

    found, larger = _seeded(worst, parameters, runs.k), None
    for _ in range(tuned().rare.steps):
        of_all = Statistics(
            family=each(np.add, others.family, found.family),
            sizes=np.maximum(others.sizes + found.sizes, 0),
            answers=np.maximum(others.answers + found.answers, 0),
        )
        larger = model.smoothed().m_step(of_all, larger)
        after, _ = worst.e_step(larger, label=False)
        found = after.statistics
    assert larger is not None

    # The other rows lose the new class's share of their prior.
    gains = after.log_likelihood - before.log_likelihood
    gains = (gains + others.sizes.sum() * np.log1p(-larger.prior.shares[..., -1]))[0]
    sizes = found.sizes[0, :, -1]
    one_subject = model.likelihood.item_statistics(statistics).one_subject.item()
    gains[sizes < (_LEAST_MEMBERS - 0.5) * one_subject] = 0
    if not gains[best := gains.argmax()] > 0:
        return None
    return Newcomer(pick(larger, np.array([[best]])), float(gains[best]), float(sizes[best]))


def _with_empty_class(sums: Host) -> Host:
    return np.concatenate([sums, np.zeros_like(sums[:, :, :1])], axis=2)


def _seeded(worst: MixtureModel, parameters: Parameters, k: int) -> Statistics:
    """The worst rows' sums for several starts, in each of which a few are moved to a new class."""
    rows, posterior = worst.rows, worst.classify(parameters, "probabilities").on_host()[0]
    ranks = np.arange(rows.n_rows)[:, None]
    seeds = np.hstack([ranks == np.arange(_SINGLE_SEEDS), ranks < _GROUP_SEEDS])[..., None]
    members = np.concatenate([posterior[:, None] * ~seeds, seeds], axis=2)
    source = rows.align(members.reshape(1, rows.n_rows, -1).astype(rows.frame.dtype))
    return worst.likelihood.sums_by_class(source, k + 1, source.n_items)


def _misfit(model: MixtureModel, parameters: Parameters, first: Host) -> Rows:
    """Each row's Pearson statistic in its likeliest class, Σ (f - mean)² / variance, standardised.

    The sum runs over the features f of its answers. It is linear in those and in their squares, so
    it is a score like the E-step's, and it does not depend on an item's units.
    """
    family, rows, k = model.family, model.given, len(first)
    labels = model.classify(parameters, "labels")
    own = family.linear.features if family.linear else (Value(),)
    levels = tuple(f for f in own if isinstance(f, Indicator))
    features: Features = levels if levels == own else (*levels, Value(), Square())
    scan = partial(rows.scan, width=k, planes=len(features))
    sums = scan(mixture.sums_by_class, features, labels.blockwise, k)
    answers = sums.answers[..., None, :]
    means = sums.totals / np.maximum(answers, 1e-300)
    if features != levels:
        means, squares = means[..., :-1, :], np.delete(means, -2, axis=-2)
    else:
        squares = means  # an indicator is its own square

    variances = np.maximum(squares - means**2, 0)
    pooled = (variances * answers).sum(axis=2, keepdims=True)
    pooled /= np.maximum(answers.sum(axis=2, keepdims=True), 1e-300)
    discrete = ~family.measured(rows.n_items) & (not family.is_density)
    widened = variances + _POOLED * pooled + _DISCRETE * discrete
    precisions = np.where(widened > 64 * rows.frame.eps * squares, 1 / widened, 0)

    natural = -2 * means * precisions
    natural[..., : len(levels), :] += precisions[..., : len(levels), :]
    natural = np.concatenate([natural, precisions[..., len(levels) :, :]], axis=-2)
    offsets = ((variances - means**2) * precisions).sum(axis=-2) - _HEAD_START * first[:, None]
    return scan(mixture.own_class_score, features, natural, offsets, labels.blockwise).rows
