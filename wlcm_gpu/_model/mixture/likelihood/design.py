"""A design matrix with only those features that each item uses.

The kernels take every feature of every item. With items of several families, or with items that
each have their own codes, most of those columns have no weight or hold only zeros.
"""

from typing import Any

import numpy as np

from ...._core.arrays import Host
from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._kernels import mixture
from ...._kernels.features import Indicator
from ...._kernels.mixture import Features
from ..families.base import LinearForm
from ..families.records import Natural


class Design:
    """Rows as D columns, each of them one feature of one item; and the way there and back."""

    def __init__(self, rows: Rows, features: Features, used: Host) -> None:
        used = used.copy()
        used[0] |= ~used.any(axis=0)  # every item needs a column, which shows its gaps
        levels = np.array([f.level if isinstance(f, Indicator) else np.nan for f in features])
        slots, items = np.nonzero(used)
        indicators_last = np.argsort(~np.isnan(levels[slots]), stable=True)
        self._slots, self._items = slots[indicators_last], items[indicators_last]
        self._shape = used.shape
        # An item's first column also stands for whether it was answered.
        self._firsts = np.unique(self._items, return_index=True)[1]

        counts = zip(features, used.sum(axis=1).tolist(), strict=True)
        others = tuple((f, count) for f, count in counts if not isinstance(f, Indicator))
        own_levels = levels[self._slots][sum(count for _, count in others) :]
        args = others, self._items, own_levels
        self.rows = rows.view(mixture.design_matrix, *args, n_items=len(items))

    @staticmethod
    def if_it_pays(rows: Rows, features: Features, used: Host) -> "Design | None":
        """For dense rows that use only the features `used` (F, J)."""
        tuning = tuned().design
        fewer = tuning.fewer_than_fused if rows.has_twin(mixture.expect) else tuning.fewer
        if rows.is_sparse or fewer * np.count_nonzero(used) > used.size:
            return None
        return Design(rows, features, used)

    def natural(self, natural: Natural) -> Natural:
        """The natural parameters of the columns, which have themselves as their one feature."""
        weights = natural.weights[..., self._slots, self._items]
        offsets = np.zeros_like(weights)
        offsets[..., self._firsts] = natural.offsets
        return Natural(weights[..., None, :], offsets)

    def totals(self, totals: Host) -> Host:
        """The columns' sums (B, S, K, 1, D) as those of the features, (B, S, K, F, J)."""
        whole = np.zeros((*totals.shape[:3], *self._shape))
        whole[..., self._slots, self._items] = totals[..., 0, :]
        return whole

    def answers(self, answers: Host) -> Host:
        """The weight on each column (B, S, K, D or 1), as that on each item."""
        return answers if answers.shape[-1] == 1 else answers[..., self._firsts]


def features_present(rows: Rows, form: LinearForm[Any, Any]) -> Host | None:
    """(F, J): False for a level that no row gives to an item. None if that is not worth a pass."""
    is_level = np.array([isinstance(feature, Indicator) for feature in form.features])
    tuning = tuned().design
    few = tuning.few_fused_levels if rows.has_twin(mixture.expect) else tuning.few_levels
    if rows.is_sparse or is_level.sum() <= few:
        return None
    levels = tuple(feature for feature in form.features if isinstance(feature, Indicator))
    # A row without weight still gets a label, so its levels count too.
    sums = rows.weighted(None).scan(mixture.sums_by_class, levels, None, 1, planes=len(levels))
    present = np.full((len(is_level), rows.n_items), True)
    present[is_level] = sums.totals[0, 0, 0] > 0
    return present
