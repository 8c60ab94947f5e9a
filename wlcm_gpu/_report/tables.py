"""The results as tables of numbers, for CSV files and for the report's `grids`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._io import ResponseTable
from .._model.mixture.families.correlated import correlated_part
from .._model.results.base import long_table
from .._model.results.classes import Names, class_columns
from .._model.results.fit import Fit
from .._model.results.intervals import Intervals
from .._model.results.nominal import word_for
from .._model.results.refined_fit import RefinedFit


def by_class(names: Names, values: Host, suffix: str = "") -> dict[str, Host]:
    """The columns of values (n, K), under the classes' numbers or their names."""
    keys = names or range(values.shape[1])
    return {f"class_{key}{suffix}": column for key, column in zip(keys, values.T, strict=True)}


def category_table(table: ResponseTable, fit: Fit) -> pd.DataFrame | None:
    """A row for each answer that an item has, with its probability in each class."""
    if not isinstance(fit, RefinedFit) or fit.categories is None:
        return None
    probabilities = np.asarray(fit.category_probabilities)
    items, levels = np.nonzero((probabilities > 1e-8).any(axis=2))
    names, codes = [table.items[j] for j in items], [fit.categories[i] for i in levels]
    labels = [table.value_labels.get(n, {}).get(c, "") for n, c in zip(names, codes, strict=True)]
    columns = by_class(fit.class_names, probabilities[items, levels])
    return pd.DataFrame({"item": names, "category": codes, "label": labels, **columns})


def item_table(table: ResponseTable, weights: Host) -> pd.DataFrame | None:
    """A row for each item among all subjects with weight; None unless the answers are in memory.

    A nominal item has its commonest answer in place of a mean and a standard deviation.
    """
    if type(table.values) is not np.ndarray:
        return None

    def described(column: Host) -> tuple[int, float, float]:
        kept = ~np.isnan(column := column.astype(float)) & (weights > 0)
        if not kept.any():
            return 0, np.nan, np.nan
        mean = np.average(column[kept], weights=weights[kept])
        return (
            kept.sum(),
            mean,
            np.average((column[kept] - mean) ** 2, weights=weights[kept]) ** 0.5,
        )

    found = pd.DataFrame(map(described, table.values.T), columns=["answers", "mean", "sd"])
    found = pd.concat([pd.Series(table.items, name="item"), found], axis=1)
    if not (nominal := found.index[found["item"].isin(table.nominal)].tolist()):
        return found
    found.loc[nominal, ["mean", "sd"]] = np.nan
    modes = [_commonest(table, j, weights) for j in nominal]
    return found.join(pd.DataFrame(modes, nominal, ["commonest", "commonest_share"]))


def _commonest(table: ResponseTable, j: int, weights: Host) -> tuple[str | None, float]:
    """An item's answer with the most weight, and its share."""
    by_code = pd.Series(weights).groupby(table.values[:, j].astype(float)).sum()
    if not by_code.sum():
        return None, np.nan
    words = table.value_labels.get(table.items[j], {})
    return word_for(by_code.idxmax(), words), by_code.max() / by_code.sum()


def share_table(fit: Fit) -> pd.DataFrame | None:
    """A row for each class of a mixture, with its share by label and in the model."""
    if not isinstance(fit, RefinedFit):
        return None
    sizes = np.asarray(fit.class_sizes)
    columns = {"size": sizes, "share_by_label": sizes / sizes.sum(), "share": fit.class_shares}
    return long_table(**class_columns(fit.class_names, np.arange(fit.n_clusters)), **columns)


def variance_table(items: Sequence[str], fit: Fit) -> pd.DataFrame | None:
    """A row for each normal item, with its variance in each class."""
    if not isinstance(fit, RefinedFit) or fit.variances is None:
        return None
    columns = by_class(fit.class_names, np.asarray(fit.variances))
    return pd.DataFrame({"item": items, **columns}).dropna(subset=list(columns), how="all")


def covariance_table(items: Sequence[str], fit: Fit) -> pd.DataFrame | None:
    """A row for each pair of items that may be correlated, with their covariance in each class."""
    if not isinstance(fit, RefinedFit) or not correlated_part(fit.rule.family):
        return None
    firsts, seconds = np.triu_indices(len(items), 1)
    columns = by_class(fit.class_names, np.asarray(fit.covariances)[:, firsts, seconds].T)
    pairs = {"item": np.array(items)[firsts], "other_item": np.array(items)[seconds]}
    return pd.DataFrame(pairs | columns).dropna(subset=list(columns), how="all")


def loading_table(items: Sequence[str], fit: Fit) -> pd.DataFrame | None:
    """A row for each item that has a loading on the factor."""
    if not isinstance(fit, RefinedFit) or fit.loadings is None:
        return None
    return pd.DataFrame({"item": items, "loading": np.asarray(fit.loadings)}).dropna()


def theta_table(
    items: Sequence[str],
    theta: Any,
    names: Names = None,
    intervals: Intervals | None = None,
    nominal: Sequence[str] = (),
) -> pd.DataFrame:
    """Θ̂ with the items' names, and the ends of any intervals. `nominal` items stay empty."""
    columns = by_class(names, np.asarray(theta))
    if intervals:
        columns |= by_class(names, np.asarray(intervals.theta_low), "_low")
        columns |= by_class(names, np.asarray(intervals.theta_high), "_high")
    found = pd.DataFrame({"item": items} | columns)
    found.loc[found["item"].isin(nominal), list(columns)] = np.nan
    return found
