"""What a sample can say of the families' BIC on all rows."""

import math

from ..model import Target
from .runs import Runs, few_steps

_ERRORS = 3  # standard errors of a sample's estimate: a family that is further behind is out


def carried_to(target: Target, runs: Runs) -> Runs:
    """The best start of a sample, after a few steps on more rows."""
    best = runs.best()
    return Runs.of(target, best.as_start(), best.names, few_steps())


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
