"""The model that a `Mixture` module is asked for, and what that says of its layout."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from .._core.errors import InputError, InputTypeError, listing
from .._model.mixture.families import REGISTRY, AnyFamily, Categorical, Mixed
from .._model.mixture.families.candidates import Candidates, check_name_count, name_for_each
from .._model.mixture.families.correlated import CorrelatedNormal
from .._model.mixture.families.factor import with_factor
from .._model.mixture.families.levels import OfLevels
from .._model.mixture.families.mixed import Part
from .._model.results.mixture_rule import Mixture
from ._layout import Layout, with_parts

_FITTED_AS = {"uniform": "exponential"}
_OF_LEVELS = {"categorical", "ordinal"}


class Asked(NamedTuple):
    """The constructor's arguments, checked."""

    model: Candidates
    levels: tuple[float, ...] | None

    @staticmethod
    def checked(n_items: int, model: Candidates, levels: Iterable[float] | None) -> "Asked":
        """Or an error that names the argument."""
        names = model.family
        check_name_count(name_for_each(names, n_items), n_items)
        if levels is not None and not _OF_LEVELS & set(name_for_each(names, 1)):
            raise InputError(
                "levels are those of categorical items and ordinal ones. Pass family='categorical'."
            )
        return Asked(model, None if levels is None else _checked_levels(levels))

    def layout(self, k: int, n_items: int) -> Layout | None:
        """None if it depends on the answers."""
        names = name_for_each(self.model.family, n_items)
        if "auto" in names or (_OF_LEVELS & set(names) and self.levels is None):
            return None
        items = {name: np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)}
        parts = tuple(Part(self._named(name), tuple(own)) for name, own in items.items())
        if self.model.factors:
            family = with_factor(Mixed(parts))
            parts = (
                family.parts
                if isinstance(family, Mixed)
                else (Part(family, tuple(range(n_items))),)
            )
        return Layout.of(k, parts)

    def _named(self, name: str) -> AnyFamily:
        if name == "normal" and self.model.covariance == "full":
            return CorrelatedNormal()
        family = REGISTRY[_FITTED_AS.get(name, name)]()
        return family.with_levels(self.levels or ()) if isinstance(family, OfLevels) else family


def _checked_levels(levels: Iterable[float]) -> tuple[float, ...]:
    try:
        found = Categorical.of(levels).levels
    except (TypeError, ValueError):
        raise InputTypeError(
            f"levels is {levels!r}; pass the answers themselves, such as range(1, 6)."
        ) from None
    if len(found) < 2 or not all(map(math.isfinite, found)):
        raise InputError(f"levels is {list(found)}; pass at least two different finite numbers.")
    return found


def levels_of(layout: Layout) -> tuple[float, ...] | None:
    """Those of its categorical and ordinal items, if it has any."""
    own = [
        level for part in layout.parts if _takes_levels(part.family) for level in part.family.levels
    ]
    return Categorical.of(own).levels or None


def _takes_levels(family: AnyFamily) -> TypeGuard[OfLevels[Any, Any]]:
    """Yes/no items with a factor have theirs already."""
    return isinstance(family, OfLevels) and family.called in _OF_LEVELS


def on_levels(rule: Mixture, levels: tuple[float, ...]) -> Mixture:
    """With just these levels for its categorical and ordinal items, if they have had no others."""
    parts = rule.parts
    for i, (part, parameters) in enumerate(parts):
        if not _takes_levels(part.family):
            continue
        found = part.family.categories(parameters)
        has_occurred = found.probabilities.max(axis=(0, 1, 2, 4)) > 1e-12
        if others := sorted(set(np.array(found.levels)[has_occurred].tolist()) - set(levels)):
            raise InputError(
                f"The answers have the levels {listing(others)}, but the module's are "
                f"{listing(sorted(levels))}, and its tensors must keep their shapes. It is "
                "unchanged. Correct those answers, or make the module with all of its levels=."
            )
        family, own = part.family.on_levels(parameters, levels)
        parts[i] = part._replace(family=family), own
    return with_parts(rule, parts)
