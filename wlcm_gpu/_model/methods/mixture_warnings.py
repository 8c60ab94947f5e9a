"""What a fitted mixture's user must be told about it."""

import math

import numpy as np

from ..._core.errors import ConvergenceWarning, listing, warn
from ..._core.place import to_host
from ..._kernels.multivariate import answered_together
from ..._solvers.em import Limits
from ..mixture.families import Answers, AnyFamily, OrdinalWithFactor
from ..mixture.families.correlated import correlated_part
from ..mixture.families.overdispersed import FEW_COUNTS, Overdispersed
from ..mixture.model import MixtureModel, Target
from ..mixture.records import Parameters, Statistics
from ..mixture.search.runs import Runs, few_steps
from ..results.mixture_rule import Mixture
from ..results.refined_fit import RefinedFit

_CLEAR_GAIN = 1.0  # in log-likelihood for each subject: BIC asks for more where items are many
_STEEPEST = 7.0  # a loading, in log-odds between neighbouring levels
_STRAY = 10  # standard deviations of all ratings: no end of a scale is so far from their mean
_SKEWED = 0.8  # an amount's standard deviation over its mean
# An item shapes the classes if they leave this share of its variance, or differ in it this much.
_LEFT_WITHIN, _UNEQUAL = 0.7, 6


def warn_unless_converged(converged: bool, fell: bool, stalled: bool, iterations: int) -> None:
    """For the last run of a fit."""
    if fell:
        warn(
            "EM stopped at a step that lowered the likelihood, so the fit is at no maximum. Try "
            "another family, or fewer classes.",
            ConvergenceWarning,
        )
    elif stalled:
        warn(
            "EM stopped where float32 could no longer measure its gains, so the fit may be short "
            "of the maximum. This device has no float64, so fit the responses on the CPU. If this "
            "fit looks sound, refine can finish it there.",
            ConvergenceWarning,
        )
    elif not converged:
        message = f"EM did not converge in max_iter={iterations} iterations; raise max_iter."
        warn(message, ConvergenceWarning)


def warn_of_variances(family: AnyFamily, answers: Answers, on_floor: bool) -> None:
    """Where a normal item's variance is not the answers' own."""
    if on_floor and correlated_part(family):
        warn(
            "A class has next to no variance on an item or on a weighted sum of items, so the "
            "likelihood is unbounded and rests on a floor. Leave out any item that others "
            "determine, such as a total. If a class has hardly more subjects than there are items, "
            "pass variances='shared' or fewer classes, or leave out covariance."
        )
    elif on_floor:
        warn(
            "A class has next to no variance on an item, so the likelihood is unbounded and rests "
            "on a floor. Pass variances='shared', another family for that item, or fewer classes."
        )
    if (
        not answers.rows.can_shift
        and (far := answers.are_far & family.measured(len(answers.items))).any()
    ):
        warn(
            f"The items {listing(np.flatnonzero(far).tolist())} vary by very little beside their "
            "size, and sparse rows cannot be centred, so their variances may have lost their "
            "digits. Subtract a typical value from each, or pass a dense array."
        )
    _warn_of_unpaired_items(family, answers)
    if dead := family.negligible_items():
        warn(
            f"The items {listing(dead)} are smaller than the rounding of the others in "
            f"{answers.rows.storage.dtype}, so they were given no say in the classes. If they are "
            "measurements in small units, rescale them or pass float64."
        )


def warn_of_ratings(answers: Answers, said_what_is_absent: bool) -> None:
    """Where the ratings family was given what are probably no ratings."""
    if answers.rows.absent_is_zero and not said_what_is_absent:
        warn(
            "The absent entries of the sparse rows were taken as ratings of 0. Pass "
            "absent='missing' if they are unrated, or absent='zero' if they are not."
        )
        return
    shares = answers.weights / answers.weights.sum()
    mean = shares @ answers.means
    deviation = np.sqrt(shares @ (answers.deviations**2 + (answers.means - mean) ** 2))
    distances = np.maximum(answers.highs - mean, mean - answers.lows)
    if distances[item := int(distances.argmax())] > _STRAY * deviation:
        value = max(answers.highs[item], answers.lows[item], key=lambda v: abs(v - mean))
        warn(
            f"Column {item} holds {value:g}, where the ratings average {mean:.3g}. One such value "
            "can spoil the fit. If it is a code for no answer, remove it."
        )


def warn_of_skewed_items(fit: RefinedFit, answers: Answers) -> None:
    """Where a long-tailed amount, taken as normal beside other items, shapes the classes."""
    if fit.likelihood != "mixed" or fit.variances is None:
        return
    variances, shares = to_host(fit.variances).astype(float), to_host(fit.class_shares)
    if not (amounts := (answers.lows >= 0) & ~np.isnan(variances).any(axis=1)).any():
        return
    skewed = amounts & (answers.deviations > _SKEWED * answers.means)
    parts_them = variances @ shares < _LEFT_WITHIN * answers.deviations**2
    holds_tail = variances.max(axis=1) > _UNEQUAL * variances.min(axis=1)
    if len(items := np.flatnonzero(skewed & (parts_them | holds_tail))):
        names = [fit.items[j] if fit.items else j for j in items.tolist()]
        warn(
            f"The items {listing(names)} have a long tail or a mass at 0, but were fitted as "
            "normal and shape the classes, which may then only split that tail. Try log(1 + x) of "
            "them, or a few bands."
        )


def warn_of_ignored_volume(target: Target, parameters: Parameters) -> None:
    """Where a family that goes by proportions finds next to no classes in them.

    Beside other items, which may have classes of their own, nothing shows what it has missed.
    """
    family = target.model.family
    by_totals = [part for part in family.of_parts if part.is_given_totals]
    if not by_totals or parameters.prior.shares.shape[2] == 1:
        return
    if not family.is_given_totals:
        warn(
            f"BIC gave the counts the {by_totals[0].name} family, which goes by the proportions "
            "among them. If the classes may differ in how high their counts are, pass a list of "
            "families that has 'poisson' for them."
        )
        return
    fitted = Runs.of(target, parameters, ["fit"], Limits(1))
    pooled = fitted.ends.statistics.regrouped(lambda sums: sums.sum(axis=2, keepdims=True))
    single = Runs.of(target, target.model.m_step(pooled, None), ["one class"], few_steps())
    one, found = single.comparable, fitted.comparable
    beyond_chance = (one.aic - found.aic) / 2
    if one.bic <= found.bic and beyond_chance < _CLEAR_GAIN * found.n_subjects:
        warn(
            "By BIC, the classes fit no better than a single one, so they may be noise. The "
            f"{family.name} family goes by the proportions of a subject's counts. If the classes "
            "may differ in how high their counts are, pass family='poisson'."
        )


def warn_unless_identified(model: MixtureModel, statistics: Statistics, n_parameters: int) -> None:
    """Where the model has more parameters than the answers have free frequencies."""
    if model.is_overfitted(statistics, n_parameters):
        n_patterns = round(math.exp(model.log_patterns(statistics)))
        warn(
            f"The model has {n_parameters} parameters, but the patterns of answers have only "
            f"{n_patterns - 1} free frequencies, so other estimates fit just as "
            "well. Fit fewer classes, or add items."
        )


def _warn_of_unpaired_items(family: AnyFamily, answers: Answers) -> None:
    """Where the likelihood does not depend on a covariance that the family has."""
    if not (answers.rows.frame.gaps and correlated_part(family)):
        return
    items = np.flatnonzero(family.measured(len(answers.items)) & (answers.weights > 0))
    if len(items) < 2:
        return
    together = answers.rows.scan(answered_together, items).total[0]
    if len(pairs := items[np.argwhere(np.triu(together == 0))]):
        warn(
            f"Nobody answered both items of {len(pairs):,} pair(s), such as columns {pairs[0, 0]} "
            f"and {pairs[0, 1]}. Their covariances are arbitrary, and so is the regression that "
            "fills the one from the other. Leave out covariance, or some of those items."
        )


def warn_of_loadings(rule: Mixture) -> None:
    """Where the factor all but decides an item, so that its loading has no finite estimate."""
    for (family, items), parameters in rule.parts:
        if not isinstance(family, OrdinalWithFactor):
            continue
        by_step = np.abs(parameters.loadings * family.least_steps(parameters)).ravel()
        if steep := np.array(items)[by_step > _STEEPEST].tolist():
            warn(
                f"The factor all but decides the answers to the items {listing(steep)}, so their "
                "loadings are arbitrarily large, and the others may be too small. Leave out any "
                "item that repeats another. With few subjects or a weak factor, leave out factors."
            )


def warn_of_few_counts(rule: Mixture) -> None:
    """Where a few counts beside other items have a family that ignores how large they are."""
    for (family, items), _ in rule.parts:
        if isinstance(family, Overdispersed) and len(items) < min(FEW_COUNTS, rule.shape[1]):
            warn(
                f"The {family.name} family goes by the proportions among its items, "
                f"{listing(list(items))}, so it cannot show that a class has higher counts on all "
                "of them. For such counts, name 'poisson', or 'normal' for their logarithms."
            )
