"""Numbers that stand apart from a column's answers, as the usual codes for no answer do."""

import numpy as np

from .._core.arrays import Host

_LARGE = (55, 66, 77, 88, 95, 96, 97, 98, 99, 666, 777, 888, 995, 996, 997, 998, 999)
_HUGE = (7777, 8888, 9996, 9997, 9998, 9999, 99998, 99999, 999999)
HIGH = frozenset((7, 8, 9, *_LARGE, *_HUGE))
LOW = frozenset((*range(-9, 0), *(-code for code in (*_LARGE, *_HUGE))))


def without_codes(column: Host) -> tuple[Host, list[float]]:
    """The column's distinct answers in rising order, and the likely codes beyond their ends."""
    values = np.unique(column[~np.isnan(column)]).astype(float)
    if not len(values) or (values[0] not in LOW and values[-1] not in HIGH):
        return values, []
    n_low = next((i for i, value in enumerate(values) if value not in LOW), len(values))
    n_high = next((i for i, value in enumerate(values[::-1]) if value not in HIGH), len(values))
    # The most codes that leave a gap. Those at the other end must not widen the answers' range.
    for low in range(n_low, -1, -1):
        for high in range(n_high, -1, -1):
            below, rest, above = np.split(values, [low, len(values) - high])
            if len(rest) and _apart(below[::-1], rest) and _apart(above, rest):
                return rest, [*below.tolist(), *above.tolist()]
    return values, []


def _apart(codes: Host, rest: Host) -> bool:
    """The nearest code comes first."""
    if not len(codes):
        return True
    nearest, spread = codes[0], np.ptp(rest)
    if abs(nearest) < 10 and (spread == 0 or (rest % 1).any()):
        return False
    gap = max(rest[0] - nearest, nearest - rest[-1])
    return bool(gap >= max(2, spread / 2) or (nearest < -10 and rest[0] >= 0))


def is_sas_zero(values: Host) -> Host:
    """Where a value is 16⁻⁶⁵, to the six digits that an export keeps at least.

    That is what pandas makes of a 0 in a SAS transport file, whose floats are IBM's.
    """
    return (values > 5.39759e-79) & (values < 5.39762e-79)
