"""The last stage of the search for a mixture whose prior is more than shares.

The best mixture under shares settles the family, and is the first start. Random starts join it.
"""

from typing import NamedTuple

import numpy as np

from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._rows.local import DenseStorage
from ...._solvers.em import Limits
from ...._solvers.sampling import draw, takes_sample
from ...._solvers.starts import side_by_side
from ..model import MixtureModel, Target
from ..priors import AnyPrior
from ..records import Parameters
from .optimum import FEW_IN_SAMPLE
from .runs import Runs, Tally
from .subset import has_few_items


class Start(NamedTuple):
    """Where the last run of EM begins."""

    target: Target
    parameters: Parameters
    name: str  # of the start that won
    tally: Tally = Tally.of(1)

    @staticmethod
    def at(best: Runs) -> "Start":
        """Where the one start stands."""
        return Start(best.target, best.ends.parameters, best.names[0], best.tally)


def start_under(
    prior: AnyPrior,
    rows: Rows,
    mixture: Runs,
    random_starts: int | None,
    limits: Limits,
    rng: np.random.Generator,
) -> Start:
    """`rows` are the mixture's, with the weights and the side columns that the prior needs."""
    tuning, plain, k = tuned().prior, mixture.model, mixture.k
    prior.check_layout(k)
    size = max(tuning.sample, tuning.sample_per_class * k)

    def under_prior(model: MixtureModel) -> Target:
        own = MixtureModel(model.likelihood, prior, mixture.target.constant)
        return mixture.target._replace(model=own)

    def as_start(parameters: Parameters) -> Parameters:
        return parameters._replace(prior=prior.start(parameters.prior.shares))

    whole = under_prior(
        plain if rows.context.weights is plain.given.context.weights else plain.of_rows(rows)
    )
    sample = _sample_of_subjects(rows, prior.rows_per_subject, size, rng)
    some = plain if sample is None else plain.of_rows(sample)
    target = whole if sample is None else under_prior(some)

    starts, names = mixture.ends.parameters, mixture.names
    if random_starts is None:
        random_starts = tuning.random_starts if has_few_items(rows) and k > 1 else 0
    if random_starts:
        starts = side_by_side(starts, some.random_start(k, random_starts, rng))
        names = [*names, *["random"] * random_starts]
    runs = Runs.of(target, as_start(starts), names, Limits(tuning.steps_to_choose))
    finalists = runs.ranked(0, tuning.finalists)
    best = Runs.of(
        target, finalists.ends.parameters, finalists.names, limits, tally=finalists.tally
    ).best()
    if sample is None:
        return Start.at(best)

    # The sample may lack an answer or a move; or a rare class, which the mixture then has.
    items, found = some.likelihood.item_statistics(best.ends.statistics), best.ends.parameters
    softened = Parameters(
        some.family.m_step(items, found.family, items.one_subject), prior.beyond_sample(found.prior)
    )
    if mixture.shares.min() * size >= FEW_IN_SAMPLE:
        return Start(whole, softened, best.names[0], best.tally)
    both = side_by_side(softened, as_start(mixture.ends.parameters))
    names, tally = best.names + mixture.names, best.tally.beside(Tally.of(1))
    return Start.at(Runs.of(whole, both, names, Limits(tuning.steps_on_all), tally=tally).best())


def _sample_of_subjects(
    rows: Rows, rows_per_subject: int, size: int, rng: np.random.Generator
) -> Rows | None:
    """All rows of `size` subjects, under weights that count those drawn. None if all are few."""
    subjects = rows
    if rows_per_subject > 1:
        n_subjects = rows.n_rows // rows_per_subject
        weights = np.ones((1, n_subjects, 1), rows.frame.dtype)
        weights = weights if rows.weights is None else rows.weights.on_host()[:, :n_subjects]
        subjects = Rows.of(DenseStorage(weights), {}, rows.monitor)
        subjects = subjects.weighted(subjects)
    if not takes_sample(subjects, size, "mixture sample"):
        return None
    indices, drawn = draw(subjects, size, rng)
    in_rows = indices + subjects.n_rows * np.arange(rows_per_subject)[:, None]
    taken = rows.weighted(None).take(in_rows.reshape(1, -1))
    if drawn is None:
        return taken
    drawn = (drawn / max(1, drawn.mean())).astype(rows.frame.dtype)
    return taken.weighted(taken.align(np.tile(drawn, rows_per_subject)[..., None]))
