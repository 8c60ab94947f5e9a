"""The report's tables, with their numbers as text."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._model.results.choice import Choice
from .._model.results.diagnostics import Diagnostics, average_posteriors, odds_of_correct_labels
from .._model.results.errors import Comparison, StandardErrors
from .._model.results.relations import Covariates, Outcomes

_WORST_PAIRS = 10
_INDICES = {
    "log_likelihood": ("Log-likelihood", "{:,.1f}"),
    "n_parameters": ("Parameters", "{:,.0f}"),
    "aic": ("AIC", "{:,.1f}"),
    "bic": ("BIC", "{:,.1f}"),
    "adjusted_bic": ("Adjusted BIC", "{:,.1f}"),
    "caic": ("CAIC", "{:,.1f}"),
}
_TESTS = {
    "adjusted_lr": ("Adjusted likelihood ratio", "{:,.1f}"),
    "lmr_p": ("p, Lo-Mendell-Rubin", "p"),
    "p_value": ("p, bootstrap", "{:.2f}"),
    "entropy": ("Entropy", "{:.2f}"),
    "smallest_share": ("Smallest class", "{:.1%}"),
    "replications": ("Starts that reached it", "{:.0f}"),
    "starts": ("Starts", "{:.0f}"),
}
_RESIDUALS = {"residual_norm": ("Residual norm", "{:,.1f}"), "edge_ratio": ("Edge ratio", "{:.2f}")}


class Group(NamedTuple):
    """Rows under one heading, each with its name first."""

    name: str
    rows: list[list[str]]


class Grid(NamedTuple):
    """A table as the report shows it."""

    head: list[str]
    groups: list[Group]
    marked: str | None = None  # the name of a row to stress
    is_cut: bool = False  # whether it leaves out some items

    @property
    def n_rows(self) -> int:
        """In all groups."""
        return sum(len(group.rows) for group in self.groups)


def cell(form: str, value: float) -> str:
    """A number in a format, or as a p-value for "p"; a dash for NaN."""
    if form == "p":
        return "< 0.001" if value < 0.001 else cell("{:.3f}", value)
    return "–" if math.isnan(value) else form.format(value)


def form_for(values: Any) -> str:
    """One format for numbers in the same units: three decimals, or fewer for large ones."""
    largest = np.nan_to_num(np.abs(np.asarray(values, float))).max(initial=0)
    if largest and not 1e-5 < largest < 1e9:
        return "{:.4g}"
    digits = 3 if 0.03 <= largest < 10 or not largest else 3 - math.floor(math.log10(largest))
    return f"{{:z,.{max(digits, 0)}f}}"


def with_errors(values: Any, errors: Any = None, held: Any = None, form: str = "") -> list[str]:
    """A row of estimates, each with any standard error in brackets."""
    form = form or form_for([*values, *([] if errors is None else errors)])
    cells = [cell(form, value) for value in values]
    for c, se in enumerate([] if errors is None else errors):
        if held is not None and held[c]:
            cells[c] += " (fixed)"
        elif not math.isnan(se):
            is_lost = "%" not in form and not any(digit in form.format(se) for digit in "123456789")
            cells[c] += f" ({(form_for([se]) if is_lost else form).format(se)})"
    return cells


class Estimates(NamedTuple):
    """One of a fit's arrays, with its errors and its marks of the boundary. All have one shape."""

    values: Host
    errors: Host
    held: Host

    @staticmethod
    def of(fit: object, errors: StandardErrors | None, name: str) -> "Estimates":
        """The errors are NaN if there are none."""
        values = np.asarray(getattr(fit, name), float)
        if errors is None or errors.fault or getattr(errors, name) is None:
            return Estimates(values, np.full_like(values, np.nan), np.full(values.shape, False))
        return Estimates(values, getattr(errors, name), errors.on_boundary[name])

    def row(self, title: str, at: Any, form: str = "") -> list[str]:
        """Of the entries `at` an index."""
        values, errors, held = (np.atleast_1d(one[at]) for one in self)
        return [title, *with_errors(values, errors, held, form)]


def item_grid(found: Estimates, items: Mapping[int, str], head: list[str]) -> Grid:
    """A row for each of these items that has a value."""
    has_value = np.asarray(~np.isnan(found.values.reshape(len(found.values), -1)).all(axis=1))
    rows = [found.row(title, j) for j, title in items.items() if has_value[j]]
    return Grid(["", *head], [Group("", rows)], is_cut=len(rows) < has_value.sum())


def covariance_grid(found: Estimates, items: Mapping[int, str], classes: list[str]) -> Grid:
    """A row for each two of these items that have one."""
    known = [j for j in items if not np.isnan(found.values[:, j, j]).all()]
    rows = [
        found.row(f"{items[a]} with {items[b]}", np.s_[:, a, b])
        for i, a in enumerate(known)
        for b in known[i + 1 :]
    ]
    return Grid(["", *classes], [Group("", rows)], is_cut=len(items) < found.values.shape[1])


def category_grid(
    found: Estimates, items: Mapping[int, str], levels: Mapping[int, list[str]], classes: list[str]
) -> Grid:
    """For these items, with the names of each one's levels."""
    occurs = np.nan_to_num(found.values).max(axis=2) > 1e-8
    groups = [
        Group(title, [found.row(levels[j][i], (j, i), "{:.3f}") for i in np.flatnonzero(occurs[j])])
        for j, title in items.items()
        if occurs[j].any()
    ]
    return Grid(["", *classes], groups, is_cut=len(groups) < occurs.any(axis=1).sum())


def share_grid(found: Estimates, sizes: Host, classes: list[str]) -> Grid:
    """The two kinds of share."""
    by_label = ["By label", *map("{:.1%}".format, sizes / sizes.sum())]
    return Grid(["", *classes], [Group("", [found.row("In the model", ..., "{:.1%}"), by_label])])


def choice_grids(choice: Choice) -> dict[str, Grid]:
    """Tables with a row for each K. The residuals have one only if the rule went by them."""
    kinds = {"indices": _INDICES, "tests": _TESTS}
    kinds |= {} if choice.method == "bic" else {"residuals": _RESIDUALS}
    grids = {}
    for kind, columns in kinds.items():
        if names := [name for name in columns if name in choice.table]:
            rows = [
                [f"{row['k']:.0f}", *(cell(columns[name][1], row[name]) for name in names)]
                for _, row in choice.table.iterrows()
            ]
            head = ["K", *(columns[name][0] for name in names)]
            grids[kind] = Grid(head, [Group("", rows)], str(choice.k))
    return grids


def posterior_grid(classification: Host, classes: list[str]) -> Grid:
    """From the weight of each class (K, K) among those with each label."""
    means, odds = average_posteriors(classification), odds_of_correct_labels(classification)
    rows = [
        [f"Put in {title}", *(cell("{:.3f}", mean) for mean in row), _odds(own)]
        for title, row, own in zip(map(_within_text, classes), means, odds, strict=True)
    ]
    return Grid(["", *classes, "Odds of correct classification"], [Group("", rows)])


def error_grid(classification: Host, classes: list[str]) -> Grid:
    """The same table the other way round: how each class's members are labelled."""
    shares = classification / np.maximum(classification.sum(axis=1, keepdims=True), 1e-300)
    rows = [[title, *map("{:.3f}".format, row)] for title, row in zip(classes, shares, strict=True)]
    return Grid(["", *(f"Put in {_within_text(title)}" for title in classes)], [Group("", rows)])


def item_statistics_grid(table: pd.DataFrame, items: Mapping[int, str]) -> Grid:
    """For these items."""
    counts, moments = table["answers"].to_numpy(), table[["mean", "sd"]].to_numpy()
    rows = [[title, f"{counts[j]:,}", *with_errors(moments[j])] for j, title in items.items()]
    head = ["", "Answers", "Mean", "Standard deviation"]
    if "commonest" in table:
        head.append("Commonest answer")
        for row, j in zip(rows, items, strict=True):
            word, share = table.loc[j, ["commonest", "commonest_share"]]
            row.append("–" if math.isnan(share) else f"{word} ({share:.0%})")
    return Grid(head, [Group("", rows)], is_cut=len(rows) < len(table))


def _odds(value: float) -> str:
    return "> 1,000" if value > 1000 else cell("{:.1f}", value)


def _within_text(title: str) -> str:
    is_numbered = title.startswith("Class ") and title[6:].isdecimal()
    return title.lower() if is_numbered else title


def diagnostic_grids(found: Diagnostics) -> dict[str, Grid]:
    """G² and X², and the pairs that fit worst, as far as there are any."""
    grids = {}
    if not math.isnan(found.g2):
        tests = (
            ("Likelihood ratio, G²", found.g2, found.g2_p),
            ("Pearson, X²", found.x2, found.x2_p),
        )
        rows = [
            [name, f"{value:,.2f}", f"{found.df:,.0f}", cell("p", p)] for name, value, p in tests
        ]
        grids["absolute"] = Grid(["", "Value", "Degrees of freedom", "p"], [Group("", rows)])
    if len(worst := found.table.head(_WORST_PAIRS)):
        columns = {"pearson": ("Pearson", "{:,.2f}"), "df": ("Free cells", "{:.0f}")}
        columns["correlation"] = ("Correlation within classes", "{:z.3f}")
        names = [name for name in columns if name in worst and worst[name].notna().any()]
        rows = [
            [
                f"{row['item']} with {row['other_item']}",
                *(cell(columns[n][1], row[n]) for n in names),
            ]
            for _, row in worst.iterrows()
        ]
        grids["pairs"] = Grid(["", *(columns[name][0] for name in names)], [Group("", rows)])
    return grids


def covariate_grid(found: Covariates, classes: list[str]) -> Grid:
    """Without the intercepts, which the CSV file has."""
    groups = []
    for c, (_, rows) in enumerate(found.table.groupby("class"), start=1):
        cells = [
            [
                row.covariate,
                *with_errors([row.coef], [row.se]),
                _ratio(row.odds_ratio),
                "–" if math.isnan(row.se) else f"{_ratio(row.low)} to {_ratio(row.high)}",
                cell("p", row.p_value),
            ]
            for row in rows[found.is_slope].itertuples()
        ]
        groups.append(Group(f"{classes[c]} against {_within_text(classes[0])}", cells))
    return Grid(["", "Log-odds (standard error)", "Odds ratio", "95% interval", "p"], groups)


def _ratio(value: float) -> str:
    if not 0.001 <= value <= 1000:
        return "< 0.001" if value < 1 else "> 1,000"
    return f"{value:.3f}" if value < 10 else f"{value:.1f}"


def outcome_grids(found: Outcomes, classes: list[str]) -> dict[str, Grid]:
    """The means, their contrasts, and any slopes."""
    means, contrasts, slopes = [], [], []
    table = found.contrast_table
    rows = np.split(np.arange(len(table)), len(found.names))
    for q, name in enumerate(found.names):
        tests = cell("{:,.1f}", found.wald[q]), cell("p", found.p_values[q])
        means.append([name, *with_errors(found.means[q], found.se[q]), *tests])
        contrasts.append(Group(name, _contrasts(table.iloc[rows[q]], classes)))
        if found.slopes is not None and found.slopes_se is not None:
            own = zip(found.covariates, found.slopes[q], found.slopes_se[q], strict=True)
            slopes.append(Group(name, [[f"on {x}", *with_errors(b, se)] for x, b, se in own]))
    grids = {
        "outcomes": Grid(["", *classes, "Wald", "p"], [Group("", means)]),
        "contrasts": Grid(["", "Difference (standard error)", "p"], contrasts),
    }
    return grids | ({"slopes": Grid(["", *classes], slopes)} if slopes else {})


def _contrasts(table: pd.DataFrame, classes: list[str]) -> list[list[str]]:
    pairs = zip(table["class"], table["other_class"], strict=True)
    cells = zip(pairs, with_errors(table["difference"], table["se"]), table["p_value"], strict=True)
    return [
        [f"{classes[a]} less {_within_text(classes[b])}", difference, cell("p", p)]
        for (a, b), difference, p in cells
    ]


def invariance_grid(found: Comparison) -> Grid:
    """A row for each of the two models."""
    test = [cell("{:,.2f}", found.scaled_lr), str(found.df), cell("p", found.p_value)]
    rows = [
        [
            name,
            f"{found.log_likelihoods[i]:,.1f}",
            f"{found.n_parameters[i]:,}",
            f"{found.bics[i]:,.1f}",
        ]
        + (test if i else [""] * 3)
        for i, name in enumerate(["The same profiles", "Profiles for each wave"])
    ]
    head = ["Log-likelihood", "Parameters", "BIC", "Scaled ratio", "Degrees of freedom", "p"]
    return Grid(["", *head], [Group("", rows)])
