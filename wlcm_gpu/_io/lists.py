"""Parquet's columns with a list of numbers in each cell, such as embeddings."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._core.errors import InputError, listing, warn
from .._rows.lists import Lengths, element_names, list_lengths
from . import roles
from .selection import Wishes


def to_open(
    lists: Mapping[str, Lengths],
    others: Sequence[str],
    n_answers: int,
    wishes: Wishes,
    notes: list[str],
) -> list[str]:
    """The list columns that are asked for; or else the one that outweighs the other answers."""
    elements = {name: element_names(name, one.usual) for name, one in lists.items()}
    names = [*others, *lists, *(element for own in elements.values() for element in own)]
    wanted = roles.mentioned(wishes.items, names) | roles.mentioned(wishes.include, names)
    opened = [name for name in lists if not wanted.isdisjoint([name, *elements[name]])]
    for name in opened:
        if not lists[name].usual:
            raise InputError(f"All lists in column {name!r} are empty. Name other items.")
        notes.append(f"Read the lists in {name!r} as {lists[name].usual:,} items.")
    if opened or wishes.items is not None:
        return opened

    excluded = roles.mentioned(wishes.exclude, names)
    free = {name: one for name, one in lists.items() if name not in excluded}
    large = [name for name, one in free.items() if one.usual > max(n_answers, 1)]
    obvious = [name for name in large if lists[name].are_equal]
    if len(obvious) > 1:
        raise InputError(
            f"The columns {listing(obvious)} each hold lists of numbers. Name those to fit, as "
            f"with items={obvious[0]!r}."
        )
    for name in obvious:
        notes.append(
            f"Read the lists in {name!r} as the {lists[name].usual:,} items, since they outnumber "
            "the other columns. Name other items with items=."
        )
    if large and not obvious:
        warn(
            f"Left out {listing(large)}, whose lists differ in length. To fit their elements, "
            "give every list one length, with nulls for the gaps."
        )
    elif not obvious and (usable := [name for name, one in free.items() if one.are_equal]):
        notes.append(f"To take a list's elements as items, name it: include={usable[0]!r}.")
    return obvious


def first_lengths(tables: Any, name: str) -> Lengths:
    """From the first of these Arrow tables in which the column has any element."""
    found = (Lengths.of(list_lengths(table[name])) for table in tables)
    return next((one for one in found if one.usual), Lengths(0, False))
