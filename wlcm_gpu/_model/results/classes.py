"""The classes' order and names."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, InputTypeError, listing
from ..._core.place import Place, to_host

Names: TypeAlias = tuple[str, ...] | None


def checked_order(order: UserArray | None, k: int) -> Host:
    """(K,): the old number of each new class."""
    found = np.arange(k) if order is None else to_host(order)
    if found.dtype.kind not in "iu" or found.ndim != 1 or sorted(found) != list(range(k)):
        raise InputError(
            f"order is {found.tolist()!r}; pass each of the classes 0 to {k - 1} once, beginning "
            "with the one that is to be class 0."
        )
    return found.astype(np.int64)


def checked_names(names: Sequence[str] | None, earlier: Names, order: Host) -> Names:
    """The names in the new order: those given, or else the `earlier` ones."""
    if names is None:
        return earlier and tuple(earlier[c] for c in order)
    is_listed = isinstance(names, Sequence | np.ndarray) and not isinstance(names, str)
    if not (is_listed and all(isinstance(name, str) for name in names)):
        raise InputTypeError(f"names is {names!r}; pass a list with a text for each class.")
    found = tuple(map(str, names))
    if len(found) != len(order) or len(set(found)) < len(found) or not all(map(str.strip, found)):
        raise InputError(
            f"The names are {listing(list(map(repr, found)))}; pass {len(order)} different ones, "
            "of which none is empty."
        )
    return found


def titles(names: Names, k: int) -> list[str]:
    """What a reader sees of each class."""
    return list(names or (f"class {c}" for c in range(k)))


def class_columns(names: Names, classes: Host, column: str = "class") -> dict[str, Any]:
    """A table's column of classes, and one of their names if they have any."""
    return {column: classes, f"{column}_name": names and np.array(names)[classes]}


def in_order(array: Any, order: Host, axis: int = -1) -> Any:
    """An array with its classes in this order, in its own library; or None."""
    return None if array is None else Place.of(array).put(np.take(to_host(array), order, axis))


def renumbered(labels: UserArray, order: Host) -> UserArray:
    """Labels under the new numbers, in their own library. The label -1 stays."""
    numbers, place = np.append(np.argsort(order), -1), Place.of(labels)
    if hasattr(labels, "map_blocks"):  # Dask's stay where they lie
        return labels.map_blocks(renumbered, order=order, dtype=labels.dtype)
    return place.put(numbers[to_host(labels)])
