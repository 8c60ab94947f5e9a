"""A mixture's own densities on tensors, so that Torch can differentiate them.

The families are written against the array API, in Python that Dynamo cannot follow. So each public
function here enters a graph as one call, and the compiler's next stage traces its operations.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

from .._core.errors import require
from .._core.place import Place
from .._kernels.arithmetic import clipped
from .._kernels.cells import Support
from .._kernels.operand import Gapped
from .._model.mixture.families import AnyFamily
from ._base import full_precision, widest_dtype
from ._layout import LEAST_SHARE, Layout, Stored

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

# Of the step between two answers: so near to a level or to the end of a scale counts as on it.
_ROUNDING = 0.01


class _Part(NamedTuple):
    """One family, with its own items (m,) of everything."""

    family: AnyFamily
    parameters: Any
    items: torch.Tensor
    shift: torch.Tensor
    unit: torch.Tensor
    is_known: torch.Tensor  # whether the fit says anything of the item

    def answers(self, rows: torch.Tensor) -> tuple[Gapped, torch.Tensor]:
        """The cells that it sees of rows (n, J), and which rows (n,) have an impossible one."""
        own = rows if len(self.items) == rows.shape[1] else rows.index_select(1, self.items)
        own = torch.where(self.is_known, own, math.nan)
        values, is_impossible = _screened(own, self.family.support)
        cells: Any = ((values - self.shift) / self.unit)[None]
        return Gapped(cells, Place.of(cells)), is_impossible.any(dim=1)

    def theta(self) -> Any:
        """Θ' (K, m), in the units that it sees."""
        return self.family.expected(self.parameters)[0, 0]

    def as_responses(self, values: torch.Tensor) -> torch.Tensor:
        """Values (..., m) in those units, in the caller's own."""
        return torch.where(self.is_known, values * self.unit + self.shift, math.nan)


class _Model(NamedTuple):
    """In float64 where the device has it, as the densities are differences of large numbers."""

    log_shares: torch.Tensor
    parts: list[_Part]

    @staticmethod
    def of(layout: str, tensors: tuple[torch.Tensor, ...]) -> "_Model":
        wide = widest_dtype(tensors[0].device)
        stored = Stored(*(tensor.to(wide) for tensor in tensors))
        order, is_answered = stored.order.round().long(), stored.answered.amax(dim=0) > 0
        parts = []
        for coordinates, free, place in Layout.from_text(layout).split(stored):
            (family, parameters), items = coordinates.decode(free), order[place]
            is_known = is_answered[items] | family.is_shrunk
            shift, unit = stored.shift[items], stored.unit[items]
            parts.append(_Part(family, parameters, items, shift, unit, is_known))
        log_shares = stored.share_logits.log_softmax(dim=0).clamp(min=math.log(LEAST_SHARE))
        # Nothing may wait for the device here, so values that are not a fit's spoil the result.
        return _Model(torch.where(stored.subjects[0] > 0, log_shares, math.nan), parts)

    def rows_of(self, x: torch.Tensor) -> torch.Tensor:
        """(n, J)."""
        return x.reshape(-1, x.shape[-1]).to(self.log_shares.dtype)

    def log_joint(self, rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """(n, K), as if impossible answers were gaps; and (n, 1), whether a row has any."""
        joint, is_impossible = self.log_shares, rows.new_zeros(rows.shape[0], dtype=torch.bool)
        for part in self.parts:
            cells, has_impossible = part.answers(rows)
            logs: Any = part.family.log_prob(part.parameters, cells)[0, 0]
            jacobian = cells.over_answered(part.unit.log()[None, None])[0]
            joint, is_impossible = joint + (logs - jacobian).mT, is_impossible | has_impossible
        return joint, is_impossible[:, None]

    def by_item(self, by_part: list[torch.Tensor]) -> torch.Tensor:
        """The parts' values (..., m) as (..., J)."""
        order = torch.cat([part.items for part in self.parts])
        return torch.cat(by_part, dim=-1).index_select(-1, order.argsort())


@torch.compiler.allow_in_graph
def log_joint(layout: str, x: torch.Tensor, *tensors: torch.Tensor) -> torch.Tensor:
    """(..., K): log (πₖ p(x | k)) of rows (..., J); -inf for a row with an impossible answer."""
    with full_precision(x):
        model = _Model.of(layout, tensors)
        joint, is_impossible = model.log_joint(model.rows_of(x))
        return joint.masked_fill(is_impossible, -math.inf).reshape(*x.shape[:-1], joint.shape[1])


@torch.compiler.allow_in_graph
def expected(layout: str, x: torch.Tensor, *tensors: torch.Tensor) -> torch.Tensor:
    """(..., J): the answers that are expected of rows, given those that they have."""
    with full_precision(x):
        model = _Model.of(layout, tensors)
        rows, by_part = model.rows_of(x), []
        joint, is_impossible = model.log_joint(rows)
        posterior: Any = joint.softmax(dim=1).mT[None, None]
        for part in model.parts:
            weights, offsets = part.family.own_terms(
                part.parameters, part.answers(rows)[0], posterior
            )
            plain, at_nodes = part.family.at_nodes(part.parameters)
            profiles: Any = plain.expected(at_nodes)[0, 0]
            own: Any = part.as_responses(weights[0, 0].mT @ profiles + offsets[0, 0].mT)
            by_part.append(clipped(own, *part.family.expected_range))
        return model.by_item(by_part).masked_fill(is_impossible, math.nan).reshape(x.shape)  # type: ignore[arg-type]


@torch.compiler.allow_in_graph
def theta(layout: str, *tensors: torch.Tensor) -> torch.Tensor:
    """Θ (J, K)."""
    with full_precision(tensors[0]):
        model = _Model.of(layout, tensors)
        return model.by_item([part.as_responses(part.theta()) for part in model.parts]).mT


@torch.compiler.allow_in_graph
def mean(layout: str, *tensors: torch.Tensor) -> torch.Tensor:
    """(J,): of drawn rows."""
    with full_precision(tensors[0]):
        model = _Model.of(layout, tensors)
        by_part = [p.as_responses(p.family.drawn_means(p.parameters)[0, 0]) for p in model.parts]
        return model.log_shares.exp() @ model.by_item(by_part)


def _screened(values: torch.Tensor, support: Support) -> tuple[torch.Tensor, torch.Tensor]:
    """The values with gaps in place of impossible ones, and where those were.

    Between whole numbers the densities go on smoothly, so only the range counts. Levels in no order
    have nothing between them.
    """
    slack = _ROUNDING if support.whole else 0
    is_possible = (values >= support.low - slack) & (values <= support.high + slack)
    is_possible, kept = is_possible & values.isfinite(), values
    if support.levels and not support.whole:
        step = min(b - a for a, b in itertools.pairwise(sorted(support.levels)))
        levels = torch.full_like(values, math.nan)
        for level in support.levels:
            levels = levels.masked_fill((values - level).abs() <= _ROUNDING * step, level)
        # The difference is 0, and keeps the result a function of the values.
        is_possible, kept = ~levels.isnan(), levels + (values - values.detach())
    return torch.where(is_possible, kept, math.nan), ~(is_possible | values.isnan())
