"""Answers of new rows that are levels which the fit never saw. They say nothing of a class."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError, listing, warn
from ..._core.rows import Rows
from ..._kernels import cells, classes, mixture
from ..._kernels.cells import Support
from ..._kernels.features import Indicator
from ..mixture.families import Answers, AnyFamily

_MOST_UNSEEN = 0.25  # of the answers: more are another coding, and not rare levels
_NEVER = 1e-12  # a level's probability, in the class where it is likeliest


class Seen(NamedTuple):
    """Answers that all have a likelihood."""

    answers: Answers
    n_unseen: float  # the weight of those that became gaps


def without_unseen_levels(answers: Answers, family: AnyFamily) -> Seen:
    """The answers with gaps for any levels that the family lacks.

    Such an answer is as unlikely in one class as in another. Any other is still refused.
    """
    if (refusal := family.refusal(answers)) is None:
        return Seen(answers, 0.0)
    rows, parts = answers.rows, family.supports_of_levels(answers.rows.n_items)
    if not parts:
        raise refusal.error()
    supports, items = zip(*parts, strict=True)
    masked = _within(rows, supports, items)
    n_answers = answers.weights.sum()
    n_unseen = n_answers - masked.scan(classes.item_sums).answers[0].sum()
    if n_unseen > _MOST_UNSEEN * n_answers:
        raise refusal.error()
    family.check_support(kept := Answers(masked))
    _warn_of_gaps(refusal.cause)
    return Seen(kept, float(n_unseen))


def without_items(rows: Rows, unanswered: Host, names: Sequence[str] | None) -> Rows:
    """The rows with gaps in the items that nobody in the fit answered, which (J,) marks."""
    if not unanswered.any():
        return rows
    items = np.flatnonzero(unanswered & (Answers(rows).weights > 0))
    if not len(items):
        return rows
    named = listing([names[j] if names else j for j in items.tolist()])
    warn(
        f"Nobody in the fit answered the items {named}, so their answers have no likelihood, and "
        "count as gaps."
    )
    return _within(rows, (Support("none", low=math.inf),), [items])


def _within(rows: Rows, supports: tuple[Support, ...], items: Sequence[Host]) -> Rows:
    """A view with a gap for each answer to some items that is outside their support."""
    masks = np.array([[np.isin(np.arange(rows.n_items), own) for own in items]], float)
    gapped = rows.in_frame(rows.frame._replace(gaps=True))
    return gapped.view(cells.within, supports, masks, rows.absent_is_zero, storage="masked")


def check_levels_by_item(answers: Answers, family: AnyFamily, parameters: Any) -> None:
    """Warn of levels that the fit saw only in other items, or refuse them if they are many.

    They are equally unlikely in all classes, so they already act as gaps.
    """
    plain, categories = family.at_nodes(parameters)[0], family.categories(parameters)
    features = plain.linear.features if plain.linear else ()
    if categories is None or not any(isinstance(feature, Indicator) for feature in features):
        return
    never = categories.probabilities[0, 0].max(axis=0) < _NEVER  # (L, J)
    levels = np.array(categories.levels)[:, None]
    if not (never & (answers.lows <= levels) & (levels <= answers.highs)).any():  # spares a pass
        return
    weights = np.where(never, _weights_by_level(answers, categories.levels), 0)
    weights[weights < 64 * answers.rows.frame.eps * answers.weights] = 0  # those of 0 are rounded
    if not weights.any():
        return
    level, item = np.unravel_index(weights.argmax(), weights.shape)
    example = f"{categories.levels[level]:g} in column {item}"
    cause = f"Some answers are levels that their item never had in the fit, such as {example}"
    if weights.sum() > _MOST_UNSEEN * answers.weights.sum():
        raise InputError(f"{cause}. Pass the same items, in the same order and coding.")
    _warn_of_gaps(cause)


def _weights_by_level(answers: Answers, levels: tuple[float, ...]) -> Host:
    """(L, J): the weight of each level among the answers to each item."""
    rows, others = answers.rows, tuple(Indicator(level) for level in levels if level != 0)
    totals = rows.scan(mixture.sums_by_class, others, None, 1, planes=len(others)).totals[0, 0, 0]
    weights = np.empty((len(levels), rows.n_items))
    is_zero = np.array(levels) == 0  # gaps and absent entries look like 0, so it has what is left
    weights[~is_zero], weights[is_zero] = totals, answers.weights - totals.sum(axis=0)
    return weights


def _warn_of_gaps(cause: str) -> None:
    warn(
        f"{cause}. Answers that the fit never saw say nothing of a class, and count as gaps. In a "
        "log-likelihood, each has the probability 1e-10."
    )
