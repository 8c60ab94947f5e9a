import itertools
import math
import os
import sys
import zlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

import wlcm_gpu as wg
from wlcm_gpu._core.devices import resolve
from wlcm_gpu._core.place import HOST, Place

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Workers inherit these. They share the cores, so their idle threads must sleep rather than spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

PLACES = ["numpy", "torch", "strict-device1", "strict-no_float64", "torch-cuda", "cupy-cuda"]


def pytest_addoption(parser):
    about = "also run the benchmarks, the installs, the browser, other processes and every case"
    parser.addoption("--full", action="store_true", help=about)


def pytest_configure(config):
    full = config.getoption("--full")
    phases = [Phase.explicit, Phase.generate] if full else [Phase.explicit]
    settings.register_profile("invariance", settings.get_profile("seeded"), phases=phases)
    # More threads than cores only slow the tests down; but races need them, so a full run has them.
    if not full and (workers := getattr(config.option, "numprocesses", None)):
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(name, str(max(1, os.cpu_count() // workers)))


def pytest_collection_modifyitems(config, items):
    if config.getoption("--full"):
        return
    left_out = {one for one in items if one.get_closest_marker("full")}
    for _, cases in itertools.groupby(items, lambda one: one.nodeid.partition("[")[0]):
        left_out |= beyond_the_share([one for one in cases if one not in left_out])
    config.hook.pytest_deselected(items=[one for one in items if one in left_out])
    items[:] = [one for one in items if one not in left_out]


def beyond_the_share(cases):
    """Those of one test that its `one_in` mark leaves to a full run.

    A checksum picks the others, since a stride could fall in with one of the parameters.
    """
    if not cases or not (mark := cases[0].get_closest_marker("one_in")):
        return set()
    shuffled = sorted(cases, key=lambda one: zlib.crc32(one.nodeid.encode()))
    return set(shuffled[math.ceil(len(cases) / mark.args[0]) :])


@pytest.fixture(autouse=True)
def _no_figure_outlives_its_test():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=PLACES)
def xp(request):
    """Every array library and device. `xp.put` sends an array there."""
    library, _, device = request.param.partition("-")
    if library == "strict":
        import array_api_strict

        return Place(array_api_strict, array_api_strict.Device(device))
    try:
        return HOST if library == "numpy" else resolve(device or "cpu", library)
    except wg.WlcmError:
        pytest.skip(f"no GPU that {library} can use")


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("WLCM_DATA_DIR"):
        pytest.skip("WLCM_DATA_DIR does not name the folder of real data sets")
    return Path(os.environ["WLCM_DATA_DIR"]).resolve()


@pytest.fixture(scope="session")
def clear():
    """Three classes that every method recovers without error."""
    data = wg.simulate("binomial", 600, 60, 3, 4, dtype="float32", random_state=1)
    data.responses.flags.writeable = False
    return data
