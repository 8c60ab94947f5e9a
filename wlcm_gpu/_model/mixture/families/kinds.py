"""What kind of thing each item is, from all of its answers. No one cell rules a family out."""

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import InputError, warn
from ...._core.place import namespace
from ...._kernels import cells, mixture
from ...._kernels.cells import Support
from ...._kernels.features import NonZero
from ...._solvers.conditioning import locate
from .answers import FEW_LEVELS, Answers

# Variance over mean, classes and all. Counts up to each are tried as Poisson, and others as normal.
DISPERSIONS = (10, 0, 100)
_THIN = 50  # answers: fewer may all be whole by chance, on a scale that has halves
_LONGEST_SCALE = 10  # of ratings
MANY_COUNTS, _FEW_SCALES = 16, 0.1  # items, and a share of the items
TAIL = 2.2  # standard deviations above the mean: the top of a scale is nearer, a count's is not
_MOSTLY_UNRATED = 0.5  # of the cells: fewer are answered
_BETWEEN_ITEMS = 2  # times the variance within items, which those with one rating understate
_LONGEST_IN_DEVIATIONS = 20  # of a scale, from end to end
_STRAY, OFTEN = 0.01, 0.2  # of the answers


def names_by_item(
    answers: Answers, nominal: Host | bool = False, dispersion: float = DISPERSIONS[0]
) -> list[str]:
    """A family for each item. The `nominal` ones are codes in no order."""
    lows, highs = answers.lows, answers.highs
    whole = answers.wholes & ~_whole_by_chance(answers)
    varies, small = lows < highs, (lows > -FEW_LEVELS) & (highs < FEW_LEVELS)
    counts = whole & varies & ~small & (lows >= 0)
    if counts.any():  # a count reaches down towards 0
        means, deviations = answers.means, answers.deviations
        counts &= (means < 3 * deviations) & (deviations**2 <= dispersion * means)
    kinds = {
        "categorical": np.broadcast_to(nominal, lows.shape),
        "bernoulli": whole & (lows == 0) & (highs == 1),
        "few levels": whole & varies & small,
        "poisson": counts,
    }
    names = np.select(list(kinds.values()), list(kinds), default="normal")
    names[names == "few levels"] = "categorical"

    # An item with a single value, or none, goes with the others and is no reason to mix families.
    constant = ~varies & (names == "normal")
    if (names[varies] != "normal").all():
        names[constant] = "categorical"
    elif "categorical" in names:
        names[constant & whole & small] = "categorical"
    if "bernoulli" in names[varies] and "categorical" not in names[varies]:
        names[constant & (lows >= 0) & (highs <= 1) & whole] = "bernoulli"
    return names.tolist()


def names_for_factor(answers: Answers) -> list[str]:
    """What "auto" means with a factor: ordinal, but for counts and measurements beside ratings."""
    if not answers.are_few_whole_numbers:
        names = np.array(names_by_item(answers))
        are_levels = np.isin(names, ("bernoulli", "categorical"))
        if (are_levels & (answers.lows < answers.highs)).any():
            return np.where(are_levels, "ordinal", names).tolist()
        try:
            _ = answers.levels
        except InputError:
            raise InputError(
                "factors=1 is for ordinal and yes/no items, but the answers take too many values "
                "to be such. Leave out factors; or for measurements, pass covariance='full'."
            ) from None
    return ["ordinal"] * len(answers.items)


def _whole_by_chance(answers: Answers) -> Host:
    """The items with few answers, all within the range of the many items that have fractions."""
    fractional = ~answers.wholes
    if not answers.rows.frame.gaps or fractional.mean() < 0.1:
        return np.zeros(len(fractional), bool)
    low, high = answers.lows[fractional].min(), answers.highs[fractional].max()
    thin = answers.weights < min(_THIN, answers.n_subjects / 2)
    return thin & (answers.lows >= np.floor(low)) & (answers.highs <= np.ceil(high))


def is_table_of_counts(answers: Answers) -> bool:
    """Whether the items are counts of one kind, such as words or genes, and not a questionnaire.

    A normal density would win there by BIC for its free variances, and sort the subjects by volume.
    """
    long = answers.highs > _LONGEST_SCALE
    if not answers.whole or answers.low < 0 or long.sum() < MANY_COUNTS:
        return False
    means, deviations = answers.means, answers.deviations
    scales = _are_scales(answers)
    if (long & (means < 2 * deviations)).sum() < MANY_COUNTS:
        return False
    if (scales & ~long).mean() >= _FEW_SCALES:
        return False
    # Long scales are sliders, unless they are often 0, as the pixels of an image are.
    return scales.mean() < _FEW_SCALES or _zeros(answers).sum() > OFTEN * answers.weights.sum()


def _are_scales(answers: Answers) -> Host:
    """For each item: whether its highest answer is the top of a scale, and no count's tail."""
    return (answers.highs - answers.means < TAIL * answers.deviations) & (answers.deviations > 0)


def may_be_overdispersed(answers: Answers) -> bool:
    """Whether whole numbers from 0 are neither yes/no answers nor mostly scores on a long scale."""
    if answers.are_few_whole_numbers:
        return answers.high > 1
    return bool(_are_scales(answers).mean() < 0.5)


def may_be_graded(answers: Answers) -> bool:
    """Whether most items have a few levels, and more than the two for which order means nothing."""
    if not answers.are_few_whole_numbers or len(answers.levels) <= 2:
        return False
    return bool((answers.highs - answers.lows >= 2).mean() > 0.5)


def are_ratings(answers: Answers) -> bool:
    """Whether most cells are unanswered, and all items have one scale of more than two values.

    On one scale, the items' means differ no more than the answers to an item do, and those answers
    spread over a good part of the scale. Counts with a long tail do not.
    """
    if not answers.rows.frame.gaps or answers.answered_share >= _MOSTLY_UNRATED:
        return False
    if answers.are_few_whole_numbers and len(answers.levels) <= 2:
        return False
    length, shares = answers.high - answers.low, answers.weights / answers.weights.sum()
    means, deviations = answers.means / length, answers.deviations / length
    within, between = shares @ deviations**2, shares @ (means - shares @ means) ** 2
    return bool(between <= _BETWEEN_ITEMS * within and _LONGEST_IN_DEVIATIONS**2 * within >= 1)


def are_amounts(answers: Answers) -> bool:
    """Whether the answers are positive, but for a stray 0."""
    if answers.low != 0:
        return answers.low > 0
    return bool((_zeros(answers) <= _few(answers.weights)).all())


def _zeros(answers: Answers) -> Host:
    """Their weight in each item."""
    nonzero = answers.rows.scan(mixture.cell_sums, NonZero(), None).total[0, 0]
    return answers.weights - nonzero[answers.items]


def warn_of_stray_cells(answers: Answers) -> None:
    """If a few cells alone keep a table from being counts."""
    counts = answers.wholes & (answers.lows >= 0)
    if counts.all() or counts.mean() < 0.5:
        return
    if not is_table_of_counts(answers.to(np.flatnonzero(counts))):
        return
    rows = answers.rows
    strays = rows.scan(mixture.cell_sums, _is_no_count, None).total[0, 0]
    if (strays <= _few(answers.weights)).all():
        cell = locate(rows.scan(cells.first_outside, Support("", low=0, whole=True), None), 1)
        assert cell is not None
        warn(
            f"The answers look like counts but for a few, such as {cell.value:g} at {cell.where}, "
            "so no family for counts can be fitted to them all. Correct those, or make them NaN."
        )


def _few(weights: Host) -> Host:
    return np.maximum(1.5, _STRAY * weights)


def _is_no_count(values: Array) -> Array:
    xp = namespace(values)
    return xp.astype((values < 0) | (values != xp.round(values)), values.dtype)
