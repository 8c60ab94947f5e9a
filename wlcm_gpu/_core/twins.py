"""Fused twins of the portable kernels, and the lookup that decides when one runs."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from .errors import CompileError

Operation: TypeAlias = Callable[..., object]
"""A portable kernel, which both defines an operation and names it."""


def open_entries() -> None:
    """A key without a body, whose twin takes the place of `SparseGapped.of(block, csr)`.

    That makes an operand whose products are fused, and every portable kernel then uses it.
    """


class Traits(NamedTuple):
    """What a twin may depend on."""

    device: str  # the library and the kind of device, such as "numpy cpu"
    # "dense", "sparse", "filled", "masked" for dense rows that have lost some answers, or
    # "operator" for rows that are known only by their products.
    storage: str
    dtype: str
    gaps: bool
    n_items: int
    n_rows: int  # of all problems
    real: str  # the dtype to compute in
    as_stored: bool  # whether the portable kernels multiply them without any copy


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
    refusal: Callable[..., str | None] | None = None  # given the traits and those: why it cannot

    def suits(self, traits: Traits) -> bool:
        """Whether it runs on such rows."""
        here = self.device == traits.device and self.storage == traits.storage
        here = here and traits.n_items <= self.most_items
        return here and traits.dtype in self.dtypes and (self.gaps or not traits.gaps)


Twins: TypeAlias = Mapping[Operation, Sequence[Twin]]


class Fallible(dict[Operation, Sequence[Twin]]):
    """One fit's twins, which compile on first use. `report` is told if one fails to."""

    def __init__(self, twins: Twins, report: Callable[[CompileError], None]) -> None:
        super().__init__(twins)
        self.report = report
        # Runs a pass that every rank repeats on its own copy of some rows, so that all hear of a
        # failure in any. Otherwise that rank would go on with other kernels, and other digits.
        self.on_every_rank: Callable[[Callable[[], Any]], Any] | None = None


def give_up(twins: Twins, error: CompileError) -> None:
    """Leave the rest of a fit to the portable kernels, unless the report raises."""
    if isinstance(twins, Fallible):
        twins.report(error)
        twins.clear()


def by_operation(twins: Sequence[Twin]) -> Twins:
    """A table to look twins up in."""
    table: dict[Operation, list[Twin]] = {}
    for twin in twins:
        table.setdefault(twin.operation, []).append(twin)
    return table


def devices_of(twins: Twins) -> frozenset[str]:
    """The kinds of device that there are twins for."""
    return frozenset(twin.device for some in twins.values() for twin in some)


class Lookup(NamedTuple):
    """The twin for a call; or None if the portable kernel has to run, and perhaps the reason."""

    twin: Twin | None = None
    refusal: str | None = None


def find(twins: Twins, operation: Operation, traits: Traits, args: Sequence[object]) -> Lookup:
    """The first twin that takes this call."""
    refusal = None
    for twin in twins.get(operation, ()):
        if twin.suits(traits) and (twin.takes is None or twin.takes(*args)):
            refusal = twin.refusal(traits, *args) if twin.refusal else None
            if refusal is None:
                return Lookup(twin)
    return Lookup(refusal=refusal)
