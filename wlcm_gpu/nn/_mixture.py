"""A mixture as a PyTorch module."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, cast

from .._core.checks import Seed, check_count, dtype_name
from .._core.errors import InputError, InputTypeError, require
from .._core.place import Place
from .._core.uncompiled import not_compiled
from .._model.job import Options
from .._model.job.options import DEFAULTS
from .._model.job.together import from_first_rank, on_every_rank
from .._model.methods.lca import lca
from .._model.methods.stepwise import partial_fit
from .._model.mixture.families.candidates import Candidates, Covariance, FamilyArgument, Variances
from .._model.mixture.families.correlated import correlated_part
from .._model.results.imputed import allowing_gaps
from .._model.results.refined_fit import RefinedFit
from .._model.results.running import Running
from .._model.results.sample import Sample
from .._rows.blocks import Blocks
from . import _density
from ._asked import Asked
from ._base import labels_of, stored_dtype
from ._distribution import MixtureDistribution
from ._stored import StoredMixture

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

_LIMITS = ("n_init", "max_iter", "tol")  # of `lca`'s arguments, those that are a call's own


class Mixture(StoredMixture):
    """The mixture of `lca`: log-likelihoods and log posteriors that can be differentiated.

    Rows are (..., J), and NaN is a missing answer. The arithmetic is in float64 where the device
    has it, and the results take the rows' dtype, or float32 if that is wider.

    Parameters
    ----------
    n_items, n_clusters : J and K.
    family, variances, trials, factors, covariance : as in `lca`.
    levels : all answers that a categorical or ordinal item can have; by default those of a fit.
    trainable : whether the first three attributes are parameters, not buffers. Any real values of
        them are a valid mixture.
    device, dtype : of the stored values, which are never narrower than float32.

    Attributes
    ----------
    share_logits : (K,) the logarithms of the classes' shares, but for a constant.
    locations : the means of measurements in standard deviations, logits, or logarithms of rates.
    dispersions : the logarithms of the variances or of like measures, or None without any.
    theta, class_shares : (J, K) and (K,), as in a fit. They follow from those three.

    Examples
    --------
    >>> x = wg.simulate("poisson", 300, 20, 2, rho=5, library="torch", random_state=0).responses
    >>> layer = wg.nn.Mixture(20, 2, family="poisson", trainable=True).fit(x, random_state=0)
    >>> layer(x).shape, layer.log_prob(x).shape
    (torch.Size([300, 2]), torch.Size([300]))
    >>> layer.log_prob(x).mean().backward()
    """

    def __init__(
        self,
        n_items: int,
        n_clusters: int,
        family: FamilyArgument = "normal",
        *,
        variances: Variances = "auto",
        trials: int | None = None,
        factors: int = 0,
        covariance: Covariance = "diagonal",
        levels: Iterable[float] | None = None,
        trainable: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        model = Candidates.checked(family, variances, trials, factors, covariance)
        asked = Asked.checked(check_count("n_items", n_items), model, levels)
        super().__init__(n_items, n_clusters, asked, trainable, device, dtype)

    def extra_repr(self) -> str:
        family = "mixed" if isinstance(self.family, tuple) else self.family
        return f"{super().extra_repr()}, family={family!r}"

    # What can be differentiated

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """The log posteriors (..., K). A row with an impossible answer gets NaN."""
        return self._narrowed(self._like(x, self._log_joint(x).log_softmax(dim=-1)))

    def log_prob(self, x: torch.Tensor) -> torch.Tensor:
        """The log-likelihoods (...): 0 for a row without any answer, -inf for an impossible one."""
        return self._like(x, self._log_joint(x).logsumexp(dim=-1))

    def expected(self, x: torch.Tensor) -> torch.Tensor:
        """The answers (..., J) that are expected of the rows, given those that they have."""
        self._check_rows(x)
        return self._like(x, _density.expected(self._fitted_layout(), x, *self._tensors()))

    def impute(self, x: torch.Tensor) -> torch.Tensor:
        """The rows, with `expected` answers in their gaps."""
        expected = self.expected(x)
        return torch.where(x.isnan(), expected.to(x.dtype), x)

    @property
    def theta(self) -> torch.Tensor:
        """Θ (J, K): each class's expected answers."""
        return _density.theta(self._fitted_layout(), *self._tensors()).to(self.shift.dtype)

    @property
    def class_shares(self) -> torch.Tensor:
        """(K,)."""
        self._fitted_layout()
        return self.share_logits.softmax(dim=0)

    def distribution(self) -> MixtureDistribution:
        """A `torch.distributions.Distribution` of one row, with `log_prob`, `sample` and `mean`."""
        self._fitted_layout()
        return MixtureDistribution(self)

    def _mean(self) -> torch.Tensor:
        return _density.mean(self._fitted_layout(), *self._tensors()).to(self.shift.dtype)

    def _check_rows(self, x: object) -> None:
        if not isinstance(x, torch.Tensor) or x.layout != torch.strided:
            raise InputTypeError(
                "x must be a dense tensor. Convert it, as by torch.as_tensor(x) or x.to_dense(), "
                "or pass it to the methods of to_fit(), which take any source."
            )
        self._check_shape(x.shape)

    def _log_joint(self, x: torch.Tensor) -> torch.Tensor:
        self._check_rows(x)
        return _density.log_joint(self._fitted_layout(), x, *self._tensors())

    def _like(self, x: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        return values.to(stored_dtype(x.dtype) if x.is_floating_point() else self.shift.dtype)

    # Labels and draws

    def predict(self, x: torch.Tensor, *, check: bool | None = None) -> torch.Tensor:
        """The likeliest classes (...); -1 for a row without any answer.

        A row with an impossible answer is an error if `check` is true, and else gets -1 too. By
        default only the CPU checks, as a GPU would have to be waited for. Compiled code never does.
        """
        return labels_of(x, self._log_joint(x), check, self._why_impossible)

    def _why_impossible(self, row: list[int]) -> str:
        parts = [part.family for part, _ in self._running().rule.parts]
        takes = "; ".join(f"{family.name} items take {family.support.words}" for family in parts)
        return (
            f"x holds infinity or an impossible answer in row {row}: {takes}. Correct it, or make "
            "it NaN."
        )

    @not_compiled
    def sample(self, n_subjects: int, random_state: Seed = None) -> Sample:
        """Drawn `responses` (n, J) and their `labels` (n,). By default Torch gives the seed."""
        if random_state is None:
            random_state = int(torch.randint(2**62, (), device="cpu"))
        return self.to_fit().sample(n_subjects, random_state)

    # To and from a fit

    @classmethod
    @not_compiled
    def from_fit(cls, fit: RefinedFit, **options: Any) -> Self:
        """The module for a fit by `lca` or `refine`, by default with its device and dtype.

        The options are the constructor's.
        """
        if not isinstance(fit, RefinedFit):
            raise InputError(
                f"Mixture holds a fit by lca or refine, but this is a {type(fit).__name__}. Pass "
                "wg.refine(R, fit); or for a fit by sck or rmk, use LatentClasses."
            )
        own: dict[str, Any] = {"dtype": getattr(torch, dtype_name(fit.theta.dtype))}
        own["factors"] = int(fit.loadings is not None)
        if isinstance(fit.theta, torch.Tensor):
            own["device"] = fit.theta.device
        if correlated_part(fit.rule.family):
            own["covariance"] = "full"
        module = cls(fit.n_items, fit.n_clusters, fit.family, **own | options)
        module._store(Running.of(fit))
        return module

    @not_compiled
    def to_fit(self, x: torch.Tensor | Blocks | None = None, **options: Any) -> RefinedFit:
        """The present mixture as a fit, which can be saved.

        Its labels and criteria are those of the rows x, under the shared options. Without rows it
        has no labels, and its criteria are NaN.
        """
        if x is not None:
            return self._running().as_fit_of(self._as_rows(x), _with_gaps(options))
        return self._running().as_fit(Place.of(self.shift), dtype_name(self.shift.dtype))

    @not_compiled
    def fit(self, x: torch.Tensor | Blocks, *, keep_order: bool = False, **options: Any) -> Self:
        """Run `lca`, with these options, on all rows of x (..., J) or of `wg.blocks(loader)`.

        The tensors are filled in place, so an optimiser that holds them stays valid. With
        `keep_order`, each class takes the number of the earlier one that shares most rows with it.
        """
        group = options.get("group")
        rows = on_every_rank(group, lambda: self._as_rows(x))
        running = Running.of(lca(rows, **self._arguments(options), **_with_gaps(options)))
        self._check_shape(running.rule.shape)
        if keep_order and (earlier := from_first_rank(group, self._so_far)):
            shared = {name: options[name] for name in options if name in DEFAULTS}
            running = running.numbered_like(earlier, rows, _with_gaps(shared))
        self._store(running)
        return self

    @not_compiled
    def partial_fit(
        self, x: torch.Tensor | Blocks, *, step: float | None = None, **options: Any
    ) -> Self:
        """Take in one more batch (..., J), by stepwise EM from the present parameters.

        The options are as for `fit`. Batches must be in a random order. With `group=`, every rank
        calls this with its share of the batch, and all end with the same mixture.

        `step` is the batch's share of the statistics, between 0 and 1. By default it falls as the
        rows add up. A fixed one follows features that drift, as an encoder's do while it learns.
        """
        arguments = self._arguments(options)
        arguments |= {name: options.pop(name) for name in _LIMITS if name in options}
        before, rows = on_every_rank(
            options.get("group"), lambda: (self._so_far(), self._as_rows(x))
        )
        running = partial_fit(before, rows, arguments, _with_gaps(options), step).running
        self._check_shape(running.rule.shape)
        self._store(running)
        return self

    def _so_far(self) -> Running | None:
        return self._running() if self._is_fitted() else None

    def _arguments(self, options: dict[str, Any]) -> dict[str, Any]:
        """Those of `lca` that say which model. A trainable module keeps its first fit's family."""
        arguments = {
            "n_clusters": self.n_clusters,
            "family": self._described["family"] if self.trainable else self.family,
            "variances": self.variances,
            "trials": self.trials,
            "factors": self.factors,
            "covariance": self.covariance,
        }
        if repeated := [name for name in options if name in (*arguments, "levels")]:
            raise InputError(f"{repeated[0]} belongs to the module. Pass it to the constructor.")
        return arguments


def _with_gaps(options: dict[str, Any]) -> Options:
    return allowing_gaps(cast(Options, options))
