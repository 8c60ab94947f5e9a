"""A Torch device that computes on the CPU, but has an accelerator's edges and counts its traffic.

It refuses CPU operands, integer products, indexing of wide unsigned integers and, if asked,
float64. It models CUDA's rules, not its rounding, races or speed. Importing it registers a backend
for good, through private API of Torch 2.13, so only a process of its own may do so.
"""

import contextlib
import time
import weakref
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "simgpu"
_setup_privateuseone_for_python_backend(NAME)
getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
DEVICE = torch.device(NAME, 0)

_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
_PRODUCTS = {"dot", "mv", "mm", "bmm", "addmv", "addmm", "baddbmm"}
_INDEXING = {"index", "index_put", "_index_put_impl"}
_GATHERS = {*_INDEXING, "index_select", "gather", "take"}
_UNINDEXED = {torch.uint16, torch.uint32, torch.uint64}
_UNORDERED_SUMS = {"cumsum", "index_add", "scatter_add"}


@dataclass
class Ledger:
    """What has happened on the device."""

    has_float64: bool = True
    syncs: Counter = field(default_factory=Counter)
    nondeterministic: Counter = field(default_factory=Counter)
    uploaded: int = 0
    downloaded: int = 0
    largest: int = 0  # bytes of one new array
    live: dict = field(default_factory=dict)  # the bytes of each allocation that is still in use
    peak: int = 0  # of their sum
    launches: int = 0
    moved: int = 0  # bytes that the launches read and wrote
    flops: int = 0  # of the fused kernels; one in float64 counts as two
    seconds: float = 0  # that this simulation took to do the device's work


_ledgers = [Ledger()]


def open_ledger():
    """The one that is being written."""
    return _ledgers[-1]


class DeviceTensor(torch.Tensor):
    """A tensor that claims to be on the device, and keeps its values in `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})

    def __repr__(self):
        return f"DeviceTensor({self.held})"

    def tolist(self):
        return self.cpu().tolist()


class _Intercept(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _dispatch(op, args, kwargs or {})


def _resident(value):
    return isinstance(value, DeviceTensor)


def _note_transfer(source, arrives):
    ledger = _ledgers[-1]
    if arrives and not _resident(source):
        ledger.syncs["upload"] += 1
        ledger.uploaded += source.nbytes
    elif _resident(source) and not arrives:
        ledger.syncs["download"] += 1
        ledger.downloaded += source.nbytes


def _apply_rules(name, args, tensors):
    ledger = _ledgers[-1]
    indices = [i for i in args[1] if i is not None] if name in _INDEXING else []
    allowed = {id(index) for index in indices} if args and _resident(args[0]) else set()
    strays = [t for t in tensors if not _resident(t) and t.ndim and id(t) not in allowed]
    if strays and any(map(_resident, tensors)):
        raise RuntimeError(f"{name} got tensors on both {NAME} and the CPU")
    if name in _PRODUCTS and not tensors[-1].is_floating_point():
        raise NotImplementedError(f"CUDA has no integer {name}")
    if name in _GATHERS and tensors[0].dtype in _UNINDEXED:
        raise NotImplementedError(f"CUDA has no {name} for {tensors[0].dtype}")
    if name in _WAITING or any(index.dtype == torch.bool for index in indices):
        ledger.syncs[name] += 1
    weighted_count = name == "bincount" and len(tensors) > 1
    if weighted_count or (name in _UNORDERED_SUMS and tensors[0].is_floating_point()):
        ledger.nondeterministic[name] += 1


def _adopt(tensor, is_view):
    ledger = _ledgers[-1]
    if tensor.dtype == torch.float64 and not ledger.has_float64:
        raise TypeError(f"{NAME} has no float64")
    if not is_view:
        ledger.largest = max(ledger.largest, tensor.nbytes)
        _note_allocation(ledger, tensor.untyped_storage())
    return DeviceTensor(tensor)


def _note_allocation(ledger, storage):
    if (key := storage._cdata) not in ledger.live:
        ledger.live[key] = storage.nbytes()
        ledger.peak = max(ledger.peak, sum(ledger.live.values()))
        weakref.finalize(storage, ledger.live.pop, key)


def _note_launch(name, inputs, result):
    outputs = [v for v in pytree.tree_leaves(result) if isinstance(v, torch.Tensor)]
    if name.endswith("_like") or name.startswith("new_") or name in _GATHERS:
        inputs = outputs if name in _GATHERS else []  # they read no more than they write
    if "empty" not in name and name not in ("_unsafe_view", "lift_fresh"):
        _ledgers[-1].launches += 1
        _ledgers[-1].moved += sum(map(distinct_bytes, inputs + outputs))


def distinct_bytes(tensor):
    sizes = [n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return torch.Size(sizes).numel() * tensor.element_size()


def _dispatch(op, args, kwargs):
    ledger, began = _ledgers[-1], time.perf_counter()
    before = ledger.seconds  # a dispatch within this one must not count twice
    try:
        return _run(op, args, kwargs)
    finally:
        ledger.seconds = before + time.perf_counter() - began


def _run(op, args, kwargs):
    tensors = [v for v in pytree.tree_leaves((args, kwargs)) if isinstance(v, torch.Tensor)]
    reads, target = any(map(_resident, tensors)), kwargs.get("device")
    writes = reads if target is None else torch.device(target).type == NAME
    if not (reads or writes):
        return op(*args, **kwargs)
    if torch.is_inference_mode_enabled() and op._can_decompose():  # or it would hide its syncs
        with _Intercept():
            return op.decompose(*args, **kwargs)

    name = op.overloadpacket.__name__.rstrip("_")
    if name == "copy":
        _note_transfer(args[1], _resident(args[0]))
    elif name == "_to_copy":
        _note_transfer(args[0], writes)
    else:
        _apply_rules(name, args, tensors)
    held_args, held_kwargs = pytree.tree_map_only(DeviceTensor, lambda t: t.held, (args, kwargs))
    if target is not None:
        held_kwargs["device"] = torch.device("cpu")
    result = op(*held_args, **held_kwargs)
    if writes and not op.is_view and (reads or not tensors):
        _note_launch(name, tensors, result)
    if name == "copy":
        return args[0]
    if not writes:
        return result
    result = pytree.tree_map_only(torch.Tensor, lambda t: _adopt(t, op.is_view), result)
    return return_and_correct_aliasing(op, args, kwargs, result) if reads else result


def _empty(size, dtype=None, **_):
    return DeviceTensor(torch.empty(size, dtype=dtype, device="cpu"))


def _empty_strided(size, stride, dtype=None, **_):
    return DeviceTensor(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _copy_from(source, target, non_blocking=False):
    return _dispatch(torch.ops.aten.copy_.default, (target, source), {})


# Making a tensor from NumPy goes round Python's dispatch, and reaches these.
_library = torch.library.Library("aten", "IMPL")
_library.impl("empty.memory_format", _empty, "PrivateUse1")
_library.impl("empty_strided", _empty_strided, "PrivateUse1")
_library.impl("_copy_from", _copy_from, "PrivateUse1")


@contextlib.contextmanager
def simulate(has_float64=True):
    """Yield a fresh ledger of all that happens within the block."""
    _ledgers.append(Ledger(has_float64))
    try:
        with _Intercept():
            yield _ledgers[-1]
    finally:
        _ledgers.pop()
