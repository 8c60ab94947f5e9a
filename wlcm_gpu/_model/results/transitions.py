"""What `transitions` returns."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.checks import Seed, check_count, generator
from ..._core.errors import InputError, listing, warn
from ..._core.place import Place, to_host
from ..._rows.tables import in_memory
from ..job import Options, takes_options
from ..job.waves import as_waves
from ..mixture.priors import MarkovChain
from . import summary
from .base import Record, long_table
from .classes import Names, class_columns, in_order, renumbered, titles
from .fitted_mixture import FittedMixture, Profiles
from .imputed import allowing_gaps, as_given, check_imputing
from .mixture_rule import Mixture
from .new_waves import NewWaves
from .regression import Regression, warn_of_no_covariates
from .relations import Covariates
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
    variances, categories, category_probabilities, class_names
        As for `lca`.
    invariant : bool
        Whether the profiles are the same in every wave. If not, `theta`, `answered`, `variances`
        and `category_probabilities` have a leading axis of T.
    covariates : Covariates or None
        All logits, with their standard errors. `initial` and `matrices` are then means over the
        subjects, and a subject who lacks a covariate has the label -1.
    initial_slopes, initial_slopes_se : arrays of shape (P, K), or None
        The first wave's log-odds against class 0, for one unit of each covariate.
    slopes, slopes_se : arrays of shape (T - 1, P, K), or None
        The same for the class that each step leads to. By move, they are (T - 1, K, P, K), with the
        class that it leaves on the second axis.
    """

    method: str = "transitions"
    initial: UserArray
    matrices: UserArray
    labels: UserArray
    probabilities: UserArray
    stationary: bool
    regression: Regression | None = None

    invariant: ClassVar[bool] = True

    @property
    def covariates(self) -> Covariates | None:
        """All logits, against class 0."""
        if self.regression is None:
            return None
        return Covariates.of(self.regression, "transitions", self.class_names)

    def wave(self, t: int) -> Profiles:
        """The profiles in wave t, for a table or a plot."""
        if not -(n_waves := self.labels.shape[1]) <= t < n_waves:
            raise InputError(f"The waves are 0 to {n_waves - 1}, so there is no wave {t}.")
        shares = self.shares[t]
        shares = to_host(self.class_sizes) if np.isnan(shares).any() else shares
        sizes = shares / shares.sum() * to_host(self.class_sizes).sum()
        return Profiles.of(self, class_sizes=Place.of(self.theta).put(sizes))

    @property
    def shares(self) -> Host:
        """(T, K): the classes' shares in each wave."""
        first = to_host(self.initial)
        return np.array(
            list(itertools.accumulate(to_host(self.matrices), np.matmul, initial=first))
        )

    @property
    def initial_slopes(self) -> Host | None:
        """(P, K)."""
        return self._slopes("coef")[0]

    @property
    def initial_slopes_se(self) -> Host | None:
        """(P, K)."""
        return self._slopes("se")[0]

    @property
    def slopes(self) -> Host | None:
        """(T - 1, P, K), or by move (T - 1, K, P, K)."""
        return self._slopes("coef")[1]

    @property
    def slopes_se(self) -> Host | None:
        """Likewise."""
        return self._slopes("se")[1]

    def _slopes(self, name: str) -> tuple[Host, Host] | tuple[None, None]:
        if self.regression is None:
            return None, None
        k = self.n_clusters
        found = getattr(self.covariates, name)[self.regression.layout(k).places[:, 1:]]
        of_moves = found[1:].reshape(-1, k, *found.shape[1:])
        return found[0], of_moves if self.regression.by_move else of_moves[:, 0]

    @property
    def headline(self) -> str:
        subjects, n_waves = summary.subjects(self.labels[:, 0]), self.labels.shape[1]
        size = f"{subjects} x {self.n_items:,} items x {n_waves} waves"
        figures = f"log-likelihood {self.log_likelihood:,.1f}, BIC {self.bic:,.1f}"
        state = "" if self.info.converged else " (not converged)"
        return f"Transitions: {size}, {self.n_clusters} classes{state}; {figures}"

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each move: the wave that it leaves, its two classes, and its probability."""
        classes, waves = np.arange(self.n_clusters), np.arange(self.matrices.shape[0])
        columns = class_columns(self.class_names, classes[:, None], "from")
        columns |= class_columns(self.class_names, classes, "to")
        return long_table(wave=waves[:, None, None], **columns, probability=self.matrices)

    def _details(self) -> list[str]:
        logits = self.covariates
        return [*super()._details(), *([logits.summary()] if logits else [])]

    def _details_in_html(self) -> str:
        logits = self.covariates
        return super()._details_in_html() + (logits._repr_html_() if logits else "")

    def _tables(self) -> list[summary.Table]:
        def shares(values: UserArray, meaning: str) -> tuple[str, ...]:
            return *(f"{share:.1%}" for share in to_host(values)), meaning

        names = titles(self.class_names, self.n_clusters)
        is_one = self.stationary and self.regression is None
        moves: summary.Table = [(*names, "share of")]
        moves.append(shares(self.initial, "all, in wave 0"))
        for t, matrix in enumerate(to_host(self.matrices)[: 1 if is_one else None]):
            step = "each wave to the next" if is_one else f"wave {t} to {t + 1}"
            moves += [shares(row, f"{names[c]}, from {step}") for c, row in enumerate(matrix)]
        return [moves, *self._profile_tables()]

    def _profile_tables(self) -> list[summary.Table]:
        return self._tables_with(None)

    @takes_options
    def predict(
        self,
        waves: Sequence[UserArray],
        covariates: UserArray | None = None,
        **options: Unpack[Options],
    ) -> UserArray:
        """The most probable class of some subjects in each wave, given all of their waves.

        Parameters
        ----------
        waves : list of T arrays of shape (n, J)
            As in `transitions`, from the first wave on. There may be fewer than were fitted, but at
            least 2; and more, if the fit is stationary. Tables are matched to `items` by name.
        covariates : table, array, list of T of them, or None
            As in `transitions`, if the fit had any. A subject who lacks one gets -1, or NaN.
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
        with self._opened_waves(waves, covariates, options) as new:
            return new.labels()

    @takes_options
    def predict_proba(
        self,
        waves: Sequence[UserArray],
        covariates: UserArray | None = None,
        **options: Unpack[Options],
    ) -> UserArray:
        """The class probabilities of some subjects in each wave, given all of their waves.

        Parameters
        ----------
        waves, covariates, kernel, device, library, nan_policy, absent, shortcuts, progress, group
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
        with self._opened_waves(waves, covariates, options) as new:
            return new.probabilities(self.n_clusters)

    @takes_options
    def log_prob(
        self,
        waves: Sequence[UserArray],
        covariates: UserArray | None = None,
        **options: Unpack[Options],
    ) -> UserArray:
        """Each subject's log-likelihood over all of its waves, summed over its paths.

        Over the fitted subjects, and under their weights, these add up to `log_likelihood`.

        Parameters
        ----------
        waves, covariates, kernel, device, library, nan_policy, absent, shortcuts, progress, group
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
        self._warn_of_lacking_totals()
        with self._opened_waves(waves, covariates, options) as new:
            return new.log_likelihoods()

    def sample(self, n_subjects: int, random_state: Seed = None) -> Sample:
        """Draw new subjects for the fitted waves. A seed gives the same ones in every library.

        After a fit with covariates, they follow the mean probabilities of `initial` and `matrices`.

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
        n_waves, working = self.labels.shape[1], self.over(self.labels.shape[1])
        rule = working._rule_to_apply()
        assert isinstance(rule.prior, MarkovChain)
        labels = rule.prior.draw(rng, rule.parameters.prior, n)
        firsts = np.arange(n_waves) * (0 if self.invariant else self.n_clusters)
        waves = [drawn_responses(working, rule, of_wave, rng) for of_wave in (labels + firsts).T]
        return Sample(waves, Place.of(self.theta).put(labels, "int64"))

    @takes_options
    def expected(
        self,
        waves: Sequence[UserArray],
        covariates: UserArray | None = None,
        **options: Unpack[Options],
    ) -> list[UserArray]:
        """The answers that the fit expects of some subjects in each wave, given all of their waves.

        Each wave's are as in `Fit.expected`, under the probabilities of `predict_proba`.

        Parameters
        ----------
        waves, covariates, kernel, device, library, nan_policy, absent, shortcuts, progress, group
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
        with self._opened_waves(waves, covariates, options) as new:
            return new.expected()

    @takes_options
    def impute(
        self,
        waves: Sequence[UserArray],
        covariates: UserArray | None = None,
        *,
        likeliest: bool = False,
        **options: Unpack[Options],
    ) -> list[UserArray]:
        """A copy of some waves, with what `expected` gives in their gaps and in missed waves.

        Parameters
        ----------
        waves, covariates, kernel, device, library, nan_policy, absent, shortcuts, progress, group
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
        items = as_waves(waves, options, self.items).items
        check = partial(check_imputing, self._model(), likeliest, waves, items)
        with self._opened_waves(waves, covariates, allowing_gaps(options), check) as new:
            filled = new.filled()
        return [as_given(wave, items, own) for wave, own in zip(waves, filled, strict=True)]

    @contextlib.contextmanager
    def _opened_waves(
        self,
        waves: Sequence[UserArray],
        covariates: UserArray | None,
        options: Options,
        check: Callable[[], Any] = lambda: None,
    ) -> Iterator[NewWaves]:
        """Open some waves, with the model for as many."""
        given, working = as_waves(waves, options, self.items), self.over(len(waves))
        if covariates is not None and self.regression is None:
            raise InputError("The fit has no covariates. Leave them out, or fit with them.")
        rule = working._rule_to_apply()
        with working.opened(given.stack, given.options, check) as job:
            if self.regression is None or covariates is None:
                if self.regression:
                    warn_of_no_covariates()
                yield NewWaves(job, len(waves), working, rule, np.array(True))
            else:
                own = self.regression.applied(rule, covariates, job.rows.n_rows // len(waves))
                beside = dataclasses.replace(job, rows=own.beside(job.rows))
                yield NewWaves(beside, len(waves), working, own.rule, own.known)

    def over(self, n_waves: int) -> "Transitions":
        """With the rule for so many waves, and a column of Θ̂ for each of its family's classes.

        For the package's own use.
        """
        rule = self._model()
        assert isinstance(rule.prior, MarkovChain)
        if n_waves > rule.prior.n_waves and not (self.stationary and self.invariant):
            raise InputError(
                f"The fit knows the moves between {rule.prior.n_waves} waves, not {n_waves}. Pass "
                "no more than those, or fit with stationary=True and the same profiles in all."
            )
        chain = rule.prior.over_waves(rule.parameters.prior, n_waves)
        return dataclasses.replace(self, rule=rule.with_prior(*chain))

    def _model(self) -> Mixture:
        if self.rule is None:
            raise InputError(
                "This Transitions was pickled by a release that did not keep its model, so it "
                "cannot predict. Call transitions again."
            )
        return self.rule

    def _rule_to_apply(self) -> Mixture:
        rule = self._model()
        assert isinstance(rule.prior, MarkovChain)
        if rule.prior.unknown_steps:
            steps = listing([f"{t} and {t + 1}" for t in rule.prior.unknown_steps])
            warn(
                f"The fit does not know the moves between the waves {steps}, so what it carries "
                "from one of those to the other is a guess."
            )
        return rule

    def _relabelled(self, order: Host, names: Names) -> dict[str, Any]:
        return super()._relabelled(order, names) | {
            "initial": in_order(self.initial, order),
            "matrices": in_order(in_order(self.matrices, order), order, axis=-2),
            "labels": renumbered(self.labels, order),
            "probabilities": in_order(self.probabilities, order),
            "rule": self.rule and self.rule.of_classes(order),
            "regression": self.regression and self.regression.of_classes(order),
        }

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
        (n_subjects, n_waves), (n_items, k) = self.labels.shape, self.theta.shape[-2:]
        n_sets = 1 if self.invariant else n_waves
        shapes = self.initial.shape, self.matrices.shape, self.probabilities.shape
        if (
            shapes != ((k,), (n_waves - 1, k, k), (n_subjects, n_waves, k))
            or (self.items is not None and len(self.items) != n_items)
            or (self.rule is not None and self.rule.shape != (n_sets * k, n_items))
        ):
            raise ValueError("its parts disagree on the number of items, waves or classes")
