"""Time each contender in turn. One that fails gives rows with the cause, and the rest go on."""

import gc
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._core import clock
from ..._core.bandwidth import memory_bandwidth
from ..._core.machine import free_host_bytes
from ..._core.place import Place
from .. import trials
from .contenders import Contender
from .peers import MARGIN, PEERS, STARTS, as_float32
from .problems import Problem
from .results import Bandwidth, Measurements, Result

_SKLEARN_COPIES = 2  # that its K-means makes of R: a centred one, and the squared deviations


class Settings(NamedTuple):
    """What the flags say about the fits."""

    methods: tuple[str, ...]
    repeats: int
    seed: int
    starts: int | None  # of a peer's K-means; None for as many as it needs


class _Resident(NamedTuple):
    """The rows where a contender computes, and what it took to bring them there."""

    responses: Any
    upload_seconds: float | None
    convert_seconds: float | None = None


def measure(problem: Problem, contenders: Sequence[Contender], settings: Settings) -> Measurements:
    """The bandwidth of each device, and a result for each contender, kernel and method."""
    from tqdm import tqdm

    found = Measurements({}, [])
    total = sum(len(_planned(contender, settings)) for contender in contenders)
    with tqdm(total=total, unit=" rows", leave=False, disable=None) as bar:
        for contender in contenders:
            bar.set_description(f"{contender.library} {trials.device_of(contender.place)}")
            _measure_bandwidth(contender.place, found.bandwidths)
            for result in _Turn(problem, contender, settings, found).results():
                found.results.append(result)
                bar.update()
            _release(contender.place)
    return found


def _planned(contender: Contender, settings: Settings) -> list[Result]:
    """Its rows, without figures. The peers have no mixture of the families of `lca`."""
    row = partial(Result, contender.library, trials.device_of(contender.place))
    if contender.library in PEERS:
        return [row(None, method) for method in settings.methods if method != "lca"]
    return [row(kernel, method) for kernel in contender.kernels for method in settings.methods]


def _measure_bandwidth(place: Place, known: dict[str, Bandwidth]) -> None:
    """Once for a device, so that all libraries on it are held to the same figure."""
    device = trials.device_of(place)
    if device in known and known[device].bytes_per_second:
        return
    try:
        time.sleep(clock.PAUSE)
        known[device] = Bandwidth(memory_bandwidth(place))
    except Exception as error:
        known[device] = Bandwidth(None, trials.cause_of(error.__cause__ or error))
    _release(place)


def _release(place: Place) -> None:
    """Give back the memory that the library keeps in reserve, which the next one could not use."""
    if place.on_host:
        return
    gc.collect()
    try:
        with place.active():
            if place.library == "cupy":
                sys.modules["cupy"].get_default_memory_pool().free_all_blocks()
            elif place.kind in ("torch cuda", "torch mps"):
                getattr(sys.modules["torch"], place.kind.split()[1]).empty_cache()
    except Exception:  # a device that has broken down: its rows give the cause
        return


class _Turn:
    """One contender's fits, which share one copy of the rows on its device."""

    def __init__(
        self, problem: Problem, contender: Contender, settings: Settings, earlier: Measurements
    ) -> None:
        self._problem, self._settings, self._earlier = problem, settings, earlier
        self._contender, self._place = contender, contender.place
        self._peer = PEERS.get(contender.library)
        self._resident: _Resident | None = None

    def results(self) -> Iterator[Result]:
        """Its rows, as each is measured."""
        for row in _planned(self._contender, self._settings):
            try:
                if reason := self._why_not_offered(row):
                    yield replace(row, status="skipped", cause=reason)
                else:
                    yield self._measured(row)
            except Exception as error:
                yield replace(row, status="failed", cause=self._cause_of(error))

    def _why_not_offered(self, row: Result) -> str | None:
        problem = self._problem
        if self._peer and problem.sparse and problem.has_gaps:
            return "It would take the absent entries for answers of 0."
        if self._peer:
            refuses = problem.sparse and not self._peer.takes_sparse
            return "It takes no sparse rows." if refuses else None
        if row.kernel not in trials.kernels_of(self._place):
            return "The device has no fused kernel."
        return trials.why_not_offered(self._place, str(row.kernel), problem.dtype, problem.sparse)

    def _cause_of(self, error: Exception) -> str:
        origin = error.__cause__ if isinstance(error.__cause__, Exception) else error
        if isinstance(origin, MemoryError) or self._place.backend.is_out_of_memory(origin):
            return f"Out of memory; free some, or time fewer rows. {trials.cause_of(origin)}"
        return trials.cause_of(error)

    def _measured(self, row: Result) -> Result:
        if self._resident is None:
            self._resident = self._for_peer() if self._peer else self._for_package()
        responses, upload, convert = self._resident
        row = replace(row, upload_seconds=upload, convert_seconds=convert)
        return self._by_peer(row, responses) if self._peer else self._by_package(row, responses)

    def _for_package(self) -> _Resident:
        responses, place = self._problem.responses, self._place
        if self._problem.dtype != "bfloat16":
            return self._uploaded(partial(trials.upload, responses, place))
        narrow = sys.modules["torch"].from_numpy(responses).bfloat16()
        return self._uploaded(partial(narrow.to, place.device))

    def _for_peer(self) -> _Resident:
        problem, place = self._problem, self._place
        changes = problem.has_gaps or problem.responses.dtype != "float32"
        copies = (_SKLEARN_COPIES if place.on_host else 0) + changes
        if (needed := 4 * problem.responses.size * copies) > free_host_bytes():
            raise MemoryError(f"Its copies in float32 need {needed / 1e9:,.1f} GB on the host.")
        seconds, matrix = clock.timed(partial(as_float32, problem.responses, problem.has_gaps))
        resident = self._uploaded(partial(trials.upload, matrix, place))
        return resident._replace(convert_seconds=seconds if changes else None)

    def _uploaded(self, upload: Callable[[], Any]) -> _Resident:
        """The first copy to a device is not timed, since it also sets up the memory there."""
        if self._place.on_host:
            return _Resident(upload(), None)
        (run,) = clock.repeated(upload, 1, self._place)
        return _Resident(run.result, run.seconds)

    def _timed(self, row: Result, fit: Callable[[], Any]) -> tuple[Result, Any]:
        """The row with its times, and what the median fit returned."""
        time.sleep(clock.PAUSE)
        runs = clock.repeated(fit, self._settings.repeats, self._place)
        median = sorted(runs, key=lambda run: run.seconds)[(len(runs) - 1) // 2]
        times = tuple(run.seconds for run in runs)
        return replace(row, seconds=median.seconds, all_seconds=times), median.result

    def _by_package(self, row: Result, responses: Any) -> Result:
        problem, kernel = self._problem, str(row.kernel)
        call = partial(problem.fit, row.method, responses, self._settings.seed, kernel)
        row, fit = self._timed(row, call)
        bandwidth, share = self._earlier.bandwidths[row.device].bytes_per_second, None
        if bandwidth and row.seconds:
            share = fit.info.passes * problem.n_bytes / row.seconds / bandwidth
        return replace(
            row,
            kernel_ran=fit.info.kernel,
            fell_back=trials.why_fell_back(fit, kernel),
            stages=fit.info.seconds,
            error=problem.error(row.method, fit.labels),
            passes=fit.info.passes,
            bandwidth_share=share,
            shortcuts=fit.info.shortcuts,
        )

    def _by_peer(self, row: Result, matrix: Any) -> Result:
        """With the fewest starts that match the package's error, or else the peer's own least."""
        assert self._peer is not None
        problem, settings = self._problem, self._settings
        own = (one for one in self._earlier.results if one.kernel and one.method == row.method)
        target = min((one.error for one in own if one.error is not None), default=0)
        fit = partial(self._peer.fit, row.method, matrix, problem.n_clusters)
        tried: list[tuple[float, Result]] = []
        for starts in (settings.starts,) if settings.starts else STARTS:
            with self._place.active():
                call = partial(fit, starts, settings.seed, self._place)
                timed, (labels, stages) = self._timed(row, call)
            error = problem.error(row.method, labels)
            tried.append((error, replace(timed, stages=stages, error=error, starts=starts)))
            if error <= target + MARGIN:
                break
        least = min(error for error, _ in tried)
        return next(result for error, result in tried if error <= max(target, least) + MARGIN)
