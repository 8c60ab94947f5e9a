"""A `Mixture` module as a Torch distribution."""

from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from .._core.errors import require
from .._model.results.sample import Sample

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")


class _Source(Protocol):
    """What it needs of the module."""

    n_items: int

    def _mean(self) -> torch.Tensor: ...
    def log_prob(self, x: torch.Tensor) -> torch.Tensor: ...
    def sample(self, n_subjects: int) -> Sample: ...


class MixtureDistribution(torch.distributions.Distribution):
    """Of a row of J answers. It follows the module's parameters as they change."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = torch.distributions.constraints.real_vector  # which it does not check: NaN is a gap

    def __init__(self, module: _Source, batch_shape: tuple[int, ...] = ()) -> None:
        self._module = module
        super().__init__(torch.Size(batch_shape), torch.Size([module.n_items]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MixtureDistribution":
        return MixtureDistribution(self._module, batch_shape)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        logs = self._module.log_prob(value)
        return logs.expand(torch.broadcast_shapes(logs.shape, self.batch_shape))

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        """Under Torch's own generator. The draws are made on the host."""
        shape = self._extended_shape(sample_shape)
        count = shape[:-1].numel()
        return self._module.sample(max(count, 1)).responses[:count].reshape(shape)

    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        raise NotImplementedError(
            "A class is a discrete choice, so a mixture's draws have no gradient. Use sample."
        )

    @property
    def mean(self) -> torch.Tensor:
        return self._module._mean().expand(self._extended_shape())
