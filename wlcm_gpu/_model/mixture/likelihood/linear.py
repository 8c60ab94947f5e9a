"""Passes for a family that has a `LinearForm`. They are matrix products, and have fused twins."""

from typing import Any

from ...._core.arrays import Host
from ...._core.rows import Rows
from ...._kernels import markov, mixture
from ...._kernels.features import Value
from ...._kernels.mixture import Features, Keep
from ..families.base import AnyFamily, LinearForm, Natural
from ..records import EStep, Statistics
from .design import Design
from .general import Likelihood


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

    def e_step_with_shares(self, parameters: Any, log_shares: Host, keep: Keep) -> EStep:
        """The E-step under a prior (B, S, K) that is the same for all rows."""
        rows, (_, starts, k) = self._columns, log_shares.shape
        per_row = rows.n_items if self._design else rows.storage.values_per_row
        width = max(starts * k, per_row * (len(self._features) + 1) // 2)
        weights, offsets = self._natural(parameters)
        args = self._features, weights, offsets, log_shares, keep
        found = rows.scan(mixture.expect, *args, width=width)
        statistics = self._statistics(found)._replace(entropy=found.entropy, won=found.won)
        return EStep(statistics, found.log_likelihood, found.kept, lacks_shared_term=True)

    def scores(self, parameters: Any, width: int) -> Rows:
        weights, offsets = self._natural(parameters)
        return self._columns.scan(markov.scores, self._features, weights, offsets, width=width).rows

    def shared_term(self, parameters: Any, statistics: Statistics) -> Host | float:
        return self.form.shared_term(parameters, self.item_statistics(statistics))

    def sums_by_class(self, classes: Rows, k: int, width: int, current: Any = None) -> Statistics:
        args = self._features, classes.blockwise, k
        return self._statistics(self._columns.scan(mixture.sums_by_class, *args, width=width))

    def _natural(self, parameters: Any) -> Natural:
        natural = self.form.natural(parameters)
        return self._design.natural(natural) if self._design else natural

    def _statistics(self, found: mixture.FeatureSums | mixture.Expectation) -> Statistics:
        totals, answers = found.totals, found.answers
        if self._design:
            totals, answers = self._design.totals(totals), self._design.answers(answers)
        return Statistics(self.form.from_totals(totals), found.sizes, answers)
