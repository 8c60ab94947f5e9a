"""What `standard_errors` and `compare` return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..._core.arrays import Host
from ..mixture.component import under
from .base import Record, Tabled, long_table
from .storage import Fields

if TYPE_CHECKING:
    import pandas as pd

_MOST_LINES = 60  # of a summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StandardErrors(Tabled, tag="StandardErrors"):
    """Each array has the shape of the fit's own of that name, or is None. All are NumPy's.

    An error is NaN where the fit has no estimate, and where that is on the boundary.

    Attributes
    ----------
    theta, category_probabilities, class_shares, variances, covariances : arrays
        The standard errors. So are `loadings`, `dispersions`, `concentrations` and
        `offset_variance`, and for a `Transitions` also `initial` and `matrices`.
    theta_low, theta_high : arrays of Θ̂'s shape
        The 95% interval, which `plot.profiles` draws. It keeps within the answers' range.
    on_boundary : dict
        For each of those names, which estimates are at an end of their range, such as a
        probability of 0. They are held fixed, and the other errors take them as known.
    identified : bool
        False if other estimates fit as well. All errors are then NaN.
    scaling : float
        The factor by which a likelihood ratio is divided under sampling weights, or where the
        family is only roughly right. It is near 1 otherwise.
    table : DataFrame
        A row for each `parameter`, with its `estimate`, `se`, 95% interval from `low` to `high`,
        and whether it is `on_boundary`.
    """

    table: "pd.DataFrame"
    theta: Host
    theta_low: Host
    theta_high: Host
    on_boundary: dict[str, Host]
    fault: str | None  # why all errors are NaN
    scaling: float
    n_parameters: int
    class_shares: Host | None = None
    category_probabilities: Host | None = None
    variances: Host | None = None
    covariances: Host | None = None
    loadings: Host | None = None
    dispersions: Host | None = None
    concentrations: Host | None = None
    offset_variance: Host | None = None
    initial: Host | None = None
    matrices: Host | None = None
    level: float = 0.95

    @property
    def identified(self) -> bool:
        """Whether no other estimates were found to fit as well."""
        return self.fault != "not identified"

    @property
    def headline(self) -> str:
        if self.fault:
            return f"No standard errors: the model is {self.fault}"
        size = f"{self.n_parameters:,} parameters; scaling factor {self.scaling:.4f}"
        return f"Sandwich standard errors: {size}"

    def _details(self) -> list[str]:
        if self.fault:
            return []
        is_zero = self.table["on_boundary"] & self.table["estimate"].between(0, 1e-3)
        is_zero &= self.table["parameter"].isin(["theta", "probability", "initial", "move"])
        table = self.table.assign(estimate=self.table["estimate"].mask(is_zero, 0.0))
        table = table.drop(columns="on_boundary").astype(object).map(_shown)
        table.loc[self.table["on_boundary"], "se"] = "boundary"
        lines = [table.head(_MOST_LINES).to_string(index=False)]
        if len(table) > _MOST_LINES:
            lines.append(f"The table has {len(table) - _MOST_LINES:,} more rows.")
        if count := int(self.table["on_boundary"].sum()):
            lines.append(f"{count:,} estimate(s) are on the boundary, and are held fixed.")
        return lines

    def to_arrays(self) -> Fields:
        plain = {name: one for name, one in super().to_arrays().items() if name != "on_boundary"}
        return plain | {f"on_boundary.{name}": one for name, one in self.on_boundary.items()}

    @classmethod
    def from_arrays(cls, fields: Fields) -> Self:
        plain = {name: one for name, one in fields.items() if not name.startswith("on_boundary.")}
        return super().from_arrays(plain | {"on_boundary": under("on_boundary.", fields)})


def _shown(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.4g}"
    return str(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Record, tag="Comparison"):
    """The scaled likelihood-ratio test of a restricted model against a fuller one.

    Attributes
    ----------
    log_likelihoods, n_parameters, scalings, bics : arrays of shape (2,)
        Of the restricted model, and then of the fuller.
    lr, scaling, scaled_lr : float
        Twice the gain in log-likelihood, the factor of the difference, and their ratio.
    df, p_value
        Of the scaled ratio, by χ². A small p-value speaks against the restriction.
    """

    log_likelihoods: Host
    n_parameters: Host
    scalings: Host
    bics: Host

    @property
    def df(self) -> int:
        """The parameters that the fuller model adds."""
        return int(np.diff(self.n_parameters).item())

    @property
    def lr(self) -> float:
        """2 (log L₁ - log L₀)."""
        return float(2 * np.diff(self.log_likelihoods).item())

    @property
    def scaling(self) -> float:
        """(p₁ c₁ - p₀ c₀) / (p₁ - p₀), by Satorra and Bentler."""
        return float(np.diff(self.n_parameters * self.scalings).item() / self.df)

    @property
    def scaled_lr(self) -> float:
        """NaN unless the factor is positive."""
        return self.lr / self.scaling if self.scaling > 0 else np.nan

    @property
    def p_value(self) -> float:
        """Of the scaled ratio."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, np.maximum(self.scaled_lr, 0)))

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each model. The test is in that of the fuller."""
        test = {"scaled_lr": self.scaled_lr, "df": self.df, "p_value": self.p_value}
        return long_table(
            model=("restricted", "full"),
            log_likelihood=self.log_likelihoods,
            n_parameters=self.n_parameters,
            bic=self.bics,
            scaling=self.scalings,
            **{name: (np.nan, value) for name, value in test.items()},
        )

    @property
    def headline(self) -> str:
        test = f"{self.scaled_lr:,.2f} on {self.df} degree(s) of freedom, p = {self.p_value:.3g}"
        return f"Scaled likelihood ratio: {test}"

    def _details(self) -> list[str]:
        return [self.table.iloc[:, :5].to_string(index=False, float_format="{:.3f}".format)]
