"""One HTML file that tells an analyst what was found, and needs no network."""

import dataclasses
import itertools
from functools import partial
from typing import Any

import numpy as np

from .._core.errors import require
from .._core.version import __version__
from .._model.mixture.families.correlated import correlated_part
from .._model.results import summary
from .._model.results.choice import lacks_tests
from .._model.results.errors import StandardErrors
from .._model.results.fitted import Fitted
from .._model.results.nominal import words_by_item
from .._model.results.refined_fit import RefinedFit
from .._model.results.stems import without_stems
from . import grids
from .analysis import Analysis, Panel
from .crosstabs import crosstabs
from .grids import Estimates, Grid, Group

__all__ = ["Analysis", "Panel", "render", "render_panel"]

_LISTED_ITEMS = 5  # on a class's card
_TABLED_ITEMS, _PAIRED_ITEMS = 100, 20
_NAMED_ITEMS = 2000


def render(analysis: Analysis) -> str:
    """The report of a fit."""
    template = _template("report.html")
    from ..plot import COLORS
    from .figures import figures

    fit, sizes = analysis.titled_fit, np.asarray(analysis.fit.class_sizes)
    titles, choice = _titles(fit), analysis.choice
    classes = [
        {
            "title": titles[c],
            "size": sizes[c],
            "share": sizes[c] / sizes.sum(),
            "apart": apart,
            "color": COLORS[c % len(COLORS)],
        }
        for c, apart in enumerate(summary.distinctive(fit, _LISTED_ITEMS))
    ]
    counted = np.where(analysis.counts > 0, fit.labels, -1)
    return template.render(
        analysis=analysis,
        title=f"Classes in {analysis.source}",
        headline=dataclasses.replace(fit, labels=counted).headline,
        stems=without_stems(summary.names_of(fit)).stems,
        classes=classes,
        has_nominal=bool(words_by_item(fit)),
        figures=figures(analysis),
        grids=_grids(analysis),
        lacks_tests=choice and lacks_tests(choice.table),
        others=crosstabs(analysis.table, np.asarray(fit.labels), titles, analysis.counts),
        named_items=_NAMED_ITEMS,
    )


def render_panel(panel: Panel) -> str:
    """The report of a fit over waves."""
    template = _template("transitions.html")
    from .figures import panel_figures

    return template.render(
        analysis=panel,
        title=f"Transitions in {panel.source}",
        headline=panel.fit.headline,
        figures=panel_figures(panel),
        grids=_panel_grids(panel),
    )


def _template(name: str) -> Any:
    """It escapes everything that it is given."""
    jinja2 = require("jinja2", "plot")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name, globals={"version": __version__})


def _titles(fit: Fitted) -> list[str]:
    return list(fit.class_names or (f"Class {c}" for c in range(fit.n_clusters)))


def _items(fit: Fitted, most: int) -> dict[int, str]:
    """The names of those on which the classes differ most."""
    names = summary.short_names(fit)
    return {j: names[j] for j in summary.most_telling(fit, most).tolist()}


def _grids(analysis: Analysis) -> dict[str, Grid]:
    fit, classes = analysis.titled_fit, _titles(analysis.fit)
    found = grids.choice_grids(analysis.choice) if analysis.choice else {}
    if isinstance(fit, RefinedFit):
        found |= _of_mixture(analysis, fit, classes)
    if analysis.probabilities is not None:
        labelled = np.asarray(fit.labels) == np.arange(fit.n_clusters)[:, None]
        weights = (labelled * analysis.counts) @ np.nan_to_num(analysis.probabilities)
        found["posteriors"] = grids.posterior_grid(weights.T, classes)
        found["errors"] = grids.error_grid(weights.T, classes)
    if analysis.item_table is not None:
        found["items"] = grids.item_statistics_grid(analysis.item_table, _items(fit, _TABLED_ITEMS))
    if analysis.diagnostics:
        named = dataclasses.replace(analysis.diagnostics, items=tuple(summary.short_names(fit)))
        found |= grids.diagnostic_grids(named)
    if analysis.covariates:
        found["covariates"] = grids.covariate_grid(analysis.covariates, classes)
    return found | (grids.outcome_grids(analysis.outcomes, classes) if analysis.outcomes else {})


def _of_mixture(analysis: Analysis, fit: RefinedFit, classes: list[str]) -> dict[str, Grid]:
    estimates, items = partial(Estimates.of, fit, analysis.errors), _items(fit, _TABLED_ITEMS)
    found = {
        "shares": grids.share_grid(estimates("class_shares"), np.asarray(fit.class_sizes), classes)
    }
    if analysis.errors:
        found["theta"] = _profile_grid(fit, analysis.errors, items, classes)
    if fit.variances is not None:
        found["variances"] = grids.item_grid(estimates("variances"), items, classes)
    if correlated_part(fit.rule.family):
        paired = _items(fit, _PAIRED_ITEMS)
        found["covariances"] = grids.covariance_grid(estimates("covariances"), paired, classes)
    if fit.loadings is not None:
        found["loadings"] = grids.item_grid(estimates("loadings"), items, ["Loading"])
    if (codes := fit.categories) is not None:
        labels = {j: analysis.table.value_labels.get(analysis.table.items[j], {}) for j in items}
        levels = {j: [own.get(code, f"{code:g}") for code in codes] for j, own in labels.items()}
        probabilities = estimates("category_probabilities")
        found["categories"] = grids.category_grid(probabilities, items, levels, classes)
    return found


def _profile_grid(
    fit: RefinedFit, errors: StandardErrors, items: dict[int, str], classes: list[str]
) -> Grid:
    """Θ̂ with its errors. A nominal item has the probability of its most telling answer."""
    profile, theta = summary.profile_of(fit), Estimates.of(fit, errors, "theta")
    shown = Estimates(profile.values, theta.errors.copy(), theta.held.copy())
    if profile.levels:
        answers = Estimates.of(fit, errors, "category_probabilities")
        for j, level in profile.levels.items():
            shown.errors[j], shown.held[j] = answers.errors[j, level], answers.held[j, level]
    return grids.item_grid(shown, {j: profile.names[j] for j in items}, classes)


def _panel_grids(panel: Panel) -> dict[str, Grid]:
    fit, waves, classes = panel.fit, panel.waves, _titles(panel.fit)
    estimates, head = partial(Estimates.of, fit, panel.errors), ["", *classes]
    shares = [estimates("initial").row(waves[0], ..., "{:.1%}")]
    shares += [
        [wave, *grids.with_errors(row, form="{:.1%}")]
        for wave, row in zip(waves[1:], fit.shares[1:], strict=True)
    ]
    moves = [
        Group(
            f"From {before} to {after}",
            [estimates("matrices").row(title, (t, c), "{:.3f}") for c, title in enumerate(classes)],
        )
        for t, (before, after) in enumerate(itertools.pairwise(waves))
    ]
    items, theta = _items(fit.wave(0), _TABLED_ITEMS), estimates("theta")
    nominal = words_by_item(fit)
    items = {j: title for j, title in items.items() if j not in nominal}
    profiles = [
        Group(wave, [theta.row(title, (*at, j)) for j, title in items.items()])
        for at, wave in ([((), "")] if fit.invariant else [((t,), w) for t, w in enumerate(waves)])
    ]
    found = {
        "shares": Grid(head, [Group("", shares)]),
        "moves": Grid(head, moves),
        "theta": Grid(head, profiles, is_cut=len(items) < fit.n_items),
    }
    if panel.invariance:
        found["invariance"] = grids.invariance_grid(panel.invariance)
    if fit.covariates:
        found["covariates"] = grids.covariate_grid(fit.covariates, classes)
    return found
