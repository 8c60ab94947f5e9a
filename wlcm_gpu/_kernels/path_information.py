"""The information of a mixture with covariates, or over waves.

If a subject's path through the classes were known, its gradient G would be a sum with a term for
each move and one for each wave's answers. Its score is E G, and Louis's missing information is
Cov G, both under the posterior. A forward recursion gives those without a sum over all paths.

The coordinates are those of the family's classes, and then the K x P of each origin's logit.
"""

from typing import Any

from .._core.arrays import Array
from .._core.block import Block
from .._core.results import Result, Summed
from .arithmetic import matmul, row_weights
from .information import Differentiable, row_cells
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
    """For a block of answers (T, n, J), with the arguments of `Paths.of` for one start.

    `past` (n, classes, coordinates) is E G so far, given the class that the path has reached. A
    new term g then adds g (past + g / 2)' to half of G G'.
    """
    xp, weights, x = block.xp, row_weights(block)[0, :], block.real(x)
    paths, (_, n_origins, k, p) = Paths.of(block.real(scores), x, coef), coef.shape
    n, of_family = weights.shape[0], family.k * family.size
    size, identity = (
        of_family + n_origins * k * p,
        xp.eye(k, dtype=block.dtype, device=block.place.device),
    )

    def placed(values: Array, start: int) -> Array:
        """(..., m) among all coordinates."""
        before, after = (
            block.zeros(*values.shape[:-1], m) for m in (start, size - start - values.shape[-1])
        )
        return xp.concat([before, values, after], axis=-1)

    curvatures: list[Any] = [0] * family.k
    of_classes: list[Any] = [0] * family.k
    of_origins, past, start = [], block.zeros(n, 1, size), of_family
    for t, cells in enumerate(row_cells(block, weights)):
        # The move, from each origin.
        priors, pairs = (xp.permute_dims(one[t][0, ...], (2, 0, 1)) for one in paths[:2])
        posterior = xp.sum(pairs, axis=1)
        origins = pairs.mT / (posterior[..., None] + float(xp.finfo(block.dtype).smallest_normal))
        moved = []
        for a in range(pairs.shape[1]):
            surprises = identity - priors[:, a, None, :]
            moves = xp.reshape(surprises[..., None] * x[t, :, None, None, :], (n, k, k * p))
            weighted = moves * (weights[:, None] * pairs[:, a, :])[..., None]
            own = matmul(xp.reshape(weighted, (n * k, -1)).mT, xp.reshape(moves, (n * k, -1)))
            earlier = matmul(xp.sum(weighted, axis=1).mT, past[:, a, :])
            of_origins.append(earlier + placed(own / 2, start + a * k * p))
            moved.append(moves * origins[:, :, a, None])
        past = origins @ past + placed(xp.concat(moved, axis=2), start)
        start += len(moved) * k * p

        # The answers, in each class.
        answered = []
        for c in range(k):
            own_class, members = (t * k + c) % family.k, weights * posterior[:, c]
            gradients, curvature = family.terms(own_class, cells, members)
            term = placed(gradients, own_class * family.size)
            half = matmul(gradients.mT * members, past[:, c, :] + term / 2)
            of_classes[own_class] = of_classes[own_class] + half
            curvatures[own_class] = curvatures[own_class] + curvature
            answered.append(past[:, c, :] + term)
        past = xp.stack(answered, axis=1)

    score = (posterior[:, None, :] @ past)[:, 0, :]
    once, logits = score.mT * weights, paths.sums(weights, x)
    return PathSums(
        curvatures=xp.stack(curvatures),
        members=logits.members[0, ...],
        logits=logits.curvature[0, ...],
        gradient=xp.sum(once, axis=1),
        half_squares=xp.concat([*of_classes, *of_origins], axis=0),
        products=matmul(once, score),
        sampled=matmul(once, once.mT) if sampling else None,
        subjects=xp.sum(block.real(weights > 0), keepdims=True),
    )
