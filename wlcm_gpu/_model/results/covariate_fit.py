"""The mixture that `covariates` fits in one step."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.place import to_host
from ..._core.rows import Rows
from ..._solvers.conditioning import checked
from ..job import Options, takes_options
from .classes import Names
from .mixture_rule import Mixture
from .refined_fit import RefinedFit
from .regression import Regression, warn_of_no_covariates
from .storage import Fields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CovariateFit(RefinedFit, tag="CovariateFit"):
    """A `RefinedFit` whose classes' shares go by covariates. It keeps those of its subjects.

    `class_shares` is the mean over the subjects, and `labels` go by both answers and covariates.
    A subject who lacks a covariate has the label -1. `expected`, `impute` and `sample` take no
    covariates, and go by the mean shares.
    """

    regression: Regression

    @takes_options
    def predict(
        self, responses: UserArray, covariates: UserArray | None = None, **options: Unpack[Options]
    ) -> UserArray:
        """As `Fit.predict`, given the rows' `covariates`; -1 for a row that lacks one."""
        if covariates is None:
            warn_of_no_covariates()
            return super().predict(responses, **options)
        return self._applied(responses, covariates, options, Mixture.labels, -1)[..., 0]

    @takes_options
    def predict_proba(
        self, responses: UserArray, covariates: UserArray | None = None, **options: Unpack[Options]
    ) -> UserArray:
        """As `RefinedFit.predict_proba`, given the `covariates`; NaN for a row that lacks one."""
        if covariates is None:
            warn_of_no_covariates()
            return super().predict_proba(responses, **options)
        return self._applied(responses, covariates, options, Mixture.probabilities, np.nan)

    @takes_options
    def log_prob(
        self, responses: UserArray, covariates: UserArray | None = None, **options: Unpack[Options]
    ) -> UserArray:
        """As `RefinedFit.log_prob`, given the `covariates`; NaN for a row that lacks one."""
        if covariates is None:
            warn_of_no_covariates()
            return super().log_prob(responses, **options)

        def log_likelihoods(rule: Mixture, rows: Rows) -> Rows:
            return rule.log_likelihoods(self.scored(rows.weighted(None)))

        return self._applied(responses, covariates, options, log_likelihoods, np.nan)[..., 0]

    def _applied(
        self,
        responses: UserArray,
        covariates: UserArray,
        options: Options,
        apply: Callable[[Mixture, Rows], Rows],
        unknown: float,
    ) -> UserArray:
        with self.opened(responses, options, lambda: None) as job:
            job.refuse_batch("A model with covariates")
            own = self.regression.applied(self.rule, covariates, job.rows.storage.n_local_rows)
            found = checked(own.beside(job.rows), lambda rows: apply(own.rule, rows))
            values = np.where(own.known[:, None], to_host(found.collect()), unknown)
            return job.small(values, "int64" if unknown == -1 else None)

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        return super()._relabelled(order, names) | {"regression": self.regression.of_classes(order)}

    @property
    def format_version(self) -> int:
        return 3

    def to_arrays(self) -> Fields:
        return {**super().to_arrays(), "regression": self.regression}

    @staticmethod
    def of(fit: RefinedFit, regression: Regression) -> "CovariateFit":
        """From the record of a fit whose rule has the mean shares."""
        fields = {field.name: getattr(fit, field.name) for field in dataclasses.fields(fit)}
        return CovariateFit(**fields, regression=regression)
