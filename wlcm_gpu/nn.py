"""SCK as a PyTorch module."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ._core.checks import check_count
from ._core.errors import InputError, NotFittedError, require
from ._core.place import Host, to_host
from ._model.fit import Fit, host_theta
from ._model.methods import sck

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

__all__ = ["LatentClasses"]


class LatentClasses(torch.nn.Module):
    """Class scores from an SCK fit, differentiable in the input.

    A score is minus half the squared distance to a class's centre in the embedding, in units of
    the spread within the classes, so the scores can serve as logits.

    Parameters
    ----------
    n_items, n_clusters : J and K.
    trainable : whether `projection`, `centers` and `theta` are parameters, not buffers.
    device, dtype : of the stored values, as for other modules.

    Attributes
    ----------
    theta : (J, K) the item parameters Θ̂.
    projection : (K, J), and centers : (K, K), in units of the spread.
    """

    theta: torch.Tensor
    projection: torch.Tensor
    centers: torch.Tensor
    shift: torch.Tensor
    offset: torch.Tensor
    spread: torch.Tensor
    fitted: torch.Tensor

    def __init__(
        self,
        n_items: int,
        n_clusters: int,
        *,
        trainable: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.n_items = j = check_count("n_items", n_items)
        self.n_clusters = k = check_count("n_clusters", n_clusters)
        self.trainable = trainable
        learned = {"theta": (j, k), "projection": (k, j), "centers": (k, k)}
        for name, shape in (learned | {"shift": (j,), "offset": (k,), "spread": ()}).items():
            zeros = torch.zeros(shape, device=device, dtype=dtype)
            if trainable and name in learned:
                self.register_parameter(name, torch.nn.Parameter(zeros))
            else:
                self.register_buffer(name, zeros)
        self.register_buffer("fitted", torch.zeros((), dtype=torch.bool, device=device))
        # A copy on the host: reading the buffer would wait for the device, and break a graph.
        self._fitted = False
        self.register_load_state_dict_post_hook(_note_fitted)

    def fit(self, x: torch.Tensor, **options: Any) -> Self:
        """Run `sck`, with these options, on all rows of x (..., J), and store the result.

        The stored tensors are filled in place, so an optimiser that holds them stays valid.
        """
        self._check_shape(x)
        fit = sck(x.reshape(-1, self.n_items) if x.ndim != 2 else x, self.n_clusters, **options)
        with torch.no_grad():
            for name, value in _stored_values(fit, self.shift.dtype).items():
                getattr(self, name).copy_(torch.as_tensor(value, device="cpu"))
            self.fitted.fill_(True)
        self._fitted = True
        return self

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Scores (..., K) for rows (..., J), higher for a nearer class."""
        points = self._points(x)
        return -0.5 * (points[..., None, :] - self.centers.to(points.dtype)).square().sum(dim=-1)

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """The rows (..., K) of U, with zeros in the directions that the data lack."""
        return self._points(x) * self.spread + self.offset

    def predict(self, x: torch.Tensor) -> torch.Tensor:
        """The labels (...)."""
        return self(x).argmax(dim=-1)

    def extra_repr(self) -> str:
        return f"n_items={self.n_items}, n_clusters={self.n_clusters}, trainable={self.trainable}"

    def _points(self, x: torch.Tensor) -> torch.Tensor:
        if not self._fitted:
            raise NotFittedError(
                "This LatentClasses is not fitted. Call fit(x), or load a fitted state_dict."
            )
        self._check_shape(x)
        dtype = torch.float64 if torch.float64 in (x.dtype, self.shift.dtype) else torch.float32
        with torch.autocast(x.device.type, enabled=False):
            return (x.to(dtype) - self.shift.to(dtype)) @ self.projection.to(dtype).mT

    def _check_shape(self, x: torch.Tensor) -> None:
        if x.ndim == 0 or x.shape[-1] != self.n_items:
            raise InputError(
                f"x has shape {tuple(x.shape)}; its last axis must hold the {self.n_items} items."
            )


def _note_fitted(module: LatentClasses, _: Any) -> None:
    module._fitted = bool(module.fitted)


def _stored_values(fit: Fit, dtype: torch.dtype) -> dict[str, Host]:
    """The fit's rule about the items' means, which spares the products their cancellation."""
    rule, theta, sizes = fit.rule, host_theta(fit)[0], to_host(fit.class_sizes)
    shares, scale = sizes / sizes.sum(), 1 if rule.scale is None else rule.scale.item()
    mean = torch.as_tensor(np.nan_to_num(shares @ theta), device="cpu")
    shift = mean.to(dtype).double().numpy()  # rounded first, so that the rest makes up for it
    image = rule.projection[0] @ (shift * scale - (0 if rule.shift is None else rule.shift[0, 0]))
    centers = rule.centers[0] - image
    # U has unit columns, so noiseless data get a spread a thousandth of a typical entry.
    spread = np.sqrt(max(fit.info.objective / len(image), 1e-6) / sizes.sum(dtype=float))
    lacking = (0, fit.n_clusters - len(image))
    return {
        "theta": theta.T,
        "projection": np.pad(rule.projection[0] * scale / spread, (lacking, (0, 0))),
        "centers": np.pad(centers / spread, ((0, 0), lacking)),
        "shift": shift,
        "offset": np.pad(rule.offset[0, 0] + image, lacking),
        "spread": np.asarray(spread),
    }
