"""Put the PTX machine where the driver would be. That changes the whole process."""

import atexit
import ctypes
import functools
import types

from wlcm_gpu._kernels.cuda import compiling, launching, sweeps

from .running import Program, built

TARGET = "compute_80"


@functools.cache
def _program(ptx):
    return Program(ptx.decode())


class Gpu:
    """What lies behind either library. The driver is given only addresses, so the arrays' bounds
    are noted as the launcher reads them. An error cannot pass through its compiled callers."""

    def __init__(self):
        self.launched = []  # each kernel, in turn
        self._extents, self._error, self._record = [], None, None

    def watch(self, launcher):
        view, start = launcher.view, launcher.start

        def noting_view(array):
            address, strides = view(array)
            reach = [(n - 1) * stride for n, stride in zip(array.shape, strides, strict=True)]
            first, last = sum(min(one, 0) for one in reach), sum(max(one, 0) for one in reach)
            size = array.itemsize
            if 0 not in array.shape:
                self._extents.append((address + first * size, address + (last + 1) * size))
            return address, strides

        def checked_start(kernel, blocks, record, device):
            self._record, self._error = record, None
            self.launched.append(kernel)
            try:
                start(kernel, blocks, record, device)
            finally:
                self._extents = []
            if self._error:
                raise self._error

        launcher.view, launcher.start = noting_view, checked_start

    def run(self, ptx, blocks, threads, arguments):
        try:
            program = _program(ptx)
            assert program.parameter_bytes == self._record.nbytes, "the records differ"
            program.run(blocks, threads, arguments, self._extents)
        except Exception as error:
            self._error = error


GPU = Gpu()


def _poison_new_arrays():
    """So that a result which no thread writes is NaN, or -1."""
    empty = sweeps._empty

    def poisoned(block, shape, dtype):
        array = empty(block, shape, dtype)
        launcher = launching.LAUNCHERS[block.place.kind]
        ctypes.memset(type(launcher).view(launcher, array)[0], 0xFF, array.nbytes)
        return array

    sweeps._empty = poisoned


def behind_cupy():
    """Call it after `host_cuda.install`, whose driver still builds CuPy's own kernels."""
    import cupy

    from tests.devices.host_cuda.kernels import DRIVER

    compiling.OPTIONS += ("-ftz=true",)  # which CuPy adds to every compilation
    as_source = cupy.cuda.compiler._compile_module_with_cache

    def compile_module(source, options=(), *_, **__):
        module = as_source(source)
        if "struct Reduction" in source:  # the fused kernels' own
            assert set(options) >= set(compiling.OPTIONS)
            ptx = compiling.image_of(source, TARGET)
            DRIVER.run_elsewhere[module.ptr] = functools.partial(GPU.run, ptx)
        return module

    cupy.cuda.compiler._compile_module_with_cache = compile_module
    atexit.register(launching._raw_kernel.cache_clear)  # while the stand-in can still unload them
    GPU.watch(launching.LAUNCHERS["cupy cuda"])
    _poison_new_arrays()


class _Driver:
    """The functions of libcuda that Torch's launcher calls. Each returns 0 for success."""

    STREAM, _CONTEXT, _INVALID_CONTEXT = 0x57, 0xC7, 201

    def __init__(self):
        self._context, self._images = 0, []

    def functions(self):
        handle, out, whole = ctypes.c_void_p, ctypes.POINTER(ctypes.c_size_t), ctypes.c_uint
        signatures = {
            b"cuCtxGetCurrent": (lambda to: self._give(to, self._context), out),
            b"cuDeviceGet": (self._give, ctypes.POINTER(ctypes.c_int), ctypes.c_int),
            b"cuDevicePrimaryCtxRetain": (lambda to, _: self._give(to, self._CONTEXT), out, whole),
            b"cuCtxSetCurrent": (self._set_context, handle),
            b"cuModuleLoadData": (self._load, out, ctypes.c_char_p),
            b"cuModuleGetFunction": (self._find, out, handle, ctypes.c_char_p),
            b"cuLaunchKernel": (self._launch, handle, *[whole] * 7, *[handle] * 3),
        }
        return {
            name: ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(function)
            for name, (function, *kinds) in signatures.items()
        }

    def _give(self, to, value):
        to[0] = value
        return 0

    def _set_context(self, context):
        self._context = context
        return 0

    def _load(self, module, image):
        self._images.append(image)
        return self._give(module, len(self._images)) if self._context else self._INVALID_CONTEXT

    def _find(self, function, module, name):
        return self._give(function, module) + (b".entry " + name not in self._images[module - 1])

    def _launch(self, function, blocks, gy, gz, threads, by, bz, shared, stream, args, extra):
        GPU.run(self._images[function - 1], blocks, threads, args)
        return (gy, gz, by, bz, shared, stream, extra) != (1, 1, 1, 1, 0, self.STREAM, None)


_LIBCUDA = """
void *(*look_up)(const char *name);
int cuGetProcAddress_v2(const char *name, void **function, int version, long flags, int *status) {
  *function = look_up(name);
  if (status) *status = 0;
  return 0;
}"""


@functools.cache
def _libcuda():
    """`cuda.bindings` asks for libcuda.so.1 by name, and so finds this one, which is loaded."""
    functions = _Driver().functions()

    @ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)
    def look_up(name):
        return ctypes.cast(functions.get(name), ctypes.c_void_p).value

    library = ctypes.CDLL(built(_LIBCUDA, "-Wl,-soname,libcuda.so.1"), ctypes.RTLD_GLOBAL)
    ctypes.c_void_p.in_dll(library, "look_up").value = ctypes.cast(look_up, ctypes.c_void_p).value
    return library, look_up  # which must stay alive


@functools.cache
def behind_torch():
    """Give the simulated device the launcher of Torch CUDA."""
    import torch

    from tests.devices import simulated

    _libcuda()
    simulated.DeviceTensor.data_ptr = lambda tensor: tensor.held.data_ptr()
    torch.cuda.current_stream = lambda _: types.SimpleNamespace(cuda_stream=_Driver.STREAM)
    torch.cuda.get_device_capability = lambda _: (8, 0)
    compiling.target_for = lambda _: TARGET  # machine code could not be run
    launcher = launching.LAUNCHERS[f"torch {simulated.NAME}"] = launching.TorchLauncher()
    GPU.watch(launcher)
    _poison_new_arrays()
