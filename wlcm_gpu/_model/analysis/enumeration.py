"""The best mixture for each number of classes, and the table of their fit indices."""

import contextlib
import itertools
import math

import numpy as np

from ..._core.errors import InputError
from ..._core.rows import Rows
from ..._solvers.em import Limits
from ..._solvers.kmeans import TooFewRowsError
from ..mixture.derivatives import derivatives_of
from ..mixture.families import AnyFamily
from ..mixture.information.identification import cannot_be_identified
from ..mixture.information.lo_mendell_rubin import Maximum, Test, lo_mendell_rubin
from ..mixture.information.polish import polished
from ..mixture.information.sums import check_size
from ..mixture.lookahead import last_run
from ..mixture.search.optimum import Search
from ..mixture.search.rare import RARE, newcomer
from ..mixture.search.runs import Runs

# Too few classes make the answers look overdispersed, so the first family is chosen for these.
FIRST_K = 4
_CLEAR_GAIN = 2  # in log-likelihood for each member: the tail of a common class gains far less
_FOR_EIGENVALUES = 50  # rows for each parameter, whose sums take as long
_STEPS_BEFORE_LOOKING = 2  # on all rows, for a rare class: one to leave the sample's optimum


def first_family(search: Search) -> AnyFamily:
    """The one to begin with, whatever the most classes to try."""
    for k in range(FIRST_K, 1, -1):
        with contextlib.suppress(TooFewRowsError):
            return search.contest.best_family(k, roughly=True)
    return search.contest.best_family(1, roughly=True)


def optima(search: Search, family: AnyFamily, most: int, limits: Limits, exact: bool) -> list[Runs]:
    """For k = 1, 2, ..., as long as the rows can fill k classes. If `exact`, on all rows."""
    found = []
    with contextlib.suppress(TooFewRowsError):
        for k in range(1, most + 1):
            runs = search.best(family, k, limits)
            if exact and search.subset.is_sample:
                runs = search.beyond_sample(runs)
                with runs.model.rows.monitor.stage("em"):
                    ends = last_run(runs.model, runs.ends.parameters, limits, label=False).ends
                runs = runs._replace(ends=ends)
            found.append(runs)
    return found


def indices(runs: Runs) -> dict[str, float]:
    """A row of the table. A collapsed variance leaves the likelihood without a maximum."""
    criteria, shares = runs.criteria, runs.shares
    if runs.collapsed.all():
        criteria = criteria._replace(log_likelihood=np.nan, entropy=np.nan)
    return {
        "k": runs.k,
        "log_likelihood": criteria.log_likelihood,
        "n_parameters": criteria.n_parameters,
        "aic": criteria.aic,
        "bic": criteria.bic,
        "adjusted_bic": criteria.adjusted_bic,
        "entropy": criteria.entropy,
        "smallest_share": float(np.min(shares)),
    }


def further_indices(runs: Runs) -> dict[str, float]:
    """The columns that follow those of earlier releases."""
    caic = np.nan if runs.collapsed.all() else runs.criteria.caic
    return {"caic": caic, "replications": runs.tally.reached.item(), "starts": runs.tally.tried}


def ratio_tests(
    mixtures: list[Runs], rows: Rows, sampling: bool, have_converged: bool, most: float
) -> list[Test]:
    """Each against the one before, on the rows of their subjects.

    There is none past `most` of the work that `work_of_test` counts.
    """
    model = mixtures[0].model.of_rows(rows)

    def at_maximum(runs: Runs) -> Maximum | None:
        if runs.collapsed.all() or model.family.is_shrunk or work_of_test(runs, rows) > most:
            return None
        count = runs.criteria.n_parameters
        if cannot_be_identified(runs.model, runs.ends.parameters, runs.ends.statistics, count):
            return None
        runs = runs if have_converged else runs.continued(Limits())
        parameters, is_near = polished(runs.model, runs.ends.parameters, sampling)
        return Maximum(parameters, runs.criteria) if is_near else None

    return [Test()] + [
        lo_mendell_rubin(model, larger, smaller, sampling) if smaller and larger else Test()
        for smaller, larger in itertools.pairwise(map(at_maximum, mixtures))
    ]


def work_of_test(runs: Runs, rows: Rows) -> float:
    """About the multiplications for its sums and its eigenvalues; infinite if it has no test."""
    try:
        check_size(family := derivatives_of(runs.model.family, runs.ends.parameters.family))
    except InputError:
        return math.inf
    size = 2 * family.k * (family.size + 1)
    return size**2 * (rows.n_rows + _FOR_EIGENVALUES * size)


def adds_clear_class(smaller: Runs, larger: Runs) -> bool:
    """Whether one more class is a rare one that lowers BIC, and gains much for each member."""
    before, after = smaller.criteria, larger.criteria
    size = larger.ends.statistics.sizes.min()
    rare = size < RARE * after.n_subjects
    clear = after.log_likelihood - before.log_likelihood > _CLEAR_GAIN * size
    return rare and clear and after.bic < before.bic and not larger.collapsed.all()


def lacks_rare_class(search: Search, on_sample: Runs) -> bool:
    """Whether all rows hold a clear further class, which lowers BIC but is too rare to sample."""
    target = search.contest.on_all_rows(on_sample.model.family)
    runs = Runs.of(target, on_sample.as_start(), on_sample.names, Limits(_STEPS_BEFORE_LOOKING))
    if (new := newcomer(runs)) is None:
        return False
    criteria, k = runs.criteria, runs.k
    penalty = criteria.n_parameters / k * math.log(criteria.n_subjects) / 2
    return new.size < RARE * criteria.n_subjects and new.gain > max(penalty, _CLEAR_GAIN * new.size)
