"""Steps outside a job that the ranks of a group, if there is one, must take together."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def on_every_rank(group: object, work: Callable[[], T]) -> T:
    """Each rank's own result. If the work fails on one, all raise, and none is left waiting."""
    if group is None:
        return work()
    from ..._rows.group import Group

    return Group(group).attempt(lambda: (work(), 0))[0]


def from_first_rank(group: object, work: Callable[[], T]) -> T:
    """The first rank's result, on all."""
    if group is None:
        return work()
    from ..._rows.group import Group

    return Group(group).from_first(work)
