"""Guess each column's kind from its answers, and from the columns that share them."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.errors import listing
from ..._model.mixture.families.answers import FEW_LEVELS
from ..cells import MOST_LEVELS, Tally
from .description import Kind
from .draft import Draft
from .notation import spelled

_TAIL = 2.2  # standard deviations above the mean: the top of a scale is nearer, a count's is not
_LEAST_AT_TOP = 5  # answers, for the top of a skewed scale
_DISPERSION, _WIDE_DISPERSION = 10, 100  # variance over mean, of a count and of one that is often 0
_MANY_COUNTS, _OFTEN = 16, 0.2  # columns, and a share of their answers
_LEAST_BATTERY = 3


def add_kinds(draft: Draft, names: Sequence[str]) -> None:
    """For those of these columns that have none. Numbers on a scale become its levels."""
    open_names = [name for name in names if draft.columns[name].kind is None]
    numeric = [name for name in open_names if not draft.columns[name].recodes]
    answers = {name: draft.answers(name).without(draft.likely_codes(name)) for name in numeric}
    kinds = _kinds({name: tally for name, tally in answers.items() if tally.n})
    for name in open_names:
        column, values = draft.columns[name], draft.answers(name).values
        if column.levels:
            kind: Kind | None = "binary" if len(set(column.levels.values())) <= 2 else "ordinal"
        else:
            kind = kinds.get(name)
        # A likely code is an answer until it is marked.
        if kind == "binary" and len(values) > 2:
            kind = "ordinal"
        elif kind == "count" and values[0] < 0:
            kind = "measure"
        draft.change(name, kind=kind)


def contradiction(kind: Kind | None, answers: Tally) -> str | None:
    """What in a column's answers rules out this kind, if anything does."""
    values = answers.values
    if kind == "binary" and len(values) > 2:
        return f"the answers {listing(list(map(spelled, values)))}"
    if kind in ("ordinal", "nominal") and len(values) > MOST_LEVELS:
        return f"more than {MOST_LEVELS} different answers"
    if kind == "count" and len(odd := values[(values < 0) | (values != np.round(values))]):
        return f"the answer {odd[0]:g}"
    return None


def list_levels(draft: Draft, names: Sequence[str]) -> None:
    """Those of the columns of whole numbers on a scale, or in categories."""
    on_scale = ("binary", "ordinal", "nominal")
    for name in names:
        column, tally = draft.columns[name], draft.answers(name)
        is_listed = tally.is_whole and len(tally.values) <= MOST_LEVELS
        if column.kind in on_scale and not column.levels and is_listed:
            draft.change(name, levels={spelled(value): value for value in tally.values.tolist()})


def _kinds(answers: Mapping[str, Tally]) -> dict[str, Kind]:
    whole = {name: tally for name, tally in answers.items() if tally.is_whole}
    counts = _counts(whole)
    kinds: dict[str, Kind] = dict.fromkeys(answers, "measure")
    for name, tally in whole.items():
        low, high = tally.values[0], tally.values[-1]
        if name in counts:
            kinds[name] = "count"
        elif max(-low, high) < FEW_LEVELS:
            is_pair = len(tally.values) <= 2 and (high - low <= 1 or (low, high) == (-1, 1))
            kinds[name] = "binary" if is_pair else "ordinal"
        elif _is_long_count(tally):
            kinds[name] = "count"
    return kinds


def _counts(whole: Mapping[str, Tally]) -> set[str]:
    """Counts thin out by degrees, where a battery's columns all stop at the top of its scale."""
    natural = {name: tally for name, tally in whole.items() if tally.values[0] >= 0}
    long = [tally for tally in natural.values() if tally.values[-1] >= FEW_LEVELS]
    n_zeros, n = sum(tally.count_of(0) for tally in long), sum(tally.n for tally in long)
    if len(long) >= _MANY_COUNTS and n_zeros > _OFTEN * n:  # such as words, or an image's pixels
        batteries = _batteries(natural)
        on_scales = {name for top in batteries if top < FEW_LEVELS for name in batteries[top]}
        return set(natural) - set(on_scales if len(on_scales) > len(natural) / 4 else ())

    graded = {name: tally for name, tally in natural.items() if tally.values[-1] > 1}
    batteries = _batteries(graded)
    on_scales = {name for battery in batteries.values() for name in battery}
    thinning = {name for name in graded if name not in on_scales and not _tops_out(graded[name])}
    from_zero = {name for name in thinning if graded[name].values[0] == 0}
    if len(from_zero) >= max(_LEAST_BATTERY, len(graded) / 4) and 2 * len(thinning) > len(graded):
        n_pairs = len(natural) - len(graded)
        are_rare = sum(t.count_of(1) < _OFTEN * t.n for n, t in natural.items() if n not in graded)
        return set(natural if 2 * are_rare >= n_pairs else graded) - on_scales
    top = max((top for top in batteries if top < FEW_LEVELS), default=1)
    return {name for name in from_zero if top < graded[name].values[-1] < FEW_LEVELS}


def _batteries(columns: Mapping[str, Tally]) -> dict[float, list[str]]:
    """Those that share the top of a scale, under that top."""
    by_top: dict[float, list[str]] = collections.defaultdict(list)
    for name, tally in columns.items():
        by_top[tally.values[-1]].append(name)
    return {
        top: names
        for top, names in by_top.items()
        if top > 1
        and len(names) >= min(_LEAST_BATTERY, len(columns))
        and (
            2 * sum(_tops_out(columns[n]) for n in names) >= len(names)
            or 2 * len(names) > len(columns)
        )
    }


def _tops_out(tally: Tally) -> bool:
    """Whether its highest answer is the top of a scale, and no count's tail."""
    mean, variance = tally.mean, tally.variance
    is_near = tally.values[-1] - mean < _TAIL * np.sqrt(variance)
    is_common = tally.counts[-1] >= max(_LEAST_AT_TOP, tally.count_of(tally.values[-1] - 1) / 3)
    return bool(is_near or is_common)


def _is_long_count(tally: Tally) -> bool:
    """A count reaches down towards 0."""
    if tally.values[0] < 0:
        return False
    mean, variance = tally.mean, tally.variance
    is_often_zero = tally.count_of(0) == tally.counts.max() and not _tops_out(tally)
    most = _WIDE_DISPERSION if is_often_zero else _DISPERSION
    return bool(mean * mean < 9 * variance and variance <= most * mean)
