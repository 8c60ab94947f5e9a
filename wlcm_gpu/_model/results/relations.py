"""What `covariates` and `outcomes` return."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._core.arrays import Host
from .base import Record, long_table
from .classes import Names, checked_names, checked_order, class_columns, titles
from .covariate_fit import CovariateFit
from .regression import Regression

if TYPE_CHECKING:
    import pandas as pd

Z_95 = 1.959964


def two_sided(estimates: Host, errors: Host) -> Host:
    """The p-values of normal estimates against 0."""
    from scipy.special import ndtr

    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(2 * ndtr(-np.abs(estimates / errors)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariates(Record, tag="Covariates"):
    """The log odds of each class against class 0. All arrays are NumPy's.

    Attributes
    ----------
    names : tuple of 1 + P str
        "intercept", and then the covariates. A text column has one for each level but its first.
        Those of a `Transitions` have the wave, and any class of origin, before each name.
    coef, se : arrays of shape (1 + P, K)
        Class 0 has zeros. The errors include the fit's own; they are NaN under separation.
    se_fixed : array of shape (1 + P, K)
        Sandwich errors that take the classes' profiles as known. Other programs report these for
        the methods in two and three steps, and `se` for that in one.
    covariance, covariance_fixed : arrays of shape (1 + P, K, 1 + P, K)
        For contrasts.
    references : dict
        Each text column's first level, which the others are set against.
    n_subjects : int
        Those with weight, an answer and every covariate.
    fit : RefinedFit or None
        For the method "one-step", the mixture with its new profiles.
    log_likelihood, baseline_log_likelihood : float or None
        For that method too: of that mixture, and of one without covariates on the same subjects.
    """

    method: str
    names: tuple[str, ...]
    coef: Host
    covariance: Host
    covariance_fixed: Host
    references: dict[str, str]
    n_subjects: int
    class_names: Names = None
    fit: CovariateFit | None = None
    baseline_log_likelihood: float | None = None
    regression: Regression | None = None  # of several waves, whose terms name classes too

    @staticmethod
    def of(regression: Regression, method: str, class_names: Names) -> "Covariates":
        """Those of a model in one step. For the package's own use."""
        coef, covariance, covariance_fixed, _ = regression.against_first()
        return Covariates(
            method=method,
            names=regression.term_names(coef.shape[1], class_names),
            coef=coef,
            covariance=covariance,
            covariance_fixed=covariance_fixed,
            references=regression.references,
            n_subjects=int(regression.used.sum()),
            class_names=class_names,
            regression=regression if regression.n_waves > 1 else None,
        )

    @property
    def log_likelihood(self) -> float | None:
        """Of the model in one step."""
        return None if self.fit is None else self.fit.log_likelihood

    @property
    def n_parameters(self) -> int | None:
        """Of the model in one step."""
        return None if self.fit is None else self.fit.n_parameters

    @property
    def se(self) -> Host:
        """(1 + P, K), with the fit's own error."""
        return np.sqrt(np.einsum("pkpk->pk", self.covariance))

    @property
    def se_fixed(self) -> Host:
        """(1 + P, K), with the fit taken as known."""
        return np.sqrt(np.einsum("pkpk->pk", self.covariance_fixed))

    @property
    def odds_ratios(self) -> Host:
        """(1 + P, K), for one unit of a covariate."""
        return _exp(self.coef)

    @property
    def p_values(self) -> Host:
        """(1 + P, K): two-sided, by `se`; NaN for class 0."""
        return two_sided(self.coef, self.se)

    @property
    def is_slope(self) -> Host:
        """(1 + P,): or else an intercept."""
        if self.method != "transitions":
            return np.arange(len(self.names)) > 0
        return np.array([not name.endswith(": intercept") for name in self.names])

    def relabel(
        self, order: Sequence[int] | None = None, names: Sequence[str] | None = None
    ) -> "Covariates":
        """As `Fit.relabel`. The odds are then against the new class 0."""
        if self.fit:  # it still has the contrasts that had no estimate against the old class 0
            fit = self.fit.relabel(order, names)
            found = Covariates.of(fit.regression, self.method, fit.class_names)
            baseline = self.baseline_log_likelihood
            return dataclasses.replace(found, fit=fit, baseline_log_likelihood=baseline)
        new = checked_order(order, self.coef.shape[1])
        class_names = checked_names(names, self.class_names, new)
        if self.regression:
            return Covariates.of(self.regression.of_classes(new), self.method, class_names)

        def against_first(values: Host, axis: int) -> Host:
            moved = np.moveaxis(values, axis, -1)[..., new]
            return np.moveaxis(np.where(new == new[0], 0, moved - moved[..., :1]), -1, axis)

        return dataclasses.replace(
            self,
            coef=against_first(self.coef, 1),
            covariance=against_first(against_first(self.covariance, 1), 3),
            covariance_fixed=against_first(against_first(self.covariance_fixed, 1), 3),
            class_names=class_names,
        )

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each class but 0 and each covariate, with the odds ratio's 95% interval."""
        columns = {
            "coef": self.coef,
            "se": self.se,
            "se_fixed": self.se_fixed,
            "odds_ratio": self.odds_ratios,
            "low": _exp(self.coef - Z_95 * self.se),
            "high": _exp(self.coef + Z_95 * self.se),
            "p_value": self.p_values,
        }
        first = class_columns(self.class_names, np.arange(1, self.coef.shape[1])[:, None])
        values = {name: values[:, 1:].T for name, values in columns.items()}
        return long_table(**first, covariate=self.names, **values)

    @property
    def headline(self) -> str:
        first = titles(self.class_names, 1)[0]
        return f"Odds of each class against {first} ({self.method}), {self.n_subjects:,} subjects"

    def _details(self) -> list[str]:
        table = self.table.drop(columns="se_fixed")
        notes = [f"{name} is set against {level}." for name, level in self.references.items()]
        if self.fit:
            notes.append(
                f"The log-likelihood is {self.log_likelihood:,.2f} with {self.n_parameters} "
                f"parameters, and {self.baseline_log_likelihood:,.2f} without the covariates."
            )
        return [table.to_string(index=False, float_format="{:.3g}".format), *notes]


def _exp(logs: Host) -> Host:
    with np.errstate(over="ignore"):
        return np.exp(logs)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcomes(Record, tag="Outcomes"):
    """Each class's mean of Q variables. All arrays are NumPy's.

    Attributes
    ----------
    names : tuple of Q str
        A text column has one for each level, whose mean is that level's share.
    means, se : arrays of shape (Q, K)
        The errors include the fit's own. NaN where too few of a class have a value. With
        covariates, these are the means that each class would have at `covariate_means`.
    se_fixed : array of shape (Q, K)
        Sandwich errors that take the fit as known, as other programs report them.
    wald, wald_fixed : arrays of shape (Q,)
        The test that all classes have one mean, by either kind of error, on K - 1 degrees of
        freedom.
    contrasts, contrasts_se : arrays of shape (Q, K, K)
        The mean of a row's class less that of a column's.
    n_subjects : array of shape (Q,)
        Those with weight, an answer, a value and every covariate.
    covariates, covariate_means : tuple of P str, and array of shape (P,)
        Their names, and their means among the subjects who have all of them.
    slopes, slopes_se, slopes_se_fixed : arrays of shape (Q, P, K), or None
        Each outcome's regression on the covariates within each class.
    """

    names: tuple[str, ...]
    means: Host
    se: Host
    se_fixed: Host
    wald: Host
    wald_fixed: Host
    n_subjects: Host
    covariance: Host | None = None  # (Q, K, K), of the means; a pickle of format 2 lacks it
    class_names: Names = None
    covariates: tuple[str, ...] = ()
    references: dict[str, str] | None = None
    covariate_means: Host | None = None
    slopes: Host | None = None
    slopes_se: Host | None = None
    slopes_se_fixed: Host | None = None

    @property
    def df(self) -> int:
        """The tests' degrees of freedom."""
        return self.means.shape[1] - 1

    @property
    def p_values(self) -> Host:
        """(Q,), of `wald`."""
        from scipy.special import chdtrc

        return chdtrc(self.df, self.wald)

    @property
    def contrasts(self) -> Host:
        """(Q, K, K)."""
        return self.means[:, :, None] - self.means[:, None, :]

    @property
    def contrasts_se(self) -> Host:
        """(Q, K, K), with the fit's own error."""
        between = np.nan if self.covariance is None else self.covariance
        variances = self.se[:, :, None] ** 2 + self.se[:, None, :] ** 2 - 2 * between
        return np.sqrt(np.maximum(variances, 0)) * (1 - np.eye(self.df + 1))

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each outcome and class."""
        columns = {
            "outcome": np.array(self.names)[:, None],
            **class_columns(self.class_names, np.arange(self.df + 1)),
            "mean": self.means,
            "se": self.se,
            "se_fixed": self.se_fixed,
            "wald": self.wald[:, None],
            "p_value": self.p_values[:, None],
        }
        return long_table(**columns)

    @property
    def contrast_table(self) -> "pd.DataFrame":
        """A row for each outcome and pair of classes. The p-values allow for no other tests."""
        ones, others = np.triu_indices(self.df + 1, 1)
        found, se = self.contrasts[:, ones, others], self.contrasts_se[:, ones, others]
        pairs = class_columns(self.class_names, ones)
        pairs |= class_columns(self.class_names, others, "other_class")
        outcome = np.array(self.names)[:, None]
        return long_table(
            outcome=outcome, **pairs, difference=found, se=se, p_value=two_sided(found, se)
        )

    @property
    def slope_table(self) -> "pd.DataFrame | None":
        """A row for each outcome, covariate and class; or None without covariates."""
        if self.slopes is None or self.slopes_se is None:
            return None
        return long_table(
            outcome=np.array(self.names)[:, None, None],
            covariate=np.array(self.covariates)[:, None],
            **class_columns(self.class_names, np.arange(self.df + 1)),
            slope=self.slopes,
            se=self.slopes_se,
            se_fixed=self.slopes_se_fixed,
            p_value=two_sided(self.slopes, self.slopes_se),
        )

    @property
    def headline(self) -> str:
        adjusted = f", adjusted for {', '.join(self.covariates)}" if self.covariates else ""
        tests = f"Wald tests on {self.df} degree(s) of freedom"
        return f"Class means by BCH (standard errors){adjusted}; {tests}"

    def _details(self) -> list[str]:
        import pandas as pd

        def with_errors(values: Host, errors: Host, rows: list[str]) -> pd.DataFrame:
            entries = np.vectorize("{:.4g} ({:.2g})".format)(values, errors).reshape(len(rows), -1)
            return pd.DataFrame(entries, rows, titles(self.class_names, self.df + 1))

        tests = {"Wald": self.wald, "p": self.p_values, "subjects": self.n_subjects}
        means = with_errors(self.means, self.se, list(self.names))
        tables = [pd.concat([means, pd.DataFrame(tests, means.index)], axis=1)]
        if self.slopes is not None and self.slopes_se is not None:
            rows = [
                f"{name} on {covariate}" for name in self.names for covariate in self.covariates
            ]
            tables.append(with_errors(self.slopes, self.slopes_se, rows))
        return [table.to_string(float_format="{:.3g}".format) for table in tables]
