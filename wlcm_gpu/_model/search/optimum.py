"""From many starts and several families to one mixture."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host
from ..._core.rows import Rows
from ..._solvers.em import Climbs, Limits, em
from ..._solvers.restarts import Effort
from ..._solvers.starts import pick, side_by_side
from ..families import Answers, Family
from ..likelihood import Criteria, Likelihood, Moments, Parameters
from .embeddings import embeddings_of, spectral_starts
from .subset import FEW_ITEMS

# Set with benchmarks.known, on sets with known classes and on published optima.
_STEPS_TO_CHOOSE_FAMILY, _STEPS_TO_CHOOSE_START = 10, 20
_RANDOM_STARTS, _RANDOM_STEPS, _FINALISTS = 64, 100, 6
_CONCENTRATION = 0.3  # of the Dirichlet that a random start's posteriors come from
KMEANS_EFFORT = Effort(tol=1e-5, rounds=1)  # EM goes on from wherever K-means ends


class Optimum(NamedTuple):
    """A mixture with one start."""

    model: Likelihood
    parameters: Parameters
    start: str  # where it came from
    criteria: Criteria
    moments: Moments
    collapsed: bool  # whether a class has no variance on an item, which voids the criteria


class _Field(NamedTuple):
    """One family's starts, on their way up."""

    model: Likelihood
    constant: float
    names: list[str]
    climbs: Climbs[Parameters, Moments]

    def ranking(self) -> Host:
        """From the likeliest start down. A collapsed variance buys any likelihood, so is last."""
        collapsed = self.model.has_collapsed(self.climbs.parameters, self.climbs.moments)
        return np.lexsort((-self.climbs.log_likelihood[0], collapsed[0]))

    def top(self, count: int) -> "_Field":
        order = self.ranking()[:count]
        return self._replace(
            names=[self.names[s] for s in order], climbs=pick(self.climbs, order[None])
        )

    def climbed(self, limits: Limits, smoothed: bool) -> "_Field":
        model = self.model.smoothed() if smoothed else self.model
        return self._replace(climbs=em(model, self.climbs.parameters, limits).climbs)

    def best(self) -> Optimum:
        first = self.top(1)
        climb = first.climbs
        criteria = self.model.criteria(climb.moments, climb.log_likelihood.item(), self.constant)
        collapsed = bool(self.model.has_collapsed(climb.parameters, climb.moments).any())
        return Optimum(
            self.model, climb.parameters, first.names[0], criteria, climb.moments, collapsed
        )


class Search:
    """Looks for the best mixture of some rows, with any number of classes up to `most`."""

    def __init__(
        self,
        rows: Rows,
        families: list[Family],
        most: int,
        rng: np.random.Generator,
        effort: Effort = KMEANS_EFFORT,
        random_starts: int | None = None,
    ) -> None:
        self._rows, self._rng, self._effort, self._answers = rows, rng, effort, Answers(rows)
        few = rows.n_items <= FEW_ITEMS
        self._random_starts = (
            random_starts if random_starts is not None else _RANDOM_STARTS if few else 0
        )
        self._models = [
            (Likelihood.on(rows, family), family.constant(self._answers)) for family in families
        ]
        self._runners_up: list[tuple[Likelihood, float]] = []
        alike = len({family.called for family in families}) == 1
        with rows.monitor.stage("svd"):
            self._embeddings = embeddings_of(
                self._answers, families[0] if alike else None, most, rng
            )

    def best(self, k: int, limits: Limits) -> Optimum:
        """The best mixture of k classes. The first call settles the family."""
        with self._rows.monitor.stage("kmeans"):
            starts = spectral_starts(self._embeddings, k, self._rng, self._effort)
        with self._rows.monitor.stage("search"):
            fields = []
            for model, constant in self._models:
                first = model.start(starts.labels, k)
                climbs = em(model.smoothed(), first, Limits(_STEPS_TO_CHOOSE_FAMILY)).climbs
                fields.append(_Field(model, constant, starts.names, climbs))
            field = self._least_bic(fields).climbed(Limits(_STEPS_TO_CHOOSE_START), smoothed=True)
            self._runners_up += [entry for entry in self._models if entry[0] is not field.model]
            self._models = [(field.model, field.constant)]
            if self._random_starts and k > 1:
                finalists = self._with_random_starts(field, k).top(_FINALISTS)
            else:
                finalists = field.top(1)
            return finalists.climbed(limits, smoothed=False).best()

    def soundest(self, k: int, limits: Limits) -> Optimum:
        """The best mixture, in the next best family if a variance collapses in the first."""
        optimum = self.best(k, limits)
        return self.best(k, limits) if optimum.collapsed and self.drop_family() else optimum

    def drop_family(self) -> bool:
        """Go back on the settled family, if there is another."""
        others, self._runners_up = self._runners_up, []
        self._models = others or self._models
        return bool(others)

    def _least_bic(self, fields: list[_Field]) -> _Field:
        def rank(field: _Field) -> tuple[bool, float]:
            best = field.best()
            fair = field.model.is_comparable(best.parameters, best.moments, self._answers.whole)
            return not fair, best.criteria.bic

        return min(fields, key=rank)

    def _with_random_starts(self, field: _Field, k: int) -> _Field:
        first = field.model.random_start(k, self._random_starts, _CONCENTRATION, self._rng)
        climbs = em(field.model, first, Limits(_RANDOM_STEPS)).climbs
        spectral = field.climbed(Limits(_RANDOM_STEPS), smoothed=False).climbs
        names = field.names + ["random"] * self._random_starts
        return field._replace(names=names, climbs=side_by_side(spectral, climbs))
