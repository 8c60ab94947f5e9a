"""A mixture as a PyTorch module."""

import dataclasses
import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from .._core.arrays import Host
from .._core.checks import Seed, dtype_name
from .._core.errors import InputError, NotFittedError, require
from .._core.place import Place, to_host
from .._core.uncompiled import not_compiled
from .._model.job import Options
from .._model.job.options import DEFAULTS
from .._model.methods.lca import lca
from .._model.methods.stepwise import partial_fit
from .._model.mixture.families.candidates import FamilyArgument, Variances
from .._model.mixture.families.coordinates import Free
from .._model.results.first_rows import FirstRows
from .._model.results.fit import RefinedFit
from .._model.results.running import Running
from .._model.results.sample import Sample
from .._rows.blocks import Blocks
from . import _density
from ._asked import Asked, by_item, levels_of, on_levels
from ._base import FittedModule, labels_of, stored_dtype
from ._distribution import MixtureDistribution
from ._layout import Layout, Stored, encoded, parts_of, restored, stored_shapes

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

_LEARNED = ("share_logits", "locations", "dispersions")
_LIMITS = ("n_init", "max_iter", "tol")  # of `lca`'s arguments, those that are a call's own
# The entries of a state_dict beyond the tensors. They are tensors too, so any format can hold them.
_DESCRIPTION, _FIRST_ROWS = "description", "first_rows."


class Mixture(FittedModule):
    """The mixture of `lca`: log-likelihoods and log posteriors that can be differentiated.

    Rows are (..., J), and NaN is a missing answer. The arithmetic is in float64 where the device
    has it, and the results take the rows' dtype, or float32 if that is wider.

    Parameters
    ----------
    n_items, n_clusters : J and K.
    family, variances, trials : as in `lca`.
    levels : all answers that a categorical item can have; by default those that a fit sees.
    trainable : whether the first three attributes are parameters, not buffers. Any real values of
        them are a valid mixture.
    device, dtype : of the stored values, which are never narrower than float32.

    Attributes
    ----------
    share_logits : (K,) the logarithms of the classes' shares, but for a constant.
    locations : the means of measurements in standard deviations, logits, or logarithms of rates.
    dispersions : the logarithms of the variances, or None for a family without any.
    theta, class_shares : (J, K) and (K,), as in a fit. They follow from those three.

    Examples
    --------
    >>> x = wg.simulate("poisson", 300, 20, 2, rho=5, library="torch", random_state=0).responses
    >>> layer = wg.nn.Mixture(20, 2, family="poisson", trainable=True).fit(x, random_state=0)
    >>> layer(x).shape, layer.log_prob(x).shape
    (torch.Size([300, 2]), torch.Size([300]))
    >>> layer.log_prob(x).mean().backward()
    """

    share_logits: torch.Tensor
    locations: torch.Tensor
    dispersions: torch.Tensor | None
    weights: torch.Tensor

    def __init__(
        self,
        n_items: int,
        n_clusters: int,
        family: FamilyArgument = "normal",
        *,
        variances: Variances = "auto",
        trials: int | None = None,
        levels: Iterable[float] | None = None,
        trainable: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(n_items, n_clusters, trainable, dtype)
        asked = Asked.checked(self.n_items, family, variances, trials, levels)
        self.family, self.variances, self.trials, self.levels = asked
        unknown = stored_shapes(self.n_clusters, self.n_items, Free((0,), (0,), (0,)))
        for name, shape in unknown._asdict().items():
            self._register(name, torch.zeros(shape, device=device, dtype=stored_dtype(dtype)))
        self._layout: str | None = None
        if layout := asked.layout(self.n_clusters, self.n_items):
            self._make_room(layout)
        self._described: dict[str, Any] = {"family": self.family, "nan_policy": "omit"}
        self._first_rows: dict[str, Host] = {}
        self._seen_fitted: int | None = None  # the identity of the buffer that said so

    def extra_repr(self) -> str:
        family = self.family if isinstance(self.family, str) else "mixed"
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
        self._check_shape(x.shape)
        return self._like(x, _density.expected(self._fitted_layout(), x, *self._tensors()))

    def impute(self, x: torch.Tensor) -> torch.Tensor:
        """The rows, with `expected` answers in their gaps."""
        return torch.where(x.isnan(), self.expected(x).to(x.dtype), x)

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

    def _log_joint(self, x: torch.Tensor) -> torch.Tensor:
        self._check_shape(x.shape)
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
        parts = [part.family for part, _ in parts_of(self._running().rule)]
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
        if isinstance(fit.theta, torch.Tensor):
            own["device"] = fit.theta.device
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
        rows, arguments, options = self._as_rows(x), self._arguments(options), _with_gaps(options)
        running = Running.of(lca(rows, **arguments, **options))
        self._check_shape(running.rule.shape)
        if keep_order and self._is_fitted():
            shared = {name: options[name] for name in options if name in DEFAULTS}
            running = running.numbered_like(self._running(), rows, cast(Options, shared))
        self._store(running)
        return self

    @not_compiled
    def partial_fit(self, x: torch.Tensor | Blocks, **options: Any) -> Self:
        """Take in one more batch (..., J), by stepwise EM from the present parameters.

        The options are as for `fit`. Batches must be in a random order. With `group=`, every rank
        calls this with its share of the batch, and all end with the same mixture.
        """
        arguments = self._arguments(options)
        arguments |= {name: options.pop(name) for name in _LIMITS if name in options}
        before = self._running() if self._is_fitted() else None
        running = partial_fit(before, self._as_rows(x), arguments, _with_gaps(options)).running
        self._check_shape(running.rule.shape)
        self._store(running)
        return self

    def _arguments(self, options: dict[str, Any]) -> dict[str, Any]:
        """Those of `lca` that say which model. A trainable module keeps its first fit's family."""
        arguments = {
            "n_clusters": self.n_clusters,
            "family": self._described["family"] if self.trainable else self.family,
            "variances": self.variances,
            "trials": self.trials,
        }
        if repeated := [name for name in options if name in (*arguments, "levels")]:
            raise InputError(f"{repeated[0]} belongs to the module. Pass it to the constructor.")
        return arguments

    def _running(self) -> Running:
        layout, tensors = Layout.from_text(self._fitted_layout()), self._tensors()
        with torch.no_grad():
            fetched = Place.of(self.shift).fetch(cast(Any, tensors))
        stored = Stored(*(values.astype(np.float64) for values in fetched))
        kept = FirstRows.from_arrays(self._first_rows, self.n_items) if self._first_rows else None
        return restored(layout, stored, self._described, kept)

    def _store(self, running: Running) -> None:
        levels = self.levels
        if levels is None and self.trainable and self._layout:
            levels = levels_of(Layout.from_text(self._layout))
        if levels:
            running = dataclasses.replace(running, rule=on_levels(running.rule, levels))
        layout, stored = encoded(running, dtype_name(self.shift.dtype))
        self._make_room(layout)
        sent = Place.of(self.shift).put_floats(stored, dtype_name(self.shift.dtype))
        with torch.no_grad():
            for tensor, values in zip(self._tensors(), sent, strict=True):
                tensor.copy_(cast(torch.Tensor, values))
        self._described, self._seen_fitted = running.described, id(self.weights)
        self._first_rows = running.first_rows.to_arrays() if running.first_rows else {}

    # The tensors

    def _tensors(self) -> Stored:
        tensors = [getattr(self, name) for name in Stored._fields]
        return Stored(*[self.shift[:0] if tensor is None else tensor for tensor in tensors])

    def _register(self, name: str, tensor: torch.Tensor | None) -> None:
        if self.trainable and name in _LEARNED:
            self.register_parameter(name, None if tensor is None else torch.nn.Parameter(tensor))
        else:
            self.register_buffer(name, tensor)

    @torch.inference_mode(False)
    def _make_room(self, layout: Layout) -> None:
        """A tensor that changes its shape stays the same object, which an optimiser may hold."""
        self._layout = layout.text
        for name, shape in layout.shapes._asdict().items():
            tensor = getattr(self, name)
            if name == "dispersions" and not math.prod(shape):
                self._register(name, None)
            elif tensor is None:
                self._register(name, self.shift.new_zeros(shape))
            elif tensor.shape != shape:
                tensor.data, tensor.grad = tensor.new_zeros(shape), None

    def reset_parameters(self) -> None:
        """Forget the fit."""
        with torch.no_grad():
            for tensor in self._tensors():
                tensor.zero_()
        self._first_rows, self._seen_fitted = {}, None

    def _is_fitted(self) -> bool:
        """The device is asked only until it has said so. DDP may bring a fit from another rank."""
        if self._layout and self._seen_fitted != id(self.weights):
            self._seen_fitted = id(self.weights) if self.weights[0] > 0 else None
        return self._seen_fitted is not None

    def _fitted_layout(self) -> str:
        cannot_ask = torch.compiler.is_compiling() or self.weights.is_meta
        if self._layout is None or not (cannot_ask or self._is_fitted()):
            raise NotFittedError(
                "This Mixture is not fitted. Call fit(x) or partial_fit(x), or load a fitted "
                "state_dict."
            )
        return self._layout

    def _note_move(self) -> None:
        if not self.weights.is_meta:
            self._is_fitted()

    # The state_dict

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        text = json.dumps({"layout": self._layout, "fit": self._described}, default=str)
        state[prefix + _DESCRIPTION] = torch.tensor(
            list(text.encode()), dtype=torch.uint8, device="cpu"
        )
        for name, values in self._first_rows.items():
            state[prefix + _FIRST_ROWS + name] = torch.tensor(values, device="cpu")

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: Any, strict: bool, *reports: Any
    ) -> None:
        own = {name: values for name, values in state.items() if name.startswith(prefix)}
        if (description := own.pop(prefix + _DESCRIPTION, None)) is None:
            reports[0].append(prefix + _DESCRIPTION)  # to the missing keys
        else:
            self._take_description(json.loads(bytes(description.to(torch.uint8).tolist())))
            kept = [name for name in own if name.startswith(prefix + _FIRST_ROWS)]
            self._first_rows = {name.rpartition(".")[2]: to_host(own.pop(name)) for name in kept}
        super()._load_from_state_dict(own, prefix, metadata, strict, *reports)
        self._seen_fitted = None
        self._note_move()

    def _take_description(self, description: dict[str, Any]) -> None:
        described = {
            k: tuple(v) if isinstance(v, list) else v for k, v in description["fit"].items()
        }
        asked, given = (by_item(one, self.n_items) for one in (self.family, described["family"]))
        layout = description["layout"] and Layout.from_text(description["layout"])
        if layout and layout.shapes.answered != (self.n_clusters, self.n_items):
            raise InputError(
                f"The state is of {layout.k} classes and {layout.shapes.answered[1]} items, but the "
                f"module has {self.n_clusters} and {self.n_items}. Make it with the same."
            )
        if self.family != "auto" and asked != given:
            raise InputError(
                f"The state is of the family {described['family']!r}, but the module's is "
                f"{self.family!r}. Make it with the same, or with family='auto'."
            )
        if layout:
            self._make_room(layout)
        self._described = described


def _with_gaps(options: dict[str, Any]) -> Options:
    return cast(Options, {"nan_policy": "omit"} | options)
