"""A fit in a few lines, for a terminal or a notebook."""

import html
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ..._core.arrays import Host, UserArray
from ..._core.place import to_host
from .classes import Names, titles
from .nominal import Described, nominal_items
from .stems import without_stems

_MOST_CLASSES, _MOST_VARIANCES = 12, 8  # lines of a summary


class Summarised(Described, Protocol):
    """What a summary reads of a fit."""

    @property
    def theta(self) -> UserArray: ...
    @property
    def class_sizes(self) -> UserArray: ...
    @property
    def answered(self) -> UserArray | None: ...
    @property
    def class_names(self) -> Names: ...


class Contrast(NamedTuple):
    """An item that sets a class apart."""

    name: str
    own: float  # the class's expected answer, or its probability of the `word`
    others: float  # that of all other subjects together
    word: str | None = None  # of a nominal item: the answer that most marks the class

    @property
    def figures(self) -> tuple[str, str]:
        """`own` and `others` as text."""
        if self.word is None:
            return both(self.own, self.others)
        return f"{self.own:.0%}", f"{self.others:.0%}"

    def __str__(self) -> str:
        answer = "" if self.word is None else f" = {shorten(self.word, 24)}"
        return f"{shorten(self.name, 30)}{answer} ({', '.join(self.figures)})"


def names_of(fit: Summarised) -> list[str]:
    """The items' names, or their column numbers."""
    return list(fit.items or (f"item {j}" for j in range(fit.theta.shape[0])))


def short_names(fit: Summarised) -> list[str]:
    """The items' names, without the stems that several share."""
    return without_stems(names_of(fit)).names


class Profile(NamedTuple):
    """What stands for each item in a plot or a table of the classes.

    That is Θ̂, but for a nominal item it is the probability of its most telling answer.
    """

    values: Host  # (J, K); NaN for a nominal item without probabilities
    names: list[str]
    levels: dict[int, int]  # of the nominal items with probabilities: that answer in `categories`


def profile_of(fit: Summarised) -> Profile:
    """Of a fit of one matrix."""
    values, names, levels = to_host(fit.theta).astype(float), short_names(fit), {}
    for j, item in nominal_items(fit).items():
        values[j] = np.nan
        if item is not None:
            levels[j] = level = item.most_telling
            values[j], names[j] = item.probabilities[level], f"{names[j]} = {item.words[level]}"
    return Profile(values, names, levels)


class _Contrasts(NamedTuple):
    """(J, K): Θ̂, the same for all other subjects together, and how much their difference tells.

    For a nominal item they are the probabilities of one answer, which has its word in `words`.
    """

    own: Host
    others: Host
    strength: Host
    words: dict[tuple[int, int], str]  # by item and class


def _units(fit: Summarised) -> Host:
    """(J,): a normal item's standard deviation within a mixture's classes, and else 1."""
    if (variances := getattr(fit, "variances", None)) is None:
        return np.ones(fit.theta.shape[0])
    return np.sqrt(np.nan_to_num(np.fmax.reduce(to_host(variances), axis=1), nan=1))


def _of_others(values: Host, weights: Host) -> Host:
    """For each class along the last axis, the mean of the other classes; its own without any."""
    totals = np.nan_to_num(values) * weights
    others = weights.sum(axis=-1, keepdims=True) - weights
    rest = (totals.sum(axis=-1, keepdims=True) - totals) / np.where(others > 0, others, 1)
    return np.where(others > 0, rest, values)


def _contrasts(fit: Summarised) -> _Contrasts:
    """A nominal item's difference is the total variation distance, which no order changes."""
    own, sizes = to_host(fit.theta).astype(float), to_host(fit.class_sizes).astype(float)
    answered = ~np.isnan(own) * (1 if fit.answered is None else to_host(fit.answered))
    weights = sizes * answered
    rest, words = _of_others(own, weights), {}
    differences = np.nan_to_num(np.abs(own - rest))
    for j, item in nominal_items(fit).items():
        differences[j] = 0
        if item is None:
            continue
        of_others = _of_others(item.probabilities, weights[j])
        excess = np.nan_to_num(item.probabilities - of_others)
        differences[j] = np.abs(excess).sum(axis=0) / 2
        for k, level in enumerate(map(item.best_by, excess.T)):
            own[j, k], rest[j, k] = item.probabilities[level, k], of_others[level, k]
            words[j, k] = item.words[level]
    # As a standard error would have it, where few on either side answered.
    others = weights.sum(axis=1, keepdims=True) - weights
    fewer = np.minimum(answered, others / np.maximum(sizes.sum() - sizes, 1e-300))
    strength = differences * np.sqrt(np.abs(fewer)) / _units(fit)[:, None]
    return _Contrasts(own, rest, strength, words)


def most_telling(fit: Summarised, most: int) -> Host:
    """The items on which the classes differ most, in their own order."""
    theta = to_host(fit.theta)
    spans = np.nan_to_num(np.fmax.reduce(theta, axis=1) - np.fmin.reduce(theta, axis=1))
    spans = spans / _units(fit)
    for j, item in nominal_items(fit).items():
        spans[j] = 0 if item is None else item.spans.sum() / 2
    if fit.answered is not None:
        spans = _contrasts(fit).strength.max(axis=1)  # a class's few answers make a chance span
    return np.sort(np.argsort(-spans, kind="stable")[:most])


def distinctive(fit: Summarised, most: int) -> list[list[Contrast]]:
    """For each class, the items where it is furthest from the rest."""
    (own, rest, strength, words), names = _contrasts(fit), short_names(fit)
    order = np.argsort(-strength, axis=0, kind="stable")[:most]
    return [
        [
            Contrast(names[j], own[j, k], rest[j, k], words.get((j, k)))
            for j in order[:, k]
            if strength[j, k] > 0
        ]
        for k in range(own.shape[1])
    ]


def shorten(text: str, most: int) -> str:
    """One line of at most this length. The middle goes, as survey items differ at their ends."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    head = (most - 1) // 4
    return text if len(text) <= most else f"{text[:head]}…{text[head + 1 - most :]}"


def numbered(names: Names, c: int) -> str:
    """A class's number, with any name."""
    return f"{shorten(names[c], 30)} ({c})" if names else str(c)


def both(one: float, other: float) -> tuple[str, str]:
    """Two numbers to three digits. One that is next to nothing beside the other shows as 0."""
    least = 1e-3 * max(abs(one), abs(other))
    return f"{one if abs(one) >= least else 0:.3g}", f"{other if abs(other) >= least else 0:.3g}"


def subjects(labels: UserArray) -> str:
    """How many have a class. Labels on a device or on a cluster are not fetched for that."""
    count = labels.shape[-1]
    left_out = int((labels < 0).sum()) if isinstance(labels, np.ndarray) and labels.ndim == 1 else 0
    return f"{count - left_out:,} subjects" + (f" (of {count:,})" if left_out else "")


class Estimates(NamedTuple):
    """What a mixture knows of its classes, beside their labels and means."""

    shares: Host | None  # (K,), if they differ from those by label
    variances: Host | None  # (J, K), NaN for an item that is not normal


Table: TypeAlias = list[tuple[str, ...]]
"""Rows of cells, of which the first row is the head."""


def _classes(fit: Summarised, estimates: Estimates | None) -> Table:
    sizes = to_host(fit.class_sizes)
    in_model = None if estimates is None else estimates.shares
    shares = ("share",) if in_model is None else ("by label", "in model")
    table: Table = [("class", "size", *shares, "set apart by (class, others)")]
    for k, items in enumerate(distinctive(fit, 3)[:_MOST_CLASSES]):
        apart = "; ".join(map(str, items))
        size = f"{sizes[k]:,.1f}" if sizes.dtype.kind == "f" else f"{sizes[k]:,}"
        further = () if in_model is None else (f"{in_model[k]:.1%}",)
        table.append(
            (numbered(fit.class_names, k), size, f"{sizes[k] / sizes.sum():.1%}", *further, apart)
        )
    if len(sizes) > _MOST_CLASSES:
        rest = f"and {len(sizes) - _MOST_CLASSES} smaller classes"
        table.append(("…", "", *[""] * len(shares), rest))
    return table


def _variances(fit: Summarised, variances: Host) -> Table:
    """A column for each class, or one for all if they share their variances."""
    normal, names = np.flatnonzero(~np.isnan(variances).all(axis=1)), short_names(fit)
    least, most = (extreme.reduce(variances[normal], axis=1) for extreme in (np.fmin, np.fmax))
    if (least == most).all():
        head, shown = ["all classes"], least[:, None]
    else:
        shown = variances[normal, :_MOST_CLASSES]
        head = titles(fit.class_names, variances.shape[1])[:_MOST_CLASSES]
    table: Table = [(*head, "variance of")]
    for j, line in zip(normal[:_MOST_VARIANCES], shown, strict=False):
        table.append((*(f"{value:,.5g}" for value in line), shorten(names[j], 60)))
    if len(normal) > _MOST_VARIANCES:
        table.append((*[""] * len(head), f"and {len(normal) - _MOST_VARIANCES:,} more items"))
    return table


def tables(fit: Summarised, estimates: Estimates | None = None) -> list[Table]:
    """The classes, and any variances. A batch has none."""
    if fit.theta.ndim == 3:
        return []
    if estimates is None or estimates.variances is None:
        return [_classes(fit, estimates)]
    return [_classes(fit, estimates), _variances(fit, estimates.variances)]


def as_text(table: Table) -> str:
    """For a terminal. Numbers go to the right of their columns, and each row ends in words."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = ("  ".join([*map(str.rjust, numbers, widths), words]) for *numbers, words in table)
    return "\n".join(rows)


def as_html(table: Table) -> str:
    """For a notebook."""

    def row(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, *body = table
    return f"<table>{row(head, 'th')}{''.join(row(cells, 'td') for cells in body)}</table>"
