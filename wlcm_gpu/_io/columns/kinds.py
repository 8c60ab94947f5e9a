"""Guess each column's kind from its answers, and from the columns that share them."""

import collections
from collections.abc import Mapping, Sequence

import numpy as np

from ..._core.errors import listing
from ..._model.mixture.families.answers import FEW_LEVELS, MOST_LEVELS
from ..._model.mixture.families.kinds import DISPERSIONS, MANY_COUNTS, OFTEN, TAIL
from ..background import LEAST_BATTERY
from ..cells import Tally
from .description import Kind
from .draft import Draft
from .notation import spelled

_LEAST_AT_TOP = 5  # answers, for the top of a skewed scale
# Variance over mean, of a count and of one that is often 0: as in the choice of a family.
_DISPERSION, _WIDE_DISPERSION = DISPERSIONS[0], max(DISPERSIONS)


def add_kinds(draft: Draft, names: Sequence[str]) -> None:
    """For those of these columns that have none."""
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
    """Those of the columns of whole numbers on a scale, or in categories.

    An ordinal column that only lacks some of a battery's levels gets those too, so that reversing
    it gives the battery's numbers.
    """
    own = {
        name: frozenset(draft.answers(name).values.tolist())
        for name in names
        if draft.columns[name].kind in ("binary", "ordinal", "nominal")
        and not draft.columns[name].levels
        and draft.answers(name).is_whole
    }
    ordinal = [name for name in own if draft.columns[name].kind == "ordinal"]
    scales = {name: own[name].difference(draft.likely_codes(name)) for name in ordinal}
    uses = collections.Counter(scales.values())
    batteries = [scale for scale, n in uses.most_common() if n >= LEAST_BATTERY]
    for name, values in own.items():
        if name in scales and uses[scales[name]] < LEAST_BATTERY:
            values |= next((scale for scale in batteries if scales[name] < scale), frozenset())
        if len(values) <= MOST_LEVELS:
            draft.change(name, levels={spelled(value): value for value in sorted(values)})


def _kinds(answers: Mapping[str, Tally]) -> dict[str, Kind]:
    whole = {name: tally for name, tally in answers.items() if tally.is_whole}
    natural = {name: tally for name, tally in whole.items() if tally.values[0] >= 0}
    counts = _table_of_counts(natural) or _lone_counts(natural, len(answers))
    kinds: dict[str, Kind] = dict.fromkeys(answers, "measure")
    for name, tally in whole.items():
        low, high = tally.values[0], tally.values[-1]
        if name in counts:
            kinds[name] = "count"
        elif max(-low, high) < FEW_LEVELS:
            is_pair = len(tally.values) <= 2 and (high - low <= 1 or (low, high) == (-1, 1))
            kinds[name] = "binary" if is_pair else "ordinal"
    top = max((whole[name].values[-1] for name in whole if kinds[name] == "ordinal"), default=0)
    for name in [name for name in whole if kinds[name] == "binary"]:
        if 2 < whole[name].values[-1] <= top:  # as are 4 and 5, where nobody chose 1 to 3
            kinds[name] = "ordinal"
    return kinds


def _table_of_counts(natural: Mapping[str, Tally]) -> set[str]:
    """If most columns are counts, such as of words, then all are but a plain battery of ratings.

    Counts thin out by degrees, where a battery's columns all stop at the top of its scale.
    """
    graded = {name: tally for name, tally in natural.items() if tally.values[-1] > 1}
    long = [tally for tally in graded.values() if tally.values[-1] >= FEW_LEVELS]
    n_zeros, n = sum(tally.count_of(0) for tally in long), sum(tally.n for tally in long)
    are_often_zero = len(long) >= MANY_COUNTS and n_zeros > OFTEN * n  # as pixels are, too

    on_scales = _on_scales(graded)
    thinning = [t for name, t in graded.items() if name not in on_scales and not _tops_out(t)]
    n_from_zero = sum(tally.values[0] == 0 for tally in thinning)
    thin_out = 2 * len(thinning) > len(graded) and n_from_zero >= max(
        LEAST_BATTERY, len(graded) / 4
    )
    if not (are_often_zero or thin_out):
        return set()
    # By chance, short counts share their top too. But few of their answers come near it.
    n_plain = sum(graded[n].values[-1] < FEW_LEVELS and _is_near_top(graded[n]) for n in on_scales)
    counts = set(graded) - (on_scales if 2 * n_plain > len(on_scales) else set())
    # Among many counts, columns of 0 and a rare 1 are counts too.
    pairs = {name: tally for name, tally in natural.items() if name not in graded}
    n_rare = sum(tally.count_of(1) < OFTEN * tally.n for tally in pairs.values())
    if len(counts) >= MANY_COUNTS and 2 * n_rare >= len(pairs):
        counts |= set(pairs)
    return counts


def _lone_counts(natural: Mapping[str, Tally], n_columns: int) -> set[str]:
    """Beside other kinds: those that thin out above the batteries' scales, and long ones."""
    short = {name: t for name, t in natural.items() if 1 < t.values[-1] < FEW_LEVELS}
    top = max((short[name].values[-1] for name in _on_scales(short)), default=1)
    from_zero = {name: t for name, t in short.items() if t.values[0] == 0 and not _tops_out(t)}
    counts = {name for name, tally in from_zero.items() if tally.values[-1] > top}

    long = {name: tally for name, tally in natural.items() if tally.values[-1] >= FEW_LEVELS}
    counts |= {name for name, tally in long.items() if _is_often_zero(tally)}
    # One that is seldom 0 may be a measurement in whole units. It goes with the other long ones.
    possible = {name for name, t in long.items() if t.variance <= _DISPERSION * t.mean}
    likely = {name for name in possible if long[name].mean ** 2 < 9 * long[name].variance}
    n_long = n_columns - len(natural) + len(long)
    return counts | (possible if 2 * len(likely) > n_long else set())


def _on_scales(columns: Mapping[str, Tally]) -> set[str]:
    """Those that share the top of a scale.

    Where few answers reach that top, most columns must have it, and none a slightly higher one.
    """
    by_top: dict[float, list[str]] = collections.defaultdict(list)
    for name, tally in columns.items():
        by_top[tally.values[-1]].append(name)

    def is_battery(top: float, names: list[str]) -> bool:
        if len(names) < min(LEAST_BATTERY, len(columns)):
            return False
        if 2 * sum(_tops_out(columns[name]) for name in names) >= len(names):
            return True
        return 2 * len(names) > len(columns) and not {top + 1, top + 2} & set(by_top)

    return {name for top, names in by_top.items() if is_battery(top, names) for name in names}


def _is_near_top(tally: Tally) -> bool:
    return bool(tally.values[-1] - tally.mean < TAIL * np.sqrt(tally.variance))


def _tops_out(tally: Tally) -> bool:
    """Whether its highest answer is the top of a scale, and no count's tail."""
    is_common = tally.counts[-1] >= max(_LEAST_AT_TOP, tally.count_of(tally.values[-1] - 1) / 3)
    return bool(is_common) or _is_near_top(tally)


def _is_often_zero(tally: Tally) -> bool:
    """Whether 0 is its commonest answer, from which the others thin out as a count's do."""
    is_commonest = tally.count_of(0) == tally.counts.max()
    return is_commonest and not _tops_out(tally) and tally.variance <= _WIDE_DISPERSION * tally.mean
