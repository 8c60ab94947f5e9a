"""How a fit shows its progress: as a bar where someone watches, and as plain lines in a log."""

import sys
import time
from typing import Any, NamedTuple

from .tuning import tuned


class Status(NamedTuple):
    """Where a fit stands."""

    stage: str
    passes: int  # over R
    objective: str  # in words; empty if the stage has none yet


class Display:
    """That of a fit without `progress`, which shows nothing."""

    is_shown = False

    def begin(self, stage: str) -> None:
        """A stage begins."""

    def count_pass(self) -> None:
        """A pass has been made, over any rows."""

    def update(self, status: Status) -> None:
        """The status has changed."""

    def end(self, status: Status) -> None:
        """A stage ends."""

    def close(self) -> None:
        """The fit has ended."""


class _Bars(Display):
    """One for each stage."""

    is_shown = True

    def __init__(self) -> None:
        self._open: list[Any] = []

    def begin(self, stage: str) -> None:
        from tqdm.auto import tqdm

        self._open.append(tqdm(desc=stage, unit=" passes"))

    def count_pass(self) -> None:
        if self._open:
            self._open[-1].update()

    def update(self, status: Status) -> None:
        if self._open:
            self._open[-1].set_postfix_str(status.objective, refresh=False)

    def end(self, status: Status) -> None:
        self._open.pop().close()


class _Lines(Display):
    """One when a stage ends for the first time, one every few seconds, and one at the end."""

    is_shown = True

    def __init__(self) -> None:
        self._began = self._written_at = time.monotonic()
        self._ended: set[str] = set()
        self._written: Status | None = None
        self._last_end: Status | None = None

    def update(self, status: Status) -> None:
        if time.monotonic() - self._written_at >= tuned().jobs.seconds_between_lines:
            self._write(status)

    def end(self, status: Status) -> None:
        self._last_end = status
        if status.stage not in self._ended:
            self._ended.add(status.stage)
            self._write(status)

    def close(self) -> None:
        if self._last_end:
            self._write(self._last_end)

    def _write(self, status: Status) -> None:
        if status == self._written:
            return
        self._written, self._written_at = status, time.monotonic()
        seconds = f"{self._written_at - self._began:.1f} s"
        passes = "1 pass" if status.passes == 1 else f"{status.passes} passes"
        figures = filter(None, [passes, seconds, status.objective])
        stage = f"{status.stage}: " if status.stage else ""
        write_line(stage + ", ".join(figures))


def write_line(text: str) -> None:
    """To standard error, at once."""
    print(f"wlcm_gpu: {text}", file=sys.stderr, flush=True)


def display_for(progress: bool) -> Display:
    """The one that suits standard error."""
    if not progress or sys.stderr is None:
        return Display()
    return _Bars() if sys.stderr.isatty() or _is_in_notebook() else _Lines()


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
