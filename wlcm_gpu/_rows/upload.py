"""Send host blocks to a device while it computes on the block before."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.place import Array, Host, Place


def uploader(place: Place) -> Callable[[Host], Array]:
    """A function that uploads one block after another, none larger than the first."""
    if place.library == "cupy":
        return PinnedUploader(CupyLink())
    if place.library == "torch" and place.device.type == "cuda":
        return PinnedUploader(TorchLink(place.device))
    return place.put


class PinnedUploader:
    """Two pinned buffers, used in turn. A buffer is refilled only once its copy has ended."""

    def __init__(self, link: Any) -> None:
        self._link = link
        self._slots: list[tuple[Host, Any]] = []  # a buffer, and the event that ends its copy

    def __call__(self, values: Host) -> Array:
        if len(self._slots) < 2:
            buffer = self._link.pinned(values.nbytes)
        else:
            buffer, copied = self._slots.pop(0)
            copied.synchronize()
        staged = buffer[: values.nbytes].view(values.dtype).reshape(values.shape)
        np.copyto(staged, values)
        array, copied = self._link.send(staged)
        self._slots.append((buffer, copied))
        return array

    def __del__(self) -> None:
        for _, copied in self._slots:  # the buffers must outlive their copies
            copied.synchronize()


class TorchLink:
    """Pinned memory and a copy stream, through Torch."""

    def __init__(self, device: Any) -> None:
        import torch

        self._device, self._stream = device, torch.cuda.Stream(device)

    def pinned(self, n_bytes: int) -> Host:
        import torch

        return torch.empty(n_bytes, dtype=torch.uint8, device="cpu", pin_memory=True).numpy()

    def send(self, staged: Host) -> tuple[Array, Any]:
        import torch

        compute = torch.cuda.current_stream(self._device)
        with torch.cuda.stream(self._stream):
            array = torch.from_numpy(staged).to(self._device, non_blocking=True)
        copied = self._stream.record_event()
        compute.wait_event(copied)
        array.record_stream(compute)  # keeps its memory from reuse until the kernels are done
        return array, copied


class CupyLink:
    """Pinned memory and a copy stream, through CuPy."""

    def __init__(self) -> None:
        import cupy

        self._stream = cupy.cuda.Stream(non_blocking=True)

    def pinned(self, n_bytes: int) -> Host:
        import cupyx

        return cupyx.empty_pinned(n_bytes, dtype=np.uint8)

    def send(self, staged: Host) -> tuple[Array, Any]:
        import cupy

        compute = cupy.cuda.get_current_stream()
        array = cupy.empty(staged.shape, dtype=staged.dtype)
        # The pool may hand out memory that queued kernels still read.
        self._stream.wait_event(compute.record())
        array.set(staged, stream=self._stream)
        copied = self._stream.record()
        compute.wait_event(copied)
        return array, copied
