"""The model that a `Mixture` module is asked for, and what that says of its layout."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError, InputTypeError, listing
from .._model.mixture.families import REGISTRY, AnyFamily, Categorical
from .._model.mixture.families.candidates import Candidates, check_name_count, name_for_each
from .._model.mixture.families.correlated import CorrelatedNormal
from .._model.mixture.families.mixed import Part
from .._model.results.mixture_rule import Mixture
from ._layout import Layout, parts_of, with_parts

_FITTED_AS = {"uniform": "exponential"}


class Asked(NamedTuple):
    """The constructor's arguments, checked."""

    model: Candidates
    levels: tuple[float, ...] | None

    @staticmethod
    def checked(n_items: int, model: Candidates, levels: Iterable[float] | None) -> "Asked":
        """Or an error that names the argument."""
        names = model.family
        check_name_count(name_for_each(names, n_items), n_items)
        if levels is not None and "categorical" not in name_for_each(names, 1):
            raise InputError("levels are those of categorical items. Pass family='categorical'.")
        return Asked(model, None if levels is None else _checked_levels(levels))

    def layout(self, k: int, n_items: int) -> Layout | None:
        """None if it depends on the answers."""
        names = name_for_each(self.model.family, n_items)
        if "auto" in names or ("categorical" in names and self.levels is None):
            return None
        items = {name: np.flatnonzero(np.array(names) == name) for name in dict.fromkeys(names)}
        return Layout.of(k, [Part(self._named(name), tuple(own)) for name, own in items.items()])

    def _named(self, name: str) -> AnyFamily:
        if name == "categorical" and self.levels:
            return Categorical.of(self.levels)
        if name == "normal" and self.model.covariance == "full":
            return CorrelatedNormal()
        return REGISTRY[_FITTED_AS.get(name, name)]()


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
    """Those of its categorical items, if it has any."""
    families = (part.family for part in layout.parts)
    return next((family.levels for family in families if isinstance(family, Categorical)), None)


def on_levels(rule: Mixture, levels: tuple[float, ...]) -> Mixture:
    """With just these levels for its categorical items, if they have had no others."""
    family, parts = Categorical.of(levels), parts_of(rule)
    for i, (part, parameters) in enumerate(parts):
        if not isinstance(part.family, Categorical):
            continue
        found = part.family.categories(parameters)
        has_occurred = found.probabilities.max(axis=(0, 1, 2, 4)) > 1e-12
        if others := sorted(set(np.array(found.levels)[has_occurred].tolist()) - set(levels)):
            raise InputError(
                f"The answers have the levels {listing(others)}, but the module's are "
                f"{listing(sorted(levels))}, and its tensors must keep their shapes. It is "
                "unchanged. Correct those answers, or make the module with all of its levels=."
            )
        parts[i] = part._replace(family=family), family.with_categories(found)
    return with_parts(rule, parts)
