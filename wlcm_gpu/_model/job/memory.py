"""What a caller can do about a full device, which depends on where the responses are."""

import contextlib
from collections.abc import Iterator

from ..._core.backends import DASK
from ..._core.errors import DeviceError, FullDeviceError
from ..._core.place import Place
from ..._rows.blocks import Blocks

_LESS_WORK = "ask for fewer classes or starts, or spread the rows over more devices with group=."


@contextlib.contextmanager
def advising(responses: object, home: Place, place: Place) -> Iterator[None]:
    """Add a remedy if `place` runs out of memory in a job on these responses from `home`."""
    try:
        yield
    except FullDeviceError as error:
        raise DeviceError(f"{error} {_remedy(responses, home, place)}") from error


def _remedy(responses: object, home: Place, place: Place) -> str:
    if DASK.owns(responses):
        return "Or give the Dask array smaller chunks, or each worker fewer threads."
    if isinstance(responses, Blocks):
        return f"A loader's rows are streamed already, so otherwise {_LESS_WORK}"
    if home == place:
        return (
            "Or keep the responses on the host, from where device= streams them when they do "
            "not fit."
        )
    return f"Or pass wg.blocks(loader), whose rows are never uploaded all at once; or {_LESS_WORK}"
