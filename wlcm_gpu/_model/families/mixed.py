"""Items of several families, as one family."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._kernels.cells import Support
from ..._kernels.mixture import Features
from .answers import Answers
from .base import REGISTRY, Categories, Evidence, Family, Items, Natural, Subjects


class Part(NamedTuple):
    """The items of one family."""

    family: Family
    items: tuple[int, ...]


class _Share(NamedTuple):
    """A part's share of the whole's arrays."""

    family: Family
    items: Host
    slots: Host  # of its features among all

    def cut(self, array: Host) -> Host:
        """Its features and items of an array (..., F, J)."""
        return array[..., self.slots[:, None], self.items]

    def put(self, whole: Host, own: Host) -> None:
        """The inverse."""
        whole[..., self.slots[:, None], self.items] = own

    def parameters(self, items: Items) -> Items:
        variances = None if items.variances is None else items.variances[..., self.items]
        return Items(self.cut(items.means), variances)

    def evidence(self, evidence: Evidence) -> Evidence:
        answers, squares, frame = evidence.answers, evidence.squares, evidence.frame
        return evidence._replace(
            totals=self.cut(evidence.totals),
            answers=answers if answers.shape[-1] == 1 else answers[..., self.items],
            squares=None if squares is None else squares[..., self.items],
            frame=frame
            if frame.shift is None
            else frame._replace(shift=frame.shift[..., self.items]),
        )


@dataclass(frozen=True)
class Mixed(Family, name="mixed"):
    """Log-likelihoods add over the items, so the E-step is still one product.

    It has the features of all its parts. An item gives those of the other parts no weight.
    """

    parts: tuple[Part, ...] = ()
    is_offered: ClassVar[bool] = False

    @staticmethod
    def of(parts: Sequence[Part]) -> Family:
        """The family of these parts, or the only one's own."""
        return parts[0].family if len(parts) == 1 else Mixed(tuple(parts))

    @functools.cached_property
    def _shares(self) -> list[_Share]:
        return [
            _Share(
                family, np.array(items), np.array([self.features.index(f) for f in family.features])
            )
            for family, items in self.parts
        ]

    @property
    def _n_items(self) -> int:
        return sum(len(part.items) for part in self.parts)

    @property
    def called(self) -> str | tuple[str, ...]:
        names = {item: part.family.called for part in self.parts for item in part.items}
        return tuple(str(names[item]) for item in range(self._n_items))

    @property
    def description(self) -> str:
        return ", ".join(f"{len(part.items)} {part.family.description}" for part in self.parts)

    @property
    def support(self) -> Support:
        return Support("what each item's family takes")

    @property
    def features(self) -> Features:
        return tuple(dict.fromkeys(f for part in self.parts for f in part.family.features))

    def measured(self, n_items: int) -> Host:
        found = np.zeros(n_items, bool)
        for share in self._shares:
            found[share.items] = share.family.measured(len(share.items))
        return found

    def natural(self, items: Items) -> Natural:
        weights, offsets = np.zeros_like(items.means), np.zeros_like(items.means[..., 0, :])
        for share in self._shares:
            own = share.family.natural(share.parameters(items))
            share.put(weights, own.weights)
            offsets[..., share.items] = own.offsets
        return Natural(weights, offsets)

    def constant(self, answers: Answers) -> float:
        return sum(share.family.constant(answers.to(share.items)) for share in self._shares)

    def shared_term(self, items: Items, evidence: Evidence) -> Host | float:
        return sum(
            s.family.shared_term(s.parameters(items), s.evidence(evidence)) for s in self._shares
        )

    def maximise(self, evidence: Evidence, prior: Host | float) -> Items:
        means, variances = np.zeros_like(evidence.totals), np.ones_like(evidence.totals[..., 0, :])
        priors = np.broadcast_to(prior, means[..., :1, :].shape)
        for share in self._shares:
            own = share.family.maximise(share.evidence(evidence), priors[..., share.items])
            share.put(means, own.means)
            if own.variances is not None:
                variances[..., share.items] = own.variances
        return Items(means, variances if self.measured(self._n_items).any() else None)

    def overshoot(self, items: Items, step: Host) -> Items:
        means = items.means.copy()
        for share in self._shares:
            share.put(means, share.family.overshoot(share.parameters(items), share.cut(step)).means)
        return items._replace(means=means)

    def has_collapsed(self, items: Items, evidence: Evidence) -> Host:
        each = [
            s.family.has_collapsed(s.parameters(items), s.evidence(evidence)) for s in self._shares
        ]
        return np.logical_or.reduce(each)

    def rests_on_floor(self, items: Items, evidence: Evidence) -> Host:
        each = [
            s.family.rests_on_floor(s.parameters(items), s.evidence(evidence)) for s in self._shares
        ]
        return np.logical_or.reduce(each)

    def negligible_items(self) -> list[int]:
        return [items[i] for family, items in self.parts for i in family.negligible_items()]

    def rounding_loss(self, items: Items, evidence: Evidence, steps: Host) -> Host | float:
        return sum(
            s.family.rounding_loss(s.parameters(items), s.evidence(evidence), steps[s.items])
            for s in self._shares
        )

    def log_patterns(self, pooled: Evidence) -> float:
        return sum(share.family.log_patterns(share.evidence(pooled)) for share in self._shares)

    def supports_of_levels(self, n_items: int) -> list[tuple[Support, Host]]:
        return [(s.family.support, s.items) for s in self._shares if s.family.has_levels]

    def expected(self, items: Items) -> Host:
        theta = np.zeros_like(items.means[..., 0, :])
        for share in self._shares:
            theta[..., share.items] = share.family.expected(share.parameters(items))
        return theta

    def categories(self, items: Items) -> Categories | None:
        found = [
            (s.items, own)
            for s in self._shares
            if (own := s.family.categories(s.parameters(items)))
        ]
        if not found:
            return None
        levels = sorted({level for _, own in found for level in own.levels})
        chances = np.full((*items.means.shape[:-2], len(levels), self._n_items), np.nan)
        for columns, own in found:
            chances[..., columns] = 0
            chances[..., np.searchsorted(levels, own.levels)[:, None], columns] = own.chances
        return Categories(tuple(levels), chances)

    def count_parameters(self, pooled: Evidence, k: int) -> int:
        return sum(
            share.family.count_parameters(share.evidence(pooled), k) for share in self._shares
        )

    def check_support(self, answers: Answers, given: Rows | None = None) -> None:
        for share in self._shares:
            share.family.check_support(answers.to(share.items), given)

    def draw(self, rng: np.random.Generator, subjects: Subjects) -> Host:
        drawn = np.empty(subjects.means[:, 0].shape)
        for share in self._shares:
            variances, answers = subjects.variances, subjects.answers
            own = Subjects(
                means=share.cut(subjects.means),
                variances=variances[:, share.items]
                if isinstance(variances, np.ndarray)
                else variances,
                answers=None if answers is None else answers[:, share.items],
            )
            drawn[:, share.items] = share.family.draw(rng, own)
        return drawn

    def settings(self) -> dict[str, Any]:
        parts = [{"likelihood": f.name, "items": items, **f.settings()} for f, items in self.parts]
        return {"parts": parts}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        parts = [
            Part(REGISTRY[part["likelihood"]].from_settings(part), tuple(part["items"]))
            for part in settings["parts"]
        ]
        return cls(tuple(parts))
