"""The passes with which a fit of `transitions` is applied to some subjects' waves."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError
from ..._core.place import Place, to_host
from ..._core.rows import Rows
from ..._solvers.conditioning import checked
from ..job import Job
from ..job.waves import by_subject, weights_by_wave
from ..mixture.priors import OverWaves
from .expected import Expectation
from .fitted_mixture import FittedMixture
from .imputed import imputed
from .mixture_rule import Mixture


class NewWaves(NamedTuple):
    """T open waves of n subjects, and the model for as many waves."""

    job: Job[Any]  # with the waves' rows one after the other
    n_waves: int
    fit: FittedMixture  # from `Transitions.over`
    rule: Mixture
    has_covariates: Host  # (n,), or one for all: who has every covariate that is needed

    def labels(self) -> UserArray:
        """(n, T): -1 for a subject who has no answer, or who lacks a covariate."""

        def classify(rows: Rows) -> Host:
            model, parameters, seen = self.rule.model_on_any(rows)
            labels = by_subject(model.classify(parameters, "labels"), self.n_waves, 1)[..., 0]
            answering = weights_by_wave(seen.answers.rows, self.n_waves).max(axis=0) > 0
            return np.where((answering & self.has_covariates)[:, None], labels, -1)

        return self.job.small(checked(self.job.rows, classify)[None], "int64")

    def probabilities(self, k: int) -> UserArray:
        """(n, T, K)."""

        def classify(rows: Rows) -> Host:
            model, parameters, _ = self.rule.model_on_any(rows)
            return by_subject(model.classify(parameters, "probabilities"), self.n_waves, k)

        return self._blanked(self.job.small(checked(self.job.rows, classify)[None]))

    def log_likelihoods(self) -> UserArray:
        """(n,): each subject's, summed over its paths."""
        rule = self.rule

        def over_paths(rows: Rows) -> Rows:
            assert isinstance(rule.prior, OverWaves)
            scores = rule.log_probs(rows)
            return rule.prior.log_likelihoods(scores, rows.side, rule.parameters.prior)

        found = checked(self.fit.scored(self.job.rows.weighted(None)), over_paths)
        return self._blanked(self.job.column(found))

    def expected(self) -> list[UserArray]:
        """Each wave's expected answers (n, J)."""
        found = checked(self.job.rows, partial(Expectation.of, self.fit, self.rule)).everywhere()
        return [self._blanked(wave) for wave in self._by_wave(self.job.per_row(found))]

    def filled(self) -> list[UserArray]:
        """Each wave's answers (n, J), with the expected ones in its gaps."""
        if not self.has_covariates.all():
            raise InputError(
                "impute needs every subject's covariates. Fill them, or leave out covariates "
                "to go by the mean probabilities."
            )
        return self._by_wave(imputed(self.fit, self.rule, self.job))

    def _blanked(self, values: UserArray) -> UserArray:
        """With NaN for the subjects who lack a covariate."""
        if self.has_covariates.all():
            return values
        return Place.of(values).put(np.where(self.has_covariates, to_host(values).T, np.nan).T)

    def _by_wave(self, stacked: UserArray) -> list[UserArray]:
        """Rows (T x n, J), as a matrix for each wave."""
        n = stacked.shape[0] // self.n_waves
        return [stacked[t * n : (t + 1) * n, :] for t in range(self.n_waves)]
