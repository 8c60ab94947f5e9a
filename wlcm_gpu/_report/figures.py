"""The report's plots, as SVG images in data URLs."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._core.place import to_host
from .._io import ResponseTable
from .._model.methods.steps import top_svd
from .._model.results.fit import Fit
from .._model.results.fitted import filled_theta, is_mostly_unanswered
from .._model.results.refined_fit import RefinedFit
from .analysis import Analysis, Panel

_MORE_VALUES = 7  # singular values beyond the K-th, to show where they level off


def figures(analysis: Analysis) -> dict[str, str]:
    """Each plot's URL, by name."""
    responses, fit, choice = analysis.table.values, analysis.titled_fit, analysis.choice
    j, k = fit.n_items, fit.n_clusters
    intervals = analysis.errors if analysis.errors and not analysis.errors.fault else None
    urls = {
        "profiles": _drawn(partial(_profiles, fit, intervals), 9, 1.6 + 0.24 * min(j, 30)),
        "heatmap": _drawn(lambda ax: plot.heatmap(fit, ax=ax), 9, 1.6 + 0.17 * j if j <= 50 else 5),
        "embedding": _drawn(lambda ax: plot.embedding(fit, responses, ax=ax), 9, 4.6),
    }
    if (values := _spectrum(responses, fit)) is not None:
        used = fit.info.rank or k
        urls["spectrum"] = _drawn(lambda ax: plot.singular_values(values, used, ax=ax), 4.5, 3.2)
    if choice is not None:
        urls["choice"] = _drawn(lambda ax: plot.k_choice(choice, ax=ax), 4.5, 3.2)
    if isinstance(fit, RefinedFit) and fit.categories is not None:
        names, height = _category_names(analysis.table, fit.categories), 1.8 + 0.24 * min(j, 30)
        urls["categories"] = _drawn(lambda ax: plot.categories(fit, names, ax=ax), 9, height)
    if slopes := analysis.covariates:
        height = 1.2 + 0.15 * k * len(slopes.names)
        urls["covariates"] = _drawn(lambda ax: plot.covariates(slopes, ax=ax), 9, height)
    if means := analysis.outcomes:
        height = 1.6 + 0.22 * means.means.size
        urls["outcomes"] = _drawn(lambda ax: plot.outcomes(means, ax=ax), 9, height)
    return urls


def panel_figures(panel: Panel) -> dict[str, str]:
    """The same for a fit over waves. Its profiles are "profiles 0", and so on if they differ."""
    fit, height = panel.fit, 1.6 + 0.24 * min(panel.fit.n_items, 30)

    def moves(ax: Any) -> None:
        plot.transitions(fit, ax=ax).set_xticks(
            range(len(panel.waves)), panel.waves, parse_math=False
        )

    urls = {"moves": _drawn(moves, 9, 4)}
    for t in range(1 if fit.invariant else len(panel.waves)):
        own = (fit, panel.errors) if fit.invariant else (fit.wave(t), None)
        urls[f"profiles {t}"] = _drawn(partial(_profiles, *own), 9, height)
    if slopes := fit.covariates:
        height = 1.6 + 0.15 * fit.n_clusters * int(slopes.is_slope.sum())
        urls["covariates"] = _drawn(lambda ax: plot.covariates(slopes, ax=ax), 9, height)
    return urls


def _profiles(fit: Any, errors: Any, ax: Any) -> None:
    plot.profiles(fit, errors, ax=ax)


def _category_names(table: ResponseTable, codes: tuple[float, ...]) -> list[str]:
    """A code's label, where all items give it the same."""
    labels = [
        {table.value_labels.get(item, {}).get(code) for item in table.items} for code in codes
    ]
    return [
        (len(one) == 1 and one.pop()) or f"{code:g}"
        for code, one in zip(codes, labels, strict=True)
    ]


def _spectrum(responses: Any, fit: Fit) -> Any:
    """The top singular values, with gaps filled from each subject's class."""
    if is_mostly_unanswered(fit):  # they would show the filling, and not the answers
        return None
    if fit.nan_policy == "omit":
        if type(responses) is not np.ndarray:  # too large to fill
            return fit.singular_values
        labels = to_host(fit.labels)
        filled = np.where(
            np.isnan(responses), filled_theta(fit)[0][labels].astype(responses.dtype), responses
        )
        responses = filled[labels >= 0]
    count = min(fit.n_clusters + _MORE_VALUES, *responses.shape)
    return top_svd(responses, count, random_state=0, tol=0.02).S


def _drawn(draw: Callable[[Any], Any], width: float, height: float) -> str:
    figure, image = Figure((width, max(3, height)), layout="constrained"), io.BytesIO()
    # Text stays text, so the browser draws scripts that matplotlib's own font lacks.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "wlcm"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(figure.subplots())
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
