"""How a `Mixture` module keeps its model: in its tensors, and in its state_dict."""

import dataclasses
import json
import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._core.arrays import Host
from .._core.checks import dtype_name
from .._core.errors import InputError, NotFittedError, require
from .._core.place import Place, to_host
from .._model.mixture.families.candidates import Candidates, name_for_each
from .._model.mixture.families.coordinates import Free
from .._model.results.first_rows import FirstRows
from .._model.results.running import Running
from ._asked import Asked, levels_of, on_levels
from ._base import FittedModule, stored_dtype
from ._layout import Layout, Stored, encoded, restored, stored_shapes

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

_LEARNED = ("share_logits", "locations", "dispersions")
# The further entries of a state_dict. They are tensors too, so that any format can hold them.
_DESCRIPTION, _FIRST_ROWS = "description", "first_rows."


class StoredMixture(FittedModule):
    """Its tensors are the fields of `Stored`.

    Where the constructor's arguments give the layout, the tensors are all that the arithmetic
    needs, and so a broadcast of them is enough for that.
    """

    share_logits: torch.Tensor
    locations: torch.Tensor
    dispersions: torch.Tensor | None
    subjects: torch.Tensor

    def __init__(
        self,
        n_items: int,
        n_clusters: int,
        asked: Asked,
        trainable: bool,
        device: Any,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(n_items, n_clusters, trainable, dtype)
        self.family, self.variances, self.trials, self.factors, self.covariance = asked.model
        self.levels = asked.levels
        unknown = stored_shapes(self.n_clusters, self.n_items, Free((0,), (0,), (0,)))
        for name, shape in unknown._asdict().items():
            self._register(name, torch.zeros(shape, device=device, dtype=stored_dtype(dtype)))
        self._forget()

    def _forget(self) -> None:
        """All that the host knows of a fit."""
        model = Candidates(self.family, self.variances, self.trials, self.factors, self.covariance)
        asked = Asked(model, self.levels)
        self._layout: str | None = None
        if layout := asked.layout(self.n_clusters, self.n_items):
            self._make_room(layout)
        family = "auto" if model.is_automatic else self.family
        self._described: dict[str, Any] = {"family": family, "nan_policy": "omit"}
        self._first_rows: dict[str, Host] = {}
        self._seen_fitted: int | None = None  # the identity of the buffer that said so

    def _running(self) -> Running:
        layout, tensors = Layout.from_text(self._fitted_layout()), self._tensors()
        with torch.no_grad():
            fetched = Place.of(self.shift).fetch(cast(Any, tensors))
        stored = Stored(*(values.astype(np.float64) for values in fetched))
        first_rows, kept = None, self._first_rows
        # Once anything else has changed the parameters, a search of those rows would undo that.
        if kept and np.allclose(kept["locations"], stored.locations, rtol=1e-6, atol=1e-6):
            first_rows = FirstRows.from_arrays(kept, self.n_items)
        return restored(layout, stored, self._described, first_rows)

    def _store(self, running: Running) -> None:
        levels = self.levels
        if levels is None and self.trainable and self._layout:
            levels = levels_of(Layout.from_text(self._layout))
        if levels:
            running = dataclasses.replace(running, rule=on_levels(running.rule, levels))
        layout, stored = encoded(running, dtype_name(self.shift.dtype), self.trainable)
        self._make_room(layout)
        sent = Place.of(self.shift).put_floats(stored, dtype_name(self.shift.dtype))
        with torch.no_grad():
            for tensor, values in zip(self._tensors(), sent, strict=True):
                tensor.copy_(cast(torch.Tensor, values))
        self._described, self._seen_fitted = running.described, id(self.subjects)
        self._first_rows = {}
        if running.first_rows:
            self._first_rows = running.first_rows.to_arrays() | {"locations": stored.locations}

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
        """A parameter that changes its shape stays the same object, which an optimiser may hold."""
        self._layout = layout.text
        for name, shape in layout.shapes._asdict().items():
            tensor = getattr(self, name)
            if name == "dispersions" and not math.prod(shape):
                self._register(name, None)
            elif tensor is not None and tensor.shape == shape:
                continue
            elif isinstance(tensor, torch.nn.Parameter):
                tensor.data, tensor.grad = tensor.new_zeros(shape), None
            else:
                self._register(name, self.shift.new_zeros(shape))

    def reset_parameters(self) -> None:
        """Forget the fit."""
        with torch.no_grad():
            for tensor in self._tensors():
                tensor.zero_()
        self._forget()

    def _is_fitted(self) -> bool:
        """The device is asked only until it has said so. DDP may bring a fit from another rank."""
        if self._layout and self._seen_fitted != id(self.subjects):
            self._seen_fitted = id(self.subjects) if self.subjects[0] > 0 else None
        return self._seen_fitted is not None

    def _fitted_layout(self) -> str:
        cannot_ask = torch.compiler.is_compiling() or self.subjects.is_meta
        if self._layout is None or not (cannot_ask or self._is_fitted()):
            raise NotFittedError(
                "This Mixture is not fitted. Call fit(x) or partial_fit(x), or load a fitted "
                "state_dict."
            )
        return self._layout

    def _note_move(self) -> None:
        if not self.subjects.is_meta:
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
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        *reports: Any,
    ) -> None:
        own = {name: values for name, values in state.items() if name.startswith(prefix)}
        if (description := own.pop(prefix + _DESCRIPTION, None)) is None:
            missing_keys.append(prefix + _DESCRIPTION)
        else:
            self._take_description(json.loads(bytes(description.to(torch.uint8).tolist())))
            kept = [name for name in own if name.startswith(prefix + _FIRST_ROWS)]
            self._first_rows = {name.rpartition(".")[2]: to_host(own.pop(name)) for name in kept}
        super()._load_from_state_dict(own, prefix, metadata, strict, missing_keys, *reports)
        self._seen_fitted = None
        self._note_move()

    def _take_description(self, description: dict[str, Any]) -> None:
        described = {
            k: tuple(v) if isinstance(v, list) else v for k, v in description["fit"].items()
        }
        asked, given = (
            name_for_each(one, self.n_items) for one in (self.family, described["family"])
        )
        layout = description["layout"] and Layout.from_text(description["layout"])
        k, j = layout.shapes.answered if layout else (self.n_clusters, self.n_items)
        if (k, j) != (self.n_clusters, self.n_items):
            raise InputError(
                f"The state is of {k} classes and {j} items, but the "
                f"module has {self.n_clusters} and {self.n_items}. Make it with the same."
            )
        if "auto" not in asked and asked != given:
            raise InputError(
                f"The state is of the family {described['family']!r}, but the module's is "
                f"{self.family!r}. Make it with the same, or with family='auto'."
            )
        if layout and self.levels and levels_of(layout) != self.levels:
            raise InputError(
                f"The state has the levels {sorted(levels_of(layout) or ())}, but the module's are "
                f"{sorted(self.levels)}. Make it with the same, or without levels."
            )
        if layout:
            self._make_room(layout)
        self._described = described
