"""When a checkpoint is saved: now and then, and before a signal ends the program."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from ..._core.errors import InputError, warn
from ..._core.tuning import tuned


class Saver:
    """Calls `write` whenever there is something new to save, and it is time to."""

    def __init__(self, write: Callable[[], None]) -> None:
        self._write, self._saved_at = write, time.monotonic()
        self._has_changed = self._is_saving = self._has_warned = False
        self._handlers: dict[int, Any] = {}  # that were there before
        self._waiting: list[int] = []  # signals that came during a save

    def note_change(self) -> None:
        """There is more to save."""
        self._has_changed = True
        if time.monotonic() - self._saved_at >= tuned().jobs.seconds_between_saves:
            self._save()

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Save on Ctrl-C and SIGTERM, and when the block ends, unless that is for bad input."""
        try:
            self._take_signals()
            yield
        except InputError:
            self._has_changed = False  # the corrected call would not match such a checkpoint
            raise
        finally:
            try:
                self._save()
            finally:
                for number, handler in self._handlers.items():
                    signal.signal(number, handler)

    def _take_signals(self) -> None:
        """Only the main thread can. A handler that is not Python's could not be put back."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                    self._handlers[number] = handler
                    signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        """Save, and then let the signal do what it would have done."""
        if self._is_saving:
            self._waiting.append(number)
            return
        try:
            self._save()
        finally:
            if callable(earlier := self._handlers[number]):
                earlier(number, frame)
            else:
                signal.signal(number, earlier)
                signal.raise_signal(number)

    def _save(self) -> None:
        if not self._has_changed:
            return
        self._is_saving = True
        try:
            self._write()
            self._has_changed = False
        except OSError as error:  # the fit is worth more than its checkpoint
            self._warn_once(error)
        finally:
            self._is_saving, self._saved_at = False, time.monotonic()
            while self._waiting:
                self._on_signal(self._waiting.pop(0), None)

    def _warn_once(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The checkpoint could not be saved ({error}). The fit goes on, and tries again; "
                "the file keeps what it had. See that its disk has room, and that no other job "
                "uses its name.",
                RuntimeWarning,
            )
