"""The information of a mixture with covariates, or over waves.

If a subject's path through the classes were known, its gradient G would be a sum with a term for
each move and one for each wave's answers. Its score is E G, and Louis's missing information is
Cov G, both under the posterior. A forward recursion gives those without a sum over all paths.

The coordinates are those of the family's classes, and then the K x P of each origin's logit.
"""

import math
from typing import Any

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .arithmetic import matmul, row_weights
from .information import Differentiable, RowCells, row_cells
from .markov import Paths


class PathSums(Result):
    """Over the subjects, with their scores s."""

    curvatures: Summed  # (the family's classes, D, D)
    members: Summed  # these two are as in `LogitSums`, for each origin
    logits: Summed
    gradient: Summed  # Σ w s
    half_squares: Summed  # plus its transpose, this is Σ w E G G'
    products: Summed  # Σ w s s'
    sampled: Summed  # Σ w² s s', if that was asked for
    subjects: Summed  # (1,): those with weight


def path_sums(
    block: Block, family: Differentiable, sampling: bool, scores: Array, x: Array, coef: Array
) -> PathSums:
    """For a block of answers (T, n, J), with the arguments of `Paths.of` for one start."""
    xp, weights, x = block.xp, row_weights(block)[0, :], block.real(x)
    paths = Paths.of(block.real(scores), x, coef)
    recursion = _Recursion(block, family, weights, math.prod(coef.shape))
    for t, cells in enumerate(row_cells(block, weights)):
        priors, pairs = (xp.permute_dims(one[t][0, ...], (2, 0, 1)) for one in paths[:2])
        posterior = xp.sum(pairs, axis=1)
        recursion.add_move(priors, pairs, posterior, x[t, ...])
        recursion.add_answers(cells, posterior, t)

    score = (posterior[:, None, :] @ recursion.gradients)[:, 0, :]
    weighted, logits = score.mT * weights, paths.sums(weights, x)
    return PathSums(
        curvatures=xp.stack(recursion.curvatures),
        members=logits.members[0, ...],
        logits=logits.curvature[0, ...],
        gradient=xp.sum(weighted, axis=1),
        half_squares=xp.concat([*recursion.of_classes, *recursion.of_origins], axis=0),
        products=matmul(weighted, score),
        sampled=matmul(weighted, weighted.mT) if sampling else None,
        subjects=xp.sum(block.real(weights > 0), keepdims=True),
    )


class _Recursion:
    """Adds the terms of G one by one. A term g adds g (G so far + g / 2)' to half of G G'."""

    def __init__(self, block: Block, family: Differentiable, weights: Array, n_logits: int) -> None:
        self._block, self._family, self._weights = block, family, weights
        self._next_logit = family.k * family.size  # where the next origin's coordinates begin
        self._size = self._next_logit + n_logits
        # (n, classes, coordinates): the mean of G so far, given the class that a path has reached.
        self.gradients = block.zeros(weights.shape[0], 1, self._size)
        self.curvatures: list[Any] = [0] * family.k
        # The rows of that half which belong to each of the family's classes, and to each origin.
        self.of_classes: list[Any] = [0] * family.k
        self.of_origins: list[Array] = []

    def add_move(self, priors: Array, pairs: Array, posterior: Array, x: Array) -> None:
        """For a wave of `Paths` as (n, origins, K), its posterior (n, K) and its covariates (n, P).

        A move from the origin a to the class b has the term (e_b - the prior from a) ⊗ x.
        """
        block, xp, (n, n_origins, k) = self._block, self._block.xp, pairs.shape
        width, identity = k * x.shape[1], xp.eye(k, dtype=block.dtype, device=block.place.device)
        tiny = float(xp.finfo(block.dtype).smallest_normal)
        origin_given_class = pairs.mT / (posterior[..., None] + tiny)
        added = []
        for a in range(n_origins):
            terms = (identity - priors[:, a, None, :])[..., None] * x[:, None, None, :]
            terms = xp.reshape(terms, (n, k, width))
            weighted = terms * (self._weights[:, None] * pairs[:, a, :])[..., None]
            squares = matmul(xp.reshape(weighted, (-1, width)).mT, xp.reshape(terms, (-1, width)))
            with_earlier = matmul(xp.sum(weighted, axis=1).mT, self.gradients[:, a, :])
            self.of_origins.append(
                with_earlier + self._placed(squares / 2, self._next_logit + a * width)
            )
            added.append(terms * origin_given_class[:, :, a, None])
        self.gradients = origin_given_class @ self.gradients
        self.gradients = self.gradients + self._placed(xp.concat(added, axis=2), self._next_logit)
        self._next_logit += n_origins * width

    def add_answers(self, cells: RowCells, posterior: Array, wave: int) -> None:
        """In each class, the term is the family's gradient."""
        family, k, reached = self._family, posterior.shape[1], []
        for c in range(k):
            own = (wave * k + c) % family.k  # the family's class: each wave may have K of its own
            members, so_far = self._weights * posterior[:, c], self.gradients[:, c, :]
            gradients, curvature = family.terms(own, cells, members)
            term = self._placed(gradients, own * family.size)
            half = matmul(gradients.mT * members, so_far + term / 2)
            self.of_classes[own] = self.of_classes[own] + half
            self.curvatures[own] = self.curvatures[own] + curvature
            reached.append(so_far + term)
        self.gradients = self._block.xp.stack(reached, axis=1)

    def _placed(self, values: Array, start: int) -> Array:
        """(..., m) among all coordinates."""
        lengths = start, self._size - start - values.shape[-1]
        before, after = (self._block.zeros(*values.shape[:-1], m) for m in lengths)
        return self._block.xp.concat([before, values, after], axis=-1)
