"""Finish a fit with the portable kernels if Numba fails to compile a fused one.

Kernels compile on first use, so that can happen in the middle of a pass. The block at hand is then
redone by the portable kernel, and the fit's table of twins is emptied for the passes that follow.
"""

import functools
import inspect
import re
import threading
import uuid
import weakref
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from .._core.arrays import Host
from .._core.block import Block
from .._core.csr import Csr
from .._core.errors import MissingExtraError, warn
from .._core.results import Result
from .._core.twins import Operation, Twin, Twins, by_operation
from . import classes
from .operand import Filled

NUMBA = "numba>=0.61,<0.69"  # as in pyproject.toml

# A portable kernel widens its whole block, and holds a score for each row and class.
_PIECE_VALUES, _PIECE_ROWS = 2**20, 2**12
# The parameters of the twins' operations that have a line for each row, (B, n, width).
_BY_ROW = ("classes", "norms", "row_priors")


class CompileError(Exception):
    """Numba could not compile a kernel or a loader."""


class _Table(dict[Operation, Sequence[Twin]]):
    """A fit's twins. Unlike a plain dict, it can be referred to weakly."""


class _Process:
    """What this process knows of failures to compile."""

    def __init__(self) -> None:
        self.fault: str | None = None  # the first failure, in words
        self.warned = False
        self.lock = threading.Lock()
        # Kernels carry only their table's key, so a pickled copy still finds the original.
        self.tables: weakref.WeakValueDictionary[str, _Table] = weakref.WeakValueDictionary()


_process = _Process()


def compile_fault() -> str | None:
    """Why compiling has failed in this process, if it has."""
    return _process.fault


def note_failure(error: Exception) -> None:
    """Remember the gist of the compiler's error, which can run to pages."""
    lines = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()  # without a terminal's colours
    gist = next((line for line in lines if line.strip() and not line.startswith("Failed in")), "")
    _process.fault = f"compiling a kernel fails ({type(error).__name__}: {gist.strip()[:200]})"


def report(fault: str, required: bool) -> None:
    """Raise if the fused kernels are required, and else warn that they are not used."""
    remedy = f"Repair it with `pip install --upgrade \"{NUMBA}\"`, or pass kernel='portable'."
    if required:
        raise MissingExtraError(f"The fused kernels need Numba, but {fault}. {remedy}")
    message = f"Using the slower portable kernels, as Numba does not work: {fault}."
    warn(f"{message} {remedy}", RuntimeWarning)


def guarded(twins: Sequence[Twin], required: bool) -> Twins:
    """One fit's table of these twins, whose kernels deal with a failure to compile."""
    key = uuid.uuid4().hex
    wrapped = [t._replace(kernel=functools.partial(_call, t, key, required)) for t in twins]
    table = _process.tables[key] = _Table(by_operation(wrapped))
    return table


def _call(twin: Twin, key: str, required: bool, block: Block, *args: object) -> object:
    """The twin's kernel, or its portable operation once compiling has failed."""
    if (fault := _process.fault) is None:
        try:
            return twin.kernel(block, *args)
        except CompileError as error:
            fault = str(error)
            if required:
                report(fault, required)  # here, so that the traceback shows Numba's own error
    if required or _retire(key):
        report(fault, required)
    found = _in_pieces(twin.operation, block, args) if twin.tiled else twin.operation(block, *args)
    if isinstance(found, classes.Assignment) and twin.storage == "dense":
        found.norms = None  # like the twin, which may have done other blocks of this pass
    return found


def _retire(key: str) -> bool:
    """Empty a fit's table. Returns whether to warn: once for a fit, and once on a Dask worker."""
    with _process.lock:
        table = _process.tables.pop(key, None)
        is_news, _process.warned = table is not None or not _process.warned, True
        if table is not None:
            table.clear()
    return is_news


def _in_pieces(operation: Operation, block: Block, args: tuple[object, ...]) -> object:
    """A portable kernel's result for a block of a fused kernel's size, in bounded memory."""
    signature, n_rows, height = inspect.signature(operation), block.values.shape[1], _height(block)
    kind = signature.return_annotation
    # An operation that returns no `Result` is not for scans, and needs all its rows at once.
    if n_rows <= height or not (isinstance(kind, type) and issubclass(kind, Result)):
        return operation(block, *args)

    by_row = [name in _BY_ROW for name in signature.parameters][1:]
    fields: dict[str, Any] = dict.fromkeys(kind.combinations)
    lines: dict[str, list[Host]] = {}
    for start in range(0, n_rows, height):
        rows = slice(start, min(start + height, n_rows))
        own = [
            cast(Host, arg)[:, rows] if cut and arg is not None else arg
            for arg, cut in zip(args, by_row, strict=False)
        ]
        piece = operation(_piece(block, rows), *own)
        for name, how in kind.combinations.items():
            if (value := getattr(piece, name)) is None:
                continue
            if how == "summed":
                fields[name] = np.add(fields[name] if start else 0, value, dtype=np.float64)
            elif how == "greatest":
                fields[name] = np.maximum(fields[name], value) if start else value
            else:
                lines.setdefault(name, []).append(value)
    return kind(**fields | {name: np.concatenate(parts, axis=1) for name, parts in lines.items()})


def _height(block: Block) -> int:
    """The rows of a piece."""
    values, (problems, n_rows, per_row) = block.values, block.values.shape
    if isinstance(values, Csr):
        per_row = 1 + values.data.shape[0] // max(1, n_rows)
    if block.weights is not None:
        problems = max(problems, block.weights.shape[0])
    return max(1, min(_PIECE_VALUES // max(1, problems * per_row), _PIECE_ROWS))


def _piece(block: Block, rows: slice) -> Block:
    """A range of the block's rows."""
    values: Any = block.values
    if isinstance(values, Csr):
        indptr = cast(Host, values.indptr)[rows.start : rows.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        data, indices = values.data[entries], values.indices[entries]
        values = Csr(data, indices, indptr - indptr[0], values.n_items)
    elif isinstance(values, Filled):
        values = values._replace(stored=values.stored[:, rows], labels=values.labels[:, rows])
    else:
        values = values[:, rows]
    weights = None if block.weights is None else block.weights[:, rows]
    return block._replace(values=values, weights=weights, start=block.start + rows.start)
