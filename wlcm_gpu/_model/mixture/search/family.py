"""Choose the family with the least BIC on all rows. A sample only rules out those far behind."""

import math
from collections.abc import Callable

from ..families.base import AnyFamily
from ..model import Target
from .runs import Runs, few_steps, race, sound

_ERRORS = 3  # standard errors of a sample's estimate: a family that is further behind is out


def least_bic(
    on_sample: list[Runs], weight: float, on_all_rows: Callable[[AnyFamily], Target]
) -> AnyFamily:
    """The winning family. Each subject of the sample stands for `weight` subjects."""
    close = [runs.best() for runs in may_win(sound(on_sample), weight)]
    if len(close) == 1:
        return close[0].model.family
    rivals = [
        Runs.of(on_all_rows(runs.model.family), runs.as_start(), runs.names, few_steps())
        for runs in close
    ]
    return race(rivals, few_steps()).model.family


def may_win(on_sample: list[Runs], weight: float, slack: float = 0.0) -> list[Runs]:
    """The runs whose family may have the least BIC on all rows, if it gains `slack` besides.

    With p parameters, a sample's log-likelihood l is about p/2 too high by chance, so that of all
    rows is about w l - (w - 1) p/2. A difference between two families has a variance of about
    2 |Δl| + |Δp|/2 on the sample.
    """
    found = [runs.comparable for runs in on_sample]
    bics = [
        one._replace(
            log_likelihood=weight * one.log_likelihood - (weight - 1) * one.n_parameters / 2,
            n_subjects=weight * one.n_subjects,
        ).bic
        for one in found
    ]
    leader, close = found[bics.index(min(bics))], []
    for runs, one, bic in zip(on_sample, found, bics, strict=True):
        variance = 2 * abs(one.log_likelihood - leader.log_likelihood)
        variance += abs(one.n_parameters - leader.n_parameters) / 2
        if bic - 2 * weight * (_ERRORS * math.sqrt(variance) + runs.reach + slack) <= min(bics):
            close.append(runs)
    return close
