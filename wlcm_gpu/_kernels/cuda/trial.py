"""Try a twin on the user's GPU before it is trusted: twice, beside the portable kernel.

Only agreement decides, and never timing, so that one seed always gives the same digits.
"""

import enum
import inspect
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._core.arrays import Array, Host
from ..._core.block import Block
from ..._core.errors import GpuKernelError
from ..._core.place import Place
from ..._core.results import Result
from ..._core.twins import Operation
from ..arithmetic import row_weights
from ..operand import Filled
from .shapes import plan
from .sweeps import layout_of
from .twins import FUSED, Fused

Fields: TypeAlias = dict[str, Host]

_ROWS = 601  # two parts, and a last tile that is not full
_LEAST_ROWS, _MOST_VALUES = 8, 2**22  # of a batch, or of very wide rows
_SLACK = 8  # times √eps, on the scale of a field's largest value
_ATTEMPTS = 4

# Parameters of the portable kernels, and fields of their results.
_PER_ROW, _NUDGED = {"classes", "labels", "norms"}, {"vectors", "centers", "profiles", "natural"}
_NOT_COMPARED = {"norms", "check"}

_trusted: set[object] = set()


class _Verdict(enum.Enum):
    """Of a trial that a twin has not failed."""

    AGREES = enum.auto()
    CANNOT_TELL = enum.auto()  # both kernels find a bad cell or an overflow in these rows


def run_trusted(operation: Operation, block: Block, *args: Any) -> Any:
    """The twin's result. At a shape's first use it is tried, and raises if it fails."""
    twin = FUSED[operation]
    form = twin.form(*args)
    # Each choice of what to keep is other code, and a trial on a few rows adds up no parts.
    choices, is_few = [arg for arg in args if isinstance(arg, str | bool)], _is_few(block)
    key = operation, plan(form, layout_of(block)), str(block.place), is_few, *choices
    if key not in _trusted and _tried(twin, block, args) is _Verdict.AGREES:
        _trusted.add(key)
    return twin.run(block, form, *args)


def _is_few(block: Block) -> bool:
    return block.values.shape[1] < _ROWS


def _tried(twin: Fused, block: Block, args: Sequence[Any]) -> _Verdict:
    """Raises `GpuKernelError` if the twin does not repeat itself, or disagrees.

    Rounding can tip a row that lies between two classes. So a disagreement counts only if it
    comes back whenever the classes are moved a little.
    """
    name, rng = twin.operation.__name__, np.random.default_rng(0)
    for _ in range(_ATTEMPTS):
        few, own = _nudged(twin.operation, block, args, rng)
        form = twin.form(*own)
        found, again = (_fields(block.place, twin.run(few, form, *own)) for _ in range(2))
        if not all(np.array_equal(found[f], again[f], equal_nan=True) for f in found):
            raise GpuKernelError(f"two runs of `{name}` on the same rows differ")
        expected = _fields(block.place, twin.operation(few, *own))
        wrong = _first_wrong(found, expected, _SLACK * math.sqrt(block.frame.eps))
        if wrong is None:
            return _Verdict.AGREES
        if not _all_finite(expected) and not _all_finite(found):
            return _Verdict.CANNOT_TELL
    raise GpuKernelError(f"`{name}` disagrees with the portable kernel on its {wrong}")


def _nudged(
    operation: Operation, block: Block, args: Sequence[Any], rng: np.random.Generator
) -> tuple[Block, list[Any]]:
    """The first rows, with uneven weights and classes, so that no sum cancels and nothing ties."""
    problems, n_rows, n_items = block.values.shape
    dtype = block.frame.dtype
    n = min(n_rows, _ROWS, max(_LEAST_ROWS, _MOST_VALUES // (problems * n_items)))

    def nudge(array: Array) -> Array:
        return array * block.place.put(rng.uniform(0.9, 1.1, array.shape), dtype)

    def argument(name: str, value: Any) -> Any:
        if value is not None and name in _PER_ROW:
            return value[:, :n, :]
        if name not in _NUDGED:
            return value
        # No factor would part two centres that are both 0.
        size = block.xp.sum(block.xp.abs(value)) / math.prod(value.shape)
        return nudge(value) + size * block.place.put(rng.normal(0, 0.1, value.shape), dtype)

    rows = block.values
    if isinstance(rows, Filled):
        rows = rows._replace(stored=rows.stored[:, :n, :], labels=rows.labels[:, :n, :])
    else:
        rows = block.array[:, :n, :]
    few = block._replace(values=rows, weights=None)
    weights = row_weights(few) if block.weights is None else block.weights[:, :n]
    _, *names = inspect.signature(operation).parameters
    return few._replace(weights=nudge(weights)), [*map(argument, names, args)]


def _fields(place: Place, result: Any) -> Fields:
    named = vars(result) if isinstance(result, Result) else result._asdict()
    named = {f: array for f, array in named.items() if array is not None and f not in _NOT_COMPARED}
    return dict(zip(named, place.fetch(list(named.values())), strict=True))


def _first_wrong(found: Fields, expected: Fields, slack: float) -> str | None:
    for name, truth in expected.items():
        scale = np.abs(truth[np.isfinite(truth)]).max(initial=0)
        if name == "entropy":  # which is all rounding where the classes are clear
            scale += expected["sizes"].max()
        if found[name].shape != truth.shape:
            return name
        if not np.allclose(found[name], truth, rtol=0, atol=slack * scale, equal_nan=True):
            return name
    return None


def _all_finite(fields: Fields) -> bool:
    return all(np.isfinite(values).all() for values in fields.values())
