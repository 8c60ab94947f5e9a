"""The picture of `wlcm-gpu bench`: a row for each fit, across four panels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from ._style import COLORS, stripe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STAGE_COLORS = ("#332288", "#88CCEE", "#DDCC77", "#AA4499", "#44AA99", "#882255")  # Paul Tol's
_HEIGHT = 0.7


class Bar(NamedTuple):
    """One fit. If it has no time, its `status` stands in the time's place."""

    contender: str
    method: str
    seconds: float | None
    all_seconds: Sequence[float]
    stages: dict[str, float]
    bandwidth_share: float | None
    error: float | None
    status: str


def timings(bars: Sequence[Bar], title: str) -> "Figure":
    """The time, its stages, the share of the bandwidth and the error. Colours tell the methods."""
    from matplotlib.figure import Figure

    figure = Figure((12, 2.3 + 0.26 * len(bars)), layout="constrained")
    axes = figure.subplots(
        1, 4, sharey=True, width_ratios=(3, 2, 1.6, 1.6), gridspec_kw={"wspace": 0.06}
    )
    methods = list(dict.fromkeys(bar.method for bar in bars))
    colors = [COLORS[methods.index(bar.method)] for bar in bars]
    _times(axes[0], bars, colors)
    _stages(axes[1], bars)
    _shares(axes[2], [bar.bandwidth_share for bar in bars], colors, "Memory bandwidth, %", 1)
    _shares(axes[3], [bar.error for bar in bars], colors, "Error, %", 2)
    names = [f"{bar.contender}: {bar.method}" for bar in bars]
    axes[0].set_yticks(range(len(bars)), names, fontsize=9)
    for ax in axes:
        stripe(ax, len(bars))
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(axis="y", length=0)
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _times(ax: "Axes", bars: Sequence[Bar], colors: Sequence[str]) -> None:
    """A dot for the median, and a line over all repeats."""
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    for row, (bar, color) in enumerate(zip(bars, colors, strict=True)):
        if bar.seconds is None:
            where = ax.get_yaxis_transform()
            ax.text(0.02, row, bar.status, transform=where, va="center", size=8, color="0.35")
            continue
        low, high = 1e3 * min(bar.all_seconds), 1e3 * max(bar.all_seconds)
        ax.plot([low, high], [row, row], color=color)
        ax.plot(1e3 * bar.seconds, row, "o", color=color)
        _label(ax, f"{1e3 * bar.seconds:,.1f}", high, row, gap=7)
    times = [1e3 * seconds for bar in bars for seconds in bar.all_seconds] or [1]
    room = max(4, (max(times) / min(times)) ** 0.35)  # for the labels
    ax.set(xscale="log", xlim=(min(times) / 3, max(times) * room), xlabel="Time of a fit, ms")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def _stages(ax: "Axes", bars: Sequence[Bar]) -> None:
    names = list(dict.fromkeys(name for bar in bars for name in bar.stages))
    ends = [0.0] * len(bars)
    for index, name in enumerate(names):
        widths = [100 * bar.stages.get(name, 0) / (bar.seconds or 1) for bar in bars]
        color = _STAGE_COLORS[index % len(_STAGE_COLORS)]
        ax.barh(range(len(bars)), widths, _HEIGHT, ends, color=color, label=name)
        ends = [end + width for end, width in zip(ends, widths, strict=True)]
    ax.set(xlim=(0, max(100, *ends)), xlabel="Stages, % of the time")
    if names:
        ax.figure.legend(
            loc="outside lower center", ncols=len(names), frameon=False, fontsize=9, title="Stages"
        )


def _shares(
    ax: "Axes", shares: Sequence[float | None], colors: Sequence[str], name: str, digits: int
) -> None:
    known = {row: 100 * share for row, share in enumerate(shares) if share is not None}
    for row, percent in known.items():
        ax.barh(row, percent, _HEIGHT, color=colors[row])
        _label(ax, f"{percent:.{digits}f}", percent, row, gap=3)
    ax.set(xlim=(0, 1.3 * max(known.values(), default=0) or 1), xlabel=name)


def _label(ax: "Axes", text: str, x: float, row: int, gap: int) -> None:
    ax.annotate(text, (x, row), (gap, 0), textcoords="offset points", va="center", size=8)
