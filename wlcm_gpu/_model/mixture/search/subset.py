"""The rows on which the search runs: all of them, their distinct ones, or a sample."""

from typing import NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.rows import Context, Rows
from ...._core.tuning import tuned
from ...._kernels import classes
from ...._rows.local import DenseStorage
from ...._solvers.conditioning import conditioned
from ...._solvers.covering import far_rows_first
from ...._solvers.sampling import large_sample, takes_sample
from ..families import Answers

_MOST_VALUES = 2**25  # of a sample, which is a copy


class Subset(NamedTuple):
    """Rows to search on."""

    subjects: Rows  # all, or a sample
    rows: Rows  # the same, with equal rows merged if there are few items
    is_sample: bool = False
    weight: float = 1.0  # how many subjects one of its own stands for

    def part_of(self, answers: Answers) -> Answers:
        """Its own answers, given those of all rows."""
        return answers if self.rows is answers.rows else Answers(self.rows)

    def design_effect(self) -> float:
        """How many times more a parameter gains by chance: Σ w² / Σ w, or 1 for repeats."""
        weights = self.subjects.weights
        if weights is None or Answers(weights).whole:
            return 1.0
        sums = weights.weighted(weights).widened().scan(classes.item_sums)
        return float(sums.totals.item() / sums.sizes.item())


def has_few_items(rows: Rows) -> bool:
    """Whether the likelihood is rugged, and a pass over the distinct rows cheap."""
    return rows.n_items <= tuned().search.few_items


def subset_of(rows: Rows, k: int, rng: np.random.Generator) -> Subset:
    """For rows in their own units. Few items come to the host, where steps have no latency."""
    tuning = tuned().search
    size = max(
        tuning.sample,
        tuning.sample_per_class * k,
        tuning.sample_per_item * rows.n_items,
    )
    size = max(tuning.sample_per_class * k, min(size, _MOST_VALUES // rows.storage.values_per_row))
    subset = Subset(rows, rows)
    if takes_sample(rows, size, "mixture sample"):
        sample = conditioned(rows, lambda framed: far_rows_first(framed, k, size, rng))
        sample = sample.in_frame(rows.frame)
        # One that falls short of its size has every row with weight.
        subset = Subset(sample, sample) if sample.n_rows < size else standing_for(rows, sample)
    if has_few_items(rows) and rows.shortcuts.take("distinct rows"):
        return subset._replace(rows=distinct_rows(subset.subjects))
    return subset


def second_sample(rows: Rows, first: Subset) -> Subset | None:
    """A larger one, which is still a small part of the rows. None if it would be little larger."""
    most = _MOST_VALUES // rows.storage.values_per_row
    size = min(rows.n_rows // tuned().search.second_sample, most)
    if size < 2 * first.subjects.n_rows:
        return None
    # A fixed seed, so that the search draws the same numbers whether or not it needs this.
    return standing_for(rows, large_sample(rows, size, np.random.default_rng(0)))


def standing_for(rows: Rows, sample: Rows) -> Subset:
    """A sample whose weights count the subjects drawn, or criteria would take noise for classes."""
    if (weights := sample.weights) is None:
        return Subset(sample, sample, True, rows.n_rows / sample.n_rows)
    weight = max(1, sample.scan(classes.item_sums).sizes.item() / sample.n_rows)
    subjects = sample.weighted(sample.align(weights.collect() / weight))
    return Subset(subjects, subjects, True, weight)


def on_host(rows: Rows) -> tuple[Host, Host]:
    """All stored rows (N, J), dense and in float64; and their weights (N,)."""
    taken = rows.take(np.arange(rows.n_rows)[None])
    weights = np.ones(rows.n_rows) if taken.weights is None else taken.weights.on_host()[0, :, 0]
    return taken.on_host()[0].astype(np.float64), weights.astype(np.float64)


def host_rows(values: Host, weights: Host | None, like: Rows) -> Rows:
    """Values (N, J) and weights as a source, with the gaps and the kernels of some other rows."""
    column = None if weights is None else DenseStorage(weights[None, :, None])
    frame = like.frame._replace(dtype="float64")
    return Rows(
        DenseStorage(values[None]), Context(frame, like.context.twins, like.monitor, column)
    )


def distinct_rows(rows: Rows) -> Rows:
    """Each pattern of answers once, with the weight of all who gave it."""
    values, weights = on_host(rows)
    values, weights = np.ascontiguousarray(values[weights > 0]), weights[weights > 0]
    patterns = values.view(f"V{values.itemsize * values.shape[1]}").ravel()  # so NaN equals NaN
    _, first, inverse = np.unique(patterns, return_index=True, return_inverse=True)
    return host_rows(values[first], np.bincount(inverse, weights), rows)
