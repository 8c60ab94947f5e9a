"""What `transitions` returns."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import InputError, listing, warn
from ..._core.place import Place, to_host
from ..._core.rows import Rows
from ..._kernels.mixture import Keep
from ..._solvers.conditioning import checked
from ..job import Options, takes_options
from ..job.waves import as_waves, weights_by_wave
from ..mixture.priors import MarkovChain
from . import summary
from .base import Record, long_table
from .fitted_mixture import FittedMixture
from .mixture_rule import Mixture
from .storage import Fields

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Transitions(Record, FittedMixture, tag="Transitions"):
    """A hidden Markov model. Classes go by their falling share in the first wave.

    Attributes
    ----------
    initial : array of shape (K,)
        The classes' shares in the first wave.
    matrices : array of shape (T - 1, K, K)
        The probability of moving from a row's class to a column's, from each wave to the next;
        NaN for a step that no subject's answers span.
    theta : array of shape (J, K)
        The expected answers, which are the same in every wave.
    labels : array of shape (N, T)
        The most probable class given all of a subject's waves, in a missed wave too; -1 for a
        subject who has no weight, or no answer in any.
    probabilities : array of shape (N, T, K)
    class_sizes : array of shape (K,)
        The expected weight of each class's subjects, as a mean over the waves.
    family, log_likelihood, n_parameters, aic, bic, items, info, answered, metadata
        As for `lca`. BIC counts subjects, not their waves.
    variances, categories, category_probabilities
        As for `lca`.
    """

    method: str = "transitions"
    initial: UserArray
    matrices: UserArray
    labels: UserArray
    probabilities: UserArray
    stationary: bool

    @property
    def headline(self) -> str:
        n_subjects, n_waves = self.labels.shape
        size = f"{n_subjects:,} subjects x {self.n_items:,} items x {n_waves} waves"
        figures = f"log-likelihood {self.log_likelihood:,.1f}, BIC {self.bic:,.1f}"
        state = "" if self.info.converged else " (not converged)"
        return f"Transitions: {size}, {self.n_clusters} classes{state}; {figures}"

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each move: the wave that it leaves, its two classes, and its probability."""
        classes, waves = np.arange(self.n_clusters), np.arange(self.matrices.shape[0])
        columns = {"wave": waves[:, None, None], "from": classes[:, None], "to": classes}
        return long_table(**columns, probability=self.matrices)

    def _tables(self) -> list[summary.Table]:
        def shares(values: UserArray, meaning: str) -> tuple[str, ...]:
            return *(f"{share:.1%}" for share in to_host(values)), meaning

        moves: summary.Table = [(*(f"class {c}" for c in range(self.n_clusters)), "share of")]
        moves.append(shares(self.initial, "all, in wave 0"))
        for t, matrix in enumerate(to_host(self.matrices)[: 1 if self.stationary else None]):
            step = "each wave to the next" if self.stationary else f"wave {t} to {t + 1}"
            moves += [shares(row, f"class {c}, from {step}") for c, row in enumerate(matrix)]
        return [moves, *self._tables_with(None)]

    @takes_options
    def predict(self, waves: Sequence[UserArray], **options: Unpack[Options]) -> UserArray:
        """The most probable class of some subjects in each wave, given all of their waves.

        Parameters
        ----------
        waves : list of T arrays of shape (n, J)
            As in `transitions`, from the first wave on. There may be fewer than were fitted, but at
            least 2; and more, if the fit is stationary. Tables are matched to `items` by name.
        kernel, device, library, nan_policy, absent, shortcuts, progress
            As in `Fit.predict`.
        group
            Not supported.

        Returns
        -------
        array of shape (n, T)
            -1 for a subject without any answer.

        Examples
        --------
        >>> before = np.repeat([[9, 0], [9, 0], [9, 0], [0, 9]], 20, axis=0)
        >>> after = np.repeat([[9, 0], [9, 0], [0, 9], [0, 9]], 20, axis=0)
        >>> found = wg.transitions([before, after], 2, family="poisson", random_state=0)
        >>> found.predict([np.array([[8, 0]]), np.array([[0, 7]])])
        array([[0, 1]])
        """
        return self._classified(waves, options, "labels")[..., 0]

    @takes_options
    def predict_proba(self, waves: Sequence[UserArray], **options: Unpack[Options]) -> UserArray:
        """The class probabilities of some subjects in each wave, given all of their waves.

        Parameters
        ----------
        waves, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n, T, K)

        Examples
        --------
        >>> waves = [wg.simulate("poisson", 200, 9, 2, 5, random_state=0).responses] * 2
        >>> wg.transitions(waves, 2, random_state=0).predict_proba(waves).shape
        (200, 2, 2)
        """
        return self._classified(waves, options, "probabilities")

    def _classified(self, given: Sequence[UserArray], options: Options, keep: Keep) -> UserArray:
        """Labels (n, T, 1) or probabilities (n, T, K)."""
        waves = as_waves(given, options, self.items)
        rule, n_waves = self._rule_for(len(given)), len(given)

        def classify(rows: Rows) -> Host:
            model, parameters, seen = rule.model_on_any(rows)
            found = model.classify(parameters, keep).on_host()
            by_wave = found.reshape(n_waves, -1, found.shape[2])
            if keep == "labels":
                answering = weights_by_wave(seen.answers.rows, n_waves).max(axis=0) > 0
                by_wave = np.where(answering[:, None], by_wave, -1)
            return by_wave.swapaxes(0, 1)

        with self.opened(waves.stack, waves.options, lambda: None) as job:
            return job.small(
                checked(job.rows, classify)[None], "int64" if keep == "labels" else None
            )

    def _rule_for(self, n_waves: int) -> Mixture:
        if self.rule is None:
            raise InputError(
                "This Transitions was pickled by a release that did not keep its model, so it "
                "cannot predict. Call transitions again."
            )
        fitted, parameters = self.rule.prior, self.rule.parameters
        assert isinstance(fitted, MarkovChain)
        if n_waves > fitted.n_waves and not fitted.stationary:
            raise InputError(
                f"The fit knows the moves between {fitted.n_waves} waves, not {n_waves}. Pass no "
                "more than those, or fit with stationary=True."
            )
        prior, chain = fitted.over_waves(parameters.prior, n_waves)
        if prior.unknown_steps:
            steps = listing([f"{t} and {t + 1}" for t in prior.unknown_steps])
            warn(
                f"The fit does not know the moves between the waves {steps}, so what it carries "
                "from one of those to the other is a guess."
            )
        return dataclasses.replace(
            self.rule, prior=prior, parameters=parameters._replace(prior=chain)
        )

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        """The second release pickled no rule, and no sizes. Its BIC tells the subjects' weight."""
        if "rule" in fields:
            return cls(**fields)
        shares = [to_host(fields["initial"])]
        for matrix in to_host(fields["matrices"]):
            shares.append(shares[-1] if np.isnan(matrix).any() else shares[-1] @ matrix)
        penalty = fields["bic"] + 2 * fields["log_likelihood"]
        sizes = math.exp(penalty / fields["n_parameters"]) * np.mean(shares, axis=0)
        return cls(
            rule=None,
            class_sizes=Place.of(fields["theta"]).put(sizes.astype(shares[0].dtype)),
            **fields,
        )

    def check_whole(self) -> None:
        (n_subjects, n_waves), (n_items, k) = self.labels.shape, self.theta.shape
        shapes = self.initial.shape, self.matrices.shape, self.probabilities.shape
        if (
            shapes != ((k,), (n_waves - 1, k, k), (n_subjects, n_waves, k))
            or (self.items is not None and len(self.items) != n_items)
            or (self.rule is not None and self.rule.shape != (k, n_items))
        ):
            raise ValueError("its parts disagree on the number of items, waves or classes")
