"""When a family may not compete in "auto", since it could win by BIC and yet lose the classes."""

import numpy as np

from ..families import Categorical, Multinomial, Ordinal
from ..families.binomial import Binomial
from ..families.overdispersed import FEW_COUNTS
from ..families.poisson import Poisson
from ..families.records import EDGE
from .runs import Runs
from .subset import Subset

_MOST_OF_GAIN = 0.8  # of the categorical's over one class: order must explain this much


def totals_hold_classes(rivals: list[Runs]) -> bool:
    """Whether counts are likelier under the Poisson or the binomial than given their totals.

    Then the classes differ in volume, which the families of overdispersed counts would ignore; or
    the counts are not overdispersed.

    Where all totals are about equal, the Poisson can be the likelier by chance, so its classes must
    differ in volume too. Not so for a few items: those are then measured parts of a whole.
    """
    kinds = Binomial, Poisson, Multinomial
    of_counts = [runs for runs in rivals if isinstance(runs.model.family, kinds)]
    likeliest = max(of_counts, key=lambda runs: runs.criteria.log_likelihood, default=None)
    if likeliest is None or likeliest.model.family.is_given_totals:
        return False
    if isinstance(likeliest.model.family, Binomial) or likeliest.model.rows.n_items < FEW_COUNTS:
        return True
    return _differ_in_volume(likeliest.best())


def _differ_in_volume(poisson: Runs) -> bool:
    """Whether BIC would give each class a factor of its own on the items' overall rates."""
    rates = poisson.ends.parameters.family.means[0, 0, :, 0]
    answers = np.broadcast_to(poisson.ends.statistics.answers[0, 0], rates.shape)
    overall = (answers * rates).sum(axis=0) / np.maximum(answers.sum(axis=0), EDGE)
    observed, expected = np.maximum([np.vecdot(answers, rates), answers @ overall], EDGE)
    gain = observed @ np.log(observed / expected)
    return bool(2 * gain >= (poisson.k - 1) * np.log(poisson.criteria.n_subjects))


def order_hides_classes(trial: Runs, rivals: list[Runs], subset: Subset) -> bool:
    """Whether an ordinal trial misses much of what the categorical's classes explain.

    That is so for codes in no order, and for ratings whose classes differ in their use of the
    extremes. With few subjects, BIC would still prefer the fewer parameters.
    """
    free = next(
        (runs.best() for runs in rivals if isinstance(runs.model.family, Categorical)), None
    )
    if free is None or not isinstance(trial.model.family, Ordinal):
        return False
    family, likelihood = free.model.family, free.model.likelihood
    pooled = likelihood.item_statistics(free.ends.statistics).pooled()
    shares = family.categories(family.m_step(pooled, None, 0.0))
    assert shares is not None
    logs = np.log(np.maximum(shares.probabilities, EDGE))
    of_one = np.sum((shares.probabilities * logs).sum(axis=3) * pooled.answers)
    n_of_one = sum(family.free_parameters(pooled, 1).values())
    by_chance = subset.design_effect() / 2  # for each parameter

    def gain(runs: Runs) -> float:
        """Over one class, which both families fit alike; less what parameters gain by chance."""
        found = runs.criteria
        return float(found.log_likelihood - of_one - by_chance * (found.n_parameters - n_of_one))

    return gain(trial) + trial.reach < _MOST_OF_GAIN * gain(free)
