"""The gamma functions in the likelihoods of overdispersed counts.

They are differences of log Γ at numbers that may be huge and near each other. So Stirling's series
is subtracted term by term, which keeps the digits.
"""

from typing import Any, NamedTuple

from .._core.place import namespace

_STEPS = 8  # from beyond this, the series has eleven digits


class Slopes(NamedTuple):
    """A function's first two derivatives."""

    first: Any
    second: Any


def log_multichoose(shapes: Any, counts: Any) -> Any:
    """log Γ(a + x) / (Γ(a) x!), for a > 0 and x > -1. It is 0 at x = 0, but for rounding."""
    xp, logs = namespace(counts), log_multichoose_beyond(_STEPS, shapes, counts)
    for first in range(0, _STEPS, 2):  # a product of more could leave the range of float32
        one, other = (
            (shapes + i) / (shapes + i + counts) * ((counts + i + 1) / (i + 1))
            for i in (first, first + 1)
        )
        logs = logs + xp.log(one * other)
    return logs


def log_multichoose_beyond(start: int, shapes: Any, excess: Any) -> Any:
    """The rise of `log_multichoose` from the count `start`, which is 8 or more, to so many more."""
    xp, z, p, q = namespace(excess), start + 1, shapes - 1, excess
    logs = p * xp.log1p(q / (z + p)) + q * xp.log1p(p / (z + q))
    logs = logs + (z - 0.5) * xp.log(z / (z + q) * (1 + q / (z + p)))
    return logs + (_series(z + p + q) - _series(z + p)) - (_series(z + q) - _series(z))


def slopes(shapes: Any, counts: Any) -> Slopes:
    """Of `log_multichoose` in a: ψ(a + x) - ψ(a), and ψ'(a + x) - ψ'(a)."""
    first, second = slopes_beyond(_STEPS, shapes, counts)
    for i in range(_STEPS):
        low, high = 1 / (shapes + i), 1 / (shapes + i + counts)
        step = counts * high * low
        first, second = first + step, second - step * (low + high)
    return Slopes(first, second)


def slopes_beyond(start: int, shapes: Any, excess: Any) -> Slopes:
    """Of `log_multichoose_beyond` in a."""
    low, high = 1 / (shapes + start), 1 / (shapes + start + excess)
    step, at_low, at_high = excess * low * high, _series_slopes(low), _series_slopes(high)
    return Slopes(
        first=namespace(excess).log1p(excess * low) + step / 2 + (at_high.first - at_low.first),
        second=(at_high.second - at_low.second) - step * (1 + (low + high) / 2),
    )


def _series(z: Any) -> Any:
    """log Γ(z) - (z - 1/2) log z + z - log √2π."""
    inverse = 1 / z
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def _series_slopes(inverse: Any) -> Slopes:
    """Of `_series`, given 1 / z."""
    square = inverse * inverse
    return Slopes(
        first=square * (-1 / 12 + square * (1 / 120 - square * (1 / 252 - square / 240))),
        second=square * inverse * (1 / 6 - square * (1 / 30 - square / 42)),
    )
