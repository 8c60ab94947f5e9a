"""The model that `select_k` chose, on all rows."""

import dataclasses
import math
from functools import partial

from ..._core.arrays import UserArray
from ..._core.errors import InputError
from ..._solvers.em import Limits
from ..job import Options, open_job
from ..methods.mixture_fit import as_refined_fit, finish
from ..methods.sck import sck
from ..mixture.families import Answers
from ..mixture.model import Target
from ..mixture.search.runs import Runs, Tally
from ..mixture.search.under_prior import Start
from ..results.choice import Choice, Pending
from ..results.fit import Fit
from .at_fit import are_equally_likely


def with_model(choice: Choice, responses: UserArray, options: Options) -> Choice:
    """On a large R that model can take longer than the whole table, so it waits to be asked for."""
    own = dataclasses.replace(choice, table=choice.table.copy())  # which a caller may sort
    make = partial(_finished, own, responses, options)
    return dataclasses.replace(choice, model=Pending(make, options.get("group") is not None))


def _finished(choice: Choice, responses: UserArray, options: Options) -> Fit:
    assert choice.k is not None
    if choice.mixture is None:
        return sck(responses, choice.k, rank="auto" if choice.method == "edge" else None, **options)
    row = choice.table.iloc[choice.k - 1]
    with open_job(responses, options, lambda: None) as job:
        answers = Answers.for_many_passes(job.rows)
        family = choice.mixture.family
        target = Target.of(family, answers)
        parameters = choice.mixture.in_units(target.model.rows.frame).parameters
        runs = Runs.of(target, parameters, ["table"], Limits(1))
        own, listed = runs.criteria.log_likelihood, row["log_likelihood"]
        if choice.n_sampled:  # other rows may hold answers that a class had none of
            parameters = runs.as_start()
        elif math.isfinite(listed) and not are_equally_likely(own, listed):
            raise InputError(
                "The responses or their weights have changed since select_k, so its model no "
                "longer fits them. Read choice.fit before you change them, or call lca."
            )
        tally = Tally(int(row["starts"]), Tally.of(1).reached * int(row["replications"]))
        found = finish(target, parameters, Limits(), label=True)
        start = Start(target, parameters, "table", tally)
        return as_refined_fit(job, answers, found, "lca", family.called, job.items, start)
