"""The paper's analyses of IPIP and BFPTRN, from the files as openpsychometrics.org gives them."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import wlcm_gpu as wg
from wlcm_gpu._core.place import to_host

from . import clock, figures, runner
from .runner import Args, Benchmark, Derived, Tables


def _read(path: Path, items: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = wg.read_responses(path, items=items, missing=0)
    return pd.DataFrame(table.values.astype(float), columns=table.items), table.other


def ipip(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The 896 men and women who answered every item: their answers, and their age and gender."""
    answers, other = _read(folder / "ipip.csv", "AS1:DO10")
    kept = answers.notna().all(axis=1) & other["gender"].isin([1, 2])
    return answers[kept], other[kept]


def bfptrn(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """1,155 subjects' answers and random numbers.

    The paper's stated rule, every random number within its range, leaves 908. This filter is
    inferred: it gives the paper's N and its class sizes.
    """
    answers, other = _read(folder / "bfptrn.csv", "E1:O10")
    numbers = other.loc[:, "R1":"R20"]
    kept = answers.notna().all(axis=1) & (numbers > 0).all(axis=1) & (numbers["R15"] <= 100)
    return answers[kept], numbers[kept]


def ipip_table(other: pd.DataFrame, labels: Any) -> pd.DataFrame:
    """The paper's table of each class's size, genders and ages."""
    rows = {"size": np.bincount(labels)}
    for code, name in ((1, "men"), (2, "women")):
        ages = other["age"].where(other["gender"] == code).groupby(labels)
        rows |= {name: ages.count().to_numpy(), f"mean age of {name}": ages.mean().to_numpy()}
    return pd.DataFrame(rows).reset_index(names="class")


def analyse(load: Callable[[Path], Any], args: Args) -> Tables:
    """One survey's choice of K, its classes, and their heat maps."""
    place, options = runner.place_of(args), {"random_state": 0, "kernel": args.kernel}
    (answers, other), name = load(args.data), load.__name__
    responses = place.put(answers.to_numpy())
    choice: Any = wg.select_k(responses, "paper", 4 if args.tiny else 12, **options)
    yield Derived(f"{name}-k", lambda _: choice.table)
    seconds, fit = clock.timed(partial(wg.sck, responses, choice.k, **options), place)
    labels, sizes = to_host(fit.labels), to_host(fit.class_sizes).tolist()
    print(f"K = {choice.k}, class sizes {sizes}, SCK in {seconds:.2f} s")
    if load is ipip:
        yield Derived("ipip-classes", lambda _: ipip_table(other, labels), numbers="{:.4f}")
        groups = {"Men's mean": other["gender"] == 1, "Women's mean": other["gender"] == 2}
        maps = {title: answers[g].groupby(labels[g]).mean().T for title, g in groups.items()}
    else:
        parts = {"Mean answer": answers, "Mean random number": other}
        maps = {title: part.groupby(labels).mean().T for title, part in parts.items()}
    maps["Estimated theta"] = pd.DataFrame(to_host(fit.theta), answers.columns)
    figure, axes = figures.figure(1, 3, 10, 9)
    for ax, (title, values) in zip(axes[0], maps.items(), strict=True):
        figures.heat_map(ax, values, title, "{:.2f}", values.index)
        ax.set_xlabel("class")
    figure.savefig(args.out / f"{name}.png", dpi=90)


def tables(args: Args) -> Tables:
    yield from analyse(ipip, args)
    yield from analyse(bfptrn, args)


def main(argv: Sequence[str] | None = None) -> None:
    folder = os.environ.get("WLCM_DATA_DIR")  # read at the call, not at the import
    about = "the folder of ipip.csv and bfptrn.csv; by default WLCM_DATA_DIR"
    data = runner.data_flag(about, default=folder, required=not folder)
    Benchmark(__doc__, tables, [data], devices=True).main(argv)


if __name__ == "__main__":
    main()
