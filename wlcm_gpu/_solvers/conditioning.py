"""Choose the units in which kernels see R, and explain a pass that gave NaN.

A few rows suggest a scale, against overflow, and a shift, against cancellation. No pass is spent
on checking the input: a bad cell, or a scale that those rows got wrong, spoils the first sums.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._core.arrays import Host
from .._core.csr import Csr
from .._core.errors import GapError, InputError, NonFiniteError, warn
from .._core.place import to_host
from .._core.rows import Rows
from .._kernels import cells, classes
from .sampling import sample

T = TypeVar("T")

_PROBE_ROWS = 32  # enough to know a magnitude and an offset, and read in no time from any store
_SAFE_EXPONENT = 16  # magnitudes within 2**±16 can be squared and summed as they are
_LARGE_OFFSET = 32  # squared mean over variance, beyond which centring saves digits
_DRAGGED = 8  # interquartile ranges between an item's mean and its median: no ordinary skew


class Probe(NamedTuple):
    """A few rows (B, n, J) in float64."""

    values: Host  # a cell that is unfit to speak for its item holds the mean of the others
    usable: Host


def conditioned(rows: Rows, work: Callable[[Rows], T], allow_zero: bool = False) -> T:
    """Do the work on the rows in a frame that suits them."""
    probe = probe_rows(rows)
    peak = np.abs(probe.values).max(axis=(1, 2), keepdims=True)
    if peak.all():
        try:
            return work(_framed(rows, probe, peak))
        except NonFiniteError:
            pass
    check_cells(rows)
    peak = rows.scan(cells.peak).value.astype(np.float64)[:, None, None]
    if not (allow_zero or peak.all()):
        which = f" of problem {peak.argmin()}" if len(peak) > 1 else ""
        raise InputError(f"All responses{which} are zero or missing; there is nothing to fit.")
    return work(_framed(rows, probe, peak))


def checked(rows: Rows, work: Callable[[Rows], T]) -> T:
    """Do the work in the rows' own frame, and name the cell if one spoils it."""
    try:
        return work(rows)
    except NonFiniteError:
        check_cells(rows)
    return work(rows.widened())


def check_cells(rows: Rows) -> None:
    """Raise for the first cell that is infinite, or NaN without leave."""
    cell = locate(rows.scan(cells.first_bad), rows.n_problems)
    if cell and np.isnan(cell.value):
        error = GapError(
            f"The responses hold NaN or a masked cell at {cell.where}. Pass nan_policy='omit' to "
            "use the observed cells alone, or drop that row."
        )
        error.where = cell.where
        raise error
    if cell:
        raise InputError(
            f"The responses hold {cell.value} at {cell.where}. Replace infinity by a finite "
            "number, or drop that row."
        )


class Cell(NamedTuple):
    """A cell for a message."""

    where: str
    value: float


def locate(of_blocks: cells.FirstCell, n_problems: int) -> Cell | None:
    """The first cell that any block found."""
    if not of_blocks.found.any():
        return None
    block = of_blocks.found.argmax()
    problem, row, item = of_blocks.index[0, block].tolist()
    batch = f"problem {problem}, " if n_problems > 1 else ""
    index = [problem, row, item] if batch else [row, item]
    return Cell(
        f"{batch}row {row}, column {item} (index {index})", float(of_blocks.value[0, block])
    )


def warn_of_huge_values() -> None:
    """For when even float64 cannot hold both a few values and the differences among the rest."""
    warn(
        "A few values are so much larger than the rest that the fit cannot see past them. Look "
        "for a code that stands for no answer, or rescale that item."
    )


def probe_rows(rows: Rows) -> Probe:
    """A few rows, drawn by their weights."""
    count = min(max(rows.n_rows // 64, 4), rows.n_rows, _PROBE_ROWS)
    taken = sample(rows, count, np.random.default_rng(0))  # the units depend on the input alone
    count = taken.n_rows
    values = taken.storage.collect()
    if isinstance(values, Csr) and rows.absent_is_zero:  # only the items that these rows have
        items, columns = np.unique(to_host(values.indices), return_inverse=True)
        probe = np.zeros((1, count, max(1, len(items))))
        entry_rows = np.repeat(np.arange(count), np.diff(to_host(values.indptr)))
        probe[0, entry_rows, columns] = to_host(values.data)
    else:
        probe = taken.on_host().astype(np.float64)
    usable = np.isfinite(probe)
    if taken.weights is not None:
        usable = usable & (taken.weights.on_host() > 0)
    if usable.all():
        return Probe(probe, usable)
    shares = usable / np.maximum(usable.sum(axis=1, keepdims=True), 1)
    means = np.where(usable, probe * shares, 0).sum(axis=1, keepdims=True)
    return Probe(np.where(usable, probe, means), usable)


def _framed(rows: Rows, probed: Probe, peak: Host) -> Rows:
    dtype, probe = rows.frame.dtype, probed.values
    if (scale := safe_scale(peak, dtype)) is not None:
        probe = probe * scale
    mean = probe.mean(axis=1, keepdims=True)
    offset = (mean**2).sum(axis=(1, 2))
    variance = (probe**2).sum(axis=(1, 2)) / probe.shape[1] - offset
    far = bool((offset > _LARGE_OFFSET * variance).any())
    if far and "int" in rows.storage.dtype and peak.max() > 2.0 ** (np.finfo(dtype).nmant + 1):
        raise InputError(
            f"Integers near {peak.max():.3g} would lose their last digits in {dtype}. "
            "Subtract a common offset first."
        )
    if not rows.can_shift:  # more digits do the same job
        return rows.in_units(scale, None).widened() if far else rows.in_units(scale, None)
    if rows.frame.gaps:
        shifted = rows.in_units(scale, _rounded(mean, dtype))
        return _about_typical_answers(shifted, probed._replace(values=probe))
    return rows.in_units(scale, _rounded(mean, dtype) if far else None)


def safe_scale(peak: Host, dtype: str) -> Host | None:
    """Powers of two that bring these magnitudes near 1, or None if they are safe as they are."""
    _, exponents = np.frexp(peak)
    if (np.abs(exponents) <= _SAFE_EXPONENT).all():
        return None
    most = np.finfo(dtype).maxexp - 2
    return np.ldexp(1.0, np.clip(-exponents, -most, most))


def _rounded(shift: Host, dtype: str) -> Host:
    """The shift as kernels will see it."""
    return shift.astype(dtype).astype(np.float64)


def _about_typical_answers(rows: Rows, probe: Probe) -> Rows:
    """A gap is seen as 0, so 0 must be the item's mean; its median, if a huge cell drags that."""
    means = item_means(rows)
    low, median, high = np.quantile(probe.values, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    reach = _DRAGGED * (high - low).max(axis=2, keepdims=True)
    if 0 < probe.usable.mean() < 0.5:  # an item's own quartiles are then mostly filled in
        reach = reach + _DRAGGED * np.ptp(np.quantile(probe.values[probe.usable], [0.25, 0.75]))
    dragged = (np.abs(means - median) > reach) & (reach > 0)
    dragged &= probe.usable.any(axis=1, keepdims=True)
    return rows.in_units(
        rows.frame.scale, np.where(dragged, _rounded(median, rows.frame.dtype), means)
    )


def item_means(rows: Rows) -> Host:
    """(B, 1, J): the shift that centres the rows at their frame's scale; 0 without any answer."""
    sums, shift = rows.scan(classes.item_sums), rows.frame.shift
    means = sums.totals / sums.answers + (0 if shift is None else shift)
    return _rounded(np.where(sums.answers > 0, means, 0), rows.frame.dtype)
