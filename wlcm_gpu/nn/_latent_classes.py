"""SCK and RMK as a PyTorch module."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from .._core.arrays import Host
from .._core.checks import check_choice
from .._core.errors import InputError, NotFittedError, require
from .._core.place import to_host
from .._core.uncompiled import not_compiled
from .._model.methods.rmk import rmk
from .._model.methods.sck import sck
from .._model.results.fit import Fit
from .._model.results.fitted import host_theta
from .._rows.blocks import Blocks
from .._solvers.numbering import alignment
from . import _rmk_scores, _sck_scores
from ._base import FittedModule, labels_of, stored_dtype, widest_dtype

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

Method: TypeAlias = Literal["sck", "rmk"]
Shapes: TypeAlias = dict[str, tuple[int, ...]]

# For each method, a tensor that the other lacks. It tells whose a state is.
_OWN_TENSOR: dict[Method, str] = {"sck": "projection", "rmk": "means"}
# Multiply-adds for a row, K² J. Up to this, to allow for gaps in SCK is no more work than a small
# layer. In RMK it is only ever a second product.
_CHEAP_GAPS = 2**20


class _Flags(NamedTuple):
    """A copy on the host: reading the buffers would wait for the device, and break a graph."""

    fitted: bool = False
    takes_gap_route: bool = False  # whether the fit omits gaps, or may do so
    read_from: tuple[int, int] | None = None  # a buffer's identity and version


class LatentClasses(FittedModule):
    """Class scores from an SCK or an RMK fit, differentiable in the input.

    A score is minus half the squared distance to a class, in units of the spread within the
    classes, so the scores can serve as logits. SCK measures it in the embedding, and RMK on the
    items. After a fit with `nan_policy="omit"`, NaN is a missing answer, as in `Fit.predict`.

    Parameters
    ----------
    n_items, n_clusters : J and K.
    method : "sck" or "rmk", by which `fit` fits. Unless the module is trainable, it takes on the
        method of a state_dict that it loads.
    trainable : whether the attributes below are parameters, not buffers. The scores do not depend
        on `theta`, so it is a frozen one.
    device, dtype : of the stored values, as for other modules. They are never narrower than
        float32, not even after `.half()`, since they are differences of large numbers. Only the
        scores then take the narrow dtype.

    Attributes
    ----------
    theta : (J, K) the item parameters Θ̂.
    projection : (K, J), and centers : (K, K), in units of the spread. For SCK.
    means : (K, J) the classes less `shift`, in units of the spread. For RMK.

    Examples
    --------
    >>> import torch
    >>> x = torch.tensor([[1.0, 5], [2, 5], [5, 1]])
    >>> module = wg.nn.LatentClasses(n_items=2, n_clusters=2).fit(x)
    >>> module(x).shape, module.predict(x).tolist()
    (torch.Size([3, 2]), [0, 0, 1])
    >>> wg.nn.LatentClasses(2, 2, method="rmk").fit(x).theta.tolist()
    [[1.5, 5.0], [5.0, 1.0]]
    """

    method: Method = "sck"  # which older pickles lack
    theta: torch.Tensor
    projection: torch.Tensor
    centers: torch.Tensor
    means: torch.Tensor
    offset: torch.Tensor
    spread: torch.Tensor
    profiles: torch.Tensor
    fitted: torch.Tensor
    omits_gaps: torch.Tensor

    def __init__(
        self,
        n_items: int,
        n_clusters: int,
        *,
        method: Method = "sck",
        trainable: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_items, n_clusters, trainable, dtype)
        check_choice("method", method, _OWN_TENSOR)
        self._make_tensors(method, device, stored_dtype(dtype))
        self.register_load_state_dict_post_hook(_note_fitted)

    def _make_tensors(self, method: Method, device: Any, dtype: torch.dtype) -> None:
        self.method, self._flags = method, _Flags()
        learned, fixed = _shapes(method, self.n_items, self.n_clusters)
        for name, shape in (learned | fixed).items():
            zeros = torch.zeros(shape, device=device, dtype=dtype)
            if self.trainable and name in learned:
                self.register_parameter(name, torch.nn.Parameter(zeros, name != "theta"))
            else:
                self.register_buffer(name, zeros)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, method={self.method!r}"

    @classmethod
    @not_compiled
    def from_fit(cls, fit: Fit, **options: Any) -> Self:
        """The module for a fit by `sck` or `rmk`. Options are the constructor's."""
        if fit.method not in _OWN_TENSOR or len(fit.theta.shape) != 2:
            raise InputError(
                f"LatentClasses holds one fit by sck or rmk, but this is one by {fit.method} with "
                f"theta of shape {tuple(fit.theta.shape)}. Fit a single matrix with wg.sck or "
                "wg.rmk."
            )
        if options.setdefault("method", fit.method) != fit.method:
            raise InputError(
                f"method is {options['method']!r}, but the fit is by {fit.method}. Leave it out."
            )
        if isinstance(fit.theta, torch.Tensor):
            options = {"device": fit.theta.device} | options
        module = cls(fit.theta.shape[0], fit.n_clusters, **options)
        module._store(fit, np.arange(fit.n_clusters))
        return module

    @not_compiled
    def fit(self, x: torch.Tensor | Blocks, *, keep_order: bool = False, **options: Any) -> Self:
        """Run the method, with these options, on all rows of x (..., J) or of `wg.blocks(loader)`.

        The stored tensors are filled in place, so an optimiser that holds them stays valid. With
        `keep_order`, each class takes the number of the earlier one that it is most like.
        """
        if "method" in options:
            raise InputError("fit takes no method. Pass it to the constructor of LatentClasses.")
        fit = (sck if self.method == "sck" else rmk)(self._as_rows(x), self.n_clusters, **options)
        self._check_shape((*fit.labels.shape, fit.theta.shape[0]))
        order = np.arange(self.n_clusters)
        if keep_order and self._current_flags().fitted:
            order = alignment(host_theta(fit), self._classes())[0]
        self._store(fit, order)
        return self

    def _classes(self) -> Host:
        """(K, J), in the units of the rows."""
        centred = self.profiles if self.method == "sck" else self.means.detach() * self.spread
        return to_host(centred + self.shift)

    def _store(self, fit: Fit, order: Host) -> None:
        stored = _sck_scores.stored_values if self.method == "sck" else _rmk_scores.stored_values
        values = stored(fit, self.shift.dtype)
        values["theta"] = values["theta"][:, order]
        for name in values.keys() & {"centers", "profiles", "means"}:
            values[name] = values[name][order]
        with torch.no_grad():
            for name, value in values.items():
                getattr(self, name).copy_(torch.as_tensor(value, device="cpu"))
            self.fitted.fill_(True)
            self.omits_gaps.fill_(fit.nan_policy == "omit")
        _note_fitted(self, None)

    def reset_parameters(self) -> None:
        """Forget the fit."""
        with torch.no_grad():
            for tensor in (*self.parameters(), *self.buffers()):
                tensor.zero_()
        self._flags = _Flags()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Scores (..., K) for rows (..., J), higher for a nearer class."""
        return self._narrowed(self._scores(x).to(self._dtype_for(x)))

    def _scores(self, x: torch.Tensor) -> torch.Tensor:
        omits_gaps = self._ready_for(x).takes_gap_route
        if self.method == "sck":
            return _sck_scores.scores(*self._operands(x, omits_gaps), self.centers, omits_gaps)
        centred = self._centred(x, widest_dtype(x.device), omits_gaps)
        return _rmk_scores.scores(centred, self.means, self.spread, omits_gaps)

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """The rows (..., K) of SCK's U, with zeros in the directions that the data lack."""
        if self.method != "sck":
            raise InputError(
                "A fit by rmk has no embedding, as it measures distances on the items. Use the "
                "scores, or make the module with method='sck'."
            )
        omits_gaps = self._ready_for(x).takes_gap_route
        points = _sck_scores.points_of(*self._operands(x, omits_gaps), omits_gaps)
        if omits_gaps:
            points = points.take_along_dim(self._scores(x).argmax(dim=-1)[..., None, None], dim=-2)
        return points[..., 0, :] * self.spread + self.offset

    def predict(self, x: torch.Tensor, *, check: bool | None = None) -> torch.Tensor:
        """The labels (...); -1 for a row without any answer.

        A row with infinity, or with a NaN that the fit does not allow, is an error if `check` is
        true, and else gets -1 too. By default only the CPU checks, as a GPU would have to be waited
        for. Compiled code never does.
        """
        return labels_of(x, self._scores(x), check, _why_unscored)

    def _note_move(self) -> None:
        if self._flags.fitted:
            self._current_flags()

    def _current_flags(self) -> _Flags:
        """Read again once the buffers change, as by a broadcast or in a functional call."""
        flags, buffer = self._flags, self.omits_gaps
        if torch.compiler.is_compiling() and flags.fitted:
            return flags
        if buffer.is_meta:
            return _Flags(fitted=True)
        source = id(buffer), 0 if buffer.is_inference() else buffer._version
        if flags.fitted and flags.read_from == source:
            return flags
        was_rewritten = flags.fitted and flags.read_from and flags.read_from[0] == id(buffer)
        is_cheap = self.method == "rmk" or self.n_clusters**2 * self.n_items <= _CHEAP_GAPS
        if was_rewritten and not buffer.is_cpu and is_cheap:
            # DDP rewrites the buffers before every forward pass. The route for gaps is right
            # whatever they now hold, so the device need not be waited for.
            return _Flags(fitted=True, takes_gap_route=True)
        fitted, omits_gaps = (torch.stack([self.fitted, buffer]) > 0.5).tolist()
        self._flags = _Flags(fitted, omits_gaps, source)
        return self._flags

    def _ready_for(self, x: torch.Tensor) -> _Flags:
        if not (flags := self._current_flags()).fitted:
            raise NotFittedError(
                "This LatentClasses is not fitted. Call fit(x), or load a fitted state_dict."
            )
        other: Method = "rmk" if self.method == "sck" else "sck"
        if hasattr(self, _OWN_TENSOR[other]):  # as in a functional call
            raise InputError(_of_other_method(self.method, other))
        self._check_shape(x.shape)
        return flags

    def _dtype_for(self, x: torch.Tensor) -> torch.dtype:
        return torch.float64 if torch.float64 in (x.dtype, self.shift.dtype) else torch.float32

    def _centred(self, x: torch.Tensor, dtype: torch.dtype, omits_gaps: bool) -> torch.Tensor:
        centred = x.to(dtype) - self.shift.to(dtype)
        if omits_gaps:  # the buffers have the last word: infinity spoils a row's scores
            is_void = (centred.isnan() & (self.omits_gaps <= 0.5)) | (self.fitted <= 0.5)
            centred = centred.masked_fill(is_void, torch.inf)
        return centred

    def _operands(
        self, x: torch.Tensor, omits_gaps: bool
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """SCK's centred rows, projection and profiles, in the dtype to compute in."""
        dtype = self._dtype_for(x)
        centred = self._centred(x, dtype, omits_gaps)
        return centred, self.projection.to(dtype), self.profiles.to(dtype)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """A state may be the other method's. One from before gaps lacks their two buffers."""
        for method, name in _OWN_TENSOR.items():
            if method != self.method and prefix + name in state:
                self._change_to(method)
        if self.method == "sck" and f"{prefix}theta" in state and f"{prefix}shift" in state:
            defaults = _gap_buffers(state[f"{prefix}theta"], state[f"{prefix}shift"])
            state = {prefix + name: value for name, value in defaults.items()} | state
        super()._load_from_state_dict(state, prefix, *args)

    def _change_to(self, method: Method) -> None:
        """Parameters are not replaced, as an optimiser would go on training the old ones."""
        if self.trainable:
            raise InputError(_of_other_method(self.method, method))
        device, dtype = self.shift.device, self.shift.dtype
        for shapes in _shapes(self.method, self.n_items, self.n_clusters):
            for name in shapes:
                delattr(self, name)
        with torch.inference_mode(False):  # or a later fit could not fill them
            self._make_tensors(method, device, dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before gaps lacks their buffers too."""
        super().__setstate__({"_flags": _Flags(), "_narrow": None} | state)
        if self.method == "sck":
            for name, value in _gap_buffers(self.theta, self.shift).items():
                self._buffers.setdefault(name, value)


def _shapes(method: Method, j: int, k: int) -> tuple[Shapes, Shapes]:
    """Of the tensors that can be parameters, and of the others."""
    flags: Shapes = {"fitted": (), "omits_gaps": ()}  # floats, which an averaged model can average
    if method == "rmk":
        return {"theta": (j, k), "means": (k, j)}, {"shift": (j,), "spread": (), **flags}
    learned: Shapes = {"theta": (j, k), "projection": (k, j), "centers": (k, k)}
    return learned, {"shift": (j,), "offset": (k,), "spread": (), "profiles": (k, j), **flags}


def _of_other_method(own: Method, other: Method) -> str:
    return (
        f"These tensors are of a fit by {other}, but this LatentClasses has those of {own}. Make "
        f"it with method={other!r}."
    )


def _note_fitted(module: LatentClasses, _: Any) -> None:
    module._flags = _Flags()
    module._current_flags()


def _why_unscored(row: list[int]) -> str:
    return (
        f"x holds NaN or infinity in row {row}, or values so large that its scores overflow. NaN "
        "is a missing answer only after a fit with nan_policy='omit'; float16 overflows beyond "
        "65,504."
    )


def _gap_buffers(theta: torch.Tensor, shift: torch.Tensor) -> dict[str, torch.Tensor]:
    off = torch.zeros((), device=theta.device)
    return {"profiles": theta.detach().mT - shift, "omits_gaps": off}
