"""SCK, RMK and scikit-learn side by side: pytest benchmarks [--library torch --device cuda]"""

from collections.abc import Callable
from typing import Any

import pytest

import wlcm_gpu as wg
from wlcm_gpu._core.place import Place, to_host

from . import clock, peers
from .speed import MARGIN, Contest
from .workloads import Workload


@pytest.fixture(scope="module")
def contest(workload: tuple[str, Workload]) -> Contest:
    return Contest(workload[1])


@pytest.fixture(scope="module")
def everyday_error(contest: Contest) -> float:
    return contest.error(contest.each(peers.everyday))


@pytest.mark.parametrize("method", ["sck", "rmk", "scikit-learn"])
def test_fit(
    benchmark: Any,
    method: str,
    workload: tuple[str, Workload],
    contest: Contest,
    everyday_error: float,
    place: Place,
    pytestconfig: pytest.Config,
) -> None:
    call = _fitter(method, contest, place, pytestconfig.option.kernel)
    benchmark.group = workload[0]
    _, labels = benchmark.pedantic(clock.timed, (call, place), rounds=5, warmup_rounds=1)
    error = contest.error(to_host(labels))
    benchmark.extra_info |= {"error": error, "extra MB": clock.peak_bytes(call, place) / 1e6}
    assert method != "sck" or error <= everyday_error + MARGIN


def _fitter(method: str, contest: Contest, place: Place, kernel: str) -> Callable[[], Any]:
    """Dense responses are on the device before the clock starts; sparse ones are sent there."""
    if method == "scikit-learn":
        return lambda: contest.each(peers.everyday)
    responses, options = contest.responses, {"random_state": 0, "kernel": kernel}
    if hasattr(responses, "nnz"):
        device = place.backend.device_label(place.device)
        options |= {"library": place.library, "device": device}
    else:
        responses = place.put(responses)
    return lambda: getattr(wg, method)(responses, contest.k, **options).labels
