"""The levels that a mixture's items have, with their probabilities."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..mixture.families import AnyFamily, OrdinalWithFactor
from ..mixture.families.binomial import Binomial
from ..mixture.families.levels import OfLevels
from ..results.mixture_rule import Mixture

_MOST_TRIALS = 64  # of a binomial item that counts as having levels
_NEVER = 1e-9  # the probability of a level that no subject with weight gave to its item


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
        k, rule = rule.shape[0], rule.with_family(*rule.family.at_nodes(rule.parameters.family))
        items, values, probabilities = (
            [np.zeros(0, int)],
            [np.zeros(0)],
            [np.zeros((rule.shape[0], 0))],
        )
        are_all, n_idle = True, 0
        for (family, own_items), parameters in rule.parts:
            if (found := _table(family, parameters)) is None:
                are_all = False
                continue
            occurs = found[1].max(axis=0) > _NEVER
            is_constant = found[1].min(axis=0).max(axis=0) > 1 - 1e-7
            is_constant &= answered[list(own_items)]
            occurs = np.where(is_constant, found[1][0] > 0.5, occurs | isinstance(family, Binomial))
            n_idle += 0 if isinstance(family, OfLevels) else k * int(is_constant.sum())
            at, levels = np.nonzero((occurs & answered[list(own_items)]).T)
            items.append(np.array(own_items)[at])
            values.append(found[0][levels])
            probabilities.append(found[1][:, levels, at])
        order = np.argsort(np.concatenate(items), stable=True)
        joined = (
            np.concatenate(one, axis=-1)[..., order] for one in (items, values, probabilities)
        )
        return ItemLevels(next(joined), next(joined), next(joined), are_all, n_idle)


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
