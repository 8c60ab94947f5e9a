"""Count what the CUDA twins launch on the simulated device, at sizes too large to run their PTX.

The real launch code runs as far as the driver, which is never called. The CPU's kernels then
write the values into the arrays that the launches would have filled.
"""

import contextlib
import functools
import math
import time
from unittest import mock

import numpy as np
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import _disable_current_modes

from tests.devices import simulated
from wlcm_gpu._core import twins
from wlcm_gpu._core.place import HOST
from wlcm_gpu._core.results import Result
from wlcm_gpu._kernels import cpu
from wlcm_gpu._kernels.cuda import launching, sweeps, trial
from wlcm_gpu._kernels.cuda.twins import FUSED

_ON_CPU = twins.by_operation(cpu.TWINS)


class _CountingLauncher(launching.TorchLauncher):
    """A launch reads or writes each of its arrays once."""

    def fault(self):
        return None

    def view(self, array):
        simulated.open_ledger().moved += simulated.distinct_bytes(array)
        return 0, array.stride()

    def start(self, kernel, blocks, record, device):
        simulated.open_ledger().launches += 1


def _charged(launch_sweep):
    """Each start and each group of classes reads the rows again, as if there were no cache."""

    def charged(self, launch, out):
        shape = launch.tiling
        form, rows, ledger = shape.form, sweeps._stored(self.block), simulated.open_ledger()
        sets = self.problems * self.starts
        is_reloaded = not form.scores or shape.width < shape.layout.n_items
        reads = sets * (math.ceil(form.k / shape.group) if is_reloaded else 1)
        ledger.moved += rows.nbytes * (reads // rows.shape[0] - 1)
        lines = form.k * (form.scores * max(1, form.rank) + form.summed)
        cells = sets * rows.shape[1] * rows.shape[2] * (len(form.features) + shape.counted)
        ledger.flops += 2 * lines * cells * (2 if shape.layout.real == "float64" else 1)
        launch_sweep(self, launch, out)

    return charged


def _on_host(value):
    return pytree.tree_map_only(
        simulated.DeviceTensor, lambda tensor: np.ascontiguousarray(tensor.held.numpy()), value
    )


def _values(operation, block, args):
    layout = sweeps.layout_of(block)
    block, args = _on_host(block._replace(place=None))._replace(place=HOST), _on_host(args)
    storage, size = "filled" if layout.filled else "dense", block.values.shape[:0:-1]
    gaps = block.frame.gaps
    traits = twins.Traits(HOST.kind, storage, layout.stored, gaps, *size, layout.real, False)
    twin = twins.find(_ON_CPU, operation, traits, args).twin
    with HOST.active():
        return (twin.kernel if twin else operation)(block, *args)


def _fields(result):
    return vars(result) if isinstance(result, Result) else result._asdict()


def _with_values(fused, block, form, *args):
    result = fused.run(block, form, *args)
    began = time.perf_counter()
    with _disable_current_modes():
        values = _fields(_values(fused.operation, block, args))
        for name, tensor in _fields(result).items():
            if tensor is not None:
                tensor.held.numpy()[...] = values[name]
    simulated.open_ledger().seconds += time.perf_counter() - began
    return result


@contextlib.contextmanager
def fused_kernels():
    """Within this, the simulated device has the CUDA twins, and has tried none of them yet."""
    counted = {
        operation: fused._replace(run=functools.partial(_with_values, fused))
        for operation, fused in FUSED.items()
    }
    with (
        mock.patch.dict(launching.LAUNCHERS, {f"torch {simulated.NAME}": _CountingLauncher()}),
        mock.patch.dict(FUSED, counted),
        mock.patch.object(sweeps.Pass, "_sweep", _charged(sweeps.Pass._sweep)),
        mock.patch.object(trial, "_trusted", set()),
    ):
        yield
