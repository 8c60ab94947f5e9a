"""Kernels for a mixture's information: the sums of the products of its subjects' scores.

A row has the gradient gₖ of its log-likelihood in class k, and the posterior r. Its score is then
s = (r₁g₁, ..., r_K g_K). Here the rows are on the first axis, since a CPU picks some of them out.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.arrays import Array, Host
from .._core.block import Block
from .._core.place import HOST
from .._core.results import Result, Summed
from .arithmetic import keep_where, matmul, row_weights, weigh
from .operand import WithGaps, widen
from .structural import TermsOf

_MOSTLY_ABSENT = 0.5  # of all rows' classes: with more that count, one product is the quicker
_FEW_COORDINATES = 64  # of all classes: so it is with fewer


class RowCells(NamedTuple):
    """Dense rows."""

    values: Array  # (n, J), with 0 in a gap
    given: Array  # (n, J): 1 for an answer and 0 for a gap; or one row of ones, if there are none

    @property
    def may_have_gaps(self) -> bool:
        """Whether `given` has a row for each row."""
        return bool(self.given.shape[0] == self.values.shape[0])


class ClassTerms(NamedTuple):
    """The derivatives of some rows' log-likelihoods in one class."""

    gradients: Array  # (n, D)
    curvature: Array  # (D, D): minus the weighted sum of their Hessians


class SharedFeatures(NamedTuple):
    """Gradients of the form gₖ = z - a μₖ, in which only the means μ depend on the class."""

    features: Array  # z (n, D), with 0 in a gap
    given: Array  # a (n or 1, D), as in `RowCells`
    means: Array  # (K, D)


class Differentiable(Protocol):
    """What these kernels ask of a family. `Derivatives` documents it."""

    k: int

    @property
    def size(self) -> int: ...
    def terms(self, c: int, x: RowCells, weights: Array) -> ClassTerms: ...
    def shared_features(self, x: RowCells, dtype: Any) -> SharedFeatures | None: ...


class ScoreSums(Result):
    """Each g ends in a 1, which is the gradient in the logarithm of its class's share."""

    curvatures: Summed  # each class's (D, D), flattened and in turn
    squares: Summed  # each class's Σ w r g g', likewise
    products: Summed  # Σ w s s'
    sampled: Summed  # Σ w² s s', if that was asked for
    subjects: Summed  # (1,): the rows with weight


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """Of pieces with these sizes, one after the other."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def row_cells(block: Block, weights: Array) -> list[RowCells]:
    """Each problem's cells. A row without weight may hold anything, and shows as zeros."""
    xp, x = block.xp, widen(block).as_dense()
    values = x.values if block.weights is None else keep_where(weights[:, None] > 0, x.values)
    given = x.observed.values if isinstance(x, WithGaps) else xp.ones_like(values[:, :1, :])
    return [RowCells(values[b, ...], given[b, ...]) for b in range(values.shape[0])]


def class_members(block: Block, posterior: Array, floors: Array) -> Any:
    """(K, n): the rows whose posteriors (n, K) reach the floors; or None to take all rows.

    A device would have to wait for their number, so only NumPy picks them out.
    """
    if block.place is not HOST:
        return None
    members = np.ascontiguousarray((posterior > floors).mT)
    return members if members.mean() < _MOSTLY_ABSENT else None


def of_members(x: Any, members: Any, c: int, *columns: Any) -> tuple[Any, ...]:
    """The `RowCells` of the rows that count in class c, and their entries in some columns (n,)."""
    if members is None:
        return x, *columns
    rows = np.flatnonzero(members[c])
    given = np.take(x.given, rows, axis=0) if x.may_have_gaps else x.given
    return RowCells(np.take(x.values, rows, axis=0), given), *(np.take(v, rows) for v in columns)


def _dtype_of_products(block: Block, floors: Array) -> Any:
    """Floors move an error's fourth digit, so with them a CPU may as well multiply in float32."""
    return block.xp.float32 if block.place is HOST and block.xp.any(floors > 0) else block.dtype


def score_sums(
    block: Block,
    families: Sequence[Differentiable],
    floors: Array,
    sampling: bool,
    posteriors: Array,
) -> ScoreSums:
    """For one mixture, or for several with their classes side by side in `posteriors` (1, n, K).

    A posterior below its class's floor may count as 0. Most rows are then in one or two classes,
    and only pairs of those need a product.
    """
    weights, posterior = row_weights(block)[0, :], block.real(posteriors)[0, ...]
    (x,) = row_cells(block, weights)
    xp, classes = block.xp, [(family, c) for family in families for c in range(family.k)]
    is_wide = sum(family.size for family, _ in classes) > _FEW_COORDINATES
    members = class_members(block, posterior, floors) if is_wide else None
    dtype = _dtype_of_products(block, floors) if is_wide else block.dtype

    curvatures, squares, scores, roots = [], [], [], []
    for column, (family, c) in enumerate(classes):
        own, w, r = of_members(x, members, column, weights, posterior[:, column])
        gradients, curvature = family.terms(c, own, w * r)
        gradients, w, r = (xp.astype(one, dtype, copy=False) for one in (gradients, w, r))
        weighted = xp.concat([gradients, xp.ones_like(r)[:, None]], axis=1)
        weighted *= xp.sqrt(w * r)[:, None]
        curvatures.append(xp.reshape(curvature, (-1,)))
        squares.append(xp.reshape(matmul(weighted.mT, weighted), (-1,)))
        weighted *= xp.sqrt(r)[:, None]
        scores.append(weighted)
        roots.append(xp.sqrt(w)[:, None])
    twice = [score * root for score, root in zip(scores, roots, strict=True) if sampling]
    return ScoreSums(
        curvatures=xp.concat(curvatures),
        squares=xp.concat(squares),
        products=_gram(block, scores, members),
        sampled=_gram(block, twice, members) if sampling else None,
        subjects=xp.sum(block.real(weights > 0), keepdims=True),
    )


def _gram(block: Block, scores: list[Any], members: Any) -> Any:
    """S'S for the classes' scores side by side, of which each may have its members' rows alone."""
    if members is None:
        joined = block.xp.concat(scores, axis=1)
        return matmul(joined.mT, joined)
    spans = spans_of(one.shape[1] for one in scores)
    found = np.zeros((spans[-1].stop,) * 2, scores[0].dtype)
    for one, span in zip(scores, spans, strict=True):
        found[span, span] = one.T @ one
    for a, b in itertools.combinations(range(len(scores)), 2):
        if (both := members[a] & members[b]).any():
            left, right = (scores[c].compress(both[members[c]], axis=0) for c in (a, b))
            found[spans[a], spans[b]] = between = left.T @ right
            found[spans[b], spans[a]] = between.T
    return found


# For a second step, whose `terms` are as in `structural`.


class EquationDerivatives(Result):
    """Of q equations."""

    of_family: Summed  # (q, K x D)
    of_shares: Summed  # (q, K), in their logarithms


def _gradients_by_class(
    block: Block, x: RowCells, family: Differentiable, floors: Array, posterior: Array
) -> Iterator[tuple[Any, Array]]:
    """For each class, the rows that count in it by their posteriors (n, K), and their gradients."""
    weights, members = row_weights(block)[0, :], class_members(block, posterior, floors)
    for c in range(family.k):
        own, w = of_members(x, members, c, weights)
        yield slice(None) if members is None else members[c], family.terms(c, own, w).gradients


def equation_derivatives(
    block: Block,
    family: Differentiable,
    floors: Array,
    terms: TermsOf,
    posterior: Array,
    data: Array,
) -> EquationDerivatives:
    """They depend on the mixture through each row's scores in the classes."""
    slopes = weigh(block, terms(block, posterior.mT, block.real(data).mT).slopes)[0, ...]
    xp, (q, k, n), (x,) = block.xp, slopes.shape, row_cells(block, row_weights(block)[0, :])
    totals = xp.sum(slopes, axis=2)
    dtype = _dtype_of_products(block, floors)
    if shared := family.shared_features(x, dtype):
        lines = xp.reshape(xp.astype(slopes, dtype, copy=False), (q * k, n))
        answers = matmul(lines if x.may_have_gaps else xp.reshape(totals, (-1, 1)), shared.given)
        expected = xp.reshape(answers, (q, k, -1)) * shared.means
        found = xp.reshape(matmul(lines, shared.features), (q, k, -1)) - expected
        return EquationDerivatives(xp.reshape(found, (q, -1)), totals)
    by_class = enumerate(_gradients_by_class(block, x, family, floors, posterior[0, ...]))
    parts = [matmul(slopes[:, c, :][:, rows], own) for c, (rows, own) in by_class]
    return EquationDerivatives(xp.concat(parts, axis=1), totals)


def influence(
    family: Differentiable,
    floors: Host,
    of_family: Host,
    of_shares: Host,
    block: Block,
    posterior: Array,
) -> Array:
    """An `InfluenceOf`: the rows' scores along q directions, which are (q, K, D) and (q, K)."""
    xp, (q, k, _), (x,) = block.xp, of_family.shape, row_cells(block, row_weights(block)[0, :])
    least, directions, in_shares = block.place.put_floats(
        [floors, of_family, of_shares], block.frame.dtype
    )
    found: Any = in_shares @ posterior[0, ...]
    dtype = _dtype_of_products(block, least)
    if shared := family.shared_features(x, dtype):
        of_features, of_given = (
            xp.reshape(xp.astype(one, dtype, copy=False), (q * k, -1))
            for one in (directions, directions * shared.means)
        )
        along = of_features @ shared.features.mT
        along -= of_given @ shared.given.mT
        return found + xp.sum(xp.reshape(along, (q, k, -1)) * posterior, axis=1)[None, ...]
    by_class = _gradients_by_class(block, x, family, least, posterior[0, ...].mT)
    for c, (rows, own) in enumerate(by_class):
        found[:, rows] += (directions[:, c, :] @ own.mT) * posterior[0, c, :][rows]
    return found[None, ...]
