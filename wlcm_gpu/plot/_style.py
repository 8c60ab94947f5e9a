"""What the plots share. Classes differ in marker as well as in colour."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._core.arrays import Host
from .._core.errors import InputError
from .._core.place import to_host
from .._model.results import summary
from .._model.results.classes import Names
from .._model.results.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
_MARKERS = "osD^vPX"
MOST_NAMES, _MOST_LEGEND = 50, 16  # that stay legible


def theta_of(fit: Fitted) -> Host:
    if not getattr(fit, "invariant", True):
        raise InputError("Each wave has profiles of its own. Plot one, such as found.wave(0).")
    if fit.theta.ndim == 3:
        raise InputError("A plot shows one fit, not a batch. Fit that problem on its own.")
    return to_host(fit.theta).astype(float)


def axes_for(ax: "Axes | None", height: float) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(8, max(3, height)), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def style_of(fit: Fitted, c: int) -> dict[str, Any]:
    sizes = to_host(fit.class_sizes)
    look = look_of(c, fit.class_names)
    return look | {"label": f"{look['label']} ({100 * sizes[c] / sizes.sum():.3g}%)"}


def look_of(c: int, names: Names = None) -> dict[str, Any]:
    color, marker = COLORS[c % len(COLORS)], _MARKERS[c % len(_MARKERS)]
    # Matplotlib leaves a label out of the legend if it begins with an underscore.
    label = summary.shorten(names[c], 24).lstrip("_") if names else f"class {c}"
    return {"color": color, "marker": marker, "label": label}


def with_legend(ax: "Axes", k: int, marker_scale: float = 1) -> "Axes":
    if k <= _MOST_LEGEND:
        box = ax.legend(
            loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=marker_scale
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    return ax


def name_items(ax: "Axes", fit: Fitted, shown: Host) -> None:
    names = summary.short_names(fit)
    name_rows(ax, [names[j] for j in shown])


def name_rows(ax: "Axes", names: Sequence[str]) -> None:
    labels = [summary.shorten(name, 42) for name in names]
    ax.set_yticks(range(len(names)), labels, fontsize=8, parse_math=False)


def count_along(ax: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(14, integer=True, min_n_ticks=1))


def stripe(ax: "Axes", n_rows: int) -> None:
    """Rows from the top down, every other one shaded."""
    for row in range(0, n_rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_ylim(n_rows - 0.5, -0.5)
