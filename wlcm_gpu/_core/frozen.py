"""Host values as plain bytes and a layout that JSON can hold, and the way back. Nothing is pickled.

A value is an array, a plain number or text, or a tuple, named tuple or dict of values.
"""

import functools
import io
import math
from typing import Any, NamedTuple

import numpy as np

from .arrays import Host


class Frozen(NamedTuple):
    """A copy of a value, which later changes to its arrays leave alone."""

    layout: Any
    data: bytes


def freeze(value: object) -> Frozen:
    """Raise `TypeError` for anything that is not such a value."""
    data = io.BytesIO()
    layout = _written(value, data)
    return Frozen(layout, data.getvalue())


def thaw(frozen: Frozen) -> Any:
    """The value again, with new arrays."""
    return _read(frozen.layout, io.BytesIO(frozen.data))


def name_of(kind: type) -> str:
    """What `class_named` finds a class by."""
    return f"{kind.__module__}.{kind.__qualname__}"


@functools.cache
def class_named(name: str, base: type) -> Any:
    """A direct subclass of `base` that is already defined. Nothing is imported."""
    kinds: list[type] = base.__subclasses__()
    return {name_of(kind): kind for kind in kinds}[name]


def _written(value: object, data: io.BytesIO) -> Any:
    if isinstance(value, np.generic):
        return {"scalar": _written(np.asarray(value), data)}
    if isinstance(value, np.ndarray):
        # The order of the axes in memory is kept, since it decides the order of a sum's terms.
        axes = sorted(range(value.ndim), key=lambda axis: -abs(value.strides[axis]))
        stored = value.transpose(axes)
        data.write(stored.tobytes())
        return {"array": value.dtype.str, "shape": stored.shape, "axes": axes}
    if isinstance(value, tuple):
        name = name_of(type(value)) if hasattr(value, "_fields") else None
        return {"tuple": [_written(one, data) for one in value], "name": name}
    if isinstance(value, dict):
        return {"dict": {key: _written(one, data) for key, one in value.items()}}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def _read(layout: Any, data: io.BytesIO) -> Any:
    if not isinstance(layout, dict):
        return layout
    if "scalar" in layout:
        return _read(layout["scalar"], data)[()]
    if "array" in layout:
        dtype, shape = np.dtype(layout["array"]), layout["shape"]
        stored: Host = np.frombuffer(data.read(dtype.itemsize * math.prod(shape)), dtype)
        return stored.reshape(shape).copy().transpose(np.argsort(layout["axes"]).tolist())
    if "tuple" in layout:
        fields = [_read(one, data) for one in layout["tuple"]]
        return class_named(layout["name"], tuple)._make(fields) if layout["name"] else tuple(fields)
    return {key: _read(one, data) for key, one in layout["dict"].items()}
