"""Runs of EM for one family, and races between runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Host
from ...._core.tuning import tuned
from ...._solvers.em import Ends, Limits, em
from ...._solvers.starts import pick, side_by_side
from ..model import MixtureModel, Target
from ..records import Criteria, Parameters, Statistics

_SAME = 0.1  # log-likelihoods that are no further apart count as one optimum
_SEVERAL = 3  # starts


class Tally(NamedTuple):
    """How many starts some runs stand for."""

    tried: int
    reached: Host  # (S,): how many of those got to each run's optimum, itself included

    @staticmethod
    def of(count: int) -> "Tally":
        """Of new starts."""
        return Tally(count, np.ones(count, int))

    def beside(self, other: "Tally") -> "Tally":
        """The starts of both."""
        return Tally(self.tried + other.tried, np.concatenate([self.reached, other.reached]))

    @property
    def most_agree(self) -> bool:
        """Whether most starts, and several, have reached the one run's optimum."""
        return bool(self.reached.item() >= max(_SEVERAL, self.tried // 2 + 1))

    def overtaken(self) -> "Tally":
        """For the one run that a move has taken beyond them all."""
        return Tally(self.tried, np.ones(1, int))


class Runs(NamedTuple):
    """Where S starts of one problem stand on a target."""

    target: Target
    names: list[str]  # where each came from
    ends: Ends[Parameters, Statistics]
    gains: Host  # (1, S): of their last step
    tally: Tally

    @staticmethod
    def of(
        target: Target,
        start: Parameters,
        names: Sequence[str],
        limits: Limits,
        smoothed: bool = False,
        tally: Tally | None = None,
    ) -> "Runs":
        """EM from each start. If `smoothed`, each class holds one pseudo-count besides.

        Starts that go on from earlier runs bring their `tally`.
        """
        found = em(target.model.smoothed() if smoothed else target.model, start, limits)
        gains = np.abs(np.diff(found.history[-2:], axis=0)).sum(axis=0)
        return Runs(target, list(names), found.ends, gains, tally or Tally.of(len(names)))

    @property
    def model(self) -> MixtureModel:
        """The target's."""
        return self.target.model

    @property
    def k(self) -> int:
        """The number of classes."""
        return self.ends.statistics.sizes.shape[2]

    @property
    def shares(self) -> Host:
        """(1, S, K): the classes' shares."""
        return self.model.prior.shares(self.ends.parameters.prior, self.ends.statistics.sizes)

    @property
    def collapsed(self) -> Host:
        """(S,): whether a class has no variance on an item, which voids the likelihood."""
        return self.model.has_collapsed(self.ends.parameters, self.ends.statistics)[0]

    def ranked(self, first: int, stop: int) -> "Runs":
        """Some of the starts, from the likeliest down. Those that have collapsed come last.

        A later one that is given up counts towards the last kept one, if it has got as far.
        """
        values = self.ends.log_likelihood[0]
        order = np.lexsort((-values, self.collapsed))
        kept, later = order[first:stop], order[stop:]
        reached = self.tally.reached[kept]
        as_far = later[np.abs(values[later] - values[kept[-1]]) <= self.margin]
        reached[-1] += self.tally.reached[as_far].sum()
        names, ends = [self.names[s] for s in kept], pick(self.ends, kept[None])
        return Runs(self.target, names, ends, self.gains[:, kept], Tally(self.tally.tried, reached))

    @property
    def margin(self) -> float:
        """By how much a log-likelihood must be higher to be another optimum's."""
        weight, rows = self.ends.statistics.sizes[0, 0].sum(), self.model.rows
        rounding = 64 * rows.frame.eps * np.abs(self.ends.log_likelihood).min()
        return float(max(_SAME * min(1, weight / rows.n_rows), rounding))

    def may_meet(self, steps: int) -> bool:
        """Whether any start that is behind would reach the best in so many steps like its last."""
        behind = self.ends.log_likelihood.max() - self.ends.log_likelihood
        return bool(((behind > self.margin) & (behind <= steps * self.gains)).any())

    def best(self) -> "Runs":
        """The likeliest start that has not collapsed, if there is one."""
        return self if len(self.names) == 1 else self.ranked(0, 1)

    def continued(self, limits: Limits, smoothed: bool = False) -> "Runs":
        """After further steps."""
        model = self.model.smoothed() if smoothed else self.model
        start = model.m_step(self.ends.statistics, self.ends.parameters)
        return Runs.of(self.target, start, self.names, limits, smoothed, self.tally)

    def beside(self, others: "Runs") -> "Runs":
        """The starts of both."""
        ends, gains = side_by_side(self.ends, others.ends), (self.gains, others.gains)
        tally = self.tally.beside(others.tally)
        return Runs(self.target, self.names + others.names, ends, np.hstack(gains), tally)

    def as_start(self) -> Parameters:
        """For other rows, which may hold answers that a class has none of here."""
        return self.model.softened(self.ends.statistics, self.ends.parameters, share=0)

    @property
    def criteria(self) -> Criteria:
        """Of the best start."""
        end = self.best().ends
        return self.target.criteria(end.statistics, end.log_likelihood)

    @property
    def comparable(self) -> Criteria:
        """The best start's criteria, with a likelihood that is the probability of whole numbers."""
        best, family = self.best(), self.model.family
        parameters, statistics = best.ends.parameters.family, best.ends.statistics
        items, criteria = self.model.likelihood.item_statistics(statistics), best.criteria
        change = family.paid_twice(parameters, items, statistics.sizes)
        change -= float(np.sum(family.rounding_loss(parameters, items, self.target.steps)))
        return criteria._replace(log_likelihood=criteria.log_likelihood + change)

    @property
    def reach(self) -> float:
        """The log-likelihood that the best start may yet gain."""
        return tuned().search.catching_up * self.best().gains.item()


def few_steps() -> Limits:
    """One round of a race on all rows."""
    return Limits(tuned().search.steps_on_all_rows)


def likelier(runs: Runs, start: Parameters, name: str, limits: Limits) -> Runs:
    """The one start as it is; or if EM from another overtakes it, that at its optimum."""
    tuning, goal = tuned().search, runs.ends.log_likelihood.item() + runs.margin
    steps, tally = Limits(tuning.steps_after_move), runs.tally.overtaken()
    rival = Runs.of(runs.target, start, [name], steps, smoothed=True, tally=tally)
    for _ in range(tuning.most_rounds):
        rival = rival.continued(steps)
        if rival.ends.log_likelihood.item() > goal:
            rival = rival.continued(limits)
            return runs if rival.collapsed.all() else rival
        if rival.ends.log_likelihood.item() + rival.reach <= goal:
            break
    return runs


def sound(rivals: list[Runs]) -> list[Runs]:
    """The rivals with a start that has not collapsed, or all if none has one."""
    return [runs for runs in rivals if not runs.collapsed.all()] or rivals


def race(rivals: list[Runs], steps: Limits, smoothed: bool = False) -> Runs:
    """The one with the least BIC. They go on, some steps at a time, while more than one may win."""
    for _ in range(tuned().search.most_rounds):
        rivals = sound(rivals)
        bics = [runs.comparable.bic for runs in rivals]
        rivals = [r for r, bic in zip(rivals, bics, strict=True) if bic - 2 * r.reach <= min(bics)]
        if len(rivals) == 1:
            return rivals[0]
        rivals = [runs.continued(steps, smoothed) for runs in rivals]
    return min(sound(rivals), key=lambda runs: runs.comparable.bic)
