"""When a family may not compete in "auto", since it could win by BIC and yet lose the classes."""

import numpy as np

from ...._solvers.em import Limits
from ..families import Categorical, Multinomial, Ordinal
from ..families.binomial import Binomial
from ..families.overdispersed import FEW_COUNTS
from ..families.poisson import Poisson
from ..families.records import EDGE
from .runs import Runs, sound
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
    free = _without_order(trial, rivals)
    if free is None:
        return False
    pooled = free.model.likelihood.item_statistics(free.ends.statistics).pooled()
    of_one = _log_likelihood_of_one_class(free)
    n_of_one = sum(free.model.family.free_parameters(pooled, 1).values())
    by_chance = subset.design_effect() / 2  # for each parameter

    def gain(runs: Runs) -> float:
        """Over one class, which both families fit alike; less what parameters gain by chance."""
        found = runs.criteria
        return float(found.log_likelihood - of_one - by_chance * (found.n_parameters - n_of_one))

    return gain(trial) + trial.reach < _MOST_OF_GAIN * gain(free)


def _without_order(trial: Runs, rivals: list[Runs]) -> Runs | None:
    """The best rival in which the trial's ordinal items are categorical, if it has any."""
    if not any(isinstance(part, Ordinal) for part in trial.model.family.of_parts):
        return None
    n_items = trial.model.rows.n_items
    are_ordinal = np.broadcast_to(trial.model.family.called, n_items) == "ordinal"
    free = [
        runs
        for runs in rivals
        if (np.broadcast_to(runs.model.family.called, n_items)[are_ordinal] == "categorical").all()
    ]
    return min(sound(free), key=lambda runs: runs.comparable.bic).best() if free else None


def _log_likelihood_of_one_class(runs: Runs) -> float:
    """In the family of these runs. That of categorical items alone needs no pass."""
    family, statistics = runs.model.family, runs.ends.statistics
    if not isinstance(family, Categorical):
        merged = statistics.regrouped(lambda sums: sums.sum(axis=2, keepdims=True))
        single = Runs.of(runs.target, runs.model.m_step(merged, None), ["one class"], Limits(1))
        return float(single.criteria.log_likelihood)
    pooled = runs.model.likelihood.item_statistics(statistics).pooled()
    shares = family.categories(family.m_step(pooled, None, 0.0)).probabilities
    return float(np.sum((shares * np.log(np.maximum(shares, EDGE))).sum(axis=3) * pooled.answers))
