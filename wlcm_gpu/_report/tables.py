"""The results as tables, for the report and for CSV files."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._io import ResponseTable
from .._model.mixture.families.correlated import correlated_part
from .._model.results.choice import Choice
from .._model.results.fit import Fit
from .._model.results.refined_fit import RefinedFit
from .._model.results.relations import Covariates, Outcomes

_INDICES = {
    "k": ("K", "{:.0f}"),
    "log_likelihood": ("Log-likelihood", "{:,.1f}"),
    "n_parameters": ("Parameters", "{:,.0f}"),
    "aic": ("AIC", "{:,.1f}"),
    "bic": ("BIC", "{:,.1f}"),
    "adjusted_bic": ("Adjusted BIC", "{:,.1f}"),
    "entropy": ("Entropy", "{:.2f}"),
    "smallest_share": ("Smallest class", "{:.1%}"),
    "p_value": ("p against K - 1", "{:.2f}"),
    "residual_norm": ("Residual norm", "{:,.1f}"),
    "edge_ratio": ("Edge ratio", "{:.2f}"),
}


class Group(NamedTuple):
    """Rows under one heading, each with its name first."""

    name: str
    rows: list[list[str]]


class Grid(NamedTuple):
    """A table as the report shows it."""

    head: list[str]
    groups: list[Group]
    marked: str | None = None  # the name of a row to stress


def class_names(k: int) -> list[str]:
    """For a table's head."""
    return [f"Class {c}" for c in range(k)]


def _cell(form: str, value: float) -> str:
    return "–" if math.isnan(value) else form.format(value)


def _p(value: float) -> str:
    return "< 0.001" if value < 0.001 else _cell("{:.3f}", value)


def category_table(table: ResponseTable, fit: Fit) -> pd.DataFrame | None:
    """A row for each answer that an item has, with its probability in each class."""
    if not isinstance(fit, RefinedFit) or fit.categories is None:
        return None
    probabilities = np.asarray(fit.category_probabilities)
    items, levels = np.nonzero((probabilities > 1e-8).any(axis=2))
    names, codes = [table.items[j] for j in items], [fit.categories[i] for i in levels]
    labels = [table.value_labels.get(n, {}).get(c, "") for n, c in zip(names, codes, strict=True)]
    columns = {f"class_{c}": column for c, column in enumerate(probabilities[items, levels].T)}
    return pd.DataFrame({"item": names, "category": codes, "label": labels, **columns})


def share_table(fit: Fit) -> pd.DataFrame | None:
    """A row for each class of a mixture, with its share by label and in the model."""
    if not isinstance(fit, RefinedFit):
        return None
    sizes = np.asarray(fit.class_sizes)
    columns = {"size": sizes, "share_by_label": sizes / sizes.sum(), "share": fit.class_shares}
    return pd.DataFrame({"class": range(fit.n_clusters), **columns})


def variance_table(items: Sequence[str], fit: Fit) -> pd.DataFrame | None:
    """A row for each normal item, with its variance in each class."""
    if not isinstance(fit, RefinedFit) or fit.variances is None:
        return None
    columns = {f"class_{c}": column for c, column in enumerate(np.asarray(fit.variances).T)}
    return pd.DataFrame({"item": items, **columns}).dropna(subset=list(columns), how="all")


def covariance_table(items: Sequence[str], fit: Fit) -> pd.DataFrame | None:
    """A row for each pair of items that may be correlated, with their covariance in each class."""
    if not isinstance(fit, RefinedFit) or not correlated_part(fit.rule.family):
        return None
    firsts, seconds = np.triu_indices(len(items), 1)
    by_class = np.asarray(fit.covariances)[:, firsts, seconds]
    columns = {f"class_{c}": column for c, column in enumerate(by_class)}
    pairs = {"item": np.array(items)[firsts], "other_item": np.array(items)[seconds]}
    return pd.DataFrame(pairs | columns).dropna(subset=list(columns), how="all")


def loading_table(items: Sequence[str], fit: Fit) -> pd.DataFrame | None:
    """A row for each item that has a loading on the factor."""
    if not isinstance(fit, RefinedFit) or fit.loadings is None:
        return None
    return pd.DataFrame({"item": items, "loading": np.asarray(fit.loadings)}).dropna()


def loading_grid(loadings: pd.DataFrame) -> Grid:
    """A row for each item of the table."""
    rows = [[item, f"{loading:.3g}"] for item, loading in loadings.itertuples(index=False)]
    return Grid(["", "Loading"], [Group("", rows)])


def share_grid(shares: pd.DataFrame) -> Grid:
    """The two kinds of share."""
    kinds = {"share": "In the model", "share_by_label": "By label"}
    rows = [[title, *map("{:.1%}".format, shares[name])] for name, title in kinds.items()]
    return Grid(["", *class_names(len(shares))], [Group("", rows)])


def variance_grid(variances: pd.DataFrame) -> Grid:
    """A row for each item of the table."""
    rows = [
        [item, *(_cell("{:,.5g}", value) for value in values)]
        for item, *values in variances.itertuples(index=False)
    ]
    return Grid(["", *class_names(variances.shape[1] - 1)], [Group("", rows)])


def category_grid(categories: pd.DataFrame, titles: dict[str, str]) -> Grid:
    """For the items that have `titles`."""
    groups = []
    for item, rows in categories[categories["item"].isin(titles)].groupby("item", sort=False):
        cells = [
            [label or f"{code:g}", *(_cell("{:.2f}", p) for p in probabilities)]
            for _, code, label, *probabilities in rows.itertuples(index=False)
        ]
        groups.append(Group(titles[str(item)], cells))
    return Grid(["", *class_names(categories.shape[1] - 3)], groups)


def index_grid(choice: Choice) -> Grid:
    """A row for each K."""
    names = [name for name in _INDICES if name in choice.table]
    rows = [
        [_cell(_INDICES[name][1], value) for name, value in zip(names, row, strict=True)]
        for row in choice.table[names].to_numpy(float)
    ]
    return Grid([_INDICES[name][0] for name in names], [Group("", rows)], str(choice.k))


def posterior_grid(probabilities: Host, labels: Host, weights: Host) -> Grid:
    """The mean probability of each class among the subjects with each label."""
    k, rows = probabilities.shape[1], []
    for c in range(k):
        members = weights * (labels == c)
        means = members @ probabilities / (members.sum() or np.nan)
        rows.append([f"Put in class {c}", *(_cell("{:.3f}", mean) for mean in means)])
    return Grid(["", *class_names(k)], [Group("", rows)])


def covariate_grid(found: Covariates) -> Grid:
    """Without the intercepts, which the CSV file has."""
    groups = []
    for c, rows in found.table.groupby("class"):
        cells = [
            [
                row.covariate,
                f"{row.odds_ratio:.3g}",
                f"{_cell('{:.3g}', row.low)} to {_cell('{:.3g}', row.high)}",
                _p(row.p_value),
            ]
            for row in rows.iloc[1:].itertuples()
        ]
        groups.append(Group(f"Class {c} against class 0", cells))
    return Grid(["", "Odds ratio", "95% interval", "p"], groups)


def outcome_grid(found: Outcomes) -> Grid:
    """Means, with their standard errors in brackets."""
    rows = []
    for q, name in enumerate(found.names):
        pairs = zip(found.means[q], found.se[q], strict=True)
        means = [f"{_cell('{:.4g}', mean)} ({_cell('{:.2g}', se)})" for mean, se in pairs]
        rows.append([name, *means, _cell("{:,.1f}", found.wald[q]), _p(found.p_values[q])])
    return Grid(["", *class_names(found.df + 1), "Wald", "p"], [Group("", rows)])
