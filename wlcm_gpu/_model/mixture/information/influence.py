"""How each subject moves a second step through the mixture that was fitted first.

That influence is C A⁻¹ s, with the subject's score s, the observed information A, and the
derivative C of the second step's equations in the mixture's parameters.
"""

import functools

import numpy as np

from ...._core.errors import InputError, warn
from ...._core.rows import Rows
from ...._kernels import information, structural
from ..derivatives import derivatives_of
from ..likelihood import LinearLikelihood
from ..model import MixtureModel
from ..records import Parameters
from .implicit import ImplicitInformation
from .sandwich import sandwich
from .sums import LEAST_ROWS, MOST_PARAMETERS, floors_of, under_shares

_QUICK_MATRIX = 1500  # parameters: for more, a linear family's products take less time than that


class Influence:
    """Of a mixture under shares, given its rows' posteriors."""

    def __init__(self, model: MixtureModel, parameters: Parameters, posterior: Rows) -> None:
        self._model, self._posterior = model, posterior
        self._shares = parameters.prior.shares[0, 0]
        self._is_linear = isinstance(model.likelihood, LinearLikelihood)
        self._inverse = None
        try:
            self._family = derivatives_of(model.family, parameters.family)
        except InputError:
            if not self._is_linear:
                raise
            return
        size = self._family.k * self._family.size
        if size <= (_QUICK_MATRIX if self._is_linear else MOST_PARAMETERS):
            (found,), _ = under_shares(model, [parameters], False, posterior)
            self._inverse = None if (inverse := sandwich(found)).fault else inverse
        if self._inverse is None and not self._is_linear:
            warn(
                f"This fit of the {model.family.description} family is too large, or not at a "
                "sharp maximum. The standard errors take it as known, so they are too small where "
                "its classes rest on few answers."
            )

    def on(
        self, terms: structural.TermsOf, data: Rows, n_equations: int, by_label: bool
    ) -> structural.InfluenceOf | None:
        """For a kernel; or None if the fit has to count as known.

        Unless the equations go `by_label`, they go by the answers' likelihood in each class, which
        does not depend on the shares.
        """
        args = terms, self._posterior.blockwise, data.blockwise
        width = 4 * n_equations * len(self._shares)
        if self._inverse is None:
            if not self._is_linear:
                return None
            return ImplicitInformation(self._model, self._posterior).influence(
                *args, by_label, width
            )

        rows, family = self._model.given, self._family
        k, free = len(self._shares), self._inverse.free
        floors = floors_of(rows, self._shares)
        width = max(width, 2 * family.size)
        found = rows.scan(
            information.equation_derivatives,
            family,
            floors,
            *args,
            width=width,
            least_rows=LEAST_ROWS,
            threaded=True,
        )
        slopes = np.hstack([found.of_family, found.of_shares * by_label])
        directions = (free @ (self._inverse.inverse @ (free.T @ slopes.T))).T
        of_family, of_logits = directions[:, :-k].reshape(n_equations, k, -1), directions[:, -k:]
        of_shares = of_logits - (of_logits @ self._shares)[:, None]
        return functools.partial(information.influence, family, floors, of_family, of_shares)

    @property
    def rows(self) -> Rows:
        """As the influence must see them."""
        return self._model.rows if self._inverse is None else self._model.given

    @property
    def width(self) -> int:
        """The values that it holds for a row."""
        if self._inverse is not None:
            return 2 * self._family.size
        form = self._model.family.linear
        return (
            self.rows.n_items * len(form.features) // 2 if form and not self.rows.is_sparse else 0
        )
