"""A fitted mixture as the first step of an analysis, and the uncertainty that it passes on.

A subject moves the E-step's sums, those move the parameters, and those move the sums again. One
linear system for each equation of the second step follows that to its end. Its matrix is the
observed information: the inverse of the M-step's derivative, less the E-step's derivative. Both
are symmetric, so conjugate gradients solve it, with one pass a step and no matrix ever formed.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, warn
from ..._core.rows import Rows
from ..._kernels import mixture, structural
from ..._kernels.features import Square
from ..._solvers.conditioning import checked
from ..._solvers.conjugate import conjugate_gradients
from ..fit import RefinedFit, require_weights, warn_of_other_responses
from ..gaps import without_silent_rows
from ..job import Job, Options, value_range
from ..likelihood import Moments

# The least singular value of the chances of each label in each class. Errors grow by its inverse.
_BLURRED, _TOO_BLURRED = 0.2, 0.05
_STEP = 1e-6  # of the M-step's central differences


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
) -> Iterator["FirstStep"]:
    """Open the responses of a fit, for a function that takes it further."""
    require_weights(fit, options, function)
    if not isinstance(fit, RefinedFit):
        raise InputError(
            f"{function} needs class probabilities, which a fit by {fit.method} lacks. Pass a fit "
            "from wg.lca, or wg.refine(responses, fit)."
        )
    if fit.n_clusters < 2:
        raise InputError(f"{function} compares classes, but the fit has one. Fit at least 2.")
    if options.get("group") is not None:
        raise InputError(f"{function} takes no group. Call it on one rank, with all subjects.")
    with fit.opened(responses, options, check) as job:
        job.refuse_batch(function)
        if job.rows.n_rows != fit.labels.shape[0]:
            raise InputError(
                f"The fit has {fit.labels.shape[0]:,} subjects, not {job.rows.n_rows:,}. Pass its "
                "own responses; to leave a subject out of this step, give it NaN as a variable."
            )
        yield FirstStep(job, fit)


class FirstStep:
    """The subjects, their posteriors, and how their labels err."""

    def __init__(self, job: Job[None], fit: RefinedFit) -> None:
        rule = fit.rule.suited_to(job.rows)
        labels = checked(job.rows, rule.labels)
        warn_of_other_responses(fit, labels)
        rows = without_silent_rows(job.rows, labels)
        self._model, _ = rule.likelihood_on(rows)
        self.rows = self._model.rows
        self.posterior, self.shares = rule.probabilities(rows), rule.shares[0]
        self._features = rule.family.features
        weights = job.rows.weights
        fractions = weights is not None and not value_range(weights).whole
        self.has_sampling_weights = (
            fractions if job.sampling_weights is None else job.sampling_weights
        )

        self._agreement = self.posterior.scan(structural.agreement)
        self._sizes = self._agreement.with_labels[0].sum(axis=1, keepdims=True)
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
        """The labels, or else the posteriors, must tell the classes apart."""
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
        """From derivatives (q, K, K) in `errors`, those in the classes' weight by label."""
        return ((in_errors - np.vecdot(in_errors, self.errors)[..., None]) / self._sizes)[None]

    def covariances(
        self, terms: structural.TermsOf, data: Rows, response: Host, by_label: bool
    ) -> Covariances:
        """Sandwiches. The `response` (·, q) says how the estimates move with the equations."""
        rows, posterior, q = self.rows, self.posterior.blockwise, response.shape[1]
        width = 4 * q * len(self.shares)
        with rows.monitor.stage("standard errors"):
            needs = rows.scan(
                structural.dependence, self._features, terms, posterior, data.blockwise, width=width
            )
            if not by_label:  # the answers' likelihood does not depend on the shares
                needs.sizes = needs.sizes * 0
            natural, offsets, logs, of_squares = self._parts(self._solve(self._flat(needs), width))
            args = self._features, terms, posterior, data.blockwise, self.has_sampling_weights
            spread = rows.scan(
                structural.spread, *args, natural, offsets, logs, of_squares, width=width
            )
        return Covariances(*(response @ s[0] @ response.T for s in (spread.fixed, spread.whole)))

    # Vectors are lines (q, D): sums of the E-step, or the parameters that multiply those.

    def _flat(self, sums: mixture.FeatureSums) -> Host:
        _, q, k, _, n_items = sums.totals.shape
        answers = -np.broadcast_to(sums.answers, (1, q, k, n_items))
        return _joined(sums.totals, answers, sums.sizes, np.zeros((1, q, n_items)))

    def _parts(self, lines: Host) -> list[Host]:
        """Those for the features, the answers, the classes and the squares."""
        k, n_items = len(self.shares), self.rows.n_items
        shapes = [(k, len(self._features), n_items), (k, n_items), (k,), (n_items,)]
        pieces = np.split(lines, np.cumsum([np.prod(shape) for shape in shapes[:-1]]), axis=1)
        return [piece.reshape(1, -1, *shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def _maximiser(self, sums: Host) -> Host:
        totals, minus_answers, sizes, of_squares = self._parts(sums)
        family = self._model.family
        moments = Moments(totals, sizes, -minus_answers, entropy=sizes, won=sizes)  # two unused
        items, shares = self._model.maximise(moments)
        if items.variances is not None and Square() not in self._features:
            measured = family.measured(self.rows.n_items)
            of_squares = np.where(measured, -0.5 / items.variances[:, :, 0], 0)
        natural = family.natural(items)
        offsets = np.broadcast_to(natural.offsets, minus_answers.shape)
        return _joined(natural.weights, offsets, np.log(shares), of_squares)

    def _solve(self, needs: Host, width: int) -> Host:
        rows, posterior, k = self.rows, self.posterior.blockwise, len(self.shares)
        sums = self._flat(rows.scan(mixture.sums_by_class, self._features, posterior, k, width=k))

        def through_m_step(lines: Host) -> Host:
            step = _STEP * np.abs(sums).sum() / (np.abs(lines).sum(axis=1, keepdims=True) + 1e-100)
            ahead, back = (self._maximiser(sums + sign * step * lines) for sign in (1, -1))
            return (ahead - back) / (2 * step)

        def through_e_step(lines: Host) -> Host:
            natural, offsets, logs, _ = self._parts(lines)
            args = self._features, posterior, natural, offsets, logs
            return self._flat(rows.scan(structural.missing_information, *args, width=width))

        tol = max(1e-8, 100 * rows.frame.eps)
        found, solved = conjugate_gradients(through_m_step, through_e_step, needs, tol)
        if not solved:
            warn(
                "The fit is not at a sharp maximum of its likelihood, so the standard errors may "
                "be too small. Let it converge on these responses, or fit fewer classes."
            )
        return found


def _joined(*parts: Host) -> Host:
    return np.concatenate([part.reshape(part.shape[1], -1) for part in parts], axis=1)
