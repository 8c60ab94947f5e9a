"""Least squares on the simplex, by an active-set method for many rows at once.

Each row has the weights w ≥ 0, with Σ w = 1, that make w'Gw / 2 - w'b least. The rows are on the
last axis of every array, where a length of 1 stands for all of them.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, Host
from .._core.block import Block
from .._core.place import HOST
from .arithmetic import ROUNDING, nearest, one_hot


class _State(NamedTuple):
    gram: Array  # G (K, K, n)
    pulls: Array  # b (K, n)
    free: Array  # (K, n): 0 for a weight that is held at 0, and else 1
    weights: Array  # (K, n)

    def of_rows(self, rows: Host) -> "_State":
        """For NumPy alone."""
        arrays = map(np.asarray, self)
        return _State._make(v.take(rows, axis=-1) if v.shape[-1] > 1 else v for v in arrays)


def on_simplex(block: Block, gram: Array, pulls: Array) -> Array:
    """The weights (K, n). Every step stays on the simplex and gains.

    NumPy goes on with just the rows that still move. A device would have to wait for their number,
    so it takes a fixed number of steps with all rows.
    """
    xp, (k, n) = block.xp, pulls.shape
    # Adding 1 changes nothing on the simplex, and the ridge decides where the answers do not.
    gram = gram + 1 + 8 * ROUNDING * block.frame.eps * _identity(block, k)
    state, moves_on = _start(block, gram, pulls)
    found: Any = state.weights
    rows = np.arange(n)  # those of the state
    for _ in range(3 * k):
        if block.place is not HOST:
            state, _ = _step(block, state)
            found = state.weights
        elif len(moving := np.flatnonzero(np.asarray(moves_on))):
            state, moves_on = _step(block, state.of_rows(moving))
            rows = rows[moving]
            found[:, rows] = state.weights
    return found / xp.sum(found, axis=0)


def _start(block: Block, gram: Array, pulls: Array) -> tuple[_State, Array]:
    """The least point without the bounds, with its negative weights held at 0; and who has any."""
    xp = block.xp
    best = _least_point(block, gram, pulls, block.zeros(pulls.shape[0], 1) + 1)
    free = block.real(best > 0)
    weights = xp.abs(best * free)
    return _State(gram, pulls, free, weights / xp.sum(weights, axis=0)), xp.any(best < 0, axis=0)


def _step(block: Block, state: _State) -> tuple[_State, Array]:
    """Go towards the least point with these free weights.

    A weight that reaches 0 on the way is held there. If none does, the held weight with the
    steepest gain is freed. Also returns the rows (n,) in which either has happened.
    """
    xp, (gram, pulls, free, weights), k = block.xp, state, state.pulls.shape[0]
    best = _least_point(block, gram, pulls, free)
    room = xp.where(best < 0, weights / (weights - best), xp.ones_like(best))
    blocker, length = nearest(block, room)
    is_blocked = length < 1
    leaving = one_hot(block, blocker, k) * block.real(is_blocked)
    weights = xp.abs(weights + length * (best - weights)) * (1 - leaving)

    slopes = xp.sum(gram * weights, axis=1) - pulls
    newcomer, gain = nearest(block, (slopes - xp.sum(slopes * weights, axis=0)) * (1 - free))
    is_freed = ~is_blocked & (gain < -ROUNDING * block.frame.eps)
    free = free - leaving + one_hot(block, newcomer, k) * block.real(is_freed)
    return _State(gram, pulls, free, weights), is_blocked | is_freed


def _least_point(block: Block, gram: Array, pulls: Array, free: Array) -> Array:
    """Among the weights that add up to 1, and of which only the free ones differ from 0."""
    xp = block.xp
    system = xp.where(free[:, None, :] > 0, gram, _identity(block, pulls.shape[0]))
    towards, across = _solved(block, system, [pulls * free, free])
    return towards + across * ((1 - xp.sum(towards, axis=0)) / xp.sum(across, axis=0))


def _identity(block: Block, k: int) -> Array:
    """(K, K, 1)."""
    return block.real(block.arange(k)[:, None] == block.arange(k))[..., None]


def _solved(block: Block, systems: Array, sides: list[Array]) -> list[Array]:
    """Gauss-Jordan elimination, for systems (K, K, n) and sides (K, n).

    It needs no pivoting: each row is that of one positive definite matrix, or of the identity.
    """
    identity = _identity(block, systems.shape[0])
    for i in range(systems.shape[0]):  # each step uses up the first column
        # Row i is divided by its pivot, and the others lose their entry in that column.
        factors = (systems[:, 0, :] - identity[:, i, :]) / systems[i, 0, :]
        sides = [side - factors * side[i, :] for side in sides]
        systems = systems[:, 1:, :] - factors[:, None, :] * systems[i, 1:, :]
    return sides
