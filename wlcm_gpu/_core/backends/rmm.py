"""RAPIDS's memory manager, to which CuPy and Torch can hand their allocations."""

import sys
from typing import Any


def room_under_rmm(index: int, unclaimed: int) -> int:
    """The bytes that RMM can give on a GPU, of which the driver has `unclaimed` left."""
    return _room(sys.modules["rmm.mr"].get_per_device_resource(index), unclaimed, None)


def _room(resource: Any, unclaimed: int, in_use: int | None) -> int:
    """Each resource draws on the one upstream of it.

    A pool does not tell how much of it is in use. Unless an adaptor before it has counted that,
    it is taken to be full.
    """
    if not hasattr(resource, "get_upstream"):
        return unclaimed
    if hasattr(resource, "pool_size"):
        spare = 0 if in_use is None else resource.pool_size() - in_use
        return spare + _room(resource.get_upstream(), unclaimed, None)
    if hasattr(resource, "get_allocated_bytes"):
        in_use = resource.get_allocated_bytes()
    room = _room(resource.get_upstream(), unclaimed, in_use)
    if hasattr(resource, "get_allocation_limit"):
        return min(room, resource.get_allocation_limit() - in_use)
    return room
