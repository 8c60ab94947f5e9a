"""From many starts and several families to one mixture, under the prior of shares."""

import numpy as np

from ...._core.tuning import tuned
from ...._solvers.em import Limits
from ...._solvers.restarts import Effort
from ...._solvers.starts import side_by_side
from ..families import Answers, AnyFamily
from ..model import Target
from ..records import Parameters
from .contest import Contest
from .embeddings import papers_embedding, spectral_labels
from .left_out import with_rows_left_out
from .mergers import merged
from .random_rows import random_starts
from .rare import has_spare_class, with_rare_classes
from .runs import Runs, Tally, few_steps, race
from .split_merge import split_and_merged
from .starts import KMEANS_EFFORT, SpectralStarts
from .subset import Subset, has_few_items

FEW_IN_SAMPLE = 32  # members of a class
_BATCH = 256  # random starts in one pass
_ROUNDS_PAST_COLLAPSE = 4  # of further random starts, while all finalists collapse


class Search:
    """Looks for the best mixture of some answers.

    It works on a subset of their rows, and turns to all rows for what a sample cannot decide.
    """

    def __init__(
        self,
        answers: Answers,
        subset: Subset,
        families: list[AnyFamily],
        most: int,
        rng: np.random.Generator,
        effort: Effort = KMEANS_EFFORT,
        random_starts: int | None = None,
        is_thorough: bool = True,
    ) -> None:
        """From spectral and random starts, for any number of classes up to `most`.

        `random_starts` is None for the usual number. Unless the search `is_thorough`, it neither
        splits and merges classes nor leaves rows out.
        """
        self.answers, self.subset = answers, subset
        self._rng, self._random_starts, self._is_thorough = rng, random_starts, is_thorough
        self._stage, self._some = subset.rows.monitor.stage, subset.part_of(answers)
        self._starts = SpectralStarts(self._some, families, most, rng, effort)
        self.contest = Contest(answers, subset, self._some, families, self._starts)

    def optimum(self, k: int, limits: Limits) -> Runs:
        """The best family and start for k classes, on their way to the optimum of all rows."""
        best = self._soundest(k, limits)
        if second := self.contest.runner_up(best):
            best = self.contest.better_of(best, self.best(second, k, limits))
        best = self.beyond_sample(best)
        other = self.reconsidered(best)
        return other if other and other.model.family != best.model.family else best

    def best(self, family: AnyFamily, k: int, limits: Limits) -> Runs:
        """The best start of k classes, at its optimum on the subset."""
        runs, tuning = self.contest.first_steps(family, k), tuned().search
        with self._stage("search"):
            tol = limits.tol if self.subset.is_sample else None
            runs = runs.continued(Limits(tuning.steps_to_choose_start, tol), smoothed=True)
            if not self._count_random(k):
                if self._is_thorough and runs.may_meet(tuning.steps_to_count_starts):
                    runs = runs.continued(Limits(tuning.steps_to_count_starts))
                return self._improved(_first_sound(runs, limits), limits)
            runs = runs.continued(Limits(tuning.random_steps)).beside(self._random(runs.target, k))
            best = runs.ranked(0, tuning.finalists).continued(limits).best()
            for _ in range(_ROUNDS_PAST_COLLAPSE):
                if not best.collapsed.all():
                    break
                best = best.beside(self._random(runs.target, k).continued(limits)).best()
            return self._improved(best, limits)

    def _improved(self, runs: Runs, limits: Limits) -> Runs:
        """The one start, after the moves that lead EM out of a local optimum."""
        if self._is_thorough and runs.k > 1 and not runs.collapsed.all():
            if self._needs_splits(runs):
                points = self._starts.points(runs.names[0], runs.k)
                runs = split_and_merged(runs, points, limits, self._rng)
            if not has_few_items(self._some.rows):
                runs = with_rows_left_out(runs, self._some, limits, self.subset.weight)
        return with_rare_classes(runs, limits)

    def _needs_splits(self, runs: Runs) -> bool:
        """Not if the starts agree. Nor for a few classes of many rows, unless the family is rugged.

        There SCK on all rows competes later, and the rounds would cost as much as the whole fit.
        But a class that BIC would give up hints at another that holds two.
        """
        if runs.tally.most_agree:
            return False
        are_few = runs.k <= tuned().split.few_classes and runs.model.family.linear is not None
        if self.subset.is_sample and are_few:
            return merged(runs).criteria.bic <= runs.criteria.bic
        return True

    def _count_random(self, k: int) -> int:
        """A random start seldom gets many classes right at once. Split and merge does better."""
        tuning = tuned().search
        if k == 1:
            return 0
        if self._random_starts is not None:
            return self._random_starts
        pays = has_few_items(self.subset.rows) and k <= tuning.few_classes
        return tuning.random_starts if pays else 0

    def _random(self, target: Target, k: int) -> Runs:
        """The best few of the random starts, which run in batches to bound their memory."""
        tuning, wanted = tuned().search, self._count_random(k)

        def batch(done: int) -> Runs:
            count = min(wanted - done, _BATCH)
            first = random_starts(target.model, k, count, self._rng)
            return Runs.of(target, first, ["random"] * count, Limits(tuning.random_steps))

        best = batch(0)
        for done in range(_BATCH, wanted, _BATCH):
            best = best.ranked(0, tuning.finalists).beside(batch(done))
        return best.ranked(0, tuning.finalists)

    def _soundest(self, k: int, limits: Limits) -> Runs:
        """The best start in the best family whose variances do not collapse, if there is one."""
        while True:
            family = self.contest.best_family(k)
            runs = self.best(family, k, limits)
            if not (runs.collapsed.all() and self.contest.drop(family)):
                return runs

    def beyond_sample(self, runs: Runs) -> Runs:
        """A start from the subset, a few steps on its way to the optimum of all rows."""
        target = self.contest.on_all_rows(runs.model.family)
        if not self.subset.is_sample:  # its sums are those of all rows
            return runs._replace(target=target)
        starts, names, tally = runs.as_start(), runs.names, runs.tally
        if not tally.most_agree:  # the sample may have lost a faint signal
            starts = side_by_side(starts, self._from_sck(target, runs.k))
            names, tally = [*names, "sck"], tally.beside(Tally.of(1))
        with self._stage("em"):
            has_spare = has_spare_class(runs)
            steps = few_steps() if has_spare or len(names) > 1 else Limits(1)
            best = Runs.of(target, starts, names, steps, tally=tally).best()
            return with_rare_classes(best, few_steps()) if has_spare else best

    def _from_sck(self, target: Target, k: int) -> Parameters:
        """The start from its partition of all rows."""
        with self._stage("svd"):
            embedding = papers_embedding(self.answers.rows, k, self._rng)
            labels = spectral_labels([embedding], k, self._rng, KMEANS_EFFORT).labels
            del embedding  # K numbers for each row
        with self._stage("em"):
            return target.model.start(labels, k)

    def reconsidered(self, runs: Runs) -> Runs | None:
        """The best family on all rows from these classes, if one is too rare in the sample.

        The sample cannot show what such a class needs, such as a variance of its own.
        """
        rare = runs.shares.min() * self.subset.subjects.n_rows < FEW_IN_SAMPLE
        if not (rare and self.subset.is_sample and len(self.contest.families) > 1):
            return None
        with self._stage("search"):
            model = self.contest.on_all_rows(runs.model.family).model
            labels = model.classify(runs.as_start(), "labels")
            rivals = [
                Runs.of(target, target.model.start(labels, runs.k), runs.names, few_steps())
                for target in map(self.contest.on_all_rows, self.contest.in_the_race(runs.k))
            ]
            return race(rivals, few_steps())._replace(tally=runs.tally.overtaken())


def _first_sound(runs: Runs, limits: Limits) -> Runs:
    """The likeliest start at its optimum, or the next one if a variance collapses on the way."""
    ends = (runs.ranked(s, s + 1).continued(limits) for s in range(len(runs.names)))
    first = next(ends)
    if not first.collapsed.all():
        return first
    return next((end for end in ends if not end.collapsed.all()), first)
