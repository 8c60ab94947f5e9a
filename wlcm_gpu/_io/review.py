"""Warn about numbers that were read as answers, but probably are none."""

from collections.abc import Container, Sequence

import numpy as np

from .._core.arrays import Host
from .._core.errors import listing, warn
from .codes import HIGH, LOW, without_codes

_SWAMPING = 25  # times the median item's variance
_SAMPLE_CELLS = 2**20


def review(values: Host, items: Sequence[str], worded: Container[str], n_made_up: int = 0) -> None:
    """Warn of likely missing codes, and of columns on a far larger scale than the rest.

    The first `n_made_up` rows hold real cells, but are no subjects.
    """
    codes = _likely_codes(values, np.array([item not in worded for item in items]))
    if codes:
        names = [items[j] for j in sorted({j for columns in codes.values() for j in columns})]
        listed = ", ".join(f"{code:g}" for code in sorted(codes))
        looks = "look like codes" if len(codes) > 1 else "looks like a code"
        warn(
            f"Far from the other answers to {listing(names)}, {listed} {looks} for no answer. If "
            f"so, pass missing=[{listed}]."
        )
    sample = values[n_made_up :: max(1, values.size // _SAMPLE_CELLS)]
    answers = np.ma.masked_invalid(np.where(np.isin(sample, list(codes)), np.nan, sample))
    with np.errstate(over="ignore"):
        variances = answers.astype(float).var(axis=0).filled(0)
    warn_of_scales(variances, items)


def _likely_codes(values: Host, numeric: Host) -> dict[float, list[int]]:
    """Each with its columns."""
    low, high = (_over_rows(extreme, values) for extreme in (np.fmin, np.fmax))
    found: dict[float, list[int]] = {}
    for j in np.flatnonzero(numeric & (np.isin(low, list(LOW)) | np.isin(high, list(HIGH))))[
        :200
    ].tolist():
        for code in without_codes(values[:, j])[1]:
            found.setdefault(code, []).append(j)
    for code in sorted((code for code in found if abs(code) < 10), key=abs):
        # One count of 9 is no code where other columns run on through 8.
        inward = code - np.sign(code)
        if inward not in found and np.count_nonzero(values == inward) > np.count_nonzero(
            values == code
        ):
            del found[code]
    return found


def _over_rows(extreme: np.ufunc, values: Host) -> Host:
    """Reduce 64 rows side by side, since NumPy is slow to reduce short rows."""
    whole, n_items = len(values) // 64 * 64, values.shape[1]
    if not whole:
        return extreme.reduce(values)
    folded = extreme.reduce(values[:whole].reshape(-1, 64 * n_items))
    return extreme.reduce(np.concatenate([folded.reshape(64, n_items), values[whole:]]))


def warn_of_scales(variances: Host, items: Sequence[str]) -> None:
    """Name the items that vary far more than the typical one."""
    if np.count_nonzero(variances) < 2:
        return
    typical = np.quantile(variances[variances > 0], 0.5, method="lower")
    if names := [items[j] for j in np.flatnonzero(variances > _SWAMPING * typical).tolist()]:
        ratio = np.sqrt(variances.max() / typical)
        warn(
            f"The answers to {listing(names)} vary up to {ratio:,.0f} times as "
            "widely as the typical item, and would swamp the rest, except in a mixture of normal "
            "items. Leave them out with exclude=, rescale them, or check them for a missing code."
        )
