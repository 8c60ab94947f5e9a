"""A linear family's observed information by its products, for more parameters than a matrix holds.

By Louis's identity, the observed information is the complete information less the missing one.
Both are worked with here as maps between two kinds of vector:

- *sums*, as an E-step makes them: of the features, of the answers, and of the classes' weights;
- *natural parameters*, each of which multiplies one of those sums in the log-likelihood.

The M-step takes sums to natural parameters, and its derivative M is the inverse of the complete
information. The E-step takes natural parameters to sums, and its derivative E is the missing
information. So the observed information is M⁻¹ - E. Conjugate gradients solve a system in it with
one pass for each step, and no matrix is ever formed.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...._core.arrays import Array, Host
from ...._core.errors import warn
from ...._core.rows import Rows
from ...._kernels import mixture, structural
from ...._solvers.conjugate import conjugate_gradients
from ..likelihood import LinearLikelihood
from ..model import MixtureModel
from ..records import Statistics

_STEP = 1e-6  # of the M-step's central differences


class Direction(NamedTuple):
    """q vectors of natural parameters, by the sums that they multiply."""

    weights: Host  # (1, q, K, F, J): with the sums of the features
    offsets: Host  # (1, q, K, J): with minus the weight on each item
    log_shares: Host  # (1, q, K): with the classes' weights
    square_weights: Host  # (1, q, J): with the squared answers, where all classes share them


class ImplicitInformation:
    """Of a model with a linear family and the prior of shares, given its rows' posteriors."""

    def __init__(self, model: MixtureModel, posterior: Rows) -> None:
        assert isinstance(model.likelihood, LinearLikelihood)
        self._model, self._form, self._posterior = model, model.likelihood.form, posterior
        self.features, self._k = self._form.features, posterior.n_items

    def influence(
        self, terms: structural.TermsOf, posterior: Array, data: Array, by_label: bool, width: int
    ) -> structural.InfluenceOf:
        """As `Influence.on`."""
        args, planes = (self.features, terms, posterior, data), len(self.features)
        rows = self._model.rows
        derivatives = rows.scan(structural.equation_derivatives, *args, width=width, planes=planes)
        if not by_label:
            derivatives.sizes = np.zeros_like(derivatives.sizes)
        return functools.partial(
            structural.influence, self.features, self.solve(derivatives, width)
        )

    def solve(self, sums: mixture.FeatureSums, width: int) -> Direction:
        """x with (M⁻¹ - E) x = b, for q vectors b of sums, which have q in the place of S."""
        rows, posterior, k = self._model.rows, self._posterior.blockwise, self._k
        scan = functools.partial(rows.scan, planes=len(self.features))
        at_fit = scan(mixture.sums_by_class, self.features, posterior, k, width=k)
        times_m = functools.partial(self._m_step_derivative, self._flat(at_fit))

        def times_e(vectors: Host) -> Host:
            weights, offsets, log_shares, _ = self._split(vectors)
            args = self.features, posterior, weights, offsets, log_shares
            return self._flat(scan(structural.missing_information, *args, width=width))

        tol = max(1e-8, 100 * rows.frame.eps)
        found, solved = conjugate_gradients(times_m, times_e, self._flat(sums), tol)
        if not solved:
            warn(
                "The fit is not at a sharp maximum of its likelihood, so the standard errors may "
                "be too small. Let it converge on these responses, or fit fewer classes."
            )
        return self._split(found)

    def _m_step_derivative(self, at_fit: Host, vectors: Host) -> Host:
        """M times q vectors of sums, by central differences about the fit's own sums."""
        step = _STEP * np.abs(at_fit).sum() / (np.abs(vectors).sum(axis=1, keepdims=True) + 1e-100)
        ahead, back = self._m_step(at_fit + step * vectors), self._m_step(at_fit - step * vectors)
        return (ahead - back) / (2 * step)

    def _m_step(self, sums: Host) -> Host:
        """From q vectors of sums to as many of natural parameters."""
        totals, minus_answers, sizes, no_squares = self._split(sums)
        statistics = Statistics(self._form.from_totals(totals), sizes, -minus_answers)
        of_family, of_prior = self._model.m_step(statistics, None)
        weights, offsets = self._form.natural(of_family)
        shared = self._form.square_weights(of_family)
        return _flattened(
            weights,
            np.broadcast_to(offsets, minus_answers.shape),
            np.log(of_prior.shares),
            no_squares if shared is None else shared,
        )

    def _flat(self, sums: mixture.FeatureSums) -> Host:
        """As vectors (q, D). No posterior changes the sums of squares, so their place holds 0."""
        _, q, k, _, n_items = sums.totals.shape
        answers = np.broadcast_to(sums.answers, (1, q, k, n_items))
        return _flattened(sums.totals, -answers, sums.sizes, np.zeros((1, q, n_items)))

    def _split(self, vectors: Host) -> Direction:
        """The four parts of vectors (q, D) of either kind."""
        k, n_items = self._k, self._model.rows.n_items
        shapes = [(k, len(self.features), n_items), (k, n_items), (k,), (n_items,)]
        pieces = np.split(vectors, np.cumsum([np.prod(shape) for shape in shapes[:-1]]), axis=1)
        return Direction._make(
            piece.reshape(1, -1, *shape) for piece, shape in zip(pieces, shapes, strict=True)
        )


def _flattened(*parts: Host) -> Host:
    """Arrays (1, q, ...) as vectors (q, D)."""
    return np.concatenate([part.reshape(part.shape[1], -1) for part in parts], axis=1)
