"""A family's parameters as real numbers without any constraint, which an optimiser can move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.place import namespace
from ...._kernels.arithmetic import clipped
from .records import EDGE

F = TypeVar("F")  # a family
P = TypeVar("P")  # its parameters

_FURTHEST = 45  # a logarithm is held within this, so that products of a few fit into float32


class Free(NamedTuple):
    """The coordinates of one mixture's family. Each is an array, or that array's shape."""

    locations: Any  # what says where each class lies
    dispersions: Any  # what says how widely the answers scatter there
    constants: Any  # whatever else was estimated, and is not for an optimiser to change


class Units(NamedTuple):
    """The centre and the standard deviation of each item, (J,)."""

    centres: Host
    deviations: Host


@dataclass(frozen=True)
class Coordinates(ABC, Generic[F, P]):
    """The way there and back, for k classes and one start.

    Only `encode` may go by the settings that the family's `outline` lacks.
    """

    family: F
    k: int
    n_items: int

    @property
    def outline(self) -> F:
        """The family without those of its settings that are among the `constants`."""
        return self.family

    @property
    @abstractmethod
    def shapes(self) -> Free:
        """Of the arrays."""

    @abstractmethod
    def encode(self, parameters: P, least: float) -> Free:
        """On the host. A probability or a rate is `raised` to the share `least` of its greatest."""

    @abstractmethod
    def decode(self, free: Free) -> tuple[F, P]:
        """A family and valid parameters, whatever the locations and dispersions are.

        It uses the array API and never reads a value, so the family's settings may be arrays.
        """

    def restore(self, free: Free) -> tuple[F, P]:
        """`decode` on the host, with a family that can be saved."""
        return self.decode(free)

    def units(self, parameters: P, shares: Host) -> Units:
        """Those in which measurements are encoded, so that one learning rate suits all items."""
        return Units(np.zeros(self.n_items), np.ones(self.n_items))


def raised(values: Host, least: float) -> Host:
    """Values (K, ...) of at least this share of the greatest among the classes, or of 1."""
    return np.maximum(values, least * np.minimum(values.max(axis=0), 1))


def log_beyond_edge(values: Host) -> Host:
    """A coordinate for values of `EDGE` or more. Those at the edge get a thousandth more.

    An optimiser that moves this can never reach the edge, where clipping would end the gradient.
    """
    return np.log(np.maximum(values - EDGE, EDGE / 1000))


def bounded_exp(logs: Array) -> Array:
    """Positive and finite, whatever the logarithms."""
    return namespace(logs).exp(clipped(logs, -_FURTHEST, _FURTHEST))


NOTHING = np.zeros(0)
