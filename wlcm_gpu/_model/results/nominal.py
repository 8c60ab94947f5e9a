"""The items of a fit whose answers are codes in no order, so that their means say nothing.

A fit names them in `metadata["categories"]`, which has a list of [code, word] for each.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._core.arrays import Host
from ..._core.place import to_host

_DIGITS = 6  # of a probability: beyond them, two answers tell equally much


class Described(Protocol):
    """What says which of a fit's items are nominal."""

    @property
    def items(self) -> tuple[str, ...] | None: ...
    @property
    def metadata(self) -> dict[str, Any]: ...


class Nominal(NamedTuple):
    """One item's answers, along the fit's `categories`."""

    words: list[str]
    probabilities: Host  # (L, K); NaN for a class that never answered it

    @property
    def spans(self) -> Host:
        """(L,): how much each answer's probability differs between the classes."""
        most, least = (one.reduce(self.probabilities, axis=1) for one in (np.fmax, np.fmin))
        return np.nan_to_num(most - least)

    def best_by(self, scores: Host) -> int:
        """The answer with the highest of these scores (L,). Of equal ones, it is the likelier."""
        likelihoods = np.nansum(self.probabilities, axis=1)
        return int(np.lexsort((likelihoods, scores.round(_DIGITS)))[-1])

    @property
    def most_telling(self) -> int:
        """The answer on which the classes differ most."""
        return self.best_by(self.spans)


def words_by_item(fit: Described) -> dict[int, dict[float, str]]:
    """Each nominal item's position, with the words of its codes, which may have none."""
    listed = fit.metadata.get("categories")
    if not listed or not isinstance(listed, dict):
        return {}
    pairs = {j: listed[item] for j, item in enumerate(fit.items or ()) if item in listed}
    return {j: dict(own) for j, own in pairs.items() if _are_pairs(own)}


def _are_pairs(listed: object) -> bool:
    """Metadata are also the caller's, who may keep something else under the same name."""
    return isinstance(listed, list) and all(
        isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], int | float)
        for pair in listed
    )


def nominal_items(fit: Described) -> dict[int, Nominal | None]:
    """By position. An item has None if the fit gives no probabilities for its answers."""
    words = words_by_item(fit)
    mixture: Any = fit
    if not words or (codes := getattr(fit, "categories", None)) is None:
        return dict.fromkeys(words)
    probabilities = to_host(mixture.category_probabilities).astype(float)
    return {
        j: None
        if np.isnan(probabilities[j]).all()
        else Nominal([word_for(code, own) for code in codes], probabilities[j])
        for j, own in words.items()
    }


def word_for(code: float, words: dict[float, str]) -> str:
    """A code without a word stands for itself."""
    return str(words.get(code, f"{code:.15g}"))
