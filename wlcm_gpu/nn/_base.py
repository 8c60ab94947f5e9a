"""What the modules share: their sizes, their precision and their labels."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, cast

from .._core.arrays import Namespace
from .._core.backends.torch import TorchBackend
from .._core.checks import check_count
from .._core.errors import InputError, require
from .._rows.blocks import Blocks

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

_BACKEND = TorchBackend()


class FittedModule(torch.nn.Module, ABC):
    """Its stored values are never narrower than float32. Only its output then is."""

    shift: torch.Tensor  # (J,): what is taken off the rows

    def __init__(
        self, n_items: int, n_clusters: int, trainable: bool, dtype: torch.dtype | None
    ) -> None:
        super().__init__()
        self.n_items = check_count("n_items", n_items)
        self.n_clusters = check_count("n_clusters", n_clusters)
        self.trainable = trainable
        dtype = dtype or torch.get_default_dtype()
        self._narrow = dtype if dtype.itemsize < 4 else None

    @abstractmethod
    def reset_parameters(self) -> None:
        """Forget the fit."""

    @abstractmethod
    def _note_move(self) -> None:
        """Read what the host must know of the buffers, while a move waits for the device anyway."""

    def extra_repr(self) -> str:
        return f"n_items={self.n_items}, n_clusters={self.n_clusters}, trainable={self.trainable}"

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """Every move and cast of a module comes through here."""

        def at_least_float32(tensor: torch.Tensor) -> torch.Tensor:
            moved = fn(tensor)
            narrow = moved.is_floating_point() and moved.element_size() < 4
            return tensor.to(moved.device, torch.float32) if narrow else moved

        was_meta = self.shift.is_meta
        asked = fn(self.shift.new_empty(0, dtype=self._narrow)).dtype
        self._narrow = asked if asked.itemsize < 4 else None
        super()._apply(at_least_float32, recurse)
        if was_meta:  # `to_empty` leaves whatever was in the memory
            self.reset_parameters()
        else:
            self._note_move()
        return self

    def _narrowed(self, scores: torch.Tensor) -> torch.Tensor:
        """In half precision, if the module was cast to it."""
        if self._narrow is None:
            return scores
        return scores.clamp(min=torch.finfo(self._narrow).min).to(self._narrow)

    def _as_rows(self, x: Any) -> Any:
        """What a fit takes, from rows (..., J) or blocks."""
        if not hasattr(x, "shape") or isinstance(x, Blocks):
            return x
        self._check_shape(x.shape)
        return x if len(x.shape) == 2 else x.reshape(-1, self.n_items)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if not shape or shape[-1] != self.n_items:
            raise InputError(
                f"x has shape {tuple(shape)}; its last axis must hold the {self.n_items} items."
            )


def stored_dtype(asked: torch.dtype | None) -> torch.dtype:
    """For a module's own values."""
    return torch.promote_types(asked or torch.get_default_dtype(), torch.float32)


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 where the device has it, and else float32."""
    if torch.compiler.is_compiling():  # the device cannot be tried
        return torch.float32 if device.type == "mps" else torch.float64
    has_float64 = _BACKEND.has_float64(cast(Namespace, torch), device)
    return torch.float64 if has_float64 else torch.float32


def full_precision(x: torch.Tensor) -> contextlib.AbstractContextManager[object]:
    """Without autocast."""
    return contextlib.nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False)


def labels_of(
    x: torch.Tensor, scores: torch.Tensor, check: bool | None, explain: Callable[[list[int]], str]
) -> torch.Tensor:
    """The class with the highest score; -1 for a row without answers, or without finite scores.

    The second is an error if `check` is true, as it is by default on the CPU alone. `explain` gives
    the message for the index of such a row.
    """
    unscored = ~scores.isfinite().all(dim=-1)
    check = x.is_cpu if check is None else check
    if check and not (torch.compiler.is_compiling() or x.is_meta) and unscored.any():
        raise InputError(explain(unscored.nonzero()[0].tolist()))
    return scores.argmax(dim=-1).masked_fill(unscored | x.isnan().all(dim=-1), -1)
