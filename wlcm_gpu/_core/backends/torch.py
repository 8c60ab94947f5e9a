"""Torch, on the CPU and on accelerators."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import array_api_compat as compat

from ..arrays import Array, DType, Host, Namespace
from ..checks import dtype_name
from ..csr import Csr, check_compressed, check_indices
from ..errors import InputError, InputTypeError
from .base import Event, IndexingBackend, Link, SparseMatrix
from .rmm import room_under_rmm

if TYPE_CHECKING:
    import torch


class TorchBackend(IndexingBackend):
    name = extra = "torch"
    multiplies_by_transposes = False

    def owns(self, value: object) -> bool:
        return compat.is_torch_array(value)

    def namespace(self, array: "torch.Tensor") -> Namespace:
        import array_api_compat.torch as xp  # the general lookup takes as long as a launch

        return cast(Namespace, xp)

    def device_of(self, array: "torch.Tensor") -> object:
        return array.device

    def dtype(self, xp: Namespace, name: str) -> DType:
        import torch

        return DType(getattr(torch, name))

    def detached(self, array: "torch.Tensor") -> Array:
        import torch

        if isinstance(array, torch.masked.MaskedTensor):
            raise InputTypeError(
                "Torch's masked tensors are not supported. Pass x.to_tensor(float('nan')) of a "
                "float tensor, with nan_policy='omit' for responses."
            )
        return cast(Array, array.detach().resolve_neg())  # a fused kernel reads only the memory

    def to_host(self, array: "torch.Tensor") -> Host:
        tensor = array.detach().cpu()
        return (tensor.float() if dtype_name(tensor.dtype) == "bfloat16" else tensor).numpy()

    def take_rows(self, values: Any, indices: Array) -> Array:
        import torch

        signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
        if values.dtype not in signed:  # CUDA cannot index these
            return super().take_rows(values, indices)
        taken: Any = super().take_rows(values.view(signed[values.dtype]), indices)
        return taken.view(values.dtype)

    def joined(self, arrays: Sequence["torch.Tensor"]) -> Array:
        first, end = arrays[0], arrays[0].storage_offset()
        for array in arrays:
            follows = array.untyped_storage() is first.untyped_storage()
            if not (follows and array.storage_offset() == end and array.is_contiguous()):
                return super().joined(arrays)
            end += array.numel()
        return cast(Array, first.as_strided((end - first.storage_offset(),), (1,)))

    def squared_lengths(self, values: Any) -> Array:
        import torch

        return torch.linalg.vector_norm(values, dim=-1).square()  # one read, and no copy

    def log_gamma(self, values: Any) -> Array:
        return values.lgamma()

    def probe(self, device: str) -> Array:
        import torch

        try:
            return cast(Array, torch.empty(1, device=device))
        except (RuntimeError, AssertionError, ImportError) as error:
            raise self.unusable(device, error) from error

    def device_names(self) -> list[str]:
        import torch

        gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
        return ["cpu", *gpus, *(["mps"] if torch.backends.mps.is_available() else [])]

    def device_kind(self, device: "torch.device") -> str:
        return device.type

    def hardware(self, device: "torch.device") -> str:
        import torch

        return torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)

    def rounds_float32(self, device: "torch.device") -> bool:
        import torch

        # The older getters raise once the newer setter has been used.
        backend: Any = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
        return backend.matmul.fp32_precision not in ("ieee", "none")

    def deepest_product(self, device: "torch.device") -> int | None:
        # From an inner size of 32,767, an M1 or M2 may add in what lies beyond the operands. This
        # is the last power of two before that, so that the pieces of a product stay aligned.
        return 2**14 if self.device_kind(device) == "mps" else None

    def _room(self, device: "torch.device") -> float:
        import torch

        if device.type == "cuda":
            return _room_on_cuda(device)
        if device.type == "mps":
            # A ratio of 0 lifts Torch's limit, and one above 1 lets it swap.
            ratio = min(1, float(os.environ.get("PYTORCH_MPS_HIGH_WATERMARK_RATIO", 1)) or 1)
            return ratio * torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        return math.inf

    @contextlib.contextmanager
    def shield(self, device: "torch.device") -> Iterator[None]:
        import torch

        kind = device.type
        with torch.no_grad(), contextlib.ExitStack() as stack:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            if kind == "cuda":
                stack.enter_context(torch.cuda.device(device))
            yield

    def is_out_of_memory(self, error: Exception) -> bool:
        import torch

        if type(error) is RuntimeError:  # all that MPS, RMM and the driver's bindings give
            message = str(error).lower()
            return "mps backend out of memory" in message or "out_of_memory" in message
        return isinstance(error, torch.OutOfMemoryError)

    def synchronize(self, device: "torch.device") -> None:
        import torch

        if device.type in ("cuda", "mps", "xpu"):
            torch.accelerator.synchronize(device)

    def link(self, device: "torch.device") -> Link | None:
        return _TorchLink(device) if device.type == "cuda" else None

    def owns_sparse(self, value: Any) -> bool:
        return self.owns(value) and "sparse" in str(value.layout)

    def sample_of(self, matrix: Any) -> object:
        return matrix

    def check_sparse(self, device: "torch.device") -> None:
        if self.device_kind(device) == "mps":
            raise InputError(
                "The responses are sparse, but Torch has no CSR products on MPS. Keep them on the "
                "CPU and leave out device=, or make them dense, as by .toarray() or .to_dense()."
            )

    def as_csr(self, matrix: "torch.Tensor", wide: str) -> Csr:
        import torch

        tensor = matrix.detach()
        if tensor.dense_dim():
            raise InputError("The sparse tensor has a dense dimension; pass tensor.to_dense().")
        self._check_structure(tensor)
        if not _is_canonical(tensor):
            entries = tensor.to(getattr(torch, wide)).to_sparse_coo()
            # A tensor can claim to be coalesced without being so; a new one makes no such claim.
            entries = torch.sparse_coo_tensor(
                entries._indices(), entries._values(), entries.shape, check_invariants=False
            )
            tensor = entries.coalesce().to_sparse_csr()
        values = tensor.values()
        return Csr(
            data=cast(Array, values.float() if values.dtype == torch.bfloat16 else values),
            indices=cast(Array, tensor.col_indices()),
            indptr=cast(Array, tensor.crow_indices()),
            n_items=tensor.shape[1],
        )

    def _check_structure(self, tensor: "torch.Tensor") -> None:
        import torch

        if tensor.layout == torch.sparse_coo:
            check_indices(tensor._indices()[0], tensor.shape[0], "row")
            check_indices(tensor._indices()[1], tensor.shape[1], "column")
            return
        by_rows = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
        indptr = tensor.crow_indices() if by_rows else tensor.ccol_indices()
        indices = tensor.col_indices() if by_rows else tensor.row_indices()
        height, width = tensor.values().shape[1:] or (1, 1)
        shape = tensor.shape[0] // height, tensor.shape[1] // width
        check_compressed(self.to_host(indptr), indices, len(tensor.values()), shape, by_rows)

    def sparse_matrix(self, csr: Csr) -> SparseMatrix:
        import torch

        indptr, indices, data = cast(list[torch.Tensor], [csr.indptr, csr.indices, csr.data])
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # "beta state"
            matrix = torch.sparse_csr_tensor(
                indptr, indices, data, csr.shape[1:], device=data.device
            )
        return cast(SparseMatrix, matrix)

    def transposed(self, matrix: "torch.Tensor") -> SparseMatrix:
        return cast(SparseMatrix, matrix.t())

    def to_dense(self, matrix: "torch.Tensor") -> Array:
        return cast(Array, matrix.to_dense())


def _room_on_cuda(device: "torch.device") -> float:
    import torch

    unclaimed, total = torch.cuda.mem_get_info(device)
    try:
        counts = torch.cuda.memory_stats_as_nested_dict(device)
        reserved, used = (
            counts[f"{of}_bytes"]["all"]["current"] for of in ("reserved", "allocated")
        )
        limit = total * torch.cuda.get_per_process_memory_fraction(device)
    except RuntimeError:  # an allocator that was plugged in keeps no counts
        if "rmm.allocators.torch" in sys.modules:
            return room_under_rmm(device.index, unclaimed)
        return unclaimed
    return min(unclaimed + reserved, limit) - used


def _is_canonical(tensor: "torch.Tensor") -> bool:
    """Whether it is CSR with rising columns in each row."""
    import torch

    if tensor.layout != torch.sparse_csr:
        return False
    indices = tensor.col_indices()
    in_order = torch.ones(len(indices) + 1, dtype=torch.bool, device=indices.device)
    in_order[1:-1] = indices[1:] > indices[:-1]
    in_order[tensor.crow_indices()] = True  # a row's first entry follows nothing
    return bool(in_order.all())


class _TorchLink(Link):
    def __init__(self, device: "torch.device") -> None:
        import torch

        self._device, self._stream = device, torch.cuda.Stream(device)

    def pinned(self, n_bytes: int) -> Host:
        import torch

        return torch.empty(n_bytes, dtype=torch.uint8, device="cpu", pin_memory=True).numpy()

    def send(self, staged: Host) -> tuple[Array, Event]:
        import torch

        compute = torch.cuda.current_stream(self._device)
        with torch.cuda.stream(self._stream):
            array = torch.from_numpy(staged).to(self._device, non_blocking=True)
        copied = self._stream.record_event()
        compute.wait_event(copied)
        array.record_stream(compute)  # keeps its memory from reuse until the kernels are done
        return cast(Array, array), copied
