"""Functions of an answer that a pass adds up, such as those in which a log-likelihood is linear.

Any function that maps 0 to 0 will do. The CUDA kernels know all of those here, and the CPU's
the first three.
"""

from dataclasses import dataclass

from .._core.arrays import Array
from .._core.place import namespace
from .arithmetic import log_factorial


@dataclass(frozen=True)
class Value:
    """The answer itself."""

    def __call__(self, values: Array) -> Array:
        return values


@dataclass(frozen=True)
class Square:
    """The answer's square."""

    def __call__(self, values: Array) -> Array:
        return values * values


@dataclass(frozen=True)
class Indicator:
    """1 where the answer is this level. As a feature, the level must not be 0."""

    level: float

    def __call__(self, values: Array) -> Array:
        return namespace(values).astype(values == self.level, values.dtype)


@dataclass(frozen=True)
class NonZero:
    """1 for each answer other than 0."""

    def __call__(self, values: Array) -> Array:
        return 1 - Indicator(0)(values)


@dataclass(frozen=True)
class LogFactorial:
    """log x! of a count."""

    def __call__(self, values: Array) -> Array:
        return log_factorial(values)
