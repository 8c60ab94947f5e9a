"""One HTML file that tells an analyst what was found, and needs no network."""

import importlib.resources

import numpy as np

from .._core.errors import require
from .._core.version import __version__
from .._model.results import summary
from .._model.results.stems import without_stems
from . import tables
from .analysis import Analysis
from .crosstabs import crosstabs

__all__ = ["Analysis", "render"]

_LISTED_ITEMS = 5  # on a class's card
_TABLED_ITEMS = 100  # with their categories
_NAMED_ITEMS = 2000


def render(analysis: Analysis) -> str:
    """The report. The template escapes everything that it is given."""
    jinja2 = require("jinja2", "plot")
    from ..plot import COLORS
    from .figures import figures

    fit, sizes = analysis.titled_fit, np.asarray(analysis.fit.class_sizes)
    classes = [
        {
            "size": sizes[c],
            "share": sizes[c] / sizes.sum(),
            "apart": apart,
            "color": COLORS[c % len(COLORS)],
        }
        for c, apart in enumerate(summary.distinctive(fit, _LISTED_ITEMS))
    ]
    template = importlib.resources.files(__name__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        analysis=analysis,
        headline=fit.headline,
        stems=without_stems(summary.names_of(fit)).stems,
        classes=classes,
        figures=figures(analysis),
        grids=_grids(analysis),
        others=crosstabs(analysis.table, np.asarray(fit.labels), fit.n_clusters, analysis.counts),
        tabled_items=_TABLED_ITEMS,
        named_items=_NAMED_ITEMS,
        version=__version__,
    )


def _grids(analysis: Analysis) -> dict[str, tables.Grid]:
    table, fit, grids = analysis.table, analysis.titled_fit, {}
    if (categories := tables.category_table(table, fit)) is not None:
        names = summary.short_names(fit)
        titles = {table.items[j]: names[j] for j in summary.most_telling(fit, _TABLED_ITEMS)}
        grids["categories"] = tables.category_grid(categories, titles)
    if (shares := tables.share_table(fit)) is not None:
        grids["shares"] = tables.share_grid(shares)
    if (variances := tables.variance_table(summary.short_names(fit), fit)) is not None:
        grids["variances"] = tables.variance_grid(variances.head(_TABLED_ITEMS))
    if (loadings := tables.loading_table(summary.short_names(fit), fit)) is not None:
        grids["loadings"] = tables.loading_grid(loadings.head(_TABLED_ITEMS))
    if analysis.choice is not None:
        grids["indices"] = tables.index_grid(analysis.choice)
    if analysis.probabilities is not None:
        labels = np.asarray(fit.labels)
        grids["posteriors"] = tables.posterior_grid(analysis.probabilities, labels, analysis.counts)
    if analysis.covariates is not None:
        grids["covariates"] = tables.covariate_grid(analysis.covariates)
    if analysis.outcomes is not None:
        grids["outcomes"] = tables.outcome_grid(analysis.outcomes)
    return grids
