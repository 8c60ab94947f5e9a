"""From a wide or a long file to the waves of the same subjects."""

import argparse
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing
from .._io import ResponseTable
from .._io.roles import find_column, select
from . import arguments, subjects
from .preparing import read_answers, side_variables, weights_of

_NUMBERED = re.compile(r"(\D*?)((?:^-)?\d+\.?\d*)(\D*)")  # such as "-1", "wave-2" or "3 months"


class Waves(NamedTuple):
    """What `transitions` is called with."""

    names: list[str]
    answers: list[pd.DataFrame]
    covariates: list[pd.DataFrame] | None  # a set for each wave
    weights: Host | None
    id_name: str | None
    ids: Host
    steps: list[str]


def read_waves(args: argparse.Namespace) -> Waves:
    """As the flags of `transitions` say."""
    if args.layout != "wide":
        raise InputError(
            "transitions takes no --layout. For a row for each wave, pass --wave-column."
        )
    if args.wave_column and (not args.id_column or len(args.covariates) > 1):
        raise InputError(
            "With --wave-column, pass --id-column too, and --covariates no more than once: each "
            "row has its own values."
        )
    if not args.wave_column:
        _check_wide(args)
        args.items = ",".join(args.wave)
    found = read_answers(args, [args.weights, args.wave_column, *args.covariates])
    if not subjects.is_dense(found.table):
        raise InputError("The command takes waves from a full table. For sparse ones, use Python.")
    waves = (_from_long if args.wave_column else _from_wide)(found.table, args)
    weighted = [f"Weighted the subjects by {args.weights}."] if args.weights else []
    read = found.steps[:-1] if args.wave_column else found.steps  # its last counts rows as subjects
    return waves._replace(steps=[*read, *waves.steps, *weighted])


def _check_wide(args: argparse.Namespace) -> None:
    if len(args.wave) < 2 or args.items:
        raise InputError(
            "Name each wave's columns with a --wave of its own, and not with --items. For a row "
            "for each subject and wave, pass --wave-column and --id-column instead."
        )
    if len(args.covariates) not in (0, 1, len(args.wave)):
        raise InputError(
            f"--covariates is given {len(args.covariates)} times. Give it once for all waves, or "
            f"once for each of the {len(args.wave)}."
        )


def _from_wide(table: ResponseTable, args: argparse.Namespace) -> Waves:
    """Items and covariates are matched by their positions, and keep the first wave's names."""
    columns = [select(wave, table.items, "wave") for wave in args.wave]
    _check_same_count("--wave", columns)
    if len({name for wave in columns for name in wave}) < len(columns) * len(columns[0]):
        raise InputError("A column is in more than one --wave. Name each in its own wave alone.")
    for same in zip(*columns, strict=True):
        _check_same_scale(table, same)
    values = pd.DataFrame(np.asarray(table.values[:]), columns=table.items)
    matched = listing([" = ".join(same) for same in zip(*columns, strict=True)], 12)

    missing, covariates = arguments.missing_codes(args), None
    if sets := [side_variables(table, one, "covariates", missing) for one in args.covariates]:
        _check_same_count("--covariates", [list(one) for one in sets])
        covariates = [one.set_axis(sets[0].columns, axis=1) for one in sets]
        covariates *= len(columns) // len(sets)
    return Waves(
        names=[f"wave {t}" for t in range(len(columns))],
        answers=[values[wave].set_axis(columns[0], axis=1) for wave in columns],
        covariates=covariates,
        weights=weights_of(table, args.weights) if args.weights else None,
        id_name=table.id_name,
        ids=table.ids,
        steps=[f"Matched the items of the {len(columns)} waves by their order: {matched}."],
    )


def _check_same_count(flag: str, columns: list[list[str]]) -> None:
    if len(set(map(len, columns))) > 1:
        raise InputError(
            f"The {flag} flags name {listing(list(map(len, columns)))} columns. Name as many in "
            "each wave, in the same order."
        )


def _check_same_scale(table: ResponseTable, names: tuple[str, ...]) -> None:
    """Each column's words were numbered on their own."""
    numbers: dict[str, float] = {}
    for name in names:
        for word, number in table.scales.get(name, {}).items():
            if number == number and numbers.setdefault(word, number) != number:
                raise InputError(
                    f"The answer {word!r} was read as {numbers[word]:g} in one wave, and as "
                    f"{number:g} in {name}. Pass --scale with the words of all waves."
                )


def _from_long(table: ResponseTable, args: argparse.Namespace) -> Waves:
    times = table.other[find_column(args.wave_column, list(table.other.columns))]
    if times.isna().any() or (pd.isna(table.ids) | (table.ids == "")).any():
        raise InputError(
            f"Some rows lack their {args.id_column} or their {times.name}. Fill those."
        )
    times = times.map(lambda time: f"{time:.15g}" if isinstance(time, float) else str(time).strip())
    names = _in_order(times, args.wave)
    waves, (owners, ids) = pd.Index(names).get_indexer(times), pd.factorize(table.ids)
    rows = np.flatnonzero(waves >= 0)
    if (twice := pd.Series(owners[rows] * len(names) + waves[rows]).duplicated()).any():
        row = rows[twice.argmax()]
        raise InputError(
            f"{args.id_column} {table.ids[row]} has more than one row for {times.name} "
            f"{times.iloc[row]}. Keep one."
        )
    places = np.full((len(names), len(ids)), -1)
    places[waves[rows], owners[rows]] = rows

    def by_wave(values: pd.DataFrame) -> list[pd.DataFrame]:
        return [values.reset_index(drop=True).reindex(at).reset_index(drop=True) for at in places]

    covariates = weights = None
    if args.covariates:
        given = side_variables(
            table, args.covariates[0], "covariates", arguments.missing_codes(args)
        )
        fixed = [name for name in given if _is_fixed(given[name], owners)]
        own = given[fixed].groupby(owners).first()  # which holds in a wave that a subject missed
        covariates = [one.assign(**own) for one in by_wave(given)]
    if args.weights:
        weights = pd.Series(weights_of(table, args.weights))
        if not _is_fixed(weights, owners):
            raise InputError(f"A subject has different {args.weights} in its rows. Give it one.")
        weights = weights.groupby(owners).first().to_numpy()
    step = f"Took {len(ids):,} subjects over the waves {listing(names, 12)} of {times.name}"
    return Waves(
        names=names,
        answers=by_wave(pd.DataFrame(np.asarray(table.values[:]), columns=table.items)),
        covariates=covariates,
        weights=weights,
        id_name=table.id_name,
        ids=np.asarray(ids),
        steps=[f"{step}; {(places < 0).any(axis=0).sum():,} missed a wave."],
    )


def _is_fixed(values: Any, owners: Host) -> bool:
    """Whether no subject has two different ones."""
    return bool((values.groupby(owners).nunique() <= 1).all())


def _in_order(times: pd.Series, asked: list[str]) -> list[str]:
    """The waves that were asked for; or all, if they are numbers, numbered names or ISO dates."""
    found = times.unique().tolist()
    if asked:
        if lacking := [name for name in asked if name not in found]:
            raise InputError(f"{times.name} has no wave {lacking[0]!r}. It has {listing(found)}.")
        return list(dict.fromkeys(asked))
    if all(re.fullmatch(r"\d{4}-\d\d(-\d\d.*)?", time) for time in found):
        return sorted(found)
    parts = list(map(_NUMBERED.fullmatch, found))
    if all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1:
        return [part[0] for part in sorted(filter(None, parts), key=lambda part: float(part[2]))]
    raise InputError(
        f"The order of the waves {listing(found)} is not clear. Give each a --wave, from the first "
        "to the last."
    )
