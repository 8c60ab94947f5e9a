"""Passes for a family that has a `LinearForm`. They are matrix products, and have fused twins."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._core.arrays import Host
from ...._core.results import R
from ...._core.rows import Rows
from ...._kernels import markov, mixture
from ...._kernels.features import Value
from ...._kernels.mixture import Features, Keep
from ..families.base import AnyFamily, LinearForm
from ..families.records import Natural
from ..records import EStep, Parameters, Statistics, Terms
from .design import Design
from .general import Likelihood, PriorOfRows


class LinearLikelihood(Likelihood):
    """`present` (F, J) may rule out features that are 0 in all of these rows."""

    def __init__(
        self, family: AnyFamily, form: LinearForm[Any, Any], rows: Rows, present: Host | None
    ) -> None:
        super().__init__(family, rows)
        self.form, used = form, form.used_features(rows.n_items)
        used = used if present is None else used & present
        self._design = Design.if_it_pays(self.rows, form.features, used)
        self._columns = self._design.rows if self._design else self.rows
        self._features: Features = (Value(),) if self._design else form.features

    def in_float32(self) -> "LinearLikelihood":
        """The same, with its passes in float32."""
        narrow = copy.copy(self)
        narrow.rows, narrow._columns = (
            rows.in_frame(rows.frame._replace(dtype="float32"))
            for rows in (self.rows, self._columns)
        )
        return narrow

    def e_step_with_shares(self, parameters: Any, log_shares: Host, keep: Keep) -> EStep:
        """The E-step under a prior (B, S, K) that is the same for all rows."""
        _, starts, k = log_shares.shape
        weights, offsets = self._natural(parameters)
        found = self._over_planes(
            mixture.expect, weights, offsets, log_shares, keep, width=starts * k
        )
        statistics = self._statistics(found)._replace(entropy=found.entropy, won=found.won)
        return EStep(statistics, found.log_likelihood, found.kept, lacks_shared_term=True)

    def e_step(self, prior: PriorOfRows, parameters: Parameters, keep: Keep) -> EStep:
        """Under any other prior. The family's own scores, used here, have the shared term."""
        return super().e_step(prior, parameters, keep)._replace(lacks_shared_term=False)

    def scores(self, parameters: Any, width: int) -> Rows:
        weights, offsets = self._natural(parameters)
        return self._over_planes(markov.scores, weights, offsets, width=width).rows

    def shared_term(self, parameters: Any, statistics: Statistics) -> Host | float:
        return self.form.shared_term(parameters, self.item_statistics(statistics))

    def terms(self, parameters: Any, statistics: Statistics) -> Terms:
        """(B, S, K, J, F + 1): the natural parameters, beside the sums that they multiply."""
        weights, offsets = self.form.natural(parameters)
        totals = self.form.totals(statistics.family)
        answers = np.broadcast_to(statistics.answers, offsets.shape)
        return Terms(
            coefficients=np.concatenate([weights.mT, -offsets[..., None]], axis=-1),
            sums=np.concatenate([totals.mT, answers[..., None]], axis=-1),
        )

    def score_size(self, parameters: Any) -> float:
        """The sum of a typical row's terms without their signs, in the class where it is most."""
        weights, offsets = self.form.natural(parameters)
        products = np.abs(weights * self.form.feature_means(parameters)).sum(axis=3)
        return float((products + np.abs(offsets)).sum(axis=3).max())

    def sums_by_class(self, classes: Rows, k: int, width: int, current: Any = None) -> Statistics:
        return self._statistics(
            self._over_planes(mixture.sums_by_class, classes.blockwise, k, width=width)
        )

    def _over_planes(self, kernel: Callable[..., R], *args: object, width: int) -> R:
        features = self._features
        return self._columns.scan(kernel, features, *args, width=width, planes=len(features))

    def _natural(self, parameters: Any) -> Natural:
        natural = self.form.natural(parameters)
        return self._design.natural(natural) if self._design else natural

    def _statistics(self, found: mixture.FeatureSums | mixture.Expectation) -> Statistics:
        totals, answers = found.totals, found.answers
        if self._design:
            totals, answers = self._design.totals(totals), self._design.answers(answers)
        return Statistics(self.form.from_totals(totals), found.sizes, answers)
