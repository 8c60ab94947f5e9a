"""Keep a job's journal in a file, and resume from it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

from ..._core.errors import InputTypeError
from ..._core.journal import Journal, KeptJournal
from ..._core.shortcuts import Shortcut
from . import checkpoint_file, identity
from .checkpoint_file import SavedCall
from .results import Job, Settings
from .saving import Saver

CheckpointPath: TypeAlias = str | os.PathLike[str]


class Slot(NamedTuple):
    """One of several calls that share a checkpoint, as the steps of a command do."""

    path: CheckpointPath
    number: int = 0  # of the calls before it

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def checked_slot(checkpoint: CheckpointPath | None) -> Slot | None:
    """The argument `checkpoint`."""
    if checkpoint is None or isinstance(checkpoint, Slot):
        return checkpoint
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputTypeError(f"checkpoint is {checkpoint!r}; pass a path, such as 'run.npz'.")
    return Slot(checkpoint)


@contextlib.contextmanager
def checkpointed(job: Job[Settings], slot: Slot, arguments: dict[str, str]) -> Iterator[None]:
    """Replay what the file holds of this call, and save what follows.

    Of several ranks, only the first opens the file, and it sends the others what it has read.
    """
    rows, path = job.rows, Path(os.path.realpath(slot.path))
    calls: list[SavedCall] = []

    def saved_call() -> SavedCall | None:
        checkpoint_file.check_writable(path)
        calls.extend(checkpoint_file.read(path))
        if slot.number >= len(calls):
            return None
        identity.check_arguments(path, calls[slot.number].arguments, arguments)
        return calls[slot.number]

    saved = rows.storage.from_first_process(saved_call)
    with rows.monitor.stage("fingerprint"):
        data = identity.data_of(rows)
    if saved is None:
        has_seed = arguments["random_state"] != repr(None)
        state = None if has_seed else dict(job.rng.bit_generator.state)
        call = SavedCall(arguments, data, state, shortcuts=(), entries=[])
    else:
        identity.check_data(path, saved.data, data)
        call = saved
        _go_on_from(saved, job)
        rows.monitor.say(f"resuming from {os.fspath(slot)}")

    def write() -> None:
        if len(calls) < slot.number:  # this call would take the place of one of them
            raise FileNotFoundError(f"{path} lacks the steps before this one")
        own = call._replace(shortcuts=rows.shortcuts.taken)
        checkpoint_file.write(path, [*calls[: slot.number], own, *calls[slot.number + 1 :]])

    saver = Saver(write if rows.storage.is_first_process else lambda: None)
    rows.monitor.journal = KeptJournal(call.entries, job.rng, saver.note_change)
    try:
        with saver.guarding():
            yield
    finally:
        rows.monitor.journal = Journal()  # the kept one refers to the rows, and would hold them


def _go_on_from(saved: SavedCall, job: Job[Settings]) -> None:
    if saved.generator is not None:
        job.rng.bit_generator.state = saved.generator
    for name in saved.shortcuts:
        job.rows.shortcuts.take(cast(Shortcut, name))
