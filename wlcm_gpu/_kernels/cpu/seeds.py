"""Greedy k-means++ for rows of a few values. It draws the same rows as `sampling.greedy_seeds`."""

import math
from typing import Any

import numpy as np

from .runtime import compiled, inline, next_task, reducing
from .tiles import aligned_lines


@reducing
def _total(values: Any) -> Any:
    total = values.dtype.type(0)
    for i in range(len(values)):
        total += values[i]
    return total


@inline
def _reaching(mass: Any, target: float) -> tuple[int, float]:
    """The first entry with mass at which the running sum reaches the target, and its rest."""
    last, rest = 0, target
    for i in range(len(mass)):
        if mass[i] > 0:
            last, rest = i, target
            if mass[i] >= target:
                break
            target -= mass[i]
    return last, rest


@inline
def _with_seed(items: Any, seed: int, weights: Any, mass: Any, capped: bool, out: Any) -> None:
    """Each row's weighted distance to the row `seed`, or its mass so far if that is less."""
    zero = out.dtype.type(0)
    for i in range(len(out)):
        out[i] = zero
    for j in range(len(items)):
        line, center = items[j], items[j, seed]
        for i in range(len(out)):
            out[i] += (line[i] - center) * (line[i] - center)
    for i in range(len(out)):
        found = weights[i] * out[i] if weights[i] > 0 else zero
        out[i] = mass[i] if capped and mass[i] < found else found


@compiled
def sweep(counter: Any, items: Any, weights: Any, given: Any, uniforms: Any, picks: Any) -> None:
    """Fill picks (B, S, steps) with row numbers, for items (B, J, n) and weights (B, n).

    `given` (B, S, n) is the mass that earlier centres have left, or is empty.
    """
    (problems, starts, steps), n = picks.shape, items.shape[2]
    side = int(math.sqrt(n - 1)) + 1
    room = aligned_lines(4, n, items.dtype)
    mass, trial, best, groups = room[0], room[1], room[2], room[3, : -(-n // side)]
    task = next_task(counter)
    while task < problems * starts:
        b, s = divmod(task, starts)
        first = given[b, s] if given.size else weights[b]
        for i in range(n):
            mass[i] = first[i]
        for step in range(steps):
            for g in range(len(groups)):
                groups[g] = _total(mass[g * side : (g + 1) * side])
            capped, least = step > 0 or given.size > 0, np.inf
            for t in range(uniforms.shape[3] if capped else 1):
                group, rest = _reaching(groups, _total(groups) * uniforms[b, s, step, t])
                row = side * group + _reaching(mass[side * group : side * (group + 1)], rest)[0]
                _with_seed(items[b], row, weights[b], mass, capped, trial)
                total = _total(trial)
                if t == 0 or total < least:
                    picks[b, s, step], least, best, trial = row, total, trial, best
            mass, best = best, mass
        task = next_task(counter)
