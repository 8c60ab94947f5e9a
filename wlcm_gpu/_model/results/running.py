"""A mixture that can take further batches."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError
from ..._core.place import HOST, Place, to_host
from ..._kernels.labels import confusion
from ..._solvers.conditioning import checked
from ..._solvers.numbering import matching
from ..job import Options, open_job
from ..mixture.families.records import ItemStatistics
from ..mixture.model import count_parameters
from ..mixture.priors import Shares
from ..mixture.records import Parameters
from .first_rows import FirstRows
from .info import FitInfo, Outcome, fit_info
from .mixture_rule import Mixture
from .refined_fit import RefinedFit
from .storage import Fields, Storable

# The fields of a fit that no batch changes, and that JSON can hold.
_DESCRIBING = ("family", "items", "nan_policy", "absent", "weighted", "metadata")


@dataclass(frozen=True, eq=False, kw_only=True)
class Running(Storable, tag="Running"):
    """The state of stepwise EM: a mixture, and how much weight stands behind it.

    Those two imply the sufficient statistics. So it can begin at any fit, and go on after an
    optimiser has changed the parameters.
    """

    rule: Mixture
    n_subjects: float  # the weight of all rows so far
    n_searched: float  # that of the rows that were fitted all at once
    answered: Host  # (K, J): the share of each class that answered each item
    described: dict[str, Any]  # as the fields of a fit
    first_rows: FirstRows | None = None  # until there have been enough

    @staticmethod
    def of(fit: RefinedFit) -> "Running":
        """From a fit of all rows so far."""
        if not isinstance(fit.rule.prior, Shares):
            raise InputError(f"The fit has the {fit.rule.prior.name} prior; pass one by lca.")
        n_subjects = float(to_host(fit.class_sizes).sum(dtype=float))
        answered = np.ones(fit.rule.shape) if fit.answered is None else to_host(fit.answered).T
        return Running(
            rule=fit.rule,
            n_subjects=n_subjects,
            n_searched=n_subjects,
            answered=answered.astype(float),
            described={name: getattr(fit, name) for name in _DESCRIBING},
        )

    @property
    def shares(self) -> Host:
        """(K,)."""
        return self.rule.parameters.prior.shares[0, 0]

    @property
    def sizes(self) -> Host:
        """(1, 1, K): each class's weight."""
        return self.n_subjects * self.shares[None, None]

    @property
    def theta(self) -> Host:
        """Θ' (K, J), in the responses' units."""
        rule = self.rule
        return rule.frame.decode(rule.family.expected(rule.parameters.family)[0])[0]

    def statistics(self, dtype: str = "float64") -> ItemStatistics[Any]:
        """Those of all rows so far, in the rule's units. `dtype` is that of the sums to come."""
        rule, answers = self.rule, self.sizes[..., None] * self.answered
        sums, overall = rule.family.statistics_of(rule.parameters.family, answers, self.sizes)
        frame = rule.frame._replace(dtype=dtype, gaps=True)
        return ItemStatistics.of(sums, answers, overall, frame)

    @property
    def n_parameters(self) -> int:
        """The free ones."""
        rule, pooled = self.rule, self.statistics().pooled()
        return count_parameters(rule.family, rule.prior, pooled, len(self.shares))

    def numbered_like(self, earlier: "Running", responses: object, options: Options) -> "Running":
        """With each class under the number of the earlier one that shares most rows with it."""
        k = len(self.shares)
        with open_job(responses, options, lambda: None) as job:
            before, now = (checked(job.rows, one.rule.labels) for one in (earlier, self))
            order = matching(before.scan(confusion, now.blockwise, k, k, width=2 * k).total)[0]
        rule = self.rule
        parameters = Parameters(
            rule.family.of_classes(rule.parameters.family, order),
            rule.prior.of_classes(rule.parameters.prior, order),
        )
        return replace(
            self, rule=replace(rule, parameters=parameters), answered=self.answered[order]
        )

    def as_fit(self, place: Place = HOST, dtype: str = "float64") -> RefinedFit:
        """It has no rows of its own, so it has no labels, and its criteria are NaN."""
        rule, statistics = self.rule, self.statistics()
        answers = statistics.answers[0]
        is_scant = (answers < statistics.one_subject[0] / 2) & (self.answered < 0.5)
        unanswered = is_scant & ((answers == 0) | (answers < answers.max(axis=1)))
        theta = np.where(rule.family.unestimated(unanswered, answers), np.nan, self.theta)
        is_complete = np.allclose(self.answered, 1, rtol=0, atol=1e-9)
        return RefinedFit(
            method="lca",
            labels=place.put(np.zeros(0), "int64"),
            theta=place.put(theta[0].T, dtype),
            class_sizes=place.put(self.sizes[0, 0], "float64" if place.has_float64 else dtype),
            class_shares=place.put(self.shares, dtype),
            answered=None if is_complete else place.put(self.answered.T, dtype),
            rule=rule,
            likelihood=rule.family.called_as_one,
            n_parameters=self.n_parameters,
            log_likelihood=math.nan,
            aic=math.nan,
            bic=math.nan,
            entropy=math.nan,
            history=(),
            info=FitInfo("em", "portable", 0, 0, False, math.nan, {}, str(place), dtype),
            **self.described,
        )

    def as_fit_of(self, responses: object, options: Options) -> RefinedFit:
        """With the labels and the criteria of some rows. The parameters stay as they are."""
        bare = self.as_fit()
        with bare.opened(responses, options, lambda: None) as job:
            job.refuse_batch("to_fit")
            rows = bare.scored(job.rows)
            model, parameters, _ = self.rule.model_on_any(rows)
            found, labels = model.e_step(parameters, label=True)
            log_likelihood = self.rule.mean_log_likelihood(rows) * found.weight.item()
            criteria = model.criteria(found.statistics, 0)._replace(
                log_likelihood=log_likelihood, n_parameters=bare.n_parameters
            )
            outcome = Outcome("em", 0, False, np.array([-log_likelihood]), model.rows.frame.dtype)
            return replace(
                self.as_fit(job.home, job.dtype),
                labels=job.labels(labels),
                class_sizes=job.sizes(found.statistics.won[:, 0]),
                weighted=job.rows.weights is not None,
                sampling_weights=job.sampling_weights,
                log_likelihood=log_likelihood,
                aic=criteria.aic,
                bic=criteria.bic,
                entropy=criteria.entropy,
                info=fit_info(job, outcome),
            )

    def to_arrays(self) -> Fields:
        return vars(self) | {"first_rows": self.first_rows and self.first_rows.to_arrays()}

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        stored, n_items = fields["first_rows"], fields["rule"].shape[1]
        return cls(**{**fields, "first_rows": stored and FirstRows.from_arrays(stored, n_items)})
