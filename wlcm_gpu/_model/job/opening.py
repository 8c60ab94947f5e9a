"""Open the responses for the length of a public function."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..._core.arrays import UserArray
from ..._core.backends import DASK
from ..._core.checks import generator
from ..._core.devices import resolve
from ..._core.errors import InputError, WlcmError, listing, warn
from ..._core.monitor import Monitor
from ..._core.place import HOST, Place, home_of, is_sparse
from ..._core.rows import Rows
from ..._core.storage import Storage
from ..._core.threads import quiet_blas
from ..._core.tuning import tuned
from ..._kernels.choice import choose_twins
from ..._rows.blocks import Blocks
from ..._rows.local import LocalStorage
from ..._rows.opening import as_store, open_local
from ..._rows.sparse import check_entries_are_answers
from ..._rows.sparse_blocks import open_blocks
from ..._rows.sparse_tables import stored_answers
from ..._rows.stacked import Stack, StackedStorage
from ..._rows.streamed_sparse import StreamedSparseStorage
from ..._rows.tables import column_names
from .columns import side_columns
from .gaps import with_gaps
from .memory import advising
from .options import DEFAULTS, Options, check_options
from .results import Job, Settings
from .weights import as_sampling_weights, weighted


@contextlib.contextmanager
def open_job(
    responses: object,
    options: Options,
    check: Callable[[], Settings],
    arrange: Callable[[object], object] | None = None,
    side: UserArray | None = None,
    count_classes: Callable[[Settings], int] = lambda _: 1,
) -> Iterator[Job[Settings]]:
    """Check the arguments and open the responses. If that fails on one rank, it fails on all.

    `check` returns the function's own arguments, checked. `arrange` may put a table's columns in
    order; by default, ranks take the first one's. The rows carry any `side` columns (N, m).
    `count_classes` finds K among those arguments, since the choice of kernels depends on it.
    """
    options = DEFAULTS | options

    def prepare(large: bool = False) -> Job[Settings]:
        settings = check()
        check_options(options)
        arranged = responses if arrange is None else arrange(responses)
        rows, batched, home = _open(arranged, options, count_classes(settings), large)
        absent_is_gap = options["absent"] == "missing"
        if not _is_quicker_in_float32(rows.storage.compute_place):
            rows.shortcuts.forbid(["float32 steps"])
        return Job(
            rows=rows,
            rng=generator(options["random_state"]),
            settings=settings,
            batched=batched,
            home=home,
            dtype=rows.frame.dtype,
            items=column_names(arranged),
            nan_policy="omit" if absent_is_gap else options["nan_policy"] or "raise",
            absent=options["absent"],
            sampling_weights=options["sampling_weights"],
        )

    if options["group"] is None:
        job = prepare()
    else:
        from . import ranks

        group = ranks.Group(options["group"])
        with _intended_place(responses, options).active():  # NCCL talks through the current device
            arrange = arrange or ranks.as_on_first_rank(responses, group)
            job = ranks.joined(prepare, options["sample_weight"] is not None, group)

    rows, place = job.rows, job.rows.place
    if 0 in (rows.n_problems, rows.n_rows, rows.n_items):
        raise InputError(
            f"The responses are empty: {rows.n_rows} subject(s) and {rows.n_items} feature(s) "
            f"(shape={(rows.n_rows, rows.n_items)}) while a minimum of 1 is required of each."
        )
    rows = Rows(rows.storage, rows.context._replace(is_responses=True))
    passes_use_blas = place.on_host and not rows.context.twins
    with (
        advising(responses, job.home, place),
        place.active(),
        contextlib.nullcontext() if passes_use_blas else quiet_blas(),
    ):
        if rows.can_widen and place.backend.rounds_float32(place.device):
            warn(
                f"TF32 or bfloat16 products are switched on for {place}, which would mislabel "
                "subjects, so this fit runs in the slower float64. For float32's speed, switch "
                "them off around it, as with torch.set_float32_matmul_precision('highest').",
                RuntimeWarning,
            )
            rows = rows.widened()
        if options["sample_weight"] is not None:
            rows = weighted(rows, options["sample_weight"])
        if job.nan_policy == "omit":
            rows = with_gaps(rows, job.absent)
        if job.sampling_weights:
            rows = as_sampling_weights(rows)
        if side is not None:
            rows = rows.beside(side_columns(side, rows))
        yield dataclasses.replace(job, rows=rows)
        rows.monitor.close()


class _Opened(NamedTuple):
    rows: Rows
    batched: bool
    home: Place  # where the results go


def _target(options: Options) -> Place | None:
    asked = options["device"] is not None or options["library"] is not None
    return resolve(options["device"], options["library"]) if asked else None


def _is_quicker_in_float32(place: Place) -> bool:
    """And has all of its digits."""
    if place.on_host and not tuned().em.float32_on_cpu:
        return False
    return not place.backend.rounds_float32(place.device)


def _intended_place(responses: object, options: Options) -> Place:
    """Where a rank will compute. Its errors wait for the handshake, so that all ranks hear them."""
    try:
        return _target(options) or home_of(responses)
    except WlcmError:
        return HOST


def _open(responses: object, options: Options, n_classes: int, large: bool = False) -> _Opened:
    target, monitor = _target(options), Monitor(options["progress"], options["shortcuts"])
    storage: Storage
    if isinstance(responses, Stack):
        return _open_stack(responses, options, n_classes)
    if isinstance(responses, Blocks):
        storage = open_blocks(responses, target, options["absent"], options["nan_policy"] == "omit")
        twins, monitor.without_twins = choose_twins(options["kernel"], storage, n_classes, large)
        monitor.note_read(1)
        return _Opened(Rows.of(storage, twins, monitor), False, storage.home)
    absent_is_gap = options["absent"] == "missing"
    store = as_store(stored_answers(responses) if absent_is_gap else responses)
    if DASK.owns(store):
        if target is not None or options["group"] is not None:
            raise InputError(
                "A Dask array is fitted where its chunks lie, so device= and group= do not apply. "
                "For GPUs, give it CuPy chunks."
            )
        from ..._rows.cluster import DaskStorage, with_checked_answers

        chunks = with_checked_answers(store) if absent_is_gap else store
        storage, home = DaskStorage.of(chunks), HOST
    else:
        storage, home = open_local(store, target), home_of(store)
        if isinstance(storage, StreamedSparseStorage):
            storage.absent_is_gap = absent_is_gap
        elif absent_is_gap and is_sparse(store):
            check_entries_are_answers(store, storage.n_stored)
    twins, monitor.without_twins = choose_twins(options["kernel"], storage, n_classes, large)
    if twins and storage.place.on_host and storage.place is not HOST:
        storage = open_local(store, HOST)  # NumPy's view of a CPU tensor
    return _Opened(Rows.of(storage, twins, monitor), len(store.shape) == 3, home)


def _open_stack(stack: Stack, options: Options, n_classes: int) -> _Opened:
    opened = [_open(part, options, n_classes) for part in stack.parts]
    parts = [one.rows.storage for one in opened if isinstance(one.rows.storage, LocalStorage)]
    if len(parts) < len(opened) or any(one.batched for one in opened):
        raise InputError("Each wave must be one matrix, and not in Dask; memory maps work too.")
    if len(shapes := dict.fromkeys((part.n_rows, part.n_items) for part in parts)) > 1:
        raise InputError(
            f"The waves have different subjects or items: shapes {listing(list(shapes))}. "
            "Give every wave a row for each subject and a column for each item, with NaN for what "
            "was not asked."
        )
    if any((part.place, part.is_sparse) != (parts[0].place, parts[0].is_sparse) for part in parts):
        raise InputError("The waves must be on one device, and either all dense or all sparse.")
    first = opened[0].rows
    rows = Rows.of(StackedStorage(parts), first.context.twins, first.monitor)
    return _Opened(rows, False, opened[0].home)
