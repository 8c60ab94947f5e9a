import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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
