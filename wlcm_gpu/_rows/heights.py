"""How many rows a block has."""

from .._core.checks import item_bytes
from .._core.storage import Storage, Work

# Values in one widened block, which a CPU wants in cache (benchmarks.tuning --kernel portable).
HOST_BLOCK = 2**18
# A fused kernel tiles for itself; this bound keeps Ctrl-C prompt and offsets within 32 bits.
_TILED_BLOCK = 2**28
_MOST_ROWS = 2**22  # float32 counts a block's rows exactly

# Bytes of a portable kernel's widest array on a device. It holds up to three such arrays at once.
_LEAST_DEVICE_BYTES = 2**24  # with which a launch takes longer than it takes to issue
_MOST_DEVICE_BYTES = 2**29
_SHARE_OF_R, _SHARE_OF_FREE = 1 / 5, 1 / 8
_UNWIDENED = 1 / 8  # what a stored value counts for, if a product reads it where it lies


def block_height(storage: Storage, work: Work) -> int:
    """For this pass over these rows."""
    per_row = work.n_problems * max(storage.values_per_row, work.width)
    if work.tiled:
        height = _TILED_BLOCK // per_row
    elif storage.place.on_host:
        # Each block adds to sums of `width` x J values, which must not outweigh its own work.
        least = 64 * work.n_problems * (storage.n_items if storage.is_sparse else per_row)
        height = max(HOST_BLOCK, min(least, 16 * HOST_BLOCK)) // per_row
    else:
        height = int(_device_budget(storage, work) / _bytes_per_row(storage, work)) + 1
    return min(max(1, height), _MOST_ROWS)


def _bytes_per_row(storage: Storage, work: Work) -> float:
    """Of the kernel's widest array, for all problems."""
    as_stored = work.frame.is_plain and storage.dtype == work.frame.dtype and work.width > 0
    values = max(storage.values_per_row * (_UNWIDENED if as_stored else 1), work.width)
    return work.n_problems * values * item_bytes(work.frame.dtype)


def _device_budget(storage: Storage, work: Work) -> float:
    """Free memory only ever halves it, so that it changes no digit unless it is short."""
    n_values = work.n_problems * storage.n_rows * storage.values_per_row
    budget = min(_SHARE_OF_R * n_values * item_bytes(storage.dtype), _MOST_DEVICE_BYTES)
    if budget > _LEAST_DEVICE_BYTES:
        spare = max(_SHARE_OF_FREE * storage.place.free_bytes, _LEAST_DEVICE_BYTES)
        while budget > spare:
            budget /= 2
    return max(budget, _LEAST_DEVICE_BYTES)
