"""From a wide or a long file to the waves of the same subjects."""

import argparse
import contextlib
import itertools
import re
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.arrays import Host
from .._core.errors import InputError, listing, warn
from .._io import ResponseTable
from .._io.columns.description import Description
from .._io.roles import find_column, select
from . import arguments, subjects
from .preparing import read_answers, side_variables, weighting
from .remembered import categories

_NUMBERED = re.compile(r"(\D*?)((?:^-)?\d+)(\D*)")  # such as "-1", "wave-2" or "3 months"


class Waves(NamedTuple):
    """What `transitions` is called with."""

    names: list[str]
    answers: list[pd.DataFrame]
    covariates: list[pd.DataFrame] | None  # a set for each wave
    weights: Host | None
    id_name: str | None
    ids: Host
    steps: list[str]
    columns: Description
    kinds: tuple[str | None, ...]  # None for an item whose waves differ in it
    categories: dict[str, Any]  # the words of the nominal items


def read_waves(args: argparse.Namespace) -> Waves:
    """As the flags of `transitions` say."""
    if args.layout != "wide":
        raise InputError(
            "transitions takes no --layout. For a row for each wave, pass --wave-column."
        )
    if args.wave_column and (not (args.id_column or args.columns) or len(args.covariates) > 1):
        raise InputError(
            "With --wave-column, pass --id-column too, and --covariates no more than once: each "
            "row has its own values."
        )
    if not args.wave_column:
        _check_wide(args)
        args.items = ",".join(args.wave)
    takes_nominal = args.family in ("auto", "categorical")
    with warnings.catch_warnings():
        if args.wave_column:
            warnings.filterwarnings("ignore", r".* identifier\(s\) repeat")
        found = read_answers(args, [args.wave_column, *args.covariates], takes_nominal)
    if not subjects.is_dense(found.table):
        raise InputError("The command takes waves from a full table. For sparse ones, use Python.")
    waves = (_from_long if args.wave_column else _from_wide)(found.table, args)
    read = found.steps[:-1] if args.wave_column else found.steps  # its last counts rows as subjects
    return waves._replace(steps=[*read, *waves.steps, *weighting(found.table)])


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
    """The items keep the first wave's names."""
    columns = _matched("--wave", [select(wave, table.items, "wave") for wave in args.wave])
    if len({name for wave in columns for name in wave}) < len(columns) * len(columns[0]):
        raise InputError("A column is in more than one --wave. Name each in its own wave alone.")
    for same in zip(*columns, strict=True):
        _check_same_scale(table, same)
    values = pd.DataFrame(np.asarray(table.values[:]), columns=table.items)
    steps = [f"Matched the items of the {len(columns)} waves: {_as_words(columns)}."]

    missing, covariates = arguments.missing_codes(args), None
    if sets := [side_variables(table, one, "covariates", missing) for one in args.covariates]:
        own = _matched("--covariates", [list(one) for one in sets])
        names = ["/".join(dict.fromkeys(same)) for same in zip(*own, strict=True)]
        covariates = [one[at].set_axis(names, axis=1) for one, at in zip(sets, own, strict=True)]
        covariates *= len(columns) // len(sets)
        steps += [f"Matched the covariates: {_as_words(own)}."] if len(sets) > 1 else []
    return Waves(
        names=[f"wave {t}" for t in range(len(columns))],
        answers=[values[wave].set_axis(columns[0], axis=1) for wave in columns],
        covariates=covariates,
        weights=table.weights,
        id_name=table.id_name,
        ids=table.ids,
        steps=steps,
        columns=table.columns,
        kinds=tuple(_shared_kind(table, same) for same in zip(*columns, strict=True)),
        categories={name: own for name, own in categories(table).items() if name in columns[0]},
    )


def _matched(flag: str, columns: list[list[str]]) -> list[list[str]]:
    """Each wave's columns in the first one's order: by their names where those tell, or as given.

    Names tell if they are the same in all waves but for a wave's prefix and suffix. A column that
    serves every wave goes with itself.
    """
    if len(set(map(len, columns))) > 1:
        raise InputError(
            f"The {flag} flags name {listing(list(map(len, columns)))} columns. Name as many in "
            "each wave, in the same order."
        )
    shared = [name for name in columns[0] if all(name in wave for wave in columns)]
    if moved := [name for name in shared if len({wave.index(name) for wave in columns}) > 1]:
        raise InputError(
            f"{moved[0]} has different places in the {flag} flags, so it is not clear what goes "
            "with what. Give it one place in all; for a lagged value, copy its column."
        )
    first, *later = (_by_stem([name for name in wave if name not in shared]) for wave in columns)
    if any(wave.keys() != first.keys() for wave in later):
        return columns
    partners = [{name: wave[stem] for stem, name in first.items()} for wave in (first, *later)]
    return [[wave.get(name, name) for name in columns[0]] for wave in partners]


def _by_stem(names: list[str]) -> dict[str, str]:
    """Each under what is left of it without the beginning and the end that all share."""

    def n_shared(texts: list[str]) -> int:
        same = itertools.takewhile(
            lambda letters: len(set(letters)) == 1, zip(*texts, strict=False)
        )
        return len(list(same))

    first = n_shared(names)
    last = n_shared([name[first:][::-1] for name in names])
    return {name[first : len(name) - last]: name for name in names}


def _as_words(columns: list[list[str]]) -> str:
    return listing([" = ".join(same) for same in zip(*columns, strict=True)], 12)


def _shared_kind(table: ResponseTable, names: tuple[str, ...]) -> str | None:
    kinds = {table.kinds[table.items.index(name)] for name in names}
    return "nominal" if "nominal" in kinds else kinds.pop() if len(kinds) == 1 else None


def _check_same_scale(table: ResponseTable, names: tuple[str, ...]) -> None:
    """Each column's words were numbered on their own."""
    numbers: dict[str, float] = {}
    for name in names:
        for word, number in table.scales.get(name, {}).items():
            if number == number and numbers.setdefault(word, number) != number:
                raise InputError(
                    f"The answer {word!r} was read as {numbers[word]:g} in one wave, and as "
                    f"{number:g} in {name}. Give it the same levels in all waves, by --scale or "
                    "--columns."
                )
    numeric = [table.columns[name] for name in names if name in table.columns]
    if len({column.recodes for column in numeric if not column.has_words}) > 1:
        warn(f"Some of {listing(names)} are recoded and some are not. Check that this is meant.")


def _from_long(table: ResponseTable, args: argparse.Namespace) -> Waves:
    if table.id_name is None:
        raise InputError("With --wave-column, pass --id-column, or give a column the role id.")
    if (is_nobody := (table.ids == "") & subjects.blank_rows(table)).any():
        table = subjects.keep_rows(table, ~is_nobody)
    times = table.other[find_column(args.wave_column, list(table.other.columns))]
    if times.isna().any() or (pd.isna(table.ids) | (table.ids == "")).any():
        raise InputError(f"Some rows lack their {table.id_name} or their {times.name}. Fill those.")
    is_numeric = times.dtype.kind in "iuf"
    times = times.map(partial(_as_name, is_numeric))
    names = _in_order(times, [_as_name(is_numeric, wave) for wave in args.wave])
    waves, (owners, ids) = pd.Index(names).get_indexer(times), pd.factorize(table.ids)
    rows = np.flatnonzero(waves >= 0)
    if (twice := pd.Series(owners[rows] * len(names) + waves[rows]).duplicated()).any():
        row = rows[twice.argmax()]
        raise InputError(
            f"{table.id_name} {table.ids[row]} has more than one row for {times.name} "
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
    if name := table.columns.name_of("weight"):
        weights = pd.Series(table.weights)
        if not _is_fixed(weights, owners):
            raise InputError(f"A subject has different {name} in its rows. Give it one.")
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
        columns=table.columns,
        kinds=table.kinds,
        categories=categories(table),
    )


def _as_name(is_numeric: bool, time: object) -> str:
    """In a column of numbers, 2019.10 and 2019.1 are one."""
    with contextlib.suppress(ValueError):
        return f"{float(str(time)):.15g}" if is_numeric else str(time).strip()
    return str(time)


def _is_fixed(values: Any, owners: Host) -> bool:
    """Whether no subject has two different ones."""
    return bool((values.groupby(owners).nunique() <= 1).all())


def _in_order(times: pd.Series, asked: list[str]) -> list[str]:
    """The waves that were asked for; or all, if they are whole numbers, such names or ISO dates.

    A number with decimals may be a month and a year, as 11.2019 is.
    """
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
