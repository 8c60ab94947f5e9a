"""Count the passes over R, time the stages of a fit, and show both if asked."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator

from .journal import Journal
from .progress import Display, Status, display_for, write_line
from .shortcuts import Shortcuts


@functools.cache
def announce_compiling() -> None:
    """Tell someone at a terminal, once, why the call is slow."""
    if sys.stderr is not None and sys.stderr.isatty():
        message = "Compiling the fused kernels. This takes up to half a minute, and is cached."
        print(f"wlcm_gpu: {message}", file=sys.stderr, flush=True)


class Monitor:
    """One fit's bookkeeping. Of what it records, only a resumed journal steers the fit."""

    def __init__(self, progress: bool = False, shortcuts: bool = True) -> None:
        self.shortcuts = Shortcuts(shortcuts)
        self._reads = 0.0
        self.seconds: dict[str, float] = {}
        self.without_twins: str | None = None  # why the fit has none, unless it asked for none
        self._refusals: dict[tuple[object, str], str | None] = {}  # by operation on R, and dtype
        self.journal = Journal()
        self._display, self._stage, self._objective = display_for(progress), "", ""

    @property
    def passes(self) -> int:
        """How often R was read, to the nearest whole time."""
        return round(self._reads)

    def note_read(self, share: float) -> None:
        """Note that a share of R was read from its store to pick some rows."""
        self._reads += share

    def note_kernel(self, operation: object, dtype: str, refusal: str | None) -> None:
        """Note how an operation was last done to R in a dtype: fused, or else why not."""
        self._refusals[operation, dtype] = refusal

    def refusals(self, *operations: object) -> list[str | None]:
        """Those notes, for any of these operations that were done to R."""
        return [refusal for (one, _), refusal in self._refusals.items() if one in operations]

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, with a progress line of its own."""
        outer, self._stage, self._objective = self._stage, name, ""
        self._display.begin(name)
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began
            self._display.end(self._status)
            self._stage, self._objective = outer, ""

    def tick(self, over_responses: bool) -> None:
        """Note a pass, over R or over something smaller such as U or a sample."""
        self._reads += over_responses
        if self._display.is_shown:
            self._display.count_pass()
            self._display.update(self._status)

    def report(self, name: str, value: Callable[[], float], n_rows: int) -> None:
        """Note a solver's objective on some rows. It is worked out only if it is shown."""
        if self._display.is_shown:
            self._objective = f"{name} {value():.10g} on {n_rows:,} rows"
            self._display.update(self._status)

    def say(self, text: str) -> None:
        """Show a line beside the progress, if that is shown."""
        if self._display.is_shown:
            write_line(text)

    @property
    def _status(self) -> Status:
        return Status(self._stage, self.passes, self._objective)

    def hide(self) -> None:
        """Show no progress, since another process does."""
        self._display = Display()

    def close(self) -> None:
        """Show where the fit has ended."""
        self._display.close()
