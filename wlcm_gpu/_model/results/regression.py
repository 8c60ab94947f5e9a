"""What a model with covariates keeps of them, to apply itself to its subjects and to new ones."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.errors import warn
from ..._core.rows import Rows
from ..job.columns import side_columns
from ..job.design import Scaling, check_independent, with_all
from ..job.variables import Variables, as_fitted, variables_by_wave
from ..mixture.priors import Logit, LogitChain, OverWaves
from ..mixture.priors.logit import Coefficients, Layout, Term
from .classes import Names, titles
from .mixture_rule import Mixture
from .storage import Fields, Storable

SEPARATED = 50  # a standard error for a standard deviation, which no overlap of classes gives


class Logits(NamedTuple):
    """For m terms and K classes, as `Covariates` has them."""

    coef: Host
    covariance: Host
    covariance_fixed: Host
    is_loose: Host  # (m, K): those without a finite estimate, whose covariances are NaN


class Applied(NamedTuple):
    """A mixture whose prior goes by covariates, with some subjects' own."""

    rule: Mixture
    side: Host  # (T x N, 1 + P)
    known: Host  # (N,): who has all of them

    def beside(self, rows: Rows) -> Rows:
        """The subjects' answers, with their covariates."""
        return rows.beside(side_columns(self.side, rows))


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(Storable, tag="Regression"):
    """The logits of `priors.logit`, for covariates in the units of a `Scaling`."""

    names: tuple[str, ...]
    references: dict[str, str]
    values: Host  # (1 or T, N, P): the fitted subjects' own, with NaN for those left out
    centres: Host
    units: Host
    n_waves: int = 1
    stationary: bool = False
    by_move: bool = False
    idle: Host  # (T, P): where a covariate is constant, and so has no slope
    coef: Host  # (K, m); empty until it is fitted
    # (3, K, m, K, m), in no class's terms: the sandwich, the same for known profiles, and what the
    # directions on the boundary would add at least.
    covariances: Host

    @staticmethod
    def of(
        variables: Variables, weights: Host, chain: OverWaves | None = None, by_move: bool = False
    ) -> "Regression":
        """For values (1 or T, N, P) and the subjects' weights (N,)."""
        names, used = variables.names, with_all(variables, weights)
        n_waves, stationary = (chain.n_waves, chain.stationary) if chain else (1, False)
        known = variables.values[:, used]
        scaling = Scaling.of(names, np.concatenate(known))
        idle = np.zeros((n_waves, len(names)), bool)
        if len(known) > 1:
            for waves in [[0], list(range(1, n_waves))] if stationary else np.c_[:n_waves].tolist():
                own = np.concatenate(known[waves])
                idle[waves] = constant = np.ptp(own, axis=0) == 0
                varied = np.array(names)[~constant].tolist()
                check_independent(varied, own[:, ~constant], f" in wave {waves[0]}")
        return Regression(
            names=names,
            references=variables.references,
            values=np.where(used[:, None], variables.values, np.nan),
            centres=scaling.centres,
            units=scaling.units,
            n_waves=n_waves,
            stationary=stationary,
            by_move=by_move,
            idle=idle,
            coef=np.zeros((0, 0)),
            covariances=np.zeros((3, 0, 0, 0, 0)),
        )

    @property
    def used(self) -> Host:
        """(N,): the subjects of the fit."""
        return _known(self.values)

    def side(self, values: Host, n_waves: int) -> Host:
        """(T x N, 1 + P), for values (1 or T, N, P)."""
        columns = Scaling(self.centres, self.units).columns(values, _known(values))
        counts = np.insert(~self.idle, 0, True, axis=1)[
            np.arange(n_waves).clip(0, self.n_waves - 1)
        ]
        return np.concatenate(columns * counts[:, None, :])

    def prior(self, side: Host, chain: object) -> Logit | LogitChain:
        """In the place of shares, or of a plain `chain`."""
        reach = tuple(np.abs(side).max(axis=0).tolist())
        if not isinstance(chain, OverWaves):
            return Logit(reach)
        idle = tuple((wave, column + 1) for wave, column in np.argwhere(self.idle).tolist())
        return LogitChain(**chain.settings(), reach=reach, by_move=self.by_move, idle=idle)

    def layout(self, k: int, n_waves: int | None = None) -> Layout:
        """For the fitted waves, or for so many."""
        shape = len(self.names) + 1, n_waves or self.n_waves, k
        return Layout.of(*shape, self.stationary, self.by_move)

    def applied(self, plain: Mixture, covariates: UserArray | None, n_subjects: int) -> Applied:
        """The `plain` mixture under these logits, for new covariates or for the fit's own."""
        n_waves, values, k = plain.prior.rows_per_subject, self.values, len(self.coef)
        if covariates is not None:
            given = variables_by_wave(covariates, n_subjects, n_waves, every_level=True)
            values = as_fitted(given, self.names, self.references)
        side, fitted = self.side(values, n_waves), self.layout(k).terms
        coef = self.coef[:, [fitted.index(term) for term in self.layout(k, n_waves).terms]]
        rule = plain.with_prior(self.prior(side, plain.prior), Coefficients(coef[None, None]))
        return Applied(rule, side, _known(values))

    def to_own_units(self, k: int) -> Host:
        """(m, m), for the coefficients of the terms."""
        terms, places = self.layout(k)
        change = np.zeros((len(terms), len(terms)))
        change[places[:, :, None], places[:, None, :]] = Scaling(
            self.centres, self.units
        ).to_own_units
        return change

    def against_first(self) -> Logits:
        """The coefficients against class 0, in the covariates' own units."""
        k, m = self.coef.shape
        contrast = np.eye(k) - np.eye(k)[0]
        standard, own = np.kron(contrast, np.eye(m)), np.kron(contrast, self.to_own_units(k))
        whole, fixed, held = self.covariances.reshape(3, k * m, k * m)
        variances = np.vecdot(standard @ whole, standard)
        is_loose = (np.vecdot(standard @ held, standard) > variances) | (variances > SEPARATED**2)

        def by_term(covariance: Host) -> Host:
            found = np.where(is_loose[:, None] | is_loose, np.nan, own @ covariance @ own.T)
            return found.reshape(k, m, k, m).transpose(1, 0, 3, 2)

        coef = (own @ self.coef.ravel()).reshape(k, m).T
        return Logits(coef, by_term(whole), by_term(fixed), is_loose.reshape(k, m).T)

    def term_names(self, k: int, class_names: Names) -> tuple[str, ...]:
        """What each term is called in a table."""

        def name(term: Term) -> str:
            column = ("intercept", *self.names)[term.column]
            wave = "later waves" if term.wave and self.stationary else f"wave {term.wave}"
            origin = "" if term.origin is None else f" from {titles(class_names, k)[term.origin]}"
            return column if self.n_waves == 1 else f"{wave}{origin}: {column}"

        return tuple(map(name, self.layout(k).terms))

    def of_classes(self, order: Host) -> Self:
        """With the classes in another order."""
        terms = self.layout(len(order)).in_order(order)
        covariances = self.covariances[np.ix_(np.arange(3), order, terms, order, terms)]
        return dataclasses.replace(self, coef=self.coef[order][:, terms], covariances=covariances)

    @property
    def format_version(self) -> int:
        return 3

    def to_arrays(self) -> Fields:
        return vars(self)

    def check_whole(self) -> None:
        k, p = len(self.coef), len(self.names)
        shapes = self.coef.shape, self.centres.shape, self.units.shape, self.idle.shape
        if shapes != ((k, len(self.layout(k).terms)), (p,), (p,), (self.n_waves, p)):
            raise ValueError("its covariates disagree with their coefficients")


def _known(values: Host) -> Host:
    return np.asarray(~np.isnan(values).any(axis=(0, 2)))


def warn_of_no_covariates() -> None:
    """Where a model with covariates is applied without any."""
    warn(
        "The model has covariates, but none were given. So every subject gets the classes' "
        "probabilities of an average one. Pass covariates= for their own."
    )
