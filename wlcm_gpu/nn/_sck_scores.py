"""What `LatentClasses` stores of an SCK fit, and its distances in the embedding."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Host
from .._core.backends.torch import TorchBackend
from .._core.errors import require
from .._core.place import to_host
from .._kernels.arithmetic import in_pieces
from .._model.results.fit import Fit
from .._model.results.fitted import filled_theta, host_theta
from .._model.results.rule import NearestRule
from ._base import full_precision

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

_BACKEND = TorchBackend()


def stored_values(fit: Fit, dtype: torch.dtype) -> dict[str, Host]:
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


def scores(
    centred: torch.Tensor,
    projection: torch.Tensor,
    profiles: torch.Tensor,
    centers: torch.Tensor,
    omits_gaps: bool,
) -> torch.Tensor:
    """(..., K). The backward pass keeps K values of a row, and not its K offsets of K values."""
    if omits_gaps:
        return torch.utils.checkpoint.checkpoint(
            _scores_with_gaps,
            centred,
            projection,
            profiles,
            centers,
            use_reentrant=False,
            preserve_rng_state=False,
        )
    with full_precision(centred):
        points, centers = projected(centred, projection), centers.to(centred.dtype)
        exact = _scores_of(points.detach()[..., None, :], centers.detach())
        # This has the same derivatives, but would lose digits as a value.
        lengths = points.square().sum(dim=-1, keepdim=True) + centers.square().sum(dim=-1)
        expanded = points @ centers.mT - 0.5 * lengths
    return exact + (expanded - expanded.detach())


def projected(rows: Any, vectors: Any) -> Any:
    """The products (..., m) of rows (..., J) with vectors (m, J)."""
    return in_pieces(rows, vectors.mT, _BACKEND.deepest_product(rows.device))


def points_of(
    centred: torch.Tensor, projection: torch.Tensor, profiles: torch.Tensor, omits_gaps: bool
) -> torch.Tensor:
    """(..., K or 1, K): each row in the embedding, with its gaps filled from each class."""
    with full_precision(centred):
        if not omits_gaps:
            return projected(centred, projection)[..., None, :]
        gaps, k = centred.isnan(), len(profiles)
        fills = (profiles[:, None, :] * projection).flatten(0, 1)
        filled = projected(gaps.to(centred.dtype), fills).unflatten(-1, (k, k))
        return projected(centred.masked_fill(gaps, 0), projection)[..., None, :] + filled


def _scores_of(points: torch.Tensor, centers: torch.Tensor) -> torch.Tensor:
    return -0.5 * (points - centers.to(points.dtype)).square().sum(dim=-1)


def _scores_with_gaps(
    centred: torch.Tensor, projection: torch.Tensor, profiles: torch.Tensor, centers: torch.Tensor
) -> torch.Tensor:
    return _scores_of(points_of(centred, projection, profiles, omits_gaps=True), centers)
