"""Write a simulated data set, with its true labels and item parameters."""

import argparse
from pathlib import Path

import numpy as np

from .._core.arrays import Host
from .._core.checks import check_count
from .._core.errors import InputError
from .._model.mixture.families import EXAMPLES as FAMILIES
from .._model.simulation import simulate
from . import outputs
from .console import Console

EXAMPLES = """
  wlcm-gpu simulate poisson -n 500 -j 100 -k 3 --rho 1 --out data
  wlcm-gpu simulate binomial -n 1000000 -j 50 -k 5 --rho 4 --format npy --dtype int8 --out data"""
_DTYPES = ("bool", "int8", "uint8", "int16", "int32", "int64", "float16", "float32", "float64")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("family", choices=list(FAMILIES))
    add("-n", "--n-subjects", type=int, default=500)
    add("-j", "--n-items", type=int, help="by default a fifth of the subjects")
    add("-k", "--n-clusters", type=int, help="by default 3")
    add("--rho", type=float, default=1.0, help="the largest expected answer (default: 1)")
    add("--trials", type=int, default=5, help="of the binomial family (default: 5)")
    add("--variance", type=float, default=1.0, help="of the normal family (default: 1)")
    add("--class-shares", type=float, nargs="+", metavar="SHARE", help="equal by default")
    add("--background", action="store_true", help="add age, gender and income, related to class")
    add("--format", choices=("csv", "npy"), default="csv", help="npy may be larger than memory")
    add("--dtype", choices=_DTYPES, default="float64")
    add("--seed", type=int, default=0)
    add("--out", type=Path, metavar="DIR", required=True, help="for responses, labels and theta")


def run(args: argparse.Namespace, console: Console) -> None:
    import pandas as pd

    from .._io.writing import write_csv
    from .._report.tables import theta_table

    if args.background and args.format != "csv":
        raise InputError("Only a CSV file has room for --background. Leave out --format.")
    names = f"responses.{args.format}", "true_labels.csv", "true_theta.csv"
    outputs.check_targets([args.out / name for name in names])
    n = check_count("--n-subjects", args.n_subjects)
    j = max(1, n // 5) if args.n_items is None else check_count("--n-items", args.n_items)
    options = {
        name: getattr(args, name) for name in ("trials", "variance", "class_shares", "dtype")
    }
    with outputs.staged(args.out, names) as folder:
        if args.format == "npy":
            options["out"] = np.lib.format.open_memmap(folder / names[0], "w+", args.dtype, (n, j))
        data = simulate(
            args.family, n, j, args.n_clusters, args.rho, random_state=args.seed, **options
        )
        ids, items = np.arange(1, n + 1), [f"V{item + 1}" for item in range(j)]
        if args.format == "npy":
            data.responses.flush()
        else:
            whole = (data.responses % 1 == 0).all()
            answers = pd.DataFrame(data.responses.astype(int if whole else float), ids, items)
            if args.background:
                answers = answers.assign(**_background(data.labels, args.seed))
            write_csv(answers.reset_index(names="id"), folder / names[0])
        write_csv(pd.DataFrame({"id": ids, "class": data.labels}), folder / names[1])
        write_csv(theta_table(items, data.theta), folder / names[2])
    console.show(f"Wrote {', '.join(names)} to {args.out}: {n:,} subjects x {j:,} items.")


def _background(labels: Host, seed: int) -> dict[str, Host]:
    """Each class is 4 years older than the one before, and earns 3 more. Gender is unrelated."""
    rng = np.random.default_rng([seed, 1])
    return {
        "age": rng.normal(40 + 4 * labels, 10).clip(min=18).astype(int),
        "gender": rng.choice(["female", "male"], len(labels)),
        "income": rng.normal(50 + 3 * labels, 8).round(1),
    }
