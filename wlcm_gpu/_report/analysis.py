"""All that one run of `wlcm-gpu fit` found."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Host
from .._io import ResponseTable
from .._model.results.choice import Choice
from .._model.results.fit import Fit
from .._model.results.relations import Covariates, Outcomes


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """A table, its fit, and how they came about."""

    source: str
    n_read: int  # subjects, before any were dropped
    table: ResponseTable
    fit: Fit
    probabilities: Host | None  # (N, K), if the fit has them and they are to be written
    choice: Choice | None
    covariates: Covariates | None
    outcomes: Outcomes | None
    weights: Host | None
    steps: list[str]
    warnings: list[str]
    command: str

    @property
    def counts(self) -> Host:
        """What each subject counts for."""
        return np.ones(len(self.table.ids)) if self.weights is None else self.weights

    @functools.cached_property
    def titled_fit(self) -> Fit:
        """The fit with its items under their labels, where the file has any."""
        labels = [self.table.labels.get(item, item) for item in self.table.items]
        if len(set(labels)) < len(labels):
            labels = [
                f"{label} ({item})" for item, label in zip(self.table.items, labels, strict=True)
            ]
        return dataclasses.replace(self.fit, items=tuple(labels))
