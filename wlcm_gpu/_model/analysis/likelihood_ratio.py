"""The bootstrap likelihood-ratio test of K classes against K - 1 (McLachlan's)."""

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._solvers.em import Limits
from ..._solvers.kmeans import TooFewRowsError
from ..mixture.families import Answers
from ..mixture.model import Target
from ..mixture.search.optimum import Search
from ..mixture.search.runs import Runs
from ..mixture.search.subset import Subset, distinct_rows, has_few_items, host_rows, on_host

_MOST_VALUES = 2**26  # of a data set that is drawn again and again on the host
_LIMITS = Limits(tol=1e-6)  # the statistic is needed to about a tenth


def subjects_to_redraw(rows: Rows) -> Host:
    """The answers (N, J), each row as often as its weight says."""
    if rows.n_rows * rows.n_items <= _MOST_VALUES:
        values, weights = on_host(rows)
        if (weights % 1).any():
            raise InputError(
                "The likelihood-ratio test draws whole subjects, so it takes no fractional or "
                "sampling weights. Leave out n_resamples, and go by BIC."
            )
        if weights.sum() * rows.n_items <= _MOST_VALUES:
            return np.repeat(values, weights.astype(np.int64), axis=0)
    raise InputError(
        f"The likelihood-ratio test redraws every answer, and takes at most {_MOST_VALUES:,}. "
        "Run it on a sample of the subjects, or leave out n_resamples."
    )


def p_value(
    answers: Host, smaller: Runs, larger: Runs, count: int, rng: np.random.Generator
) -> float:
    """How often `count` draws from the smaller mixture gain as much from one more class."""
    if smaller.collapsed.all() or larger.collapsed.all():
        return np.nan
    gain = larger.criteria.log_likelihood - smaller.criteria.log_likelihood
    exceeded = sum(
        _gain(_redrawn(answers, smaller, rng), smaller, rng) >= gain for _ in range(count)
    )
    return (1 + exceeded) / (1 + count)


def _redrawn(answers: Host, source: Runs, rng: np.random.Generator) -> Rows:
    """New answers from the same subjects, with the same gaps."""
    shares = source.shares[0, 0]
    labels = rng.choice(len(shares), len(answers), p=shares)
    drawn = source.model.family.draw(rng, source.ends.parameters.family, labels, answers)
    like = source.model.rows
    values = np.where(np.isnan(answers), np.nan, like.frame.decode(drawn[None])[0])
    rows = host_rows(values, None, like.in_units(None, None))
    merges = has_few_items(rows) and rows.shortcuts.take("distinct rows")
    return distinct_rows(rows) if merges else rows


def _gain(rows: Rows, source: Runs, rng: np.random.Generator) -> float:
    """The larger mixture gets the search that the data had. The smaller starts from the truth."""
    family, truth, answers = source.model.family, source.ends.parameters, Answers(rows)
    target = Target(source.model.of_rows(rows), family.constant(answers), source.target.steps)
    smaller, k = Runs.of(target, truth, source.names, _LIMITS), source.k + 1
    try:
        search = Search(answers, Subset(rows, rows), [family], k, rng)
        larger = search.best(family, k, _LIMITS)
    except TooFewRowsError:
        return 0.0
    return larger.criteria.log_likelihood - smaller.criteria.log_likelihood
