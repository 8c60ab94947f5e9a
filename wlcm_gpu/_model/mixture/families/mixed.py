"""Items of several families, as one family."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.rows import Rows
from ...._kernels.cells import Support
from ...._kernels.mixture import Features
from ...._kernels.operand import Cells
from ..component import under
from .answers import Answers
from .base import AnyFamily, Family, LinearForm, family_named
from .records import Batch, Categories, ItemStatistics, Natural, Refusal

ByPart: TypeAlias = tuple[Any, ...]
"""Parameters or statistics: each part's own, for its own items."""


class Part(NamedTuple):
    """The items of one family."""

    family: AnyFamily
    items: tuple[int, ...]


@dataclass(frozen=True)
class Mixed(Family[ByPart, ByPart], name="mixed"):
    """Within a class the parts are independent, so their log-likelihoods add."""

    parts: tuple[Part, ...] = ()
    takes_gaps: ClassVar[bool] = True  # each part refuses those that it cannot take
    is_offered: ClassVar[bool] = False

    @staticmethod
    def of(parts: Sequence[Part]) -> AnyFamily:
        """The family of these parts, or the only one's own."""
        return parts[0].family if len(parts) == 1 else Mixed(tuple(parts))

    @functools.cached_property
    def _families(self) -> list[AnyFamily]:
        return [part.family for part in self.parts]

    @functools.cached_property
    def _columns(self) -> list[Host]:
        return [np.array(part.items) for part in self.parts]

    @property
    def _n_items(self) -> int:
        return sum(map(len, self._columns))

    def _beside(self, *by_part: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
        """Each part's family, with its entry of each of these."""
        return zip(self._families, *by_part, strict=True)

    def _cells(self, x: Cells) -> list[Cells]:
        dense = x.as_dense()
        return [dense.columns(x.place.put(items)) for items in self._columns]

    def _joined(self, by_part: Sequence[Host | None], other: float) -> Host:
        """Arrays (..., a part's items) as one (..., J), with `other` for a part without any."""
        shape = np.broadcast_shapes(*(own.shape[:-1] for own in by_part if own is not None))
        whole = np.full((*shape, self._n_items), other, float)
        for items, own in zip(self._columns, by_part, strict=True):
            if own is not None:
                whole[..., items] = own
        return whole

    def _split(self, statistics: ItemStatistics[ByPart]) -> list[ItemStatistics[Any]]:
        """Each part's statistics, as if its items were the only ones."""
        answers, frame, found = statistics.answers, statistics.frame, []
        for items, sums, overall in zip(
            self._columns, statistics.sums, statistics.overall, strict=True
        ):
            own = frame if frame.shift is None else frame._replace(shift=frame.shift[..., items])
            found.append(
                ItemStatistics(sums, _of_items(answers, items), overall, own, statistics.subjects)
            )
        return found

    def log_prob(self, parameters: ByPart, x: Cells) -> Array:
        each_part = [f.log_prob(p, own) for f, p, own in self._beside(parameters, self._cells(x))]
        return functools.reduce(operator.add, each_part)

    def scores(self, parameters: ByPart, x: Cells) -> Array:
        each_part = [f.scores(p, own) for f, p, own in self._beside(parameters, self._cells(x))]
        return functools.reduce(operator.add, each_part)

    def constant(self, answers: Answers) -> float:
        return sum(f.constant(answers.to(items)) for f, items in self._beside(self._columns))

    def statistics(self, current: ByPart | None, x: Cells, weights: Array) -> ByPart:
        parts = self._beside(current or [None] * len(self.parts), self._cells(x))
        return tuple(f.statistics(p, own, weights) for f, p, own in parts)

    def overall_statistics(self, rows: Rows) -> ByPart:
        parts = self._beside(self._columns)
        return tuple(f.overall_statistics_of(rows, items) for f, items in parts)

    def omitted_term(self, parameters: ByPart, statistics: ItemStatistics[ByPart]) -> Host | float:
        parts = self._beside(parameters, self._split(statistics))
        return sum(f.omitted_term(p, own) for f, p, own in parts)

    def m_step(
        self,
        statistics: ItemStatistics[ByPart],
        current: ByPart | None,
        pseudo_counts: Host | float,
    ) -> ByPart:
        added = [_of_items(pseudo_counts, items) for items in self._columns]
        parts = self._beside(self._split(statistics), current or [None] * len(added), added)
        return tuple(f.m_step(own, p, counts) for f, own, p, counts in parts)

    def extrapolate(self, parameters: ByPart, step: ByPart) -> ByPart:
        return tuple(f.extrapolate(p, own) for f, p, own in self._beside(parameters, step))

    def of_classes(self, parameters: ByPart, classes: Host) -> ByPart:
        return tuple(f.of_classes(p, classes) for f, p in self._beside(parameters))

    def expected(self, parameters: ByPart) -> Host:
        return self._joined([f.expected(p) for f, p in self._beside(parameters)], np.nan)

    def own_terms(self, parameters: ByPart, x: Cells, posterior: Array) -> tuple[Array, Array]:
        """The weights of a part with a factor, or the offsets of one that has them by item."""
        for family, of_part, items in self._beside(parameters, self._columns):
            if family.has_factor:
                return family.own_terms(of_part, x.columns(x.place.put(items)), posterior)
        xp, parts = x.place.xp, self._beside(parameters, self._cells(x))
        offsets = [f.own_terms(p, own, posterior)[1] for f, p, own in parts]
        if all(own.shape[2] == 1 for own in offsets):
            return super().own_terms(parameters, x, posterior)
        by_item = [
            xp.broadcast_to(own, (*own.shape[:2], len(items), own.shape[3]))
            for own, items in zip(offsets, self._columns, strict=True)
        ]
        order = x.place.put(np.argsort(np.concatenate(self._columns)))
        return posterior, xp.take(xp.concat(by_item, axis=2), order, axis=2)

    def free_parameters(self, pooled: ItemStatistics[ByPart], k: int) -> dict[str, int]:
        return {
            f"{f.name} {kind}": count
            for f, own in self._beside(self._split(pooled))
            for kind, count in f.free_parameters(own, k).items()
        }

    @functools.cached_property
    def linear(self) -> "_Union | None":
        forms = [family.linear for family in self._families if family.linear is not None]
        return _Union(self, forms) if len(forms) == len(self.parts) else None

    @property
    def called(self) -> str | tuple[str, ...]:
        names = {item: part.family.called for part in self.parts for item in part.items}
        return tuple(str(names[item]) for item in range(self._n_items))

    @property
    def description(self) -> str:
        return ", ".join(f"{len(part.items)} {part.family.description}" for part in self.parts)

    def supports_of_levels(self, n_items: int) -> list[tuple[Support, Host]]:
        return [(f.support, items) for f, items in self._beside(self._columns) if f.has_levels]

    def refusal(self, answers: Answers, given: Rows | None = None) -> Refusal | None:
        found = (f.refusal(answers.to(items), given) for f, items in self._beside(self._columns))
        return next(filter(None, found), None)

    def for_rows(self, rows: Rows, items: Host | None = None) -> "Mixed":
        families = [f.for_rows(rows, own) for f, own in self._beside(self._columns)]
        return self if all(map(operator.is_, families, self._families)) else self._with(families)

    def for_gaps(self) -> "Mixed":
        return self._with([family.for_gaps() for family in self._families])

    def with_totals_of(self, answers: Answers) -> "Mixed":
        parts = self._beside(self._columns)
        return self._with([f.with_totals_of(answers.to(items)) for f, items in parts])

    @property
    def lacks_totals(self) -> bool:
        return any(family.lacks_totals for family in self._families)

    def statistics_of(
        self, parameters: ByPart, answers: Host, sizes: Host
    ) -> tuple[ByPart, ByPart]:
        parts = self._beside(parameters, self._columns)
        sums, overall = zip(
            *(f.statistics_of(p, answers[..., items], sizes) for f, p, items in parts), strict=True
        )
        return sums, overall

    def taking(self, parameters: ByPart, batch: Batch) -> tuple["Mixed", ByPart]:
        batches = [batch._replace(answers=batch.answers.to(items)) for items in self._columns]
        families, by_part = zip(
            *(f.taking(p, own) for f, p, own in self._beside(parameters, batches)), strict=True
        )
        return self._with(families), by_part

    def _with(self, families: Sequence[AnyFamily]) -> "Mixed":
        """Other families for the same items."""
        pairs = zip(self.parts, families, strict=True)
        return Mixed(tuple(part._replace(family=family) for part, family in pairs))

    def measured(self, n_items: int) -> Host:
        by_part = [f.measured(len(items)) for f, items in self._beside(self._columns)]
        return self._joined(by_part, 0).astype(bool)

    def in_units(self, parameters: ByPart, factor: Host, move: Host) -> ByPart:
        parts = self._beside(parameters, self._columns)
        return tuple(f.in_units(p, factor[..., own], move[..., own]) for f, p, own in parts)

    def variances(self, parameters: ByPart) -> Host | None:
        by_part = [f.variances(p) for f, p in self._beside(parameters)]
        return None if all(own is None for own in by_part) else self._joined(by_part, np.nan)

    def has_collapsed(self, parameters: ByPart, statistics: ItemStatistics[ByPart]) -> Host:
        parts = self._beside(parameters, self._split(statistics))
        return np.logical_or.reduce([f.has_collapsed(p, own) for f, p, own in parts])

    def rests_on_floor(self, parameters: ByPart, statistics: ItemStatistics[ByPart]) -> Host:
        parts = self._beside(parameters, self._split(statistics))
        return np.logical_or.reduce([f.rests_on_floor(p, own) for f, p, own in parts])

    def negligible_items(self) -> list[int]:
        return [items[i] for family, items in self.parts for i in family.negligible_items()]

    def rounding_loss(
        self, parameters: ByPart, statistics: ItemStatistics[ByPart], steps: Host
    ) -> Host | float:
        parts = self._beside(parameters, self._split(statistics), self._columns)
        return sum(f.rounding_loss(p, own, steps[items]) for f, p, own, items in parts)

    def log_patterns(self, pooled: ItemStatistics[ByPart]) -> float:
        return sum(f.log_patterns(own) for f, own in self._beside(self._split(pooled)))

    @property
    def has_factor(self) -> bool:
        return any(family.has_factor for family in self._families)

    def loadings(self, parameters: ByPart) -> Host | None:
        by_part = [f.loadings(p) for f, p in self._beside(parameters)]
        return None if all(own is None for own in by_part) else self._joined(by_part, np.nan)

    def at_nodes(self, parameters: ByPart) -> tuple["Mixed", ByPart]:
        """A part without the factor has each of its classes at all nodes."""
        found = [f.at_nodes(p) for f, p in self._beside(parameters)]
        counts = [f.expected(p).shape[2] for f, p in found]
        by_part = tuple(
            f.of_classes(p, np.arange(count).repeat(max(counts) // count))
            for (f, p), count in zip(found, counts, strict=True)
        )
        return self._with([f for f, _ in found]), by_part

    @property
    def of_parts(self) -> list[AnyFamily]:
        return list(self._families)

    @property
    def sums_per_item(self) -> int:
        return max(family.sums_per_item for family in self._families)

    def held_by_row(self, width: int, n_items: int) -> int:
        by_part = [f.held_by_row(width, len(items)) for f, items in self._beside(self._columns)]
        return max(super().held_by_row(width, n_items), *by_part)

    def categories(self, parameters: ByPart) -> Categories | None:
        found = [f.categories(p) for f, p in self._beside(parameters)]
        levels = sorted({level for own in found if own for level in own.levels})
        if not levels:
            return None

        def on_all_levels(own: Categories) -> Host:
            *leading, _, n_items = own.probabilities.shape
            padded = np.zeros((*leading, len(levels), n_items))
            padded[..., np.searchsorted(levels, own.levels), :] = own.probabilities
            return padded

        by_part = [on_all_levels(own) if own else None for own in found]
        return Categories(tuple(levels), self._joined(by_part, np.nan))

    def draw(
        self,
        rng: np.random.Generator,
        parameters: ByPart,
        labels: Host,
        answers: Host | None = None,
    ) -> Host:
        drawn = [
            f.draw(rng, p, labels, None if answers is None else answers[:, items])
            for f, p, items in self._beside(parameters, self._columns)
        ]
        return self._joined(drawn, np.nan)

    # The stored form

    @property
    def format_version(self) -> int:
        return max(2, *(family.format_version for family in self._families))

    def to_arrays(self, parameters: ByPart) -> dict[str, Host]:
        """Each part's, under its number. Format 2 has one array of means and one of variances."""
        if self.format_version > 2 or self.linear is None:
            by_part = enumerate(f.to_arrays(p) for f, p in self._beside(parameters))
            return {f"{i}.{name}": array for i, own in by_part for name, array in own.items()}
        arrays = {"means": self.linear.feature_means(parameters)[:, 0]}
        if (variances := self.variances(parameters)) is not None:
            shape = arrays["means"][:, :, 0].shape
            arrays["variances"] = np.broadcast_to(np.nan_to_num(variances[:, 0], nan=1), shape)
        return arrays

    def from_arrays(self, arrays: Mapping[str, Host]) -> ByPart:
        if self.format_version > 2 or self.linear is None:
            by_part = [under(f"{i}.", arrays) for i in range(len(self.parts))]
        else:
            means, variances = arrays["means"], arrays.get("variances")
            if means.shape[2:] != (len(self.linear.features), self._n_items):
                raise ValueError("its rule's parts disagree on the number of items or levels")
            by_part = [
                {"means": own}
                if variances is None
                else {"means": own, "variances": variances[..., items]}
                for own, items in zip(self.linear.from_totals(means), self._columns, strict=True)
            ]
        return tuple(f.from_arrays(own) for f, own in self._beside(by_part))

    def check_parameters(self, parameters: ByPart) -> None:
        for family, own in self._beside(parameters):
            family.check_parameters(own)

    def settings(self) -> dict[str, Any]:
        parts = [{**f.settings(), "likelihood": f.name, "items": items} for f, items in self.parts]
        return {"parts": parts}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        parts = [
            Part(family_named(part["likelihood"]).from_settings(part), tuple(part["items"]))
            for part in settings["parts"]
        ]
        return cls(tuple(parts))


def _of_items(values: Any, items: Host) -> Any:
    """Some items' values, from one for each item or one for all."""
    return values[..., items] if np.ndim(values) and values.shape[-1] > 1 else values


class _Union:
    """The `LinearForm` of linear parts. It has all their features, and an item uses its part's."""

    def __init__(self, mixed: Mixed, forms: list[LinearForm[Any, Any]]) -> None:
        self._mixed, self._forms = mixed, forms
        self.features: Features = tuple(dict.fromkeys(f for form in forms for f in form.features))
        # Where each part's array (..., its features, its items) lies in the whole (..., F, J).
        self._places = [
            (..., np.array([self.features.index(f) for f in form.features])[:, None], items)
            for form, items in zip(forms, mixed._columns, strict=True)
        ]

    def _beside(self, *by_part: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
        return zip(self._forms, *by_part, strict=True)

    def _joined(self, by_part: list[Host]) -> Host:
        shape = (*by_part[0].shape[:-2], len(self.features), self._mixed._n_items)
        whole = np.zeros(shape, by_part[0].dtype)
        for place, own in zip(self._places, by_part, strict=True):
            whole[place] = own
        return whole

    def used_features(self, n_items: int) -> Host:
        parts = self._beside(self._mixed._columns)
        return self._joined([form.used_features(len(items)) for form, items in parts])

    def natural(self, parameters: ByPart) -> Natural:
        weights, offsets = zip(*(f.natural(p) for f, p in self._beside(parameters)), strict=True)
        return Natural(self._joined(list(weights)), self._mixed._joined(offsets, 0))

    def square_weights(self, parameters: ByPart) -> Host | None:
        by_part = [form.square_weights(p) for form, p in self._beside(parameters)]
        return None if all(own is None for own in by_part) else self._mixed._joined(by_part, 0)

    def shared_term(self, parameters: ByPart, statistics: ItemStatistics[ByPart]) -> Host | float:
        parts = self._beside(parameters, self._mixed._split(statistics))
        return sum(form.shared_term(p, own) for form, p, own in parts)

    def from_totals(self, totals: Host) -> ByPart:
        return tuple(form.from_totals(totals[place]) for form, place in self._beside(self._places))

    def totals(self, sums: ByPart) -> Host:
        return self._joined([form.totals(own) for form, own in self._beside(sums)])

    def feature_means(self, parameters: ByPart) -> Host:
        return self._joined([form.feature_means(p) for form, p in self._beside(parameters)])

    def corrected(self, parameters: ByPart, origin: ByPart, goal: ByPart) -> ByPart:
        return tuple(form.corrected(*own) for form, *own in self._beside(parameters, origin, goal))
