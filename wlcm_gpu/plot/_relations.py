"""The classes against other variables, and over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.arrays import Host
from .._core.place import to_host
from .._model.results.classes import Names
from .._model.results.relations import Z_95, Covariates, Outcomes
from .._model.results.transitions import Transitions
from ._style import (
    axes_for,
    look_of,
    name_rows,
    stripe,
    with_legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR, _BETWEEN = 0.14, 0.03  # a wave's width, and the space between its classes


def covariates(found: Covariates, *, ax: "Axes | None" = None) -> "Axes":
    """Each covariate's odds ratios, with 95% intervals.

    Parameters
    ----------
    found : Covariates
        From `covariates`, or the `covariates` of a `Transitions`.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = wg.simulate("poisson", 300, 8, 2, rho=3, random_state=0)
    >>> fit, age = wg.lca(data.responses, 2), {"age": np.arange(300) % 50}
    >>> wg.plot.covariates(wg.covariates(data.responses, fit, age)).get_title()
    'Odds against class 0'
    """
    import matplotlib.ticker

    names, k = np.array(found.names)[found.is_slope].tolist(), found.coef.shape[1]
    ax, se = axes_for(ax, 2 + 0.4 * len(names)), found.se[found.is_slope]
    coef = np.where(np.isnan(se), np.nan, found.coef[found.is_slope])
    ends = (np.exp(np.clip(coef + sign * Z_95 * se, -20, 20)) for sign in (0, -1, 1))
    _estimates(ax, names, found.class_names, range(1, k), *ends)
    ax.axvline(1, color="0.4", linewidth=1)
    ax.set(xscale="log", xlabel="Odds ratio for one unit, 95% interval")
    ax.set_title(f"Odds against {look_of(0, found.class_names)['label']}", parse_math=False)
    ax.xaxis.set_major_formatter("{x:g}")
    few = np.ptp(np.log10(ax.get_xlim())) < 1.5
    ax.xaxis.set_minor_formatter("{x:g}" if few else matplotlib.ticker.NullFormatter())
    return with_legend(ax, k)


def outcomes(found: Outcomes, *, ax: "Axes | None" = None) -> "Axes":
    """Each outcome's class means, with 95% intervals.

    Several outcomes share the axis: each is drawn over the span of its intervals, with its means
    written out.

    Parameters
    ----------
    found : Outcomes
        From `outcomes`.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = wg.simulate("poisson", 300, 8, 2, rho=3, random_state=0)
    >>> fit, age = wg.lca(data.responses, 2), {"age": np.arange(300) % 50}
    >>> wg.plot.outcomes(wg.outcomes(data.responses, fit, age)).get_title()
    'Class means'
    """
    (count, k), means = found.means.shape, found.means
    ax, ends = (
        axes_for(ax, 1.6 + 0.22 * k * count),
        [means + sign * Z_95 * found.se for sign in (0, -1, 1)],
    )
    if count > 1:
        low = np.nanmin(ends[1], axis=1, keepdims=True)
        ends = [(end - low) / (np.nanmax(ends[2], axis=1, keepdims=True) - low) for end in ends]
        ax.set(xticks=[], xlim=(-0.02, 1.12))
    heights = _estimates(ax, found.names, found.class_names, range(k), *ends)
    for q, c in np.argwhere(~np.isnan(means)):
        beside = ends[2][q, c], heights[q, c]
        ax.annotate(
            f"{means[q, c]:.4g}", beside, (4, 0), textcoords="offset points", va="center", size=8
        )
    own = ", each on its own scale" if count > 1 else ""
    ax.set(
        xlabel=f"Mean and 95% interval{own}",
        title="Adjusted class means" if found.covariates else "Class means",
    )
    return with_legend(ax, k)


def transitions(found: Transitions, *, ax: "Axes | None" = None) -> "Axes":
    """The classes' shares in each wave, and bands as wide as the moves between them.

    Parameters
    ----------
    found : Transitions
        From `transitions`.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> waves = [wg.simulate("poisson", 200, 8, 2, rho=3, random_state=0).responses] * 2
    >>> wg.plot.transitions(wg.transitions(waves, 2)).get_title()
    'Moves between the classes'
    """
    ax, matrices, shares = axes_for(ax, 4), to_host(found.matrices), found.shares
    k, along = len(shares[0]), np.linspace(0, 1, 30)
    tops = np.cumsum(shares, axis=1) - shares + _BETWEEN * np.arange(k)
    for t, matrix in enumerate(matrices):
        moves = shares[t][:, None] * matrix
        leaving = tops[t][:, None] + moves.cumsum(axis=1) - moves
        arriving = tops[t + 1] + moves.cumsum(axis=0) - moves
        for a, b in np.ndindex(k, k):
            edge = leaving[a, b] + (arriving[a, b] - leaving[a, b]) * along**2 * (3 - 2 * along)
            x = t + _BAR / 2 + along * (1 - _BAR)
            ax.fill_between(
                x, edge, edge + moves[a, b], color=look_of(a)["color"], alpha=0.35, lw=0
            )
    for c, heights in enumerate(np.transpose(shares)):
        look = look_of(c, found.class_names)
        bars = ax.bar(
            range(len(tops)), heights, _BAR, tops[:, c], color=look["color"], label=look["label"]
        )
        number = "" if found.class_names else f"{c}: "
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.bar_label(
            bars, [f"{number}{h:.0%}" for h in heights], label_type="center", size=8, bbox=box
        )
    ax.set(xlabel="Wave", xticks=range(len(tops)), yticks=[], title="Moves between the classes")
    ax.spines["left"].set_visible(False)
    ax.invert_yaxis()
    return with_legend(ax, k)


def _estimates(
    ax: "Axes",
    names: Sequence[str],
    class_names: Names,
    classes: range,
    values: Host,
    low: Host,
    high: Host,
) -> Host:
    """Points and intervals (rows, K), one class below the other. Returns their heights."""
    offsets = 0.7 * ((np.arange(values.shape[1]) - classes.start + 0.5) / len(classes) - 0.5)
    heights = np.arange(len(names))[:, None] + offsets
    for c in classes:
        ax.hlines(heights[:, c], low[:, c], high[:, c], color=look_of(c)["color"])
        ax.plot(values[:, c], heights[:, c], linestyle="", **look_of(c, class_names))
    name_rows(ax, names)
    stripe(ax, len(names))
    return heights
