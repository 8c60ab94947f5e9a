"""Where a search begins: at spectral partitions of the rows, or at the classes of a fit."""

import contextlib
import functools
from typing import NamedTuple, Protocol

import numpy as np

from ...._core.rows import Rows
from ...._core.tuning import tuned
from ...._solvers.booklets import Linked, linked_classes
from ...._solvers.em import Limits
from ...._solvers.kmeans import TooFewRowsError
from ...._solvers.restarts import Effort
from ...._solvers.starts import side_by_side
from ..families import Answers, AnyFamily
from ..families.overdispersed import Overdispersed
from ..model import MixtureModel
from ..records import Parameters
from .embeddings import Embedding, SpectralLabels, embeddings_of, log_embedding, spectral_labels
from .runs import few_steps

KMEANS_EFFORT = Effort(tol=1e-5, rounds=1)  # EM goes on from wherever K-means ends


class FirstStarts(Protocol):
    """The starts from which families are compared, and how those runs go."""

    @property
    def steps(self) -> Limits:
        """At first, and in each round of the families' race."""

    @property
    def smoothed(self) -> bool:
        """Whether each class holds a pseudo-count meanwhile."""

    def of(self, model: MixtureModel, k: int) -> tuple[Parameters, list[str]]:
        """S starts for a model on the subset, and their names."""


class _Partitions(NamedTuple):
    spectral: SpectralLabels
    by_booklet: Linked | None


class SpectralStarts:
    """K-means in each embedding, for any number of classes up to `most`. All families share it."""

    smoothed = True

    def __init__(
        self,
        answers: Answers,
        families: list[AnyFamily],
        most: int,
        rng: np.random.Generator,
        effort: Effort,
    ) -> None:
        self._answers, self._rows, self._most = answers, answers.rows, most
        self._rng, self._effort = rng, effort
        self._by_k: dict[int, _Partitions] = {}
        self._wider: dict[str, Embedding] = {}
        self._of_logarithms: dict[int, Rows] = {}
        self.steps = Limits(tuned().search.steps_to_choose_family)
        with self._rows.monitor.stage("svd"):
            self._embeddings = embeddings_of(answers, families, most, rng)

    def of(self, model: MixtureModel, k: int) -> tuple[Parameters, list[str]]:
        """One from each embedding; and one that links the booklets, if the gaps fall into any."""
        if k not in self._by_k:
            with self._rows.monitor.stage("kmeans"):
                self._by_k[k] = _Partitions(
                    spectral_labels(self._embeddings, k, self._rng, self._effort),
                    linked_classes(self._rows, k, self._rng, standardise=True),
                )
        spectral, linked = self._by_k[k]
        starts, names = [model.start(spectral.labels, k)], list(spectral.names)
        if linked is not None:
            starts.append(model.of_rows(linked.rows).start(linked.labels, k))
            names.append("booklets")
        of_counts = any(isinstance(part, Overdispersed) for part in model.family.of_parts)
        if of_counts and self._answers.low >= 0 and (labels := self._by_logarithms(k)):
            starts.append(model.start(labels, k))
            names.append("logarithms")
        return side_by_side(*starts), names

    @functools.cached_property
    def _logarithms(self) -> Embedding | None:
        """Only the families for overdispersed counts need it, and most are ruled out at once."""
        with self._rows.monitor.stage("svd"):
            return log_embedding(self._answers, self._most, self._rng)

    def _by_logarithms(self, k: int) -> Rows | None:
        if (embedding := self._logarithms) and k not in self._of_logarithms:
            with self._rows.monitor.stage("kmeans"), contextlib.suppress(TooFewRowsError):
                self._of_logarithms[k] = spectral_labels(
                    [embedding], k, self._rng, self._effort
                ).labels
        return self._of_logarithms.get(k)

    def points(self, start: str, k: int) -> Rows:
        """The rows in a space in which to halve k classes.

        It has 2k + 2 directions of that start's embedding, or else of the last one.
        """
        by_name = {embedding.name: embedding for embedding in self._embeddings}
        if start == "logarithms" and self._logarithms:
            by_name[start] = self._logarithms
        embedding, count = by_name.get(start, self._embeddings[-1]), 2 * k + 2
        with self._rows.monitor.stage("svd"):
            if embedding.name not in self._wider:  # once, for all k
                spectrum = embedding.solve(2 * self._most + 2)
                self._wider[embedding.name] = embedding._replace(spectrum=spectrum)
            return self._wider[embedding.name].points(count)


class GivenStart:
    """The one start that some labels of the subset's rows give."""

    smoothed = False

    def __init__(self, name: str, labels: Rows) -> None:
        self._name, self._labels, self.steps = name, labels, few_steps()

    def of(self, model: MixtureModel, k: int) -> tuple[Parameters, list[str]]:
        """The start from those labels, and its name."""
        return model.start(self._labels, k), [self._name]
