"""A start for subjects who were given different booklets of items.

Other starts find the classes within each booklet, but seldom give a class one number in all of
them, and no step of Lloyd's or of EM can mend that. So each booklet is clustered alone, and its
classes are linked to the others' through the items that they share.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.block import Frame
from .._core.rows import Context, Rows
from .._rows.local import DenseStorage
from .class_means import class_means
from .lloyd import Pace, lloyd
from .numbering import matching
from .sampling import sample
from .seeding import plus_plus

_ROWS, _MOST_VALUES = 4096, 2**22  # that the start is made from
_ALIKE = 0.75  # the least cosine between two patterns of answers from one booklet
_MOST_TRIES = 48  # rows that may found a booklet
_LEAST_PER_CLASS = 8  # subjects in a booklet
_STARTS, _STEPS = 8, 40


class Linked(NamedTuple):
    """Some of the rows, and their classes; -1 for a row of no booklet."""

    rows: Rows
    labels: Rows

    def means(self, k: int) -> Host:
        """(B, K, J), in the frame's units."""
        return np.nan_to_num(class_means(self.rows, self.labels, k).means)


def linked_classes(
    rows: Rows, k: int, rng: np.random.Generator, standardise: bool = False
) -> Linked | None:
    """None unless the gaps fall into booklets."""
    if not rows.frame.gaps or k == 1:
        return None
    size = max(1, min(_ROWS, _MOST_VALUES // (rows.n_problems * rows.n_items)))
    some = sample(rows, size, np.random.default_rng(0))  # other gaps leave `rng` as it was
    values = some.on_host()
    weights = np.ones(values.shape[:2]) if some.weights is None else some.weights.on_host()[..., 0]
    labels = np.full(values.shape[:2], -1, np.int32)
    for own, answers, weight in zip(labels, values, weights, strict=True):
        booklets = _booklets(~np.isnan(answers) & (weight[:, None] > 0), k)
        if len(booklets) > 1:
            points = _centred(answers, standardise)
            parts = [_clustered(points[one], weight[one], k, rng, rows) for one in booklets]
            for one, part, numbers in zip(booklets, parts, _links(parts), strict=True):
                own[one] = numbers[part.labels]
    return Linked(some, some.align(labels[..., None])) if (labels >= 0).any() else None


def _booklets(answered: Host, k: int) -> list[Host]:
    """Groups of rows that answered nearly the same items, if they hold most of the rows."""
    patterns = answered.astype(np.float32)
    lengths = np.sqrt(patterns.sum(axis=1))
    free, groups = lengths > 0, []
    for founder in np.random.default_rng(0).permutation(len(free))[:_MOST_TRIES]:
        if free[founder]:
            alike = free & (patterns @ patterns[founder] >= _ALIKE * lengths * lengths[founder])
            if alike.sum() >= _LEAST_PER_CLASS * k:
                groups.append(np.flatnonzero(alike))
                free &= ~alike
    # Gaps that are merely scattered leave every group with some answers to nearly every item.
    skips = any((answered[one].mean(axis=0) < 0.1).mean() > 0.1 for one in groups)
    return groups if skips and 2 * free.sum() < np.count_nonzero(lengths) else []


def _centred(answers: Host, standardise: bool) -> Host:
    """With no value above 1, and NaN in the gaps."""
    cells = np.ma.masked_invalid(answers.astype(float))
    cells = cells / max(np.abs(cells).max(), 1e-300)
    cells = cells - cells.mean(axis=0)
    if standardise:
        deviations = cells.std(axis=0).filled(0)
        cells = cells / np.where(deviations > 0, deviations, 1)
    return (cells / max(np.abs(cells).max(), 1e-300)).filled(np.nan)


class _Part(NamedTuple):
    """One booklet's classes."""

    labels: Host
    means: Host  # (K, J)
    answers: Host  # (K, J): their weight on each item


def _clustered(points: Host, weights: Host, k: int, rng: np.random.Generator, like: Rows) -> _Part:
    frame, column = Frame("float64", gaps=True), DenseStorage(weights[None, :, None])
    rows = Rows(DenseStorage(points[None]), Context(frame, {}, like.monitor, column))
    runs = lloyd(rows, plus_plus(rows, k, _STARTS, rng), _STEPS, 1e-4, pace=Pace.RACE).runs
    run, labels = lloyd(rows, runs.best().means, 1, 0, keep="labels")
    return _Part(labels.on_host()[0, :, 0], run.means[0, 0], run.answers[0, 0])


def _links(parts: list[_Part]) -> list[Host]:
    """For each booklet, the common numbers of its classes.

    Booklets join one at a time: next the one whose best match stands out most from its others.
    """
    k = len(parts[0].means)
    numbers = {0: np.arange(k)}
    answers, totals = parts[0].answers.copy(), parts[0].means * parts[0].answers
    while len(numbers) < len(parts):
        means = totals / np.maximum(answers, 1e-300)
        costs = {i: _ward(p, means, answers) for i, p in enumerate(parts) if i not in numbers}
        matches = {i: matching(-table[None])[0] for i, table in costs.items()}
        joining = max(costs, key=lambda i: _margin(costs[i], matches[i]))
        part, numbers[joining] = parts[joining], matches[joining]
        answers[numbers[joining]] += part.answers
        totals[numbers[joining]] += part.means * part.answers
    return [numbers[i] for i in range(len(parts))]


def _ward(part: _Part, means: Host, answers: Host) -> Host:
    """(K, K): what merging each of its classes with each of these adds to the sum of squares."""
    own = part.answers[:, None]
    weights = own * answers / np.maximum(own + answers, 1e-300)
    return (weights * (part.means[:, None] - means) ** 2).sum(axis=2)


def _margin(costs: Host, match: Host) -> float:
    """The least that swapping two classes of a match would add to its cost."""
    extra = costs[:, match] - costs[np.arange(len(match)), match][:, None]
    return float((extra + extra.T)[np.triu_indices(len(match), 1)].min())
