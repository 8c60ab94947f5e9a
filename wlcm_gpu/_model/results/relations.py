"""What `covariates` and `outcomes` return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._core.arrays import Host
from .base import Record, long_table

if TYPE_CHECKING:
    import pandas as pd

Z_95 = 1.959964


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariates(Record, tag="Covariates"):
    """The log odds of each class against class 0. All arrays are NumPy's.

    Attributes
    ----------
    names : tuple of 1 + P str
        "intercept", and then the covariates. A text column has one for each level but its first.
    coef, se : arrays of shape (1 + P, K)
        Class 0 has zeros. The errors include the fit's own; they are NaN under separation.
    se_fixed : array of shape (1 + P, K)
        Sandwich errors that take the fit as known, as other programs report them.
    covariance, covariance_fixed : arrays of shape (1 + P, K, 1 + P, K)
        For contrasts, such as against another class.
    references : dict
        Each text column's first level, which the others are set against.
    n_subjects : int
        Those with weight, an answer and every covariate.
    """

    method: str
    names: tuple[str, ...]
    coef: Host
    covariance: Host
    covariance_fixed: Host
    references: dict[str, str]
    n_subjects: int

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
        from scipy.special import ndtr

        with np.errstate(invalid="ignore", divide="ignore"):
            return 2 * ndtr(-np.abs(self.coef / self.se))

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
        first = {"class": np.arange(1, self.coef.shape[1])[:, None], "covariate": self.names}
        return long_table(**first, **{name: values[:, 1:].T for name, values in columns.items()})

    @property
    def headline(self) -> str:
        return f"Odds of each class against class 0 ({self.method}), {self.n_subjects:,} subjects"

    def _details(self) -> list[str]:
        table = self.table.drop(columns="se_fixed")
        against = [f"{name} is set against {level}." for name, level in self.references.items()]
        return [table.to_string(index=False, float_format="{:.3g}".format), *against]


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
        The errors include the fit's own. NaN where too few of a class have a value.
    se_fixed : array of shape (Q, K)
        Sandwich errors that take the fit as known, as other programs report them.
    wald, wald_fixed : arrays of shape (Q,)
        The test that all classes have one mean, by either kind of error, on K - 1 degrees of
        freedom.
    n_subjects : array of shape (Q,)
        Those with weight, an answer and a value.
    """

    names: tuple[str, ...]
    means: Host
    se: Host
    se_fixed: Host
    wald: Host
    wald_fixed: Host
    n_subjects: Host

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
    def table(self) -> "pd.DataFrame":
        """A row for each outcome and class."""
        columns = {
            "outcome": np.array(self.names)[:, None],
            "class": np.arange(self.df + 1),
            "mean": self.means,
            "se": self.se,
            "se_fixed": self.se_fixed,
            "wald": self.wald[:, None],
            "p_value": self.p_values[:, None],
        }
        return long_table(**columns)

    @property
    def headline(self) -> str:
        return f"Class means by BCH (standard errors); Wald tests on {self.df} degree(s) of freedom"

    def _details(self) -> list[str]:
        import pandas as pd

        entries = np.vectorize("{:.4g} ({:.2g})".format)(self.means, self.se)
        table = pd.DataFrame(entries, list(self.names)).add_prefix("class ")
        table = table.assign(Wald=self.wald, p=self.p_values, subjects=self.n_subjects)
        return [table.to_string(float_format="{:.3g}".format)]
