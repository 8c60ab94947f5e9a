"""CUDA's runtime on the host: two devices without peer access, streams and events.

New memory is full of 0xFF, which is NaN. An upload on a side stream is put off until something
waits for it, so a missing wait, or a buffer that is refilled too soon, gives wrong values.
"""

import ctypes
import itertools
import threading
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from .patching import redirect

_UPLOAD, _DOWNLOAD, _ON_DEVICE = 1, 2, 3  # kinds of copy
_ALIGNMENT = 512


class Allocation(NamedTuple):
    room: np.ndarray
    device: int | None  # None for pinned memory


class Mark(NamedTuple):
    """A point in a stream."""

    stream: int
    time: int
    launches: int  # of kernels before it


class Runtime:
    def __init__(self):
        self.free_bytes, self.launches, self.downloads = 2**33, 0, 0
        self.waits = []  # for each wait of a side stream: how many launches since were not awaited
        self._thread, self._clock = threading.local(), itertools.count(16)
        self._memory, self._marks, self._put_off = {}, {}, defaultdict(deque)

    def device(self):
        return getattr(self._thread, "device", 0)

    def select(self, device):
        self._thread.device = device

    def handle(self, *_):
        return next(self._clock)

    def allocate(self, size, device):
        room = np.full(size + _ALIGNMENT, 0xFF, np.uint8)
        address = room.ctypes.data + -room.ctypes.data % _ALIGNMENT
        self._memory[address] = Allocation(room, device)
        return address

    def release(self, address):
        self._memory.pop(address, None)

    def allocation_at(self, address):
        for start, allocation in list(self._memory.items()):
            if start <= address < start + allocation.room.size - _ALIGNMENT:
                return allocation
        return None

    def memory_type(self, address):
        found = self.allocation_at(address)
        return 0 if found is None else 1 if found.device is None else 2

    def copy(self, target, source, size, kind=_ON_DEVICE, stream=0):
        self.downloads += kind == _DOWNLOAD
        self._put_off[stream].append((self.handle(), target, source, size))
        if not stream or kind != _UPLOAD:
            self.catch_up(stream)

    def catch_up(self, stream, until=np.inf):
        queue = self._put_off[stream]
        while queue and queue[0][0] < until:
            ctypes.memmove(*queue.popleft()[1:])

    def record(self, event, stream):
        self._marks[event] = Mark(stream, self.handle(), self.launches)

    def wait(self, event, stream=0):
        if mark := self._marks.get(event):
            self.catch_up(mark.stream, mark.time)
            if stream:
                self.waits.append(self.launches - mark.launches)
        return 0

    def finish(self):
        for stream in list(self._put_off):
            self.catch_up(stream)


CUDA = Runtime()


def install():
    from cupy_backends.cuda.api import runtime

    def attributes(address):
        found = CUDA.allocation_at(address)
        device = (found and found.device) or 0
        return runtime.PointerAttributes(device, address, address, CUDA.memory_type(address))

    def fill(address, value, size, *_):
        ctypes.memset(address, value, size)

    def between_devices(target, _, source, __, size, *___):
        CUDA.copy(target, source, size)

    answers = {
        "getDevice": CUDA.device,
        "setDevice": CUDA.select,
        "getDeviceCount": lambda: 2,
        "getDeviceProperties": lambda _: {"name": b"the host"},
        "deviceGetAttribute": lambda which, _: {75: 8, 76: 0}.get(which, 1024),  # sm_80
        "deviceSynchronize": CUDA.finish,
        "driverGetVersion runtimeGetVersion": lambda: 12_090,
        "deviceCanAccessPeer streamIsCapturing streamQuery": lambda *_: 0,
        "_ensure_context eventDestroy": lambda *_: None,
        "malloc": lambda size: CUDA.allocate(size, CUDA.device()),
        "hostAlloc": lambda size, _: CUDA.allocate(size, None),
        "free freeHost": CUDA.release,
        "memGetInfo": lambda: (CUDA.free_bytes, 2**33),
        "pointerGetAttributes": attributes,
        "pointerGetMemoryType": CUDA.memory_type,
        "memcpy memcpyAsync": CUDA.copy,
        "memcpyPeer memcpyPeerAsync": between_devices,
        "memset memsetAsync": fill,
        "streamCreate streamCreateWithFlags streamCreateWithPriority": CUDA.handle,
        "streamSynchronize streamDestroy": CUDA.catch_up,
        "streamWaitEvent": lambda stream, event, *_: CUDA.wait(event, stream),
        "eventCreate eventCreateWithFlags": CUDA.handle,
        "eventRecord": CUDA.record,
        "eventSynchronize eventQuery": CUDA.wait,
    }
    for names, function in answers.items():
        for name in names.split():
            redirect(runtime, name, function)
