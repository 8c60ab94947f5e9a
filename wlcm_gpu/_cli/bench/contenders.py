"""Which libraries, devices and kernels `bench` times."""

import importlib.util
from collections.abc import Sequence
from typing import NamedTuple

from ..._core.devices import available, resolve
from ..._core.errors import DeviceError, InputError, WlcmError
from ..._core.place import Place
from .. import trials
from .peers import PEERS

_OWN = ("numpy", "torch", "cupy")
LIBRARIES = (*_OWN, *PEERS)


class Contender(NamedTuple):
    """The package on one place, with the kernels to try there; or a peer, which has none."""

    library: str
    place: Place
    kernels: tuple[str, ...] = ()


def find(
    libraries: Sequence[str], devices: Sequence[str], kernel: str | None
) -> tuple[list[Contender], list[str]]:
    """Those that the flags allow, and a line about each thing that is absent.

    The peers come last, since importing cuML changes how CuPy allocates memory.
    """
    if unknown := [name for name in libraries if name not in LIBRARIES]:
        raise InputError(f"--library has {unknown[0]!r}; pass some of {', '.join(LIBRARIES)}.")
    wanted = [name for name in LIBRARIES if name in (libraries or LIBRARIES)]
    holders = [name for name in _OWN if name in map(_holder, wanted)]
    places, absent = _named(devices, holders) if devices else available()
    absent = [line for line in absent if devices or line.startswith(tuple(holders))]
    found = []
    for library in wanted:
        own = [place for place in places if place.library == _holder(library)]
        if library in _OWN:
            found += [Contender(library, place, _kernels(place, kernel)) for place in own]
        elif importlib.util.find_spec(PEERS[library].module):
            found += [Contender(library, place) for place in own]
        else:
            absent.append(f"{library} is not installed.")
    present = {contender.library for contender in found}
    if missing := [name for name in libraries if name not in present]:
        where = f"on {', '.join(devices)}" if devices else "here"
        remedy = "Leave it out of --library" + (", or change --device." if devices else ".")
        raise DeviceError(" ".join([f"{missing[0]} cannot run {where}.", *absent, remedy]))
    return found, absent


def _holder(library: str) -> str:
    """The library whose arrays it takes."""
    return PEERS[library].arrays if library in PEERS else library


def _kernels(place: Place, kernel: str | None) -> tuple[str, ...]:
    return (kernel,) if kernel else trials.kernels_of(place)


def _named(devices: Sequence[str], libraries: Sequence[str]) -> tuple[list[Place], list[str]]:
    """The places on these devices. No other GPU is touched, as it may be somebody else's."""
    places, absent = {}, []
    for device in devices:
        reasons, usable = [], False
        for library in (name for name in libraries if _has_such_devices(name, device)):
            try:
                place = resolve(device, library)
            except WlcmError as error:
                reasons.append(str(error))
            else:
                places[str(place)], usable = place, True
        if not usable:
            cause = f"None of {', '.join(libraries)} can use --device {device!r}."
            raise DeviceError(" ".join([cause, *(reasons or ["Change --device or --library."])]))
        absent += reasons
    return list(places.values()), list(dict.fromkeys(absent))


def _has_such_devices(library: str, device: str) -> bool:
    kinds = {"numpy": "cpu", "cupy": "cuda"}
    return library not in kinds or device.partition(":")[0] == kinds[library]
