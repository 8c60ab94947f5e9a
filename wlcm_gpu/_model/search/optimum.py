"""From many starts and several families to one mixture."""

import functools

import numpy as np

from ..._solvers.booklets import linked_classes
from ..._solvers.em import Limits
from ..._solvers.restarts import Effort
from ..._solvers.starts import side_by_side
from ..families import Answers, Family
from .embeddings import SpectralStarts, embeddings_of, papers_embedding, spectral_starts
from .family import STEPS_ON_ALL_ROWS, least_bic
from .rare import has_spare_class, with_rare_classes
from .runs import Runs, Target, race
from .subset import FEW_ITEMS, Subset

# Set with benchmarks.known, on sets with known classes and on published optima.
_STEPS_TO_CHOOSE_FAMILY, _STEPS_TO_CHOOSE_START = 10, 20
_RANDOM_STARTS, _RANDOM_STEPS, _FINALISTS = 64, 100, 6
FEW_IN_SAMPLE = 32  # members of a class
_BATCH = 256  # random starts in one pass
_ROUNDS_PAST_COLLAPSE = 4  # of further random starts, while all finalists collapse
CONCENTRATION = 0.3  # of the Dirichlet that a random start's posteriors come from
KMEANS_EFFORT = Effort(tol=1e-5, rounds=1)  # EM goes on from wherever K-means ends


class Search:
    """Looks for the best mixture of some answers, with any number of classes up to `most`.

    It works on a subset of their rows, and turns to all rows for what a sample cannot decide.
    """

    def __init__(
        self,
        answers: Answers,
        subset: Subset,
        families: list[Family],
        most: int,
        rng: np.random.Generator,
        effort: Effort = KMEANS_EFFORT,
        random_starts: int | None = None,
    ) -> None:
        self.answers, self.subset, self.families, self._rng = answers, subset, families, rng
        self._stage = subset.rows.monitor.stage
        if random_starts is None:
            random_starts = _RANDOM_STARTS if subset.rows.n_items <= FEW_ITEMS else 0
        self._random_starts = random_starts

        own = answers if subset.rows is answers.rows else Answers(subset.rows)
        self._on_subset = functools.cache(lambda family: Target.of(family, answers, own))
        self.on_all_rows = self._on_subset
        if own is not answers:
            self.on_all_rows = functools.cache(lambda family: Target.of(family, answers))
        alike = len({family.called for family in families}) == 1
        with self._stage("svd"):
            embeddings = embeddings_of(own, families[0] if alike else None, most, rng)

        @functools.cache
        def starts(k: int) -> SpectralStarts:
            with self._stage("kmeans"):
                return spectral_starts(embeddings, k, rng, effort)

        self._spectral_starts = starts
        self._linked = functools.cache(lambda k: linked_classes(own.rows, k, rng, standardise=True))
        self._first_steps = functools.cache(self._first_steps_anew)

    def _first_steps_anew(self, family: Family, k: int) -> Runs:
        starts, target = self._spectral_starts(k), self._on_subset(family)
        with self._stage("search"):
            first, names = target.model.start(starts.labels, k), starts.names
            if linked := self._linked(k):
                by_booklet = target.model.of_rows(linked.rows).start(linked.labels, k)
                first, names = side_by_side(first, by_booklet), [*names, "booklets"]
            return target.run(first, names, Limits(_STEPS_TO_CHOOSE_FAMILY), smoothed=True)

    def best_family(self, k: int, roughly: bool = False) -> Family:
        """The one with the least BIC for k classes: on all rows, or `roughly` on the subset."""
        if len(self.families) == 1:
            return self.families[0]
        rivals = [self._first_steps(family, k) for family in self.families]
        with self._stage("search"):
            if self.subset.is_sample and not roughly:
                return least_bic(rivals, self.subset.weight, self.on_all_rows).model.family
            return race(rivals, _STEPS_TO_CHOOSE_FAMILY, smoothed=True).model.family

    def drop(self, family: Family) -> bool:
        """Give up a family whose variances collapse, if there is another."""
        others = [other for other in self.families if other != family]
        self.families = others or self.families
        return bool(others)

    def best(self, family: Family, k: int, limits: Limits) -> Runs:
        """The best start of k classes, at its optimum on the subset."""
        runs = self._first_steps(family, k)
        with self._stage("search"):
            runs = runs.continued(Limits(_STEPS_TO_CHOOSE_START), smoothed=True)
            if not (self._random_starts and k > 1):
                return with_rare_classes(_first_sound(runs, limits), limits)
            runs = runs.continued(Limits(_RANDOM_STEPS)).beside(self._random(runs.target, k))
            best = runs.ranked(0, _FINALISTS).continued(limits).best()
            for _ in range(_ROUNDS_PAST_COLLAPSE):
                if not best.collapsed.all():
                    break
                best = best.beside(self._random(runs.target, k).continued(limits)).best()
            return with_rare_classes(best, limits)

    def _random(self, target: Target, k: int) -> Runs:
        """The best few of the random starts, which run in batches to bound their memory."""

        def batch(count: int) -> Runs:
            first = target.model.random_start(k, count, CONCENTRATION, self._rng)
            return target.run(first, ["random"] * count, Limits(_RANDOM_STEPS))

        best = batch(min(self._random_starts, _BATCH))
        for done in range(_BATCH, self._random_starts, _BATCH):
            best = best.ranked(0, _FINALISTS).beside(batch(min(self._random_starts - done, _BATCH)))
        return best.ranked(0, _FINALISTS)

    def soundest(self, k: int, limits: Limits) -> Runs:
        """The best start in the best family whose variances do not collapse, if there is one."""
        while True:
            family = self.best_family(k)
            runs = self.best(family, k, limits)
            if not (runs.collapsed.all() and self.drop(family)):
                return runs

    def beyond_sample(self, runs: Runs) -> Runs:
        """A start from the subset, a few steps on its way to the optimum of all rows."""
        target, few = self.on_all_rows(runs.model.family), Limits(STEPS_ON_ALL_ROWS)
        if not self.subset.is_sample:  # its sums are those of all rows
            return runs._replace(target=target)
        # A faint signal can be lost in a sample, so SCK on all rows gets to compete.
        k, rng = runs.climbs.parameters.shares.shape[2], self._rng
        with self._stage("svd"):
            embedding = papers_embedding(self.answers.rows, k, rng)
            labels = spectral_starts([embedding], k, rng, KMEANS_EFFORT).labels
        with self._stage("em"):
            both = side_by_side(runs.as_start(), target.model.start(labels, k))
            best = target.run(both, [*runs.names, "sck"], few).best()
            return with_rare_classes(best, few) if has_spare_class(runs) else best

    def reconsidered(self, runs: Runs) -> Runs | None:
        """The best family on all rows from these classes, if one is too rare in the sample.

        The sample cannot show what such a class needs, such as a variance of its own.
        """
        shares = runs.climbs.parameters.shares
        rare = shares.min() * self.subset.subjects.n_rows < FEW_IN_SAMPLE
        if not (rare and self.subset.is_sample and len(self.families) > 1):
            return None
        with self._stage("search"):
            own = self.on_all_rows(runs.model.family)
            _, labels = own.model.expect(runs.as_start(), label=True)
            starts = [
                (t, t.model.start(labels, shares.size))
                for t in map(self.on_all_rows, self.families)
            ]
            rivals = [t.run(start, runs.names, Limits(STEPS_ON_ALL_ROWS)) for t, start in starts]
            return race(rivals, STEPS_ON_ALL_ROWS)

    def optimum(self, k: int, limits: Limits) -> Runs:
        """The best family and start for k classes, on their way to the optimum of all rows."""
        best = self.beyond_sample(self.soundest(k, limits))
        other = self.reconsidered(best)
        return other if other and other.model.family != best.model.family else best


def _first_sound(runs: Runs, limits: Limits) -> Runs:
    """The likeliest start at its optimum, or the next one if a variance collapses on the way."""
    ends = (runs.ranked(s, s + 1).continued(limits) for s in range(len(runs.names)))
    first = next(ends)
    if not first.collapsed.all():
        return first
    return next((end for end in ends if not end.collapsed.all()), first)
