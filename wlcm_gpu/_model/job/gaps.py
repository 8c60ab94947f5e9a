"""Subjects, items and classes without answers: their weight, their NaN and their warnings."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ..._core.arrays import Host
from ..._core.errors import InputError, listing, warn
from ..._core.rows import Rows
from ..._kernels import cells, classes, gaps
from .options import Absent

_NAMED = 8  # rows in a warning
_OFTEN_BLANK = 0.05  # of the cells of Θ̂: then many of the others rest on an answer or two


def with_gaps(rows: Rows, absent: Absent | None) -> Rows:
    """The rows in a frame with gaps, if they have any. Complete rows are left as they are."""
    gapped = rows.in_frame(rows.frame._replace(gaps=True))
    if rows.is_sparse and absent == "missing":
        return gapped
    can_have_gaps = "float" in rows.storage.dtype or rows.storage.may_be_masked
    has_nan = can_have_gaps and rows.scan(cells.any_gap).value
    if rows.is_sparse and has_nan:
        raise InputError(
            "A sparse matrix cannot have gaps while an absent entry is a zero response. Remove its "
            "NaN entries, or pass absent='missing' if what is absent is no answer either."
        )
    if rows.is_sparse and absent is None:
        warn(
            "The rows are sparse, and their absent entries were taken as answers of 0, not as "
            "gaps. Pass absent='missing' if they are no answers, or absent='zero' if they are."
        )
    return gapped if has_nan else rows


def by_answers(rows: Rows, power: int) -> Rows:
    """The rows, each weighted by a power of its share of answers; by 0 if it has none."""
    return rows.weighted(rows.scan(gaps.answered_weights, power).rows) if rows.frame.gaps else rows


def without_silent_rows(rows: Rows, labels: Rows) -> Rows:
    """The rows, with no weight for those whose label says that they have no answers."""
    if not _any_silent(labels):
        return rows
    return rows.weighted(labels.weighted(rows.weights).scan(gaps.labelled_weights).rows)


def _any_silent(labels: Rows) -> bool:
    return bool(labels.scan(gaps.any_silent).value > 0)


def warn_of_silent_rows(rows: Rows, labels: Rows) -> None:
    """Name the subjects who answered nothing."""
    if not (rows.frame.gaps and _any_silent(labels)):
        return
    silent = labels.scan(gaps.silent_rows, _NAMED)
    problems, slots = np.nonzero(silent.first >= 0)
    if found := silent.first[problems, slots].tolist():
        named = found if rows.n_problems == 1 else list(zip(problems.tolist(), found, strict=True))
        count = int(silent.count.sum())
        warn(
            f"{count:,} subject(s) have no answers and get the label -1: row "
            f"{listing(named[:_NAMED])}{' and more' if count > _NAMED else ''}."
        )


def unanswered_by_class(rows: Rows, labels: Rows, k: int) -> Host:
    """(B, K, J or 1): where gaps leave a class without any member's answer to an item."""
    if not rows.frame.gaps:
        return np.zeros((rows.n_problems, k, 1), bool)
    return rows.scan(classes.class_sums, labels.blockwise, k, width=k).answers == 0


def blank_unanswered(theta: Host, unanswered: Host, items: Sequence[str] | None) -> Host:
    """Θ̂' (B, K, J) with NaN where a class has no answer to an item, which a warning names."""
    warn_of_blanks(unanswered, items)
    return np.where(unanswered, np.nan, theta)


@contextlib.contextmanager
def without_warnings_of_blanks() -> Iterator[None]:
    """For a fit whose Θ̂ the user will not see, or will see under other names."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(theta is NaN:|NaN in theta:)")
        yield


def warn_of_blanks(unanswered: Host, items: Sequence[str] | None) -> None:
    """Name the cells (B, K, J) of Θ̂' that are NaN."""

    def name(j: int) -> str:
        return items[j] if items else str(j)

    by_nobody = unanswered.all(axis=1, keepdims=True)
    if columns := [name(j) for j in np.flatnonzero(np.any(by_nobody, axis=(0, 1))).tolist()]:
        warn(f"{len(columns):,} item(s) have no answers and get NaN in theta: {listing(columns)}.")
    by_some = (unanswered & ~by_nobody).any(axis=0)
    if cells := [f"item {name(j)} in class {c}" for j, c in np.argwhere(by_some.T)]:
        advice = " For ratings, the method lca with family='ratings' estimates these cells too."
        warn(
            f"Where no member of a class answered an item, theta is NaN: {listing(cells)}."
            + (advice if by_some.mean() > _OFTEN_BLANK else "")
        )
