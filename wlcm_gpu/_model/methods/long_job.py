"""Open a job that may start from an earlier fit, and may keep a checkpoint."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError, InputTypeError, listing, warn
from ..._rows.tables import column_names
from ..job import Job, Options, identity, open_job
from ..job.checkpoint import CheckpointPath, checked_slot, checkpointed
from ..job.results import Settings
from ..results.fit import Fit
from ..results.fitted import filled_theta


class _Call(NamedTuple, Generic[Settings]):
    """What all ranks must agree on."""

    settings: Settings
    init: str  # in words, if a checkpoint or another rank is to compare it
    has_checkpoint: bool


@contextlib.contextmanager
def open_long_job(
    function: str,
    responses: object,
    options: Options,
    check: Callable[[], Settings],
    init: Fit | None,
    checkpoint: CheckpointPath | None,
    side: object = None,
    count_classes: Callable[[Settings], int] = lambda _: 1,
) -> Iterator[Job[Settings]]:
    """`open_job`. With an `init`, the rows are matched to that fit, and keep its items' names."""

    def check_call() -> _Call[Settings]:
        settings, has_checkpoint = check(), checked_slot(checkpoint) is not None
        is_compared = has_checkpoint or options.get("group") is not None
        return _Call(settings, _described(init) if is_compared else "", has_checkpoint)

    if isinstance(init, Fit):
        opened = init.opened(responses, options, check_call, side)
    else:
        opened = open_job(
            responses,
            options,
            check_call,
            side=side,
            count_classes=lambda call: count_classes(call.settings),
        )
    with opened as whole, contextlib.ExitStack() as stack:
        call, items = whole.settings, whole.items or (init.items if init else None)
        job: Job[Settings] = dataclasses.replace(whole, settings=call.settings, items=items)  # type: ignore[assignment, arg-type]
        if slot := checked_slot(checkpoint):
            own = {"the function": function, "init": call.init}
            stack.enter_context(checkpointed(job, slot, identity.arguments_of(job, options, own)))
        yield job


def _described(init: Fit | None) -> str:
    if init is None:
        return "None"
    theta = filled_theta(init).astype(np.float32)
    return f"the {init.method} fit {identity.digest(theta.tobytes())}"


def check_init(init: object, responses: object, k: int, starts: int | None) -> None:
    """The argument `init`, beside the number of classes and that of further `starts`."""
    if init is None:
        return
    if not isinstance(init, Fit):
        raise InputTypeError(
            f"init is a {type(init).__name__}; pass a fit by sck, rmk, lca or refine. For a saved "
            "one, pass wg.load(path)."
        )
    if init.n_clusters != k:
        raise InputError(
            f"init has {init.n_clusters} classes, but n_clusters is {k}. Ask for "
            f"{init.n_clusters}, or leave out init."
        )
    if starts:
        raise InputError(f"init is the only start, but n_init is {starts}. Leave out one of them.")
    names = column_names(responses)
    if names and init.items and (others := sorted(set(names) - set(init.items))):
        raise InputError(
            f"The rows have the items {listing(others)}, which init lacks. Drop or rename those "
            "columns, or leave out init."
        )


def warn_of_moved_classes(nearness: Host) -> None:
    """`nearness` (B, K, K) is that of each class now to each class of `init`."""
    has_moved = nearness.max(axis=2) > np.linalg.diagonal(nearness)
    if moved := np.flatnonzero(has_moved.any(axis=0)).tolist():
        warn(
            f"Class {listing(moved)} ended nearer to another class of init than to its own, so its "
            "number no longer means what it did. These rows may lack that class; compare theta."
        )
