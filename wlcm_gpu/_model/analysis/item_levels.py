"""The levels that a mixture's items have, with their probabilities."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..mixture.families import AnyFamily, OrdinalWithFactor
from ..mixture.families.binomial import Binomial
from ..mixture.families.levels import NEVER, OfLevels
from ..results.mixture_rule import Mixture

_MOST_TRIALS = 64  # of a binomial item that counts as having levels


class ItemLevels(NamedTuple):
    """m levels, item by item. With a factor, each class at each of its nodes counts as one."""

    items: Host  # (m,), rising
    values: Host  # (m,)
    probabilities: Host  # (classes, m)
    are_all: bool  # whether no item is of a family without levels
    n_idle: int  # the parameters of items that show one level, which change no frequency

    @staticmethod
    def of(rule: Mixture, answered: Host) -> "ItemLevels":
        """Of the items (J,) that anybody `answered`."""
        k, at_nodes = rule.shape[0], rule.with_family(*rule.family.at_nodes(rule.parameters.family))
        none = ItemLevels(np.zeros(0, int), np.zeros(0), np.zeros((at_nodes.shape[0], 0)), True, 0)
        parts = [
            _of_part(family, parameters, np.array(items), answered, k)
            or none._replace(are_all=False)
            for (family, items), parameters in at_nodes.parts
        ]
        items = np.concatenate([part.items for part in parts])
        order = np.argsort(items, stable=True)
        return ItemLevels(
            items=items[order],
            values=np.concatenate([part.values for part in parts])[order],
            probabilities=np.hstack([part.probabilities for part in parts])[:, order],
            are_all=all(part.are_all for part in parts),
            n_idle=sum(part.n_idle for part in parts),
        )


def _of_part(
    family: AnyFamily, parameters: Any, items: Host, answered: Host, k: int
) -> ItemLevels | None:
    """None for a family without levels. A binomial item has all of its counts, if it varies."""
    if (found := _table(family, parameters)) is None:
        return None
    (values, probabilities), answered = found, answered[items]
    is_constant = answered & (probabilities.min(axis=0).max(axis=0) > 1 - 1e-7)
    occurs = (probabilities.max(axis=0) > NEVER) | isinstance(family, Binomial)
    occurs = np.where(is_constant, probabilities[0] > 0.5, occurs) & answered
    at, levels = np.nonzero(occurs.T)
    n_idle = 0 if isinstance(family, OfLevels) else k * int(is_constant.sum())
    return ItemLevels(items[at], values[levels], probabilities[:, levels, at], True, n_idle)


def shares_at_nodes(family: AnyFamily, shares: Host) -> Host:
    """Those of the classes of `ItemLevels`."""
    return np.kron(shares, OrdinalWithFactor.masses) if family.has_factor else shares


def _table(family: AnyFamily, parameters: Any) -> tuple[Host, Host] | None:
    """The levels (L,), and their probabilities (K, L, J)."""
    if isinstance(family, Binomial) and family.trials <= _MOST_TRIALS:
        counts = np.arange(family.trials + 1.0)
        odds, offsets = (one[0, 0] for one in family.natural(parameters))
        logs = (
            counts[:, None] * odds - offsets[:, None] + np.asarray(family.log_base(counts))[:, None]
        )
        return counts, np.exp(logs)
    found = family.categories(parameters)
    return None if found is None else (np.array(found.levels, float), found.probabilities[0, 0])
