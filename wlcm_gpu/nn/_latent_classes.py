"""SCK as a PyTorch module."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from .._core.arrays import Host
from .._core.backends.torch import TorchBackend
from .._core.errors import InputError, NotFittedError, require
from .._core.place import to_host
from .._kernels.arithmetic import in_pieces
from .._model.methods.sck import sck
from .._model.results.fit import Fit
from .._model.results.fitted import filled_theta, host_theta
from .._model.results.rule import NearestRule
from .._rows.blocks import Blocks
from .._solvers.numbering import alignment
from ._base import FittedModule, full_precision, labels_of, stored_dtype

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

_BACKEND = TorchBackend()
# Multiply-adds for a row, K² J. Up to this, to allow for gaps is no more work than a small layer.
_CHEAP_GAPS = 2**20


class _Flags(NamedTuple):
    """A copy on the host: reading the buffers would wait for the device, and break a graph."""

    fitted: bool = False
    takes_gap_route: bool = False  # whether the fit omits gaps, or may do so
    read_from: tuple[int, int] | None = None  # a buffer's identity and version


class LatentClasses(FittedModule):
    """Class scores from an SCK fit, differentiable in the input.

    A score is minus half the squared distance to a class's centre in the embedding, in units of
    the spread within the classes, so the scores can serve as logits. After a fit with
    `nan_policy="omit"`, NaN is a missing answer, as in `Fit.predict`.

    Parameters
    ----------
    n_items, n_clusters : J and K.
    trainable : whether `projection`, `centers` and `theta` are parameters, not buffers. The scores
        do not depend on `theta`, so it is a frozen one.
    device, dtype : of the stored values, as for other modules. They are never narrower than
        float32, not even after `.half()`, since they are differences of large numbers. Only the
        scores then take the narrow dtype.

    Attributes
    ----------
    theta : (J, K) the item parameters Θ̂.
    projection : (K, J), and centers : (K, K), in units of the spread.

    Examples
    --------
    >>> import torch
    >>> x = torch.tensor([[1.0, 5], [2, 5], [5, 1]])
    >>> module = wg.nn.LatentClasses(n_items=2, n_clusters=2).fit(x)
    >>> module(x).shape, module.predict(x).tolist()
    (torch.Size([3, 2]), [0, 0, 1])
    """

    theta: torch.Tensor
    projection: torch.Tensor
    centers: torch.Tensor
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
        trainable: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_items, n_clusters, trainable, dtype)
        j, k = self.n_items, self.n_clusters
        learned = {"theta": (j, k), "projection": (k, j), "centers": (k, k)}
        fixed = {"shift": (j,), "offset": (k,), "spread": (), "profiles": (k, j)}
        flags = {"fitted": (), "omits_gaps": ()}  # floats, which an averaged model can average
        for name, shape in (learned | fixed | flags).items():
            zeros = torch.zeros(shape, device=device, dtype=stored_dtype(dtype))
            if trainable and name in learned:
                self.register_parameter(name, torch.nn.Parameter(zeros, name != "theta"))
            else:
                self.register_buffer(name, zeros)
        self._flags = _Flags()
        self.register_load_state_dict_post_hook(_note_fitted)

    @classmethod
    def from_fit(cls, fit: Fit, **options: Any) -> Self:
        """The module for a fit by `sck`, such as a loaded one. Options are the constructor's."""
        if fit.method != "sck" or len(fit.theta.shape) != 2:
            raise InputError(
                f"LatentClasses holds one fit by sck, but this is one by {fit.method} with theta "
                f"of shape {tuple(fit.theta.shape)}. Fit a single matrix with wg.sck."
            )
        if isinstance(fit.theta, torch.Tensor):
            options = {"device": fit.theta.device} | options
        module = cls(fit.theta.shape[0], fit.n_clusters, **options)
        module._store(fit, np.arange(fit.n_clusters))
        return module

    def fit(self, x: torch.Tensor | Blocks, *, keep_order: bool = False, **options: Any) -> Self:
        """Run `sck`, with these options, on all rows of x (..., J) or of `wg.blocks(loader)`.

        The stored tensors are filled in place, so an optimiser that holds them stays valid. With
        `keep_order`, each class takes the number of the earlier one that it is most like.
        """
        fit = sck(self._as_rows(x), self.n_clusters, **options)
        self._check_shape((*fit.labels.shape, fit.theta.shape[0]))
        order = np.arange(self.n_clusters)
        if keep_order and self._current_flags().fitted:
            order = alignment(host_theta(fit), to_host(self.profiles + self.shift))[0]
        self._store(fit, order)
        return self

    def _store(self, fit: Fit, order: Host) -> None:
        values = _stored_values(fit, self.shift.dtype)
        values["theta"] = values["theta"][:, order]
        values |= {name: values[name][order] for name in ("centers", "profiles")}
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
        return self._narrowed(self._scores(x))

    def _scores(self, x: torch.Tensor) -> torch.Tensor:
        """The backward pass keeps K values of a row, and not its K offsets of K values."""
        if self._ready_for(x).takes_gap_route:
            return torch.utils.checkpoint.checkpoint(
                _scores_with_gaps,
                *self._operands(x, omits_gaps=True),
                self.centers,
                use_reentrant=False,
                preserve_rng_state=False,
            )
        centred, projection, _ = self._operands(x, omits_gaps=False)
        with full_precision(x):
            points, centers = _projected(centred, projection), self.centers.to(centred.dtype)
            exact = _scores_of(points.detach()[..., None, :], centers.detach())
            # This has the same derivatives, but would lose digits as a value.
            lengths = points.square().sum(dim=-1, keepdim=True) + centers.square().sum(dim=-1)
            expanded = points @ centers.mT - 0.5 * lengths
        return exact + (expanded - expanded.detach())

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """The rows (..., K) of U, with zeros in the directions that the data lack."""
        omits_gaps = self._ready_for(x).takes_gap_route
        points = _points(*self._operands(x, omits_gaps), omits_gaps)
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
        if was_rewritten and not buffer.is_cpu and self.n_clusters**2 * self.n_items <= _CHEAP_GAPS:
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
        self._check_shape(x.shape)
        return flags

    def _operands(
        self, x: torch.Tensor, omits_gaps: bool
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The centred rows, the projection and the profiles, in the dtype to compute in."""
        dtype = torch.float64 if torch.float64 in (x.dtype, self.shift.dtype) else torch.float32
        centred = x.to(dtype) - self.shift.to(dtype)
        if omits_gaps:  # the buffers have the last word: infinity spoils a row's scores
            is_void = (centred.isnan() & (self.omits_gaps <= 0.5)) | (self.fitted <= 0.5)
            centred = centred.masked_fill(is_void, torch.inf)
        return centred, self.projection.to(dtype), self.profiles.to(dtype)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """A state from before gaps were supported lacks their two buffers."""
        if f"{prefix}theta" in state and f"{prefix}shift" in state:
            defaults = _gap_buffers(state[f"{prefix}theta"], state[f"{prefix}shift"])
            state = {prefix + name: value for name, value in defaults.items()} | state
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The same for a pickle."""
        super().__setstate__({"_flags": _Flags(), "_narrow": None} | state)
        for name, value in _gap_buffers(self.theta, self.shift).items():
            self._buffers.setdefault(name, value)


def _note_fitted(module: LatentClasses, _: Any) -> None:
    module._flags = _Flags()
    module._current_flags()


def _why_unscored(row: list[int]) -> str:
    return (
        f"x holds NaN or infinity in row {row}, or values so large that its scores overflow. NaN "
        "is a missing answer only after a fit with nan_policy='omit'; float16 overflows beyond "
        "65,504."
    )


def _projected(rows: Any, vectors: Any) -> Any:
    """The products (..., m) of rows (..., J) with vectors (m, J)."""
    return in_pieces(rows, vectors.mT, _BACKEND.deepest_product(rows.device))


def _points(
    centred: torch.Tensor, projection: torch.Tensor, profiles: torch.Tensor, omits_gaps: bool
) -> torch.Tensor:
    """(..., K or 1, K): each row in the embedding, with its gaps filled from each class."""
    with full_precision(centred):
        if not omits_gaps:
            return _projected(centred, projection)[..., None, :]
        gaps, k = centred.isnan(), len(profiles)
        fills = (profiles[:, None, :] * projection).flatten(0, 1)
        filled = _projected(gaps.to(centred.dtype), fills).unflatten(-1, (k, k))
        return _projected(centred.masked_fill(gaps, 0), projection)[..., None, :] + filled


def _scores_of(points: torch.Tensor, centers: torch.Tensor) -> torch.Tensor:
    return -0.5 * (points - centers.to(points.dtype)).square().sum(dim=-1)


def _scores_with_gaps(
    centred: torch.Tensor, projection: torch.Tensor, profiles: torch.Tensor, centers: torch.Tensor
) -> torch.Tensor:
    return _scores_of(_points(centred, projection, profiles, omits_gaps=True), centers)


def _gap_buffers(theta: torch.Tensor, shift: torch.Tensor) -> dict[str, torch.Tensor]:
    off = torch.zeros((), device=theta.device)
    return {"profiles": theta.detach().mT - shift, "omits_gaps": off}


def _stored_values(fit: Fit, dtype: torch.dtype) -> dict[str, Host]:
    """The fit's rule about the items' means, which spares the products their cancellation."""
    assert isinstance(fit.rule, NearestRule)
    rule, theta, sizes = fit.rule, host_theta(fit)[0], to_host(fit.class_sizes)
    assert rule.projection is not None
    assert rule.centers is not None
    assert rule.offset is not None
    shares, scale = sizes / sizes.sum(), 1 if rule.scale is None else rule.scale.item()
    mean = torch.as_tensor(shares @ filled_theta(fit)[0], device="cpu")
    shift = mean.to(dtype).double().numpy()  # rounded first, so that the rest makes up for it
    origin = shift * scale - (0 if rule.shift is None else rule.shift[0, 0])
    image = rule.projection[0] @ origin
    centers = rule.centers[0] - image
    # U has unit columns, so noiseless data get a spread a thousandth of a typical entry.
    spread = np.sqrt(max(fit.info.objective / len(image), 1e-6) / sizes.sum(dtype=float))
    lacking = (0, fit.n_clusters - len(image))
    return {
        "theta": theta.T,
        "projection": np.pad(rule.projection[0] * scale / spread, (lacking, (0, 0))),
        "centers": np.pad(centers / spread, ((0, 0), lacking)),
        "shift": shift,
        "profiles": (rule.profiles[0] - origin) / scale,
        "offset": np.pad(rule.offset[0, 0] + image, lacking),
        "spread": np.asarray(spread),
    }
