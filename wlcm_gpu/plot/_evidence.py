"""How many classes the data support."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.errors import InputError
from .._core.place import to_host
from .._model.analysis.selection import EDGE
from .._model.results.choice import Choice
from .._model.results.fit import Fit
from ._style import COLORS, axes_for, count_along

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVIDENCE = {
    "bic": ("bic", "Criterion (less is better)"),
    "gain": ("bic", "Criterion (less is better)"),
    "edge": ("edge_ratio", "Residual over the noise edge"),
    "paper": ("residual_norm", "Spectral norm of the residual"),
}


def singular_values(
    values: Any, n_clusters: int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Singular values, such as `top_svd(R, 12).S` or an SCK fit's; the first K are filled in.

    Parameters
    ----------
    values : array of shape (k,), or a Fit by SCK
        In falling order.
    n_clusters : int or None
        K.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> responses = wg.simulate("binomial", 300, 12, 3, rho=4, random_state=0).responses
    >>> wg.plot.singular_values(wg.top_svd(responses, 8).S, 3).get_title()
    'Singular values'
    """
    if isinstance(values, Fit):
        if values.singular_values is None:
            raise InputError(f"A fit by {values.method} has no singular values; pass top_svd's.")
        values, n_clusters = values.singular_values, values.n_clusters
    values, ax = to_host(values), axes_for(ax, 3.2)
    values = values[values > 0]
    ranks, k = np.arange(1, len(values) + 1), n_clusters or len(values)
    ax.plot(ranks, values, "o-", color="0.55", markerfacecolor="white")
    ax.plot(ranks[:k], values[:k], "o", color=COLORS[0], label=f"the first {min(k, len(values))}")
    ax.set(xlabel="Rank", ylabel="Singular value", title="Singular values")
    if len(values) and values[0] > 20 * values[-1]:
        ax.set_yscale("log")
    ax.legend(frameon=False)
    count_along(ax)
    return ax


def k_choice(choice: Choice, *, ax: "Axes | None" = None) -> "Axes":
    """The evidence on which `select_k` decided.

    Parameters
    ----------
    choice : Choice
        From `select_k`.
    ax : matplotlib axes or None
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> responses = wg.simulate("binomial", 300, 12, 3, rho=4, random_state=0).responses
    >>> wg.plot.k_choice(wg.select_k(responses, max_k=5)).get_title()
    'Choice of K'
    """
    table, ax = choice.table, axes_for(ax, 3.2)
    column, measure = _EVIDENCE[choice.method]
    values = table[column]
    ax.plot(table["k"], values, "o-", color=COLORS[0], label="BIC" if column == "bic" else None)
    if column == "bic":
        ax.plot(
            table["k"], table["adjusted_bic"], "s--", color=COLORS[2], ms=4, label="adjusted BIC"
        )
        ax.plot(table["k"], table["aic"], "^:", color=COLORS[1], ms=4, label="AIC")
    if column == "edge_ratio":
        ax.axhline(EDGE, color="0.4", linestyle="--", label="noise alone")
    if choice.k is not None:
        ring: dict[str, Any] = {"markersize": 14, "markerfacecolor": "none", "markeredgewidth": 2}
        chosen = values[table["k"] == choice.k]
        ax.plot([choice.k], chosen, "o", color=COLORS[5], label=f"K = {choice.k}", **ring)
    ax.set(xlabel="Number of classes", ylabel=measure, title="Choice of K")
    ax.margins(y=0.1)
    ax.legend(frameon=False)
    count_along(ax)
    return ax
