"""A multivariate normal on a block: distances, sums of products, and the regression for gaps.

A covariance Σ is known here by its whitener: the lower triangular W with W Σ W' = I, so that the
precision is P = W'W. Let d be a row's deviation from the mean, o its answers and m its gaps. Then

    Cov(dₘ | dₒ) = Pₘₘ⁻¹,    E(dₘ | dₒ) = -Pₘₘ⁻¹ Pₘₒ dₒ,    det Σₒₒ = det Σ · det Pₘₘ,

and dₒ' Σₒₒ⁻¹ dₒ = |W d|² once the gaps hold their expectation. Only Pₘₘ depends on the row.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .._core.arrays import Array, Host
from .._core.block import Block
from .._core.place import HOST, Place, namespace
from .arithmetic import keep_where, matmul, product
from .operand import WithGaps, widen
from .results import Total

A = TypeVar("A", bound=Array)

_VALUES_AT_ONCE = 2**22  # in the matrices that are made for single rows


class Completed(NamedTuple):
    """Rows with the regression on their answers in their gaps, in each class."""

    deviations: Array  # (B, S, K, J, n), from the class's mean
    log_determinants: Array  # (B, S, K or 1, n): of each row's Pₘₘ
    uncertainty: Array | float  # (B, S, K, J, J): the weighted sum of the rows' Pₘₘ⁻¹


def diagonals(matrices: A) -> A:
    """(..., J) of matrices (..., J, J)."""
    *leading, size, _ = matrices.shape
    flat = namespace(matrices).reshape(matrices, (*leading, size * size))
    return cast(A, flat[..., :: size + 1])


def log_determinant(whiteners: Array) -> Array:
    """Of the matrices that these whiten."""
    xp = namespace(whiteners)
    return -2 * xp.sum(xp.log(diagonals(whiteners)), axis=-1)


def whiteners_of(matrices: Array) -> Array:
    """The inverse Cholesky factors of matrices (..., J, J). A pivot is at least its own rounding.

    The libraries' own factorisations would wait for the device, to report a singular matrix.
    """
    xp = namespace(matrices)

    def by_halves(whole: Array, least: Array) -> Array:
        if (half := whole.shape[-1] // 2) == 0:
            return 1 / xp.sqrt(xp.maximum(whole, least[..., None]))
        first = by_halves(whole[..., :half, :half], least[..., :half])
        cross = whole[..., half:, :half] @ first.mT
        second = by_halves(whole[..., half:, half:] - cross @ cross.mT, least[..., half:])
        above = xp.concat([first, xp.zeros_like(cross.mT)], axis=-1)
        below = xp.concat([-(second @ cross @ first), second], axis=-1)
        return xp.concat([above, below], axis=-2)

    stack = xp.reshape(matrices, (math.prod(matrices.shape[:-2]), *matrices.shape[-2:]))
    found = by_halves(stack, diagonals(stack) * float(xp.finfo(matrices.dtype).eps))
    return xp.reshape(found, matrices.shape)


def distances(values: Array, means: Array, whiteners: Array) -> Array:
    """(B, S, K, n): |W (x - mean)|² for complete rows (B or 1, n, J), by one product with them."""
    xp, (problems, starts, n_matrices, n_items, _) = namespace(values), whiteners.shape
    whitened = product(xp.reshape(whiteners, (problems, -1, n_items)), values.mT)
    shape = whitened.shape[0], starts, n_matrices, n_items, values.shape[1]
    whitened, centres = xp.reshape(whitened, shape), whiteners @ means[..., None]
    if n_matrices == means.shape[2]:
        return xp.sum(xp.square(whitened - centres), axis=-2)
    lengths = xp.sum(xp.square(whitened), axis=-2) + xp.sum(xp.square(centres), axis=-2)
    return lengths - 2 * (centres[..., 0] @ whitened[:, :, 0, ...])


def weighted_products(left: Array, right: Array, weights: Array) -> Array:
    """(B, S, K, J, J): Σ w l r' over rows (B or 1, n, J), under weights (B, S, K, n)."""
    xp, (problems, starts, k, n), n_items = namespace(left), weights.shape, left.shape[2]
    weights = xp.reshape(weights, (problems, starts * k, n))
    if starts * k > n_items:  # whichever holds fewer values for each row
        left = keep_where(xp.any(weights > 0, axis=(0, 1))[:, None], left)  # or they may overflow
        pairs = left[..., :, None] * right[..., None, :]
        sums = product(weights, xp.reshape(pairs, (left.shape[0], n, n_items**2)))
    else:
        weighted = weights[:, :, None, :] * _by_item(left)[:, 0, ...]
        sums = product(xp.reshape(weighted, (problems, starts * k * n_items, n)), right)
    return xp.reshape(sums, (problems, starts, k, n_items, n_items))


def answered_together(block: Block, items: Array) -> Total:
    """(B, m, m): the weight of the rows with gaps that answered both of two of these items."""
    x = widen(block).columns(items)
    assert isinstance(x, WithGaps)
    return Total(x.observed.gram(block.weights))


def completed(
    x: WithGaps, means: Array, whiteners: Array, weights: Array | None = None
) -> Completed:
    """For dense rows, means (B, S, K, J) and whiteners (B, S, K or 1, J, J).

    The `uncertainty` is summed only under `weights` (B, S, K, n).
    """
    deviations = _by_item(x.values) - means[..., None]
    answered, precisions = _by_item(x.observed.values), whiteners.mT @ whiteners
    fill = _by_pattern if x.place is HOST and x.shape[0] == 1 else _by_row
    return fill(deviations * answered, 1 - answered, precisions, weights)


def _by_item(cells: Array) -> Array:
    """Cells (B, n, J) as (B, 1, 1, J, n). They are copied, so that the rows lie side by side."""
    xp, (problems, n, n_items) = namespace(cells), cells.shape
    flat = xp.reshape(cells.mT, (problems * n_items * n,))
    return xp.reshape(flat, (problems, 1, 1, n_items, n))


def _by_row(deviations: Array, gaps: Array, precisions: Array, weights: Array | None) -> Completed:
    """With shapes that no value decides: each row's Pₘₘ is padded to (J, J) by the identity."""
    place, (*leading, n_items, n) = Place.of(deviations), deviations.shape
    xp, items = place.xp, place.xp.arange(n_items, device=place.device)
    identity = xp.astype(items[:, None] == items, deviations.dtype)
    height = max(1, _VALUES_AT_ONCE // (math.prod(leading) * n_items**2))
    pulls, fills, logs = (precisions @ deviations) * gaps, [], []
    uncertainty: Array | float = 0.0
    for some in _pieces(n, height):
        own = gaps[..., some].mT[..., None]
        both = own * own.mT
        roots = whiteners_of(precisions[..., None, :, :] * both + identity * (1 - own))
        fills.append((roots.mT @ (roots @ pulls[..., some].mT[..., None]))[..., 0].mT)
        logs.append(log_determinant(roots))
        if weights is not None:
            covariances = (roots.mT @ roots) * both
            flat = xp.reshape(covariances, (*covariances.shape[:-2], n_items**2))
            total = matmul(weights[..., None, some], flat)
            uncertainty = uncertainty + xp.reshape(total, (*leading, n_items, n_items))
    return Completed(deviations - xp.concat(fills, axis=-1), xp.concat(logs, axis=-1), uncertainty)


def _pieces(n: int, height: int) -> list[slice]:
    """Of n rows. A compiler may hold n as a symbol, which a loop would fix at one value."""
    if not isinstance(n, int) or n <= height:
        return [slice(None)]
    return [slice(start, min(start + height, n)) for start in range(0, n, height)]


class _Group(NamedTuple):
    """Rows that have m gaps each, in the order of their patterns of gaps."""

    rows: Host  # (r,)
    patterns: Host  # (u, m): the items that are unanswered
    pattern_of: Host  # (r,)
    firsts: Host  # (u,): where each pattern begins among the rows


def _groups(gaps: Host, most: int) -> Iterator[_Group]:
    """Of all rows (n, J) with gaps. A group's r x m² is kept within `most`."""
    counts = gaps.sum(axis=1)
    order = np.flatnonzero(counts)
    order = order[np.lexsort(np.packbits(gaps[order], axis=1).T)]
    for count in np.unique(counts[order]).tolist():
        alike, height = order[counts[order] == count], max(1, most // count**2)
        for start in range(0, len(alike), height):
            rows = alike[start : start + height]
            items = np.nonzero(gaps[rows])[1].reshape(-1, count)
            is_first = np.append(True, (items[1:] != items[:-1]).any(axis=1))
            yield _Group(rows, items[is_first], is_first.cumsum() - 1, np.flatnonzero(is_first))


def _by_pattern(deviations: Any, gaps: Any, precisions: Any, weights: Any) -> Completed:
    """In NumPy, where complete rows cost nothing, and each pattern one matrix of its own size."""
    *leading, n_items, n = deviations.shape
    logs = np.zeros((*precisions.shape[:3], n), deviations.dtype)
    n_classes, cells = math.prod(leading), n_items**2
    uncertainty = np.zeros(1 if weights is None else n_classes * cells, deviations.dtype)
    for group in _groups(gaps[0, 0, 0].T > 0, _VALUES_AT_ONCE // n_classes):
        rows, patterns, pattern_of, firsts = group
        down, across, items = patterns[:, :, None], patterns[:, None, :], patterns[pattern_of]
        roots: Any = whiteners_of(precisions[..., down, across])
        covariances = roots.mT @ roots
        pulls = (precisions @ deviations[..., rows])[..., items, np.arange(len(rows))[:, None]]
        fills = np.einsum("...ab,...b->...a", covariances[..., pattern_of, :, :], pulls)
        deviations[..., items, rows[:, None]] = -fills
        logs[..., rows] = log_determinant(roots)[..., pattern_of]
        if weights is not None:
            terms = np.add.reduceat(weights[..., rows], firsts, axis=-1)[..., None, None]
            places = np.arange(n_classes)[:, None] * cells + (down * n_items + across).ravel()
            np.add.at(uncertainty, places.ravel(), (terms * covariances).ravel())
    if weights is None:
        return Completed(deviations, logs, 0.0)
    return Completed(deviations, logs, uncertainty.reshape(*leading, n_items, n_items))
