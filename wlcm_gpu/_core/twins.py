"""Fused twins of the portable kernels, and the lookup that decides when one runs."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

Operation: TypeAlias = Callable[..., object]
"""A portable kernel, which both defines an operation and names it."""


class Traits(NamedTuple):
    """What a twin may depend on."""

    device: str  # the library and the kind of device, such as "numpy cpu"
    # "dense", "sparse", "filled", "masked" for dense rows that have lost some answers, or
    # "operator" for rows that are known only by their products.
    storage: str
    dtype: str
    gaps: bool
    n_items: int


class Twin(NamedTuple):
    """A faster kernel with the operation's own signature and results."""

    operation: Operation
    kernel: Operation
    device: str
    storage: str
    dtypes: Collection[str]
    gaps: bool = False  # whether it takes rows with gaps as well
    most_items: float = math.inf
    tiled: bool = True  # whether it widens nothing in memory, and so takes large blocks
    takes: Callable[..., bool] | None = None  # given the arguments, if it cannot take them all

    def suits(self, traits: Traits) -> bool:
        """Whether it runs on such rows."""
        here = self.device == traits.device and self.storage == traits.storage
        here = here and traits.n_items <= self.most_items
        return here and traits.dtype in self.dtypes and (self.gaps or not traits.gaps)


Twins: TypeAlias = Mapping[Operation, Sequence[Twin]]


class Fallible(dict[Operation, Sequence[Twin]]):
    """One fit's twins, which compile on first use. `report` is told why, if one fails to."""

    def __init__(self, twins: Twins, report: Callable[[str], None]) -> None:
        super().__init__(twins)
        self.report = report


def give_up(twins: Twins, fault: str) -> None:
    """Leave the rest of a fit to the portable kernels, unless the report raises."""
    if isinstance(twins, Fallible):
        twins.report(fault)
        twins.clear()


def by_operation(twins: Sequence[Twin]) -> Twins:
    """A table to look twins up in."""
    table: dict[Operation, list[Twin]] = {}
    for twin in twins:
        table.setdefault(twin.operation, []).append(twin)
    return table


def find(twins: Twins, operation: Operation, traits: Traits, args: Sequence[object]) -> Twin | None:
    """The first twin for this call, or None if the portable kernel has to run."""
    for twin in twins.get(operation, ()):
        if twin.suits(traits) and (twin.takes is None or twin.takes(*args)):
            return twin
    return None
