"""The innermost loops that skip zeros: of sparse rows, and of one-hot levels. See `emitter`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .emitter import I32, I64, ROWS, Emitter, fetch, inlined

SPARSE_LANES = (4, 8)  # vectors that a sweep over sparse rows takes at a time
_AHEAD, _BYTES_AHEAD = 256, 4096  # how far entries and dense rows are prefetched
_LOW_HALF = I64(2**32 - 1)
BITS = 64  # values that `nonzero_bits` tests at once


def _each_entry(
    e: Emitter, lanes: int, args: Sequence[Any], use: Callable[[int, Any, Any], None]
) -> None:
    """Call `use(turn, value, line)` for the entries from `first` to `last`, ROWS turns to a round.

    The value is in every lane, and the line is the address of its item's.
    """
    data, indices, lines, first, last = args
    rounds = e.b.udiv(e.b.sub(last, first), I64(ROWS))
    rest = e.at(first, (rounds, ROWS))
    for start, count, turns in ((first, rounds, ROWS), (rest, e.b.sub(last, rest), 1)):
        with cgutils.for_range(e.b, count) as loop:
            here = e.at(start, (loop.index, turns))
            for array in (data, indices):
                fetch(e.b, e.pointer(array, e.b.add(here, I64(_AHEAD))))
            for turn in range(turns):
                at = e.b.add(here, I64(turn))
                line = e.at(lines, (e.element(indices, at, types.int64), lanes * e.itemsize))
                use(turn, e.splat(e.element(data, at, e.numba_real), lanes), line)


def _for_sparse_lanes(emit: Callable[..., None]) -> Any:
    """An intrinsic whose first operand is one of SPARSE_LANES, chosen at run time."""

    def dispatch(e: Emitter, factor: Any, chosen: Any, *args: Any) -> None:
        for lanes in SPARSE_LANES:
            with e.b.if_then(e.b.icmp_signed("==", chosen, I64(lanes))):
                emit(e, factor, lanes, *args)

    return inlined(dispatch)


@_for_sparse_lanes
def dot(e: Emitter, factor: Any, lanes: int, *args: Any) -> None:
    """out = factor * the sum of data[i] * lines[indices[i]], for i from `first` to `last`."""
    *entries, out = args
    kind = ir.VectorType(e.real, lanes)
    sums = [e.register(kind(None)) for _ in range(ROWS)]  # several, to hide the adder's latency

    def gather(turn: int, value: Any, line: Any) -> None:
        e.accumulate(sums[turn], value, e.load(line, kind))

    _each_entry(e, lanes, entries, gather)
    total = functools.reduce(e.b.fadd, map(e.b.load, sums))
    e.store(e.b.fmul(total, e.splat(factor, lanes)), out)


@_for_sparse_lanes
def add(e: Emitter, factor: Any, lanes: int, *args: Any) -> None:
    """lines[indices[i]] += factor * data[i] * x, for i from `first` to `last`."""
    *entries, x = args
    row = e.b.fmul(e.load(x, ir.VectorType(e.real, lanes)), e.splat(factor, lanes))

    def scatter(_: int, value: Any, line: Any) -> None:
        e.store(e.fma(value, row, e.load(line, row.type)), line)

    _each_entry(e, lanes, entries, scatter)


def _each_code(e: Emitter, codes: Any, count: Any, table: Any) -> Iterator[tuple[int, Any]]:
    """The body of an unrolled loop over a row of `Coded`: each turn, and its line's address."""
    b = e.b
    rounds = b.udiv(count, I64(ROWS))
    with cgutils.for_range(b, rounds) as loop:  # loads are the limit, so each takes two codes
        here = e.at(codes, (loop.index, 4 * ROWS))
        pairs = [e.load(e.at(here, (pair, 8)), I64) for pair in range(ROWS // 2)]
        halves = [half for two in pairs for half in (b.and_(two, _LOW_HALF), b.lshr(two, I64(32)))]
        for turn, code in enumerate(halves):
            yield turn, b.add(table, code)
    with cgutils.for_range_slice(b, b.mul(rounds, I64(ROWS)), count, I64(1)) as (item, _):
        yield 0, b.add(table, b.zext(e.load(e.at(codes, (item, 4)), I32), I64))


@_for_sparse_lanes
def look_up(e: Emitter, _: Any, lanes: int, out: Any, *row: Any) -> None:
    """out = the sum of the table's lines that a row's codes point to."""
    kind = ir.VectorType(e.real, lanes)
    sums = [e.register(kind(None)) for _ in range(ROWS)]
    for turn, line in _each_code(e, *row):
        e.b.store(e.b.fadd(e.b.load(sums[turn]), e.load(line, kind)), sums[turn])
    e.store(functools.reduce(e.b.fadd, map(e.b.load, sums)), out)


@_for_sparse_lanes
def add_at(e: Emitter, _: Any, lanes: int, x: Any, *row: Any) -> None:
    """Add x to the table's lines that a row's codes point to."""
    term = e.load(x, ir.VectorType(e.real, lanes))
    for _turn, line in _each_code(e, *row):
        e.store(e.b.fadd(e.load(line, term.type), term), line)


@inlined
def fetch_bytes(e: Emitter, _: Any, start: Any, size: Any) -> None:
    """Ask for a stretch of memory."""
    with cgutils.for_range_slice(e.b, I64(0), size, I64(64)) as (offset, _):
        fetch(e.b, e.b.inttoptr(e.b.add(start, offset), cgutils.voidptr_t))


@intrinsic
def nonzero_bits(_: Any, row: Any, start: Any) -> Any:
    """A word whose bit i tells whether row[start + i] is other than zero, as a NaN is."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(row)(context, builder, args[0]).data
        kind = ir.VectorType(context.get_value_type(row.dtype), BITS)
        first = builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())
        for line in range(
            0, BITS * row.dtype.bitwidth // 8, 64
        ):  # the branches defeat the CPU's own
            ahead = builder.gep(
                builder.bitcast(first, cgutils.voidptr_t), [I64(_BYTES_AHEAD + line)]
            )
            fetch(builder, ahead)
        real = isinstance(row.dtype, types.Float)
        compare = builder.fcmp_unordered if real else builder.icmp_unsigned
        return builder.bitcast(compare("!=", builder.load(first, align=1), kind(None)), I64)

    return types.uint64(row, types.int64), generate


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.uint64(types.uint64), generate
