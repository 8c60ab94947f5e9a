"""The flags that put the classes in order, and name them."""

import argparse
import csv
import itertools
from typing import Any, TypeVar

from .._core.errors import InputError
from .._model.results.classes import checked_names, checked_order
from .._model.results.fitted import Fitted

F = TypeVar("F", bound=Fitted)


def add_flags(group: Any) -> None:
    """Both take a list with commas."""
    group.add_argument(
        "--class-order",
        type=_numbers,
        metavar="NUMBERS",
        help="2,0,1 makes class 0 of the class that a run without this flag calls 2",
    )
    group.add_argument(
        "--class-names",
        type=_names,
        metavar="NAMES",
        help="in the classes' new order, such as low,middle,high",
    )


def _numbers(text: str) -> list[int]:
    if not all(word.strip().isdecimal() for word in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of classes, such as 2,0,1")
    return list(map(int, text.split(",")))


def _names(text: str) -> list[str]:
    """A name in double quotes may hold a comma."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def check(args: argparse.Namespace, k: int) -> None:
    """Before the fit, once the number of classes is known."""
    for flag, given in (("order", args.class_order), ("names", args.class_names)):
        if given is not None and len(given) != k:
            raise InputError(
                f"--class-{flag} has {len(given)} entries, but there are {k} classes. Look at the "
                "classes in a run without it, and then pass an entry for each."
            )
    checked_names(args.class_names, None, checked_order(args.class_order, k))
    for name, end in itertools.product(args.class_names or (), ("low", "high")):
        if f"{name}_{end}" in args.class_names:
            raise InputError(
                f"In theta.csv, class_{name}_{end} is an end of the intervals of {name}. Give the "
                f"class {name}_{end} another name, such as {name}-{end}."
            )


def relabelled(fit: F, args: argparse.Namespace) -> F:
    """As the flags say."""
    if args.class_order is None and args.class_names is None:
        return fit
    return fit.relabel(args.class_order, args.class_names)
