"""Time and memory of SCK and RMK against N, J, K and l, and the region where each is faster."""

import argparse
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import wlcm_gpu as wg
from wlcm_gpu.plot import COLORS

from . import harness

BASE = {"N": 40_000, "J": 500, "K": 4, "l": 100}
SWEEPS = {
    "N": (20_000, 50_000, 100_000, 200_000),
    "J": (250, 500, 1000, 2500),
    "K": (2, 4, 8, 16),
    "l": (10, 30, 100, 300),
    "N = 5J": (2500, 5000, 10_000, 20_000),
}
# The exponents of O(max(N², J²) K) and of O(l N J K), where N > J.
PAPER = {
    "SCK": {"N": 2, "J": 0, "K": 1, "N = 5J": 2},
    "RMK": {"N": 1, "J": 1, "K": 1, "l": 1, "N = 5J": 2},
}
REGION = {"N": (1000, 10_000, 100_000), "J": (20, 200, 2000), "rho": (0.3, 3.0)}
METHODS = ("SCK", "RMK", "RMK, l iterations")


def measure(
    size: dict[str, Any], methods: Sequence[str], args: argparse.Namespace
) -> list[dict[str, Any]]:
    """Each method on one Poisson matrix."""
    place, shape = harness.place_of(args), (size["N"], size["J"], size["K"], size.get("rho", 1))
    data = wg.simulate("poisson", *shape, dtype="float32", random_state=0)
    arguments, shared = (
        (place.put(data.responses), size["K"]),
        {"random_state": 0, "kernel": args.kernel},
    )
    every = {
        "SCK": partial(wg.sck, *arguments, **shared),
        "RMK": partial(wg.rmk, *arguments, **shared),
        METHODS[2]: partial(wg.rmk, *arguments, **shared, n_init=1, max_iter=size["l"], tol=None),
    }
    calls = {name: every[name] for name in methods}
    fits = {name: call() for name, call in calls.items()}
    seconds = harness.race(calls, 1 if args.tiny else 2, place, pause=0 if args.tiny else 0.15)
    rows = []
    for name, fit in fits.items():
        total = sum(fit.info.seconds.values())
        row = size | {"method": name, "seconds": seconds[name], "passes": fit.info.passes}
        row["seconds a pass"] = seconds[name] / fit.info.passes
        row["extra MB"] = harness.peak_bytes(calls[name], place) / 1e6
        row["error"] = wg.metrics.hamming_error(data.labels, fit.labels)
        rows.append(row | {s: seconds[name] * t / total for s, t in fit.info.seconds.items()})
    return rows


def exponents(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Slopes on logarithmic axes, beside the paper's."""
    rows = []
    for (sweep, method), own in table.groupby(["sweep", "method"], sort=False):
        row = {"against": sweep, "method": method, "paper": PAPER[method[:3]][sweep]}
        for measure_name in ("seconds", "svd", "kmeans", "seconds a pass", "extra MB"):
            if (own[measure_name] > 0).all():
                row[measure_name] = np.polyfit(np.log(own["value"]), np.log(own[measure_name]), 1)[
                    0
                ]
        rows.append(row)
    return rows


def plot(table: pd.DataFrame, region: pd.DataFrame, args: argparse.Namespace) -> None:
    """The sweeps, and RMK's time over SCK's."""
    figure, axes = harness.figure(2, len(SWEEPS), 15, 5.6)
    for (above, below), (sweep, rows) in zip(
        axes.T, table.groupby("sweep", sort=False), strict=True
    ):
        for method, own in rows.groupby("method", sort=False):
            color = COLORS[METHODS.index(method)]
            style = {"color": color, "marker": "osD"[METHODS.index(method)], "label": method}
            above.loglog(own["value"], own["seconds"], **style)
            below.loglog(own["value"], own["extra MB"], **style)
            for stage, line in (("svd", "--"), ("kmeans", ":")) if method == "SCK" else ():
                above.loglog(own["value"], own[stage], line, color=color, label=f"SCK: {stage}")
        for ax, label in ((above, "seconds"), (below, "MB beyond R")):
            ax.set(xlabel=sweep, ylabel=label)
            ax.set_xticks(ticks := rows["value"].unique(), [f"{t:,}" for t in ticks], size=8)
            ax.set_xticks([], minor=True)
    for panels, column in zip(axes, ("seconds", "extra MB"), strict=True):
        for ax in panels:
            ax.set_ylim(table[column].min() / 10, table[column].max() * 1.5)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(args.out / "scaling.png", dpi=80)

    figure, axes = harness.figure(1, region["rho"].nunique(), 8, 3)
    for ax, (rho, rows) in zip(axes[0], region.groupby("rho"), strict=True):
        ratios = rows.pivot(index="N", columns="J", values="RMK / SCK")
        harness.heat_map(ax, ratios, f"RMK's time over SCK's, rho {rho}", "{:.2f}", ratios.index)
        ax.set(xlabel="J", ylabel="N", xticklabels=ratios.columns)
    figure.savefig(args.out / "scaling-region.png", dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.parser(__doc__, devices=True).parse_args(argv)
    place, stop, rows = harness.place_of(args), 2 if args.tiny else None, []

    def sized(size: dict[str, Any]) -> dict[str, Any]:
        return (
            size | {"N": size["N"] // 50, "J": size["J"] // 10, "l": 3, "rho": 9}
            if args.tiny
            else size
        )

    for sweep, value in tqdm(
        [(s, v) for s, values in SWEEPS.items() for v in values[:stop]], "sweeps"
    ):
        size = sized(
            BASE | ({"N": value, "J": value // 5} if sweep == "N = 5J" else {sweep: value})
        )
        found = measure(size, METHODS[2:] if sweep == "l" else METHODS, args)
        rows += [{"sweep": sweep, "value": value, **row} for row in found]
    table = harness.report(args, "scaling", rows, place)
    harness.report(args, "scaling-exponents", exponents(table), place, "{:.2f}")

    rows = []
    for values in tqdm(list(itertools.product(*REGION.values()))[:stop], "region"):
        point = dict(zip(REGION, values, strict=True))
        sck, rmk = measure(BASE | point, METHODS[:2], args)
        errors = {"SCK error": sck["error"], "RMK error": rmk["error"]}
        rows.append(point | {"RMK / SCK": rmk["seconds"] / sck["seconds"], **errors})
    plot(table, harness.report(args, "scaling-region", rows, place), args)


if __name__ == "__main__":
    main()
