"""The options of the pytest-benchmark suite."""

from typing import Any

import pytest

from wlcm_gpu._core.devices import resolve
from wlcm_gpu._core.machine import describe_machine
from wlcm_gpu._core.place import Place

from .workloads import HEADLINE, Workload


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("wlcm_gpu").addoption
    add("--library", choices=("numpy", "torch", "cupy"))
    add("--device", help="such as cuda:0")
    add("--kernel", choices=("auto", "portable", "fused"), default="auto")
    add("--shape", metavar="N,J,K", help="time Poisson answers of this size alone")
    add("--tiny", action="store_true", help="a size that only shows that the suite runs")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    option, workloads = metafunc.config.option, HEADLINE
    if option.shape:
        n, j, k = map(int, option.shape.split(","))
        workloads = {option.shape: Workload("poisson", n, j, k, 1, "float32")}
    chosen = [workload.tiny() if option.tiny else workload for workload in workloads.values()]
    metafunc.parametrize(
        "workload", list(zip(workloads, chosen, strict=True)), ids=list(workloads), scope="module"
    )


@pytest.fixture(scope="session")
def place(pytestconfig: pytest.Config) -> Place:
    """Where the options ask to compute."""
    return resolve(pytestconfig.option.device, pytestconfig.option.library)


def pytest_benchmark_update_machine_info(
    config: pytest.Config, machine_info: dict[str, Any]
) -> None:
    machine_info |= describe_machine([resolve(config.option.device, config.option.library)])
