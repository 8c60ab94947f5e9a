"""What each class answers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Host
from .._core.errors import InputError, warn
from .._core.place import to_host
from .._model.results import summary
from .._model.results.errors import StandardErrors
from .._model.results.fitted import Fitted, filled_theta
from .._model.results.fitted_mixture import FittedMixture
from .._model.results.intervals import Intervals
from .._model.results.nominal import nominal_items
from ._style import (
    MOST_NAMES,
    axes_for,
    count_along,
    look_of,
    name_items,
    name_rows,
    stripe,
    style_of,
    theta_of,
    with_legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = 1.08  # from one class's bars to the next, of a bar's length
_LETTERS, _FEWEST_LETTERS = 80, 5  # that fit across all classes' bars, and that are worth writing


def profiles(
    fit: Fitted,
    intervals: Intervals | StandardErrors | None = None,
    *,
    max_items: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each class's Θ̂ as a line over the items, with the intervals given or else the fit's own.

    Of more than `max_items` items, those on which the classes differ most are shown. An item that
    the fit knows to be nominal shows the probability of its most telling answer, without intervals.

    Parameters
    ----------
    fit : Fit, GradeFit or Transitions
        Of one matrix.
    intervals : Intervals, StandardErrors or None
        From `bootstrap` or `standard_errors`.
    max_items : int
        The most to show.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> responses = wg.simulate("binomial", 300, 12, 3, rho=4, random_state=0).responses
    >>> wg.plot.profiles(wg.sck(responses, 3)).get_title()
    'Class profiles'
    """
    theta, intervals = theta_of(fit), intervals or getattr(fit, "intervals", None)
    if intervals is not None:
        _check_own(theta, intervals)
    shown, profile = summary.most_telling(fit, max_items), summary.profile_of(fit)
    have_means = ~np.isin(shown, list(nominal_items(fit)))
    intervals = intervals if have_means.any() else None
    ax, k = axes_for(ax, 1.6 + 0.24 * len(shown)), fit.n_clusters
    rows = np.arange(len(shown))
    for c in range(k):
        y, style = rows + 0.3 * ((c + 0.5) / k - 0.5), style_of(fit, c)
        if intervals is not None:
            low, high = (to_host(b)[shown, c] for b in (intervals.theta_low, intervals.theta_high))
            bars = y[have_means], low[have_means], high[have_means]
            ax.hlines(*bars, color=style["color"], linewidth=3, alpha=0.35)
        ax.plot(profile.values[shown, c], y, linewidth=0.9, markersize=4.5, **style)
    name_rows(ax, [profile.names[j] for j in shown])
    stripe(ax, len(shown))
    ax.set_xlabel(_quantity(profile) + (f", {intervals.level:.0%} interval" if intervals else ""))
    some = f": the {len(shown)} of {len(theta):,} items that differ most"
    ax.set_title("Class profiles" + (some if len(shown) < len(theta) else ""))
    return with_legend(ax, k)


def _quantity(profile: summary.Profile) -> str:
    if len(profile.levels) == len(profile.names):
        return "Probability of the answer"
    return "Mean or probability" if profile.levels else "Expected answer"


def _check_own(theta: Host, intervals: Intervals | StandardErrors) -> None:
    """Each class must lie nearer to its own intervals than the classes would in any other order."""
    from scipy.optimize import linear_sum_assignment

    middles = (to_host(intervals.theta_low) + to_host(intervals.theta_high)) / 2
    if middles.shape != theta.shape:
        raise InputError("The intervals are for other items or classes. Pass those of this fit.")
    known = ~np.isnan(middles + theta).any(axis=1)
    distances = np.abs(theta[known, :, None] - middles[known, None, :]).sum(axis=0)
    if distances[linear_sum_assignment(distances)].sum() < distances.trace() / 2:
        warn("The intervals seem to be for the classes in another order. Make them after relabel.")


def heatmap(fit: Fitted, *, ax: "Axes | None" = None) -> "Axes":
    """Θ̂, items down and classes across. Over 50 items are grouped by their highest class.

    Parameters
    ----------
    fit : Fit, GradeFit or Transitions
        Of one matrix.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> responses = wg.simulate("binomial", 300, 12, 3, rho=4, random_state=0).responses
    >>> wg.plot.heatmap(wg.sck(responses, 3)).get_title()
    'Item parameters'
    """
    theta_of(fit)
    profile = summary.profile_of(fit)
    theta = profile.values
    order, named = np.arange(len(theta)), len(theta) <= MOST_NAMES
    ax = axes_for(ax, 1.6 + 0.17 * len(theta) if named else 5)
    if named:
        name_rows(ax, profile.names)
    else:
        known, nominal = filled_theta(fit)[0].T, list(nominal_items(fit))
        known[nominal] = np.nan_to_num(theta[nominal])
        order = np.lexsort((-np.ptp(known, axis=1), known.argmax(axis=1)))
        ax.set_ylabel(f"{len(theta):,} items, grouped by their highest class")
        ax.set_yticks([])
    colors: dict[str, Any] = {"cmap": "viridis"}
    low, high = np.nanmin(theta, initial=0), np.nanmax(theta, initial=0)
    reach = max(-low, high)
    if min(-low, high) > reach / 10:  # SCK's Θ̂ of counts dips below 0
        colors = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    smoothing = "nearest" if len(theta) <= 400 else "hanning"
    wide = np.repeat(theta[order], 1 if smoothing == "nearest" else 32, axis=1)  # blur items only
    extent = (-0.5, fit.n_clusters - 0.5, len(theta) - 0.5, -0.5)
    image = ax.imshow(wide, aspect="auto", interpolation=smoothing, extent=extent, **colors)
    ax.figure.colorbar(image, ax=ax, label=_quantity(profile), aspect=30)
    ax.set(xlabel="Class", title="Item parameters")
    count_along(ax)
    if fit.class_names:
        classes = range(fit.n_clusters)
        ax.set_xticks(
            classes, [look_of(c, fit.class_names)["label"] for c in classes], parse_math=False
        )
    return ax


def categories(
    fit: FittedMixture,
    names: Sequence[str] | None = None,
    *,
    max_items: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each answer's probability, as a bar for each item in each class.

    Parameters
    ----------
    fit : RefinedFit or Transitions
        With categorical or yes/no items.
    names : list of str or None
        Of `fit.categories`, for the legend.
    max_items : int
        The most to show: those on which the classes differ most.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> responses = wg.simulate("binomial", 300, 6, 2, rho=4, random_state=0).responses
    >>> wg.plot.categories(wg.lca(responses, 2, family="categorical")).get_title()
    'Category probabilities'
    """
    import matplotlib

    if not isinstance(fit, FittedMixture) or fit.categories is None:
        raise InputError("The fit has no categories. Fit with wg.lca(..., family='categorical').")
    theta_of(fit)
    probabilities, k = to_host(fit.category_probabilities), fit.n_clusters
    has_any = ~np.isnan(probabilities).all(axis=(1, 2))
    probabilities = np.nan_to_num(probabilities)
    telling = np.where(has_any, np.ptp(probabilities, axis=2).sum(axis=1), -1)
    shown = np.sort(np.argsort(-telling, kind="stable")[: min(max_items, has_any.sum())])
    ax, ends = axes_for(ax, 1.6 + 0.24 * len(shown)), probabilities[shown].cumsum(axis=1)
    names = names or [f"{level:g}" for level in fit.categories]
    colors = matplotlib.colormaps["viridis"](np.linspace(0.95, 0.1, len(names)))
    rows, panels = np.repeat(np.arange(len(shown)), k), _PANEL * np.arange(k)
    for level, (name, color) in enumerate(zip(names, colors, strict=True)):
        widths = probabilities[shown, level]
        starts = panels + ends[:, level] - widths
        ax.barh(
            rows, widths.ravel(), left=starts.ravel(), color=color, label=summary.shorten(name, 24)
        )
    _write_words(ax, fit, shown, panels)
    name_items(ax, fit, shown)
    ax.set_xticks(
        panels + 0.5,
        [style_of(fit, c)["label"].replace(" (", "\n(") for c in range(k)],
        parse_math=False,
    )
    some = f": the {len(shown)} of {has_any.sum():,} items that differ most"
    ax.set_title("Category probabilities" + (some if len(shown) < has_any.sum() else ""))
    ax.set(xlim=(0, panels[-1] + 1), ylim=(len(shown) - 0.5, -0.5))
    return with_legend(ax, len(names))


def _write_words(ax: "Axes", fit: FittedMixture, shown: Host, panels: Host) -> None:
    """On the bars of nominal items that have room, since one legend cannot name all their codes."""
    nominal, box = (
        nominal_items(fit),
        {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
    )
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7, "bbox": box}
    for row, j in enumerate(shown.tolist()):
        if (item := nominal.get(j)) is None:
            continue
        widths = np.nan_to_num(item.probabilities)
        middles = panels + widths.cumsum(axis=0) - widths / 2
        room = (widths * _LETTERS / len(panels)).astype(int)
        for level, c in np.argwhere(room >= _FEWEST_LETTERS):
            word = summary.shorten(item.words[level], room[level, c])
            ax.text(middles[level, c], row, word, parse_math=False, **style)
