"""How a mixture lies in a module's tensors, and the way there and back on the host."""

import functools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Host
from .._core.block import Frame
from .._core.errors import InputError
from .._core.place import namespace
from .._kernels.arithmetic import log_sum_exp
from .._model.mixture.families import AnyFamily, Mixed
from .._model.mixture.families.base import family_named
from .._model.mixture.families.coordinates import Coordinates, Free
from .._model.mixture.families.mixed import Part
from .._model.mixture.priors.shares import Proportions, Shares
from .._model.mixture.records import Parameters
from .._model.results.first_rows import FirstRows
from .._model.results.mixture_rule import Mixture
from .._model.results.running import Running
from .._solvers.conditioning import safe_scale

LEAST_SHARE = 1e-30
# A class that cannot give an answer has no gradient towards it, and would never learn to. So a
# probability that is to learn begins at this share of the other classes' or above.
_LEAST_TO_LEARN = 1e-5


class Stored(NamedTuple):
    """A module's tensors, their values on the host, or their shapes. The first three can learn."""

    share_logits: Any  # (K,)
    locations: Any  # these three hold each part's `Free` coordinates in turn
    dispersions: Any
    constants: Any
    shift: Any  # (J,): the families see (x - shift) / unit
    unit: Any  # (J,)
    order: Any  # (J,): the items of each part in turn; floats, which an averaged model can average
    answered: Any  # these two are as in `Running`: (K, J),
    subjects: Any  # and its n_subjects and n_searched, which are 0 before a fit


class Layout(NamedTuple):
    """All that a module's arithmetic depends on, but for the values of its tensors."""

    k: int
    parts: tuple[Coordinates[Any, Any], ...]  # of the families' outlines

    @staticmethod
    def of(k: int, parts: Sequence[Part]) -> "Layout":
        """For families and their items."""
        outlines = [(f.coordinates(k, len(items)).outline, len(items)) for f, items in parts]
        return Layout(k, tuple(family.coordinates(k, count) for family, count in outlines))

    @property
    def text(self) -> str:
        """As JSON. A module keeps this, which pickles and which a compiler takes as a constant."""
        parts = [[one.family.name, one.family.settings(), one.n_items] for one in self.parts]
        return json.dumps([self.k, parts])

    @staticmethod
    @functools.lru_cache
    def from_text(text: str) -> "Layout":
        """The layout again."""
        k, parts = json.loads(text)
        families = [(family_named(name).from_settings(own), count) for name, own, count in parts]
        return Layout(k, tuple(family.coordinates(k, count) for family, count in families))

    @property
    def shapes(self) -> Stored:
        """One part keeps the shapes of its coordinates. Those of several are laid end to end."""
        free, j = self.parts[0].shapes, sum(part.n_items for part in self.parts)
        if len(self.parts) > 1:
            by_kind = zip(*(part.shapes for part in self.parts), strict=True)
            free = Free(*((sum(map(math.prod, shapes)),) for shapes in by_kind))
        return stored_shapes(self.k, j, free)

    def split(self, stored: Stored) -> Iterator[tuple[Coordinates[Any, Any], Free, slice]]:
        """Each part, with its coordinates and the place of its items in `order`."""
        xp, first_item = namespace(stored.locations), 0
        rest = [xp.reshape(getattr(stored, kind), (-1,)) for kind in Free._fields]
        for part in self.parts:
            sizes = [math.prod(shape) for shape in part.shapes]
            pieces = zip(rest, sizes, part.shapes, strict=True)
            free = Free(*(xp.reshape(flat[:size], shape) for flat, size, shape in pieces))
            yield part, free, slice(first_item, first_item + part.n_items)
            rest = [flat[size:] for flat, size in zip(rest, sizes, strict=True)]
            first_item += part.n_items


def stored_shapes(k: int, n_items: int, free: Free) -> Stored:
    """Given those of the coordinates."""
    return Stored((k,), *free, (n_items,), (n_items,), (n_items,), (k, n_items), (2,))


def with_parts(rule: Mixture, parts: Sequence[tuple[Part, Any]]) -> Mixture:
    """The reverse of `Mixture.parts`."""
    return rule.with_family(*_joined(parts))


def _joined(parts: Sequence[tuple[Part, Any]]) -> tuple[AnyFamily, Any]:
    own, parameters = zip(*parts, strict=True)
    return Mixed.of(own), parameters if len(parts) > 1 else parameters[0]


def encoded(running: Running, dtype: str, trainable: bool) -> tuple[Layout, Stored]:
    """For tensors of this dtype."""
    running.rule.require_totals()
    k, (shift, unit) = len(running.shares), _units(running, dtype)
    parts = running.rule.in_units(_standardising(shift, unit)).parts
    layout = Layout.of(k, [part for part, _ in parts])
    least = _LEAST_TO_LEARN if trainable else 0.0
    free = [family.coordinates(k, len(items)).encode(own, least) for (family, items), own in parts]

    def joined(kind: str) -> Host:
        flat = np.concatenate([getattr(own, kind) for own in free], axis=None)
        return flat.reshape(getattr(layout.shapes, kind))

    return layout, Stored(
        share_logits=np.log(np.maximum(running.shares, LEAST_SHARE)),
        locations=joined("locations"),
        dispersions=joined("dispersions"),
        constants=joined("constants"),
        shift=shift,
        unit=unit,
        order=np.concatenate([part.items for part, _ in parts]),
        answered=running.answered,
        subjects=np.array([running.n_subjects, running.n_searched]),
    )


def _units(running: Running, dtype: str) -> tuple[Host, Host]:
    """Each item's shift and unit. They are rounded first, so that the rest makes up for it."""
    rule, (k, n_items) = running.rule, running.rule.shape
    centres, deviations = np.zeros((2, 1, 1, n_items))
    for (family, items), own in rule.parts:
        found = family.coordinates(k, len(items)).units(own, running.shares)
        centres[..., items], deviations[..., items] = found
    frame, limits = rule.frame, np.finfo(dtype)
    shift, unit = frame.decode(centres).ravel(), frame.unscale(deviations).ravel()
    if unit.min() < limits.tiny or max(unit.max(), np.abs(shift).max()) > limits.max:
        raise InputError(
            f"The items' sizes lie beyond the range of {dtype}. Make the module with "
            "dtype=torch.float64, or rescale them."
        )
    return shift.astype(dtype).astype(float), unit.astype(dtype).astype(float)


def _standardising(shift: Host, unit: Host) -> Frame:
    return Frame("float64", 1 / unit[None, None], (shift / unit)[None, None])


def restored(
    layout: Layout, stored: Stored, described: dict[str, Any], first_rows: FirstRows | None
) -> Running:
    """From values on the host, in float64."""
    if not all(np.isfinite(values).all() for values in stored):
        raise InputError(
            "The module holds NaN or infinity, as after a step on a loss that was not finite. Load "
            "an earlier state, or call fit."
        )
    order, parts = np.rint(stored.order).astype(int), []
    for coordinates, free, place in layout.split(stored):
        family, own = coordinates.restore(free)
        parts.append((Part(family, tuple(order[place].tolist())), own))
    family, own = _joined(parts)
    shares = np.exp(stored.share_logits - log_sum_exp(stored.share_logits, axis=0))
    parameters = Parameters(own, Proportions(np.maximum(shares, LEAST_SHARE)[None, None]))
    _, scale, shift, _ = _standardising(stored.shift, stored.unit)
    rule = Mixture(family=family, prior=Shares(), parameters=parameters, scale=scale, shift=shift)
    n_subjects, n_searched = stored.subjects.tolist()
    return Running(
        rule=rule.in_units(_of_a_fit(stored, family.measured(len(order)))),
        n_subjects=n_subjects,
        n_searched=n_searched,
        answered=stored.answered,
        described=described,
        first_rows=first_rows,
    )


def _of_a_fit(stored: Stored, measured: Host) -> Frame:
    """The units that a fit would have: one scale at most, and a shift for measurements."""
    peak = np.full((1, 1, 1), (np.abs(stored.shift) + stored.unit).max())
    scale = safe_scale(peak, "float64") if measured.all() else None
    shift = stored.shift[None, None] * (1 if scale is None else scale)
    return Frame("float64", scale, shift if measured.any() else None)
