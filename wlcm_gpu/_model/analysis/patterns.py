"""G² and X²: a mixture against the saturated table of all patterns of answers."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._kernels import diagnostics
from .item_levels import ItemLevels

_MOST_CODES = 2**62
_MOST_COMPLETIONS = 2**21  # of the patterns with gaps, which the saturated table has to hold
_MOST_WORK, _MOST_STEPS = 2**30, 20_000  # of its EM: completions times steps, and steps
_LEFT = 1e-4  # of its log-likelihood
_FEW_EXPECTED = 5  # subjects for each cell, on average


class PatternFit(NamedTuple):
    """With the names that `Diagnostics` has."""

    g2: float = math.nan
    x2: float = math.nan
    df: float = math.nan
    g2_p: float = math.nan
    x2_p: float = math.nan
    note: str | None = None

    @staticmethod
    def none(reason: str) -> "PatternFit":
        """No statistics, and a note with the reason."""
        return PatternFit(note=f"There is no G² or X², since {reason}.")


def pattern_fit(
    rows: Rows, levels: ItemLevels, shares: Host, n_parameters: int, sampling: bool
) -> PatternFit:
    """For items that all have levels, and the shares of the classes that those are about.

    Within each pattern of gaps, G² sums 2 n log (n / e) and X² sums (n - e)² / e. The same sums
    under the saturated table are taken off, as in Mplus. Without gaps, those are 0.
    """
    from scipy.special import chdtrc, logsumexp

    sizes = np.bincount(levels.items, minlength=rows.n_items)
    if np.log(sizes + 1).sum() > math.log(_MOST_CODES):
        return PatternFit.none("the table of patterns has far too many cells")
    digits, counts = _distinct(rows, levels, sizes)
    if (saturated := _saturated(digits, sizes, counts)) is None:
        return PatternFit.none("the gaps leave too much of a large table of patterns open")

    logs = np.log(np.maximum(shares, 1e-300)) + np.zeros((len(counts), 1))
    for j, own in enumerate(digits.T):  # the digit 0 is a gap, which has the probability 1
        table = np.log(np.maximum(levels.probabilities[:, levels.items == j].T, 1e-300))
        logs += np.insert(table, 0, 0, axis=0)[own]
    logs = logsumexp(logs, axis=1)
    _, gaps = np.unique(
        (digits[:, sizes > 0] == 0) @ 2 ** np.arange(np.count_nonzero(sizes)), return_inverse=True
    )
    observed = counts / np.bincount(gaps, counts)[gaps]

    g2 = max(0.0, 2 * float(counts @ (np.log(saturated) - logs)))
    x2 = float((counts * observed) @ (np.exp(-logs) - 1 / saturated))
    cells = math.prod(np.maximum(sizes, 1).tolist())
    found = PatternFit(g2, x2, df=cells - 1 - (n_parameters - levels.n_idle))
    if sampling or found.df <= 0:
        cause = "of the sampling weights" if sampling else "no degrees of freedom are left"
        return found._replace(note=f"G² and X² have no p-values, because {cause}.")
    found = found._replace(g2_p=chdtrc(found.df, g2), x2_p=chdtrc(found.df, max(x2, 0)))
    if counts.sum() >= _FEW_EXPECTED * cells:
        return found
    return found._replace(
        note=f"The table has {cells:,} cells for {counts.sum():,.0f} subjects, so the p-values of "
        "G² and X² are unreliable. Look at the pairs of items."
    )


def _distinct(rows: Rows, levels: ItemLevels, sizes: Host) -> tuple[Host, Host]:
    """The patterns (m, J), with 0 for a gap and a level's rank from 1; and their weights (m,)."""
    places = np.cumprod(np.append(1, sizes + 1))[:-1]
    ranks = np.arange(len(levels.items)) - (np.cumsum(sizes) - sizes)[levels.items] + 1
    args = levels.items, levels.values, ranks * places[levels.items]
    found = rows.scan(diagnostics.pattern_codes, *args, width=2 * len(ranks)).rows
    found = found.take(np.arange(rows.n_rows)[None])
    codes = found.on_host()[0, :, 0]
    weights = np.ones(len(codes)) if found.weights is None else found.weights.on_host()[0, :, 0]
    kept = (codes > 0) & (weights > 0)
    distinct, inverse = np.unique(codes[kept], return_inverse=True)
    return distinct[:, None] // places % (sizes + 1), np.bincount(inverse, weights[kept])


def _saturated(digits: Host, sizes: Host, counts: Host) -> Host | None:
    """(m,): each pattern's probability in the likeliest table, by EM. None if that is too large."""
    gaps, total = (digits == 0) & (sizes > 1), counts.sum()
    if not gaps.any() and digits[:, sizes > 0].all():
        return counts / total
    if np.where(gaps, sizes.astype(float), 1).prod(axis=1).sum() > _MOST_COMPLETIONS:
        return None
    holds = _completions(digits, sizes)
    table, back = np.full(holds.shape[1], 1 / holds.shape[1]), holds.T.tocsr()
    for _ in range(min(_MOST_STEPS, _MOST_WORK // holds.nnz)):
        probabilities = holds @ table
        factors = back @ (counts / total / probabilities)
        if total * math.log(factors.max()) < _LEFT:  # which bounds all that is left to gain
            return np.asarray(probabilities)
        table = np.maximum(table * factors, 1e-200)
    return None


def _completions(digits: Host, sizes: Host) -> Any:
    """A sparse matrix (patterns, cells): 1 for each complete pattern that agrees with one."""
    import scipy.sparse as sparse

    owners, cells = np.arange(len(digits)), np.zeros(len(digits), np.int64)
    for j, size in enumerate(np.maximum(sizes, 1).tolist()):
        own = digits[owners, j]
        repeats = np.where(own == 0, size, 1)
        filled = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        cells = np.repeat(cells * size + np.maximum(own - 1, 0), repeats) + filled
        owners = np.repeat(owners, repeats)
    return sparse.csr_array(
        (np.ones(len(cells)), (owners, np.unique(cells, return_inverse=True)[1]))
    )
