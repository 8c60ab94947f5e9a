"""Leave each row out of the classes that it is scored in.

With many items, a row's own rare answers hold it in whichever class it began in, and EM stops at
once. Steps in which it has no say let it go. They only make a start, which must then prove likelier
than the mixture that it came from. So two simple models serve for all families: free probabilities
for a few levels, and proportions for counts.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ...._core.arrays import Host
from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._kernels import left_out, mixture
from ...._kernels.features import Value
from ...._solvers.em import Limits
from ..families import Answers, Categorical
from ..families.records import EDGE
from .runs import Runs, likelier

START = "left-out"
_FACTOR = 4  # between the pseudo-counts that are tried

# From a posterior, the weight of one subject, and that of the typical answers added to each class.
Step: TypeAlias = Callable[[Rows, float, float], left_out.Step]


def with_rows_left_out(runs: Runs, answers: Answers, limits: Limits, weight: float = 1) -> Runs:
    """The one start on these answers, or a likelier one. Each stands for `weight` subjects."""
    if not _may_hold_rows(runs, weight) or (step := _step_for(runs, answers)) is None:
        return runs
    model, tuning = runs.model, tuned().left_out
    subject = model.likelihood.item_statistics(runs.ends.statistics).one_subject.item()
    added, found = _first_step(step, model.classify(runs.ends.parameters, "probabilities"), subject)
    if found.moved.item() < subject / 2:
        return runs
    for _ in range(tuning.steps):
        found = step(found.posterior, subject, added)
        if found.moved.item() < max(tuning.settled * answers.n_subjects, subject / 2):
            break
    posterior = found.posterior
    sums = model.likelihood.sums_by_class(posterior, runs.k, runs.k, runs.ends.parameters.family)
    return likelier(runs, model.softened(sums, runs.ends.parameters, share=0), START, limits)


def _may_hold_rows(runs: Runs, weight: float) -> bool:
    """Whether the smallest class has many parameters for its members among all rows."""
    criteria, rows = runs.criteria, runs.model.rows
    members = weight * runs.shares.min() * min(criteria.n_subjects, rows.n_rows)
    return bool(criteria.n_parameters / runs.k > tuned().left_out.influence * members)


def _first_step(step: Step, posterior: Rows, subject: float) -> tuple[float, left_out.Step]:
    """With the pseudo-counts under which the classes best predict the rows that are left out."""
    added, best = subject, step(posterior, subject, subject)
    for _ in range(tuned().left_out.trials):
        found = step(posterior, subject, _FACTOR * added)
        if found.log_likelihood.item() <= best.log_likelihood.item():
            break
        added, best = _FACTOR * added, found
    return added, best


def _step_for(runs: Runs, answers: Answers) -> Step | None:
    """None for measurements, and for items of several kinds."""
    family = runs.model.family
    if family.is_density or not answers.whole:
        return None
    if family.has_levels and answers.are_few_whole_numbers:
        return partial(_of_levels, answers.rows, Categorical.of(answers.levels))
    return partial(_of_counts, answers.rows) if family.support.low == 0 else None


def _of_levels(
    rows: Rows, family: Categorical, posterior: Rows, subject: float, added: float
) -> left_out.Step:
    features, k = family.features, posterior.n_items
    scan = partial(rows.scan, width=2 * k, planes=len(features))
    sums = scan(mixture.sums_by_class, features, posterior.blockwise, k)
    answers = sums.answers[..., None, :]
    first = np.maximum(answers - sums.totals.sum(axis=3, keepdims=True), 0)
    counts = np.concatenate([first, sums.totals], axis=3)  # (1, 1, K, L, J)
    usual = counts.sum(axis=2, keepdims=True) / np.maximum(answers.sum(2, keepdims=True), 1e-300)

    own = np.array([0, subject])[
        :, None, None, None
    ]  # in the place of S: with the row, and without
    others = np.maximum(counts - own, 0) + added * np.maximum(usual, EDGE)
    logs = np.log(others / (np.maximum(answers - own, 0) + added))
    natural, offsets = logs[..., 1:, :] - logs[..., :1, :], -logs[..., 0, :]
    log_shares = _log_shares(sums.sizes)
    return scan(left_out.of_levels, posterior.blockwise, log_shares, features, natural, offsets)


def _of_counts(rows: Rows, posterior: Rows, subject: float, added: float) -> left_out.Step:
    k = posterior.n_items
    sums = rows.scan(mixture.sums_by_class, (Value(),), posterior.blockwise, k, width=k, planes=1)
    totals, answers = sums.totals[:, 0, :, 0], sums.answers[:, 0]
    usual = totals.sum(axis=1, keepdims=True) / np.maximum(answers.sum(1, keepdims=True), 1e-300)
    args = _log_shares(sums.sizes), totals, added * np.maximum(usual, EDGE), subject
    return rows.scan(left_out.of_counts, posterior.blockwise, *args, width=4 * k, planes=2)


def _log_shares(sizes: Host) -> Host:
    """(1, K)."""
    return np.log(np.maximum(sizes[:, 0] / sizes.sum(), EDGE))
