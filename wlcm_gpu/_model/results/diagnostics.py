"""What `diagnostics` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._core.arrays import Host
from .base import Record, long_table
from .classes import Names, class_columns

if TYPE_CHECKING:
    import pandas as pd

_WORST_PAIRS = 5  # in a summary


def average_posteriors(classification: Host) -> Host:
    """From the weight (K, K) of each class by label."""
    with np.errstate(invalid="ignore"):
        return np.asarray(classification / classification.sum(axis=0)).T


def odds_of_correct_labels(classification: Host) -> Host:
    """Likewise: Nagin's odds of correct classification."""
    own = average_posteriors(classification).diagonal()
    shares = classification.sum(axis=1) / classification.sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(own / (1 - own) * (1 - shares) / shares)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics(Record, tag="Diagnostics"):
    """How well a mixture fits, and how well it classifies. All arrays are NumPy's.

    Attributes
    ----------
    g2, x2, df : float
        The likelihood-ratio and Pearson's statistic for the table of all patterns of answers, and
        its cells less 1 less the parameters. `note` says why, if they are NaN.
    g2_p, x2_p : float
        Their p-values by χ². They are NaN where that law does not hold, and `note` says so.
    pairs : array of shape (J, J), or None
        Pearson's statistic for the table of two items, among those who answered both. It does not
        follow χ², so use it to rank the pairs. NaN on the diagonal, and for an item without levels.
    correlations : array of shape (J, J), or None
        If some items have no levels: the items' correlations within the classes, which the model
        takes for 0. NaN for items that it lets correlate.
    classification : array of shape (K, K)
        The weight of a row's class that gets a column's label.
    average_posteriors : array of shape (K, K)
        The mean probability of a column's class, among those with a row's label.
    odds : array of shape (K,)
        The odds of correct classification: those of a label's own class, over those of its share.
    """

    g2: float
    x2: float
    df: float
    g2_p: float
    x2_p: float
    note: str | None
    pairs: Host | None
    pairs_df: Host | None  # (J, J): the free cells of each table, beyond its margins
    correlations: Host | None
    classification: Host
    entropy: float
    items: tuple[str, ...] | None
    class_names: Names = None

    @property
    def average_posteriors(self) -> Host:
        """(K, K); NaN for a label that nobody has."""
        return average_posteriors(self.classification)

    @property
    def odds(self) -> Host:
        """(K,). Over 5 counts as good."""
        return odds_of_correct_labels(self.classification)

    @property
    def shares(self) -> Host:
        """(K,): the classes' shares in the model."""
        return np.asarray(self.classification.sum(axis=1) / self.classification.sum())

    @property
    def fit_table(self) -> "pd.DataFrame | None":
        """A row for each of G² and X², or None without them."""
        if np.isnan(self.g2):
            return None
        values, p = (self.g2, self.x2), (self.g2_p, self.x2_p)
        return long_table(statistic=("g2", "x2"), value=values, df=self.df, p_value=p)

    @property
    def class_table(self) -> "pd.DataFrame":
        """A row for each label, with the mean probability of each class among those who have it."""
        by_label, means = self.classification.sum(axis=0), self.average_posteriors
        return long_table(
            **class_columns(self.class_names, np.arange(len(means))),
            share=self.shares,
            share_by_label=by_label / by_label.sum(),
            odds=self.odds,
            **{f"probability_{c}": column for c, column in enumerate(means.T)},
        )

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each pair of items, from the one that fits worst."""
        found = {"pearson": self.pairs, "df": self.pairs_df, "correlation": self.correlations}
        given = {name: values for name, values in found.items() if values is not None}
        n_items = max(map(len, given.values()), default=0)
        items, (ones, others) = np.array(self.items or range(n_items)), np.triu_indices(n_items, 1)
        columns = {name: values[ones, others] for name, values in given.items()}
        table = long_table(item=items[ones], other_item=items[others], **columns)
        if not given:
            return table
        by = (
            table["correlation"].abs() if "correlation" in given else table["pearson"] / table["df"]
        )
        table = table.loc[by.sort_values(ascending=False, kind="stable").index]
        return table.dropna(subset=list(given), how="all").reset_index(drop=True)

    @property
    def headline(self) -> str:
        if np.isnan(self.g2):
            return f"Diagnostics: entropy {self.entropy:.2f}"
        p = "" if np.isnan(self.g2_p) else f" (p = {self.g2_p:.3g} and {self.x2_p:.3g})"
        tests = f"G² {self.g2:,.2f} and X² {self.x2:,.2f} on {self.df:,.0f} degrees of freedom{p}"
        return f"Diagnostics: {tests}; entropy {self.entropy:.2f}"

    def _details(self) -> list[str]:
        lines = [self.note] if self.note else []
        lines.append(self.class_table.to_string(index=False, float_format="{:.3f}".format))
        if len(worst := self.table.head(_WORST_PAIRS)):
            lines += ["The pairs of items that fit worst:"]
            lines += [worst.to_string(index=False, float_format="{:.3g}".format)]
        return lines
