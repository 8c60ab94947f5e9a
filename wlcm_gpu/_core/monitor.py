"""Count the passes over R, time the stages of a fit, and show both if asked."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any


class Monitor:
    """One fit's bookkeeping. Nothing that it records steers the fit."""

    def __init__(self, progress: bool = False) -> None:
        self.passes = 0
        self.seconds: dict[str, float] = {}
        self._progress = progress
        self._bar: Any = None

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, with a progress line of its own."""
        if self._progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc=name, unit=" passes")
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - began
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def tick(self, over_responses: bool) -> None:
        """Note a pass, over R or over something smaller such as U or a sample."""
        self.passes += over_responses
        if self._bar is not None:
            self._bar.update()
