"""How many rows a block has."""

import math

from .._core.checks import item_bytes
from .._core.storage import Held, Storage, Work

# Values in one widened block, which a CPU wants in cache (benchmarks.tuning --kernel portable).
HOST_BLOCK = 2**18
# A fused kernel tiles for itself; this bound keeps Ctrl-C prompt and offsets within 32 bits.
_TILED_BLOCK = 2**28
_MOST_ROWS = 2**22  # float32 counts a block's rows exactly

# Bytes of a row's values times a block's rows, on a device. A kernel takes up to three times that.
_LEAST_DEVICE_BYTES = 2**24  # with which a launch takes longer than it takes to issue
_MOST_DEVICE_BYTES = 2**29
_SHARE_OF_R, _SHARE_OF_FREE = 1 / 5, 1 / 8
_ROOMY = 8  # times the least, where blocks of that size would make for very many short launches


def block_height(storage: Storage, work: Work) -> int:
    """For this pass over these rows."""
    per_row = work.n_problems * max(_with_planes(work.held), work.held.width)
    if work.tiled:
        height = _TILED_BLOCK // (work.n_problems * max(work.held.cells, work.held.width))
        # A pass of two launches keeps each row's shares in between.
        row_bytes = work.n_problems * work.held.width * item_bytes(work.frame.dtype)
        if not storage.place.on_host and storage.n_rows * row_bytes > _LEAST_DEVICE_BYTES:
            height = min(height, math.ceil(_device_budget(storage, work) / row_bytes))
    elif storage.place.on_host:
        # Each block adds to sums of `width` x J values, which must not outweigh its own work.
        least_rows = max(64 * work.held.sums, work.held.least_rows)
        least = least_rows * work.n_problems * (storage.n_items if storage.is_sparse else per_row)
        height = max(HOST_BLOCK, min(least, 16 * HOST_BLOCK)) // per_row
    else:
        row_bytes = per_row * item_bytes(work.frame.dtype)
        is_small = storage.n_rows * row_bytes <= _LEAST_DEVICE_BYTES
        height = (
            storage.n_rows if is_small else math.ceil(_device_budget(storage, work) / row_bytes)
        )
    return min(max(1, height), _MOST_ROWS)


def _with_planes(held: Held) -> int:
    """cells x (planes + 1) / 2, but no fewer than the cells.

    The budget allows for a kernel that holds the cells twice, so each further copy counts half.
    """
    return held.cells * max(2, held.planes + 1) // 2


def _device_budget(storage: Storage, work: Work) -> float:
    """Free memory only ever halves it, so that it changes no digit unless it is short."""
    n_values = work.n_problems * storage.n_rows * storage.values_per_row
    least = _LEAST_DEVICE_BYTES * (_ROOMY if work.tiled or _needs_room(storage, work) else 1)
    share = _SHARE_OF_R * n_values * item_bytes(storage.dtype)
    budget = min(max(share, least), _MOST_DEVICE_BYTES)
    if budget > _LEAST_DEVICE_BYTES:
        spare = max(_SHARE_OF_FREE * storage.place.free_bytes, _LEAST_DEVICE_BYTES)
        while budget > spare:
            budget /= 2
    return budget


def _needs_room(storage: Storage, work: Work) -> bool:
    """Whether the least budget would make for too many launches.

    That is so for results that are wider than the rows, such as the scores of many starts; and for
    a plain product of float32 rows with a few vectors, which makes no copy of them.
    """
    frame, held = work.frame, work.held
    is_plain = frame.is_plain and storage.dtype == frame.dtype
    as_stored = is_plain and held.cells == storage.values_per_row and not held.planes
    return held.width > _with_planes(held) or (as_stored and 0 < held.width < held.cells)
