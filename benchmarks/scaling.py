"""Time and memory of SCK and RMK against N, J, K and l, and the region where each is faster."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

import wlcm_gpu as wg
from wlcm_gpu.plot import COLORS

from . import clock, figures, runner
from .runner import Args, Benchmark, Case, Derived, Race, Results, Row, Table, Tables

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


def measure(size: Row, methods: Sequence[str], args: Args) -> Race:
    """Each method on one Poisson matrix."""
    place, shape = runner.place_of(args), (size["N"], size["J"], size["K"], size.get("rho", 1))
    data = wg.simulate("poisson", *shape, dtype="float32", random_state=0)
    arguments = place.put(data.responses), size["K"]
    shared = {"random_state": 0, "kernel": args.kernel}
    every = {
        "SCK": partial(wg.sck, *arguments, **shared),
        "RMK": partial(wg.rmk, *arguments, **shared),
        METHODS[2]: partial(wg.rmk, *arguments, **shared, n_init=1, max_iter=size["l"], tol=None),
    }
    calls = {name: every[name] for name in methods}
    fits = {name: call() for name, call in calls.items()}

    def rows(seconds: dict[str, float]) -> Iterator[Row]:
        for name, fit in fits.items():
            total = sum(fit.info.seconds.values())
            row = size | {"method": name, "seconds": seconds[name], "passes": fit.info.passes}
            row["seconds a pass"] = seconds[name] / fit.info.passes
            row["extra MB"] = clock.peak_bytes(calls[name], place) / 1e6
            row["error"] = wg.metrics.hamming_error(data.labels, fit.labels)
            yield row | {s: seconds[name] * t / total for s, t in fit.info.seconds.items()}

    return Race(calls, rows, rounds=1 if args.tiny else 2, pause=0 if args.tiny else 0.15)


def exponents(results: Results) -> list[Row]:
    """Slopes on logarithmic axes, beside the paper's."""
    rows = []
    for (sweep, method), own in results["scaling"].groupby(["sweep", "method"], sort=False):
        row = {"against": sweep, "method": method, "paper": PAPER[method[:3]][sweep]}
        for column in ("seconds", "svd", "kmeans", "seconds a pass", "extra MB"):
            if (own[column] > 0).all():
                row[column] = np.polyfit(np.log(own["value"]), np.log(own[column]), 1)[0]
        rows.append(row)
    return rows


def _rmk_over_sck(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each point of the region."""
    sck, rmk = (table[table["method"] == name].set_index(list(REGION)) for name in METHODS[:2])
    errors = {"SCK error": sck["error"], "RMK error": rmk["error"]}
    return pd.DataFrame({"RMK / SCK": rmk["seconds"] / sck["seconds"], **errors}).reset_index()


def plot(args: Args, results: Results) -> None:
    """The sweeps, and RMK's time over SCK's."""
    table, region = results["scaling"], results["scaling-region"]
    figure, axes = figures.figure(2, len(SWEEPS), 15, 5.6)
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

    figure, axes = figures.figure(1, region["rho"].nunique(), 8, 3)
    for ax, (rho, rows) in zip(axes[0], region.groupby("rho"), strict=True):
        ratios = rows.pivot(index="N", columns="J", values="RMK / SCK")
        figures.heat_map(ax, ratios, f"RMK's time over SCK's, rho {rho}", "{:.2f}", ratios.index)
        ax.set(xlabel="J", ylabel="N", xticklabels=ratios.columns)
    figure.savefig(args.out / "scaling-region.png", dpi=90)


def _sweep_case(sweep: str, value: int, args: Args) -> Case:
    size = BASE | ({"N": value, "J": value // 5} if sweep == "N = 5J" else {sweep: value})
    if args.tiny:
        size |= {"N": size["N"] // 50, "J": size["J"] // 10, "l": 3, "rho": 9}
    methods = METHODS[2:] if sweep == "l" else METHODS
    return Case({"sweep": sweep, "value": value}, (size, methods, args))


def tables(args: Args) -> Tables:
    stop = 2 if args.tiny else None
    sweeps = [_sweep_case(s, v, args) for s, values in SWEEPS.items() for v in values[:stop]]
    yield Table("scaling", sweeps, measure)
    yield Derived("scaling-exponents", exponents, numbers="{:.2f}")
    points = [dict(zip(REGION, one, strict=True)) for one in itertools.product(*REGION.values())]
    region = [Case({}, (BASE | point, METHODS[:2], args)) for point in points[:stop]]
    yield Table("scaling-region", region, measure, _rmk_over_sck)


main = Benchmark(__doc__, tables, devices=True, finish=plot).main

if __name__ == "__main__":
    main()
