"""All that one run of `wlcm-gpu fit` or `wlcm-gpu transitions` found."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._io import ResponseTable
from .._model.results.choice import Choice
from .._model.results.diagnostics import Diagnostics
from .._model.results.errors import Comparison, StandardErrors
from .._model.results.fit import Fit
from .._model.results.nominal import words_by_item
from .._model.results.relations import Covariates, Outcomes
from .._model.results.transitions import Transitions
from .tables import item_table


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """A table, its fit, and how they came about."""

    source: str
    n_read: int  # subjects, before any were dropped
    table: ResponseTable
    fit: Fit
    probabilities: Host | None  # (N, K), if the fit has them and they are to be written
    choice: Choice | None
    covariates: Covariates | None = None
    outcomes: Outcomes | None = None
    errors: StandardErrors | None = None
    diagnostics: Diagnostics | None = None
    weights: Host | None
    steps: list[str]
    warnings: list[str]
    command: str

    @property
    def counts(self) -> Host:
        """What each subject counts for."""
        return np.ones(len(self.table.ids)) if self.weights is None else self.weights

    @functools.cached_property
    def item_table(self) -> pd.DataFrame | None:
        """The items among all subjects, beside a mixture's diagnostics."""
        return item_table(self.table, self.counts) if self.diagnostics else None

    @functools.cached_property
    def titled_fit(self) -> Fit:
        """The fit with its items under their labels, where the file has any."""
        labels = [self.table.labels.get(item, item) for item in self.table.items]
        if len(set(labels)) < len(labels):
            labels = [
                f"{label} ({item})" for item, label in zip(self.table.items, labels, strict=True)
            ]
        words = {
            labels[j]: list(map(list, own.items())) for j, own in words_by_item(self.fit).items()
        }
        metadata = self.fit.metadata | {"categories": words}
        return dataclasses.replace(self.fit, items=tuple(labels), metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Panel:
    """A fit over several waves, and how it came about."""

    source: str
    waves: list[str]  # their names
    fit: Transitions
    errors: StandardErrors | None
    invariance: Comparison | None
    steps: list[str]
    warnings: list[str]
    command: str
