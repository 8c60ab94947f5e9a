"""The families that suit the items' kinds.

`kinds` is always an array (J,) from `Kinds.of_varying`, and `names` one of the items' families.
"""

import contextlib

import numpy as np

from ...._core.arrays import Host
from ...._core.errors import InputError
from .answers import FEW_LEVELS, Answers
from .base import AnyFamily
from .correlated import correlated_part
from .item_kinds import UNKNOWN, Kinds
from .kinds import DISPERSIONS, is_table_of_counts, names_by_item, names_for_factor
from .overdispersed import FEW_COUNTS

_SUITED = {
    "binary": ("bernoulli", "signed", "categorical", "ordinal", "binomial", "ratings"),
    "ordinal": ("categorical", "ordinal", "binomial", "ratings"),
    "nominal": ("categorical",),
    "count": ("poisson", "binomial", "negative_binomial", "multinomial", "dirichlet_multinomial"),
    "measure": ("normal", "exponential", "ratings"),
}
_PLAINEST = {
    "binary": "categorical",
    "ordinal": "categorical",
    "nominal": "categorical",
    "count": "poisson",
    "measure": "normal",
}


def misfit(family: AnyFamily, stated: Kinds, answers: Answers) -> str | None:
    """The first item to which a fitted mixture gives a family that does not suit it, in words."""
    kinds, names = stated.of_varying(answers), _names_in(family, answers)
    unsuited = _unsuited(names, kinds)
    if correlated_part(family):
        unsuited &= (names != "normal") | (kinds == "nominal")
    if not unsuited.any():
        return None
    j = int(unsuited.argmax())
    return f"the family {names[j]} for item {j} (counted from 0), but its kind is '{kinds[j]}'"


def may_compete(family: AnyFamily, kinds: Host, answers: Answers) -> bool:
    """Whether one of the families that "auto" tries suits every item.

    A binary item has its plainest family, unless it shares that of items on a scale.
    """
    names, are_binary = _names_in(family, answers), kinds == "binary"
    if "count" in kinds and "binomial" in names and not answers.vary.all():
        return False  # it would win by the constant items alone, which it fits better than Poisson
    on_a_scale = np.isin(kinds, ("ordinal", UNKNOWN)) & answers.vary
    shares = np.isin(names, np.unique(names[on_a_scale]))
    is_plain = np.isin(names, ("bernoulli", "signed"))
    is_plain |= (names == "categorical") & ~_are_yes_no(answers)
    return not (_unsuited(names, kinds) | (are_binary & ~shares & ~is_plain)).any()


def names_to_add(kept: list[AnyFamily], kinds: Host, answers: Answers) -> list[list[str]]:
    """The families that the kinds call for, and that are not among those `kept` from "auto"."""
    # Where "auto" treats all items alike, an item of unknown kind is no reason for another model.
    are_alike = answers.are_few_whole_numbers or is_table_of_counts(answers)
    compared = answers.vary & ~np.isin(kinds, ("binary", UNKNOWN) if are_alike else ("binary",))
    seen = {tuple(_names_in(family, answers)[compared]) for family in kept}
    rivals, added = _rival_names(kinds, answers), []
    for dispersion in DISPERSIONS:
        plain = _plain_names(kinds, answers, dispersion)
        variants = [plain]
        for kind, rival in rivals.items():
            variants += [np.where(kinds == kind, rival, names) for names in variants]
        for names in variants:
            if (key := tuple(names[compared])) not in seen:
                seen.add(key)
                added.append(_with_constant_items(names, answers))
    return added


def names_with_factor(kinds: Host, answers: Answers) -> list[str]:
    """Ordinal and binary items take the factor, as do those that "auto" would give it."""
    names = _plain_names(kinds, answers)
    if (unknown := (kinds == UNKNOWN) & answers.vary).any():
        with contextlib.suppress(InputError):  # that no item looks ordinal
            names = np.where(unknown, names_for_factor(answers), names)
    names = np.where(np.isin(kinds, ("binary", "ordinal")), "ordinal", names)
    return _with_constant_items(names, answers)


def names_with_covariances(kinds: Host, answers: Answers) -> list[str]:
    """All items are normal, as for "auto", but for the nominal ones."""
    names = np.where(kinds == "nominal", "categorical", "normal")
    if "normal" not in names[answers.vary]:
        raise InputError(
            "covariance='full' is for normal items, but all items are nominal. Leave out "
            "covariance."
        )
    return _with_constant_items(names, answers)


def _names_in(family: AnyFamily, answers: Answers) -> Host:
    return np.broadcast_to(family.called, len(answers.items))


def _unsuited(names: Host, kinds: Host) -> Host:
    return np.any([(kinds == kind) & ~np.isin(names, own) for kind, own in _SUITED.items()], axis=0)


def _are_yes_no(answers: Answers) -> Host:
    return answers.wholes & (answers.lows >= 0) & (answers.highs <= 1)


def _plain_names(kinds: Host, answers: Answers, dispersion: float = DISPERSIONS[0]) -> Host:
    """The plainest family of each kind. An item of unknown kind gets one by its answers."""
    names = np.array(names_by_item(answers, dispersion=dispersion))
    if answers.are_few_whole_numbers:
        names = np.where(names == "bernoulli", names, "categorical")
    for kind, name in _PLAINEST.items():
        names = np.where(kinds == kind, name, names)
    return np.where((kinds == "binary") & _are_yes_no(answers), "bernoulli", names)


def _rival_names(kinds: Host, answers: Answers) -> dict[str, str]:
    """For some kinds, a family that competes with the plainest one."""
    rivals = {}
    ordinal, counts = kinds == "ordinal", kinds == "count"
    # As for "auto", it competes where all items are on scales, and most have several levels.
    are_alone = not np.isin(kinds, ("nominal", "count", "measure")).any()
    if are_alone and ordinal.any() and (ordinal & answers.have_three_levels).mean() > 0.5:
        rivals["ordinal"] = "ordinal"
    # It takes the total of its items as given, so it cannot describe a few counts beside others.
    are_enough = counts.sum() >= min(FEW_COUNTS, max(2, answers.vary.sum()))
    if are_enough and answers.highs[counts].max() > 1:
        rivals["count"] = "negative_binomial"
    return rivals


def _with_constant_items(names: Host, answers: Answers) -> list[str]:
    """An item with a single value, or none, joins a family of the others that can take it."""
    are_empty, used = answers.lows > answers.highs, set(names[answers.vary].tolist())
    are_small = answers.wholes & (np.abs(answers.lows) < FEW_LEVELS)
    takes = {
        "ordinal": are_small,
        "categorical": are_small,
        "bernoulli": _are_yes_no(answers),
        "poisson": answers.lows == 0,
        "negative_binomial": answers.lows == 0,
        "normal": True,
    }
    joins = [(are_empty | own) & (name in used) for name, own in takes.items()]
    joined = np.select(joins, list(takes), default="categorical")
    return np.where(answers.vary, names, joined).tolist()
