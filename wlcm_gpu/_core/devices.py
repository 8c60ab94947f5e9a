"""Turn the `device=` and `library=` arguments into a place, and ask a device for its room."""

import importlib.util
from types import ModuleType
from typing import Any

from .checks import check_choice
from .errors import DeviceError, install_command, require
from .place import HOST, Place

_EXTRAS = {"torch": "torch", "cupy": "cuda12"}


def resolve(device: Any, library: Any = None) -> Place:
    """The place that these arguments name. Never a CPU in place of a missing device."""
    if isinstance(library, ModuleType):
        module, library = library, library.__name__.rpartition(".")[2]
        if library not in ("numpy", *_EXTRAS):
            return Place.of(module.empty(1, device=device))
    name = "cpu" if device is None and library != "cupy" else str(device or "cuda")
    if library is None:
        if name == "cpu":
            return HOST
        return _first_that_works(name)
    check_choice("library", library, ("numpy", "torch", "cupy"))
    if library == "numpy":
        if name != "cpu":
            raise DeviceError(f"NumPy cannot use {name!r}; pass library='torch' or 'cupy'.")
        return HOST
    require(library, _EXTRAS[library])
    return _torch_place(name) if library == "torch" else _cupy_place(name)


def _first_that_works(name: str) -> Place:
    reasons = []
    for library in ("torch", "cupy") if name.startswith("cuda") else ("torch",):
        if importlib.util.find_spec(library) is None:
            reasons.append(f"{library} is not installed: run {install_command(_EXTRAS[library])}.")
            continue
        try:
            return resolve(name, library)
        except (DeviceError, ImportError) as error:
            reasons.append(str(error))
    raise DeviceError(" ".join(reasons))


def _unusable(library: str, name: str, error: object) -> DeviceError:
    cause = str(error).strip("=\n ").partition("\n")[0][:120].rstrip(".")
    return DeviceError(
        f"{library} cannot use device {name!r} ({cause}). Check the name, the driver and that "
        f"this build of {library} supports it, or leave device out to use the CPU."
    )


def _torch_place(name: str) -> Place:
    import torch

    try:
        return Place.of(torch.empty(1, device=name))
    except (RuntimeError, AssertionError, ImportError) as error:
        raise _unusable("Torch", name, error) from error


def _cupy_place(name: str) -> Place:
    import cupy

    kind, _, index = name.partition(":")
    if kind != "cuda" or not (index or "0").isdigit():
        raise _unusable("CuPy", name, "it takes 'cuda' or 'cuda:N'")
    try:
        with cupy.cuda.Device(int(index) if index else None):
            return Place.of(cupy.empty(1))
    except RuntimeError as error:
        raise _unusable("CuPy", name, error) from error


def free_bytes(place: Place) -> float:
    """Memory that the device can still give, counting what its library holds in reserve."""
    if place.library == "cupy":
        import cupy

        with place.active():
            return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    if place.library == "torch":
        import torch

        device = place.device
        if device.type == "cuda":
            reserve = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            return torch.cuda.mem_get_info(device)[0] + reserve
        if device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return float("inf")


def available() -> tuple[list[Place], list[str]]:
    """Every place that can compute here, and a line about each library that offers no GPU."""
    places, absent = [HOST], []
    for library, names in (("torch", _torch_devices), ("cupy", _cupy_devices)):
        if importlib.util.find_spec(library) is None:
            absent.append(f"{library} is not installed.")
            continue
        try:
            found = [resolve(name, library) for name in names()]
        except (ImportError, RuntimeError) as error:
            absent.append(str(_unusable(library, "cuda", error)))
            continue
        places += found
        if all(place.on_host for place in found):
            absent.append(f"{library} finds no GPU.")
    return places, absent


def _torch_devices() -> list[str]:
    import torch

    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return ["cpu", *gpus, *["mps"] * torch.backends.mps.is_available()]


def _cupy_devices() -> list[str]:
    import cupy

    return [f"cuda:{index}" for index in range(cupy.cuda.runtime.getDeviceCount())]
