"""The handshake in which the ranks of a group make their shards one source."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.checks import compute_dtype, item_bytes
from ..._core.errors import InputError, listing
from ..._core.rows import Rows
from ..._core.shortcuts import NAMES, Shortcut
from ..._core.twins import Fallible, devices_of
from ..._rows.group import Group
from ..._rows.sharded import ShardedStorage
from ..._rows.tables import column_names, matched
from .results import Job, Settings


class _Shard(NamedTuple):
    """What a rank tells the others."""

    agreed: dict[str, object]  # must be the same on all
    n_rows: int
    dtype: str
    fused: frozenset[str]  # the kinds of device that it has twins for
    shortcuts: tuple[Shortcut, ...]  # that its device allows
    rounds_float32: bool  # as under TF32
    rng: np.random.Generator


def as_on_first_rank(responses: object, group: Group) -> Callable[[object], object]:
    """A function that puts a table's columns in the order of the first rank that has names."""
    _, names = group.exchange(lambda: (None, column_names(responses)))
    items = next(filter(None, names), None)

    def arrange(table: object) -> object:
        own = column_names(table)
        if own and items and set(own) != set(items):
            odd = listing(sorted(set(own) ^ set(items)))
            raise InputError(f"The ranks differ in the columns {odd}. Give all the same items.")
        return matched(table, items)

    return arrange


def joined(prepare: Callable[[bool], Job[Settings]], weighted: bool, group: Group) -> Job[Settings]:
    """Prepare on every rank, and make the shards one source with one generator.

    Every rank repeats the solvers' small steps, so all must round alike and use the same kernels.
    `prepare` is told whether to take its shard as a large one.
    """

    def introduce(large: bool) -> tuple[Job[Settings], _Shard]:
        job = prepare(large)
        rows = job.rows
        agreed: dict[str, object] = {
            "options": (repr(job.settings), job.nan_policy, job.absent, job.sampling_weights),
            "batch size and number of items": (job.batched, rows.n_problems, rows.n_items),
            "use of sample_weight": weighted,
            "sparsity": rows.is_sparse,
            "use of shortcuts": bool(rows.shortcuts.allowed),
        }
        fused, allowed = devices_of(rows.context.twins), rows.shortcuts.allowed
        return job, _Shard(
            agreed, rows.n_rows, rows.storage.dtype, fused, allowed, _rounds(rows), job.rng
        )

    job, shards = group.exchange(partial(introduce, False))
    if len({shard.fused for shard in shards}) > 1:
        job, shards = group.exchange(partial(introduce, True))
    if group.rank:
        job.rows.monitor.hide()
    twins = job.rows.context.twins
    if len({shard.fused for shard in shards}) > 1:
        twins, monitor = {}, job.rows.monitor
        monitor.without_twins = monitor.without_twins or "another rank has other kernels"
    for name in shards[0].agreed:
        values = [shard.agreed[name] for shard in shards]
        if len(set(values)) > 1:
            raise InputError(f"The ranks differ in their {name}: {values}. Make them the same.")
    for shard in shards:
        job.rows.shortcuts.forbid(set(NAMES) - set(shard.shortcuts))
    dtypes = [shard.dtype for shard in shards if shard.n_rows] or [shards[0].dtype]
    heights = [shard.n_rows for shard in shards]
    widest = max(dtypes, key=lambda dtype: (compute_dtype(dtype), item_bytes(dtype)))
    storage = ShardedStorage(job.rows.storage, group, heights, widest)
    storage.may_be_masked = any("float" in dtype for dtype in dtypes)
    if isinstance(twins, Fallible) and not storage.place.on_host:
        twins.on_every_rank = storage.everywhere
    rows = Rows.of(storage, twins, job.rows.monitor)
    dtype = rows.frame.dtype
    if any(shard.rounds_float32 for shard in shards) and not _rounds(rows):
        rows = rows.widened()  # as those ranks are about to, with a warning
    return dataclasses.replace(job, rows=rows, rng=shards[0].rng, dtype=dtype)


def _rounds(rows: Rows) -> bool:
    return rows.place.backend.rounds_float32(rows.place.device)
