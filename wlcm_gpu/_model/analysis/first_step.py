"""A fitted mixture as the first step of an analysis, and the uncertainty that it passes on.

The second step solves estimating equations Σᵢ gᵢ(β, θ) = 0 for β, at the mixture's parameters θ.
Since θ was estimated from the same subjects, subject i also moves the equations through θ. Its
whole influence is gᵢ + C I⁻¹ sᵢ, where sᵢ is its score in θ, I is the observed information, and C
is the equations' derivative in θ. The sandwich of those is the correction of Murphy and Topel.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, warn
from ..._core.rows import Rows
from ..._kernels import structural
from ..._solvers.conditioning import checked
from ..job import Job, Options
from ..job.gaps import without_silent_rows
from ..job.weights import are_sampling_weights
from ..mixture.information.influence import Influence
from ..mixture.information.sums import LEAST_ROWS
from ..results.fit import require_plain, warn_of_other_responses
from ..results.refined_fit import RefinedFit
from .at_fit import check_mixture, own_responses

# The least singular value of the table of each label's share in each class. Errors grow as 1 / it.
_BLURRED, _TOO_BLURRED = 0.2, 0.05


class Covariances(NamedTuple):
    """Of q estimates, (q, q)."""

    fixed: Host  # with the fit taken as known
    whole: Host


@contextlib.contextmanager
def first_step(
    function: str,
    responses: UserArray,
    fit: RefinedFit,
    options: Options,
    check: Callable[[], None],
) -> Iterator[Job[None]]:
    """Open the responses of a fit, for a function that takes it further."""
    check_mixture(function, fit, options)
    if fit.n_clusters < 2:
        raise InputError(f"{function} compares classes, but the fit has one. Fit at least 2.")
    if options.get("group") is not None:
        raise InputError(f"{function} takes no group. Call it on one rank, with all subjects.")
    with own_responses(function, responses, fit, options, check) as job:
        yield job


class FirstStep:
    """The subjects, their posteriors, and how their labels err."""

    def __init__(self, job: Job[None], fit: RefinedFit) -> None:
        require_plain(fit, "A second step")
        labels = checked(job.rows, fit.rule.labels)
        warn_of_other_responses(fit, labels)
        rows = without_silent_rows(job.rows, labels)
        model, parameters = fit.rule.model_on(rows)
        self.rows, self.posterior = model.rows, fit.rule.probabilities(rows)
        self._model, self._parameters = model, parameters
        self.shares: Host = parameters.prior.shares[0, 0]
        self.has_sampling_weights = are_sampling_weights(job)

        self._agreement = self.posterior.scan(structural.agreement)
        self._sizes = self._agreement.with_labels[0].sum(axis=1, keepdims=True)
        # Row k, column c: the share of class k that gets the label c.
        self.errors: Host = self._agreement.with_labels[0] / np.maximum(self._sizes, 1e-300)

    def weights_on_host(self) -> Host:
        """(N,): 0 for a subject without any answer."""
        weights = self.rows.weights
        return np.ones(self.rows.n_rows) if weights is None else weights.on_host()[0, :, 0]

    def beside(self, data: Host) -> Rows:
        """Other variables (N, m) as a source, with the subjects' weights."""
        rows = self.rows.align(data[None].astype(self.rows.frame.dtype, copy=False))
        return rows.weighted(self.rows.weights)

    def check_distinct(self, by_label: bool) -> None:
        """The labels, or else the posteriors, must tell the classes apart.

        The second step inverts their table, so it is as unsteady as that table is near singular.
        """
        table = self.errors
        if not by_label:
            table = self._agreement.with_classes[0] / np.maximum(self._sizes, 1e-300)
        left, values, _ = np.linalg.svd(table)
        least = values[-1] if by_label else np.sqrt(values[-1])
        one, other = np.sort(np.argsort(-np.abs(left[:, -1]))[:2])
        cause = f"The answers hardly tell class {one} from class {other}"
        if least < _TOO_BLURRED:
            raise InputError(
                f"{cause}: they are too blurred to correct for. Fit fewer classes, or add items."
            )
        if least < _BLURRED:
            warn(f"{cause}, so the correction is large and unsteady. Try fewer classes.")

    def through_table(self, in_errors: Host) -> Host:
        """From derivatives (q, K, K) in `errors`, those in the table n of classes by label.

        As errors[k, c] = n[k, c] / nₖ, those are (d[k, c] - Σₐ d[k, a] errors[k, a]) / nₖ.
        """
        return ((in_errors - np.vecdot(in_errors, self.errors)[..., None]) / self._sizes)[None]

    def covariances(
        self, terms: structural.TermsOf, data: Rows, bread: Host, by_label: bool
    ) -> Covariances:
        """The sandwiches bread · Σᵢ (influence)(influence)' · bread'.

        The `bread` (estimates, q) says how the estimates move with the q equations.
        """
        with self.rows.monitor.stage("standard errors"):
            influence, q = self._influence, bread.shape[1]
            args = terms, influence.on(terms, data, q, by_label), self.posterior.blockwise
            meat = influence.rows.scan(
                structural.influence_squares,
                *args,
                data.blockwise,
                self.has_sampling_weights,
                width=max(4 * q * len(self.shares), influence.width),
                least_rows=LEAST_ROWS,
                threaded=True,
            )
        return Covariances(bread @ meat.fixed[0] @ bread.T, bread @ meat.whole[0] @ bread.T)

    @functools.cached_property
    def _influence(self) -> Influence:
        return Influence(self._model, self._parameters, self.posterior)
