"""Runs of EM for one family, and races between runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._solvers.em import Climbs, Limits, em
from ..._solvers.starts import pick, side_by_side
from ..families import Answers, Family
from ..likelihood import Criteria, Likelihood, Moments, Parameters

_CATCHING_UP = 10  # times its last step's gain: a run that is further behind is given up
_MOST_ROUNDS = 8


class Target(NamedTuple):
    """A family's likelihood on some rows, with what makes it comparable with another family's."""

    model: Likelihood
    constant: float  # the family's, for these answers
    steps: Host  # (J,): 1 for an item of whole numbers, and else 0

    @staticmethod
    def of(family: Family, of_all: Answers, own: Answers | None = None) -> "Target":
        """For all answers, or for some of their rows. Both have the same units."""
        own = own or of_all
        model = Likelihood.on(of_all, family, own.rows)
        return Target(model, family.constant(own), of_all.wholes.astype(float))

    def run(
        self, start: Parameters, names: Sequence[str], limits: Limits, smoothed: bool = False
    ) -> "Runs":
        """EM from each start. If `smoothed`, each class holds one average subject besides."""
        found = em(self.model.smoothed() if smoothed else self.model, start, limits)
        gains = np.abs(np.diff(found.history[-2:], axis=0)).sum(axis=0)
        return Runs(self, list(names), found.climbs, gains)


class Runs(NamedTuple):
    """Where some starts stand on a target."""

    target: Target
    names: list[str]  # where each came from
    climbs: Climbs[Parameters, Moments]
    gains: Host  # (1, S): of their last step

    @property
    def model(self) -> Likelihood:
        """The target's."""
        return self.target.model

    @property
    def collapsed(self) -> Host:
        """(S,): whether a class has no variance on an item, which voids the likelihood."""
        return self.model.has_collapsed(self.climbs.parameters, self.climbs.moments)[0]

    def ranked(self, first: int, stop: int) -> "Runs":
        """Some of the starts, from the likeliest down. Those that have collapsed come last."""
        order = np.lexsort((-self.climbs.log_likelihood[0], self.collapsed))[first:stop]
        names = [self.names[s] for s in order]
        return Runs(self.target, names, pick(self.climbs, order[None]), self.gains[:, order])

    def best(self) -> "Runs":
        """The first of those."""
        return self.ranked(0, 1)

    def continued(self, limits: Limits, smoothed: bool = False) -> "Runs":
        """After further steps."""
        model = self.model.smoothed() if smoothed else self.model
        return self.target.run(model.maximise(self.climbs.moments), self.names, limits, smoothed)

    def beside(self, others: "Runs") -> "Runs":
        """The starts of both."""
        climbs, gains = side_by_side(self.climbs, others.climbs), (self.gains, others.gains)
        return Runs(self.target, self.names + others.names, climbs, np.hstack(gains))

    def as_start(self) -> Parameters:
        """For other rows, which may hold answers that a class has none of here."""
        return self.model.softened(self.climbs.moments, softening=0)

    @property
    def criteria(self) -> Criteria:
        """Of the best start."""
        climb = self.best().climbs
        return self.model.criteria(climb.moments, climb.log_likelihood.item(), self.target.constant)

    @property
    def comparable(self) -> Criteria:
        """The best start's criteria, with any density of whole numbers as their probability."""
        climb, model, criteria = self.best().climbs, self.model, self.criteria
        evidence = model.evidence(climb.moments.totals, climb.moments.answers)
        loss = model.family.rounding_loss(climb.parameters.items, evidence, self.target.steps)
        return criteria._replace(log_likelihood=criteria.log_likelihood - float(np.sum(loss)))

    @property
    def hope(self) -> float:
        """The log-likelihood that the best start may yet gain."""
        return _CATCHING_UP * self.best().gains.item()


def sound(rivals: list[Runs]) -> list[Runs]:
    """Those with a start that has not collapsed, or all if none has one."""
    return [runs for runs in rivals if not runs.collapsed.all()] or rivals


def race(rivals: list[Runs], steps: int, smoothed: bool = False) -> Runs:
    """The one with the least BIC. They go on, some steps at a time, while more than one may win."""
    for _ in range(_MOST_ROUNDS):
        rivals = sound(rivals)
        bics = [runs.comparable.bic for runs in rivals]
        rivals = [r for r, bic in zip(rivals, bics, strict=True) if bic - 2 * r.hope <= min(bics)]
        if len(rivals) == 1:
            return rivals[0]
        rivals = [runs.continued(Limits(steps), smoothed) for runs in rivals]
    return min(sound(rivals), key=lambda runs: runs.comparable.bic)
