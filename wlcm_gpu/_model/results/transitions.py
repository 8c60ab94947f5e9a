"""What `transitions` returns."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Self, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import Seed, check_count, generator
from ..._core.errors import InputError, listing, warn
from ..._core.place import Place, to_host
from ..._core.rows import Rows
from ..._kernels.mixture import Keep
from ..._rows.tables import in_memory
from ..._solvers.conditioning import checked
from ..job import Options, takes_options
from ..job.waves import as_waves, weights_by_wave
from ..mixture.priors import MarkovChain
from . import summary
from .base import Record, long_table
from .expected import Expectation
from .fitted_mixture import FittedMixture
from .imputed import allowing_gaps, as_given, check_imputing, imputed
from .mixture_rule import Mixture
from .sample import Sample, drawn_responses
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

    @takes_options
    def log_prob(self, waves: Sequence[UserArray], **options: Unpack[Options]) -> UserArray:
        """Each subject's log-likelihood over all of its waves, summed over its paths.

        Over the fitted subjects, and under their weights, these add up to `log_likelihood`.

        Parameters
        ----------
        waves, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        array of shape (n,)
            Of the answers that each subject gave, as in `RefinedFit.log_prob`.

        Examples
        --------
        >>> waves = [wg.simulate("poisson", 200, 9, 2, 5, random_state=0).responses] * 2
        >>> found = wg.transitions(waves, 2, random_state=0)
        >>> bool(np.isclose(found.log_prob(waves).sum(), found.log_likelihood))
        True
        """
        given, rule = as_waves(waves, options, self.items), self._rule_for(len(waves))
        self._warn_of_lacking_totals()

        def by_subject(rows: Rows) -> Rows:
            assert isinstance(rule.prior, MarkovChain)
            return rule.prior.log_likelihoods(rule.log_probs(rows), rule.parameters.prior)

        with self.opened(given.stack, given.options, lambda: None) as job:
            return job.column(checked(self.scored(job.rows.weighted(None)), by_subject))

    def sample(self, n_subjects: int, random_state: Seed = None) -> Sample:
        """Draw new subjects for the fitted waves. A seed gives the same ones in every library.

        Parameters
        ----------
        n_subjects, random_state
            As in `RefinedFit.sample`.

        Returns
        -------
        Sample
            With `responses`, a list of T arrays (n, J), and `labels` (n, T). They are in the
            library of `theta` and on its device.

        Examples
        --------
        >>> waves = [wg.simulate("poisson", 200, 9, 2, 5, random_state=0).responses] * 3
        >>> drawn = wg.transitions(waves, 2, random_state=0).sample(5, random_state=0)
        >>> len(drawn.responses), drawn.responses[0].shape, drawn.labels.shape
        (3, (5, 9), (5, 3))
        """
        n, rng = check_count("n_subjects", n_subjects), generator(random_state)
        rule = self._rule_for(self.labels.shape[1])
        assert isinstance(rule.prior, MarkovChain)
        labels = rule.prior.draw(rng, rule.parameters.prior, n)
        waves = [drawn_responses(self, rule, of_wave, rng) for of_wave in labels.T]
        return Sample(waves, Place.of(self.theta).put(labels, "int64"))

    @takes_options
    def expected(self, waves: Sequence[UserArray], **options: Unpack[Options]) -> list[UserArray]:
        """The answers that the fit expects of some subjects in each wave, given all of their waves.

        Each wave's are as in `Fit.expected`, under the probabilities of `predict_proba`.

        Parameters
        ----------
        waves, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`.

        Returns
        -------
        list of T arrays of shape (n, J)
            With the items in the fit's order.

        Examples
        --------
        >>> before = np.repeat([[9, 0], [9, 0], [9, 0], [0, 9]], 20, axis=0)
        >>> after = np.repeat([[9, 0], [9, 0], [0, 9], [0, 9]], 20, axis=0)
        >>> found = wg.transitions([before, after], 2, family="poisson", random_state=0)
        >>> found.expected([np.array([[8, 0]]), np.array([[0, 7]])])[1].round(2)
        array([[0., 9.]])
        """
        given, rule = as_waves(waves, options, self.items), self._rule_for(len(waves))
        with self.opened(given.stack, given.options, lambda: None) as job:
            found = checked(job.rows, partial(Expectation.of, self, rule))
            return _split(job.per_row(found.everywhere()), len(waves))

    @takes_options
    def impute(
        self, waves: Sequence[UserArray], *, likeliest: bool = False, **options: Unpack[Options]
    ) -> list[UserArray]:
        """A copy of some waves, with what `expected` gives in their gaps and in missed waves.

        Parameters
        ----------
        waves, kernel, device, library, nan_policy, absent, shortcuts, progress, group
            As in `predict`, but gaps are allowed even if the fit had none.
        likeliest : bool
            As in `Fit.impute`.

        Returns
        -------
        list of T arrays of shape (n, J), or tables
            Each as `Fit.impute` gives it.

        Examples
        --------
        >>> before = np.repeat([[9, 0], [9, 0], [9, 0], [0, 9]], 20, axis=0)
        >>> after = np.repeat([[9, 0], [9, 0], [0, 9], [0, 9]], 20, axis=0)
        >>> found = wg.transitions([before, after], 2, family="poisson", random_state=0)
        >>> found.impute([np.array([[8, 0]]), np.full((1, 2), np.nan)])[1].round(2)
        array([[6., 3.]])
        """
        if isinstance(waves, list | tuple):
            waves = [in_memory(wave) for wave in waves]
        given = as_waves(waves, allowing_gaps(options), self.items)
        rule = self._rule_for(len(waves))
        check = partial(check_imputing, rule, likeliest, waves, given.items)
        with self.opened(given.stack, given.options, check) as job:
            filled = _split(imputed(self, rule, job), len(waves))
        return [as_given(wave, given.items, own) for wave, own in zip(waves, filled, strict=True)]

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


def _split(stacked: UserArray, n_waves: int) -> list[UserArray]:
    """Rows (T x N, J), as a matrix for each wave."""
    n = stacked.shape[0] // n_waves
    return [stacked[t * n : (t + 1) * n, :] for t in range(n_waves)]
