"""The best mixture for each number of classes, and the table of their fit indices."""

import contextlib
import math

import numpy as np

from ..._solvers.em import Limits
from ..._solvers.kmeans import TooFewRowsError
from ..families import Family
from ..lookahead import last_climb
from ..search.family import STEPS_ON_ALL_ROWS
from ..search.optimum import Search
from ..search.rare import RARE, newcomer
from ..search.runs import Runs

# Too few classes make the answers look overdispersed, so the first family is chosen for these.
FIRST_K = 4
_CLEAR_GAIN = 2  # in log-likelihood for each member: the tail of a common class gains far less


def first_family(search: Search) -> Family:
    """The one to begin with, whatever the most classes to try."""
    for k in range(FIRST_K, 1, -1):
        with contextlib.suppress(TooFewRowsError):
            return search.best_family(k, roughly=True)
    return search.best_family(1, roughly=True)


def optima(search: Search, family: Family, most: int, limits: Limits, exact: bool) -> list[Runs]:
    """For k = 1, 2, ..., as long as the rows can fill k classes. If `exact`, on all rows."""
    found = []
    with contextlib.suppress(TooFewRowsError):
        for k in range(1, most + 1):
            runs = search.best(family, k, limits)
            if exact and search.subset.is_sample:
                runs = search.beyond_sample(runs)
                with runs.model.rows.monitor.stage("em"):
                    climb = last_climb(runs.model, runs.climbs.parameters, limits, False).climbs
                runs = runs._replace(climbs=climb)
            found.append(runs)
    return found


def indices(runs: Runs) -> dict[str, float]:
    """A line of the table. A collapsed variance leaves the likelihood without a maximum."""
    criteria, shares = runs.criteria, runs.climbs.parameters.shares
    if runs.collapsed.all():
        criteria = criteria._replace(log_likelihood=np.nan, entropy=np.nan)
    return {
        "k": shares.shape[-1],
        "log_likelihood": criteria.log_likelihood,
        "n_parameters": criteria.n_parameters,
        "aic": criteria.aic,
        "bic": criteria.bic,
        "adjusted_bic": criteria.adjusted_bic,
        "entropy": criteria.entropy,
        "smallest_share": float(np.min(shares)),
    }


def adds_clear_class(smaller: Runs, larger: Runs) -> bool:
    """Whether one more class is a rare one that lowers BIC, and gains much for each member."""
    before, after = smaller.criteria, larger.criteria
    size = larger.climbs.moments.sizes.min()
    rare = size < RARE * after.n_subjects
    clear = after.log_likelihood - before.log_likelihood > _CLEAR_GAIN * size
    return rare and clear and after.bic < before.bic and not larger.collapsed.all()


def lacks_rare_class(search: Search, on_sample: Runs) -> bool:
    """Whether all rows hold a clear further class, which lowers BIC but is too rare to sample."""
    target = search.on_all_rows(on_sample.model.family)
    runs = target.run(on_sample.as_start(), on_sample.names, Limits(STEPS_ON_ALL_ROWS - 1))
    if (new := newcomer(runs)) is None:
        return False
    criteria, k = runs.criteria, on_sample.climbs.parameters.shares.shape[2]
    penalty = criteria.n_parameters / k * math.log(criteria.n_subjects) / 2
    return new.size < RARE * criteria.n_subjects and new.gain > max(penalty, _CLEAR_GAIN * new.size)
