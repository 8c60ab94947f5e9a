"""What the benchmarks' plots share."""

from typing import Any

import pandas as pd


def figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    """A figure and its grid of axes, without a window."""
    from matplotlib.figure import Figure

    found = Figure((width, height), layout="constrained")
    return found, found.subplots(rows, columns, squeeze=False)


def heat_map(ax: Any, values: Any, title: str, cells: str, names: Any = None) -> None:
    """A small matrix in colour, with each value written in the format `cells`."""
    values = pd.DataFrame(values).to_numpy(float)
    image = ax.imshow(values, aspect="auto", cmap="viridis")
    for i, row in enumerate(values):
        for j, value in enumerate(row):
            color = "black" if image.norm(value) > 0.55 else "white"
            ax.text(j, i, cells.format(value), ha="center", va="center", color=color, size=7)
    ax.set_yticks(range(len(values)), range(len(values)) if names is None else names, size=7)
    ax.set_xticks(range(values.shape[1]))
    ax.set_title(title)
