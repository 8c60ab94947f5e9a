"""The paper's Simulations 1 to 8. An interrupted run goes on from its last whole grid point."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import wlcm_gpu as wg
from wlcm_gpu._core.files import replacing
from wlcm_gpu._core.place import to_host
from wlcm_gpu.plot import COLORS

from . import clock, figures, runner
from .runner import Args, Benchmark, Case, Flag, Results, Row, Table, Tables

# RMK's own search begins with an SVD. The third is K-means as the paper costs it: a single start.
METHODS: dict[str, Callable[..., wg.Fit]] = {
    "SCK": wg.sck,
    "RMK": wg.rmk,
    "RMK, one start": partial(wg.rmk, n_init=1),
}
LABEL_METRICS = ("clustering_error", "hamming_error", "nmi", "ari")
THETA_METRICS = ("relative_l1_error", "relative_l2_error")
MEASURES = (*LABEL_METRICS, *THETA_METRICS, "seconds")


class Design(NamedTuple):
    """Part (a) varies rho at one N; part (b) varies N at one rho. K = 3 and J = N / 5."""

    family: str
    n: int
    rhos: Sequence[float]
    rho: float
    ns: Sequence[int]


_TENTHS, _FIFTHS = [i / 10 for i in range(1, 11)], [i / 5 for i in range(1, 11)]
_THOUSANDS, _HUNDREDS = range(1000, 5001, 1000), range(300, 3001, 300)
DESIGNS = {
    1: Design("bernoulli", 500, _TENTHS, 0.1, _THOUSANDS),
    2: Design("binomial", 500, _FIFTHS, 0.1, _THOUSANDS),
    3: Design("poisson", 500, _FIFTHS, 0.1, _THOUSANDS),
    4: Design("normal", 500, _FIFTHS, 0.5, _THOUSANDS),
    5: Design("exponential", 300, range(1, 21), 1, _HUNDREDS),
    6: Design("uniform", 120, range(1, 21), 1, _HUNDREDS),
    7: Design("signed", 500, _TENTHS, 0.2, _THOUSANDS),
}


def score(data: wg.Simulation, fit: wg.Fit) -> dict[str, float]:
    """The six metrics."""
    found = {name: getattr(wg.metrics, name)(data.labels, fit.labels) for name in LABEL_METRICS}
    return found | {
        name: getattr(wg.metrics, name)(data.theta, fit.theta) for name in THETA_METRICS
    }


def grid(tiny: bool) -> Iterator[tuple[int, str, int, float]]:
    """Simulation, part, N and rho."""
    for number, design in list(DESIGNS.items())[5:6] if tiny else DESIGNS.items():
        yield from ((number, "a", design.n, rho) for rho in design.rhos[: 2 if tiny else None])
        yield from ((number, "b", n, design.rho) for n in design.ns[: 2 if tiny else None])


def run_point(point: tuple[int, str, int, float], args: Args) -> list[Row]:
    """Each method's means over the replicates."""
    (number, part, n, rho), place = point, runner.place_of(args)
    scores: dict[str, list[dict[str, float]]] = {name: [] for name in METHODS}
    for replicate in range(args.replicates):
        rng = np.random.default_rng([number, n, round(100 * rho), replicate])
        data = wg.simulate(DESIGNS[number].family, n, rho=rho, variance=2, random_state=rng)
        responses = place.put(data.responses)
        turn = replicate % len(METHODS)
        for name in [*METHODS][turn:] + [*METHODS][:turn]:  # none always finds R in cache
            call = partial(METHODS[name], responses, 3, random_state=replicate, kernel=args.kernel)
            if not replicate:
                call()
            seconds, fit = clock.timed(call, place)
            scores[name].append(score(data, fit) | {"seconds": seconds})
    where = {"simulation": number, "part": part, "N": n, "rho": rho}
    return [where | {"method": name, **pd.DataFrame(s).mean()} for name, s in scores.items()]


def resuming(args: Args) -> Callable[..., list[Row]]:
    """`run_point`, but it takes the points that an earlier run with the same options finished."""
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "simulations-progress.json"
    done = json.loads(path.read_text()) if path.exists() and not args.restart else {}
    options = args.replicates, args.library, args.device, args.kernel, wg.__version__

    def measure(point: tuple[int, str, int, float]) -> list[Row]:
        if (key := repr((point, options))) not in done:
            done[key] = run_point(point, args)
            with replacing(path) as scratch:
                scratch.write_text(json.dumps(done))
        return done[key]

    return measure


def plot_simulation(table: pd.DataFrame, number: int, args: Args) -> None:
    """A row of panels for each part."""
    figure, axes = figures.figure(2, len(MEASURES), 16, 4.6)
    figure.suptitle(f"Simulation {number}: {DESIGNS[number].family}, {args.replicates} replicates")
    for panels, (part, along) in zip(axes, (("a", "rho"), ("b", "N")), strict=True):
        rows = table[table["part"] == part]
        for ax, measure in zip(panels, MEASURES, strict=True):
            for name, color, marker in zip(METHODS, COLORS, ("o-", "x--", "+:"), strict=False):
                own = rows[rows["method"] == name]
                ax.plot(own[along], own[measure], marker, color=color, label=name, markersize=4)
            ax.set(xlabel=along, title=f"({part}) {measure.replace('_', ' ')}")
            if measure not in ("nmi", "ari"):
                ax.set_ylim(0, 1.1 * rows[measure].max() or 0.01)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    figure.savefig(args.out / f"simulation-{number}.png", dpi=80)


def simulation_8(family: str, panels: Any, args: Args) -> Iterator[Row]:
    """Sixteen subjects and ten items: R and both estimates as heat maps, and the errors."""
    theta = np.column_stack([np.full(10, 100), 110 - 10 * np.arange(1, 11)])
    data = wg.simulate(family, labels=np.repeat([0, 1], 8), theta=theta, random_state=8)
    panels[0].set(xlabel="item", ylabel="subject")
    figures.heat_map(panels[0], data.responses, f"R, {family}", "{:.0f}")
    for ax, (name, method) in zip(panels[1:], list(METHODS.items())[:2], strict=True):
        fit = method(runner.place_of(args).put(data.responses), 2, random_state=0)
        ax.set(xlabel="class", ylabel="item")
        figures.heat_map(ax, to_host(fit.theta), f"Estimated theta, {name}", "{:.2f}")
        yield {"method": name, **score(data, fit)}


def tables(args: Args) -> Tables:
    args.replicates = 1 if args.tiny else 3 if args.quick else 50
    yield Table("simulations", [Case({}, (point,)) for point in grid(args.tiny)], resuming(args))
    figure, axes = figures.figure(2, 3, 11, 9)
    families = zip(("normal", "poisson"), axes, strict=True)
    cases = [Case({"family": family}, (family, panels, args)) for family, panels in families]
    yield Table("simulation-8", cases, simulation_8)
    figure.savefig(args.out / "simulation-8.png", dpi=80)


def plot(args: Args, results: Results) -> None:
    for number, rows in results["simulations"].groupby("simulation"):
        plot_simulation(rows, number, args)


_FLAGS = [
    Flag("--quick", action="store_true", help="3 replicates in place of 50"),
    Flag("--restart", action="store_true", help="ignore an earlier run's progress"),
]
main = Benchmark(__doc__, tables, _FLAGS, devices=True, finish=plot).main

if __name__ == "__main__":
    main()
