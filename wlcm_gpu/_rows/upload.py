"""Send host blocks to a device while it computes on the block before."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, Host, Shape
from .._core.backends.base import Event, Link
from .._core.place import Place


class Uploader(ABC):
    """Uploads one block after another, of any sizes."""

    @abstractmethod
    def __call__(self, values: Host) -> Array:
        """Upload a block that is ready."""

    @abstractmethod
    def room(self, shape: Shape, dtype: str) -> Host:
        """An array in which to put the next block together."""

    @abstractmethod
    def send(self, staged: Host) -> Array:
        """Upload the last `room`, or its first rows."""


def uploader(place: Place) -> Uploader:
    """The best that the place has."""
    link = place.backend.link(place.device)
    return _PlainUploader(place) if link is None else PinnedUploader(link)


class _PlainUploader(Uploader):
    def __init__(self, place: Place) -> None:
        self._place = place

    def __call__(self, values: Host) -> Array:
        return self.send(values)

    def room(self, shape: Shape, dtype: str) -> Host:
        return np.empty(shape, dtype)

    def send(self, staged: Host) -> Array:
        return self._place.put(staged)


class _Slot(NamedTuple):
    buffer: Host
    copied: Event


class PinnedUploader(Uploader):
    """Two pinned buffers, used in turn. A buffer is refilled only once its copy has ended."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._slots: list[_Slot] = []
        self._filling: Host = np.empty(0, np.uint8)

    def __call__(self, values: Host) -> Array:
        staged = self.room(values.shape, values.dtype.name)
        np.copyto(staged, values)
        return self.send(staged)

    def room(self, shape: Shape, dtype: str) -> Host:
        n_bytes, buffer = math.prod(shape) * np.dtype(dtype).itemsize, None
        if len(self._slots) == 2:
            buffer, copied = self._slots.pop(0)
            copied.synchronize()
        if buffer is None or buffer.size < n_bytes:
            buffer = self._link.pinned(n_bytes)
        self._filling = buffer
        return buffer[:n_bytes].view(dtype).reshape(shape)

    def send(self, staged: Host) -> Array:
        array, copied = self._link.send(staged)
        self._slots.append(_Slot(self._filling, copied))
        return array

    def __del__(self) -> None:
        for slot in self._slots:  # the buffers must outlive their copies
            slot.copied.synchronize()
